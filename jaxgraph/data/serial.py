"""Serially dependent rows: detect them, find their effective number, and prewhiten them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.launch import compiled, is_traced, launched, namespace
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.factor import eigh
from jaxgraph._core.numerics.linalg import variance_floor
from jaxgraph._core.numerics.whitening import own_innovations
from jaxgraph._core.target import with_own_rules
from jaxgraph._core.types import AnyArray, replace
from jaxgraph.data.arrays import precise, some_columns, working_dtype
from jaxgraph.data.centring import unit_scaled
from jaxgraph.data.correlating import centred_ranks
from jaxgraph.data.correlations.pairwise import scores_of_ranks
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.summary import Summary

# Fewer rows than this can show no dependence.
_FEWEST_ROWS = 20
# Neighbours are compared with rows this far apart.
_APART = 4
_ROUNDING = variance_floor(np.float32)


def _unit_columns(rows: AnyArray) -> tuple[Any, Any]:
    """Up to 32 columns, centred, of length 1 and zero in any gap; and which values they have.

    One that is sorted becomes zeros.
    """
    xp, some = namespace(rows), some_columns(rows, 32)
    some = lax.stop_gradient(some * 1.0) if is_traced(some) else np.asarray(some, float, order="F")
    seen = xp.isfinite(some)
    some = xp.where(seen, some, np.nan)
    steps, mean = some[1:] - some[:-1], xp.where(seen, some, 0).sum(0) / xp.maximum(seen.sum(0), 1)
    some = xp.where(seen & (steps > 0).any(0) & (steps < 0).any(0), some - mean, 0)
    length = xp.linalg.norm(some, axis=0)
    return some / xp.where(length > 0, length, 1), seen


def _dependence(rows: AnyArray) -> tuple[Any, Any]:
    """Whether neighbours are plainly more alike, or less, than rows a few steps apart; how much.

    The second is for the more dependent columns: 0 for independent rows, and 1 for a random walk.

    Sorting independent rows adds a slow trend to every column, or a few steps. A comparison at
    such short range hardly sees those, and what is left goes with the smoothest column.
    """
    # A corner of the data this large shows any dependence that matters.
    xp, (values, seen) = namespace(rows), _unit_columns(rows[:1024])
    smoothest = values[:, (values[1:] * values[:-1]).sum(0).argmax()]
    left = values - smoothest[:, None] * (smoothest @ values)
    first, second, third, last = (
        np.s_[start : len(left) - _APART + start] for start in (0, 1, _APART - 1, _APART)
    )
    whole = seen[first] & seen[second] & seen[third] & seen[last]
    far = whole * (left[last] - left[first]) ** 2
    near = whole * ((left[second] - left[first]) ** 2 + (left[last] - left[third]) ** 2) / 2
    total = (far + near).sum(0) / 2
    varies = total > _ROUNDING
    excess = (far - near) * (varies / xp.where(varies, total, 1))
    by_row, by_column = excess.sum(1), excess.sum(0)
    # A step from one class to the next shows in a run of comparisons, and is to count once.
    runs = xp.stack([xp.roll(by_row, lag) for lag in range(_APART)]).sum(0)
    error = xp.maximum(by_row.std(), runs.std() / _APART**0.5) / len(by_row) ** 0.5
    plain = abs(by_row.mean()) > 4 * error  # which chance reaches once in 15,000 tables
    # It takes two dependent columns to make a false edge, so the most dependent is not counted.
    others = varies & ((xp.arange(len(total)) != by_column.argmax()) | (varies.sum() == 1))
    # Under noise, a slow movement hardly parts rows a few steps apart. The correlation of
    # neighbours shows it better, and adds twice its square to the variance of any other.
    spread = xp.where(varies, (whole * (left[first] ** 2 + left[last] ** 2)).sum(0), 1)
    shares = xp.stack([by_column, 1 - near.sum(0) / spread])
    parted, alike = (shares * others).sum(1) / xp.maximum(others.sum(), 1)
    plain &= xp.maximum(abs(parted), 2 * alike**2) > 0.1  # a smaller share changes little
    return plain, (by_column * others).max() * (_APART + 1) / (2 * _APART - 2)


def _bartlett_factors(spectra: Any, n: int) -> Any:
    """For each pair of columns, how many rows are worth one in their correlation.

    For unrelated columns it is the inner product of their power spectra (Bartlett 1935).
    """
    xp, power = namespace(spectra), abs(spectra) ** 2
    power /= power.sum(0) + _ROUNDING * n
    return n / 2 * xp.einsum("fa,fb->ab", power, power) * ~np.eye(len(power.T), dtype=bool)


def _serial_effect(rows: AnyArray, dependence: Any) -> Any:
    """Bartlett's factor for the more dependent pairs, since one penalty must serve them all.

    A table sorted by class moves slowly too. So slow movements count only as far as the
    `dependence` of neighbours explains them, or as most columns move in ways of their own.
    """
    xp, n = namespace(rows), len(rows)
    spectra = xp.fft.rfft(_unit_columns(rows)[0], axis=0)
    # Slow movements take 16 rows or more to a cycle. Three classes make two patterns of them.
    slow = spectra * (np.arange(len(spectra)) <= n / 16)[:, None]
    gram = (slow.conj().T @ slow).real
    patterns = (np.linalg.eigh if xp is np else eigh)(gram)[1][:, -2:]
    pairs, rest = (
        _bartlett_factors(x, n) for x in (spectra, spectra - slow @ patterns @ patterns.T)
    )
    upper = (pairs**3).sum() / ((pairs**2).sum() + 1e-30)
    explained = xp.maximum(
        1 / xp.maximum(1 - dependence, 1 / n), rest.sum() / ((rest > 0).sum() + 1)
    )
    return xp.maximum(xp.minimum(upper, explained**2), 1)


@with_own_rules
def _variance_inflation(rows: AnyArray, dtype: np.dtype[Any]) -> Any:
    one = np.ones((), dtype)
    if len(rows) < _FEWEST_ROWS:
        return one
    plain, dependence = _dependence(rows)
    if is_traced(rows):
        return only_if(plain, lambda _: _serial_effect(rows, dependence).astype(dtype), one)
    return _serial_effect(rows, dependence).astype(dtype) if plain else one


def _for_each(function: Callable[[Any], Any], groups: Sequence[Any]) -> list[Any]:
    """Traced groups of one shape pass through one loop body, which is compiled once."""
    if is_traced(groups) and len(groups) > 1 and len({x.shape for x in groups}) == 1:
        return list(lax.map(function, jnp.stack(groups)))
    return list(map(function, groups))


def _may_be_serial(dataset: Dataset) -> bool:
    """Subjects declare what is independent, and moments have no order."""
    named = any(own.subjects is not None for own in dataset.row_names or ())
    return not named and dataset.units is None and len(dataset.arrays) == len(dataset.blocks)


def with_effective_sizes(summary: Summary) -> Summary:
    """Reduce n to the effective size of dependent rows, and set the blocks of their resamples."""
    sample = summary.sample
    if sample.rows is None or not _may_be_serial(summary.dataset):
        return summary
    rows, p = sample.rows, sample.scale.shape[1]
    each = _for_each(lambda own: _variance_inflation(own[:, :p], sample.n.dtype), rows.scores)
    if not is_traced(each) and max(each) == 1:
        return summary
    xp, lengths = namespace(each, sample.n), np.array(rows.unit_counts)
    n = xp.asarray(sample.n)
    effect = xp.minimum(xp.stack(each), xp.maximum(n / 2, 1))
    # A block has twice as many rows as are worth one, as long as that leaves ten blocks.
    block = xp.minimum(xp.round(2 * effect - 1), np.maximum(lengths // 10, 1))
    rows = replace(
        rows, variance_correction=rows.variance_correction * effect, block=block.astype(np.int32)
    )
    return summary._replace(sample=sample._replace(n=n / effect, rows=rows))


_normal_scores: Any = compiled()(scores_of_ranks)


def _whitened(latent: bool, rows: Any) -> Any:
    xp, dtype = namespace(rows), working_dtype(rows)
    rows = precise(rows)
    given = xp.asarray(_normal_scores(centred_ranks(rows))) if latent else rows
    new = xp.asarray(launched(own_innovations)(unit_scaled(given).astype(dtype)), rows.dtype)
    return unit_scaled(new) * xp.nanstd(rows, 0) + xp.nanmean(rows, 0)


def whitened(dataset: Dataset) -> Dataset:
    """Replace dependent rows by their errors of prediction, with the same means and spreads."""

    @with_own_rules
    def of_group(rows: Any) -> Any:
        whiten = partial(_whitened, dataset.method.latent)
        if len(rows) < _FEWEST_ROWS:
            return rows
        # Faulty columns are left for the checks to name.
        xp, needed = namespace(rows), _dependence(rows)[0]
        if xp is np and not needed:
            return rows
        needed &= ~xp.isinf(rows).any() & xp.isfinite(rows).any(0).all()
        if xp is np:
            return whiten(rows).astype(np.result_type(rows.dtype, "f4")) if needed else rows
        return lax.cond(needed, whiten, lambda same: same, jnp.asarray(rows, working_dtype(rows)))

    if not _may_be_serial(dataset):
        return dataset
    return dataset._replace(blocks=_for_each(of_group, dataset.arrays))
