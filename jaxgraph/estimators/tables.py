"""Tables of edges, built from the nonzero entries alone."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxgraph.core.sample import Labels
from jaxgraph.core.types import HostArray

if TYPE_CHECKING:
    import pandas as pd


def named(names: Sequence[Hashable] | None, index: HostArray) -> HostArray:
    """The names at `index`, or the positions themselves if there are no names."""
    return index if names is None else np.fromiter(names, object, len(names))[index]


def edge_table(
    precision: HostArray,
    labels: Labels,
    test_columns: Callable[[HostArray, HostArray], dict[str, HostArray]],
) -> "pd.DataFrame":
    """One row for each nonzero entry above the diagonal."""
    import pandas as pd

    stack = precision.reshape(-1, *precision.shape[-2:])
    group, source, target = np.nonzero(stack)
    above = source < target
    group, source, target = group[above], source[above], target[above]
    values = stack[group, source, target].astype(float)
    root = np.sqrt(np.diagonal(stack, axis1=1, axis2=2).astype(float))
    with np.errstate(divide="ignore"):  # a constrained ℓ1 estimate can have a zero diagonal
        partial = -values / (root[group, source] * root[group, target])
    columns = {"source": named(labels.variables, source), "target": named(labels.variables, target)}
    if precision.ndim == 3:
        columns["group"] = named(labels.groups, group)
    columns |= {"partial_correlation": partial, "precision": values, **test_columns(source, target)}
    # Tested edges are ranked by statistic, because their p-values can underflow to zero.
    strength = columns.get("statistic", np.abs(partial))
    order = np.lexsort((group, target, source, -strength))
    return pd.DataFrame({name: column[order] for name, column in columns.items()}).infer_objects()
