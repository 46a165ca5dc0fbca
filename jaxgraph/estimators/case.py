"""CASE: rare and weak signals under a strongly correlated design."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.core.compiled import compiled, full_precision
from jaxgraph.core.derivatives import no_derivative
from jaxgraph.core.driver import Progress, begin
from jaxgraph.core.records import record, replace, static
from jaxgraph.core.sample import Labels
from jaxgraph.core.status import Status, first_failure, flag, judge
from jaxgraph.core.types import AnyArray, Array, Number, is_traced
from jaxgraph.estimators.base import Estimator
from jaxgraph.estimators.result import Result, report, seal
from jaxgraph.inputs.groups import read_groups
from jaxgraph.inputs.regression import match, read_gram, read_regression
from jaxgraph.inputs.settings import (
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
from jaxgraph.signals.clean import Estimate, clean
from jaxgraph.signals.gram import Gram
from jaxgraph.signals.screen import prepare_tests, screen
from jaxgraph.signals.tuning import cleaning_penalty, least_signal, rarity, robust_scale


@record
class CASEResult(Result):
    """A sparse linear model, with the `noise`, `sparsity` and `min_signal` that were used.

    Attributes:
        coefficients: (p,), in the data's units.
        candidates: (p,) true for the variables that cleaning could choose from.
    """

    coefficients: Array
    candidates: Array
    noise: Array
    sparsity: Array
    min_signal: Array
    _labels: Labels = static(default=Labels())

    @full_precision
    def predict(self, design: Any) -> Array:
        """The predictions for an (n, p) design."""
        (rows,) = match(read_groups(design), self._labels, 1, len(self.coefficients)).blocks
        return jnp.asarray(rows, self.coefficients.dtype) @ self.coefficients

    def _describe(self) -> str:
        selected = np.count_nonzero(self.coefficients)
        return f"p={len(self.coefficients)}, selected={selected}, noise={self.noise:.3g}, "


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
    """

    sparsity: Number | None = number(None, POSITIVE)
    min_signal: Number | None = number(None, NON_NEGATIVE)
    noise: Number | None = number(None, POSITIVE)
    filter: Sequence[float] | AnyArray | None = (1, -1)
    order: int = option(2, 1, 3)
    patch: int = size(8, 0)
    screen_level: Number | None = number(None, NON_NEGATIVE)
    tol: Number = number(1e-2, POSITIVE)
    max_iter: Number = number(1_000, COUNT)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.filter is not None and not is_traced(self.filter):
            taps = np.asarray(self.filter)
            if (
                taps.ndim != 1
                or taps.dtype.kind not in "fiu"
                or not np.isfinite(taps).all()
                or (taps[:1] == 0).any()
            ):
                raise ValueError(
                    f"filter must be None or finite numbers, the first not 0; got {self.filter!r}."
                )

    def fit(self, design: Any, y: Any) -> CASEResult:
        """Fit an (n, p) design and its (n,) response."""
        rows, labels = read_regression(design, y)
        result = _from_rows(self._as_arrays(rows.dtype), rows)
        return report(replace(result, _labels=labels), "CASE")

    def fit_gram(self, gram: Any, xty: Any) -> CASEResult:
        """Fit XᵀX and Xᵀy. A Toeplitz XᵀX may be given as its first row."""
        gram, xty = read_gram(gram, xty)
        return report(_estimate(self._as_arrays(xty.dtype), gram, xty, None), "CASE")

    def _as_arrays(self, dtype: Any) -> "CASE":
        taps = (1,) if self.filter is None or not len(self.filter) else self.filter
        return replace(
            cast(self, dtype), filter=(jnp if is_traced(taps) else np).asarray(taps, dtype)
        )


class _Round(NamedTuple):
    noise: Array
    sparsity: Array
    least: Array
    candidates: Array
    fit: Progress[Estimate]


@compiled()
def _from_rows(estimator: CASE, rows: Array) -> CASEResult:
    design, y = rows[:, :-1], rows[:, -1]
    return _estimate(estimator, design.T @ design, y @ design, rows)


