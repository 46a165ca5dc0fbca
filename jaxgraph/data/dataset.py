"""The forms that data come in, and the `Dataset` of aligned groups that they become."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.launch.devices import on_accelerator
from jaxgraph._core.status import InputError, listing, name_of
from jaxgraph._core.types import AnyArray, HostArray, Number, register, replace, static
from jaxgraph.data.arrays import as_numbers, holds_columns, unwrap, working_dtype
from jaxgraph.data.frames import is_frame, read_frame, read_square, refuse_repeats
from jaxgraph.data.labels import by_name, trimmed
from jaxgraph.data.sample import CorrelationMethod, Kind, Labels
from jaxgraph.data.suspects import ends_in_totals, warn_if_not_measurements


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


Block: TypeAlias = AnyArray | Moments
Names: TypeAlias = tuple[Hashable, ...] | None


class Roles(NamedTuple):
    """What was set aside from the variables, so that new data can be read the same way."""

    subjects: Hashable | None = None  # the name of that column
    covariates: tuple[Hashable, ...] = ()  # the names of those columns
    adjusted: bool = False  # whether covariates were regressed out, named or not
    weights: Hashable | None = None  # the name of that column
    centred: bool = False  # whether each subject's mean was removed

    @property
    def holds_labels(self) -> bool:
        """Whether it says anything of the user's data, on which no stored program may depend."""
        return self != Roles()


class Coding(NamedTuple):
    """How one column of a mixed table was read."""

    kind: Kind
    levels: tuple[Hashable, ...] = ()  # if it has words or is nominal; it holds their positions

    @property
    def terms(self) -> tuple[Hashable, ...]:
        """A nominal column has one for each level, and any other has one."""
        return self.levels if self.kind == "nominal" else (None,)


class Nest(NamedTuple):
    """The data as they were given: one table, or a list, dict or stack of members."""

    data: Any  # the table; for a stack of series, all their rows; otherwise None
    members: Sequence["Nest"] = ()
    names: Names = None  # the members' keys, if they came in a dict
    of_series: bool = False  # whether its tables are series, and not groups

    @property
    def parts(self) -> list["Nest"]:
        """The innermost members, in order."""
        return [part for member in self.members for part in member.parts] or [self]

    @property
    def tables(self) -> list[Any]:
        """What there is to read. A stack of series counts as one, which spares slicing it."""
        return [x for own in self.members for x in own.tables] if self.data is None else [self.data]

    @property
    def groups(self) -> Sequence["Nest"]:
        """The members, if they are groups that were given apart."""
        return () if self.of_series and not self.members[0].members else self.members

    @property
    def series_names(self) -> list[Hashable]:
        """The keys of all the series, if each came in a dict."""
        names = [name for own in self.groups or [self] for name in own.names or ()]
        return names if self.of_series and len(names) == len(self.parts) else []

    @property
    def length(self) -> int:
        """The number of rows in all."""
        if self.data is None:
            return sum(member.length for member in self.members)
        return len(next(iter(self.data.values())) if holds_columns(self.data) else self.data)


def flatten(data: Any, depth: int, *, series: bool = False) -> Nest:
    """Open `depth` levels of lists, dicts or stacks. The tables within are groups, or `series`."""
    if depth == 0:
        return Nest(data)
    if series and depth == 1 and not isinstance(data, Mapping | list | tuple):
        if (stack := as_numbers(data)).ndim != 3 or 0 in stack.shape:
            raise InputError(f"The data must be (subjects, times, p); got {stack.shape}.")
        count, length, p = stack.shape
        return Nest(stack.reshape(-1, p), [Nest(range(length))] * count, None, series)
    if series and depth == 1 and not data:
        raise InputError("A group has no subjects.")
    members, names = unpack(data)
    return Nest(None, [flatten(own, depth - 1, series=series) for own in members], names, series)


class RowNames(NamedTuple):
    """How a message names the rows of one group."""

    length: int = 0  # of their table
    labels: Any = None  # the pandas index of their table
    positions: HostArray | None = None  # in that table, unless they are all of its rows
    series: Sequence[tuple[Hashable, int]] = ()  # each subject's name and length, if given apart
    subjects: HostArray | None = None  # the label of each of the table's rows
    keyed: bool = False  # whether the series' names are a dict's keys, and not mere positions

    @property
    def kept(self) -> HostArray:
        """The `positions`, even if no row is gone."""
        return np.arange(self.length) if self.positions is None else self.positions

    def at(self, index: HostArray) -> "RowNames":
        """For some of the rows."""
        return self._replace(positions=index if self.positions is None else self.positions[index])

    def name(self, row: Any) -> str:
        """By its label, or else by its position."""
        row = int(row if self.positions is None else self.positions[row])
        for subject, length in self.series:
            if row < length:
                return f"row {row} of subject {subject!r}"
            row -= length
        if self.labels is None:
            return f"row {row}"
        label = self.labels[row : row + 1].tolist()[0]
        shown = (
            repr(label) if isinstance(label, str | tuple) else str(label).removesuffix(" 00:00:00")
        )
        return f"row {shown}" + ("" if self.labels.is_unique else f" at position {row}")


