"""A progress bar for long work, where someone is there to see it."""

import sys
from collections.abc import Iterable
from typing import TypeVar

import jax.numpy as jnp

from jaxgraph.runtime.types import is_traced

T = TypeVar("T")


def progress(steps: Iterable[T], description: str, *inputs: object) -> Iterable[T]:
    """`steps`, with a bar after a second on a terminal or in a notebook; none under a trace."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    watched = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or is_traced(inputs, jnp.add(0, 0)):
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=description, delay=1, leave=False)
