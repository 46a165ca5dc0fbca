"""Read designs and responses."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph.core.sample import Labels
from jaxgraph.core.status import InputError
from jaxgraph.core.types import AnyArray, is_traced
from jaxgraph.inputs.arrays import as_numbers
from jaxgraph.inputs.frames import is_frame, read_frame
from jaxgraph.inputs.groups import Dataset, align, rank, read_groups, unpack, width
from jaxgraph.inputs.moments import Moments


def read_vector(data: Any, name: str) -> AnyArray:
    """A series, a one-column table or an array as a vector of numbers."""
    values = read_frame(data)[0] if is_frame(data) else as_numbers(data, f" of {name}")
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or not len(values):
        raise InputError(
            f"{name} must have shape (n,); got {values.shape}. Use jax.vmap for several."
        )
    return values


def read_designs(designs: Any, expected: Labels | None = None, p: int | None = None) -> Dataset:
    """Groups of rows, with groups and columns put in the `expected` order where named."""
    if isinstance(designs, Mapping) and expected is not None and expected.groups is not None:
        if set(designs) != set(expected.groups):
            raise InputError(f"The groups must be {expected.groups}; got {tuple(designs)}.")
        designs = {name: designs[name] for name in expected.groups}
    dataset = read_groups(designs)
    if p is not None and width(dataset.blocks[0]) != p:
        raise InputError(f"The fit has {p} variables, but the data {width(dataset.blocks[0])}.")
    if expected is None:
        return dataset
    names = [dataset.labels.variables] * len(dataset.blocks)
    return align(dataset, names, expected.variables)


def join_responses(dataset: Dataset, responses: Any) -> Dataset:
    """Append each group's response to its design, as a last column."""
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
    for t, (design, response) in enumerate(zip(dataset.blocks, responses, strict=True)):
        if isinstance(design, Moments):
            raise InputError("A design must be rows of data, not Moments.")
        response = read_vector(response, f"the response{dataset.where(t)}")
        if len(response) != len(design):
            raise InputError(
                f"The design{dataset.where(t)} has {len(design)} rows but its response has "
                f"{len(response)}."
            )
        xp: Any = jnp if is_traced(design, response) else np
        blocks.append(xp.column_stack([design, response]))
    names = dataset.labels.variables or range(width(dataset.blocks[0]))
    return Dataset(blocks, Labels((*names, "response"), group_names))
