"""Reduce groups of data to a `Sample`, raising for the faults that can be seen."""

from typing import Annotated, Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.blocks import in_turn_with_derivative
from jaxgraph._core.launch import compiled, is_plain_call, is_traced, launched, namespace, padded
from jaxgraph._core.launch.devices import on_accelerator
from jaxgraph._core.numerics.linalg import average_with_transpose, outer
from jaxgraph._core.status import InputError, Status, flag
from jaxgraph._core.target import ACCELERATOR
from jaxgraph._core.types import AnyArray, Array, HostArray, Layout, Pairwise, Scores, Size, replace
from jaxgraph.data import faults
from jaxgraph.data import faults as memory
from jaxgraph.data.arrays import count_levels, precise
from jaxgraph.data.centring import sums_by, unit_scaled
from jaxgraph.data.correlating import by_method
from jaxgraph.data.correlations.pair_scores import design_effects
from jaxgraph.data.dataset import Block, Dataset, Moments, dtype_of, width
from jaxgraph.data.sample import (
    MOST_LEVELS,
    CorrelationMethod,
    Rows,
    Sample,
    assemble,
    correlate,
    determines,
    duplicated,
    indefinite,
    standardize,
)


class Needs(NamedTuple):
    """What a method asks of its data."""

    distinct_columns: bool
    semidefinite: bool
    arrays: int  # the most (k, p, p) arrays that it holds at once
    effective_size: bool = True  # whether n discounts covariates and a subject's repeated rows
    copies: int = 3  # the most arrays as large as the rows
    if_too_large: str = memory.FEWER
    # For a method that works from the rows, the length of each node's list. It gets no
    # correlations, its arrays are (k, p, n + that length), and it finds repeated columns itself.
    capacity: int = 0
    # Whether tests follow. They need the covariates, and for ranks or gaps each row's score for
    # every pair.
    tested: bool = False
    decomposes: bool = False  # whether it needs a full eigendecomposition
    reads_rows: bool = False  # whether its solvers need more than the correlations
    counts_rows: bool = False  # whether its answer depends on n even at a given penalty
    warm_start: bool = False  # whether a fit can begin at an earlier one's precision


class Summary(NamedTuple):
    """Data that are ready to be fitted."""

    sample: Sample
    mean: AnyArray  # (k, p); in float64 if it is on the host
    dataset: Dataset  # as it was read, for its names


class Part(NamedTuple):
    """One group, standardised: it has scores, a correlation matrix, or both."""

    scores: Scores | None
    correlation: Annotated[AnyArray, Layout("pp", diagonal=1)] | None
    scale: Annotated[AnyArray, Layout("p", fill=1)]
    n: Any
    weights: Annotated[AnyArray, Layout("n")] | None = None


def summarise(dataset: Dataset, needs: Needs) -> Summary:
    """Check and standardise the data. Fits, tests and resampling all start from the outcome."""
    dtype, method = dtype_of(dataset), narrowed(dataset)
    _check_memory(dataset, needs, method, dtype.itemsize)
    if not method.plain:
        sample, scores, mean = by_method(dataset, method, dtype, needs.distinct_columns)
        if not is_traced(sample) and int(sample.code) == Status.DUPLICATE_COLUMNS:
            again = by_method(dataset, method, dtype, False)[0]
            faults.refuse_duplicates(dataset, again.correlation)
        return Summary(_with_rows(sample, scores, dataset, needs, method), mean, dataset)
    parts, means = _standardize_groups(dataset, dtype, correlated=not needs.capacity)
    unit_size, distinct = dtype.type(dataset.unit_size), needs.distinct_columns
    semidefinite = needs.semidefinite and any(part.scores is None for part in parts)
    if needs.capacity:
        sample = without_correlations(parts, unit_size)
    else:
        sample = _on_host(parts, unit_size, distinct) or _combine(
            parts, unit_size, semidefinite, distinct
        )
    # Reading the code waits for the device, so it is read only if it can hold news.
    if (distinct or semidefinite) and not is_traced(sample) and (code := int(sample.code)):
        correlation = _correlations_of(parts)
        if code == Status.DUPLICATE_COLUMNS:
            faults.refuse_duplicates(dataset, correlation)
        if code == Status.INDEFINITE_COVARIANCE:
            faults.refuse_indefinite(dataset, correlation)
    scores = [part.scores for part in parts if part.scores is not None]
    if len(scores) == len(parts):
        sample = _with_rows(sample, scores, dataset, needs, method)
    return Summary(sample, namespace(*means).array(means), dataset)


