"""Work follows the device that will do it. Meshes are tested in `parallel_program`."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph._core.blocks import in_blocks
from jaxgraph._core.launch import compiled, devices, keys, threads
from jaxgraph._core.launch.program import sees_failures
from jaxgraph._core.numerics import factor, segments
from jaxgraph._core.target import ACCELERATOR, as_accelerator, by_platform
from jaxgraph._core.types import Route
from jaxgraph.data import faults as memory
from jaxgraph.data import summary
from tests import data


@pytest.fixture
def forced():
    with as_accelerator(True):
        yield


def lowered(function, shape, platform):
    rows = jax.ShapeDtypeStruct(shape, np.float32)
    return jax.export.export(jax.jit(function), platforms=[platform])(rows).mlir_module()


@pytest.mark.quick
def test_blocks_suit_the_platform_that_is_compiled_for():
    def squares(matrix):
        return in_blocks(lambda nodes: jnp.sin(matrix[None, nodes]), jnp.arange(2048), 2048)

    for platform, block in (("cpu", 128), ("cuda", 2048)):
        (line,) = (x for x in lowered(squares, (2048, 2048), platform).splitlines() if "sine" in x)
        assert f"<1x{block}x2048xf32>" in line


def test_forced_methods_have_their_own_programs_in_every_thread():
    def which(x):
        return by_platform(x, cpu=lambda x: x, default=lambda x: -x)

    which.__module__, which.__qualname__ = "jaxgraph.test", "which"  # so that it is stored
    program, seen = compiled()(which), []
    for wanted in (False, True, False):
        with as_accelerator(wanted):
            seen.append([*threads.side_by_side(program, [1, 2]), jax.jit(which)(3)])
            seen[-1].append(keys.name_for("which", devices.current()))
    assert seen[0] == seen[2] and seen[0][3] != seen[1][3]
    assert seen[0][:3] == [1, 2, 3] and seen[1][:3] == [-1, -2, -3]


def test_forced_methods_decide_as_an_accelerator_but_never_batch_lapack(forced):
    assert devices.budget() == ACCELERATOR
    assert threads.threads_for(100) == 1 and not sees_failures(Route())
    text = lowered(jax.vmap(factor.cholesky), (5, 3, 8, 8), "cpu")
    (call,) = (line for line in text.splitlines() if "lapack_spotrf" in line)
    assert "(tensor<8x8xf32>)" in call


def test_only_a_cpu_takes_replicates_one_by_one():
    fit, shape = jax.vmap(jg.TIGER().fit), (7, 50, 40)
    for platform, together in (("cpu", False), ("cuda", True)):
        loops = [x for x in lowered(fit, shape, platform).splitlines() if "stablehlo.while" in x]
        # In lockstep a loop carries every replicate's coefficients, momentum and their images.
        assert any(line.count("<7x1x40x40xf32>") >= 4 for line in loops) == together


@pytest.mark.parametrize("ordered", [True, False])
def test_the_scan_sums_segments_as_numpy_does(forced, ordered):
    rng = np.random.default_rng(0)
    values, segment = (
        rng.normal(size=(777, 3)),
        rng.choice([0, 2, 3, 6], 777, p=[0.9, 0.05, 0.04, 0.01]),
    )
    segment = np.sort(segment) if ordered else segment
    found = jax.jit(lambda x: segments.segment_sums(x, segment, 8, ordered=ordered))(values)
    assert_allclose(found, [values[segment == s].sum(0) for s in range(8)], atol=1e-4)


@pytest.mark.parametrize(
    ("estimator", "shape"),
    [(jg.ChangePoints(), (300,)), (jg.TIGER(missing="em"), (30, 4)), (jg.HGSL(), (2, 30, 4))],
)
def test_an_accelerator_adds_no_floats_into_repeated_cells(estimator, shape):
    def fit(rows):
        return estimator.fit(rows[..., 1:], rows[..., 0]) if rows.ndim == 3 else estimator.fit(rows)

    def scatter_adds(platform):
        text = lowered(fit, shape, platform)
        bodies = (
            part.split("stablehlo.return")[0] for part in text.split('"stablehlo.scatter"')[1:]
        )
        return sum(
            "stablehlo.add" in body and "<f32>" in body and "unique_indices = true" not in body
            for body in bodies
        )

    assert scatter_adds("cpu") > 0 == scatter_adds("cuda")


def test_a_gpu_refuses_an_eigendecomposition_that_it_cannot_make(monkeypatch):
    class AdmittedError(Exception):
        pass

    def admit(*_, **__):
        raise AdmittedError

    gpu = SimpleNamespace(platform="gpu")
    monkeypatch.setattr(
        memory, "devices", SimpleNamespace(current=lambda: gpu, memory=lambda: 1e12)
    )
    for stage in "by_method", "_standardize_groups":
        monkeypatch.setattr(summary, stage, admit)
    rows = np.random.default_rng(0).normal(size=(5, 23_001))
    gappy = np.where(np.eye(*rows.shape), np.nan, rows)
    for estimator, given in (
        (jg.CLIME(), rows),
        (jg.LatentGraphicalLasso(), rows),
        (jg.TIGER(correlation="kendall"), rows),
        (jg.TIGER(missing="pairwise"), gappy),
    ):
        with pytest.raises(jg.InputError, match="eigendecomposition of 23,001"):
            estimator.fit(given)
        with pytest.raises(AdmittedError):
            estimator.fit(given[:, 1:])
    with pytest.raises(AdmittedError):
        jg.TIGER(missing="em").fit(gappy)
    gpu.platform = "cpu"
    with pytest.raises(AdmittedError):
        jg.CLIME().fit(rows)


def test_rows_on_an_accelerator_are_standardised_there(monkeypatch, request):
    groups = np.stack(data.chains((80, 80), 10)).astype(np.float32)
    expected, seen, standardize = jg.THP().fit(groups), [], summary._standardize  # noqa: SLF001
    request.getfixturevalue("forced")
    monkeypatch.setattr(summary, "_standardize", lambda *x: seen.append(x[0]) or standardize(*x))
    assert_allclose(jg.THP().fit(jnp.asarray(groups)).precision, expected.precision, atol=2e-3)
    assert {np.asarray(rows).tobytes() for rows in seen} == {rows.tobytes() for rows in groups}
    rows = jnp.asarray(groups[0])
    with pytest.raises(jg.InputError, match="Constant columns: 3"):
        jg.TIGER().fit(rows.at[:, 3].set(0.1))
    with pytest.warns(jg.InputWarning, match="-999"):
        jg.TIGER().fit(rows.at[5, 3].set(-999))
    assert jg.TIGER(missing="pairwise").fit(rows.at[5, 3].set(np.nan)).converged
    assert jg.TIGER().fit(rows[:, 1:], covariates=rows[:, 0]).converged
