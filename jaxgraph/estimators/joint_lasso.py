"""The group and fused graphical lassos (Danaher, Wang and Witten 2014)."""

from typing import Any, Literal

import jax.numpy as jnp

from jaxgraph._core.numerics.linalg import count_edges, group_norm
from jaxgraph._core.numerics.prox import over_groups, positions
from jaxgraph._core.settings import COUNT, PENALTY, POSITIVE, number, option, settings, tuned
from jaxgraph._core.types import Array, Number, PairPenalty
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.sample import Sample
from jaxgraph.data.study import in_own_order
from jaxgraph.data.table import About
from jaxgraph.estimators.gaussian import Fit, ManyGroupEstimator
from jaxgraph.estimators.likelihood import LIKELIHOOD_NEEDS, PenalizedLikelihood, Scaled
from jaxgraph.results.graph import FusedResult, GroupResult
from jaxgraph.select.search import PenaltyPaths
from jaxgraph.solvers import FusedPenalty, SparseGroupPenalty

# The proportions of the two penalties that self-tuning tries. For the group lasso they are evenly
# spaced. Fusion cannot empty a graph, so there it runs from none to enough to fuse everything.
_GROUP_MIXES = ((1, 0), (2 / 3, 1 / 3), (1 / 3, 2 / 3), (0, 1))
_FUSED_MIXES = ((1, 0), (1, 0.1), (1, 0.4), (1, 4))


class _JointLasso(PenalizedLikelihood[Fit], ManyGroupEstimator[Fit]):
    _splits = True
    weights: Literal["equal", "size"]

    def _weights(self, sample: Sample) -> Array:
        return sample.n / sample.n.sum() if self.weights == "size" else jnp.ones_like(sample.n)


@settings
class GroupGraphicalLasso(_JointLasso[GroupResult]):
    """k graphs that tend to share their edges.

    Minimises `Σ_t w_t (tr S_t Ω_t − log det Ω_t) + penalty·Σ_t Σ_{i≠j} |ω_tij|
    + group_penalty·Σ_{i≠j} ||ω[:, i, j]||_2`. A penalty left as None is chosen by extended BIC.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: Removes an edge from one group. Either penalty may be a matrix, as in
            `GraphicalLasso`.
        group_penalty: Removes an edge from all groups at once.
        weights: `"equal"` for w_t = 1, `"size"` for n_t / Σn.
        standardize: Let S be the correlation matrix; otherwise the covariance, with divisor n.
        refit: Give each group's maximum-likelihood values on its graph, which have no shrinkage.
        tol: The largest optimality violation accepted, on the correlation scale. The solver goes
            on to a fifth of it where rounding allows.
        max_iter: The most rounds for one pair of penalties: sweeps, or ten steps by products.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> jg.GroupGraphicalLasso(penalty=0.1, group_penalty=0.1).fit(groups).precision.shape
    (2, 6, 6)
    """

    penalty: PairPenalty = tuned(PENALTY)
    group_penalty: PairPenalty = tuned(PENALTY)
    weights: Literal["equal", "size"] = option("equal")
    standardize: bool = option(True)
    refit: bool = option(False)
    tol: Number = number(1e-3, POSITIVE)
    max_iter: Number = number(5_000, COUNT)

    def _paths(self, slopes: Array) -> PenaltyPaths:
        largest = jnp.abs(slopes).max(), group_norm(slopes).max()
        mixes = _GROUP_MIXES if len(slopes) > 1 else _GROUP_MIXES[:1]
        return PenaltyPaths((self.penalty, self.group_penalty), largest, mixes)

    def _pose(self, sample: Sample) -> tuple[Scaled, SparseGroupPenalty]:
        scaled = Scaled.of(sample, self.standardize)
        sparsity, group = map(scaled.rescale, (self.penalty, self.group_penalty))
        return scaled, SparseGroupPenalty(sparsity=sparsity, group=group)

    def _result(self, fields: dict[str, Any]) -> GroupResult:
        return GroupResult(**fields)


@settings
class FusedGraphicalLasso(_JointLasso[FusedResult]):
    """k graphs that tend to share their edges and the values on them.

    Minimises `Σ_t w_t (tr S_t Ω_t − log det Ω_t) + penalty·Σ_t Σ_{i≠j} |ω_tij|
    + fusion_penalty·Σ_{t<u} Σ_{i≠j} |ω_tij − ω_uij|`. A penalty left as None is chosen by
    extended BIC, in which fused entries count once.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: Removes an edge from one group. Either penalty may be a matrix, as in
            `GraphicalLasso`.
        fusion_penalty: Makes entries equal across groups.
        pairs: Fuse `"all"` pairs of groups, or only `"adjacent"` ones, as for points in time.
            Groups that are numbers, dates or ordered categories are then put in order.
        weights: `"equal"` for w_t = 1, `"size"` for n_t / Σn.
        standardize: Let S be the correlation matrix; otherwise the covariance, with divisor n.
        refit: Give each group's maximum-likelihood values on its graph, which have no shrinkage.
        tol: The largest optimality violation accepted, on the correlation scale. The solver goes
            on to a fifth of it where rounding allows.
        max_iter: The most rounds for one pair of penalties: sweeps, or ten steps by products.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> jg.FusedGraphicalLasso(penalty=0.1, fusion_penalty=0.1).fit(groups).precision.shape
    (2, 6, 6)
    """

    _needs = LIKELIHOOD_NEEDS._replace(arrays=32)
    penalty: PairPenalty = tuned(PENALTY)
    fusion_penalty: PairPenalty = tuned(PENALTY)
    pairs: Literal["all", "adjacent"] = option("all")
    weights: Literal["equal", "size"] = option("equal")
    standardize: bool = option(True)
    refit: bool = option(False)
    tol: Number = number(1e-3, POSITIVE)
    max_iter: Number = number(5_000, COUNT)

    def _read(self, data: Any, about: About) -> Dataset:
        dataset = super()._read(data, about)
        return in_own_order(dataset) if self.pairs == "adjacent" else dataset

    def _paths(self, slopes: Array) -> PenaltyPaths:
        k, largest = len(slopes), jnp.abs(slopes).max()
        # Enough to fuse a nearly empty graph.
        fusing = largest * (k / 2 if self.pairs == "adjacent" else 2 / k)
        mixes = _FUSED_MIXES if k > 1 else _FUSED_MIXES[:1]
        return PenaltyPaths((self.penalty, self.fusion_penalty), (largest, fusing), mixes)

    def _pose(self, sample: Sample) -> tuple[Scaled, FusedPenalty]:
        scaled = Scaled.of(sample, self.standardize)
        sparsity, fusion = map(scaled.rescale, (self.penalty, self.fusion_penalty))
        adjacent = self.pairs == "adjacent"
        return scaled, FusedPenalty(sparsity=sparsity, fusion=fusion, adjacent=adjacent)

    def _parameters(self, precision: Array) -> Array:
        """Count each group's edges, less those fused to an earlier group."""

        def drop_copies(t: Array, kept: Array) -> Array:
            return jnp.where((positions(precision) > t) & (precision == precision[t]), 0, kept)

        return count_edges(over_groups(len(precision), drop_copies, precision))

    def _result(self, fields: dict[str, Any]) -> FusedResult:
        return FusedResult(**fields)
