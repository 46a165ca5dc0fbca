"""The warm-started search along falling penalties that every self-tuning estimator uses."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.inputs.messages import warn
from jaxgraph.numerics.driver import pick
from jaxgraph.runtime.devices import as_array
from jaxgraph.runtime.types import Array, Number, is_traced, namespace
from jaxgraph.status import SelectionWarning
from jaxgraph.tuning.progress import progress

Fit = TypeVar("Fit")
Warm = TypeVar("Warm")


class Choice(NamedTuple, Generic[Fit]):
    """The fit with the lowest score."""

    fit: Fit
    score: Array
    at_grid_end: Array


class PenaltyPaths(NamedTuple):
    """The paths to search for a method's one or two penalties. One that is given stays fixed.

    If two are free, there is one path for each of `mixes`, along which the two fall together in
    that proportion. The mixes run from one penalty alone to the other at its full effect, so no
    proportion beyond them needs to be tried.
    """

    given: tuple[Number | None, ...]
    largest: tuple[Array, ...]  # where each alone has its full effect
    mixes: Sequence[tuple[float, ...]] = ()

    @property
    def paths(self) -> int:
        """How many paths there are to search."""
        free = sum(value is None for value in self.given)
        return len(self.mixes) if free == 2 else free

    def at(self, path: Array, level: Array) -> tuple[Array, ...]:
        """The penalties at `level` along a path."""
        both = sum(value is None for value in self.given) == 2
        mixes = self.mixes if both else [(1,) * len(self.given)]
        mix = jnp.array(mixes, self.largest[0].dtype)[path]
        return tuple(
            level * share * largest if value is None else jnp.asarray(value)
            for value, share, largest in zip(self.given, mix, self.largest, strict=True)
        )


class Stride(NamedTuple):
    """How a search moves down a path, and when it leaves it."""

    ratio: float  # each level is this multiple of the one before
    patience: int  # a path ends once the score has risen this many times since its best
    margin: Number  # scores this close are tied, and the larger penalty wins
    smallest: float = 1e-3  # the lowest level to try
    plateau: float = 0.0  # a rise does not count while within this share of the best score
    # If set, neighbouring paths are taken to be alike. Each starts this many steps above the best
    # point so far, and wins a tie with those before. One that loses ends the search.
    lead: int | None = None
    long_above: Number = 1.0  # above this level, every other step is left out


class _Walk(NamedTuple, Generic[Fit, Warm]):
    """How far the search has come along one path."""

    first: Array  # the step at which it began
    step: Array
    level: Array
    warm: Warm
    best: Fit
    score: Array  # of `best`
    best_step: Array
    last_usable: Array  # the last step whose fit did not fail
    last_score: Array
    misses: Array  # rises of the score since `best`


class _Search(NamedTuple, Generic[Fit, Warm]):
    path: Array
    walk: _Walk[Fit, Warm]
    choice: Choice[Fit]  # among the paths that are finished
    chosen_step: Array

    @property
    def next_point(self) -> tuple[Array, Array, Warm]:
        return self.path, self.walk.level, self.walk.warm


Evaluate = Callable[[Any, Any, Warm], tuple[Fit, Array, Warm]]


def search(
    evaluate: Evaluate[Warm, Fit], cold: Warm, stride: Stride, *, paths: int = 1
) -> Choice[Fit]:
    """Walk down each path of penalties, and return the fit with the lowest score.

    On concrete data the loop is Python's, so that it can show its progress and be interrupted.

    Args:
        evaluate: A `jax.tree_util.Partial` that compiles its own work. It takes the path's number,
            a level in (0, 1] and a warm start. It returns the fit at that share of the largest
            penalty, its score, and the next warm start. A score of infinity counts as a rise; NaN
            says that the fit failed, and ends the path.
        cold: The warm start for the top of each path.
        paths: How many paths there are.
    """
    top = np.int32(0), np.float32(1), cold
    if is_traced(evaluate, cold):

        def step(state: _Search[Fit, Warm]) -> _Search[Fit, Warm]:
            return _advance(state, evaluate(*state.next_point), cold, stride, paths)

        shapes = jax.eval_shape(evaluate, *top)
        state = _begin(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes[:2]), cold)
        return lax.while_loop(lambda state: state.path < paths, step, state).choice  # type: ignore[no-any-return]
    for count in progress(itertools.count(), "Choosing the penalty"):
        outcome = evaluate(*(state.next_point if count else top))
        state = _advance(
            state if count else _begin(outcome[:2], cold), outcome, cold, stride, paths
        )
        if int(state.path) == paths:
            break
    return state.choice._replace(at_grid_end=as_array(state.choice.at_grid_end))


def _level(stride: Stride, step: Array) -> Array:
    return namespace(step).float32(stride.ratio) ** step.astype(np.float32)  # type: ignore[no-any-return]


def _start(step: Any, level: Any, cold: Warm, like: Choice[Fit]) -> _Walk[Fit, Warm]:
    unknown: Any = np.asarray(np.inf, like.score.dtype)
    return _Walk(step, step, level, cold, like.fit, unknown, step, step - 1, unknown, 0 * step)


def _begin(like: tuple[Fit, Array], cold: Warm) -> _Search[Fit, Warm]:
    nothing: Any = Choice(like[0], np.asarray(np.inf, like[1].dtype), np.False_)  # type: ignore[arg-type]
    zero: Any = np.int32(0)
    return _Search(zero, _start(zero, np.float32(1), cold, nothing), nothing, zero)


@np.errstate(invalid="ignore")  # scores may be infinite
def _advance(
    state: _Search[Fit, Warm],
    outcome: tuple[Fit, Array, Warm],
    cold: Warm,
    stride: Stride,
    paths: int,
) -> _Search[Fit, Warm]:
    (path, old, choice, chosen_step), (fit, score, warm) = state, outcome
    xp = namespace(score)
    score, margin = xp.asarray(score), xp.asarray(stride.margin, score.dtype)
    failed, better = xp.isnan(score), score < old.score - margin
    clear = score > old.score + stride.plateau * xp.abs(old.score)
    rose = (score > old.last_score + margin) & clear | xp.isinf(score)
    step = old.step + 1 + (_level(stride, old.step + 1) > xp.asarray(stride.long_above))
    walk = _Walk(
        old.first,
        step,
        _level(stride, step),
        warm,
        pick(better | (old.step == old.first), fit, old.best),
        xp.where(better, score, old.score),
        xp.where(better, old.step, old.best_step),
        xp.where(failed, old.last_usable, old.step),
        score,
        xp.where(better, 0, old.misses + rose),
    )
    over = failed | (walk.misses >= stride.patience) | (walk.level < stride.smallest)
    found = Choice(walk.best, walk.score, walk.best_step == walk.last_usable)
    wins = over & ((path == 0) | (found.score < choice.score - margin))
    following, first = path + over, 0 * step
    if stride.lead is not None:
        # A path whose first point was its best may be better still above it, so it is walked again.
        again = over & (walk.first > 0) & (walk.best_step == walk.first)
        wins = over & ~again & ((path == 0) | (found.score <= choice.score + margin))
        loses = found.score > choice.score + margin + stride.plateau * xp.abs(choice.score)
        following = xp.where(over & ~again, xp.where(loses, paths, following), path)
        chosen_step = xp.where(wins, walk.best_step, chosen_step)
        first = xp.where(again, 0, xp.maximum(chosen_step - stride.lead, 0))
    walk = pick(over, _start(first, _level(stride, first), cold, choice), walk)
    return _Search(following.astype(np.int32), walk, pick(wins, found, choice), chosen_step)


def warn_at_grid_end(at_grid_end: Array | bool | None) -> None:
    """Say so if a concrete choice lies at the end of its grid."""
    if at_grid_end is not None and not is_traced(at_grid_end) and at_grid_end:
        warn(
            "The penalty chosen is at the end of those that could be tried, so a better one may "
            "lie beyond it.",
            SelectionWarning,
        )