def keep_rows(dataset: Dataset, needs: Needs) -> Summary:
    """For a method that reads its one group's rows as they are, beside what is held fixed."""
    dtype, (block,) = dtype_of(dataset), dataset.arrays
    # A lag or a level is a predictor too, and every column has room for the widest one's levels.
    (n, p), levels = block.shape, [len(own.terms) for own in dataset.kinds] or [1]
    terms = max(sum(levels), p + sum(x.shape[1] for x in dataset.held_fixed or ()))
    entries = needs.arrays * max(terms, max(levels) * p) * terms + needs.copies * n * terms
    memory.check_memory(dataset, 0, besides=entries * dtype.itemsize)
    xp, weights = namespace(block), dataset.weights and [x.astype(dtype) for x in dataset.weights]
    worth = weights[0].sum() if weights else dtype.type(n)
    scale = xp.nanstd(block, 0).astype(dtype)
    rows = Rows(
        scores=[xp.hstack([block, *(dataset.held_fixed or [])]).astype(dtype)],
        units=dataset.units,
        unit_counts=tuple(dataset.unit_counts),
        variance_correction=np.ones(1, dtype),
        sampling=weights,
    )
    sample = without_correlations([Part(None, None, scale, worth)], dtype.type(1))
    return Summary(sample._replace(rows=rows), 0 * scale, dataset)


def _check_memory(dataset: Dataset, needs: Needs, method: CorrelationMethod, itemsize: int) -> None:
    sizes = list(map(len, dataset.arrays))
    k, p = len(dataset.blocks), width(dataset.blocks[0])
    if needs.capacity and len(sizes) < k:
        raise InputError("sparse=True works from rows, and Moments has none.")
    tables = method.levels**2 if method.correlation == "polychoric" else 0
    # Other correlations than Pearson's take 16 arrays, and a block of nodes on an accelerator 6.
    arrays = needs.arrays if method.plain else max(needs.arrays, 16 + 2 * tables)
    besides = 6 * min(k * p * p, ACCELERATOR.entries) + needs.copies * sum(sizes) * p
    if needs.tested and not method.plain:  # three copies of each row's score for every pair
        besides += 3 * sum(sizes) * p * p // 2
    depth = needs.capacity and needs.capacity + max(sizes)
    memory.check_memory(dataset, arrays * itemsize, needs.if_too_large, depth, besides * itemsize)
    # Ranks and pairwise correlations are repaired by one. EM's are definite as they come.
    if needs.decomposes or method.latent or method.missing == "pairwise":
        memory.check_decomposable(p)


