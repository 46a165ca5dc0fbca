"""Changes in the level, the spread or the dependence of the columns of a table."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.launch import compiled, is_traced, namespace, padded, placed
from jaxgraph._core.numerics.censoring import Cells
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.settings import COUNT, PROBABILITY, cast, number, settings, settings_code
from jaxgraph._core.status import Status, first_failure, flag
from jaxgraph._core.types import Array, Number, replace
from jaxgraph.data.correlating import centred_ranks
from jaxgraph.data.correlations.pairwise import scores_of_ranks
from jaxgraph.data.faults import check_memory, refuse_infinite
from jaxgraph.data.series import read_table_in_time
from jaxgraph.estimators.base import Estimator
from jaxgraph.results.base import report, set_status
from jaxgraph.results.distribution import DistributionChangesResult, warn_if_too_smooth
from jaxgraph.series.distribution.scan import block_count
from jaxgraph.series.distribution.search import Table, find_changes
from jaxgraph.series.distribution.serial import steadier

_USUAL_MIN_LENGTH = 5
# The (p, p) arrays of each block, and the copies of the table, that a search holds at once.
_ARRAYS, _COPIES = 6, 16


@settings
class DistributionChanges(Estimator):
    """Changes of level, spread or dependence, in one variable or hundreds. NaN is a gap.

    It works on ranks, so units, skew and outliers do not matter. It allows for rows that resemble
    the rows before them. There is nothing to tune.

    Args:
        alpha: A bound on the chance of any false change.
        min_length: The fewest rows in a segment; by default 5.

    >>> import numpy as np
    >>> rows = np.random.default_rng(0).normal(size=(200, 3))
    >>> rows[120:, 1] *= 4
    >>> DistributionChanges().fit(rows).changes()[["kind", "variables"]].values.tolist()
    [['spread', (1,)]]
    """

    alpha: Number = number(0.02, PROBABILITY)
    min_length: Number | None = number(None, COUNT)

    @placed
    def fit(self, data: Any) -> DistributionChangesResult:
        """Fit a series, or an (n, p) array or table: in time order, or with dates."""
        dataset, index = read_table_in_time(data)
        (rows,) = dataset.arrays
        refuse_infinite(dataset)
        blocks = block_count(rows.shape[1])
        check_memory(dataset, 4 * _ARRAYS * blocks, besides=4 * _COPIES * rows.size)
        estimator, ranks, xp = self, centred_ranks(rows), namespace(rows)
        faulty, values = (
            xp.isinf(rows).any(),
            rows * 1.0 - xp.where(xp.isnan(rows), np.inf, rows).min(0),
        )
        values = (values / xp.maximum(xp.nan_to_num(values).max(0), 1e-30)).astype(ranks.dtype)
        if is_traced(self, ranks):
            estimator, ranks, values = no_derivative((self, ranks, values), "change points")
        gaps = is_traced(rows) or bool(np.isnan(rows).any())
        result = _solve(
            cast(estimator, ranks.dtype), ranks, values, np.int32(len(rows)), faulty, gaps
        )
        warn_if_too_smooth(result)
        return report(replace(result, _index=index, _labels=dataset.labels), "DistributionChanges")


@padded
@compiled("gaps")
def _solve(
    estimator: DistributionChanges,
    ranks: Cells,
    values: Cells,
    length: Any,
    faulty: Array,
    gaps: bool,
) -> DistributionChangesResult:
    code = first_failure(flag(faulty, Status.NON_FINITE_INPUT), settings_code(estimator))
    scores = steadier(scores_of_ranks(jnp.asarray(ranks)), jnp.asarray(values))
    least = _USUAL_MIN_LENGTH if estimator.min_length is None else estimator.min_length
    problem = Table(
        jnp.where(code == 0, scores, 0),
        jnp.asarray(length),
        jnp.where(code == 0, estimator.alpha, 0.5).astype(scores.dtype),
        jnp.clip(jnp.asarray(least), 2, len(scores)).astype(jnp.int32),
    )
    changes, autocorrelation = in_turn_on_cpu(partial(find_changes, gaps=gaps))(problem)
    result = DistributionChangesResult(
        autocorrelation=autocorrelation,
        _surprise=changes.significance,
        _kind=changes.kind,
        _moved=changes.moved,
        residual=jnp.zeros_like(problem.alpha),
        iterations=jnp.int32(1),
        _certified=jnp.array(False),
        _code=jnp.int32(0),
    )
    return set_status(result, changes.significance, code)
