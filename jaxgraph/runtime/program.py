"""`jit` with matrix products at full precision."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def full_precision(function: Function) -> Function:
    """Keep float32 products from dropping to TF32 on GPUs and to bfloat16 on TPUs."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


def compiled(*static_names: str) -> Callable[[Function], Function]:
    """Decorator: compile at full precision, once for each value of the named arguments."""

    def decorate(function: Any) -> Any:
        return jax.jit(full_precision(function), static_argnames=static_names)

    return decorate
