"""Compiled programs on disk: they are found again, and every fault costs only time."""

import json
import os
import stat
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph._core import unstable
from jaxgraph._core.launch import keys, machine, store
from tests import data

pytestmark = pytest.mark.optimised
ROOT = Path(__file__).parents[2]
TRUTH = np.eye(6) - 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1))
CORRELATION = np.corrcoef(data.chain(50, 6).T)[None].astype(np.float32)
# Each runs in a new process, and prints its answer and how many programs it lowered.
SCRIPT = """
import json, jax, numpy as np, jaxgraph as jg
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
rows = np.random.default_rng(0).normal(size=(60, 8)).cumsum(1)
answer = np.asarray({}).tolist()
print(json.dumps([answer, sum("/compile/" in event for event in events)]))
"""
LASSO = "jg.GraphicalLasso(penalty=0.1).fit(rows).partial_correlation"  # it calls LAPACK
CHEAP = "jg.transforms.normal_scores(rows)"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXGRAPH_CACHE_DIR", str(tmp_path / "store"))
    return tmp_path / "store"


@pytest.fixture
def compiles(compilations):
    """Make a small call as a new process would, check its answer, and say if it compiled."""

    def call():
        jax.clear_caches()
        compilations.clear()
        error = jg.metrics.spectral_error(TRUTH, 0 * TRUTH)
        assert float(error) == pytest.approx(np.linalg.norm(TRUTH, 2), rel=1e-5)
        return bool(compilations)

    return call


def entries(folder):
    return sorted(folder.rglob("*.program"))


def start(expression, **variables):
    command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT.format(expression)]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | variables
    environment = {name: str(value) for name, value in environment.items() if value is not None}
    return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE)


def finish(process):
    printed, _ = process.communicate(timeout=300)
    assert process.returncode == 0
    return json.loads(printed)


def test_the_next_process_neither_traces_nor_compiles(folder):
    (first, cold), (second, stored) = finish(start(LASSO)), finish(start(LASSO))
    assert first == second and cold > 0 == stored


def test_it_is_in_the_users_cache_folder_unless_moved_or_turned_off(tmp_path):
    home = {"HOME": tmp_path, "XDG_CACHE_HOME": None}
    finish(start(CHEAP, JAXGRAPH_CACHE_DIR="", **home))
    assert not list(tmp_path.iterdir())
    finish(start(CHEAP, JAXGRAPH_CACHE_DIR=None, **home))
    assert entries(tmp_path) and all("jaxgraph" in path.parts for path in entries(tmp_path))


def test_the_suite_has_a_store_of_its_own():
    assert store.folder("cpu").is_relative_to(ROOT)


def test_it_is_on_by_default_for_cpus_and_gpus(monkeypatch):
    assert store.folder("tpu") is not None
    monkeypatch.delenv("JAXGRAPH_CACHE_DIR")
    assert store.folder("tpu") is None and store.folder("gpu") == store.folder("cpu") is not None


def test_a_gpus_programs_are_named_by_its_card_and_software(monkeypatch):
    def name(card, *software):
        monkeypatch.setattr(machine, "gpu_software", lambda: software)
        client = SimpleNamespace(platform_version="cuda 12090")
        return keys.name_for(
            "", SimpleNamespace(platform="gpu", client=client, device_kind=card, id=0)
        )

    names = name("H100", "570"), name("A100", "570"), name("H100", "580"), name("H100", "570")
    assert len(set(names)) == 3


def test_the_driver_is_read_from_its_file(monkeypatch, tmp_path):
    (tmp_path / "version").write_text("NVRM version: 570.86")
    monkeypatch.setattr(machine, "_DRIVERS", [tmp_path / "version", tmp_path / "absent"])
    assert "NVRM version: 570.86" in machine.gpu_software.__wrapped__()


