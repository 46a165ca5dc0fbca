"""CASE's patched χ² tests (2.17–2.19). Only their acceptance is sequential."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.linalg import count_of, inner
from jaxgraph._core.numerics.segments import compact
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.case.gram import (
    Gram,
    connected_subgraphs,
    solve_small,
    stationary_points,
    subset_inverses,
    subsets,
)
from jaxgraph.solvers.case.thresholds import screening_threshold

# Subgraphs prepared at once: their patches' covariances then stay in the cache.
_CHUNK = 128


class Tests(NamedTuple):
    """The tests of all subgraphs of one size.

    A test depends on which subset N of its members has already been retained, so `statistic` and
    `signal` have a column for each subset.
    """

    members: Array  # (subgraphs, size)
    statistic: Array  # T, times the noise variance
    signal: Array  # ω̃ of (2.37), for coefficients of size 1 in the data's units


def _patches(members: Array, patch: int, p: int) -> Array:
    """Each subgraph's patched indices, with p in place of repeats and of those out of range."""
    index = members[..., None] + jnp.arange(-patch, patch + 1)
    covered = jnp.pad(members[..., :-1] + patch, ((0, 0), (1, 0)), constant_values=-1)
    return jnp.where((index > covered[..., None]) & (index < p), index, p).reshape(len(members), -1)


def _least_noncentrality(information: Array, inverses: Array, lengths: Array) -> Array:
    """The least `ξᵀQξ` with |ξ| at least `lengths` outside N, for each subset N."""
    points = stationary_points(information, inverses, 0 * lengths, lengths)
    feasible = ((jnp.abs(points) >= 0.9999 * lengths) | subsets(len(lengths))[:, None]).all(-1)
    return jnp.where(feasible, inner(points @ information, points)[:, 0], jnp.inf).min(1)


def _tests_of(gram: Gram, lengths: Array, filtered: Array, members: Array, patch: int) -> Tests:
    """The statistics (2.19) of these subgraphs. Chunks that hold only padding are skipped."""
    p, size = gram.p, members.shape[1]

    def chunk(some: Array) -> tuple[Array, Array, Array]:
        index = _patches(some, patch, p)
        means = gram.mean_map(index[:, :, None], some[:, None, :])
        weights = solve_small(gram.covariance(index[:, :, None], index[:, None, :]), means)
        information = means.mT @ weights
        inverses = jax.vmap(subset_inverses)(information)
        return (
            weights,
            inverses,
            jax.vmap(_least_noncentrality)(information, inverses, lengths[some]),
        )

    # The design's part comes first, so that responses under vmap share it.
    members = jnp.pad(members, ((0, -len(members) % _CHUNK), (0, 0)), constant_values=p)
    chunks = members.reshape(-1, _CHUNK, size)
    empty = jax.tree.map(
        lambda x: jnp.zeros((len(chunks), *x.shape), x.dtype), jax.eval_shape(chunk, chunks[0])
    )

    def fill(c: Array, done: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.tree.map(lambda whole, part: whole.at[c].set(part), done, chunk(chunks[c]))

    filled = lax.fori_loop(0, (chunks[:, 0, 0] < p).sum(), fill, empty)
    weights, inverses, signal = (x.reshape(-1, *x.shape[2:]) for x in filled)
    data = filtered.at[_patches(members, patch, p)].get(mode="fill", fill_value=0)
    scores = jnp.einsum("swi,sw->si", weights, data)
    explained = jnp.einsum("si,snij,sj->sn", scores, inverses, scores)
    return Tests(members, explained[:, -1:] - explained, signal)


def prepare_tests(gram: Gram, lengths: Array, xty: Array, order: int, patch: int) -> list[Tests]:
    """All the statistics that screening may ask for. `xty` is for columns of unit length."""
    sizes = range(1, min(order, gram.p) + 1)
    # The degree is bounded because the subgraphs of three variables grow as its square.
    neighbours = gram.neighbours(degree=8) if len(sizes) > 1 else jnp.zeros((gram.p, 0), jnp.int32)
    filtered, patch = gram.filter(xty), min(patch, gram.p - 1)
    return [
        _tests_of(gram, lengths, filtered, connected_subgraphs(neighbours, size), patch)
        for size in sizes
    ]


def retained_by(
    tests: list[Tests],
    p: int,
    noise: Array,
    min_signal: Array,
    u2: Array,
    level: Number | None,
    size: Array | None = None,
) -> Array:
    """The variables retained, by thresholds (3.48), or by (2.38) with q̃ = `level`."""
    retained = jnp.zeros(p, bool)
    for members, statistic, signal in tests:
        new = (~subsets(members.shape[1])).sum(1).astype(jnp.float32)
        if level is None:
            threshold = screening_threshold(signal * (min_signal / noise) ** 2, new, u2)
        else:
            threshold = 2 * level * new * jnp.log(count_of(size, p, statistic.dtype))
        passes = (statistic > threshold * noise**2) & (new > 0) & (members[:, :1] < p)
        retained = _accept_in_order(retained, members, passes)
    return retained


def _accept_in_order(retained: Array, members: Array, passes: Array) -> Array:
    """Test each subgraph in turn, given which of its members have been retained by then."""
    can_pass = passes.any(1)
    queue = compact(can_pass, len(members))
    bits = 2 ** jnp.arange(members.shape[1])

    def visit(turn: Array, retained: Array) -> Array:
        nodes = members[queue[turn]]
        inside = retained[nodes]
        return retained.at[nodes].set(inside | passes[queue[turn], (inside * bits).sum()])

    return jnp.asarray(lax.fori_loop(0, can_pass.sum(), visit, retained))
