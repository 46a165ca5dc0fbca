"""A covariance matrix and a sample size, given in place of data."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxgraph._core.status import InputError
from jaxgraph._core.types import AnyArray, register, static
from jaxgraph.data.arrays import as_numbers
from jaxgraph.data.frames import is_frame, read_square, refuse_repeats
from jaxgraph.data.matching import by_name


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Moments:
    """The second moments of one group, or of k groups stacked on a leading axis.

    Args:
        covariance: A (p, p) or (k, p, p) covariance or correlation, with divisor n. A data
            frame also supplies `names`.
        n: The number of observations: one number, or one a group.
        mean: The column means, (p,) or (k, p). Taken as zero where they are not given.
        names: The variables' names.

    >>> Moments([[6.0, 2.0], [2.0, 1.0]], 50)
    Moments(shape=(2, 2), n=50)
    """

    covariance: AnyArray
    n: AnyArray
    mean: AnyArray | None
    names: tuple[Hashable, ...] | None = static()

    def __init__(
        self, covariance: Any, n: Any, *, mean: Any = None, names: Sequence[Hashable] | None = None
    ) -> None:
        if is_frame(covariance):
            covariance, columns = read_square(covariance, "the covariance")
            mean = by_name(mean, columns, "The means", "the covariance's columns")
            if names is not None and len(names) == len(covariance) and set(names) == set(columns):
                order = [columns.index(name) for name in names]
                covariance = covariance[np.ix_(order, order)]
                mean = None if mean is None else as_numbers(mean)[np.array(order)]
            names = columns if names is None else names
        else:
            mean = by_name(mean, names, "The means", "names")
        covariance, n = as_numbers(covariance), as_numbers(n)
        shape = covariance.shape
        if len(shape) < 2 or shape[-1] != shape[-2] or 0 in shape:
            raise InputError(f"A covariance must be (p, p) or (k, p, p); got shape {shape}.")
        if n.shape not in ((), shape[:-2]):
            raise InputError(f"n must be a number, or one a covariance; got shape {n.shape}.")
        if n.shape != shape[:-2]:
            n = n + np.zeros(shape[:-2], n.dtype)
        mean = None if mean is None else as_numbers(mean)
        if mean is not None and mean.shape != shape[:-1]:
            raise InputError(f"mean must have shape {shape[:-1]}; got {mean.shape}.")
        if names is not None:
            names = tuple(names)
            refuse_repeats(names, "")
            if len(names) != shape[-1]:
                raise InputError(f"There are {len(names)} names for {shape[-1]} variables.")
        vars(self).update(covariance=covariance, n=n, mean=mean, names=names)

    def __repr__(self) -> str:
        return f"Moments(shape={np.shape(self.covariance)}, n={self.n})"
