"""The results of the estimators of a precision matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import as_array, compiled, is_traced, namespace, padded, placed
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.numerics.linalg import outer
from jaxgraph._core.settings import COUNT, POSITIVE, PROBABILITY, check_number
from jaxgraph._core.status import InputError, InputWarning, Status, first_failure, flag, warn
from jaxgraph._core.types import (
    AnyArray,
    Array,
    Definite,
    Number,
    Pairwise,
    PerVariable,
    record,
    replace,
    static,
)
from jaxgraph.data.arrays import unwrap
from jaxgraph.data.dataset import Dataset, Roles, holds_groups, rank, unpack
from jaxgraph.data.doubts import warn_if_repaired
from jaxgraph.data.frames import find_column, is_frame
from jaxgraph.data.regression import match
from jaxgraph.data.sample import CorrelationMethod, Rows, Sample
from jaxgraph.data.study import read_study
from jaxgraph.data.summary import Needs, narrowed, second_moments, summarise
from jaxgraph.data.table import About
from jaxgraph.inference.prediction import for_prediction, mean_log_density
from jaxgraph.results import definite, tables
from jaxgraph.results.base import refuse_batch, report, set_status
from jaxgraph.results.network import PrecisionResult
from jaxgraph.solvers.likelihood.on_graph import likelihood_on_graph

MOMENTS_ONLY = Needs(distinct_columns=False, semidefinite=False, arrays=2)


@record
class GraphResult(PrecisionResult):
    """Estimated graphs: (p, p) arrays for a one-group method, otherwise (k, p, p).

    Attributes:
        precision: The inverse covariance in the data's units: symmetric, with exact zeros.
        penalty: The penalty that was used.
    """

    precision: Definite
    penalty: Pairwise
    _at_grid_end: Array | None = None
    _mean: AnyArray | None = None
    _scale: PerVariable | None = None  # the variables' standard deviations
    _repair: Array | None = None
    _method: CorrelationMethod = static(default=CorrelationMethod())
    _roles: Roles = static(default=Roles())

    @property
    def partial_correlation(self) -> Array:
        """−ω_ij / √(ω_ii ω_jj), with ones on the diagonal.

        A precision that is not positive definite can imply a value beyond ±1. It is given as ±1,
        and `fit` warns of it.
        """
        return definite.partial_correlation(self.precision)

    @property
    def adjacency(self) -> Array:
        """True where there is an edge; the diagonal is false."""
        return definite.adjacency(self.precision)

    @property
    def strength(self) -> Array:
        """For each variable, the sum of the magnitudes of its partial correlations."""
        return definite.strength(self.precision)

    @property
    def repair(self) -> Array:
        """The largest change that making a group's correlations definite made to one; mostly 0."""
        shape = self.precision.shape[:-2]
        if self._repair is None:
            return as_array(np.zeros(shape, self.precision.dtype))
        return as_array(jax.device_get(self._repair).reshape(shape))

    @property
    def positive_definite(self) -> Array:
        """Whether the precision of every group is positive definite."""
        each = definite.is_definite(self.precision)
        return each.all(-1) if each.ndim > np.ndim(self._code) else each

    @placed
    def positive_definite_precision(self, floor: Number = definite.USUAL_FLOOR) -> Array:
        """`precision` if it is positive definite, and otherwise a repair, which is no optimum.

        The repair keeps the graph and the diagonal, and shrinks all partial correlations by one
        factor until the smallest eigenvalue at unit diagonal is `floor`.

        Args:
            floor: Between 0 and 1.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
        >>> jg.TIGER().fit(rows).positive_definite_precision().shape
        (6, 6)
        """
        check_number("floor", floor, PROBABILITY)
        return definite.make_definite(self.precision, floor, self._scale)

    @placed
    def log_likelihood(
        self,
        data: Any,
        groups: Any = None,
        *,
        subjects: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
    ) -> Array:
        """The mean Gaussian log-density of new rows, for each group.

        It uses the means of the data that were fitted, and `positive_definite_precision()`. THP and
        the default TIGER refit their graph instead, where that predicts better. If the fit had
        covariates, they are regressed out of the new rows too; see `maximum_likelihood`.
        With `correlation=` or `missing=`, the new rows enter through their own correlations.

        Args:
            data: Rows by variables, in an array or a table; or whatever else the estimator's `fit`
                takes.
            groups, subjects, covariates, sample_weight: As for `fit`.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> jg.THP().fit(groups).log_likelihood(groups).shape
        (2,)
        """
        about = About(groups, subjects, covariates, sample_weight)
        return log_density(self, self._second_moments(self._read_again(data, about)))

    @placed
    def maximum_likelihood(
        self,
        data: Any,
        groups: Any = None,
        *,
        subjects: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
        tol: Number = 1e-4,
        max_iter: Number = 100,
    ) -> "GraphResult":
        """The Gaussian maximum-likelihood precision of `data` on this graph.

        It has no shrinkage and is positive definite. Its `residual` is the largest gap between
        the data's correlations and the model's, on the edges and the diagonal. Where the likelihood
        has no maximum, its status is `NO_ESTIMATE`.

        Args:
            data: As for `fit`. Columns that the fit's other arguments named serve again.
            groups: For one table, the name of its column of labels, or one label a row.
            subjects: Their values for these rows, if the fit was given values and not names.
            covariates: Likewise.
            sample_weight: Likewise.
            tol: The largest `residual` accepted.
            max_iter: The most Newton steps.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
        >>> jg.TIGER().fit(rows).maximum_likelihood(rows).status.name
        'CONVERGED'
        """
        check_number("tol", tol, POSITIVE)
        check_number("max_iter", max_iter, COUNT)
        refuse_batch(self, "maximum_likelihood")
        about = About(groups, subjects, covariates, sample_weight)
        needs = Needs(distinct_columns=False, semidefinite=False, arrays=16)
        sample, mean, dataset = summarise(self._read_again(data, about), needs)
        warn_if_repaired(dataset, sample)
        refit = replace(
            self._refit(sample._replace(rows=None), tol, max_iter),
            _mean=mean.reshape(self.precision.shape[:-1]),
            _repair=sample.repair,
            _labels=self._labels,
            _roles=self._roles,
            _method=self._method,
        )
        return report(refit, "maximum_likelihood")

    def _refit(self, sample: Sample, tol: Number, max_iter: Number) -> "GraphResult":
        return refit_by_likelihood(self.precision, sample, sample.scale, tol, max_iter)

    @property
    def _pruned_from(self) -> tuple[Array, Array, Rows | None] | None:
        """The correlations, sizes and rows, if the graph leaves out edges that its fit used."""
        return None

    def _read(self, data: Any, about: About) -> Dataset:
        return read_study(data, about, self._method, "subject" if self._roles.centred else "group")

    def _read_again(self, data: Any, about: About) -> Dataset:
        """Read new data as the fitted ones were read, and put them in the same order."""
        roles = self._roles
        if about.covariates is None and roles.covariates:
            about = about._replace(covariates=roles.covariates)
        if roles.adjusted and about.covariates is None:
            raise InputError("This fit had covariates, so pass covariates= for these rows too.")
        data = unwrap(data, *about, roles.subjects, roles.weights)
        table = data
        while holds_groups(table) or rank(table) > 3:
            table = unpack(table)[0][0]
        for role in ("subjects", "weights"):
            name = getattr(roles, role)
            if (
                getattr(about, role) is None
                and is_frame(table)
                and find_column(table, name) is not None
            ):
                about = about._replace(**{role: name})
        dataset = self._read(data, about)
        return match(dataset, self._labels, len(self.groups or [0]), len(self.variables))

    def _second_moments(self, dataset: Dataset) -> Array:
        """The second moments of new rows about the fitted means, shaped like `precision`."""
        if not narrowed(dataset).plain or dataset.weights is not None:
            sample, mean, _ = summarise(dataset, MOMENTS_ONLY)
            shift = 0 * mean if self._mean is None or dataset.spent else mean - self._mean
            moments = sample.covariance + outer(jnp.asarray(shift, sample.n.dtype))
            return moments.reshape(self.precision.shape)
        blocks: list[Any] = dataset.blocks
        if dataset.spent is not None:  # residuals are centred, and smaller than the noise
            pairs = zip(blocks, dataset.spent, strict=True)
            blocks = [rows * (len(rows) / (len(rows) - 1 - spent)) ** 0.5 for rows, spent in pairs]
        centres: Any = np.zeros(len(blocks)) if self._mean is None or dataset.spent else self._mean
        each = [
            second_moments(block, centre, self.precision.dtype)
            for block, centre in zip(blocks, centres.reshape(len(blocks), -1), strict=True)
        ]
        return as_array(namespace(each).stack(each).reshape(self.precision.shape))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.precision.shape[np.ndim(self._code) : -1]

    def _entries(self) -> tables.Entries:
        return tables.Entries.of_dense(np.asarray(self.precision))

    def _explained(self) -> Any:
        xp = namespace(self.precision)
        if self._scale is None:  # on the correlation scale, or stored by an earlier release
            variance = xp.diagonal(xp.linalg.inv(self.positive_definite_precision()), 0, -2, -1)
        else:
            variance = xp.asarray(self._scale) ** 2
        inflation = xp.diagonal(xp.asarray(self.precision), 0, -2, -1) * variance
        return xp.atleast_2d(1 - 1 / xp.maximum(inflation, 1))

    def _count_impossible(self) -> int:
        return int(definite.count_impossible(self.precision))

    def _describe(self) -> str:
        *groups, p, _ = self.precision.shape
        edges = np.count_nonzero(
            np.triu(np.abs(np.asarray(self.precision)) > 0, 1), (-2, -1)
        ).tolist()
        penalty = f"{self.penalty:.3g}" if self.penalty.ndim == 0 else "matrix"
        return f"{f'k={groups[0]}, ' if groups else ''}p={p}, edges={edges}, penalty={penalty}, "


