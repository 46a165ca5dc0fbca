"""Sort the accepted forms of data into a list of groups with aligned columns."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxgraph.inputs.messages import listing, name_of
from jaxgraph.inputs.reading.arrays import as_numbers, working_dtype
from jaxgraph.inputs.reading.containers import holds_columns, unwrap
from jaxgraph.inputs.reading.frames import (
    category_order,
    column_names,
    is_frame,
    read_frame,
    split_column,
    split_columns,
)
from jaxgraph.inputs.reading.labels import in_row_order, rows_by_label
from jaxgraph.inputs.reading.moments import Moments
from jaxgraph.inputs.reading.suspects import warn_if_not_measurements
from jaxgraph.runtime.devices import on_accelerator
from jaxgraph.runtime.records import replace
from jaxgraph.runtime.types import AnyArray, HostArray, Number, is_traced
from jaxgraph.sample import Labels, Recipe
from jaxgraph.status import InputError

Block: TypeAlias = AnyArray | Moments
Names: TypeAlias = tuple[Hashable, ...] | None

# Among shuffled rows a sixth or more of the changes of group go backwards, short of the first.
_STRAY_SHARE = 0.08


class Roles(NamedTuple):
    """What was set aside from the variables, so that new data can be read the same way."""

    subjects: Hashable | None = None  # the name of that column
    covariates: tuple[Hashable, ...] = ()  # the names of those columns
    adjusted: bool = False  # whether covariates were regressed out, named or not

    @property
    def holds_labels(self) -> bool:
        """Whether it says anything of the user's data, on which no stored program may depend."""
        return self != Roles()


class Dataset(NamedTuple):
    """One (n, p) array or one `Moments` for each group."""

    blocks: list[Block]
    labels: Labels
    units: list[HostArray] | None = None  # each row's subject, where rows are not independent
    spent: list[Number] | None = None  # each group's degrees of freedom that covariates took
    roles: Roles = Roles()
    mean_subject_removed: bool = False
    recipe: Recipe = Recipe()
    # Covariates that the correlations must hold fixed, since regression would blur the levels.
    held_fixed: list[AnyArray] | None = None
    categories: list[Hashable] | None = None  # the groups' own order, if their labels declare one
    interleaved: bool = False  # whether the groups' rows were mixed in one table
    links: list[HostArray] | None = None  # each unit's subject, if any is in several groups

    @property
    def unit_counts(self) -> list[int]:
        """The number of independent units in each group of rows."""
        if self.units is not None:
            return [int(unit.max()) + 1 for unit in self.units]
        return [len(block) for block in self.blocks if not isinstance(block, Moments)]

    @property
    def unit_size(self) -> float:
        """The mean number of rows to a unit."""
        return 1 if self.units is None else sum(map(len, self.units)) / sum(self.unit_counts)

    def with_groups(self, order: Sequence[int]) -> "Dataset":
        """The groups at these positions."""
        names = self.labels.groups
        return self._replace(
            blocks=[self.blocks[t] for t in order],
            labels=self.labels._replace(groups=names and tuple(names[t] for t in order)),
            units=self.units and [self.units[t] for t in order],
            links=self.links and [self.links[t] for t in order],
            spent=self.spent and [self.spent[t] for t in order],
            held_fixed=self.held_fixed and [self.held_fixed[t] for t in order],
        )

    def where(self, group: int) -> str:
        """The words that place a fault in a group; none if there is only the one."""
        if len(self.blocks) == 1 and self.labels.groups is None:
            return ""
        return f" in group {name_of(self.labels.groups, group)}"


def width(block: Block) -> int:
    """The number of variables."""
    return int((block.covariance if isinstance(block, Moments) else block).shape[-1])


def refuse_groups(data: Any) -> None:
    """Raise if `data` is a collection of groups."""
    if holds_groups(unwrap(data)):
        raise InputError(
            "This method takes one group, shaped (n, p), and got several. Use a method for k "
            "groups, such as THP, or jax.vmap over replicates."
        )


def read_one_group(data: Any) -> Dataset:
    """Read an (n, p) array, a table or `Moments`."""
    refuse_groups(data := unwrap(data))
    block, names = read_block(data, "")
    return Dataset([block], Labels(names))


def read_groups(data: Any, groups: Any = None) -> Dataset:
    """Read a list, dict or stack of groups, or one table split by `groups`."""
    data = unwrap(data, groups)
    if groups is not None:
        return split_table(data, groups)[0]
    if not holds_groups(data):
        return read_one_group(data)
    members, group_names = unpack(data)
    read = [
        read_block(member, f" in group {name_of(group_names, t)}")
        for t, member in enumerate(members)
    ]
    return align(
        Dataset([block for block, _ in read], Labels(None, group_names)), [n for _, n in read]
    )


def unpack(data: Any) -> tuple[list[Any], Names]:
    """The members of a collection of groups, and their names."""
    if isinstance(data, Moments):
        members = [jax.tree.map(lambda x, t=t: x[t], data) for t in range(len(data.covariance))]
    elif isinstance(data, Mapping):
        members = list(data.values())
    else:
        readable = isinstance(data, jax.Array) and not (is_traced(data) or on_accelerator(data))
        members = list(np.asarray(data) if readable else data)
    if not members:
        raise InputError("There are no groups to fit.")
    return members, tuple(data) if isinstance(data, Mapping) else None


