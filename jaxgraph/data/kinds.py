"""Read a table whose columns are of several kinds."""

import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, InputWarning, listing, warn
from jaxgraph.data import frames
from jaxgraph.data.arrays import first_non_number, unwrap, working_dtype
from jaxgraph.data.centring import basis_of, regress_out, unit_scaled
from jaxgraph.data.dataset import Coding, Dataset, Nest, refuse_groups
from jaxgraph.data.faults import refuse_unusable_rows
from jaxgraph.data.labels import codes_of, is_blank, trimmed, warn_if_alike
from jaxgraph.data.sample import CorrelationMethod
from jaxgraph.data.study import read_unadjusted, weighted
from jaxgraph.data.table import About, named

# Of two words, one like these stands for 0. Otherwise the first in the alphabet does, as in R.
_DENIAL = re.compile(r"no|nein|nee|nie|never|dis|un|in[ac]|low|without", re.IGNORECASE)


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
    """The table with this column's levels numbered, and those levels, if it is nominal.

    Two levels come in the order of 0 and 1.
    """
    numeric = kind in ("continuous", "count") or dtype.is_numeric() or dtype.is_temporal()
    if numeric and kind != "nominal":
        return data, ()
    ((_, cells, categories),) = frames.cells_by_column(frames.split_columns(data, [name], "")[1])
    ordered = frames.category_order(frames.split_column(data, name, "")[1])
    if kind != "nominal" and (ordered or not (categories or first_non_number(cells) is not None)):
        return data, ()
    seen = np.array([not is_blank(cell) for cell in cells], bool)
    labels = [trimmed(cell) for cell, there in zip(cells, seen, strict=True) if there]
    levels, codes = tuple(dict.fromkeys(labels)), np.full(len(cells), np.nan)
    if len(levels) == 2 and kind != "nominal":
        levels = tuple(sorted(levels, key=lambda x: (not _DENIAL.match(str(x)), str(x).casefold())))
    codes[seen] = codes_of([*levels, *labels])[len(levels) :]
    warn_if_alike(levels, f"separate levels of {name!r}")
    found = f"Column {name!r} has {len(levels)} levels ({listing(map(repr, levels), 3)})"
    if len(levels) > max(len(cells) / 2, 2):
        raise InputError(
            f"{found}, so it looks like IDs, or numbers read as text. Drop or mend it."
        )
    if kind is None and len(levels) > 30:  # so many are more likely misread numbers, or free text
        warn(
            f"{found}. If they are numbers, read them as such; if not, say so in kinds=.",
            InputWarning,
        )
    return frames.with_column(data, name, codes), levels


def _coded(block: Any, names: Sequence[Hashable], given: list[Any], levels: list[Any]) -> Any:
    """The columns as the solver reads them, and their kinds.

    If they are traced, one that is not of its kind becomes infinite.
    """
    xp = namespace(block)
    low, high, blank = xp.nanmin(block, 0), xp.nanmax(block, 0), xp.isnan(block)
    two = ((block == low) | (block == high) | blank).all(0)
    if None in given and is_traced(block):
        raise InputError(
            "Traced values cannot show their kind, so give that of column "
            f"{names[given.index(None)]!r} in kinds=."
        )
    kinds = [
        kind or ("binary" if two[j] else "nominal" if levels[j] else "continuous")
        for j, kind in enumerate(given)
    ]
    binary, count, nominal = (np.array(kinds) == x for x in ("binary", "count", "nominal"))
    sound = xp.isfinite(high - low) & (two | ~binary) & ((low >= 0) | ~count)
    if not is_traced(sound) and not sound.all():
        j = sound.argmin()
        fault = "more than two values" if binary[j] else "negative values"
        raise InputError(f"Column {names[j]!r} is declared {kinds[j]!r}, but has {fault}.")
    coded = xp.where(binary, block == high, xp.where(count | nominal, block, unit_scaled(block)))
    if nominal.any() and is_traced(block):
        own, most = block[:, nominal], len(levels[nominal.argmax()])
        values = jax.vmap(partial(jnp.unique, size=most, fill_value=jnp.inf), 1)(own)
        numbers = (own[..., None] > values).sum(-1, dtype=block.dtype)
        coded = coded.at[:, nominal].set(jnp.where(numbers < most, numbers, jnp.inf))
    return xp.where(sound, xp.where(blank, np.nan, coded), np.inf), kinds


def read_mixed(data: Any, about: About, kinds: Any, most_levels: int, missing: str) -> Dataset:
    """Continuous columns are standardised, binary ones 0 and 1, and nominal ones numbered.

    Any covariates are `held_fixed`, as uncorrelated columns.
    """
    import pandas as pd

    refuse_groups(data := unwrap(data, about.weights))
    if not (has_names := frames.is_frame(data)) and not is_traced(data) and np.ndim(data) == 2:
        data = pd.DataFrame(
            np.asarray(data, object if isinstance(data, list) else None)
        ).infer_objects()
    types = frames.types_by_column(data) if frames.is_frame(data) else {}
    weights = [about.weights] if isinstance(about.weights, str | int) else []
    for name in [*weights, *named(about.covariates, Nest(data))] if types else []:
        types.pop(frames.find_column(data, name), None)
    given, levels = _declared(kinds, list(map(trimmed, types))) if types else {}, []
    for name, dtype in types.items():
        data, own = _levels(data, name, given.get(trimmed(name)), dtype)
        levels.append(own)
    dataset = weighted(read_unadjusted(data, about), CorrelationMethod(missing=missing))
    dataset = dataset._replace(gap_advice="To accept blanks, set missing='em'. Or drop those rows.")
    if not dataset.arrays:
        raise InputError("MixedGraph works from rows, and Moments has none.")
    refuse_unusable_rows(dataset)
    (block,), xp = dataset.arrays, namespace(dataset.blocks)
    names = dataset.labels.variables or range(block.shape[1])
    given = _declared(kinds, list(map(trimmed, names)))
    each = [given.get(trimmed(name)) for name in names]
    levels = levels or [tuple(range(most_levels)) * (kind == "nominal") for kind in each]
    coded, each = _coded(block * 1.0, names, each, levels)
    coded, held = coded.astype(working_dtype(block)), None
    if (designs := dataset.designs) is not None:
        if xp is np and not is_traced(designs):
            regress_out(dataset)  # refuses a column that they determine
        shares = dataset.weights[0] if dataset.weights else np.ones(len(block))
        held = [basis_of(designs[0], coded, shares / shares.sum(), 0, "")[0]]
    return dataset._replace(
        blocks=[coded],
        held_fixed=held,
        labels=dataset.labels
        if has_names or not types
        else dataset.labels._replace(variables=None),
        kinds=tuple(map(Coding, each, levels)),
    )
