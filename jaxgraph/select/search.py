"""Run a search along falling penalties: in one program, or level by level from the host."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.launch import devices, is_traced, launched, progress, side_by_side
from jaxgraph._core.launch.program import is_at_top_level
from jaxgraph._core.launch.threads import threads_for_nodes
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.settings import AnySettings, penalty_is_free
from jaxgraph._core.status import SelectionWarning, warn
from jaxgraph._core.target import FILLED, by_platform
from jaxgraph._core.types import Array, Number, Route, record, replace, static
from jaxgraph.data.sample import Sample
from jaxgraph.select.walk import (
    Choice,
    Evaluate,
    Fit,
    Modelled,
    Search,
    Stride,
    Warm,
    begin_search,
    best_of,
    in_one_program,
    level_at,
    take_level,
)


class Chosen(NamedTuple):
    """What a search has settled on."""

    settings: dict[str, Any]
    start: Any = None  # for the final solve


def choose_and_solve(
    choose: Callable[[AnySettings, Sample, Route], Choice[Chosen]],
    solve: Callable[[AnySettings, Sample, Route, Any], Fit],
    settings: AnySettings,
    sample: Sample,
    route: Route,
    start: Any,
) -> Fit:
    """`solve` at the penalties that `choose` finds, unless all were given."""

    def both(settings: AnySettings, sample: Sample, route: Route, start: Any) -> Fit:
        (chosen, warm), _, at_grid_end = choose(settings, sample, route)
        result = solve(replace(settings, **chosen), sample, route, start if warm is None else warm)
        return replace(result, _at_grid_end=at_grid_end)

    if not penalty_is_free(settings):
        return solve(settings, sample, route, start)
    if not is_traced(settings, sample):
        return both(settings, sample, route, start)
    settings, sample, start = no_derivative((settings, sample, start), "a fit that tunes itself")
    return in_turn_on_cpu(both)(settings, sample, route, start)


def search(
    evaluate: Evaluate[Warm, Fit], cold: Warm, stride: Stride, *, paths: int = 1, ahead: int = 1
) -> Choice[Fit]:
    """Walk down each path of penalties, and return the fit with the lowest score.

    An accelerator that one fit would leave idle walks the paths together, several levels at a time.
    It reads their scores in the same order, so it makes the same choice. Otherwise, on concrete
    data, the loop is Python's, so that it can show its progress and be interrupted.

    Args:
        evaluate: A `jax.tree_util.Partial` that compiles its own work. It takes the path's number,
            a level in (0, 1] and a warm start. It returns the fit at that share of the largest
            penalty, its score, and the next warm start. A score of infinity counts as a rise. NaN
            says that the fit failed, and the level is passed over.
        cold: The warm start for the top of each path.
        paths: How many paths there are.
        ahead: The most levels that may be fitted at once, from one warm start.
    """
    size = max((x.size for x in jax.tree.leaves(cold)), default=1)
    room, independent = FILLED.how_many_fit(size), stride.lead is None and paths > 1
    abreast = independent and paths <= room
    ahead = min(ahead, room // paths if abreast else room)
    given: Any = evaluate
    walk = partial(launched(in_one_program), given.func, given.args, cold, stride, paths)
    in_turn, in_batches = partial(walk, False, 1), partial(walk, abreast, ahead)
    if not is_at_top_level():
        return by_platform(cpu=in_turn, default=in_batches) if abreast or ahead > 1 else in_turn()
    if (abreast or ahead > 1) and not devices.uses_cpu_methods():
        return in_batches()
    threaded = independent and threads_for_nodes(math.isqrt(size)) > 1
    choice = _from_the_host(evaluate, cold, stride, paths, threaded)
    return choice._replace(at_grid_end=devices.as_array(choice.at_grid_end))


def _from_the_host(
    evaluate: Evaluate[Warm, Fit], cold: Warm, stride: Stride, paths: int, abreast: bool
) -> Choice[Fit]:
    """If `abreast`, each path has a thread. They meet after every level."""
    count = 1 if abreast else paths
    states: dict[int, Any] = dict.fromkeys(range(0, paths, count))

    def one_level(first: int) -> Search[Fit, Warm]:
        if state := states[first]:
            outcome = evaluate(state.path, level_at(stride, state.walk.step, np), state.walk.warm)
        else:
            outcome = evaluate(np.int32(first), level_at(stride, np.int32(0), np), cold)
            state = begin_search(np.int32(first), outcome[:2], cold)
        return take_level(state, outcome, cold, stride, paths, np)

    going = list(states)
    for _ in progress(itertools.count(), "Choosing the penalty"):
        new = side_by_side(one_level, going) if abreast else [one_level(0)]
        states.update(zip(going, new, strict=True))
        if not (going := [first for first in going if states[first].path < first + count]):
            break
    return best_of(list(states.values()), stride, np)


def by_suitable_solver(
    evaluate: Callable[..., Any], route: Route, *arguments: Any
) -> Evaluate[Any, Any]:
    """For `search`: `evaluate(*arguments, path, level, warm, route)`, by the method that suits.

    Down a path the answers fill up. Once sweeps are the slower, or fail, dual ascent takes over.
    Only a plain call can leave a method out of its program, so under a trace the sweeps go on.
    """
    return Partial(_by_suitable_method, _Function(function=evaluate), route, *arguments)


@record
class _Function:
    function: Callable[..., Any] = static()


def _by_suitable_method(evaluate: _Function, route: Route, *arguments: Any) -> Any:
    if not is_at_top_level() or not devices.uses_cpu_methods():
        return evaluate.function(*arguments, route)
    warm = arguments[-1].start if isinstance(arguments[-1], Modelled) else arguments[-1]
    if not np.asarray(warm.switch_solver).any():
        outcome = evaluate.function(*arguments, route)
        if not np.isnan(np.asarray(outcome[1])):
            return outcome
    return evaluate.function(*arguments, replace(route, resumes=True))


def warn_at_grid_end(at_grid_end: Array | bool | None) -> None:
    """Say so if a concrete choice lies at the end of its grid."""
    if at_grid_end is not None and not is_traced(at_grid_end) and at_grid_end:
        warn(
            "The penalty chosen is at the end of those that could be tried, or fits failed before "
            "the search was over, so a better one may lie beyond it.",
            SelectionWarning,
        )


def steep_rise(sample: Sample) -> Number:
    """A rise of an information criterion that no bunch of edges explains."""
    return 100.0 + (sample.scale.shape[1] if sample.size is None else sample.size)