def _with_rows(
    sample: Sample,
    scores: list[AnyArray],
    dataset: Dataset,
    needs: Needs,
    method: CorrelationMethod,
) -> Sample:
    """Attach the rows, and reduce n to the effective sample size."""
    xp, dtype = namespace(sample.n, dataset.spent), sample.n.dtype
    plain = dataset.spent is None and dataset.units is None
    n = sample.n if plain else xp.asarray(sample.n)
    lengths, counts = np.array(list(map(len, scores)), dtype), np.array(dataset.unit_counts, dtype)
    correction, within = np.ones_like(lengths), lengths - (counts - 1) * dataset.roles.centred
    if dataset.mean_subject_removed:
        # Such subjects sum to zero, which ties their squares together; two are mirror images.
        correction = (counts - 1) / np.maximum(counts - 2, np.finfo(dtype).eps)
    if dataset.spent is not None:
        left = lengths - xp.asarray(dataset.spent, dtype)
        # A subject's own mean leaves it independent of the others, so only covariates count here.
        # Those that take all the variation between subjects still leave that within them.
        taken = xp.asarray(dataset.leverage or [0], dtype).clip(max=0.9)
        lost = taken / (1 - taken)
        if dataset.units is not None and dataset.leverage:
            each = zip(scores, dataset.units, taken, strict=True)
            lost = lost * namespace(scores, lost).stack([_due_to_means(*own) for own in each])
        n = n * (left / lengths)
        correction = correction * namespace(lost).maximum(within / left, 1 + lost)
    rows = Rows(
        scores=scores,
        units=dataset.units,
        unit_counts=tuple(dataset.unit_counts),
        variance_correction=correction,
        method=method,
        links=dataset.links,
        sampling=dataset.weights and [own.astype(dtype) for own in dataset.weights],
        covariates=_standardized_designs(dataset.designs, dtype) if needs.tested else None,
    )
    if not needs.effective_size:
        return sample._replace(rows=rows)
    if dataset.units is not None:
        effects = padded(launched(design_effects))(replace(rows, links=None), lengths / within)
        n = xp.maximum(n / xp.asarray(effects), 2)
    return sample._replace(rows=rows, n=n)


def _due_to_means(scores: Any, units: HostArray, taken: Any) -> Any:
    """The share of a correlation's variance that is due to the subjects' means.

    Covariates that describe the subjects have `taken` some of those, and nothing else.
    """
    xp, lengths = namespace(scores, taken), np.bincount(units).astype(scores.dtype)
    between = (sums_by(xp.nan_to_num(scores), units) ** 2 / lengths[:, None]).sum(0).mean()
    between = (between / len(units)).astype(scores.dtype)
    means, rest = (between / (1 - taken)) ** 2, (1 - between) ** 2 / (lengths.mean() - 1)
    return means / (means + rest)


def _standardized_designs(designs: list[AnyArray] | None, dtype: np.dtype[Any]) -> Any:
    if designs is None:
        return None
    xp = namespace(designs)
    whole = unit_scaled(xp.concatenate(designs) * 1.0).astype(dtype)
    return xp.split(whole.T, np.cumsum(list(map(len, designs)))[:-1], 1)


def _standardize_groups(
    dataset: Dataset, dtype: np.dtype[Any], *, correlated: bool
) -> tuple[list[Part], list[AnyArray]]:
    """Each group, centred and scaled, and its mean. On the host, that comes before any cast."""
    faults.check_shapes(dataset)
    parts, means = [], []
    with np.errstate(all="ignore"):
        for t, block in enumerate(dataset.blocks):
            if isinstance(block, Moments):
                if not is_traced(block.covariance):
                    faults.check_covariance(np.asarray(block.covariance, float), dataset, t)
                parts.append(_from_moments(block, dtype))
                means.append(np.zeros(width(block)) if block.mean is None else block.mean)
            elif correlated and is_traced(block) and not dataset.weights:
                # Under vmap, a replicate's scores are then multiplied while still in the cache.
                at_once = in_turn_with_derivative(_with_correlation, block.size)
                found = at_once(jnp.asarray(block, dtype))
                parts.append(Part(*found[:3], dtype.type(len(block))))
                means.append(found[3])
            else:
                weights: Any = dataset.weights and dataset.weights[t]
                n = np.float64(len(block)) if weights is None else weights.sum()
                shares = None if weights is None else weights / n
                scores, scale, mean = _standardize_rows(block, dtype, shares)
                weights = None if weights is None else weights.astype(dtype)
                parts.append(Part(scores, None, scale, n.astype(dtype), weights))
                means.append(mean)
        scales = [None if is_traced(part.scale) else np.asarray(part.scale) for part in parts]
        faults.refuse_faulty_columns(dataset, scales)
        return [part._replace(scale=part.scale.astype(dtype)) for part in parts], means


_standardize = launched(standardize)