@record
class NodewiseResult(GraphResult):
    """Graphs assembled from one problem for each node.

    Attributes:
        coefficients: Row j solves node j's problem, on the scale at which it was solved, before
            any refit or symmetrising.
    """

    coefficients: Pairwise
    _moments: tuple[Definite, Array] | None = None

    @property
    def _pruned_from(self) -> tuple[Array, Array, Rows | None] | None:
        return self._moments and (*self._moments, None)


def warn_if_impossible(fit: PrecisionResult, method: str) -> None:
    """Warn if a converged fit implies partial correlations beyond ±1."""
    if not is_traced(fit) and fit.status == 0 and (count := fit._count_impossible()):
        warn(
            f"{method}'s precision implies a partial correlation beyond ±1 for {count} of its "
            "edges, as happens in very small groups and for nearly collinear columns. They are "
            "shown as ±1. The graph stands; for the values on it, use a dense fit's "
            "maximum_likelihood().",
            InputWarning,
        )


def factors_of(fit: GraphResult) -> tuple[Array, Array] | None:
    """The low-rank part of a fit with hidden factors, and its rank."""
    return (fit.low_rank, fit.rank) if isinstance(fit, LatentResult) else None


def model_precision(fit: GraphResult) -> Array:
    """The positive definite inverse covariance by which a fit predicts new rows."""
    if isinstance(fit, LatentResult):
        return fit.precision - fit.low_rank
    if fit._pruned_from is None:
        return fit.positive_definite_precision()
    return for_prediction(fit.precision, fit._scale, *fit._pruned_from)


