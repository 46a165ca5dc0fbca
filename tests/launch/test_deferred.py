"""What a caller's own program holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgraph as jg
from benchmarks.speed.traced import CALLS
from jaxgraph._core.deferred import jit
from jaxgraph._core.target import by_platform
from tests import data


@jit()
def sine_on_a_cpu(x):
    return by_platform(x, cpu=jnp.sin, default=jnp.cos)


def exported(function, shape, *platforms):
    given = jax.ShapeDtypeStruct(shape, np.float32)
    return jax.export.export(jax.jit(function), platforms=platforms)(given)


@pytest.mark.parametrize("shape", [(3, 5), (3, 5000)])
def test_a_trace_holds_one_method_and_an_export_gets_its_own(shape):
    batch, ones = jax.vmap(sine_on_a_cpu), np.ones(shape, np.float32)
    with jax.default_device(jax.devices("cpu")[0]):
        trace = str(jax.make_jaxpr(batch)(ones))
        np.testing.assert_allclose(batch(ones), np.sin(ones), rtol=1e-6)
        slopes = jax.grad(lambda x: batch(x).sum())(ones)
    np.testing.assert_allclose(slopes, np.cos(ones), rtol=1e-6)
    assert " sin " in trace and " cos " not in trace
    for platforms, held in {("cpu",): (1, 0), ("cuda",): (0, 1), ("cpu", "cuda"): (1, 1)}.items():
        text = exported(batch, shape, *platforms).mlir_module()
        assert ("hlo.sine" in text, "hlo.cosine" in text) == held


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.thorough("GraphicalLasso", "Latent", "Mixed", "Temporal")
def test_no_program_chooses_a_platform_or_holds_a_large_constant(name):
    call, shape = CALLS[name]
    batch = jax.ShapeDtypeStruct((2, *shape), np.float32)
    assert str(jax.make_jaxpr(jax.vmap(call))(batch)).count("platforms=(('cpu',)") == 0
    assert len(exported(call, (*shape[:-1], 2000), "cuda").mlir_module_serialized) < 1e6


def test_data_that_are_closed_over_are_not_folded():
    rows = jnp.asarray(data.chain(300, 40), np.float32)
    program = jax.jit(lambda x: jg.GraphicalLasso(penalty=x).fit(rows).precision).lower(0.1)
    assert "f32[300,40]" in program.compile().as_text()


def test_only_the_number_of_replicates_may_be_symbolic():
    def fit(rows):
        return jg.TIGER(penalty=0.2).fit(rows).precision

    rows = np.stack([data.chain(50, 5, seed) for seed in range(3)]).astype(np.float32)
    program = exported(jax.vmap(fit), jax.export.symbolic_shape("b, 50, 5"), "cpu")
    np.testing.assert_allclose(program.call(rows)[2], fit(rows[2]), atol=1e-3)
    for function, shape in (fit, "n, 5"), (lambda x: jg.solvers.sqrt_lasso(x, 0.1), "p, p"):
        with pytest.raises(TypeError, match="cannot be symbolic"):
            exported(function, jax.export.symbolic_shape(shape), "cpu")
