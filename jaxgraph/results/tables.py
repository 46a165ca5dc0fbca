"""Tables of edges, built from the nonzero entries alone."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgraph.core.sample import Labels
from jaxgraph.core.types import HostArray

if TYPE_CHECKING:
    import pandas as pd


def named(names: Sequence[Hashable] | None, index: HostArray) -> HostArray:
    """The names at `index`, or the positions themselves if there are no names."""
    return index if names is None else np.fromiter(names, object, len(names))[index]


def pairs(marked: HostArray, labels: Labels) -> tuple[tuple[HostArray, ...], dict[str, HostArray]]:
    """The nonzero places above the diagonal, and the columns that name them."""
    group, source, target = np.nonzero(marked.reshape(-1, *marked.shape[-2:]))
    above = source < target
    group, source, target = group[above], source[above], target[above]
    columns = {"source": named(labels.variables, source), "target": named(labels.variables, target)}
    if marked.ndim == 3:
        columns["group"] = named(labels.groups, group)
    return (group, source, target), columns


def edge_table(
    precision: HostArray,
    labels: Labels,
    test_columns: Callable[[HostArray, HostArray], dict[str, HostArray]],
) -> "pd.DataFrame":
    """One row for each nonzero entry above the diagonal."""
    import pandas as pd

    stack = precision.reshape(-1, *precision.shape[-2:])
    (group, source, target), columns = pairs(precision, labels)
    values = stack[group, source, target].astype(float)
    root = np.sqrt(np.diagonal(stack, axis1=1, axis2=2).astype(float).clip(0))
    with np.errstate(divide="ignore"):  # a constrained ℓ1 estimate can have a zero diagonal
        partial = np.clip(-values / (root[group, source] * root[group, target]), -1, 1)
    columns |= {"partial_correlation": partial, "precision": values, **test_columns(source, target)}
    # Tested edges are ranked by statistic, because their p-values can underflow to zero.
    strength = columns.get("statistic", np.abs(partial))
    order = np.lexsort((group, target, source, -strength))
    return pd.DataFrame({name: column[order] for name, column in columns.items()}).infer_objects()


def frequency_table(
    values: dict[str, HostArray], threshold: float, labels: Labels
) -> "pd.DataFrame":
    """One row for each pair whose `values["frequency"]` exceeds `threshold`."""
    import pandas as pd

    places, columns = pairs(values["frequency"] > threshold, labels)
    table = pd.DataFrame(columns | {name: x[places[-x.ndim :]] for name, x in values.items()})
    return table.infer_objects().sort_values(
        "frequency", ascending=False, kind="stable", ignore_index=True
    )


def by_sharing(edges: "pd.DataFrame", k: int, *, shared: bool) -> "pd.DataFrame":
    """The rows whose pair is, or is not, in all k groups."""
    everywhere = edges.groupby(["source", "target"], sort=False).source.transform("size") == k
    return edges[everywhere == shared].reset_index(drop=True)


def hub_table(edges: "pd.DataFrame", count: int) -> "pd.DataFrame":
    """The variables with the most edges."""
    keys = ["group"] if "group" in edges else []
    ends = edges.assign(size=edges.partial_correlation.abs()).melt(
        [*keys, "size"], ["source", "target"], "end", "variable"
    )
    table = ends.groupby([*keys, "variable"], sort=False, as_index=False)["size"].agg(
        degree="size", strength="sum"
    )
    table = table.sort_values(["degree", "strength"], ascending=False)
    return (table.groupby(keys, sort=False) if keys else table).head(count).reset_index(drop=True)


def to_networkx(
    edges: "pd.DataFrame", variables: Sequence[Hashable], groups: Sequence[Hashable] | None
) -> Any:
    """A graph whose attributes are plain numbers and strings, as GraphML needs."""
    import networkx

    graph = networkx.Graph()
    graph.add_nodes_from(variables)
    for row in edges.to_dict("records"):
        ends = row.pop("source"), row.pop("target")
        weight = abs(row["partial_correlation"])
        if groups is None:
            graph.add_edge(*ends, weight=weight, **row)
            continue
        graph.add_edge(*ends)
        own, group = graph.edges[ends], row.pop("group")
        own[f"partial_correlation_{group}"] = row.pop("partial_correlation")
        del row["precision"]
        own.update(row, weight=max(weight, own.get("weight", 0)))
        present = [str(name) for name in groups if f"partial_correlation_{name}" in own]
        own.update(groups=", ".join(present), shared=len(present) == len(groups))
    return graph
