"""Random ways to deal the groups' labels to their units, which keep to the study's design.

The same integer arithmetic runs in NumPy and under a trace, so both give the same draws.
"""

from typing import Annotated, Any

import jax
import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.launch.padding import Padding
from jaxgraph._core.status import InputError, InputWarning, warn
from jaxgraph._core.types import AnyArray, Array, HostArray, Layout, as_key
from jaxgraph.data.faults import fits_in_memory
from jaxgraph.data.sample import Rows
from jaxgraph.inference.permutation import Relabelling

# Beyond about so many units, they move in random bundles. A group keeps at least the second number.
_AMPLE_UNITS, _FEWEST_BUNDLES = 4096, 256
# The bytes that a draw takes for each cell and each variable of each group.
_BYTES = 16
# A few draws may repeat the truth even where there are many ways to relabel.
_BY_CHANCE = 4

Labels = Annotated[AnyArray, Layout("u", fill=-1)]


def _scrambled(x: Any) -> Any:
    """A bijection of 32-bit words in which every bit depends on all others."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        x = (x ^ (x >> shift)) * np.uint32(factor)
    return x ^ (x >> 16)


def _cells(counts: tuple[int, ...]) -> list[HostArray]:
    """The cell of each unit within its group. What a huge group has to spare joins the pivot, 0."""
    bundle = max(min(sum(counts) // _AMPLE_UNITS, min(counts) // _FEWEST_BUNDLES), 1)
    shuffle = np.random.default_rng(0).permutation
    cells = [shuffle(count) % (count // bundle) for count in counts]
    return [np.where(own > _AMPLE_UNITS, 0, own) for own in cells]


def _noise(key: Array | None, permutations: int, cells: int, xp: Any) -> Any:
    words = np.zeros(2, np.uint32) if key is None else jax.random.key_data(as_key(key))
    steps = np.uint32(0x9E3779B9) * np.arange(1, len(words) + 1, dtype=np.uint32)
    noise = xp.arange(permutations * cells, dtype=np.uint32).reshape(permutations, -1)
    for word in _scrambled(xp.asarray(words) + steps):
        noise = _scrambled(noise ^ word)
    return noise


def _paired(links: Any, truth: Any, noise: Any, xp: Any) -> tuple[Any, Any]:
    """The labels and pivots, where a subject may be in several groups.

    Its labels are shuffled among its own visits. It also trades the whole set with another subject
    that has as many, so those seen only once are permuted as usual.
    """
    subject, cell = xp.concatenate([xp.asarray(own) for own in links]), xp.arange(len(truth))
    length = {"length" if is_traced(subject, noise) else "minlength": len(truth) + 1}
    # One subject is the pivot of all groups if it can be, so that the others stay paired.
    rank = xp.bincount(subject, **length)[subject] * len(truth) - subject
    pivots = xp.where(truth == xp.arange(len(links))[:, None], rank, 0).argmax(1)
    fixed = cell == pivots[truth]
    subject = xp.where(fixed, len(truth), subject)
    visits = xp.where(fixed, -1 - cell, xp.bincount(subject, **length)[subject])
    keys = noise, _scrambled(~noise)[:, subject % len(truth)], xp.broadcast_to(visits, noise.shape)
    return truth[xp.lexsort((subject, visits))][xp.argsort(xp.lexsort(keys))], pivots


def relabel(rows: Rows, key: Array | None, permutations: int) -> Relabelling:
    """The true labels, then so many random ones."""
    counts, xp = rows.unit_counts, namespace(key, rows.links)
    cells: list[Any] = list(map(np.arange, counts)) if rows.links else _cells(counts)
    sizes = [int(own.max()) + 1 for own in cells]
    needed = _BYTES * len(sizes) * permutations * (sum(sizes) + rows.scores[0].shape[1])
    if not fits_in_memory(needed):
        raise InputError(
            f"{permutations:,} permutations need about {needed / 1e9:,.0f} GB of memory. Ask for "
            "fewer, or average the p-values of several calls with different keys."
        )
    pivots = np.cumsum([0, *sizes[:-1]])
    cells = [(first + own).astype(np.int32) for first, own in zip(pivots, cells, strict=True)]
    truth = xp.asarray(np.repeat(np.arange(len(sizes), dtype=np.int16), sizes))
    noise = _noise(key, permutations, len(truth), xp)
    if rows.links:
        dealt, pivots = _paired(rows.links, truth, noise, xp)
    else:
        free = np.delete(np.arange(len(truth)), pivots)
        mixed = xp.hstack(
            [truth[free][xp.argsort(noise[:, free])], xp.tile(truth[pivots], (permutations, 1))]
        )
        dealt = mixed[:, np.argsort(np.r_[free, pivots])]
    if xp is np and (same := (dealt == truth).all(1).sum()) > max(0.05 * permutations, _BY_CHANCE):
        warn(
            f"The units are too few to show a difference: {same / permutations:.0%} of their "
            "relabellings are the true one, so no p-value can be much smaller than that.",
            InputWarning,
        )
    labels = xp.vstack([truth, dealt])
    return Relabelling(
        cells, Padding.of(truth, Labels).add(labels, Labels), pivots.astype(np.int32)
    )
