"""The machine's limits, what a new JAX may take away, and what a first call compiles."""

import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph._core import kernel
from jaxgraph._core.launch import executables, machine, probe
from tests import data

pytestmark = pytest.mark.optimised

ROOT = Path(__file__).parents[2]
VERSION_2 = {
    "cgroup": "0::/jobs/ours",
    "fs/jobs/memory.max": "1000000000",
    "fs/jobs/ours/memory.max": "max",
}
# Inside a container, the group's own folder is mounted at the top.
VERSION_1 = {
    "cgroup": "5:memory:/docker/1f\n4:cpu,cpuacct:/docker/1f\n1:name=systemd:/",
    "fs/memory/memory.limit_in_bytes": "1000000000",
}
UNLIMITED = VERSION_1 | {
    "fs/memory/memory.limit_in_bytes": "9223372036854771712",
}


@pytest.fixture
def control_group(tmp_path, monkeypatch):
    def enter(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path / "fs")
    return enter


@pytest.mark.quick
@pytest.mark.parametrize("files", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_a_control_groups_limits_bind(files, control_group):
    control_group(files)
    with pytest.raises(jg.InputError, match="this device has 1 GB"):
        jg.GraphicalLasso().fit(data.chain(10, 5000))


@pytest.mark.parametrize("files", [UNLIMITED, {}], ids=["unlimited", "no group"])
def test_without_them_the_machine_does(files, control_group):
    control_group(files)
    assert 1e9 < machine.memory() < 1e15


@pytest.fixture
def newer_jax(monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    monkeypatch.setenv("JAXGRAPH_CACHE_DIR", str(tmp_path / "store"))
    probe.marks_are_safe.cache_clear()
    yield
    probe.marks_are_safe.cache_clear()


def is_marked():
    def count(x):
        return kernel.as_one_kernel(lambda: kernel.repeat(9, lambda _, y: y + 1, x))

    assert jax.jit(count)(0) == 9
    return "xla_cpu_small_call" in jax.jit(count).lower(0).as_text()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_newer_jax_keeps_the_fast_path_and_is_probed_once(newer_jax, monkeypatch):
    assert is_marked()
    probe.marks_are_safe.cache_clear()
    monkeypatch.setattr(probe, "_SCRIPT", "raise SystemExit(1)")
    assert is_marked()


@pytest.mark.parametrize(
    ("script", "marked"), [("import os; os.abort()", False), ("print('ignored')", True)]
)
def test_a_lost_fast_path_is_said_once(script, marked, newer_jax, monkeypatch):
    monkeypatch.setattr(probe, "_SCRIPT", script)
    with pytest.warns(RuntimeWarning, match="times slower") as said:
        assert is_marked() == is_marked() == marked
    assert len(said) == 1


def test_the_probe_sees_a_mark_that_does_nothing(monkeypatch):
    monkeypatch.setattr(probe.marks, "small_call", lambda function: function())
    assert probe.verdict() == "ignored"


@pytest.mark.thorough
def test_without_any_unpromised_name_fits_still_work():
    script = """
import importlib, warnings, jax, numpy as np
find = importlib.import_module
def without(name, *more):
    if name.startswith(("jax.ex", "jax.interpreters", "jax._src", "jaxlib.")):
        raise ImportError(name)
    return find(name, *more)
importlib.import_module = without
import jaxgraph as jg
importlib.import_module = find
from jaxgraph._core import unstable
from tests import data
assert unstable.serialize is unstable.find_top_trace is unstable.set_xla_metadata is None
groups = data.chains((80, 80), 6)
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    fused = jg.FusedGraphicalLasso(penalty=0.1, fusion_penalty=0.05).fit(groups)
    traced = jax.jit(jg.TIGER().fit)(groups[0])
assert fused.converged and traced.converged and len(fused.edges()) and len(traced.edges())
assert [str(x.message)[:8] for x in said] == ["With JAX"]
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_a_rare_stage_is_compiled_only_when_it_is_reached(own_programs, compilations):
    rng, levels = np.random.default_rng(0), np.repeat([0, 4], 100)
    assert jg.ChangePoints().fit(levels + rng.normal(size=200)).noise_model == "independent"
    assert not any("find_penalty" in name for name in compilations)
    assert jg.ChangePoints().fit(levels + rng.standard_t(2, 200)).noise_model != "independent"
    assert any("find_penalty" in name for name in compilations)


def test_chunks_that_compile_as_they_are_made_are_each_read_once(own_programs):
    chunks = map(jg.transforms.normal_scores, np.split(data.chain(90, 4), 3))
    assert jg.transforms.accumulate(chunks).n == 90


def test_a_custom_estimator_takes_settings_of_its_own():
    class Shrunk(jg.CustomEstimator):
        penalty: float = 0.5
        boost: float = 1.0
        power: int = 1

        def solve(self, correlation, n):
            target = correlation + self.penalty * self.boost * np.eye(4)
            return jax.numpy.linalg.matrix_power(target, -self.power), self.boost - 1

    rows = jg.transforms.normal_scores(data.chain(50, 4))
    fits = jax.vmap(lambda boost: Shrunk(boost=boost, power=2).fit(rows))(np.array([1.0, 2.0]))
    expected = np.linalg.matrix_power(np.corrcoef(rows.T) + 0.5 * np.eye(4), -2)
    assert_allclose(fits.precision[0], expected, atol=1e-4)
    assert fits.converged.tolist() == [True, False]
    with pytest.raises(ValueError, match="penalty must be"):
        Shrunk(penalty=-1)


@pytest.mark.parametrize("made_wide", [True, False])
def test_a_result_is_read_alike_under_either_width(made_wide):
    def read(fit):
        return fit.partial_correlation, fit.edges().p_value, fit.linear_test().statistic

    with jax.enable_x64(made_wide):
        fit = jg.THP().fit(data.chains((80, 80), 10))
        expected = read(fit)
    with jax.enable_x64(not made_wide):
        for found, own in zip(read(fit), expected, strict=True):
            assert found.dtype == own.dtype
            np.testing.assert_allclose(np.asarray(found), np.asarray(own), rtol=1e-3, atol=1e-6)


def test_programs_made_in_doubt_of_the_marks_are_stored_apart(newer_jax, monkeypatch):
    names = []
    for said in ("works", "unsafe"):
        monkeypatch.setattr(probe, "_ask", lambda said=said: said)
        probe.marks_are_safe.cache_clear()
        with warnings.catch_warnings(action="ignore"):
            names.append(executables.Address.of("a program", jax.devices()[0]).name)
    assert names[0] != names[1]


def test_the_probe_takes_paths_and_does_not_relaunch_an_application(
    newer_jax, monkeypatch, tmp_path
):
    monkeypatch.setattr(probe, "_SCRIPT", "print('ignored')")
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])
    for frozen in (False, True):
        monkeypatch.setattr(sys, "frozen", frozen, raising=False)
        probe.marks_are_safe.cache_clear()
        with pytest.warns(RuntimeWarning, match="times slower"):
            assert probe.marks_are_safe() != frozen
