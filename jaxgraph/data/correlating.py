"""Reduce rows to a `Sample` by any method but Pearson's on complete rows."""

from collections.abc import Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.kernel import as_bits
from jaxgraph._core.launch import compiled, is_traced, namespace, padded
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.status import Status, flag
from jaxgraph._core.types import AnyArray, Array, Layout, PerVariable, Scores, Size
from jaxgraph.data.arrays import precise, working_dtype
from jaxgraph.data.correlations.estimate import estimator_of
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.doubts import warn_if_scant
from jaxgraph.data.faults import refuse_unusable_rows
from jaxgraph.data.sample import CorrelationMethod, Sample, assemble, duplicated


def by_method(
    dataset: Dataset, method: CorrelationMethod, dtype: np.dtype[Any], distinct_columns: bool
) -> tuple[Sample, list[AnyArray], AnyArray]:
    """The sample, each group's scores, and the (k, p) means."""
    refuse_unusable_rows(dataset)
    scores: list[AnyArray] = []
    scales, means = [], []
    weights = dataset.weights or [np.ones(len(rows)) for rows in dataset.arrays]
    for t, rows in enumerate(dataset.arrays):
        if is_traced(rows):
            own, scale, mean = _traced_scores(rows.astype(dtype), weights[t].astype(dtype), method)
        else:
            warn_if_scant(rows := np.asarray(rows), dataset, t)
            own, scale, mean = _scores(rows, weights[t], method)
        if dataset.held_fixed is not None:
            xp = namespace(own, dataset.held_fixed[t])
            own = xp.hstack([own, dataset.held_fixed[t]])
        scores.append(own.astype(dtype))
        scales.append(scale.astype(dtype))
        means.append(mean)
    weights = [own.astype(dtype) for own in weights]
    if is_traced(scores):
        what = "the data, with correlation= or missing="
        scores, scales, weights = no_derivative((scores, scales, weights), what)
    sample, shifts = _estimate(
        scores, weights, scales, dtype.type(dataset.unit_size), method, distinct_columns
    )
    xp = namespace(shifts)
    return sample, scores, xp.stack(means) + xp.asarray(shifts)


def centred_ranks(rows: AnyArray) -> AnyArray:
    """Each column's ranks less their mean, with gaps kept. Ties share their average.

    Concrete rows are ranked on the host, before any cast, which could make ties. SciPy's
    `rankdata` would take longer to import than a stored fit takes to run.
    """
    if is_traced(rows):
        return _traced_ranks(jnp.asarray(rows))
    columns = np.ascontiguousarray(np.asarray(rows).T)
    order, place = np.argsort(columns), np.arange(len(rows), dtype=np.int32)
    ordered = np.take_along_axis(columns, order, 1)
    rises = np.pad(ordered[:, 1:] != ordered[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    below = np.maximum.accumulate(np.where(rises[:, :-1], place, 0), 1)
    ends, gaps = np.where(rises[:, 1:], place + 1, len(rows)), ordered != ordered
    through = np.minimum.accumulate(ends[:, ::-1], 1)[:, ::-1]
    ranks = np.empty(columns.shape, working_dtype(rows))
    twice = below + through - (~gaps).sum(1, np.int32, keepdims=True)
    np.put_along_axis(ranks, order, np.where(gaps, np.nan, twice / 2), 1)
    return ranks.T


def _traced_ranks(rows: Array) -> Array:
    """XLA sorts integers, and finds them again, several times as fast as it makes an argsort."""
    keys, gaps = rows, jnp.isnan(rows)
    if jnp.issubdtype(rows.dtype, jnp.floating):
        # Magnitudes are ordered as their bits are, and NaN is beyond infinity.
        bits = as_bits(jnp.abs(rows))
        keys = jnp.where(rows == 0, 0, jnp.where(rows < 0, -bits, bits))

    def twice(column: Array) -> Array:
        below = jnp.searchsorted(lax.sort(column, is_stable=False), column)
        return 2 * below + jnp.bincount(below, length=len(column))[below]

    doubled = jax.vmap(twice)(keys.T).T - (~gaps).sum(0)
    return jnp.where(gaps, jnp.nan, doubled.astype(working_dtype(rows)) / 2)


def _scores(rows: Any, weights: Any, method: CorrelationMethod) -> tuple[Any, Any, Any]:
    """Weighted standard scores with gaps kept; the scales, NaN for a faulty column; the means."""
    xp = namespace(rows)
    faulty = (xp.isinf(rows) | xp.isnan(rows) & (method.missing == "error")).any(0)
    rows = precise(centred_ranks(rows) if method.correlation in ("spearman", "kendall") else rows)
    origin, seen = xp.nanmin(rows, 0), ~xp.isnan(rows)
    total = weights @ seen.astype(weights.dtype)
    offset = weights @ xp.where(seen, rows - origin, 0) / total
    centred = rows - origin - offset
    scale = xp.sqrt(weights @ xp.where(seen, centred, 0) ** 2 / total)
    scores, scale = centred / xp.where(scale > 0, scale, 1), xp.where(faulty, np.nan, scale)
    if method.latent:
        return scores, xp.sign(scale), xp.zeros_like(offset)
    return scores, scale, origin + offset


_traced_scores: Any = compiled("method")(_scores)


@padded
@compiled("method", "distinct_columns")
def _estimate(
    scores: list[Scores],
    weights: Sequence[Annotated[AnyArray, Layout("n")]],
    scales: list[PerVariable],
    unit_size: Array,
    method: CorrelationMethod,
    distinct_columns: bool,
    size: Size = None,
) -> tuple[Sample, PerVariable]:
    def one(values: Any, weight: Any) -> Any:
        return estimator_of(method, values, weight > 0, len(scales[0]), size)(weight)

    if len({values.shape for values in scores}) == 1:
        found = lax.map(lambda pair: one(*pair), (jnp.stack(scores), jnp.stack(weights)))
    else:
        found = jax.tree.map(lambda *parts: jnp.stack(parts), *map(one, scores, weights))
    scale = jnp.stack(scales)
    copies = flag(distinct_columns & duplicated(found.correlation).any(), Status.DUPLICATE_COLUMNS)
    sample = assemble(found.correlation, scale * found.scale, found.n, unit_size, copies, size=size)
    sample = sample._replace(repair=found.repair, settled=found.settled.all())
    return sample, found.mean * scale
