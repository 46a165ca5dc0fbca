"""Read designs and responses."""

from collections.abc import Mapping
from typing import Any

from jaxgraph.backend.types import AnyArray
from jaxgraph.inputs.reading.arrays import as_numbers
from jaxgraph.inputs.reading.containers import unwrap
from jaxgraph.inputs.reading.frames import is_frame, read_frame
from jaxgraph.inputs.reading.groups import (
    Dataset,
    holds_groups,
    rank,
    unpack,
    width,
)
from jaxgraph.inputs.reading.labels import in_row_order
from jaxgraph.inputs.reading.moments import Moments
from jaxgraph.inputs.reading.suspects import leaves_out_totals
from jaxgraph.launch.concrete import namespace
from jaxgraph.sample import Labels
from jaxgraph.status import InputError


def read_vector(data: Any, name: str, advice: str = "") -> AnyArray:
    """A series, a one-column table or an array as a vector of numbers."""
    values = read_frame(data)[0] if is_frame(data) else as_numbers(data, f" of {name}")
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or not len(values):
        raise InputError(
            f"{name} must have shape (n,); got {values.shape}. Use jax.vmap for several.{advice}"
        )
    return values


def join_responses(dataset: Dataset, designs: Any, responses: Any) -> Dataset:
    """Append each group's response to its design, which was read from `designs`; drop totals."""
    group_names = dataset.labels.groups
    if isinstance(responses, Mapping) and group_names is not None:
        if set(responses) != set(group_names):
            raise InputError(f"The responses must be for {group_names}; got {tuple(responses)}.")
        responses = [responses[name] for name in group_names]
    alone = rank(responses) == 1 or is_frame(responses)
    responses = [responses] if alone else unpack(responses)[0]
    if len(responses) != len(dataset.blocks):
        raise InputError(f"There are {len(dataset.blocks)} designs but {len(responses)} responses.")
    blocks: list[AnyArray | Moments] = []
    tables = unpack(designs)[0] if holds_groups(designs := unwrap(designs)) else [designs]
    for t, (design, response) in enumerate(zip(dataset.blocks, responses, strict=True)):
        if isinstance(design, Moments):
            raise InputError("A design must be rows of data, not Moments.")
        name = f"the response{dataset.where(t)}"
        response = read_vector(in_row_order(tables[t], response, name), name)
        if len(response) != len(design):
            raise InputError(
                f"The design{dataset.where(t)} has {len(design)} rows but its response has "
                f"{len(response)}."
            )
        rows = namespace(design, response).column_stack([design, response])
        blocks.append(rows[:-1] if leaves_out_totals(design, dataset.where(t)) else rows)
    names = dataset.labels.variables or range(width(dataset.blocks[0]))
    return Dataset(blocks, Labels((*names, "response"), group_names))