def log_density(fit: GraphResult, second_moments: Array) -> Array:
    """Each group's mean Gaussian log-density of rows with these second moments."""
    return mean_log_density(model_precision(fit), second_moments)


@padded
@compiled()
def refit_by_likelihood(
    given: Definite, sample: Sample, units: PerVariable, tol: Number, max_iter: Number
) -> GraphResult:
    """The maximum-likelihood result on the graph of the precision `given`.

    `units` are the (k, p) standard deviations that it is expressed in.
    """
    sample, units = no_derivative((sample, units), "maximum_likelihood")
    graph = (given != 0).reshape(sample.correlation.shape)
    solution = likelihood_on_graph(sample.correlation, graph, tol=tol, max_iter=max_iter)
    result = GraphResult(
        precision=(solution.precision / outer(units)).reshape(given.shape),
        penalty=jnp.zeros_like(solution.residual),
        _scale=units.reshape(given.shape[:-1]),
        residual=solution.residual,
        iterations=solution.iterations,
        _code=first_failure(
            solution.status, flag(sample.settled is not None and ~sample.settled, Status.EM_STALLED)
        ),
    )
    no_graph = flag(jnp.isnan(given).any(), Status.NON_FINITE_INPUT)
    return set_status(result, result.precision, first_failure(sample.code, no_graph))


@record
class LatentResult(GraphResult):
    """A graph among the variables, with hidden factors held fixed.

    `precision` is the sparse part. The inverse covariance of the variables on their own is
    `precision - low_rank`, which `log_likelihood` uses.

    Attributes:
        low_rank: The (p, p) positive semidefinite part that the factors account for.
        rank: Its rank, the number of factors.
        rank_penalty: The one that was used.
    """

    low_rank: Pairwise
    rank: Array
    rank_penalty: Array

    def _describe(self) -> str:
        return f"{super()._describe()}rank={self.rank}, rank_penalty={self.rank_penalty:.3g}, "
