"""Preprocessing: ranks, log-ratios, whitening in time, and moments of data in chunks."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.blocks import in_turn_with_derivative
from jaxgraph._core.launch import as_array, compiled, is_traced, launched, namespace, padded, placed
from jaxgraph._core.numerics.censoring import Cells, expected_logs
from jaxgraph._core.numerics.factor import eigh, from_spectrum
from jaxgraph._core.numerics.linalg import average_with_transpose, diagonal, outer, unit_diagonal
from jaxgraph._core.numerics.whitening import across_gaps, innovations
from jaxgraph._core.settings import COUNT, POSITIVE, check_number
from jaxgraph._core.status import InputError, listing, name_of
from jaxgraph._core.target import with_own_rules
from jaxgraph._core.types import AnyArray, Array, replace
from jaxgraph.data.arrays import precise, unwrap, working_dtype
from jaxgraph.data.centring import unit_scaled
from jaxgraph.data.correlating import centred_ranks
from jaxgraph.data.correlations import pairwise as rank_correlations
from jaxgraph.data.dataset import Dataset, Moments, align, rank, read_one_group, refuse_groups
from jaxgraph.data.faults import (
    check_decomposable,
    check_memory,
    refuse_non_finite,
    refuse_unusable_rows,
)
from jaxgraph.data.frames import is_frame, like_frame, split_dates, with_columns_of
from jaxgraph.data.sample import CorrelationMethod, Labels
from jaxgraph.data.series import as_given, read_table_in_time
from jaxgraph.data.study import read_unadjusted
from jaxgraph.data.suspects import leaves_out_totals, with_last_row_blank
from jaxgraph.data.table import About

__all__ = [
    "accumulate",
    "clr",
    "kendall",
    "merge",
    "moments",
    "nearest_semidefinite",
    "normal_scores",
    "prewhiten",
    "spearman",
]


def _rows(data: Any) -> tuple[AnyArray, Dataset]:
    """All the rows, for a transform that returns as many, and passes gaps through."""
    rows, dataset = _only_block(read_one_group(data))
    rows = with_last_row_blank(rows) if leaves_out_totals(rows, "") else rows
    return rows, dataset._replace(blocks=[rows], method=CorrelationMethod(missing="pairwise"))


def _whole_rows(data: Any) -> tuple[AnyArray, Dataset]:
    """The rows that are not empty, for a summary that has no room for gaps."""
    refuse_groups(data)
    advice = "Drop those rows, or give the rows themselves to a graph estimator with missing= set."
    dataset = read_unadjusted(data, About())._replace(gap_advice=advice)
    check_memory(dataset, 16)  # two float64 matrices
    return _only_block(dataset)


def _only_block(dataset: Dataset) -> tuple[AnyArray, Dataset]:
    if not dataset.arrays:
        raise InputError("This transform needs rows of data, not Moments.")
    return dataset.arrays[0], dataset


def _ranks(rows: AnyArray, dataset: Dataset) -> Array:
    """`centred_ranks`. Under a trace, a faulty column is all NaN."""
    if not is_traced(rows):
        refuse_unusable_rows(dataset)
        return as_array(centred_ranks(rows))
    faulty = jnp.isinf(rows) | jnp.isnan(rows) & (dataset.method.missing == "error")
    return jnp.where(faulty.any(0), jnp.nan, centred_ranks(rows))


@placed
def normal_scores(data: Any) -> Any:
    """Replace each column by Φ⁻¹(rank / (n + 1)), scaled to unit variance.

    This is the nonparanormal transform that the TIGER paper applies to its data. A table comes
    back as a table, and gaps stay gaps. For several groups, transform each on its own.

    Args:
        data: Rows by variables, in an array or a table.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.transforms.normal_scores(np.exp(rows)).shape
    (100, 6)
    """
    return _like(data, _scores_of(_ranks(*_rows(data))))


@padded
@compiled()
def _scores_of(ranks: Cells) -> Cells:
    scores = rank_correlations.scores_of_ranks(jnp.asarray(ranks))
    return scores / jnp.nanstd(scores, 0)


@placed
def clr(counts: Any, *, pseudocount: float | None = None) -> Any:
    """The centred log-ratios of a composition: each row's logarithms, less their mean.

    Use it where only a row's proportions mean anything, as with sequencing reads. A table comes
    back as a table. Each row of the answer sums to zero, so its covariance is singular and needs a
    penalty above zero.

    Args:
        counts: Counts or proportions, with samples in rows.
        pseudocount: Added to every value. By default only the zeros change: each becomes the
            logarithm to be expected below half a read, given its column and its row's depth.
            Gaps stay gaps.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> clr([[1, 4, 16], [10, 40, 160]]).round(2).tolist()
    [[-1.39, 0.0, 1.39], [-1.39, 0.0, 1.39]]
    """
    if pseudocount is not None:
        check_number("pseudocount", pseudocount, POSITIVE)
    if rank(counts) == 3 and hasattr(counts, "shape"):
        return jnp.stack([clr(group, pseudocount=pseudocount) for group in counts])
    given, dataset = _rows(counts)
    refuse_non_finite(dataset)
    xp = namespace(given, pseudocount)
    rows = xp.asarray(given, working_dtype(given) if xp is jnp else np.float64)
    if not is_traced(rows):
        _refuse_no_composition(rows, dataset)
    usable = ~((rows < 0) | xp.isinf(rows)).any(1, keepdims=True) & (rows > 0).any(1, keepdims=True)
    rows, gaps = xp.where(usable, rows, np.nan), xp.isnan(rows)
    zeros = (rows == 0) & (pseudocount is None)
    added = 0 if pseudocount is None else pseudocount
    logs = xp.log(xp.where(zeros, _one_read(rows) / 2, rows + added))
    # A row's mean must stand for all its columns, or a gap would shift the rest of its row.
    if xp is jnp:
        logs = jnp.where(
            zeros | gaps, _if_any(zeros | gaps, expected_logs, logs, logs, zeros), logs
        )
    elif (zeros | gaps).any():
        filled = padded(launched(expected_logs))(logs.astype(working_dtype(given)), zeros)
        logs = np.where(zeros | gaps, filled, logs)
    return _like(counts, xp.where(gaps, np.nan, logs - logs.mean(1, keepdims=True)))


def _if_any(marks: Array, mend: Callable[..., Any], sound: Array, *arguments: Array) -> Array:
    """`mend(*arguments)` if any cell is marked, or else `sound`. In a batch, each decides alone."""

    def either(needed: Array, sound: Array, *arguments: Array) -> Array:
        return lax.cond(needed, mend, lambda *_: sound, *arguments)  # type: ignore[no-any-return]

    return in_turn_with_derivative(either, sound.size)(marks.any(), sound, *arguments)


def _one_read(rows: Any) -> Any:
    """1 among counts. Proportions do not show their depth, so there it is a row's least value."""
    xp = namespace(rows)
    least = xp.where(rows > 0, rows, np.inf).min(1, keepdims=True)
    return xp.where((rows % 1 > 0).any(), least, 1)


