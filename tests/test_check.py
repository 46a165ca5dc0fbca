"""`python -m jaxgraph --check`. test_parallel runs it on a second device."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxgraph as jg
from jaxgraph import _check
from jaxgraph.__main__ import main
from jaxgraph._core.target import as_accelerator
from jaxgraph.estimators import likelihood


@pytest.fixture
def run(monkeypatch, capsys):
    def verdicts(*names):
        monkeypatch.setattr("sys.argv", ["jaxgraph", "--variables", "10", "--check", *names])
        try:
            main()
            failed = False
        except SystemExit as stop:
            failed = stop.code == 1
        rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[-len(names) :]]
        assert failed == any(row[1] != "agrees" for row in rows)
        return [row[1] for row in rows]

    monkeypatch.setattr(_check, "_REPEATS", 1)
    return verdicts


def test_every_estimator_is_checked():
    estimators = {name for name in jg.__all__ if hasattr(getattr(jg, name), "fit")}
    assert estimators - set(_check.CASES) == {"CustomEstimator"}


@pytest.mark.parametrize("name", _check.CASES)
def test_both_kinds_of_method_agree(run, monkeypatch, name):
    one_path = _check.CASES["MatrixGraphs"]._replace(call=jg.MatrixGraphs(group_penalty=0.3))
    monkeypatch.setitem(_check.CASES, "MatrixGraphs", one_path)  # all its paths take too long
    assert run(name) == ["agrees"]


@pytest.mark.parametrize(
    ("factor", "word"), [(1.05, "DIFFERS"), (np.nan, "DIFFERS"), (None, "FAILED: TypeError")]
)
def test_a_wrong_answer_or_a_crash_fails_the_command(run, monkeypatch, factor, word):
    def answers(fit):
        return [fit.precision, np.asarray(fit.precision) * (factor if as_accelerator.value else 1)]

    monkeypatch.setitem(_check.CASES, "THP", _check.Case(jg.TIGER(), answers=answers))
    wrong, right = run("THP", "TIGER")
    assert wrong.startswith(word) and right == "agrees"


@pytest.mark.parametrize(("worse", "verdict"), [(0.1, "agrees"), (5, "DIFFERS in its penalty")])
def test_another_penalty_agrees_only_if_its_score_ties(run, monkeypatch, worse, verdict):
    tune = likelihood.choose_by_ebic

    def astray(*arguments):
        choice = tune(*arguments)
        if not as_accelerator.value:
            return choice._replace(score=np.float32(0))
        other = choice.fit._replace(settings={"penalty": np.float32(0.3)})
        return choice._replace(fit=other, score=np.float32(worse))

    monkeypatch.setattr(likelihood, "choose_by_ebic", astray)
    assert run("GraphicalLasso") == [verdict]


def test_the_cpu_is_started_where_only_cuda_was_asked_for():
    command = [sys.executable, "-m", "jaxgraph", "--variables", "10", "--check", "TIGER"]
    said = subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cuda"}, text=True)
    assert f"jaxgraph {jg.__version__}" in said and "| TIGER | agrees |" in said
