"""Count the edges that chance gives, by fitting data in which half the pairs cannot be joined."""

from typing import Any

import jax
import numpy as np

from jaxgraph._core.launch import as_array, is_traced, placed, progress
from jaxgraph._core.settings import COUNT, PROBABILITY, check_number, matrices, usual_grid
from jaxgraph._core.types import Array, HostArray, as_key, replace
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Summary, summarise
from jaxgraph.results.graph import GraphResult
from jaxgraph.select._grid import Grid, refuse_failures
from jaxgraph.select.estimator import GraphEstimator, compute, prepare, require_gaussian
from jaxgraph.select.folds import rows_of
from jaxgraph.select.outcomes import Selection


def _half_shuffled(summary: Summary, half: HostArray, rng: np.random.Generator) -> Dataset:
    """Move the rows of `half` the columns together, and keep dependent rows side by side."""
    dataset, runs = summary.dataset, rows_of(summary.sample).block
    blocks = [np.array(block) for block in dataset.arrays]
    for t, block in enumerate(blocks):
        if runs is not None and runs[t] > 1:  # far enough round to share nothing, and unbroken
            block[:, half] = np.roll(block[:, half], int(len(block) * rng.uniform(0.25, 0.75)), 0)
            continue
        unit = np.arange(len(block)) if dataset.units is None else dataset.units[t]
        here = np.argsort(unit, kind="stable")
        there = np.argsort(rng.permutation(unit.max() + 1)[unit], kind="stable")
        block[np.ix_(here, half)] = block[np.ix_(there, half)]
    return dataset._replace(blocks=list(blocks))


def _edges(estimator: GraphEstimator[GraphResult], sample: Sample) -> HostArray | None:
    """The (2, edges) ends in all groups, less the pairs that a matrix frees; None on failure."""
    fit = compute(estimator, sample)
    if not fit.converged:
        return None
    ends = np.hstack([own.nonzero() for own in fit._weights()])
    counted = ends[0] < ends[1]
    if (matrix := matrices(estimator).get("penalty")) is not None:
        counted &= np.asarray(matrix)[*ends] > 0
    return np.asarray(ends[:, counted])


@placed
def decoys(
    estimator: GraphEstimator[GraphResult],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    share: float = 0.1,
    setting: str | None = None,
    values: Any = None,
    shuffles: int | None = None,
    key: Array | None = None,
) -> Selection[GraphResult]:
    """Choose the densest graph in which at most `share` of the edges are chance.

    The rows of a random half of the columns are shuffled together, so that every edge between the
    halves is chance. A value's score is twice their number, over the edges in the real data. It
    does not count false edges between variables that are related through others.

    Args:
        estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
        data: Rows by variables, in an array or a table; or whatever else the estimator's `fit`
            takes.
        groups, subjects, covariates, sample_weight: As for `fit`.
        share: The highest score accepted.
        setting: The name of the setting to vary. It is `"penalty"` if only `values` are given.
            `path`, `cross_validate` and `ebic` also take two names, with `values` for each.
        values: The values to try, each in turn. The default grid is searched by bisection.
        shuffles: How many to average. By default 20, falling to one for 4,000 variables.
        key: A `jax.random` key or a whole number, which fixes the draws.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.select.decoys(jg.TIGER(), rows).fit.adjacency.diagonal(1).all().item()
    True
    """
    check_number("share", share, PROBABILITY)
    require_gaussian(estimator, "decoys")
    estimator, summary = prepare(
        estimator, data, groups, subjects, covariates, sample_weight, dense=False
    )
    if is_traced(estimator, summary.sample, share, values, key):
        raise TypeError("decoys counts edges on the host. Call it outside jit and vmap.")
    rows_of(summary.sample)  # refuses Moments
    p = summary.sample.scale.shape[1]
    if shuffles is None:
        # Many variables give many pairs, and so a steady count from few shuffles.
        shuffles = int(np.clip(4_000 // p, 1, 20))
    check_number("shuffles", shuffles, COUNT)
    bisect = values is None
    if bisect and (setting or usual_grid(estimator)[0]) == "zeta":
        # From a ζ at which chance gives no edge, to well below TIGER's default, in steps of 5%.
        setting, values = "zeta", np.geomspace(1.3, 0.3, 31)
    grid = Grid.of(estimator, summary, setting, values).sparsest_first()
    seed = np.asarray(jax.random.key_data(as_key(key))).tolist()

    def score(estimator: GraphEstimator[GraphResult]) -> float:
        if (real := _edges(estimator, summary.sample)) is None:
            return np.inf
        rng, across = np.random.default_rng(seed), 0  # every value meets the same shuffles
        for _ in range(int(shuffles) if real.size else 0):
            half = rng.permutation(p) < p // 2
            shuffled = summarise(_half_shuffled(summary, half, rng), estimator._needs).sample
            if (ends := _edges(estimator, shuffled._replace(n=summary.sample.n))) is None:
                return np.inf
            across += int(np.sum(half[ends[0]] != half[ends[1]]))
        pairs_to_one_across = p * (p - 1) / 2 / max(p // 2 * (p - p // 2), 1)
        return float(across / shuffles * pairs_to_one_across / max(real.shape[1], 1))

    estimators, found = grid.estimators, {}
    passed, failed = -1, len(estimators)
    for step in progress(range(failed.bit_length() if bisect else failed), "Decoys"):
        if (index := (passed + failed) // 2 if bisect else step) not in found and index >= 0:
            found[index] = score(estimators[index])
            passed, failed = (index, failed) if found[index] <= share else (passed, index)
    tried = sorted(found)
    scores = np.array([found[index] for index in tried], np.float32)
    refuse_failures(scores)
    choice = grid.choose("share of chance edges", scores, max(passed, tried[0]))
    return replace(choice, values=as_array(grid.points[np.array(tried), 0]))
