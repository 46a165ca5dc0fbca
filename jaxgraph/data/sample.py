"""The data as the solvers see them: correlations, scales, sizes and standardised rows."""

from collections.abc import Callable, Hashable, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.factor import log_determinant
from jaxgraph._core.numerics.linalg import (
    count_of,
    on_real,
    on_real_pairs,
    outer,
    variance_floor,
    with_diagonal,
)
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.status import Status, first_failure, flag
from jaxgraph._core.types import (
    AnyArray,
    Array,
    Definite,
    Layout,
    PerUnit,
    PerVariable,
    Scores,
    Size,
    record,
    replace,
    static,
)

T = TypeVar("T")

# Rounding leaves the eigenvalues of a singular correlation matrix up to this far below zero.
EIGENVALUE_SLACK = 3e-4
# A correlation from fewer rows than this is ±1 or undefined, so it is taken as unknown.
FEWEST_SHARED = 3
# A column with no more distinct values than this is ordinal; it takes in scales from 0 to 10.
MOST_LEVELS = 11


Correlation = Literal["pearson", "spearman", "kendall", "polychoric"]
Kind = Literal["continuous", "binary", "nominal", "count"]
Missing = Literal["error", "pairwise", "em"]


class CorrelationMethod(NamedTuple):
    """How rows become correlations: an estimator's `correlation` and `missing`."""

    correlation: str = "pearson"
    missing: str = "error"
    levels: int = MOST_LEVELS  # the most that an ordinal column has, where that can be seen
    mixed: bool = True  # whether there may be continuous columns beside the ordinal ones

    @property
    def plain(self) -> bool:
        """Whether it is Pearson's correlation of complete rows."""
        return self.correlation == "pearson" and self.missing == "error"

    @property
    def latent(self) -> bool:
        """Whether it estimates standard Gaussians behind the columns, and so has no units."""
        return self.correlation != "pearson"


class Labels(NamedTuple):
    """The names of the variables and of the groups, where the data had any."""

    variables: tuple[Hashable, ...] | None = None
    groups: tuple[Hashable, ...] | None = None

    @property
    def holds_labels(self) -> bool:
        """Whether it says anything of the user's data, on which no stored program may depend."""
        return self != Labels()


class EffectiveUnits(NamedTuple):
    """For m like units, these are m, m − 1 and m / (m − 1)."""

    size: Array  # Kish's, for the variance of a mean
    freedom: Array  # Satterthwaite's, for the estimate of that variance
    correction: Array  # by which that estimate falls short, since heavy units draw the mean in


