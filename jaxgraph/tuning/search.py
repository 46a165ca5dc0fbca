"""The warm-started search along falling penalties that every self-tuning estimator uses."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.core.driver import pick
from jaxgraph.core.status import SelectionWarning
from jaxgraph.core.types import Array, Number, is_traced
from jaxgraph.inputs.messages import warn

Fit = TypeVar("Fit")
Warm = TypeVar("Warm")


class Choice(NamedTuple, Generic[Fit]):
    """The fit with the lowest score."""

    fit: Fit
    score: Array
    at_grid_end: Array


class PenaltyPairs(NamedTuple):
    """The paths to search when a method has two penalties. A penalty that is given stays fixed.

    If both are free, there is one path for each of `mixes`, along which the two fall together in
    that proportion. The mixes run from one penalty alone to the other at its full effect, so no
    proportion beyond them needs to be tried.
    """

    given: tuple[Number | None, Number | None]
    largest: tuple[Array, Array]  # where each alone has its full effect
    mixes: Sequence[tuple[float, float]]

    @property
    def paths(self) -> int:
        """How many paths there are to search."""
        free = sum(value is None for value in self.given)
        return len(self.mixes) if free == 2 else free

    def at(self, path: Array, level: Array) -> tuple[Array, ...]:
        """The two penalties."""
        both = all(value is None for value in self.given)
        mix = jnp.array(self.mixes if both else [(1, 1)], self.largest[0].dtype)[path]
        return tuple(
            level * share * largest if value is None else jnp.asarray(value)
            for value, share, largest in zip(self.given, mix, self.largest, strict=True)
        )


class _Walk(NamedTuple, Generic[Fit, Warm]):
    """How far the search has come along one path."""

    step: Array
    warm: Warm
    best: Fit
    score: Array  # of `best`
    best_step: Array
    last_usable: Array  # the last step whose fit did not fail
    last_score: Array
    misses: Array  # rises of the score since `best`


def search(
    evaluate: Callable[[Array, Array, Warm], tuple[Fit, Array, Warm]],
    cold: Warm,
    *,
    paths: int = 1,
    ratio: float,
    patience: int,
    margin: Number,
    smallest: float = 1e-3,
) -> Choice[Fit]:
    """Walk down each path of penalties, and return the fit with the lowest score.

    Args:
        evaluate: Takes the path's number, a level in (0, 1] and a warm start. Returns the fit at
            that share of the largest penalty, its score, and the next warm start. A score of
            infinity counts as a rise; NaN says that the fit failed, and ends the path.
        cold: The warm start for the top of each path.
        paths: How many paths there are.
        ratio: Each level is this multiple of the one before.
        patience: A path ends once the score has risen this many times since its best.
        margin: Scores this close are tied, and the larger penalty wins.
        smallest: The lowest level to try.
    """
    evaluate = jax.jit(evaluate)  # traced once, for the shapes and for the loop
    shapes = jax.eval_shape(evaluate, jnp.int32(0), jnp.float32(1), cold)
    blank, unknown = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes[:2])
    unknown += jnp.inf

    def level(step: Array) -> Array:
        return jnp.float32(ratio) ** step

    def follow(path: Array, choice: Choice[Fit]) -> Choice[Fit]:
        def take(walk: _Walk[Fit, Warm]) -> _Walk[Fit, Warm]:
            fit, score, warm = evaluate(path.astype(jnp.int32), level(walk.step), walk.warm)
            failed, better = jnp.isnan(score), score < walk.score - margin
            rose = (score > walk.last_score + margin) | jnp.isinf(score)
            misses = jnp.where(better, 0, walk.misses + rose)
            return _Walk(
                walk.step + 1,
                warm,
                pick(better | (walk.step == 0), fit, walk.best),
                jnp.where(better, score, walk.score),
                jnp.where(better, walk.step, walk.best_step),
                jnp.where(failed, walk.last_usable, walk.step),
                score,
                jnp.where(failed, patience, misses),
            )

        zero = jnp.int32(0)
        walk = lax.while_loop(
            lambda walk: (walk.misses < patience) & (level(walk.step) >= smallest),
            take,
            _Walk(zero, cold, blank, unknown, zero, zero - 1, unknown, zero),
        )
        found = Choice(walk.best, walk.score, walk.best_step == walk.last_usable)
        return pick((path == 0) | (found.score < choice.score - margin), found, choice)

    return lax.fori_loop(0, paths, follow, Choice(blank, unknown, jnp.array(False)))


def warn_at_grid_end(at_grid_end: Array | bool | None) -> None:
    """Say so if a concrete choice lies at the end of its grid."""
    if at_grid_end is not None and not is_traced(at_grid_end) and at_grid_end:
        warn(
            "The penalty chosen is at the end of those that could be tried, so a better one may "
            "lie beyond it.",
            SelectionWarning,
        )
