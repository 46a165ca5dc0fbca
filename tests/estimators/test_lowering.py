import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxgraph as jg
from tests.cases import CASES, RECIPES


def products(function, argument, platform):
    """The matrix products in the lowered program. A host callback would raise here."""
    text = jax.export.export(jax.jit(function), platforms=[platform])(argument).mlir_module()
    kinds = "stablehlo.dot_general", "stablehlo.convolution"
    return [line for line in text.splitlines() if any(kind in line for kind in kinds)]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("case", (CASES | RECIPES).values(), ids=CASES | RECIPES)
def test_every_product_is_at_full_precision(case, platform):
    found = products(case.fit, case.replicates(1)[0], platform)
    assert [line for line in found if "HIGHEST" not in line] == []
    assert found or case.answer == "jumps"


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_paths_for_large_p_too(platform):
    def fit(array):
        result = jg.THP().fit(array)
        return result, result.positive_definite, result.difference_test()

    found = products(fit, jax.ShapeDtypeStruct((2, 50, 900), np.float32), platform)
    assert found and all("HIGHEST" in line for line in found)


@pytest.mark.parametrize(
    "estimator", [jg.TemporalGraph(), jg.MixedGraph(kinds=["nominal", "count", "binary"])]
)
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_regressions_on_rows_too(estimator, platform):
    found = products(estimator.fit, jax.ShapeDtypeStruct((50, 3), np.float32), platform)
    assert found and all("HIGHEST" in line for line in found)


def test_the_latent_path_for_large_p_too():
    fit = jg.LatentGraphicalLasso(penalty=0.1, rank_penalty=1).fit
    found = products(fit, jax.ShapeDtypeStruct((50, 100), np.float32), "cuda")
    assert found and all("HIGHEST" in line for line in found)


def test_a_careless_product_would_be_caught():
    (line,) = products(lambda x: x @ x, np.eye(3, dtype=np.float32), "cuda")
    assert "HIGHEST" not in line


def test_import_has_no_side_effects():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxgraph;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not jax._src.xla_bridge.backends_are_initialized();"
        "assert not {'pandas', 'narwhals', 'matplotlib', 'sklearn', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
