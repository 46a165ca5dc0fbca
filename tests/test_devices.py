"""Work follows the device that will do it. Meshes are tested in `parallel_program`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph.inputs.summarising import summary
from jaxgraph.numerics import segments
from jaxgraph.runtime import devices
from jaxgraph.runtime.blocks import in_blocks
from tests import data

pytestmark = pytest.mark.hasty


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


def test_only_a_cpu_takes_replicates_one_by_one():
    fit, shape = jax.vmap(jg.TIGER().fit), (7, 50, 40)
    for platform, together in (("cpu", False), ("cuda", True)):
        loops = [x for x in lowered(fit, shape, platform).splitlines() if "stablehlo.while" in x]
        assert any("<7x1x40x16xf32>" in line for line in loops) == together


@pytest.mark.parametrize("ordered", [True, False])
def test_the_scan_sums_segments_as_numpy_does(ordered):
    rng = np.random.default_rng(0)
    values, segment = (
        rng.normal(size=(777, 3)),
        rng.choice([0, 2, 3, 6], 777, p=[0.9, 0.05, 0.04, 0.01]),
    )
    segment = np.sort(segment) if ordered else segment
    found = segments._by_scan(8, ordered, jnp.asarray(values), jnp.asarray(segment))  # noqa: SLF001
    assert_allclose(found, [values[segment == s].sum(0) for s in range(8)], atol=1e-4)


def test_an_accelerator_adds_no_floats_into_segments():
    def scatter_adds(platform):
        text = lowered(jg.ChangePoints().fit, (300,), platform)
        bodies = (
            part.split("stablehlo.return")[0] for part in text.split('"stablehlo.scatter"')[1:]
        )
        return sum(
            "stablehlo.add" in body and "<f32>" in body and "unique_indices = true" not in body
            for body in bodies
        )

    assert scatter_adds("cpu") > 0 == scatter_adds("cuda")


def test_rows_on_an_accelerator_are_standardised_there(monkeypatch, request):
    groups = np.stack(data.chains((80, 80), 10)).astype(np.float32)
    expected, seen, standardize = jg.THP().fit(groups), [], summary.standardize
    monkeypatch.setattr(devices, "is_cpu", lambda device: False)
    request.getfixturevalue("own_programs")
    monkeypatch.setattr(summary, "standardize", lambda *x: seen.append(x[0]) or standardize(*x))
    assert_allclose(jg.THP().fit(jnp.asarray(groups)).precision, expected.precision, atol=2e-3)
    assert {np.asarray(rows).tobytes() for rows in seen} == {rows.tobytes() for rows in groups}
    rows = jnp.asarray(groups[0])
    with pytest.raises(jg.InputError, match="Constant columns: 3"):
        jg.TIGER().fit(rows.at[:, 3].set(0.1))
    with pytest.warns(jg.InputWarning, match="-999"):
        jg.TIGER().fit(rows.at[5, 3].set(-999))
    assert jg.TIGER(missing="pairwise").fit(rows.at[5, 3].set(np.nan)).converged
    assert jg.TIGER().fit(rows[:, 1:], covariates=rows[:, 0]).converged
