"""Read designs and responses."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, listing
from jaxgraph._core.types import AnyArray
from jaxgraph.data.arrays import as_numbers, unwrap, working_dtype
from jaxgraph.data.dataset import (
    Dataset,
    Moments,
    align,
    holds_groups,
    rank,
    read_one_group,
    unpack,
    width,
)
from jaxgraph.data.faults import check_memory, refuse_faulty_columns, refuse_non_finite
from jaxgraph.data.frames import is_frame, read_frame, read_square
from jaxgraph.data.labels import by_name, in_row_order, positions, trimmed
from jaxgraph.data.sample import Labels
from jaxgraph.data.suspects import leaves_out_totals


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


def match(dataset: Dataset, labels: Labels, k: int, p: int) -> Dataset:
    """Check new data against a fit's k groups and p variables, and reorder them to its names."""
    given = dataset.labels.groups
    if given is not None and labels.groups is not None:
        if set(map(trimmed, given)) != set(map(trimmed, labels.groups)):
            raise InputError(f"The groups must be {labels.groups}; got {given}.")
        dataset = dataset.with_groups(
            positions(labels.groups, given, "The groups", "the fit's").tolist()
        )
    if (found := (len(dataset.blocks), width(dataset.blocks[0]))) != (k, p):
        raise InputError(f"The fit has (groups, variables) = {(k, p)}, but the data have {found}.")
    refuse_non_finite(dataset)
    return align(dataset, [dataset.labels.variables] * k, labels.variables)


def read_gram(gram: Any, xty: Any) -> tuple[Any, Any]:
    """A (p, p) Gram matrix or the first row of a Toeplitz one, and Xᵀy."""
    if is_frame(gram):
        gram, names = read_square(gram, "gram")
        xty = by_name(xty, names, "The labels of xty", "the columns of gram")
    gram = as_numbers(gram)
    xty = read_vector(xty, "xty")
    p = len(xty)
    if gram.shape not in ((p,), (p, p)):
        raise InputError(
            f"With {p} entries in xty, gram must be {(p, p)} or {(p,)}; got {gram.shape}."
        )
    for name, values in (("gram", gram), ("xty", xty)):
        if not is_traced(values) and not np.isfinite(values).all():
            columns = np.flatnonzero(~np.isfinite(values).reshape(-1, p).all(0))
            raise InputError(f"{name} has NaN or infinite values in columns {listing(columns)}.")
    if not is_traced(gram):
        squares = np.diagonal(gram) if gram.ndim == 2 else gram[:1]
        if (squares <= 0).any():
            columns = np.flatnonzero(squares <= 0)
            raise InputError(
                f"The Gram diagonal is not positive in columns {listing(columns)}. Drop them."
            )
        root = np.sqrt(squares)
        if gram.ndim == 2 and (np.abs(gram - gram.T) / root > 1e-3 * root[:, None]).any():
            raise InputError("The Gram matrix is not symmetric.")
    dtype = working_dtype(gram, xty)
    return gram.astype(dtype, copy=False), xty.astype(dtype, copy=False)


def read_regression(design: Any, response: Any) -> tuple[Any, Labels]:
    """One design with its response as a last column, not centred."""
    dataset = read_one_group(design)
    joined = join_responses(dataset, design, [response])
    check_memory(joined, 12)  # three float32 Gram matrices
    rows: Any = joined.blocks[0]
    if not is_traced(rows):
        size = np.abs(rows * 1.0).max(0)
        refuse_faulty_columns(joined, [np.append(size[:-1], size[-1] + 1)])
    return rows.astype(working_dtype(rows)), dataset.labels