class Dataset(NamedTuple):
    """One (n, p) array or one `Moments` for each group."""

    blocks: list[Block]
    labels: Labels
    units: list[HostArray] | None = None  # each row's subject, where rows are not independent
    spent: list[Number] | None = None  # the degrees of freedom that covariates and centring took
    leverage: list[Number] | None = None  # the share of the units' variation that covariates took
    roles: Roles = Roles()
    mean_subject_removed: bool = False
    method: CorrelationMethod = CorrelationMethod()
    # Covariates that the correlations must hold fixed, since regression would blur the levels.
    held_fixed: list[AnyArray] | None = None
    designs: list[AnyArray] | None = None  # the covariates as they were given, for the tests
    categories: list[Hashable] | None = None  # the groups' own order, if their labels declare one
    one_table: bool = False  # whether `groups=` split the data
    links: list[HostArray] | None = None  # each unit's subject, if any is in several groups
    weights: list[Any] | None = None  # each row's sampling weight
    row_names: list[RowNames] | None = None
    as_read: list[AnyArray] | None = None  # the rows before they were centred or adjusted
    strata: list[HostArray] | None = None  # codes for the rows that were centred together
    gap_advice: str = "Drop those rows, or fill in the values."  # what the caller can do about NaN
    kinds: tuple[Coding, ...] = ()  # where columns are of several kinds
    lagged: Any = None  # for a graph over time, the rows beside their past

    @property
    def arrays(self) -> list[AnyArray]:
        """The groups that are rows, and not `Moments`."""
        return [block for block in self.blocks if not isinstance(block, Moments)]

    @property
    def unit_counts(self) -> list[int]:
        """The number of independent units in each group of rows."""
        if self.units is not None:
            return [int(unit.max()) + 1 for unit in self.units]
        return list(map(len, self.arrays))

    @property
    def unit_size(self) -> float:
        """The mean number of rows to a unit."""
        return 1 if self.units is None else sum(map(len, self.units)) / sum(self.unit_counts)

    def with_groups(self, order: Sequence[int]) -> "Dataset":
        """The groups at these positions."""
        names = self.labels.groups
        lists = {name: x for name, x in self._asdict().items() if isinstance(x, list)}
        moved: Any = {
            name: [x[t] for t in order] for name, x in lists.items() if name != "categories"
        }
        labels = self.labels._replace(groups=names and tuple(names[t] for t in order))
        return self._replace(labels=labels, **moved)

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
    """Read an (n, p) array, a table or `Moments`, with all its rows."""
    refuse_groups(data := unwrap(data))
    return read_groups(data)


def read_groups(data: Any) -> Dataset:
    """Read one group, or a list, dict or stack of groups, with all their rows."""
    data = unwrap(data)
    members, group_names = unpack(data) if holds_groups(data) else ([data], None)
    dataset = Dataset(members, Labels(None, group_names))
    read = [read_block(member, dataset.where(t)) for t, member in enumerate(members)]
    for t, (block, names) in enumerate(read):
        if not (isinstance(block, Moments) or is_traced(block)):
            rows = np.asarray(block)
            rows = rows[:-1] if ends_in_totals(rows) else rows
            warn_if_not_measurements(rows, names, dataset.where(t), range(len(rows)))
    return align(dataset._replace(blocks=[block for block, _ in read]), [own for _, own in read])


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


def read_block(data: Any, where: str) -> tuple[Block, Names]:
    """One group's numbers, and its column names if it has any."""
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
    return block, names


def align(dataset: Dataset, names: Sequence[Names], order: Names = None) -> Dataset:
    """Put every group's columns in `order`, by default that of the first group with names."""
    blocks, order = same_columns(dataset.blocks, names, dataset.where, order)
    return dataset._replace(blocks=blocks, labels=dataset.labels._replace(variables=order))


def same_columns(
    blocks: Sequence[Block], names: Sequence[Names], where: Callable[[int], str], order: Names
) -> tuple[list[Block], Names]:
    """`align` for any blocks, with the order that they are now in."""
    order = order or next((own for own in names if own is not None), None)
    blocks = list(blocks)
    for t, own in enumerate(names):
        if order is None or own is None or own == order:
            continue
        wanted, spelled = set(order), {trimmed(name): name for name in order}
        own = tuple(name if name in wanted else spelled.get(trimmed(name), name) for name in own)
        place = {name: j for j, name in enumerate(own)}
        missing = [repr(name) for name in order if name not in place]
        extra = sorted(map(repr, set(own) - set(order)))
        if missing or extra:
            raise InputError(
                f"The columns{where(t)} are not the ones expected. Missing: "
                f"{listing(missing) or 'none'}. Extra: {listing(extra) or 'none'}."
            )
        blocks[t] = _reorder(blocks[t], np.array([place[name] for name in order]))
    widths = [width(block) for block in blocks]
    if len(set(widths)) > 1:
        counts = listing(f"{p}{where(t)}" for t, p in enumerate(widths))
        raise InputError(f"Every table needs the same columns, but there are {counts}.")
    return blocks, order


def _reorder(block: Block, columns: Any) -> Block:
    if not isinstance(block, Moments):
        return block[..., columns]
    mean = None if block.mean is None else block.mean[columns]
    return replace(block, covariance=block.covariance[columns][:, columns], mean=mean)


def dtype_of(dataset: Dataset) -> np.dtype[Any]:
    """The floating-point type in which these data are solved."""
    return working_dtype(*(b.covariance if isinstance(b, Moments) else b for b in dataset.blocks))
