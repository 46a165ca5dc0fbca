"""The tests for edges that differ between groups, or vary with a trait, from start to finish."""

from functools import partial

from jaxgraph._core.launch import in_stages, is_traced, launched, namespace, padded, quick_first
from jaxgraph._core.status import InputWarning, warn
from jaxgraph._core.types import Array, Number, PerVariable, Route, replace
from jaxgraph.data.sample import CorrelationMethod, Rows
from jaxgraph.inference.common_network import (
    Pooled,
    choose_neighbours,
    clip,
    neighbours,
    pool,
    pool_estimates,
    weigh,
)
from jaxgraph.inference.comparison import Differences, compare_in_rounds
from jaxgraph.inference.confounders import can_be_held
from jaxgraph.inference.edge_tests import without_ranks
from jaxgraph.inference.measured import Measured, as_normal_scores, measure
from jaxgraph.inference.trend import Trait, Trends, net_of_covariates, test_trends, without_trends
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution

# A shared slope that truly differs biases the tests of the pairs around it. So pairs that differ
# even at this generous false discovery rate get slopes of their own, and are all tested again.
_FREEING_RATE = 0.6


# A freed pair's statistic shrinks, which costs power where many pairs differ a little. At this
# rate, paired groups keep the power of swapping each subject's rows.
_PAIRED_FREEING_RATE = 0.35


# With fewer units than this, a group's own slope follows single subjects, so few pairs are freed.
_MANY_UNITS, CAUTIOUS_FREEING_RATE = 30, 0.1


def prepare(rows: Rows, n: Array, p: int) -> Pooled:
    """Clip wild values, choose neighbours and weight the rows, the last two blind to the groups.

    Ordered answers are not clipped. They, and rows with gaps, keep equal weights.
    """

    def choose(pooled: Array) -> SqrtLassoSolution:
        return quick_first(partial(launched(choose_neighbours), pooled, n, rows.size), Route())

    rows = rows if rows.method.latent else launched(clip)(rows)
    if rows.method.plain:
        rows, correlation, used = launched(weigh)(rows, choose(launched(pool)(rows)))
        return Pooled(Measured.plain(rows, correlation), correlation, used)
    measured = launched(measure)(rows, p, pooled=True)
    definite, pooled = launched(pool_estimates)(measured, n)
    return Pooled(measured, definite, launched(neighbours)(choose(pooled)))


def warn_if_confounded(rows: Rows | None) -> None:
    """Warn if a comparison of these groups cannot hold all their covariates fixed."""
    if (
        rows is None
        or rows.covariates is None
        or is_traced(rows)
        or rows.variance_correction.ndim > 1
    ):
        return
    if not padded(launched(can_be_held))(rows):
        warn(
            "Some covariates determine the groups or the subjects, as a site with only one group "
            "does. The data cannot tell their effect on an edge from a difference between the "
            "groups, so this test does not hold them fixed.",
            InputWarning,
        )


def freeing_rate(rows: Rows) -> Number:
    """The false discovery rate at which pairs get slopes of their own."""
    xp = namespace(rows.sizes)
    many = xp.array(rows.sizes).min() >= _MANY_UNITS
    usual = _FREEING_RATE if rows.links is None else _PAIRED_FREEING_RATE
    return xp.where(many, usual, CAUTIOUS_FREEING_RATE).astype(rows.variance_correction.dtype)  # type: ignore[no-any-return]


@padded
@in_stages
def differences(rows: Rows, n: Array, variables: PerVariable) -> Differences:
    """Test each pair for equal partial correlations.

    `n` holds the groups' effective sizes, and `variables` has an entry for each.
    """
    data = prepare(without_ranks(rows, len(variables)), n, len(variables))
    return launched(compare_in_rounds)(data, n, freeing_rate(rows)).differences


@padded
@in_stages
def trends(rows: Rows, n: Array, variables: PerVariable, trait: Trait) -> Trends:
    """Test each pair for a partial correlation that varies with the trait.

    Ranks and ordered answers become normal scores, from which a trend can be taken out.
    """
    if rows.method.latent:
        scored = launched(as_normal_scores)(rows, len(variables))
        rows = replace(scored, method=CorrelationMethod(missing=rows.method.missing))
    held = None
    if rows.covariates is not None:
        trait, held = launched(net_of_covariates)(rows, trait)
    rows = launched(without_trends)(launched(clip)(rows), trait)
    return launched(test_trends)(prepare(rows, n, len(variables)), trait, n, held)
