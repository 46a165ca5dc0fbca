"""What every result has: its status, and how far its answer is from optimal."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.blocks import count_by_rows
from jaxgraph._core.launch import compiled, is_traced
from jaxgraph._core.status import (
    INPUT_FAULTS,
    ConvergenceWarning,
    InputError,
    Status,
    first_failure,
    flag,
    warn,
)
from jaxgraph._core.types import Array, record, replace


@compiled()
def _is_zero(code: Array) -> Array:
    return code == 0


@record
class Result:
    """The outcome of a fit.

    Attributes:
        residual: How far the answer returned is from its optimality conditions.
        iterations: The solver's steps.
    """

    residual: Array
    iterations: Array
    _code: Array

    @property
    def status(self) -> Status | Array:
        """How the fit ended: a `Status`, or its integer codes if traced or batched."""
        if is_traced(self._code) or np.ndim(self._code):
            return self._code
        return Status(int(self._code))

    @property
    def converged(self) -> Array:
        """Whether the answer meets its optimality conditions within the tolerance."""
        return _is_zero(self._code)

    def _describe(self) -> str:
        return ""

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or not isinstance(self._code, jax.Array | np.ndarray | np.generic):
            return f"{name}(traced)"
        if self._code.ndim:
            return f"{name}(batch={self._code.shape}, converged={np.count_nonzero(self.converged)})"
        return (
            f"{name}({self._describe()}status={Status(int(self._code)).name}, "
            f"iterations={self.iterations}, residual={self.residual:.1e})"
        )


AnyResult = TypeVar("AnyResult", bound=Result)


def require_one_fit(result: Result, action: str) -> None:
    """Raise unless `result` is one fit whose values can be read."""
    if is_traced(result) or np.ndim(result._code):
        raise TypeError(
            f"{action} needs one finished fit. Call it outside jit, and pick a replicate "
            "with jax.tree.map(lambda x: x[i], fits)."
        )


def refuse_batch(result: Result, action: str) -> None:
    """Raise if `result` is a batch of fits, for a method that reads more data."""
    if np.ndim(result._code):
        raise TypeError(f"For a batch of fits, call {action} inside jax.vmap.")


def set_status(result: AnyResult, answer: Array, input_code: Array) -> AnyResult:
    """Give a result its final status: that of the input, then the solver's, then any overflow.

    If the input was faulty, every number becomes NaN, so that none can pass as an answer.
    """
    faults = count_by_rows(lambda rows, _: ~jnp.isfinite(rows), jnp.atleast_2d(answer))
    overflow = flag(faults > 0, Status.NUMERICAL_FAILURE)

    def spoil(leaf: Any) -> Any:
        real = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(input_code == 0, leaf, jnp.nan) if real else leaf

    code = first_failure(input_code, result._code, overflow)
    return replace(jax.tree.map(spoil, result), _code=code)


def report(result: AnyResult, method: str, cause: str = "") -> AnyResult:
    """Raise or warn about a finished fit that did not converge. A `cause` is the better advice."""
    status = result.status
    if not isinstance(status, Status) or status == Status.CONVERGED:
        return result
    if status in INPUT_FAULTS:
        raise InputError(status.message)
    warn(
        f"{method} did not converge ({status.name}; residual {float(result.residual):.2g} after "
        f"{int(result.iterations)} iterations). {cause or status.message}",
        ConvergenceWarning,
    )
    return result
