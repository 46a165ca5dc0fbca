"""CASE: rare and weak signals under a strongly correlated design."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import compiled, is_traced, namespace, padded, placed
from jaxgraph._core.settings import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    cast,
    number,
    option,
    settings,
    settings_code,
    size,
)
from jaxgraph._core.status import Status
from jaxgraph._core.types import AnyArray, Layout, Number, Pairwise, Size, replace
from jaxgraph.data.regression import read_gram, read_regression
from jaxgraph.estimators.base import Estimator
from jaxgraph.results.base import report, set_status
from jaxgraph.results.regression import CASEResult
from jaxgraph.solvers.case.case import Regression, Tuning, in_rounds


@settings
class CASE(Estimator):
    """Covariance-assisted screening and estimation (Ke, Jin and Fan 2014), for y = Xβ + noise.

    A linear filter makes the Gram matrix nearly sparse, χ² tests along that sparse graph choose
    candidates, and an ℓ0 fit chooses among them. There is no intercept, and nothing is centred.

    Args:
        sparsity: The expected number of nonzero coefficients. Estimated by default.
        min_signal: Their least magnitude, in the data's units. Estimated by default.
        noise: The noise's standard deviation. Estimated by default.
        filter: The filter's weights: (1, −1) for long memory; None if the Gram matrix is sparse.
        order: The size of the largest subgraph tested: 1, 2 or 3.
        patch: How many neighbours on each side of a variable join its tests.
        screen_level: q̃ in threshold (2.38). By default the thresholds are those of (3.48).
        tol: No move may lower the objective by more than this, squared, in noise variances.
        max_iter: The most sweeps of cleaning.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.CASE(noise=1, filter=None).fit(rows, 3 * rows[:, 2]).coefficients.nonzero()[0].tolist()
    [2]
    """

    sparsity: Number | None = number(None, POSITIVE)
    min_signal: Number | None = number(None, NON_NEGATIVE)
    noise: Number | None = number(None, POSITIVE)
    filter: Sequence[float] | AnyArray | None = (1, -1)
    order: Literal[1, 2, 3] = option(2)
    patch: int = size(8, 0)
    screen_level: Number | None = number(None, NON_NEGATIVE)
    tol: Number = number(1e-2, POSITIVE)
    max_iter: Number = number(1_000, COUNT)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.filter is not None and not is_traced(self.filter):
            taps = np.asarray(self.filter)
            numbers = taps.ndim == 1 and taps.dtype.kind in "fiu"
            if not numbers or not np.isfinite(taps).all() or (taps[:1] == 0).any():
                raise ValueError(
                    f"filter must be None or finite numbers, the first not 0; got {self.filter!r}."
                )

    @placed
    def fit(self, design: Any, y: Any) -> CASEResult:
        """Fit an (n, p) design and its (n,) response."""
        rows, labels = read_regression(design, y)
        regression = Regression(rows[:, :-1], rows[:, -1], len(rows))
        result = _solve(self._as_arrays(rows.dtype), regression, None, None, None)
        return report(replace(result, _labels=labels), "CASE")

    @placed
    def fit_gram(self, gram: Any, xty: Any) -> CASEResult:
        """Fit XᵀX and Xᵀy. A Toeplitz XᵀX may be given as its first row."""
        gram, xty = read_gram(gram, xty)
        matrix, first_row = (gram, None) if gram.ndim == 2 else (None, gram)
        return report(_solve(self._as_arrays(xty.dtype), None, matrix, first_row, xty), "CASE")

    def _as_arrays(self, dtype: Any) -> "CASE":
        taps = (1,) if self.filter is None or not len(self.filter) else self.filter
        return replace(cast(self, dtype), filter=namespace(taps).asarray(taps, dtype))


@padded
@compiled()
def _solve(
    estimator: CASE,
    rows: Regression | None,
    matrix: Pairwise | None,
    first_row: Annotated[Any, Layout("p")],
    xty: Annotated[Any, Layout("p")],
    size: Size = None,
) -> CASEResult:
    """Fit the `rows`, or else Xᵀy with XᵀX as a `matrix` or as a Toeplitz matrix's `first_row`."""
    xtx: Any = first_row if matrix is None else matrix
    if rows is not None:
        design = jnp.asarray(rows.design)
        xtx, xty = design.T @ design, design.T @ rows.y
    solution = in_rounds(
        estimator.order,
        int(estimator.patch),
        xtx,
        xty,
        rows=rows,
        taps=jnp.asarray(estimator.filter),
        given=Tuning(estimator.noise, estimator.sparsity, estimator.min_signal),
        screen_level=estimator.screen_level,
        tol=estimator.tol,
        max_iter=estimator.max_iter,
        fault=settings_code(estimator),
        size=size,
    )
    fields = solution._asdict()
    status = fields.pop("status")
    input_fault = jnp.where(status >= Status.INVALID_SETTING, status, 0)
    return set_status(CASEResult(**fields, _code=status), solution.coefficients, input_fault)
