"""Rules of the layout that the import contracts cannot express."""

import ast
import re
from pathlib import Path

import pytest

import jaxgraph

pytestmark = pytest.mark.quick

ROOT = Path(jaxgraph.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}


def foreign_private_imports(path, tree):
    package = path.relative_to(ROOT.parent).parts[:-1]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxgraph"):
            for alias in node.names:
                parts = (*node.module.split("."), alias.name)
                if any(part[0] == "_" and parts[:i] != package[:i] for i, part in enumerate(parts)):
                    yield ".".join(parts)


def untyped_estimators(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.arg | ast.AnnAssign) and node.annotation is not None:
            name = node.arg if isinstance(node, ast.arg) else ast.unparse(node.target)
            if (
                name in ("estimator", "fit", "result")
                and "Any"
                in ast.unparse(node.annotation).replace("[", " ").replace("]", " ").split()
            ):
                yield node.lineno


def test_no_package_imports_anothers_private_module():
    assert [name for item in TREES.items() for name in foreign_private_imports(*item)] == []
    careless = ast.parse("from jaxgraph.select._grid import Grid")
    assert list(foreign_private_imports(ROOT / "plot" / "_nodes.py", careless))


def test_unpromised_names_of_jax_come_through_one_module():
    unpromised = re.compile(r"(jax\.|from jax import .*)(experimental|extend|interpreters|_src)")
    found = [path.name for path in TREES if unpromised.search(path.read_text(encoding="utf-8"))]
    assert found == ["unstable.py"]


def test_the_mathematics_never_asks_whether_it_is_traced():
    folders = {"numerics", "solvers", "correlations", "distribution"}
    asks = re.compile(r"is_traced|namespace\(|Tracer")
    asking = (x.relative_to(ROOT) for x in TREES if asks.search(x.read_text("utf-8")))
    found = {folder for path in asking for folder in path.parts[:-1]}
    assert "launch" in found and not found & folders


def test_no_estimator_or_fit_is_typed_any():
    assert [path.name for path, tree in TREES.items() if list(untyped_estimators(tree))] == []
    assert list(untyped_estimators(ast.parse("def draw(fit: Any): ...")))
