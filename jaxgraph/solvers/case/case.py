"""CASE as plain functions of a Gram matrix."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.arguments import as_floats, like
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.types import Array, Number, exportable
from jaxgraph.solvers.case.gram import Gram
from jaxgraph.solvers.case.rounds import CASESolution, Tuning, in_rounds
from jaxgraph.solvers.case.screen import prepare_tests, retained_by
from jaxgraph.solvers.case.thresholds import u_squared

Filter = Sequence[float] | Array | None


@exportable
class Screening(NamedTuple):
    """Whether each of the p variables has passed."""

    candidates: Array


def _read(gram: Array, xty: Array, filter: Filter) -> tuple[Array, Array, Array]:
    import chex

    gram = as_floats(gram)
    chex.assert_rank([gram, xty], [{1, 2}, 1])
    chex.assert_shape(gram, (len(xty),) * gram.ndim)
    taps = jnp.asarray((1,) if filter is None else filter, gram.dtype)
    return no_derivative((gram, like(gram, xty), taps), "CASE")


@jit("order", "patch")
def screen(
    gram: Array,
    xty: Array,
    *,
    noise: Number,
    sparsity: Number,
    min_signal: Number,
    filter: Filter = (1, -1),
    order: Literal[1, 2, 3] = 2,
    patch: int = 8,
    screen_level: Number | None = None,
) -> Screening:
    """CASE's χ² screening for y = Xβ + noise: the `candidates` that a cleaning would choose among.

    Args:
        gram: XᵀX, (p, p); or its first row, if it is Toeplitz.
        xty: Xᵀy, (p,).
        noise: The noise's standard deviation.
        sparsity: The expected number of nonzero coefficients.
        min_signal: Their least magnitude, above 0.
        filter: As in `CASE`.
        order: Likewise.
        patch: Likewise.
        screen_level: Likewise.

    >>> xty = jnp.zeros(20).at[7].set(9)
    >>> found = screen(jnp.eye(20), xty, noise=1, sparsity=1, min_signal=5, filter=None)
    >>> jnp.flatnonzero(found.candidates).tolist()
    [7]
    """
    gram, xty, taps = _read(gram, xty, filter)
    filtered, lengths = Gram.normalize(gram, taps)
    tests = prepare_tests(filtered, lengths, xty / lengths, order, patch)
    spread, minimum, u2 = like(gram, (noise, min_signal, u_squared(len(xty), sparsity)))
    return Screening(retained_by(tests, len(xty), spread, minimum, u2, screen_level))


@jit("order", "patch")
def screen_and_clean(
    gram: Array,
    xty: Array,
    *,
    noise: Number | None = None,
    sparsity: Number | None = None,
    min_signal: Number | None = None,
    filter: Filter = (1, -1),
    order: Literal[1, 2, 3] = 2,
    patch: int = 8,
    screen_level: Number | None = None,
    start: CASESolution | None = None,
    tol: Number = 1e-2,
    max_iter: Number = 1_000,
) -> CASESolution:
    """All of CASE: `screen`, then an ℓ0 fit of the `coefficients` among the candidates.

    Args:
        gram: XᵀX, (p, p); or its first row, if it is Toeplitz.
        xty: Xᵀy, (p,).
        noise: As in `screen`, but estimated by default.
        sparsity: Likewise.
        min_signal: Likewise.
        filter: As in `CASE`.
        order: Likewise.
        patch: Likewise.
        screen_level: Likewise.
        start: An earlier solution. Its signals are candidates, and give the first estimates.
        tol: No move may lower the objective by more than this, squared, in noise variances.
        max_iter: The most sweeps of cleaning.

    >>> found = screen_and_clean(jnp.eye(20), jnp.zeros(20).at[7].set(9), noise=1, filter=None)
    >>> jnp.flatnonzero(found.coefficients).tolist()
    [7]
    """
    gram, xty, taps = _read(gram, xty, filter)
    return in_rounds(
        order,
        patch,
        gram,
        xty,
        taps=taps,
        given=like(gram, Tuning(noise, sparsity, min_signal)),
        screen_level=screen_level,
        tol=like(gram, tol),
        max_iter=max_iter,
        start=None if start is None else like(gram, start.coefficients),
    )