@compiled()
def _estimate(estimator: CASE, raw_gram: Array, xty: Array, rows: Array | None) -> CASEResult:
    estimator, raw_gram, xty = no_derivative((estimator, raw_gram, xty), "CASE")
    taps = jnp.asarray(estimator.filter)
    gram, lengths = Gram.normalize(raw_gram, taps / taps[0])
    code = first_failure(
        flag(~(jnp.isfinite(raw_gram).all() & jnp.isfinite(xty).all()), Status.NON_FINITE_INPUT),
        flag(~(lengths > 0).all(), Status.CONSTANT_COLUMN),
        settings_code(estimator),
    )
    xty, p = jnp.where(code == 0, xty / lengths, 0), gram.p
    # An estimated minimum applies to standardised columns, so that their units cannot matter.
    typical = jnp.exp(jnp.log(lengths).mean())
    reach = jnp.full_like(lengths, typical) if estimator.min_signal is None else lengths
    tests = prepare_tests(gram, reach, xty, estimator.order, int(estimator.patch))
    spread = jnp.sqrt(gram.covariance(jnp.arange(p), jnp.arange(p)))
    # Below this, rounding in the largest terms would pass for a move worth making.
    floor = jnp.maximum(4 * jnp.finfo(xty.dtype).eps * jnp.abs(xty).max() / estimator.tol, 1e-15)

    def estimate_noise(estimate: Estimate) -> Array:
        if estimator.noise is not None:
            return jnp.maximum(estimator.noise, floor)
        used = (estimate.coefficients != 0).sum()
        innovations = jnp.where(spread > 1e-3, gram.filter(estimate.leftover) / spread, 0)
        noise = robust_scale(innovations, p) * jnp.sqrt(p / jnp.maximum(p - used, p / 2))
        if rows is not None:
            misfit = rows[:, -1] - rows[:, :-1] @ (estimate.coefficients / lengths)
            direct = jnp.sqrt(misfit @ misfit / jnp.maximum(len(rows) - used, 1))
            # With nothing fitted yet, the residuals still hold all the signal.
            noise = jnp.where((used == 0) & (p >= 50), jnp.minimum(noise, direct), direct)
        return jnp.maximum(noise, floor).astype(xty.dtype)

    def next_round(index: Array, last: _Round) -> _Round:
        coefficients, leftover = last.fit.state
        noise, found = estimate_noise(last.fit.state), coefficients != 0
        sparsity, least = last.sparsity, last.least
        if estimator.sparsity is None:
            sparsity = jnp.maximum(found.sum(), 1).astype(xty.dtype)
        if estimator.min_signal is None:
            least = least_signal(jnp.abs(coefficients) / typical, noise / typical, found)
        penalty = cleaning_penalty(p, sparsity, least * typical / noise) * noise**2
        rare = rarity(p, sparsity)
        assumed = jnp.where(least > 0, least, jnp.sqrt(penalty) / typical)
        # Later rounds also admit what the tests missed but the residuals now show.
        missed = (index > 0) & (found | (leftover**2 > penalty / 3))
        candidates = screen(tests, p, noise, assumed, rare, estimator.screen_level) | missed
        fit = clean(
            gram,
            xty,
            candidates,
            penalty,
            least * reach,
            tol=estimator.tol * noise,
            max_iter=estimator.max_iter,
        )
        return _Round(noise, sparsity, least, candidates, fit)

    zero = jnp.zeros_like(floor)
    given = estimator.noise, estimator.sparsity, estimator.min_signal
    noise, sparsity, least = (zero if value is None else zero + value for value in given)
    start = _Round(noise, sparsity, least, jnp.zeros(p, bool), begin(Estimate(0 * xty, xty), zero))
    end = lax.fori_loop(0, 4 if any(value is None for value in given) else 2, next_round, start)
    residual = end.fit.residual / end.noise
    result = CASEResult(
        coefficients=end.fit.state.coefficients / lengths,
        candidates=end.candidates,
        noise=end.noise,
        sparsity=end.sparsity,
        min_signal=end.least,
        residual=residual,
        iterations=end.fit.iterations,
        _code=judge(residual, estimator.tol),
    )
    return seal(result, result.coefficients, code)
