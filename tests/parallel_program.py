"""Compares sharded fits with plain ones. It runs in its own process, which fixes its devices."""

import re
import sys

import jax
import numpy as np
import pandas as pd
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxgraph as jg
from jaxgraph._check import check
from jaxgraph._core.target import as_accelerator
from jaxgraph._core.types import replace
from tests import data
from tests.oracles import likelihood


def compare(estimator, given, mesh=None):
    sharded = jg.parallel.shard(estimator, mesh).fit(given)
    assert sharded.converged and len(sharded.edges())
    np.testing.assert_allclose(
        sharded.precision, estimator.fit(given).precision, rtol=3e-3, atol=1e-2
    )


def loops(function, argument):
    """The array shapes that the compiled program's loops carry."""
    text = jax.jit(function).lower(argument).compile().as_text()
    return set(
        re.findall(
            r"f32\[([\d,]+)\]", " ".join(line for line in text.splitlines() if " while(" in line)
        )
    )


def check_replicates():
    replicates = np.stack([data.chain(50, 8, seed) for seed in range(11)]).astype(np.float32)
    fits = jg.parallel.map_replicates(jg.TIGER().fit, replicates, chunk=2)
    np.testing.assert_allclose(
        fits.precision, jax.vmap(jg.TIGER().fit)(replicates).precision, atol=1e-3
    )


def check_matrix_graphs(subjects):
    """A mesh takes products and one CPU sweeps, so they share only what `tol` certifies."""
    estimator = jg.MatrixGraphs(penalty=1, group_penalty=1)
    omega = np.asarray(jg.parallel.shard(estimator).fit(subjects).precision, float)
    assert ((omega != 0) == (estimator.fit(subjects).precision != 0)).all()
    pooled = np.array([likelihood.pooled_correlation(group) for group in subjects])
    rate = np.sqrt(np.log(37) / 100)
    sizes = abs(omega), np.linalg.norm(omega, axis=0)
    slopes = (np.maximum(rate - size / 2, 0) for size in sizes)
    assert likelihood.violation(pooled, omega, *slopes) < estimator.tol + 1e-5
    # The default `tol` leaves the largest entries free by 0.5%, more than `compare` allows.
    compare(jg.MatrixGraphs(penalty=1, group_penalty=1, tol=1e-4), subjects)


