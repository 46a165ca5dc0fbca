"""Run a function's CUDA branch on the CPU, and count what a GPU would have to do.

The function's program is rebuilt so that each body of a loop or a branch reports to the host
whenever it runs. What a body holds is known from its equations.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Literal

from jaxgraph._core.target import as_accelerator

FACTORISATIONS = {"cholesky", "lu", "geqrf", "qr"}
SPECTRAL = {"eigh", "svd"}
# Elementwise work fuses with these, so it is not counted.
KERNELS = "dot_general", "reduce", "arg", "cum", "scatter", "sort", "top_k", "triangular_solve"
# A GPU decomposes a matrix up to this size in one small kernel.
SMALL_MATRIX = 32


class Counts(NamedTuple):
    """A batch is one call."""

    turns: int = 0  # of loops that stop on the data, each of which waits for the host
    kernels: int = 0
    flop: int = 0  # in matrix products
    factorisations: int = 0
    eigendecompositions: int = 0


def count(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Counts]:
    """The function's answer by a GPU's methods, and the work that it took."""
    with as_accelerator(True):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    reports: list[Counter[str]] = []
    leaves = jax.jit(partial(_reporting, program, reports, 0))(*jax.tree.leaves(arguments))
    jax.block_until_ready(leaves)
    jax.effects_barrier()
    return jax.tree.structure(shapes).unflatten(leaves), Counts(**sum(reports, Counter()))


def _reporting(program: Any, reports: list[Counter[str]], turns: int, *inputs: Any) -> list[Any]:
    held = Counter(turns=turns)
    outputs = _evaluate(program, inputs, held, reports)
    if held.total():
        jax.debug.callback(lambda: reports.append(held))
    return outputs


def _evaluate(program: Any, inputs: Any, held: Counter[str], reports: list[Counter[str]]) -> Any:
    """Trace `program`, and add to `held` the work that every run of it does."""
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def value(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    def rebuilt(body: ClosedJaxpr, turns: int = 0) -> ClosedJaxpr:
        return jax.make_jaxpr(partial(_reporting, body, reports, turns))(*body.in_avals)

    for equation in jaxpr.eqns:
        primitive, settings = equation.primitive, dict(equation.params)
        operands, called = list(map(value, equation.invars)), None
        match primitive.name:
            case "cond" if settings.get("branches_platforms"):
                called, operands = _cuda_branch(settings), operands[1:]
            case "cond":
                settings["branches"] = tuple(map(rebuilt, settings["branches"]))
            case "while":
                settings["body_jaxpr"] = rebuilt(settings["body_jaxpr"], turns=1)
            case "scan":
                settings["jaxpr"] = rebuilt(settings["jaxpr"])
            case "custom_linear_solve":
                parts = settings["jaxprs"]
                settings["jaxprs"] = parts._replace(solve=rebuilt(parts.solve))
            case name if name != "reduce":  # whose program only combines two entries
                called = settings.get("jaxpr") or settings.get("call_jaxpr") or settings.get("call")
        if called is not None:
            outputs = _evaluate(called, operands, held, reports)
        else:
            held.update(_work_of(equation))
            apply = partial(primitive.bind, **settings)
            in_lapack = primitive.name in {*FACTORISATIONS, *SPECTRAL, "triangular_solve"}
            outputs = _one_at_a_time(apply, operands) if in_lapack else apply(*operands)
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(value, jaxpr.outvars))


def _cuda_branch(settings: dict[str, Any]) -> ClosedJaxpr:
    pairs = zip(settings["branches_platforms"], settings["branches"], strict=True)
    return next(branch for platforms, branch in pairs if "cuda" in (platforms or ["cuda"]))


def _one_at_a_time(apply: Callable[..., Any], matrices: list[Any]) -> Any:
    """Batched LAPACK calls can deadlock jaxlib's CPU runtime."""
    if matrices[0].ndim == 2:
        return apply(*matrices)
    return jax.lax.map(partial(_one_at_a_time, apply), matrices)


def _work_of(equation: Any) -> dict[str, int]:
    name = equation.primitive.name
    if name in FACTORISATIONS | SPECTRAL:
        kind = "eigendecompositions" if name in SPECTRAL else "factorisations"
        return {kind: int(equation.invars[0].aval.shape[-1] > SMALL_MATRIX)}
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        length = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        return {"kernels": 1, "flop": 2 * length * equation.outvars[0].aval.size}
    return {"kernels": int(name.startswith(KERNELS))}
