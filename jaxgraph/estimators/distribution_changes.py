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
from jaxgraph.series.distribution.serial import scores_or_values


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
        # The search holds 6 float32 arrays of (p, p) for each block, and 16 copies of the table.
        check_memory(dataset, 4 * 6 * block_count(rows.shape[1]), besides=4 * 16 * rows.size)
        ranks, gaps = centred_ranks(rows), is_traced(rows) or bool(np.isnan(rows).any())
        values, faulty = _in_unit_range(rows)
        estimator, length = cast(self, ranks.dtype), np.int32(len(rows))
        result = _solve(estimator, ranks, values.astype(ranks.dtype), length, faulty, gaps)
        warn_if_too_smooth(result)
        return report(replace(result, _index=index, _labels=dataset.labels), "DistributionChanges")


def _in_unit_range(rows: Any) -> tuple[Any, Any]:
    """Each column scaled to [0, 1], so that a cast loses no digits; and whether any is infinite."""
    xp = namespace(rows)
    values = rows * 1.0 - xp.where(xp.isnan(rows), np.inf, rows).min(0)
    return values / xp.maximum(xp.nan_to_num(values).max(0), 1e-30), xp.isinf(rows).any()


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
    estimator, ranks, values = no_derivative((estimator, ranks, values), "change points")
    code = first_failure(flag(faulty, Status.NON_FINITE_INPUT), settings_code(estimator))
    scores = scores_or_values(scores_of_ranks(jnp.asarray(ranks)), jnp.asarray(values))
    min_length = 5 if estimator.min_length is None else estimator.min_length
    problem = Table(
        jnp.where(code == 0, scores, 0),
        jnp.asarray(length),
        jnp.where(code == 0, estimator.alpha, 0.5).astype(scores.dtype),
        jnp.clip(jnp.asarray(min_length), 2, len(scores)).astype(jnp.int32),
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