def check_sparse(mesh=None):
    """Each device keeps its own nodes alone, and the edges are those of one device."""
    groups = data.chains([100] * 2, 45)
    for estimator, given in (jg.TIGER(sparse=True), groups[0]), (jg.THP(sparse=True), groups):
        fit = jg.parallel.shard(estimator, mesh).fit(given)
        # THP also keeps the rows and its enlarged regressions, whole.
        lists = (x for x in jax.tree.leaves(replace(fit, _enlarged=None)) if x.ndim == 3)
        held = {x.addressable_shards[0].data.shape[1] for x in lists}
        assert fit.converged and held == {-(-45 // jax.device_count())}
        pd.testing.assert_frame_equal(fit.edges(), estimator.fit(given).edges(), rtol=1e-3)


def check_meshes():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, estimator = jax.make_mesh((2, 2), ("a", "b")), jg.TIGER()
    automatic = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
    stack = np.stack([data.chain(60, 12, seed) for seed in range(4)]).astype(np.float32)
    expected = np.stack([estimator.fit(rows).precision for rows in stack])

    def put(array, *spec, on=mesh):
        return jax.device_put(array, NamedSharding(on, PartitionSpec(*spec)))

    def check_idioms():
        for fit in (
            estimator.fit(put(stack[0], "a", "b")),
            jax.jit(estimator.fit)(put(stack[0], "a", "b")),
            jg.parallel.shard(estimator).fit(put(stack[0], None, "a")),
            jax.jit(jg.parallel.shard(estimator, mesh).fit)(put(stack[0], None, "a")),
        ):
            np.testing.assert_allclose(fit.precision + 0, expected[0], atol=1e-3)
            assert len(fit.edges()) >= 11
        batched = jax.jit(jax.vmap(estimator.fit))(put(stack, "a"))
        assert batched.precision.sharding.spec[0] == "a"
        for fits in (batched, jg.parallel.map_replicates(estimator.fit, put(stack, "a"))):
            np.testing.assert_allclose(fits.precision + 0, expected, atol=1e-3)

    check_idioms()
    with jax.set_mesh(mesh):
        check_idioms()
        check_sparse()
        pairs = put(np.stack([stack, stack[::-1]], 1), "a")
        assert jax.jit(jax.vmap(jg.THP().fit))(pairs).chi_test().reject(0.1, "fdr")[:, 0, 1].all()
    fit = jax.jit(estimator.fit)(put(stack[0], None, "x", on=automatic))
    np.testing.assert_allclose(fit.precision, expected[0], atol=1e-3)
    # Here the program is split only after it has been traced.
    by_rows = NamedSharding(automatic, PartitionSpec("x"))
    for own in estimator, jg.GraphicalLasso(penalty=0.2):
        split = jax.jit(lambda rows, own=own: own.fit(rows).precision, out_shardings=by_rows)
        np.testing.assert_allclose(split(stack[0]), own.fit(stack[0]).precision, atol=1e-3)

    device = jax.devices()[2]
    fit = jg.THP().fit({"z": jax.device_put(stack[0], device), "a": stack[1]})
    assert fit.precision.devices() == fit.chi_test().p_value.devices() == {device}
    assert fit.groups == ("z", "a")
    assert check(["TIGER", "on-device"], 12)  # the last device against the first


def check_placed_replicates():
    stack, device = np.arange(15, dtype=np.float32).reshape(5, 3), jax.devices()[2]
    there, everywhere = jax.device_put(stack, device), jax.make_mesh((4,), ("x",))

    def used(replicates, **more):
        sums = jg.parallel.map_replicates(jax.numpy.sum, replicates, **more)
        np.testing.assert_array_equal(sums, stack.sum(1))
        return sums.devices()

    for forced in False, True:
        with as_accelerator(forced):
            assert used(there) == {device}
            assert used(stack) == used(there, mesh=everywhere) == set(jax.devices())
            with jax.default_device(jax.devices()[1]):
                assert used(stack) == {jax.devices()[1]} and used(there) == {device}
            with jax.set_mesh(everywhere):
                assert used(there) == set(jax.devices())


def check_manual_axes():
    """Inside the caller's own `shard_map`, with its checks on."""
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, by_device = jax.make_mesh((4,), ("x",), (AxisType.Auto,)), PartitionSpec("x")
    stack = np.stack([data.chain(60, 6, seed) for seed in range(4)]).astype(np.float32)

    def each(function):
        return jax.vmap(function, (0, None))

    def split(function):
        specs = {"in_specs": (by_device, PartitionSpec()), "out_specs": by_device}
        return jax.shard_map(each(function), mesh=mesh, **specs)

    def size(rows, penalty):
        return (jg.TIGER(penalty=penalty).fit(rows).precision ** 2).sum()

    def with_gradients(mapped):
        return jax.jit(jax.value_and_grad(lambda *x: mapped(*x).sum(), (0, 1)))(stack, 0.2)

    found, expected = (jax.tree.leaves(with_gradients(way(size))) for way in (split, each))
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-3, atol=1e-3)

    steps = (stack[..., 0] + 9 * (np.arange(60) >= 30)).astype(np.float32)
    means = jax.jit(split(lambda y, _: jg.SaRa().fit(y).mean))(steps, 0.0)
    assert ((np.diff(means) != 0) == (np.arange(59) == 29)).all()


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    groups = np.stack(data.chains([100] * 3, 37)).astype(np.float32)
    compare(jg.TIGER(refit=True), groups[0], jax.make_mesh((2, 2), ("a", "b")))
    compare(jg.THP(), groups)
    compare(jg.MPE(penalty=0.2), groups)
    compare(jg.CLIME(), groups[0, :, :10])
    compare(jg.FusedGraphicalLasso(penalty=0.1, fusion_penalty=0.05), groups)
    check_matrix_graphs(groups.reshape(3, 5, 20, 37))
    check_replicates()
    check_placed_replicates()
    # Each device iterates on the coefficients of 10 of the 37 nodes.
    assert "3,10,37" in loops(jg.parallel.shard(jg.THP(correction="none")).fit, groups)
    assert "3,10,37" not in loops(jg.THP(correction="none").fit, groups)


def two_processes(rank):
    address = "127.0.0.1:29517"  # the caller's network namespace has nothing but loopback
    jax.distributed.initialize(
        address,
        2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=60,
    )
    assert jax.device_count() == 2 and jax.local_device_count() == 1
    groups = data.chains([100] * 3, 21)
    compare(jg.THP(), groups)
    compare(jg.GroupGraphicalLasso(penalty=0.1, group_penalty=0.05), groups)
    check_sparse()
    check_replicates()


if __name__ == "__main__":
    parts = {"devices": four_devices, "meshes": check_meshes, "manual": check_manual_axes}
    two_processes(int(sys.argv[1])) if sys.argv[1].isdigit() else parts[sys.argv[1]]()
