"""Random permutations of the groups' labels among their units, true to the study's design.

The random numbers are JAX's, so plain and traced calls agree. Where they are concrete, NumPy sorts
them, which is several times quicker.
"""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import compiled, is_traced, namespace, padded
from jaxgraph._core.launch.padding import Padding
from jaxgraph._core.status import InputError, InputWarning, warn
from jaxgraph._core.types import AnyArray, Array, HostArray, Layout, PerUnit, as_key
from jaxgraph.data.faults import fits_in_memory
from jaxgraph.data.sample import Rows
from jaxgraph.inference.permutation import Relabelling

Labels = Annotated[AnyArray, Layout("u", fill=-1)]


def _cells(counts: tuple[int, ...]) -> list[HostArray]:
    """Each unit's cell within its group. The units of a cell keep one label between them.

    A cell is one unit, unless there are thousands. Then it is a random bundle, as long as every
    group keeps 256 cells. What a huge group still has to spare joins its pivot, cell 0.
    """
    ample = 4096
    bundle = max(min(sum(counts) // ample, min(counts) // 256), 1)
    shuffle = np.random.default_rng(0).permutation
    cells = [shuffle(count) % (count // bundle) for count in counts]
    return [np.where(own > ample, 0, own) for own in cells]


@padded
@compiled("count")
def _random_ranks(key: Array | None, cells: PerUnit, count: int) -> PerUnit:
    """(count, cells) numbers to sort by. Each cell has its own key, so padding changes none."""

    def of_cell(cell: Array) -> Array:
        # A new key is two random words, for the price that `jax.random.bits` pays for one.
        keys = jax.random.split(jax.random.fold_in(as_key(key), cell), count // 2 + 1)
        return jax.random.key_data(keys).ravel()[:count]

    return jax.vmap(of_cell, out_axes=-1)(jnp.asarray(cells))


def _paired(links: Any, truth: Any, ranks: Any) -> tuple[Any, Any]:
    """The labels and pivots, where a subject may be in several groups.

    Its labels are shuffled among its own visits. It also trades the whole set with another subject
    that has as many, so those seen only once are permuted as usual.
    """
    xp, (of_visits, of_subjects) = namespace(links, ranks), ranks.reshape(2, -1, len(truth))
    subject, cell, truth = xp.concatenate(links), xp.arange(len(truth)), xp.asarray(truth)
    length = {"minlength" if xp is np else "length": len(truth) + 1}
    # One subject is the pivot of all groups if it can be, so that the others stay paired.
    rank = xp.bincount(subject, **length)[subject] * len(truth) - subject
    pivots = xp.where(truth == xp.arange(len(links))[:, None], rank, 0).argmax(1)
    fixed = cell == pivots[truth]
    subject = xp.where(fixed, len(truth), subject)
    visits = xp.where(fixed, -1 - cell, xp.bincount(subject, **length)[subject])
    of_subjects = xp.asarray(of_subjects)[:, subject % len(truth)]
    keys = of_visits, of_subjects, xp.broadcast_to(visits, of_visits.shape)
    return truth[xp.lexsort((subject, visits))][xp.argsort(xp.lexsort(keys))], pivots


def _unpaired(pivots: HostArray, truth: HostArray, ranks: Any) -> Any:
    """The labels, shuffled among all cells but the pivots."""
    xp, free = namespace(ranks), np.delete(np.arange(len(truth)), pivots)
    shuffled = xp.asarray(truth[free])[xp.argsort(ranks[:, free])]
    labels = xp.hstack([shuffled, np.tile(truth[pivots], (len(ranks), 1))])
    return labels[:, np.argsort(np.r_[free, pivots])]


def relabel(rows: Rows, key: Array | None, permutations: int) -> Relabelling:
    """The true labels, then so many random ones."""
    counts = rows.unit_counts
    cells: list[Any] = list(map(np.arange, counts)) if rows.links else _cells(counts)
    sizes = [int(own.max()) + 1 for own in cells]
    # A draw takes 16 bytes for each cell and each variable of each group.
    needed = 16 * len(sizes) * permutations * (sum(sizes) + rows.scores[0].shape[1])
    if not fits_in_memory(needed):
        raise InputError(
            f"{permutations:,} permutations need about {needed / 1e9:,.0f} GB of memory. Ask for "
            "fewer, or average the p-values of several calls with different keys."
        )
    pivots = np.cumsum([0, *sizes[:-1]])
    cells = [(first + own).astype(np.int32) for first, own in zip(pivots, cells, strict=True)]
    truth = np.repeat(np.arange(len(sizes), dtype=np.int16), sizes)
    count = 2 * permutations if rows.links else permutations
    with jax.ensure_compile_time_eval():  # so that a fixed key's draws are sorted only once
        key = None if key is None else as_key(key)
        ranks = jax.device_get(_random_ranks(key, np.arange(len(truth), dtype=np.int32), count))
    if rows.links:
        drawn, pivots = _paired(rows.links, truth, ranks)
    else:
        drawn = _unpaired(pivots, truth, ranks)
    # Up to four draws may repeat the truth by chance, even where there are many ways to relabel.
    if not is_traced(drawn) and (same := (drawn == truth).all(1).sum()) > max(permutations / 20, 4):
        warn(
            f"The units are too few to show a difference: {same / permutations:.0%} of their "
            "relabellings are the true one, so no p-value can be much smaller than that.",
            InputWarning,
        )
    labels = Padding.of(truth, Labels).add(namespace(drawn).vstack([truth, drawn]), Labels)
    return Relabelling(cells, labels, pivots.astype(np.int32))
