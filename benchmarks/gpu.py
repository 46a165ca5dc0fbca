"""Compile every estimator for an H100, with no GPU, and print XLA's plan and compile time.

Nothing runs, so that time leaves out autotuning.
It fails if a plan needs more memory than the guard allows for.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

import jaxgraph as jg
from benchmarks.harness import table
from jaxgraph.data import faults as memory

# From NVIDIA's specification of the H100 SXM5.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
}


class Case(NamedTuple):
    fit: Callable[..., Any]
    shapes: list[tuple[int, ...]]


def case(estimator: Any, *shapes: tuple[int, ...]) -> Case:
    return Case(estimator.fit, list(shapes))


CASES = {
    "TIGER, 200 × 2,000": case(jg.TIGER(), (200, 2000)),
    "TIGER, 200 × 5,700": case(jg.TIGER(), (200, 5700)),
    "TIGER, 200 × 20,000": case(jg.TIGER(), (200, 20_000)),
    "TIGER, EM, 200 × 2,000": case(jg.TIGER(missing="em"), (200, 2000)),
    "TIGER, sparse, 200 × 400,000": case(jg.TIGER(sparse=True), (200, 400_000)),
    "THP, 2 × 200 × 2,000": case(jg.THP(), (2, 200, 2000)),
    "THP, 2 × 50,000 × 500": case(jg.THP(), (2, 50_000, 500)),
    "THP, 1 × 200 × 10,000": case(jg.THP(), (1, 200, 10_000)),
    "THP, sparse, 2 × 200 × 100,000": case(jg.THP(sparse=True), (2, 200, 100_000)),
    "HGSL, 2 × 200 × 4,000": case(jg.HGSL(), (2, 200, 4000), (2, 200)),
    "CLIME, 200 × 2,000": case(jg.CLIME(), (200, 2000)),
    "CLIME, 200 × 11,000": case(jg.CLIME(), (200, 11_000)),
    "MPE, 3 × 200 × 2,000": case(jg.MPE(), (3, 200, 2000)),
    "GraphicalLasso, 200 × 2,000": case(jg.GraphicalLasso(), (200, 2000)),
    "GroupGraphicalLasso, 3 × 200 × 2,000": case(jg.GroupGraphicalLasso(), (3, 200, 2000)),
    "FusedGraphicalLasso, 8 × 200 × 1,000": case(jg.FusedGraphicalLasso(), (8, 200, 1000)),
    "LatentGraphicalLasso, 200 × 2,000": case(jg.LatentGraphicalLasso(), (200, 2000)),
    "MatrixGraphs, 2 × 10 × 50 × 1,000": case(jg.MatrixGraphs(), (2, 10, 50, 1000)),
    "TemporalGraph, 1,000 × 1,000": case(jg.TemporalGraph(), (1000, 1000)),
    "TemporalGraph, 3 lags, 20,000 × 200": case(jg.TemporalGraph(lags=3), (20_000, 200)),
    "MixedGraph, binary, 2,000 × 500": case(jg.MixedGraph(kinds="binary"), (2000, 500)),
    "MixedGraph, nominal, 2,000 × 200": case(jg.MixedGraph(kinds="nominal"), (2000, 200)),
    "MixedGraph, one nominal, 500 × 500": case(
        jg.MixedGraph(kinds=["nominal"] + ["continuous"] * 499, levels=30), (500, 500)
    ),
    "CASE, 1,000 × 5,000": case(jg.CASE(), (1000, 5000), (1000,)),
    "ChangePoints, 1,000,000": case(jg.ChangePoints(), (10**6,)),
    "SaRa, 1,000,000": case(jg.SaRa(), (10**6,)),
}


def compile_for_h100(fit: Callable[..., Any], shapes: list[tuple[int, ...]]) -> tuple[Any, ...]:
    """The program, the bytes that the guard asked for, and the CPU seconds to compile it."""
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f"""
        gpu_device_info {{ {fields} cuda_compute_capability {{ major: 9 }} }}
        platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 8 }}
    """
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    asked, guard = [0.0], memory.fits_in_memory
    memory.fits_in_memory = lambda needed: asked.append(needed) or True
    try:
        lowered = jax.jit(fit).lower(
            *(jax.ShapeDtypeStruct(x, "f4", sharding=place) for x in shapes)
        )
    finally:
        memory.fits_in_memory = guard
    start = time.process_time()
    return lowered.compile(), max(asked), time.process_time() - start


def planned_bytes(program: Any) -> int:
    """It leaves out cuSOLVER's workspace."""
    plan = program.memory_analysis()
    held = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    return held - plan.alias_size_in_bytes


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu")
    parser.add_argument("names", nargs="*", help="only the cases that start with one of these")
    names, too_large = tuple(parser.parse_args().names) or ("",), []

    def row(name: str) -> list[str]:
        program, allowed, seconds = compile_for_h100(*CASES[name])
        planned = planned_bytes(program)
        too_large.extend([name] * (0 < allowed < planned))
        sizes = f"{planned / 1e9:.2f} GB", f"{allowed / 1e9:.2f} GB" if allowed else "no guard"
        return [name, *sizes, f"{seconds:.0f} s"]

    header = ["Default call", "XLA's plan", "The guard's allowance", "Compiling, CPU time"]
    table(f"H100, JAX {jax.__version__}", header, (row(x) for x in CASES if x.startswith(names)))
    if too_large:
        sys.exit(f"The guard allows too little for: {'; '.join(too_large)}")


if __name__ == "__main__":
    main()