def _with_correlation(rows: Array) -> tuple[Array, Array, Array, Array]:
    scores, scale, mean = standardize(rows)
    return scores, correlate(scores), scale, mean


def _standardize_rows(
    data: AnyArray, dtype: np.dtype[Any], shares: Any = None
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """One group's scores in `dtype`, with its scales and means."""
    if is_traced(data) or on_accelerator(data):
        return _standardize(
            jnp.asarray(data, dtype), None if shares is None else shares.astype(dtype)
        )
    # With few columns, NumPy is much quicker down the columns than along the rows.
    order: Literal["F", "K"] = "F" if data.shape[1] < 32 else "K"
    (n, p), scores = data.shape, np.empty_like(data, dtype, order)
    # A long table is taken in blocks of rows, so that their float64 copy stays in the cache.
    step = max(2**19 // p, 2**12)
    blocks = [np.s_[first : first + step] for first in range(0, n, step)]
    copy = np.empty_like(scores[:step], np.float64)
    # The heaviest row lies within √n deviations of the mean, so few digits cancel about it.
    origin = data[0 if shares is None else shares.argmax()]

    def shift(rows: AnyArray) -> HostArray:
        return np.subtract(rows, origin, dtype=np.float64, out=copy[: len(rows)])

    offset, squares = np.zeros((2, p))
    for block in blocks:
        shifted = shift(data[block])
        counted = shifted if shares is None else shifted * (n * shares[block, None])
        offset += counted.sum(0) / n
        squares += np.einsum("ij,ij->j", counted, shifted) / n
    mean, scale = origin + offset, np.sqrt(np.maximum(squares - offset**2, 0))
    scale[scale <= faults.CONSTANT_SPREAD * np.abs(mean)] = 0
    scale[~np.isfinite(mean)] = np.nan
    for block in reversed(blocks):
        shifted = shifted if block is blocks[-1] else shift(data[block])
        np.multiply(np.subtract(shifted, offset, out=shifted), 1 / scale, out=scores[block])
    return scores, scale, mean


def _from_moments(moments: Moments, dtype: np.dtype[Any]) -> Part:
    xp, covariance = namespace(moments.covariance), precise(moments.covariance)
    scale = xp.sqrt(xp.where(xp.isfinite(covariance).all(0), xp.diagonal(covariance), np.nan))
    correlation = covariance / outer(xp.where(scale > 0, scale, 1))
    return Part(None, correlation.astype(dtype), scale, moments.n.astype(dtype))


def second_moments(block: Block, centre: AnyArray, dtype: Any) -> AnyArray:
    """The mean outer product of a group's rows about `centre`."""
    xp = namespace(block, centre)
    if not isinstance(block, Moments):
        return _mean_products(xp.asarray(block - centre, dtype), np.asarray(len(block), dtype))
    offset = xp.asarray(0 * centre if block.mean is None else block.mean - centre, dtype)
    return xp.asarray(block.covariance, dtype) + outer(offset)  # type: ignore[no-any-return]


@padded
def _mean_products(rows: Annotated[Array, Layout("np")], n: Any) -> Pairwise:
    return launched(correlate)(rows, n)


@compiled()
def _correlations_of(parts: list[Part]) -> Array:
    """The (k, p, p) correlations, faults and all."""
    parts = [
        x
        if x.weights is None
        else x._replace(scores=jnp.sqrt(x.weights)[:, None] * jnp.asarray(x.scores))
        for x in parts
    ]
    shapes = {
        None if x.scores is None or x.correlation is not None else x.scores.shape for x in parts
    }
    if len(shapes) == 1 and None not in shapes:
        return correlate(
            jnp.stack([jnp.asarray(part.scores) for part in parts]),
            jnp.stack([part.n for part in parts]),
        )
    return jnp.stack(list(map(_correlation_of, parts)))


def _correlation_of(part: Part) -> Array:
    if part.correlation is None:
        return correlate(jnp.asarray(part.scores), part.n)
    given = jnp.asarray(part.correlation)
    return average_with_transpose(given) if part.scores is None else given


def _on_host(parts: list[Part], unit_size: Any, distinct: bool) -> Sample | None:
    """The sample of sound rows, if NumPy finishes it before a program could have started."""
    each: list[Any] = [part.scores for part in parts]
    if not is_plain_call() or not all(isinstance(x, np.ndarray) for x in each):
        return None
    # It does up to four million multiplications, or for a table too narrow to repay being copied.
    if sum(x.size * x.shape[1] for x in each) > 2**22 and each[0].shape[1] > 64:
        return None
    scale, n = np.array([x.scale for x in parts]), np.array([x.n for x in parts])
    correlation, p = np.array([_products(x) / x.n for x in parts]), scale.shape[1]
    diagonals = correlation.reshape(-1, p * p)[:, :: p + 1]
    diagonals[:] = 0
    if distinct and determines(correlation).any():  # type: ignore[arg-type]
        return None
    diagonals[:] = 1
    sound = np.isfinite(scale).all() and scale.all() and n.min() >= 2
    return Sample(correlation, scale, n, np.int32(0), unit_size) if sound else None  # type: ignore[arg-type]


def _products(part: Part) -> HostArray:
    scores: Any = part.scores
    if part.weights is not None:
        scores = np.sqrt(part.weights)[:, None] * scores
    # More multiplications at once would wake BLAS's threads, which spin for 0.1 s beside the
    # solver. Only a very long table repays them.
    step = max(200_000 // scores.shape[1] ** 2, len(scores) // 512, 1)
    blocks = (scores[first : first + step] for first in range(0, len(scores), step))
    return np.asarray(sum((block.T @ block for block in blocks), np.zeros(1)), scores.dtype)


@padded
@compiled("semidefinite", "distinct")
def _combine(
    parts: list[Part], unit_size: Array, semidefinite: bool, distinct: bool, size: Size = None
) -> Sample:
    """The sample. Its code says so if it is not `semidefinite` or `distinct` as asked."""
    correlation, found = _correlations_of(parts), []
    if semidefinite:
        found.append(flag(indefinite(correlation), Status.INDEFINITE_COVARIANCE))
    if distinct:
        found.append(flag(duplicated(correlation).any(), Status.DUPLICATE_COLUMNS))
    scale, n = jnp.stack([x.scale for x in parts]), jnp.stack([x.n for x in parts])
    return assemble(correlation, scale, n, unit_size, *found, size=size)


@compiled()
def without_correlations(parts: list[Part], unit_size: Array) -> Sample:
    """The sample for a method that works from the rows."""
    none = jnp.zeros((len(parts), 0, 0), parts[0].scale.dtype)
    scale, n = jnp.stack([x.scale for x in parts]), jnp.stack([x.n for x in parts])
    return assemble(none, scale, n, unit_size, size=None)


def narrowed(dataset: Dataset) -> CorrelationMethod:
    """The cheapest method that gives the same correlations, as far as the values show."""
    method, blocks = dataset.method, dataset.blocks
    if method.plain:
        return method
    given = [isinstance(block, Moments) for block in blocks]
    if any(given) and method.latent:
        raise InputError(
            f"correlation={method.correlation!r} is computed from rows, and Moments has none. "
            "Pass the rows, or leave correlation= out to use the matrix as it is."
        )
    if any(given) or not (is_traced(blocks) or any(np.isnan(x).any() for x in dataset.arrays)):
        method = method._replace(missing="error")
    if method.correlation != "polychoric" or is_traced(blocks):
        return method
    counts = np.concatenate([count_levels(np.asarray(block)) for block in blocks])
    most = counts[counts <= MOST_LEVELS].max(initial=0)
    # Room for the levels comes in three sizes, so that few programs are compiled.
    levels = min(room for room in (3, 7, MOST_LEVELS) if room >= most)
    mixed = dataset.held_fixed is not None or bool((counts > MOST_LEVELS).any())
    return method._replace(levels=levels, mixed=mixed)
