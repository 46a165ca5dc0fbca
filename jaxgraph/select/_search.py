"""The warm-started search along falling penalties that every self-tuning estimator uses."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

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
    """Paths through two penalties, of which any that is given stays fixed.

    If both are free, each path keeps them in one proportion. The mixes reach the natural limits
    of that proportion, so there is nothing beyond them to try.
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


class _Walk(NamedTuple):
    step: Array
    warm: Any
    best: Any
    score: Array
    best_step: Array
    last_usable: Array
    last_score: Array
    misses: Array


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
    """Minimise the score of `evaluate(path, level, warm) -> (fit, score, warm)`.

    On each path the level falls from 1 by `ratio` a step, until the score has risen `patience`
    times since its best. So the grid extends itself, as far as `smallest`. Differences within
    `margin` count as ties, which go to the larger penalty. A score of infinity is a miss; NaN says
    that the fit failed, and ends the path.
    """
    evaluate = jax.jit(evaluate)  # traced once, for the shapes and for the loop
    shapes = jax.eval_shape(evaluate, jnp.int32(0), jnp.float32(1), cold)
    blank, unknown = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes[:2])
    unknown += jnp.inf

    def level(step: Array) -> Array:
        return jnp.float32(ratio) ** step

    def follow(path: Array, choice: Choice[Fit]) -> Choice[Fit]:
        def take(walk: _Walk) -> _Walk:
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
