"""Private: what the functions of `jaxgraph.select` return."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, get_args

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.launch import as_array, is_traced, namespace
from jaxgraph._core.settings import PROBABILITY, check_number
from jaxgraph._core.types import Array, HostArray, Number, record, static
from jaxgraph.data.sample import Labels
from jaxgraph.results.centrality import Measure, measures, membership_of, sources_needed
from jaxgraph.results.communities import communities_of_blocks
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.tables import ranked
from jaxgraph.results.weighted import DenseResult, links_of
from jaxgraph.select.estimator import Fit, GraphEstimator

if TYPE_CHECKING:
    import pandas as pd


@record
class Selection(Generic[Fit]):
    """The choice of one setting, or of two together.

    Attributes:
        setting: The name of the setting, or both names.
        criterion: What `scores` measure.
        values: The values tried, from the sparsest graph to the densest. For a matrix of
            penalties, they are factors on it. For two settings, each row is a combination.
        scores: One for each value; infinite where a fit failed.
        best: The value chosen.
        estimator: The estimator with that value.
        fit: Its fit to all the data.
    """

    setting: str | tuple[str, ...] = static()
    criterion: str = static()
    values: Array
    scores: Array
    best: Array
    estimator: GraphEstimator[Fit]
    fit: Fit

    def __repr__(self) -> str:
        best = "traced" if is_traced(self.best) else np.round(np.asarray(self.best, float), 6)
        return f"Selection({self.setting}={best} by {self.criterion}, fit={self.fit})"


def _square(pairs: Any, p: int, diagonal: float = 0) -> Any:
    """Matrices from all their entries, or symmetric ones from those above the diagonal."""
    if pairs.shape[-1] == p * p:
        return pairs.reshape(*pairs.shape[:-1], p, p)
    xp, place = namespace(pairs), np.full((p, p), pairs.shape[-1], np.int32)
    place[np.triu_indices(p, 1)] = np.arange(pairs.shape[-1])
    last = xp.full((*pairs.shape[:-1], 1), diagonal, pairs.dtype)
    return xp.concatenate([pairs, last], -1)[..., np.minimum(place, place.T)]


def _refuse_batch(axes: int) -> None:
    if axes:
        raise TypeError("For a batch of outcomes, call this inside jax.vmap.")


def _percentiles(draws: Any, solved: Array, level: Number) -> Any:
    check_number("level", level, PROBABILITY)
    xp = namespace(draws, level)  # NumPy selects far sooner than XLA sorts
    ends = xp.array([1 - level, 1 + level]) / 2
    if xp is np and np.any(solved):
        return np.quantile(np.asarray(draws)[np.asarray(solved)], ends, axis=0).astype(draws.dtype)
    return jnp.nanquantile(jnp.where(solved, draws.T, jnp.nan).T, ends, axis=0)


@record
class Bootstrap(Generic[Fit]):
    """How often each edge came back, and how much it varied.

    Attributes:
        frequency: Shaped like `fit.adjacency`: the share of converged resamples with the edge.
        converged: The share of resamples whose fits converged.
        fit: The fit to all the data.
    """

    frequency: Array
    converged: Array
    fit: Fit
    # Each resample's partial correlations above the diagonal, and whether its fit converged.
    _draws: tuple[Array, Array] | None = None
    _explained: Array | None = None  # (resamples, k, p)

    def intervals(self, level: Number = 0.95) -> tuple[Array, Array]:
        """Lower and upper percentiles of every partial correlation, or other edge weight.

        They show how the estimate varies. A penalty shrinks every resample alike, so they are
        confidence intervals for the true values only where the penalty is small.
        """
        lower, upper = _square(_percentiles(*self._kept(), level), len(self.fit.variables), 1)
        return as_array(lower), as_array(upper)

    def strength_intervals(self, level: Number = 0.95) -> tuple[Array, Array]:
        """Lower and upper percentiles of every variable's strength, shaped like `fit.strength`."""
        (draws, solved), p = self._kept(), len(self.fit.variables)

        def strength(pairs: Any) -> Any:
            sizes = abs(_square(pairs, p))
            return sizes.sum(-1) + self.fit.directed * sizes.sum(-2)

        strengths = (
            lax.map(strength, draws)
            if is_traced(draws)
            else np.stack([*map(strength, np.asarray(draws))])
        )
        lower, upper = _percentiles(strengths, solved, level)
        return as_array(lower), as_array(upper)

    def centrality(self, communities: Any = None, *, level: float = 0.95) -> "pd.DataFrame":
        """`fit.centrality()`, with percentiles as `<measure>_lower` and `<measure>_upper`.

        Args:
            communities: A label for each variable, which adds `bridge_strength`.
        """
        (draws, solved), table = self._kept(), self.fit.centrality(communities)
        explained = np.full((len(draws), *table.degree.shape), np.nan)
        explained = explained if self._explained is None else np.asarray(self._explained)
        wanted = [name for name in get_args(Measure) if name in table]
        found = measures_of(self.fit, (draws, explained), communities, wanted)
        for name, values in found.items():
            lower, upper = _percentiles(values.astype(float), solved, level)
            table[f"{name}_lower"], table[f"{name}_upper"] = np.ravel(lower), np.ravel(upper)
        return table

    def communities(self) -> "pd.DataFrame":
        """Each variable's `community` in `fit`, and the `frequency` with which it stays there.

        A resample's community stands for the one of `fit` from which it has most members.
        """
        from scipy.sparse import coo_array

        (draws, solved), whole = self._kept(), self.fit.communities()
        own, p, draws = whole.to_numpy(), len(whole), np.asarray(draws)[np.asarray(solved)]
        sizes = abs(draws).reshape(len(draws), -1, draws.shape[-1]).sum(1)
        draw, pair = np.nonzero(sizes)
        ends = np.indices((p, p)).reshape(2, -1) if self.fit.directed else np.triu_indices(p, 1)
        places = tuple(p * draw + x[pair] for x in ends)
        found = communities_of_blocks(
            coo_array((sizes[draw, pair], places), [p * len(draws)] * 2), p
        )
        parts = found + p * np.arange(len(draws))[:, None]
        overlap = np.zeros((found.size, own.max() + 1), np.int32)
        np.add.at(overlap, (parts, own), 1)
        stayed = overlap.argmax(1)[parts] == own
        return whole.reset_index().assign(frequency=np.mean(stayed, 0))

    def edges(self, threshold: float = 0.5, *, level: float | None = None) -> "pd.DataFrame":
        """A table of the edges found more often than `threshold`, most frequent first.

        With a `level`, it adds each `partial_correlation` and its interval, `lower` and `upper`.
        """
        columns = {"frequency": self.frequency}
        if level is not None:
            lower, upper = self.intervals(level)
            columns |= {self.fit._weight_name: links_of(self.fit), "lower": lower, "upper": upper}
        labels = Labels(self.fit.variables, self.fit.groups)
        often = (frequency := np.asarray(self.frequency)) > threshold
        marked = often if self.fit.directed else np.triu(often, 1)
        return ranked(marked, columns, frequency, labels, grouped=self.fit.groups is not None)

    def _kept(self) -> tuple[Array, Array]:
        _refuse_batch(np.ndim(self.converged))
        if self._draws is None:
            raise ValueError("This bootstrap kept no draws. Run it again with intervals=True.")
        return self._draws

    def __repr__(self) -> str:
        return f"Bootstrap(fit={self.fit})"


