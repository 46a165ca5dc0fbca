"""The rules by which a search moves down its paths of penalties, and leaves them."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.types import Array, Number

Fit = TypeVar("Fit")
Warm = TypeVar("Warm")


class Choice(NamedTuple, Generic[Fit]):
    """The fit with the lowest score."""

    fit: Fit
    score: Array
    at_grid_end: Array  # or failures have left part of the grid unseen


class Modelled(NamedTuple, Generic[Warm]):
    """A warm start, with arrays that identify the model that was scored.

    Rough fits of one model score differently, by an error that depends on the method. So a level
    with the same model as the last is neither a gain nor a rise.
    """

    start: Warm
    model: tuple[Array, ...]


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
    least_fall: float = 0.0  # beyond the plateau, a fall of less than this share counts as a rise
    rises_below: Number = 1.0  # above this level, a rise does not count
    # If set, neighbouring paths are taken to be alike. Each starts this many steps above the best
    # point so far, and wins a tie with those before. One that loses ends the search.
    lead: int | None = None
    long_above: Number = 1.0  # above this level, every other step is left out
    # A rise counts once more for each multiple of this, plus a share of the best score's size.
    steep: Number = np.inf
    failures: int = 2  # so many in a row end a path, and the choice then comes with a warning


class _Walk(NamedTuple, Generic[Fit, Warm]):
    """How far the search has come along one path."""

    first: Array  # the step at which it began
    step: Array
    warm: Warm
    best: Fit
    score: Array  # of `best`
    best_step: Array
    after_best: Array  # the step that follows it
    open_ended: Array  # whether the level after `best` has no score
    last_score: Array  # of the last fit that did not fail
    misses: Array  # rises of the score since `best`
    failures: Array  # since that fit


class Search(NamedTuple, Generic[Fit, Warm]):
    path: Array
    walk: _Walk[Fit, Warm]
    choice: Choice[Fit]  # among the paths that are finished
    chosen_step: Array
    cut_short: Array  # whether failures have ended a path


Evaluate = Callable[[Any, Any, Warm], tuple[Fit, Array, Warm]]


def best_of(ends: list[Search[Fit, Warm]], stride: Stride, xp: Any = jnp) -> Choice[Fit]:
    """Among searches of separate paths. A tie goes to the earlier."""
    choice, cut_short = ends[0].choice, ends[0].cut_short
    for end in ends[1:]:
        new, old, margin = map(xp.asarray, (end.choice.score, choice.score, stride.margin))
        choice, cut_short = pick(new < old - margin, end.choice, choice), cut_short | end.cut_short
    return choice._replace(at_grid_end=choice.at_grid_end | cut_short)


@jit("function", "paths", "abreast", "ahead")
def in_one_program(
    function: Callable[..., tuple[Fit, Array, Warm]],
    arguments: tuple[Any, ...],
    cold: Warm,
    stride: Stride,
    paths: int,
    abreast: bool,
    ahead: int,
) -> Choice[Fit]:
    """Walk the paths in turn or `abreast`, fitting `ahead` levels at once from one warm start."""
    State = Search[Any, Any]
    evaluate = jax.jit(partial(function, *arguments))

    def one_batch(start: State) -> State:
        steps = [start.walk.step]
        if ahead == 1:
            outcome = evaluate(start.path, level_at(stride, steps[0]), start.walk.warm)
            return take_level(start, outcome, cold, stride, paths)
        while len(steps) < ahead:
            steps.append(_next_step(stride, steps[-1]))
        fit_levels = jax.vmap(evaluate, (None, 0, None))
        outcomes = fit_levels(start.path, level_at(stride, jnp.stack(steps)), start.walk.warm)

        def take(state: State, point: tuple[Array, Any]) -> tuple[State, None]:
            due = (state.path == start.path) & (state.walk.step == point[0])
            return pick(due, take_level(state, point[1], cold, stride, paths), state), None

        return lax.scan(take, start, (jnp.stack(steps), outcomes))[0]

    def along(first: Array, count: int) -> State:
        state = begin_search(first, jax.tree.map(jnp.zeros_like, shapes[:2]), cold)
        return lax.while_loop(lambda state: state.path < first + count, one_batch, state)

    shapes = jax.eval_shape(evaluate, jnp.int32(0), jnp.float32(1), cold)
    if not abreast:
        return best_of([along(jnp.int32(0), paths)], stride)
    ends = jax.vmap(partial(along, count=1))(jnp.arange(paths, dtype=jnp.int32))
    return best_of([jax.tree.map(itemgetter(path), ends) for path in range(paths)], stride)


def level_at(stride: Stride, step: Any, xp: Any = jnp) -> Array:
    """The share of the largest penalty at a step."""
    return xp.float32(stride.ratio) ** step.astype(np.float32)  # type: ignore[no-any-return]


def _next_step(stride: Stride, step: Array, xp: Any = jnp) -> Array:
    return step + 1 + (level_at(stride, step + 1, xp) > xp.asarray(stride.long_above))  # type: ignore[no-any-return]


def _start(step: Any, cold: Warm, like: Choice[Fit]) -> _Walk[Fit, Warm]:
    unknown: Any = np.asarray(np.inf, like.score.dtype)
    return _Walk(
        step, step, cold, like.fit, unknown, step, step, step >= 0, unknown, 0 * step, 0 * step
    )


def begin_search(path: Any, like: tuple[Fit, Array], cold: Warm) -> Search[Fit, Warm]:
    """A search at the top of `path`, for fits and scores `like` these."""
    no: Any = np.False_
    nothing: Any = Choice(like[0], np.asarray(np.inf, like[1].dtype), no)  # type: ignore[arg-type]
    zero: Any = np.int32(0)
    return Search(path, _start(zero, cold, nothing), nothing, zero, no)


@np.errstate(invalid="ignore")  # scores may be infinite
def take_level(
    state: Search[Fit, Warm],
    outcome: tuple[Fit, Array, Warm],
    cold: Warm,
    stride: Stride,
    paths: int,
    xp: Any = jnp,
) -> Search[Fit, Warm]:
    """Take in one level's fit, score and warm start. On the host, `xp` is NumPy."""
    (path, old, choice, chosen_step, cut_short), (fit, score, warm) = state, outcome
    score, margin = xp.asarray(score), xp.asarray(stride.margin, score.dtype)
    same: Any = np.False_
    if isinstance(warm, Modelled) and isinstance(old.warm, Modelled):
        same = xp.stack(list(map(xp.array_equal, warm.model, old.warm.model))).all()
        same &= xp.isfinite(score + old.last_score)
        # The error drifts along a path, so the next model is compared with the latest score.
        old = old._replace(score=xp.where(same & (old.score == old.last_score), score, old.score))
    failed, better = xp.isnan(score), (score < old.score - margin) & ~same
    clear = score > old.score + stride.plateau * xp.abs(old.score)
    # In float32 one graph's score varies by up to this share between fits, which is no rise.
    noise = xp.maximum(margin, 1e-4 * xp.abs(score))
    level = level_at(stride, old.step, xp)
    counts = clear & ~same & (level <= xp.asarray(stride.rises_below))
    held = score > old.last_score + noise - stride.least_fall * xp.abs(score)
    rose = held & counts | xp.isinf(score)
    # No path has been seen to come back from rises of several times 5% of its gain.
    steepness = (score - old.score) / (xp.asarray(stride.steep) + 0.05 * xp.abs(old.score))
    further = xp.where(rose & (steepness >= 1), xp.minimum(steepness, stride.patience), 0)
    closes = ~failed & (old.step == old.after_best)
    step = _next_step(stride, old.step, xp)
    walk = _Walk(
        old.first,
        step,
        pick(failed, old.warm, warm),
        pick(better | (old.step == old.first), fit, old.best),
        xp.where(better, score, old.score),
        xp.where(better, old.step, old.best_step),
        xp.where(better, step, old.after_best),
        better | old.open_ended & ~closes,
        xp.where(failed, old.last_score, score),
        xp.where(better, 0, old.misses + rose + further.astype(np.int32)),
        xp.where(failed, old.failures + 1, 0),
    )
    given_up, lowest = (
        walk.failures >= stride.failures,
        level_at(stride, walk.step, xp) < stride.smallest,
    )
    over = given_up | lowest | (walk.misses >= stride.patience)
    found = Choice(walk.best, walk.score, walk.open_ended)
    wins = over & ((path == 0) | (found.score < choice.score - margin))
    following, first = path + over, 0 * walk.step
    if stride.lead is not None:
        # A path whose first point was its best may be better still above it, so it is walked again.
        again = over & (walk.first > 0) & (walk.best_step == walk.first)
        wins = over & ~again & ((path == 0) | (found.score <= choice.score + margin))
        loses = found.score > choice.score + margin + stride.plateau * xp.abs(choice.score)
        following = xp.where(over & ~again, xp.where(loses, paths, following), path)
        chosen_step = xp.where(wins, walk.best_step, chosen_step)
        first = xp.where(again, 0, xp.maximum(chosen_step - stride.lead, 0))
    walk, choice = pick(over, _start(first, cold, choice), walk), pick(wins, found, choice)
    return Search(following.astype(np.int32), walk, choice, chosen_step, cut_short | given_up)