@record
class Rows:
    """The standardised rows of k groups, and the independent units that they belong to.

    Attributes:
        scores: One (n_t, p) array a group, with mean 0 and variance 1 in every column.
        units: One (n_t,) array a group: each row's unit, such as its subject, counted from 0.
            None if every row is a unit of its own.
        unit_counts: The number of units in each group; empty once the rows are padded.
        variance_correction: (k,) the factor by which the rows understate their sampling variance,
            because means or covariates were fitted to them, or they are serially dependent.
        taken: For a resample or padded rows, how many times each unit is taken; otherwise None.
        method: Unless it is plain, the scores may have gaps, and covariates as further columns.
        links: If some subject is in several groups, each unit's subject, numbered over all groups.
        sampling: Each row's sampling weight, if they differ. A group's sum to its effective size.
        block: For serially dependent rows, (k,) how many in a run a resample takes together.
        covariates: One (q, n_t) array a group, standardised over all groups, for the tests.
    """

    scores: Sequence[Scores]
    units: Sequence[Annotated[AnyArray, Layout("n", fill=-1)]] | None
    unit_counts: tuple[int, ...] = static()
    variance_correction: AnyArray
    taken: Sequence[PerUnit] | None = None
    method: CorrelationMethod = static(default=CorrelationMethod())
    size: Size = None
    links: Sequence[PerUnit] | None = None
    sampling: Sequence[Annotated[AnyArray, Layout("n", fill=1)]] | None = None
    block: AnyArray | None = None
    covariates: Sequence[Annotated[AnyArray, Layout("n")]] | None = None

    def with_sizes_as_arrays(self) -> "Rows":
        """The form to pad. It has a last unit that is never taken, for the extra rows to join."""
        if self.taken is not None:
            return self
        taken = [np.arange(n + (self.units is not None)) < n for n in self.unit_counts]
        return replace(self, unit_counts=(), taken=taken)

    @property
    def sizes(self) -> list[Any]:
        """How many units each group has, padding aside."""
        return list(self.unit_counts) if self.taken is None else [x.sum() for x in self.taken]

    @property
    def suit_the_paper(self) -> bool:
        """Whether Gaussian theory can give their variances: whole, like rows in separate groups."""
        return self.method.plain and self.links is None and self.sampling is None

    def per_row(self, group: int, per_unit: Array) -> Array:
        """Give each row of a group the value of its unit."""
        return per_unit if self.units is None else per_unit[self.units[group]]

    def per_unit(self, group: int, per_row: Array) -> Array:
        """Sum the values of each unit's rows, along the leading axis."""
        if self.units is None:
            return per_row
        return segment_sums(
            per_row, self.units[group], len(self.multiplicity(group)), ordered=False
        )

    def multiplicity(self, group: int) -> Array:
        """How many times each unit of a group counts."""
        dtype = self.scores[group].dtype
        if self.taken is None:
            return jnp.ones(self.unit_counts[group], dtype)
        return jnp.asarray(self.taken[group], dtype)

    def weighted(self, group: int, values: Array) -> Array:
        """Multiply a group's values, along the leading axis, by their rows' sampling weights."""
        return values if self.sampling is None else (values.T * self.sampling[group]).T

    def weights(self, group: int, taken: Array | None = None) -> Array:
        """How much each row of a group counts, here or when its units are `taken` otherwise."""
        taken = self.multiplicity(group) if taken is None else taken.astype(self.scores[0].dtype)
        return self.weighted(group, self.per_row(group, taken))

    def shares(self, group: int) -> Array:
        """Each row's weight in a mean over its group."""
        return self.weights(group) / self.weights(group).sum()

    def effective_units(self, group: int) -> "EffectiveUnits":
        """A group's effective number of units, where they differ in length or in weight."""
        taken, ones = self.multiplicity(group), jnp.ones_like(self.scores[group][:, 0])
        count = taken.sum()
        if self.units is None and self.sampling is None:
            return EffectiveUnits(count, count - 1, count / (count - 1))
        share = self.per_unit(group, self.weighted(group, ones)) / self.weights(group).sum()
        two, three, four = (taken @ share**power for power in (2, 3, 4))
        left = jnp.maximum(two - 2 * three + two**2, variance_floor(two.dtype) * two)
        return EffectiveUnits(1 / two, jnp.maximum(two**2 / four - 1, 1), two / left)

    def of_group(self, t: int) -> "Rows":
        """One group's rows alone."""
        return replace(
            self,
            scores=[jnp.asarray(self.scores[t])],
            units=self.units and [self.units[t]],
            unit_counts=self.unit_counts[t : t + 1],
            variance_correction=self.variance_correction[t : t + 1],
            taken=self.taken and [self.taken[t]],
            links=None,
            block=None,
            covariates=None,
            sampling=self.sampling and [self.sampling[t]],
        )

    def as_columns(self) -> Array:
        """(k, p, n) vectors whose products are the correlations. Small groups end in zeros."""
        each = [(x.T * jnp.sqrt(self.shares(t))) for t, x in enumerate(self.scores)]
        most = max(map(len, self.scores))
        return jnp.stack([jnp.pad(x, ((0, 0), (0, most - x.shape[1]))) for x in each])

    def from_columns(self, columns: Array) -> list[Array]:
        """The inverse of `as_columns`, for any (k, m, n) vectors."""
        shares = (jnp.maximum(self.shares(t), 1e-30) for t in range(len(columns)))
        return [
            (x[:, : len(own)] * lax.rsqrt(own)).T for x, own in zip(columns, shares, strict=True)
        ]

    def each_group(self, function: Callable[..., T], *stacks: Any) -> list[T]:
        """`function(rows, *arrays)` of each group's own rows and its part of the `stacks`."""
        groups = [(self.of_group(t), *(x[t] for x in stacks)) for t in range(len(self.scores))]
        kinds = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in groups}
        if len(kinds) > 1 or len(groups) == 1:
            return [function(*group) for group in groups]
        # For groups of one shape, as padded ones are, a loop serves. It is compiled once.
        found = lax.map(lambda x: function(*x), jax.tree.map(lambda *x: jnp.stack(x), *groups))
        return [jax.tree.map(lambda x, t=t: x[t], found) for t in range(len(groups))]


