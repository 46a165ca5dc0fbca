"""Tables of edges, built from the nonzero entries alone."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxgraph.backend.types import HostArray
from jaxgraph.sample import Labels

if TYPE_CHECKING:
    import pandas as pd


def named(names: Sequence[Hashable] | None, index: HostArray) -> HostArray:
    """The names at `index`, or the positions themselves if there are no names."""
    return index if names is None else np.fromiter(names, object, len(names))[index]


class Entries(NamedTuple):
    """The nonzero entries of k symmetric matrices: those above the diagonal, and the diagonal."""

    group: HostArray
    source: HostArray
    target: HostArray
    value: HostArray
    diagonal: HostArray  # (k, p)

    @classmethod
    def of_dense(cls, matrices: HostArray) -> "Entries":
        """From a (p, p) or (k, p, p) array."""
        stack, places = matrices.reshape(-1, *matrices.shape[-2:]), _above_diagonal(matrices)
        return cls(*places, stack[places], np.diagonal(stack, axis1=1, axis2=2))

    @property
    def partial_correlation(self) -> HostArray:
        """Of each entry, if the matrices are precisions. It may lie beyond ±1."""
        root = np.sqrt(self.diagonal.astype(float).clip(0))
        with np.errstate(divide="ignore"):  # a constrained ℓ1 estimate can have a zero diagonal
            return -self.value / (root[self.group, self.source] * root[self.group, self.target])  # type: ignore[no-any-return]


_Places = tuple[HostArray, HostArray, HostArray]  # groups, sources and targets


def _above_diagonal(marked: HostArray, or_below: bool = False) -> _Places:
    group, source, target = np.nonzero(marked.reshape(-1, *marked.shape[-2:]))
    above = (source < target) | or_below
    return group[above], source[above], target[above]


def _names_of(places: _Places, labels: Labels, grouped: bool) -> dict[str, HostArray]:
    group, source, target = places
    columns = {"source": named(labels.variables, source), "target": named(labels.variables, target)}
    return columns | {"group": named(labels.groups, group)} if grouped else columns


def pairs(
    marked: HostArray, labels: Labels, directed: bool = False
) -> tuple[_Places, dict[str, HostArray]]:
    """The nonzero places, above the diagonal unless `directed`, and the columns that name them."""
    places = _above_diagonal(marked, directed)
    return places, _names_of(places, labels, marked.ndim == 3)


def edge_table(
    entries: Entries, labels: Labels, tests: dict[str, HostArray], *, grouped: bool
) -> "pd.DataFrame":
    """One row for each entry of a precision, with the columns of its `tests`."""
    import pandas as pd

    group, source, target, values, _ = entries
    partial = entries.partial_correlation.clip(-1, 1)
    columns = _names_of((group, source, target), labels, grouped)
    columns |= {"partial_correlation": partial, "precision": values.astype(float), **tests}
    # Tested edges are ranked by statistic, because their p-values can underflow to zero.
    strength = columns.get("statistic", np.abs(partial))
    order = np.lexsort((group, target, source, -strength))
    return pd.DataFrame({name: column[order] for name, column in columns.items()}).infer_objects()


def test_table(
    source: HostArray,
    target: HostArray,
    estimates: HostArray,
    tests: dict[str, HostArray],
    labels: Labels,
) -> "pd.DataFrame":
    """One row for each pair, with its (k, pairs) `estimates`, most significant first."""
    import pandas as pd

    columns = _names_of((source, source, target), labels, False)
    for group, own in zip(labels.groups or range(len(estimates)), estimates, strict=False):
        columns[f"partial_correlation_{group}"] = own.astype(float)
    order = np.lexsort((-np.abs(tests["statistic"]), tests["p_value"]))
    return pd.DataFrame({name: x[order] for name, x in (columns | tests).items()}).infer_objects()


def frequency_table(
    values: dict[str, HostArray], threshold: float, labels: Labels, *, directed: bool
) -> "pd.DataFrame":
    """One row for each pair whose `values["frequency"]` exceeds `threshold`."""
    import pandas as pd

    places, columns = pairs(values["frequency"] > threshold, labels, directed)
    table = pd.DataFrame(columns | {name: x[places[-x.ndim :]] for name, x in values.items()})
    return table.infer_objects().sort_values(
        "frequency", ascending=False, kind="stable", ignore_index=True
    )


def ranked(
    marked: HostArray, values: dict[str, HostArray], by: str, labels: Labels
) -> "pd.DataFrame":
    """One row for each `marked` (..., source, target), in falling order of size of `values[by]`."""
    import pandas as pd

    places = tuple(np.argwhere(marked)[np.argsort(-abs(values[by][marked]), kind="stable")].T)
    columns = _names_of((places[0], places[-2], places[-1]), labels, False)
    return pd.DataFrame(columns | {name: x[places] for name, x in values.items()}).infer_objects()


def by_sharing(edges: "pd.DataFrame", k: int, *, shared: bool) -> "pd.DataFrame":
    """The rows whose pair is, or is not, in all k groups."""
    everywhere = edges.groupby(["source", "target"], sort=False).source.transform("size") == k
    return edges[everywhere == shared].reset_index(drop=True)


def hub_table(edges: "pd.DataFrame", weight: str, count: int) -> "pd.DataFrame":
    """The variables with the most edges."""
    keys = ["group"] if "group" in edges else []
    ends = edges.assign(size=edges[weight].abs())[edges.source != edges.target].melt(
        [*keys, "size"], ["source", "target"], "end", "variable"
    )
    table = ends.groupby([*keys, "variable"], sort=False, as_index=False)["size"].agg(
        degree="size", strength="sum"
    )
    table = table.sort_values(["degree", "strength"], ascending=False)
    return (table.groupby(keys, sort=False) if keys else table).head(count).reset_index(drop=True)


def variable_table(
    each: Sequence[dict[str, HostArray]],
    variables: Sequence[Hashable],
    groups: Sequence[Hashable] | None,
) -> "pd.DataFrame":
    """One row for each variable of each group, from `each` group's columns."""
    import pandas as pd

    group, variable = np.divmod(np.arange(len(each) * len(variables)), len(variables))
    columns = {"variable": named(variables, variable)}
    columns |= {"group": named(groups, group)} if groups else {}
    columns |= {name: np.concatenate([own[name] for own in each]) for name in each[0]}
    return pd.DataFrame(columns).infer_objects()


