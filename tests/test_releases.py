"""The two promises: programs written against a release still run, and what it stored opens."""

import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgraph as jg
from tests.releases import interface, uses

FOLDER = Path(__file__).parent / "releases"
STORED = {path.stem: pickle.loads(path.read_bytes()) for path in sorted(FOLDER.glob("*.pickle"))}
OBJECTS = [(release, name) for release, objects in STORED.items() for name in objects]

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def load(release, name):
    return pickle.loads(STORED[release][name][0])


def slack(name, path):
    """The releases stopped the comparisons' lasso early, and could miss a neighbour."""
    if ".difference_test()" in path and "matrix" in name.lower():
        return 0.1
    return 5e-3 if ".difference_test().statistic" in path else 1e-4


def upgraded(name, parameters):
    """With the defaults whose change has an upgrade step in the changelog."""
    chosen = {"TIGER": ("zeta", "refit"), "networks": ("layout",)}.get(name.split(".")[-1], ())
    return [[*own[:2], "None"] if own[0] in chosen else own for own in parameters]


def accepts_every_old_call(old, new):
    """Old parameters keep their names, defaults and places, and new ones are optional."""
    positional = [parameter for parameter in old if parameter[1] != "KEYWORD_ONLY"]
    added = [parameter for parameter in new if parameter not in old]
    return (
        new[: len(positional)] == positional
        and all(parameter in new for parameter in old)
        and all(len(parameter) == 3 for parameter in added)
    )


@pytest.mark.quick
def test_every_name_and_argument_in_the_released_manual_is_still_there():
    promised = json.loads((FOLDER / "interface.json").read_text())
    current = interface.describe(load(*stored) for stored in OBJECTS)
    assert len(promised) > 300 and set(promised) - set(current) == set()
    changed = [
        name
        for name, old in promised.items()
        if old is not None and not accepts_every_old_call(upgraded(name, old), current[name])
    ]
    assert changed == []


def test_a_broken_signature_would_be_caught():
    data, groups = ["data", "POSITIONAL_OR_KEYWORD"], ["groups", "POSITIONAL_OR_KEYWORD", "None"]
    extra = ["extra", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts_every_old_call([data, groups], [data, groups, extra])
    for new in ([data], [data, extra, groups], [data, groups[:2]], [data, groups, extra[:2]]):
        assert not accepts_every_old_call([data, groups], new)


@pytest.mark.parametrize(("release", "name"), OBJECTS)
@pytest.mark.quick
def test_a_stored_object_opens_whole_and_gives_what_it_gave(release, name):
    stored = load(release, name)
    again = jax.tree.map(lambda leaf: leaf, pickle.loads(pickle.dumps(stored)))
    assert type(again) is type(stored) and "traced" not in repr(again)
    found = uses.readings(again, only=STORED[release][name][1])
    for path, expected in STORED[release][name][1].items():
        # Intervals are now about a result's own estimates. In the first three releases the global
        # test missed its level, and uneven weights were given too many degrees of freedom.
        early = release in ("7b4b31c", "02d88df")
        biased = ".confidence_interval()" in path
        rtol = 0.02 if "weights" in name and "_test()" in path else 2e-3
        mended = (early or release == "57d332d") and ".global_test()" in path
        if (biased or mended) and expected.dtype.kind == "f":
            assert np.isfinite(found[path]).all() and found[path].shape == expected.shape
        elif path.endswith(".global_test().p_value"):
            # Other relabellings are drawn now. Allow three standard errors of the difference.
            error = np.sqrt(2 * expected * (1 - expected) / 999)
            assert_allclose(found[path], expected, rtol=0, atol=3 * error + 1e-3, err_msg=path)
        elif path.endswith(".global_test().statistic"):  # which their quantiles scale
            assert_allclose(found[path], expected, rtol=0.15, atol=5e-3, err_msg=path)
        elif expected.dtype.kind == "f":
            assert_allclose(found[path], expected, rtol=rtol, atol=slack(name, path), err_msg=path)
        else:
            assert_array_equal(found[path], expected, err_msg=path)


@pytest.mark.parametrize(("release", "name"), OBJECTS)
@pytest.mark.quick
def test_a_new_pickle_names_no_private_module(release, name):
    class Watchful(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    modules = set()
    Watchful(io.BytesIO(pickle.dumps(load(release, name)))).load()
    ours = {module for module in modules if module.startswith("jaxgraph")}
    assert ours and ours <= {"jaxgraph", "jaxgraph._stored", "jaxgraph.sklearn"}


def test_a_pickle_from_a_later_release_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr("jaxgraph._stored.VERSION", 99)
        stored = pickle.dumps(jg.TIGER())
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(stored)


@pytest.mark.parametrize("release", STORED)
def test_a_stored_estimate_lies_inside_its_interval(release):
    fit = load(release, "THP result")
    (lower, upper), edges = fit.confidence_interval(), fit.adjacency
    inside = (lower < fit.partial_correlation) & (fit.partial_correlation < upper)
    assert edges.any() and inside[edges].all()


def test_a_stored_tiger_keeps_the_papers_penalty():
    fit = load("fc5819d", "default estimator").fit(uses.FRAME)
    assert_allclose(fit.penalty, np.sqrt(np.log(10) / 80), rtol=1e-6)


@pytest.mark.parametrize(("release", "name"), [x for x in OBJECTS if x[1] in uses.ARGUMENTS])
def test_a_stored_estimator_fits_as_a_new_one_does(release, name):
    stored = load(release, name)
    settings = {key: value for key, value in vars(stored).items() if not key.startswith("_")}
    fits = [one.fit(*uses.ARGUMENTS[name]) for one in (stored, getattr(jg, name)(**settings))]
    assert fits[0].converged
    jax.tree.map(assert_array_equal, *fits)


@pytest.mark.parametrize("release", STORED)
def test_a_stored_adapter_fits_again(release):
    adapter = load(release, "TIGER adapter")
    before = adapter.precision_
    assert_allclose(adapter.fit(uses.FRAME).precision_, before, atol=2e-3)
    assert np.count_nonzero(np.triu(before, 1))


@pytest.mark.parametrize("release", STORED)
def test_pickles_open_before_jaxgraph_is_imported(release):
    script = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read()))"
    given = STORED[release]["selection"][0]
    run = subprocess.run([sys.executable, "-c", script], input=given, capture_output=True)
    assert run.stdout.startswith(b"Selection(penalty="), run.stderr