def _refuse_no_composition(rows: Any, dataset: Dataset) -> None:
    if (negative := np.flatnonzero((rows < 0).any(0))).size:
        columns = listing(name_of(dataset.labels.variables, j) for j in negative)
        raise InputError(f"Counts cannot be negative, but some are in columns {columns}.")
    if (empty := np.flatnonzero((rows == 0).any(1) & ~(rows > 0).any(1))).size:
        raise InputError(f"The rows at positions {listing(empty)} have no counts. Drop them.")


def _like(data: Any, values: AnyArray) -> Any:
    """`values` as a table, if `data` is one or holds one."""
    data = unwrap(data)
    return like_frame(data, np.asarray(values)) if is_frame(data) else values


@placed
def prewhiten(data: Any, *, order: int | None = None) -> Any:
    """Remove the dependence between the rows of one series in time order.

    Each row is replaced by its error of prediction from the rows before it. All columns pass
    through the same autoregressive filter, since different filters would change the graph. The
    shape and the units are kept, and a table comes back as a table. In a (k, n, p) array, each
    of the k series gets its own filter. Gaps stay gaps, and do not spread.

    Args:
        data: Rows at equal steps of time. With dates they may be in any order, which is kept.
        order: How many earlier rows predict each one. By default, chosen by the BIC.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.transforms.prewhiten(rows.cumsum(0), order=1).shape
    (100, 6)
    """
    if order is not None:
        check_number("order", order, COUNT)
    if rank(data) == 3 and hasattr(data, "shape"):
        return jnp.stack([prewhiten(series, order=order) for series in data])
    dataset, index = read_table_in_time(data)
    (rows,) = dataset.arrays
    refuse_unusable_rows(dataset._replace(method=CorrelationMethod(missing="pairwise")))
    if order is not None and order >= len(rows) - 1:
        raise InputError(f"order={order} needs more than {order + 1} rows; got {len(rows)}.")
    xp, dtype, rows = namespace(rows), working_dtype(rows), precise(rows)
    gaps, scale = xp.isnan(rows), xp.nanstd(rows - xp.nanmin(rows, 0), 0)
    scores = unit_scaled(rows).astype(dtype)
    whitened, reflections = launched(innovations)(scores, order and int(order))
    if xp is jnp:
        whitened = _if_any(gaps, across_gaps, whitened, scores, reflections)
    elif gaps.any():
        used = np.asarray(reflections)[: max(np.count_nonzero(reflections), 1)]
        whitened = launched(across_gaps)(scores, used)
    if not is_frame(data := unwrap(data)):
        return whitened * scale.astype(whitened.dtype)
    values = as_given(index, np.asarray(whitened) * np.asarray(scale), 0)
    table = like_frame(variables := split_dates(data)[0], values)
    return table if variables is data else with_columns_of(data, table)