def test_an_entry_that_loads_but_will_not_run_is_replaced(folder, compiles, monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("no kernel image is available")

    compiles()
    monkeypatch.setattr(unstable, "deserialize_and_load", lambda *_: fail)
    assert compiles()


@pytest.mark.thorough
def test_jaxs_own_cache_does_not_spoil_it(folder, tmp_path):
    own = {"JAX_COMPILATION_CACHE_DIR": tmp_path, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    expected, _ = finish(start(CHEAP, JAXGRAPH_CACHE_DIR="", **own))
    assert list(tmp_path.iterdir())
    finish(start(CHEAP, **own))
    assert finish(start(CHEAP, **own)) == [expected, 0]


@pytest.mark.thorough
def test_eight_processes_at_once(folder):
    answers = [finish(process)[0] for process in [start(CHEAP) for _ in range(8)]]
    assert finish(start(CHEAP)) == [answers[0], 0] and all(x == answers[0] for x in answers)
    assert [path for path in folder.rglob("*") if path.is_file()] == entries(folder)


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[:-100], lambda x: x[:-200] + bytes([x[-200] ^ 1]) + x[-199:]],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_entry_is_replaced(damage, folder, compiles):
    assert compiles() and not compiles()
    for path in entries(folder):
        path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


def test_a_whole_entry_that_will_not_load_is_replaced(folder, compiles, monkeypatch):
    compiles()
    for path in entries(folder):
        store.write(path.parent, path.stem, b"no pickle")
    assert compiles() and not compiles()
    monkeypatch.setattr(unstable, "deserialize_and_load", lambda *_: 1 / 0)
    assert compiles()


def test_an_entry_does_not_serve_under_another_name(folder):
    store.write(folder / "programs", "one", b"code")
    (path,) = entries(folder)
    assert store.read(path.parent, "one") == b"code"
    path.rename(path.with_stem("other"))
    assert store.read(path.parent, "other") is None


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk(folder, compiles, monkeypatch):
    def on_full_disk(handle, mode):
        os.close(handle)
        return open("/dev/full", mode)

    monkeypatch.setattr(os, "fdopen", on_full_disk)
    assert compiles() and compiles()
    assert not any(path.is_file() for path in folder.rglob("*"))


def test_a_home_that_cannot_be_written(tmp_path, compiles, monkeypatch):
    (tmp_path / "home").touch()  # not even root can make a folder in a file
    monkeypatch.setenv("JAXGRAPH_CACHE_DIR", str(tmp_path / "home" / "store"))
    assert compiles() and compiles()


def test_a_read_only_store_is_still_read(folder, compiles, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    compiles()
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(store.tempfile, "mkstemp", refuse)
    assert not compiles()
    for path in entries(folder):
        path.unlink()
    assert compiles() and not entries(folder)


def test_it_is_private_whatever_the_umask(folder, compiles):
    before = os.umask(0)
    try:
        compiles()
    finally:
        os.umask(before)
    assert {stat.S_IMODE(x.stat().st_mode) for x in (folder, *folder.rglob("*"))} == {0o700, 0o600}


@pytest.mark.parametrize("shared", [".", "programs", "programs/*"])
@pytest.mark.parametrize("bit", [stat.S_IWGRP, stat.S_IWOTH])
def test_what_others_can_write_is_not_read(shared, bit, folder, compiles):
    compiles()
    for path in [folder] if shared == "." else folder.glob(shared):
        path.chmod(path.stat().st_mode | bit)
    assert compiles()


def test_another_users_store_is_not_read(folder, compiles, monkeypatch, caplog):
    compiles()
    owner = os.geteuid()
    monkeypatch.setattr(os, "geteuid", lambda: owner + 1)
    assert compiles() and "Others can write" in caplog.text


def test_its_size_is_bounded_and_the_least_used_go_first(folder, monkeypatch):
    place = folder / "programs"
    monkeypatch.setattr(store, "_MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        store.write(place, name, bytes(1000))
        os.utime(place / f"{name}.program", (age, age))
    for name in "left.unfinished", "notes.txt":
        (place / name).touch()
        os.utime(place / name, (0, 0))
    store.read(place, "a")
    store.write(place, "d", bytes(1000))
    assert sorted(path.stem for path in place.iterdir()) == ["a", "c", "d", "notes"]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(keys, "SOURCE", "edited"),
        lambda patch: patch.setattr(jax, "__version__", "9.9"),
        lambda patch: patch.setattr(keys.jaxlib, "__version__", "9.9"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setattr(machine, "processor", lambda: "without AVX"),
    ],
    ids=["source", "jax", "jaxlib", "flags", "processor"],
)
def test_whatever_could_change_a_program_changes_its_name(change, folder, compiles, monkeypatch):
    assert compiles() and not compiles()
    change(monkeypatch)
    assert compiles()


def test_so_do_jaxs_settings(folder, compiles):
    compiles()
    with jax.default_prng_impl("rbg"):
        assert compiles()
    with jax.log_compiles():
        assert not compiles()


def test_any_file_of_the_source_counts(tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    monkeypatch.setattr(keys, "_PACKAGE", tmp_path)
    digests = {keys._source_digest()}  # noqa: SLF001
    for text in "LIMIT = 1", "LIMIT = 2":
        (tmp_path / "inner" / "module.py").write_text(text)
        digests.add(keys._source_digest())  # noqa: SLF001
    assert len(digests) == 3 and None in digests


def test_a_users_own_code_is_never_stored(folder):
    for factor in 1, 2:

        class Scaled(jg.CustomEstimator):
            def solve(self, correlation, n, factor=factor):
                return factor * jnp.eye(len(correlation)), 0.0

        @jax.tree_util.register_static
        class Ridge:
            def value(self, matrices, factor=factor):
                return factor * jnp.trace(matrices[0])

            def prox(self, matrices, step, factor=factor):
                return matrices - factor * step * jnp.eye(6)

            def violation(self, matrices, descent, factor=factor):
                return abs(descent - factor * jnp.eye(6))

        assert_allclose(Scaled().fit(jg.Moments(CORRELATION[0], 50)).precision, factor * np.eye(6))
        found = jg.solvers.penalized_likelihood(CORRELATION, Ridge()).precision
        assert_allclose(found, np.linalg.inv(CORRELATION + factor * np.eye(6)), atol=2e-3)
    assert not any(b"penalized_likelihood" in x.read_bytes() for x in entries(folder))
    assert not any(b"Scaled" in x.read_bytes() for x in entries(folder))


def test_it_holds_no_data(folder, compilations):
    def fit(seed, word):
        table = pd.DataFrame(data.chain(60, 5, seed), columns=[f"{word}{j}" for j in range(5)])
        table[f"{word}_arm"] = np.repeat([f"{word}_yes", f"{word}_no"], 30)
        jax.clear_caches()
        return jg.GroupGraphicalLasso(penalty=0.1234, group_penalty=0).fit(table, f"{word}_arm")

    result = fit(0, "secret")
    held = b"".join(path.read_bytes() for path in entries(folder))
    telling = b"secret", Path(__file__).name.encode(), np.float32(0.1234).tobytes()
    assert held and not any(
        x in held for x in (*telling, np.asarray(result.precision)[0, 0].tobytes())
    )
    compilations.clear()
    fit(1, "other")
    assert compilations == []