def rank(data: Any) -> int:
    """The number of axes, judged by first members so that ragged lists have one too."""
    if isinstance(data, Moments):
        return data.covariance.ndim
    if is_frame(data):
        return 2
    if isinstance(data, Mapping):
        data = list(data.values())
    if isinstance(data, list | tuple):
        return 1 + (rank(data[0]) if data else 0)
    return int(np.ndim(data))


def holds_groups(data: Any) -> bool:
    """Whether `data` is a collection of groups, and not one table."""
    return not holds_columns(data) if isinstance(data, Mapping) else rank(data) == 3


def read_block(data: Any, where: str, *, question: bool = True) -> tuple[Block, Names]:
    """One group's numbers, and its column names if it has any. It may `question` the values."""
    block, names = data, None
    if isinstance(data, Moments):
        shape, names = data.covariance.shape, data.names
    elif holds_columns(data):  # traced ones; others are a table by now
        block, names = jax.numpy.column_stack(list(data.values())), tuple(data)
        shape = block.shape
    elif on_accelerator(data) and data.dtype in (np.float32, np.float64):
        shape = data.shape
    else:
        block, names = (
            read_frame(data, where) if is_frame(data) else (as_numbers(data, where), None)
        )
        shape = block.shape
    if len(shape) != 2 or 0 in shape:
        raise InputError(
            f"The data{where} must be (n, p), with observations in rows and variables in "
            f"columns; got shape {shape}."
        )
    if question and (isinstance(block, np.ndarray) or on_accelerator(block)):
        warn_if_not_measurements(np.asarray(block), names, where)
    return block, names


def align(dataset: Dataset, names: Sequence[Names], order: Names = None) -> Dataset:
    """Put every group's columns in `order`, by default that of the first group with names."""
    order = order or next((own for own in names if own is not None), None)
    blocks = list(dataset.blocks)
    for t, own in enumerate(names):
        if order is None or own is None or own == order:
            continue
        place = {name: j for j, name in enumerate(own)}
        missing = [repr(name) for name in order if name not in place]
        extra = sorted(map(repr, set(own) - set(order)))
        if missing or extra:
            raise InputError(
                f"The columns{dataset.where(t)} are not the ones expected. Missing: "
                f"{listing(missing) or 'none'}. Extra: {listing(extra) or 'none'}."
            )
        blocks[t] = _reorder(blocks[t], np.array([place[name] for name in order]))
    widths = [width(block) for block in blocks]
    if len(set(widths)) > 1:
        counts = listing(f"{p}{dataset.where(t)}" for t, p in enumerate(widths))
        raise InputError(f"Every group needs the same columns, but there are {counts}.")
    return dataset._replace(blocks=blocks, labels=dataset.labels._replace(variables=order))


def _reorder(block: Block, columns: Any) -> Block:
    if not isinstance(block, Moments):
        return block[..., columns]
    mean = None if block.mean is None else block.mean[columns]
    return replace(block, covariance=block.covariance[columns][:, columns], mean=mean)


def split_table(data: Any, groups: Any) -> tuple[Dataset, list[HostArray]]:
    """One table's groups, and the positions of each group's rows in it."""
    if isinstance(data, Moments) or holds_groups(data):
        raise InputError("groups= splits the rows of one table; these data are not one table.")
    if isinstance(groups, str | int):
        data, groups = split_column(data, groups, "groups")
    elif _names_columns(groups, data):
        data, groups = split_columns(data, groups, "groups")
    values, names = read_block(data, "")
    assert not isinstance(values, Moments)
    rows = rows_by_label(in_row_order(data, groups, "groups"), len(values))
    positions = list(rows.values())
    dataset = Dataset(
        [values[index] for index in positions],
        Labels(names, tuple(rows)),
        categories=category_order(groups),
        interleaved=_in_no_order(positions),
    )
    return dataset, positions


def _names_columns(groups: Any, data: Any) -> bool:
    if not (isinstance(groups, list) and is_frame(data) and 0 < len(groups) < len(data)):
        return False
    return all(isinstance(name, str) for name in groups) and set(groups) <= set(column_names(data))


def _in_no_order(positions: Sequence[HostArray]) -> bool:
    """Whether groups come neither one after another nor in a repeated round, as visits do."""
    label = np.empty(sum(map(len, positions)), int)
    for t, index in enumerate(positions):
        label[index] = t
    # In either layout nearly every change of label is to the next group, or back to the first.
    before, after = label[:-1][np.diff(label) != 0], label[1:][np.diff(label) != 0]
    return bool(((after < before) & (after > 0)).sum() > _STRAY_SHARE * len(after))


def dtype_of(dataset: Dataset) -> np.dtype[Any]:
    """The floating-point type in which these data are solved."""
    return working_dtype(*(b.covariance if isinstance(b, Moments) else b for b in dataset.blocks))
