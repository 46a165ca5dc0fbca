"""Derivatives of a solver's answer, from its optimality conditions and not from its steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import Progress, begin, iterate
from jaxgraph._core.numerics.linalg import conjugate_gradients
from jaxgraph._core.target import with_own_rules
from jaxgraph._core.types import Array

T = TypeVar("T")
Linear = Callable[[Array], Array]
Dot = Callable[[Array, Array], Array]

# Only a guard against a singular Hessian: conjugate gradients need tens of steps as a rule.
_MOST_STEPS = 10_000
# Normal equations lose half the digits, which so many rounds of refinement win back.
_REFINEMENTS = 3
# A solve stops at so many units of rounding: in float32 the solution itself is no closer.
_ROUNDINGS = 3000


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _guard(tree: Any, what: str) -> Any:
    return tree


@_guard.defjvp
def _refuse(what: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"jaxgraph has no derivative for {what}. Derivatives exist for the estimates of TIGER, THP "
        "and HGSL, and of the graphical lassos, MatrixGraphs, MPE and CLIME at given penalties. "
        "To treat a fit as a constant, apply jax.lax.stop_gradient to its inputs."
    )


def no_derivative(tree: T, what: str) -> T:
    """Return `tree` unchanged. Differentiating through it raises an error that names `what`."""
    return jax.tree.map(lambda leaf: _guard(leaf, what), tree)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiate_as(formula: Callable[[Any, Any], Any], value: Any, inputs: Any) -> Any:
    """Return `value` unchanged, but give it a derivative with respect to `inputs`.

    The derivative is that of `formula(value, inputs)`, which is evaluated only when one is asked
    for. This is how a solver's answer gets a derivative that never sees the solver's loop.
    """
    return value


@differentiate_as.defjvp
@with_own_rules
def _by_formula(formula: Callable[[Any, Any], Any], primals: Any, tangents: Any) -> Any:
    value = differentiate_as(formula, *primals)
    fixed = lax.stop_gradient(value)  # the formula holds nearby too, so it has every derivative
    return value, jax.jvp(partial(formula, fixed), (primals[1],), (tangents[1],))[1]


def follow(
    condition: Callable[..., Array],
    solution: Array,
    inputs: tuple[Any, ...],
    free: Array | Linear,
    trusted: Array,
    dot: Dot,
    precondition: Linear = lambda remainder: remainder,
) -> Array:
    """Return `solution` with the derivatives that the implicit function theorem gives it.

    `condition(solution, *inputs)` is the gradient of an objective, and is zero on the `free`
    entries. As the inputs change, those entries move to keep it zero and the others stay put.
    In place of a mask, `free` may be the projection on the directions that can move.
    The derivative is NaN unless the solution is `trusted` and the Hessian can be inverted.
    """
    project = free if callable(free) else lambda x: jnp.where(free, x, 0)

    def on_free(function: Linear, x: Array) -> Array:
        return project(function(project(x))) + (x - project(x))

    def equations(x: Array) -> Array:
        return on_free(lambda move: condition(solution + move, *inputs), x - solution)

    def solve(hessian: Linear, target: Array, eps: float) -> tuple[Array, Array]:
        roughly, tol = partial(on_free, precondition), _ROUNDINGS * eps
        answer = conjugate_gradients(
            hessian, target, tol=tol, max_iter=_MOST_STEPS, dot=dot, precondition=roughly
        )
        return answer, hessian(answer) - target

    return _root(equations, solution, trusted, dot, solve)


def follow_saddle(
    equations: Linear, solution: Array, trusted: Array, dot: Dot, guess: Linear = jnp.zeros_like
) -> Array:
    """`follow`, for equations whose Jacobian is neither symmetric nor definite.

    If it is singular, the solution makes the least move that keeps them true. `guess` applies its
    inverse wherever that is known and symmetric, and is zero elsewhere.
    """

    def solve(jacobian: Linear, target: Array, eps: float) -> tuple[Array, Array]:
        tol = eps**0.75

        def back(x: Array) -> Array:
            return jax.linear_transpose(jacobian, target)(x)[0]  # type: ignore[no-any-return]

        first = lax.fori_loop(0, 2, lambda _, x: x + guess(target - jacobian(x)), 0 * target)
        unknown = dot(first, first) == 0

        def judged(x: Array) -> Progress[tuple[Array, Array]]:
            left = back(target - jacobian(x))
            return begin((x, left), jnp.sqrt((unknown * dot(left, left)).max()))

        def refine(state: tuple[Array, Array], _: Array) -> Progress[tuple[Array, Array]]:
            x, left = state
            size = jnp.sqrt(dot(left, left))
            move = conjugate_gradients(
                lambda y: back(jacobian(y)),
                jnp.where(unknown & (size > tol), left / size, 0),
                tol=tol ** (1 / _REFINEMENTS),
                max_iter=_MOST_STEPS,
                dot=dot,
            )
            return judged(x + size * move)

        return iterate(refine, judged(first), tol=tol, max_iter=_REFINEMENTS).state

    return _root(equations, solution, trusted, dot, solve)


def _root(
    equations: Linear,
    solution: Array,
    trusted: Array,
    dot: Dot,
    solve: Callable[[Linear, Array, float], tuple[Array, Array]],
) -> Array:
    eps = float(jnp.finfo(solution.dtype).eps)

    def checked(apply: Linear, target: Array) -> Array:
        size = jnp.sqrt(dot(target, target))
        unit = target / jnp.where(size > 0, size, 1)
        answer, error = solve(apply, unit, eps)
        # A failed fit that the loss does not use must not spoil the gradient of the others.
        sound = trusted & (dot(error, error) < eps**0.5)
        return jnp.where(size == 0, 0, jnp.where(sound, answer * size, jnp.nan))

    linear = partial(lax.custom_linear_solve, solve=checked, transpose_solve=checked)
    return lax.custom_root(equations, solution, lambda _, x: x, linear)  # type: ignore[no-any-return]
