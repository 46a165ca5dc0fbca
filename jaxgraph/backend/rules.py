"""The numerical rules under which all our code is traced, whatever the caller's are."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def with_own_rules(function: Function) -> Function:
    """Keep float32 products from dropping to TF32 or bfloat16, and promote as JAX usually does.

    A derivative's or a batch's rule is traced later than its function, so it needs this again.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return cast(Function, wrapped)
