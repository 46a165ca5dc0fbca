"""The Gaussian mean and covariance of rows with gaps, by expectation–maximisation."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import Progress, begin, iterate
from jaxgraph._core.numerics.factor import inverse_and_log_determinant
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    count_of,
    diagonal,
    outer,
    variance_floor,
    with_diagonal,
)
from jaxgraph._core.target import by_platform, within_budget
from jaxgraph._core.types import Array
from jaxgraph.data.correlations.pairwise import standardized

# By bytes an entry: EM has settled once a step moves no standardised moment by more than this.
_TOL = {4: 2e-5, 8: 1e-8}
_MOST_STEPS = 2_000


class Completed(NamedTuple):
    """The expected moments of the complete rows."""

    covariance: Array
    mean: Array
    settled: Array
    rows: Array  # with their gaps at the conditional means
    uncertainty: Array  # their mean covariance about those


def expected_moments(
    values: Array, weights: Array, n: Array, size: Array | None = None, least: float = 0
) -> Completed:
    """Maximise the likelihood of the values observed. A typical pair shares `n` rows.

    The prior has at `least` this share.
    """
    scores, scale, centre = standardized(values, weights)
    gaps, shares = jnp.isnan(values), weights / weights.sum()
    # With under five rows for each variable, the likelihood climbs towards singular matrices. The
    # model that fills the gaps then has a prior of no correlation, worth up to a tenth of a row for
    # each variable, and never more than a fifth of the whole.
    prior = 0.1 * jnp.maximum(count_of(size, values.shape[1], n.dtype) - n / 5, 0)
    prior = jnp.clip(prior / (prior + n), max(variance_floor(n.dtype), least), 0.2)
    counts = jnp.where(weights > 0, gaps.sum(1), 0)
    places = jnp.where(gaps, gaps.cumsum(1) - 1, gaps.shape[1])
    layout = _Layout(jnp.argsort(counts), counts, jnp.argsort(~gaps, axis=1), places, shares)

    def advance(old: tuple[Array, ...], _: Array) -> Progress[tuple[Array, ...]]:
        covariance, mean = old[:2]
        model = with_diagonal(
            (1 - prior) * covariance, jnp.where(scale > 0, diagonal(covariance), 1)
        )
        precision = inverse_and_log_determinant(model[None])[0][0]
        rows, uncertainty = _fill(layout, precision, jnp.where(gaps, 0, scores - mean))
        shift = shares @ rows
        new = average_with_transpose((rows.T * shares) @ rows + uncertainty) - outer(shift)
        change = jnp.maximum(jnp.abs(new - covariance).max(), jnp.abs(shift).max())
        return Progress((new, mean + shift, rows + mean, uncertainty), change, jnp.int32(1))

    first = with_diagonal((scores.T * shares) @ scores, 1)
    start: tuple[Array, ...] = first, jnp.zeros_like(centre), scores, first
    tol = _TOL[values.dtype.itemsize]
    end = iterate(advance, begin(start, jnp.ones_like(n)), tol=tol, max_iter=_MOST_STEPS)
    (covariance, mean, rows, uncertainty), both = end.state, outer(scale)
    mean, rows = (centre + x * scale for x in (mean, rows))
    return Completed(covariance * both, mean, end.residual <= tol, rows, uncertainty * both)


class _Layout(NamedTuple):
    rows: Array  # in ascending order of `counts`
    counts: Array  # each row's gaps
    columns: Array  # each row's columns, those with gaps first
    places: Array  # each gap's place among those; out of range for a value
    shares: Array


def _gathered(blocks: Array, places: Array) -> Array:
    """Each cell's sum over the rows' blocks. A GPU's scatter would add them in any order."""
    take = partial(jnp.take_along_axis, mode="fill", fill_value=0)
    return take(take(blocks, places[:, :, None], 1), places[:, None], 2).sum(0)


def _fill(layout: _Layout, precision: Array, centred: Array) -> tuple[Array, Array]:
    """Rows with their gaps at the conditional means, and the mean conditional covariance."""
    (n, p), pull = centred.shape, centred @ precision

    def fill_some(
        first: Array, last: Array, size: int, width: int, batch: Array, state: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        places = first + batch * size + jnp.arange(size)
        rows = layout.rows[places.clip(max=n - 1)]
        real = (jnp.arange(width) < layout.counts[rows, None]) & (places < last)[:, None]
        columns = layout.columns[rows, :width]
        cells = columns[:, :, None], columns[:, None]
        block = jnp.where(outer(real), precision[cells], jnp.eye(width, dtype=precision.dtype))
        spread = inverse_and_log_determinant(block)[0] * outer(real)
        means = -jnp.einsum("rij,rj->ri", spread, pull[rows[:, None], columns])
        weighted = layout.shares[rows, None, None] * spread
        own = jnp.where(places < last, rows, n + places)[:, None]  # spare places are dropped
        filled = state[0].at[own, columns].add(means, unique_indices=True, mode="drop")
        return filled, by_platform(
            cpu=lambda: state[1].at[cells].add(weighted),
            default=lambda: state[1] + _gathered(weighted, layout.places[rows]),
        )

    # Rows are taken in classes by their number of gaps, since a row costs the cube of its class's.
    widths = [min(4, p)]
    while widths[-1] < p:
        widths.append(min(3 * widths[-1], p))

    def fill_all(sizes: list[int]) -> tuple[Array, Array]:
        state = centred, jnp.zeros_like(precision)
        for narrower, width, size in zip([0, *widths], widths, sizes, strict=False):
            first, last = ((layout.counts <= most).sum() for most in (narrower, width))
            batches = (last - first + size - 1) // size
            state = lax.fori_loop(0, batches, partial(fill_some, first, last, size, width), state)
        return state

    return within_budget(
        lambda budget: [min(n, 64, budget.how_many_fit(16 * w**2)) for w in widths],
        fill_all,
    )