def to_scipy(entries: Entries) -> list[Any]:
    """Each group's whole symmetric matrix, as a CSR array."""
    from scipy import sparse

    matrices = []
    for t, diagonal in enumerate(entries.diagonal):
        source, target, value = (x[entries.group == t] for x in entries[1:4])
        upper = sparse.csr_array((value, (source, target)), shape=2 * diagonal.shape)
        matrices.append(upper + upper.T + sparse.diags_array(diagonal, format="csr"))
    return matrices


def to_networkx(
    edges: "pd.DataFrame",
    weight_name: str,
    nodes: "pd.DataFrame",
    communities: "pd.Series",
    groups: Sequence[Hashable] | None,
) -> Any:
    """A graph whose attributes are plain numbers and strings, as GraphML needs."""
    import networkx

    lagged = "lag" in edges  # then a pair may have an edge for each lag
    graph = (networkx.MultiDiGraph if lagged else networkx.Graph)(**nodes.attrs)
    graph.add_nodes_from((name, {"community": own}) for name, own in communities.items())
    for row in nodes.to_dict("records"):
        own, ending = graph.nodes[row.pop("variable")], f"_{row.pop('group')}" if groups else ""
        own.update({name + ending: value for name, value in row.items()})
    for row in edges.to_dict("records"):
        ends = row.pop("source"), row.pop("target")
        weight = abs(row[weight_name])
        if groups is None:
            graph.add_edge(*ends, **row | {"weight": weight})
            continue
        graph.add_edge(*ends)
        own, group = graph.edges[ends], row.pop("group")
        own[f"partial_correlation_{group}"] = row.pop("partial_correlation")
        del row["precision"]
        own.update(row, weight=max(weight, own.get("weight", 0)))
        present = [str(name) for name in groups if f"partial_correlation_{name}" in own]
        own.update(groups=", ".join(present), shared=len(present) == len(groups))
    return graph