def _sparse(pairs: HostArray, p: int) -> list[Any]:
    from scipy.sparse import csr_array

    return [
        csr_array(own) for own in _square(np.nan_to_num(pairs.astype(float)), p).reshape(-1, p, p)
    ]


def measures_of(
    fit: DenseResult, networks: tuple[Any, Any], communities: Any, wanted: Sequence[str]
) -> dict[str, HostArray]:
    """The `wanted` centralities of each resample, shaped (resamples, k, p)."""
    p, membership = len(fit.variables), membership_of(communities, fit.variables)
    draws, explained = networks
    paths = bool({"closeness", "betweenness"} & set(wanted))
    found = [
        measures(own, share, membership, paths * sources_needed(own, None), fit.directed)
        for draw, shares in zip(np.asarray(draws), np.asarray(explained), strict=True)
        for own, share in zip(_sparse(draw, p), shares.reshape(-1, p), strict=True)
    ]
    return {x: np.reshape([own[x] for own in found], (len(draws), -1, p)) for x in wanted}


def bootstrap_of(fit: Fit, networks: tuple[Array, Array], solved: Array) -> Bootstrap[Fit]:  # type: ignore[misc]
    """Summarise each resample's partial correlations above the diagonal, and predictabilities."""
    draws, explained = networks
    values, good = map(namespace(draws).asarray, (draws, solved))
    with np.errstate(invalid="ignore"):  # every fit may have failed
        found = ((values != 0).T & good).T.sum(0) / good.sum()
    return Bootstrap(
        frequency=as_array(_square(found.astype(np.float32), len(fit.variables))),
        converged=as_array(good.mean(dtype=np.float32)),
        fit=fit,
        _draws=(draws, solved),
        _explained=explained,
    )


@record
class Stability(Generic[Fit]):
    """How well the centralities from subsamples agree with those from all the data.

    Attributes:
        dropped: The shares of rows that were dropped, in ascending order.
        correlation: (shares, resamples), and then k for k groups: the correlation over variables
            of a subsample's centralities with those of `fit`. NaN where a fit failed.
        fit: The fit to all the data.
        measure: Which centrality.
    """

    dropped: Array
    correlation: Array
    fit: Fit
    measure: str = static(default="strength")

    def coefficient(self, least: Number = 0.7, certainty: Number = 0.95) -> Array:
        """The most that can be dropped while the correlation is `least` with this `certainty`.

        This is the CS-coefficient, one for each group. Its authors advise against reading an order
        into the measure if it is below 0.25, and prefer 0.5. A failed fit counts against it.
        """
        _refuse_batch(self.dropped.ndim - 1)
        check_number("least", least, PROBABILITY)
        check_number("certainty", certainty, PROBABILITY)
        enough = (self.correlation >= least).sum(1) >= certainty * self.correlation.shape[1]
        return jnp.where(enough.T, self.dropped, 0).max(-1)

    def __repr__(self) -> str:
        found = "traced" if is_traced(self) else "batch"
        if not is_traced(self) and self.dropped.ndim == 1:
            found = str(np.round(np.asarray(self.coefficient(), float), 3))
        return f"Stability(coefficient={found}, fit={self.fit})"


@record
class Tuning:
    """Learned penalties.

    Attributes:
        estimator: The estimator with the penalties that had the lowest loss.
        fit: Its fit to the training data.
        losses: The held-out negative log-likelihood of a row, at each step.
    """

    estimator: GraphEstimator[GraphResult]
    fit: GraphResult
    losses: Array

    def __repr__(self) -> str:
        return f"Tuning(steps={len(self.losses)}, fit={self.fit})"
