"""`python -m jaxgraph --check`. test_parallel runs it on a second device."""

import itertools

import pytest

import jaxgraph as jg
from jaxgraph import _check
from jaxgraph.__main__ import main

pytestmark = pytest.mark.hasty


def run(monkeypatch, *names):
    monkeypatch.setattr("sys.argv", ["jaxgraph", "--variables", "10", "--check", *names])
    main()


def test_every_estimator_is_checked(monkeypatch, capsys):
    run(monkeypatch)
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()]
    estimators = {name for name in jg.__all__ if hasattr(getattr(jg, name), "fit")}
    assert {row[0][2:] for row in rows if "agrees" in row} == estimators - {"CustomEstimator"}


@pytest.mark.parametrize(("factors", "word"), [([1, 1.05], "DIFFERS"), ([None], "FAILED")])
def test_a_wrong_answer_or_a_crash_fails_the_command(monkeypatch, capsys, factors, word):
    factors = itertools.cycle(factors)
    wrong = _check.CASES[0]._replace(answer=lambda fit: fit.precision * next(factors))
    monkeypatch.setattr(_check, "CASES", (wrong, *_check.CASES[1:]))
    with pytest.raises(SystemExit, match="1"):
        run(monkeypatch, "GraphicalLasso", "TIGER")
    printed = capsys.readouterr().out
    assert f"GraphicalLasso | {word}" in printed and "TIGER | agrees" in printed
