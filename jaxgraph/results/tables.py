"""Tables of edges, built from the nonzero entries alone."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxgraph._core.types import HostArray
from jaxgraph.data.sample import Labels

if TYPE_CHECKING:
    import pandas as pd


def _named(names: Sequence[Hashable] | None, index: HostArray) -> HostArray:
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
        stack = matrices.reshape(-1, *matrices.shape[-2:])
        places = np.array(np.nonzero(stack))
        group, source, target = places[:, places[1] < places[2]]
        return cls(group, source, target, stack[group, source, target], stack.diagonal(0, 1, 2))

    @property
    def partial_correlation(self) -> HostArray:
        """Of each entry, if the matrices are precisions. It may lie beyond ±1."""
        root = np.sqrt(self.diagonal.astype(float).clip(0))
        with np.errstate(divide="ignore"):  # a constrained ℓ1 estimate can have a zero diagonal
            return -self.value / (root[self.group, self.source] * root[self.group, self.target])  # type: ignore[no-any-return]

    def symmetric(self, values: HostArray) -> list[Any]:
        """Each group's CSR array with these `values` at the entries and their mirror images."""
        from scipy import sparse

        (k, p), ends = self.diagonal.shape, np.stack([self.source, self.target]).astype(np.int32)
        each = (self.group == t for t in range(k))
        upper = (sparse.csr_array((values[own], tuple(ends[:, own])), shape=(p, p)) for own in each)
        return [own + own.T for own in upper]


def _pair_table(
    places: Sequence[HostArray], columns: dict[str, HostArray], labels: Labels, *keys: HostArray
) -> "pd.DataFrame":
    """One row for each source, target and perhaps group, in ascending order of the `keys`."""
    import pandas as pd

    names = map(_named, (labels.variables, labels.variables, labels.groups), places)
    columns = dict(zip(("source", "target", "group"), names, strict=False)) | columns
    order = np.lexsort(keys[::-1])
    return pd.DataFrame({name: x[order] for name, x in columns.items()}).infer_objects()


def edge_table(
    entries: Entries, labels: Labels, tests: dict[str, HostArray], *, grouped: bool
) -> "pd.DataFrame":
    """One row for each entry of a precision, with the columns of its `tests`."""
    group, source, target, values, _ = entries
    partial, places = entries.partial_correlation.clip(-1, 1), [source, target] + [group] * grouped
    columns = {"partial_correlation": partial, "precision": values.astype(float), **tests}
    # Tested edges are ranked by statistic, because their p-values can underflow to zero.
    return _pair_table(places, columns, labels, -columns.get("statistic", abs(partial)), *places)


def test_table(
    ends: Sequence[HostArray], estimates: HostArray, tests: dict[str, HostArray], labels: Labels
) -> "pd.DataFrame":
    """One row for each pair, with its (k, pairs) `estimates`, most significant first."""
    each = zip(labels.groups or range(len(estimates)), estimates, strict=False)
    columns = {f"partial_correlation_{group}": own.astype(float) for group, own in each}
    return _pair_table(ends, columns | tests, labels, tests["p_value"], -abs(tests["statistic"]))


def ranked(
    marked: HostArray, values: dict[str, Any], by: HostArray, labels: Labels, grouped: bool = False
) -> "pd.DataFrame":
    """One row for each `marked` (..., source, target), in falling order of the size of `by`."""
    *groups, source, target = np.nonzero(marked)
    columns = {name: np.asarray(x)[marked] for name, x in values.items()}
    return _pair_table([source, target, *groups[:grouped]], columns, labels, -abs(by[marked]))


def by_sharing(edges: "pd.DataFrame", k: int, *, shared: bool) -> "pd.DataFrame":
    """The rows whose pair is, or is not, in all k groups."""
    link = [x for x in ("source", "target", "lag") if x in edges]
    everywhere = edges.groupby(link, sort=False).source.transform("size") == k
    return edges[everywhere == shared].reset_index(drop=True)


def hub_table(edges: "pd.DataFrame", weight: str, count: int) -> "pd.DataFrame":
    """The variables with the most edges."""
    keys = ["group"] if "group" in edges else []
    # Of the lags at which a pair is joined, the strongest counts.
    pairs = edges.assign(size=edges[weight].abs())[edges.source != edges.target]
    pairs = pairs.groupby([*keys, "source", "target"], sort=False, as_index=False)["size"].max()
    ends = pairs.melt([*keys, "size"], ["source", "target"], "end", "variable")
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
    columns = {"variable": _named(variables, variable)}
    columns |= {"group": _named(groups, group)} if groups else {}
    columns |= {name: np.concatenate([own[name] for own in each]) for name in each[0]}
    return pd.DataFrame(columns).infer_objects()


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
        link = (*ends, row["lag"]) if lagged else ends
        graph.add_edge(*link)
        own, group = graph.edges[link], row.pop("group")
        own[f"{weight_name}_{group}"] = row.pop(weight_name)
        row.pop("precision", None)
        row = {
            f"{name}_{group}" if lagged and name != "lag" else name: x for name, x in row.items()
        }
        own.update(row, weight=max(weight, own.get("weight", 0)))
        present = [str(name) for name in groups if f"{weight_name}_{name}" in own]
        own.update(groups=", ".join(present), shared=len(present) == len(groups))
    return graph
