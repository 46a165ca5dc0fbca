"""Check a matrix of penalties."""

from typing import Any

import numpy as np

from jaxgraph.inputs.reading.frames import by_variables
from jaxgraph.launch.concrete import is_traced


def check_symmetric(name: str, given: Any) -> None:
    """Raise unless `given` is a symmetric matrix, as far as can be seen."""
    if len(shape := np.shape(given)) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a number or a (p, p) matrix; got shape {shape}.")
    matrix = by_variables(given, None, name)
    if not is_traced(matrix) and not np.allclose(matrix, np.transpose(matrix)):
        raise ValueError(f"A {name} matrix must be symmetric.")


def check_size(name: str, given: Any, p: int) -> None:
    """Raise unless a matrix has a row for each variable."""
    if np.shape(given)[-2:] != (p, p):
        raise ValueError(f"{name} must be a number or {(p, p)}; got {np.shape(given)}.")
