"""How a fit can end, and the errors and warnings that say so."""

import enum
import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import SupportsInt

import jax.numpy as jnp

from jaxgraph._core.types import Array, Number

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# A message should fit in a few lines, however many faults there are and however long their names.
_LONGEST_ITEM, _LONGEST_LIST, _MOST_GROUPS = 80, 500, 4


class InputError(ValueError):
    """The data cannot be fitted. The message names the cause, the group and the column.

    Attributes:
        columns: Every column that must be dropped, where that is the cure.
    """

    columns: tuple[Hashable, ...] = ()


class ConvergenceWarning(UserWarning):
    """A fit ended without proof that its answer is optimal."""


class InputWarning(UserWarning):
    """The data can be fitted, but may not be what was meant."""


class SelectionWarning(UserWarning):
    """The best penalty found is the last one that could be tried."""


class Status(enum.IntEnum):
    """How a fit ended. Under `jit` or `vmap` it is an integer array with these values."""

    CONVERGED = 0
    MAX_ITER = 1
    EXACT_FIT = 2
    INFEASIBLE = 3
    CAPACITY_EXCEEDED = 4
    NUMERICAL_FAILURE = 5
    INVALID_SETTING = 6
    NON_FINITE_INPUT = 7
    CONSTANT_COLUMN = 8
    DUPLICATE_COLUMNS = 9
    INDEFINITE_COVARIANCE = 10
    NO_ESTIMATE = 11
    EM_STALLED = 12

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


# Tracebacks and pickles name these as users import them.
for _public in InputError, ConvergenceWarning, InputWarning, SelectionWarning, Status:
    _public.__module__ = "jaxgraph"

_MESSAGES = {
    Status.CONVERGED: "The fit finished. Its residual is its distance from optimality, or NaN.",
    Status.MAX_ITER: (
        "The iteration limit came first. Raise max_iter or the penalty; "
        "nearly collinear columns, or a much smaller tol, also need float64."
    ),
    Status.EXACT_FIT: (
        "A variable is fitted exactly by the others, so its noise level is zero and its "
        "precision infinite. Raise the penalty, or drop columns that are sums of others."
    ),
    Status.INFEASIBLE: (
        "No matrix meets the constraint, as happens when a covariance is singular (n < p, or "
        "duplicated columns) and the penalty small. Raise the penalty, or leave it as None."
    ),
    Status.CAPACITY_EXCEEDED: (
        "There were more candidates than the fixed capacity holds, so some were not examined. "
        "Raise capacity."
    ),
    Status.NUMERICAL_FAILURE: (
        "The answer is not finite in this floating-point type. Rescale the data or use float64."
    ),
    Status.INVALID_SETTING: "A setting or a sample size is outside its allowed range.",
    Status.NON_FINITE_INPUT: (
        "The data hold NaN or infinity. For gaps, set missing=, or drop or impute those rows."
    ),
    Status.CONSTANT_COLUMN: "A column is constant within a group. Drop it.",
    Status.DUPLICATE_COLUMNS: "Two columns are perfectly correlated. Drop one of them.",
    Status.INDEFINITE_COVARIANCE: (
        "The covariance is indefinite, and the problem has no minimum. "
        "Project it with jaxgraph.transforms.nearest_semidefinite."
    ),
    Status.NO_ESTIMATE: (
        "The likelihood has no maximum on this graph, or none that this floating-point type can "
        "hold: some joined variables are collinear, or outnumber the rows. Use a sparser graph."
    ),
    Status.EM_STALLED: (
        "The graph is optimal for its correlations, but EM did not settle on those. Drop columns "
        "that are mostly empty or nearly repeat others, or use missing='pairwise'."
    ),
}

# The endings that blame the input, and leave no answer.
INPUT_FAULTS = range(Status.INVALID_SETTING, Status.INDEFINITE_COVARIANCE + 1)


def flag(condition: Array | bool, status: Status) -> Array:
    """The code of `status` where `condition` holds, and of `CONVERGED` elsewhere."""
    return jnp.where(condition, jnp.int32(status.value), jnp.int32(0))


def first_failure(*codes: Array) -> Array:
    """The first of `codes` that is not `CONVERGED`."""
    result = codes[-1]
    for code in reversed(codes[:-1]):
        result = jnp.where(code != 0, code, result)
    return result


def judge(residual: Array, tol: Number) -> Array:
    """The status that an optimality violation earns."""
    return first_failure(
        flag(jnp.isnan(residual), Status.NUMERICAL_FAILURE), flag(residual > tol, Status.MAX_ITER)
    )


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items joined by commas; past `most` or a few lines, a count stands for the rest."""
    words = [str(item) for item in items]
    shown = [_shortened(word) for word in words[:most]]
    while sum(map(len, shown)) > _LONGEST_LIST:
        shown.pop()
    return ", ".join(shown) + (
        f" and {len(words) - len(shown)} more" if len(words) > len(shown) else ""
    )


def _shortened(word: str) -> str:
    half = _LONGEST_ITEM // 2
    return word if len(word) <= _LONGEST_ITEM else f"{word[:half]}…{word[-half:]}"


def by_group(parts: Sequence[str]) -> str:
    """What was found in each of some groups; a count stands for those that would be too long."""
    shown = list(parts[:_MOST_GROUPS])
    while len(shown) > 1 and sum(map(len, shown)) > _LONGEST_LIST:
        shown.pop()
    rest = len(parts) - len(shown)
    return "; ".join(shown) + (f"; and the like in {rest} other groups" if rest else "")


def name_of(names: Sequence[Hashable] | None, index: SupportsInt) -> str:
    """A column or group by its name, or else by its position."""
    return str(int(index)) if names is None else repr(names[int(index)])


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