@with_own_rules
@placed
def spearman(data: Any, *, latent: bool = True) -> Moments:
    """Spearman's ρ; if `latent`, 2 sin(πρ/6), the correlation of an underlying Gaussian.

    Args:
        data: Rows by variables, in an array or a table.
        latent: Estimate the correlation of the Gaussians behind the columns.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.transforms.spearman(rows).covariance.shape
    (6, 6)
    """
    rows, dataset = _whole_rows(data)
    ranks = _ranks(rows, dataset)
    rho = unit_diagonal(ranks.T @ ranks)
    correlation = rank_correlations.gaussian_from_spearman(rho) if latent else rho
    return Moments(correlation, len(ranks), names=dataset.labels.variables)


@compiled()
def _tau(ranks: Array) -> Array:
    tau = rank_correlations.kendall(ranks, jnp.ones_like(ranks[:, 0]), gaps=False)
    return jnp.where(outer(ranks.std(0) > 0), tau, jnp.nan)


@placed
def kendall(data: Any, *, latent: bool = True) -> Moments:
    """Kendall's τ-b; if `latent`, sin(πτ/2). The time grows as n log n·p², or n²p² on a GPU.

    Args:
        data: Rows by variables, in an array or a table.
        latent: Estimate the correlation of the Gaussians behind the columns.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.transforms.kendall(rows).covariance.shape
    (6, 6)
    """
    rows, dataset = _whole_rows(data)
    ranks = _ranks(rows, dataset)
    correlation = rank_correlations.gaussian_from_kendall(_tau(ranks)) if latent else _tau(ranks)
    return Moments(correlation, len(ranks), names=dataset.labels.variables)


@with_own_rules
@placed
def nearest_semidefinite(given: Moments, floor: float = 1e-3) -> Moments:
    """Raise the correlation's eigenvalues to at least `floor`, keeping the variances.

    Latent rank correlations are often indefinite, and TIGER and THP refuse those.

    Args:
        given: The moments to repair.
        floor: The least eigenvalue.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.transforms.nearest_semidefinite(jg.transforms.kendall(rows)).covariance.shape
    (6, 6)
    """
    check_decomposable(given.covariance.shape[-1])
    return replace(given, covariance=_raised(given.covariance * 1.0, floor))


@compiled()
def _raised(covariance: Any, floor: float) -> Array:
    values, vectors = eigh(unit_diagonal(average_with_transpose(covariance)))
    repaired = unit_diagonal(from_spectrum(jnp.maximum(values, floor), vectors))
    return average_with_transpose(repaired) * outer(jnp.sqrt(diagonal(covariance)))


@with_own_rules
@placed
def moments(data: Any) -> Moments:
    """The mean and the covariance (divisor n) of one table or array; in float64 if concrete.

    Args:
        data: Rows by variables, in an array or a table.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> int(jg.transforms.moments(rows).n)
    100
    """
    rows, dataset = _whole_rows(data)
    refuse_non_finite(dataset)
    rows = precise(rows)
    shifted = rows - rows[0]
    centred = shifted - shifted.mean(0)
    mean, names = rows[0] + shifted.mean(0), dataset.labels.variables
    return Moments(centred.T @ centred / len(rows), len(rows), mean=mean, names=names)


@placed
def merge(first: Moments, second: Moments) -> Moments:
    """The moments of two sets of rows together. Columns are matched by name.

    Args:
        first: The moments of some rows.
        second: Those of others.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> int(jg.transforms.merge(*map(jg.transforms.moments, groups)).n)
    200
    """
    pair: Any = align(Dataset([first, second], Labels()), [first.names, second.names])
    first, second = pair.blocks
    if first.mean is None or second.mean is None or first.n.ndim or second.n.ndim:
        raise InputError("merge needs the moments of one group each, with their means.")
    n, gap = first.n + second.n, second.mean - first.mean
    share = second.n / n
    within = (1 - share) * first.covariance + share * second.covariance
    covariance = within + share * (1 - share) * gap[:, None] * gap
    return Moments(covariance, n, mean=first.mean + share * gap, names=pair.labels.variables)


def accumulate(chunks: Iterable[Any]) -> Moments:
    """The moments of all rows, holding one chunk at a time.

    Args:
        chunks: Arrays or tables with the same columns.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> accumulate([[[1.0, 2.0]], [[3.0, 0.0], [5.0, 1.0]]]).mean.tolist()
    [3.0, 1.0]
    """
    parts = map(moments, chunks)
    if (first := next(parts, None)) is None:
        raise InputError("There are no chunks.")
    return reduce(merge, parts, first)
