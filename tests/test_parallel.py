import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg

ROOT = Path(__file__).parents[1]
PROGRAM = [sys.executable, "-m", "tests.parallel_program"]


@pytest.mark.parametrize("part", ["devices", "meshes", "manual"])
def test_four_devices_give_the_one_device_results(part):
    subprocess.run([*PROGRAM, part], cwd=ROOT, check=True, timeout=600)


def test_two_processes_give_the_one_device_results():
    # JAX cannot tell gloo which address to use, so run where only loopback exists.
    isolate = ["unshare", "--net", "--uts", "--map-root-user"]
    if (
        not (shutil.which("unshare") and shutil.which("ip"))
        or subprocess.run([*isolate, "true"]).returncode
    ):
        pytest.skip("needs unshare, ip, and the right to make a network namespace")
    script = """
        ip link set lo up && hostname localhost || exit 1
        timeout 500 "$@" 0 & first=$!
        timeout 500 "$@" 1; second=$?
        wait $first && exit $second
    """
    subprocess.run([*isolate, "sh", "-c", script, "sh", *PROGRAM], cwd=ROOT, check=True)


def test_one_graph_has_nothing_to_split():
    with pytest.raises(ValueError, match="map_replicates"):
        jg.parallel.shard(jg.GraphicalLasso())


@pytest.mark.parametrize("count", [1, 23])
def test_replicates_on_the_cores_equal_a_loop(count):
    def trial(key):
        rows = jax.random.normal(key, (5, 3))
        return {"mean": rows.mean(0), "key": jax.random.split(key)[0]}

    keys = jax.random.split(jax.random.key(0), count)
    found, expected = jg.parallel.map_replicates(trial, keys), jax.vmap(trial)(keys)
    assert_allclose(found["mean"], expected["mean"], atol=1e-6)
    assert (found["key"] == expected["key"]).all()