class Sample(NamedTuple):
    """k groups of p variables.

    If the data are faulty, `code` holds the `Status` that says why, and the correlations are
    identity matrices, so that a solver ends at once.
    """

    correlation: Definite  # (k, p, p)
    scale: PerVariable  # (k, p) standard deviations
    n: Array  # (k,) effective sample sizes
    code: Array
    unit_size: Array  # rows to an independent unit: a subject's times, or else 1
    rows: Rows | None = None  # None where only moments are known, or needed
    # Both are None for Pearson's correlations of complete rows.
    repair: Array | None = None  # (k,) the largest change that made the correlations definite
    settled: Array | None = None  # whether EM did, in every group
    size: Size = None
    subjects: Any = None  # for a multilevel graph over time, each one's moments

    @property
    def p(self) -> Array:
        """The number of variables, for use in a formula. Padded arrays are wider than that."""
        return count_of(self.size, self.scale.shape[-1], self.n.dtype)

    @property
    def entries(self) -> int:
        """Of a (k, p, p) array. A method that works from the rows has no correlations to ask."""
        return self.scale.size * self.scale.shape[-1]

    @property
    def covariance(self) -> Array:
        """The covariance matrices, in the data's units."""
        return self.correlation * outer(self.scale)


def determines(correlation: Array) -> Array:
    """Which correlations are ±1, as far as rounding can tell."""
    return correlation**2 > 1 - variance_floor(correlation.dtype)


def duplicated(correlation: Array) -> Array:
    """Which pairs of distinct variables determine each other."""
    return with_diagonal(determines(correlation), False)


def indefinite(correlation: Array) -> Array:
    """Whether any group has a negative eigenvalue beyond rounding."""
    return jnp.isnan(log_determinant(with_diagonal(correlation, 1 + EIGENVALUE_SLACK))).any()


def assemble(
    correlation: Array, scale: Array, n: Array, unit_size: Array, *faults: Array, size: Size
) -> Sample:
    """Build a sample. Its `code` is the first fault found here or among `faults`."""
    correlation, scale = on_real_pairs(correlation, size), on_real(scale, size, 1)
    code = first_failure(
        flag(~jnp.isfinite(scale).all(), Status.NON_FINITE_INPUT),
        flag((scale == 0).any(), Status.CONSTANT_COLUMN),
        *faults,
        flag(~(n >= 2).all(), Status.INVALID_SETTING),
    )
    sound = code == 0
    correlation = with_diagonal(jnp.where(sound, correlation, 0), 1)
    return Sample(
        correlation, jnp.where(sound, scale, 1), jnp.where(sound, n, 2), code, unit_size, size=size
    )


@jit()
def standardize(data: Array, shares: Array | None = None) -> tuple[Array, Array, Array]:
    """Scores with mean 0 and variance 1 along the rows, with the scales and the means."""

    def mean(values: Array) -> Array:
        return values.mean(-2, keepdims=True) if shares is None else shares[None] @ values

    # Shifting by a row first makes a constant column exactly zero and spares digits.
    shifted = data - data[..., :1, :]
    offset = mean(shifted)
    centred = shifted - offset
    scale = jnp.sqrt(mean(centred**2))
    scores = centred / jnp.where(scale > 0, scale, 1)
    return scores, scale[..., 0, :], (data[..., :1, :] + offset)[..., 0, :]


@jit()
def correlate(scores: Array, n: Array | None = None) -> Array:
    """Correlation matrices of (..., rows, p) standardised scores. Rows past `n` are zeros."""
    rows, p = scores.shape[-2:]
    count = rows if n is None else n[..., None, None]
    return scores.mT @ scores / count if rows > p else (scores.mT / count) @ scores  # the smaller
