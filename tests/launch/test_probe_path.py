"""What the probe's process can import."""

import os
import sys
from pathlib import Path

import jax
import pytest

from jaxgraph._core.launch import probe


@pytest.mark.parametrize("entry", [None, "", ".", "inner", "{folder}", "{folder}/inner/.."])
def test_the_working_folder_hides_no_module(entry, monkeypatch, tmp_path):
    (tmp_path / "inner").mkdir()
    for folder in (tmp_path, tmp_path / "inner"):
        (folder / "random.py").write_text("raise SystemExit(1)")
    first = [] if entry is None else [entry.format(folder=tmp_path)]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    monkeypatch.setenv("JAXGRAPH_CACHE_DIR", "")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(first))
    monkeypatch.setattr(sys, "path", first + sys.path)
    monkeypatch.setattr(probe, "_SCRIPT", "import random; print('works')")
    assert probe.marks_are_safe.__wrapped__()


def test_a_checkout_in_the_working_folder_is_still_found(monkeypatch):
    root = str(Path(probe.__file__).parents[3])
    monkeypatch.chdir(root)
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    monkeypatch.setenv("JAXGRAPH_CACHE_DIR", "")
    monkeypatch.setattr(probe, "_SCRIPT", f"import sys; sys.path.index({root!r}); print('works')")
    assert probe.marks_are_safe.__wrapped__()
