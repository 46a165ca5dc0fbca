"""Read a table whose columns are of several kinds."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph.inputs.checking.faults import refuse_unusable_rows
from jaxgraph.inputs.messages import listing, warn
from jaxgraph.inputs.reading import frames
from jaxgraph.inputs.reading.arrays import first_non_number, working_dtype
from jaxgraph.inputs.reading.containers import unwrap
from jaxgraph.inputs.reading.groups import Coding, Dataset, refuse_groups
from jaxgraph.inputs.reading.labels import codes_of, is_blank
from jaxgraph.inputs.reading.matching import trimmed
from jaxgraph.inputs.reading.study import read_unadjusted
from jaxgraph.inputs.reading.table import About
from jaxgraph.inputs.summarising.adjusting import weighted
from jaxgraph.inputs.summarising.centring import unit_scaled
from jaxgraph.launch.concrete import is_traced, namespace
from jaxgraph.sample import Recipe
from jaxgraph.status import InputError, InputWarning

# Undeclared text with more levels than this is more likely misread numbers, or free text.
_USUAL_LEVELS = 30


def _declared(kinds: Any, names: Sequence[Hashable]) -> dict[Hashable, Any]:
    """The kinds that were given, by name."""
    if kinds is None or isinstance(kinds, str):
        return dict.fromkeys(names, kinds) if kinds else {}
    if kinds and isinstance(kinds[0], str):
        if len(kinds) != len(names):
            raise InputError(f"kinds lists {len(kinds)} kinds for {len(names)} columns.")
        return dict(zip(names, kinds, strict=True))
    if unknown := [repr(name) for name, _ in kinds if trimmed(name) not in names]:
        raise InputError(
            f"kinds names {listing(unknown)}, but the columns are {listing(map(repr, names))}."
        )
    return {trimmed(name): kind for name, kind in kinds}


def _levels(
    data: Any, name: Hashable, kind: str | None, dtype: Any
) -> tuple[Any, tuple[Hashable, ...]]:
    """The table with this column's levels numbered, and those levels, if it is nominal."""
    numeric = kind in ("continuous", "count") or dtype.is_numeric() or dtype.is_temporal()
    if numeric and kind != "nominal":
        return data, ()
    ((_, cells, categories),) = frames.cells_by_column(frames.split_columns(data, [name], "")[1])
    ordered = frames.category_order(frames.split_column(data, name, "")[1])
    if kind != "nominal" and (ordered or not (categories or first_non_number(cells) is not None)):
        return data, ()
    seen = np.array([not is_blank(cell) for cell in cells])
    labels = [trimmed(cell) for cell, there in zip(cells, seen, strict=True) if there]
    levels, codes = tuple(dict.fromkeys(labels)), np.full(len(cells), np.nan)
    codes[seen] = codes_of(labels)
    found = f"Column {name!r} has {len(levels)} levels ({listing(map(repr, levels), 3)})"
    if len(levels) > max(len(cells) / 2, 2):
        raise InputError(
            f"{found}, so it looks like IDs, or numbers read as text. Drop or mend it."
        )
    if kind is None and len(levels) > _USUAL_LEVELS:
        warn(
            f"{found}. If they are numbers, read them as such; if not, say so in kinds=.",
            InputWarning,
        )
    return frames.with_column(data, name, codes), levels


def _coded(column: Any, name: Hashable, kind: Any, whole: bool, levels: Any) -> tuple[Any, Coding]:
    """One column as the solver reads it. If it is traced, what is not of its kind becomes NaN."""
    xp = namespace(column)
    low, high = column.min(), column.max()
    two = ((column == low) | (column == high)).all()
    if kind is None and is_traced(column):
        raise InputError(
            f"Traced values cannot show their kind, so give that of column {name!r} in kinds=."
        )
    numeric = "count" if whole and low >= 0 else "continuous"
    kind = kind or ("nominal" if levels else "binary" if two else numeric)
    sound = xp.isfinite(column).all() & {"binary": two, "count": low >= 0}.get(kind, True)
    if not is_traced(sound) and not sound:
        fault = "more than two values" if kind == "binary" else "negative values"
        raise InputError(f"Column {name!r} is declared {kind!r}, but has {fault}.")
    if kind == "nominal" and is_traced(column):
        column = (column[:, None] > jnp.unique(column, size=len(levels), fill_value=jnp.inf)).sum(1)
        sound &= column.max() < len(levels)
    elif kind in ("binary", "continuous"):
        column = column == high if kind == "binary" else unit_scaled(column)
    # Words have no order, so two of them give no sign.
    coding = Coding("nominal", levels) if levels else Coding(kind)
    return xp.where(sound, column, np.nan), coding


def read_mixed(data: Any, about: About, kinds: Any, most_levels: int) -> Dataset:
    """Continuous columns are standardised, binary ones 0 and 1, and nominal ones numbered."""
    import pandas as pd

    refuse_groups(data := unwrap(data, about.weights))
    if not (named := frames.is_frame(data)) and not is_traced(data) and np.ndim(data) == 2:
        data = pd.DataFrame(
            np.asarray(data, object if isinstance(data, list) else None)
        ).infer_objects()
    types = frames.types_by_column(data) if frames.is_frame(data) else {}
    if types and isinstance(about.weights, str | int):
        types.pop(frames.find_column(data, about.weights), None)
    given, levels = _declared(kinds, list(map(trimmed, types))) if types else {}, []
    for name, dtype in types.items():
        data, own = _levels(data, name, given.get(trimmed(name)), dtype)
        levels.append(own)
    dataset = weighted(read_unadjusted(data, about)[0], Recipe())
    if not dataset.arrays:
        raise InputError("MixedGraph works from rows, and Moments has none.")
    refuse_unusable_rows(dataset._replace(gap_advice="Drop those rows, or fill in the values."))
    (block,), xp = dataset.arrays, namespace(dataset.blocks)
    names = dataset.labels.variables or range(block.shape[1])
    given = _declared(kinds, list(map(trimmed, names)))
    each = [given.get(trimmed(name)) for name in names]
    levels = levels or [tuple(range(most_levels)) * (kind == "nominal") for kind in each]
    whole = [x.is_integer() for x in types.values()] or [False] * len(each)
    columns, codings = zip(*map(_coded, (block * 1.0).T, names, each, whole, levels), strict=True)
    return dataset._replace(
        blocks=[xp.stack(columns, 1).astype(working_dtype(block))],
        labels=dataset.labels if named or not types else dataset.labels._replace(variables=None),
        kinds=codings,
    )
