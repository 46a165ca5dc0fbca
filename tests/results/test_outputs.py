import ast
import dataclasses

import jax
import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgraph as jg
from jaxgraph.results.definite import make_definite
from tests import data
from tests.cases import subjects

matplotlib.use("Agg")

NAMES = ["$x_1", "a<b", "=SUM", "$\\bad$", "e", "f"]
GROUPS = {t: pd.DataFrame(data.chain(300, 6, seed), columns=NAMES) for seed, t in enumerate("uv")}
GROUPS["v"]["f"] = np.random.default_rng(5).normal(size=300)


@pytest.fixture(scope="module")
def fit():
    return jg.GroupGraphicalLasso(penalty=0.3, group_penalty=0).fit(GROUPS)


def test_shared_and_specific_edges_and_hubs(fit):
    both = np.asarray(fit.adjacency).all(0)
    assert len(fit.shared_edges()) == both.sum()
    assert len(fit.specific_edges()) == len(fit.edges()) - both.sum()
    assert fit.specific_edges().iloc[0][["source", "target", "group"]].tolist() == ["e", "f", "u"]
    star = np.random.default_rng(0).normal(size=(500, 12))
    star[:, 1:7] += 0.6 * star[:, :1]
    hubs = jg.TIGER().fit(star).hubs(2)
    assert len(hubs) == 2 and hubs.variable[0] == 0 and hubs.degree[0] == 6
    top = fit.hubs(1).set_index("group").degree
    assert top[["u", "v"]].tolist() == fit.adjacency.sum(1).max(1).tolist()
    empty = jg.TIGER(penalty=1).fit(data.hub(500, 12, 6))
    assert empty.hubs().empty and empty.shared_edges().empty


def test_graphml_keeps_names_and_attributes(fit, tmp_path):
    tested = jg.THP().fit(GROUPS)
    for graph in (fit.to_networkx("v"), tested.to_networkx(), fit.to_networkx()):
        nx.write_graphml(graph, tmp_path / "graph.xml")
        read = nx.read_graphml(tmp_path / "graph.xml")
        assert list(read) == NAMES and dict(read.edges) == dict(graph.edges)
    assert (read.edges["e", "f"]["groups"], read.edges["e", "f"]["shared"]) == ("u", False)
    assert read.edges["$x_1", "a<b"]["partial_correlation_v"] == pytest.approx(
        float(fit.partial_correlation[1, 0, 1])
    )
    with pytest.raises(ValueError, match="'u', 'v'"):
        fit.to_networkx("w")


def test_log_likelihood_matches_scipy(fit):
    new = {t: GROUPS[t][:50].iloc[:, ::-1] + 0.3 for t in "vu"}
    for t, name in enumerate("uv"):
        model = stats.multivariate_normal(GROUPS[name].mean(), np.linalg.inv(fit.precision[t]))
        assert fit.log_likelihood(new)[t] == pytest.approx(
            model.logpdf(new[name][NAMES]).mean(), rel=1e-5
        )
    matrix_fit = jg.MatrixGraphs(penalty=1, group_penalty=1).fit(subjects(0))
    assert_allclose(
        matrix_fit.log_likelihood(100 * subjects(1)),
        matrix_fit.log_likelihood(subjects(1)),
        rtol=1e-5,
    )


def test_the_positive_definite_repair_keeps_the_graph(fit):
    assert (fit.positive_definite_precision() == fit.precision).all()
    broken = dataclasses.replace(fit, precision=fit.precision * (9 - 8 * np.eye(6)))
    repaired = np.asarray(broken.positive_definite_precision(0.1))
    assert not broken.positive_definite and ((repaired != 0) == (fit.precision != 0)).all()
    root = np.sqrt(repaired[0].diagonal())
    assert np.linalg.eigvalsh(repaired[0] / np.outer(root, root))[0] == pytest.approx(0.1, abs=1e-5)


def test_the_repair_and_its_derivative_are_those_of_a_full_decomposition():
    noise, direction = np.random.default_rng(0).normal(size=(2, 3, 40, 40))
    noise, direction = noise + noise.mT, direction + direction.mT
    band = 0.9 * (np.eye(40, k=1) + np.eye(40, k=-1))  # its lowest eigenvalues lie close together
    stack = np.eye(40) + (1 - np.eye(40)) * np.stack([band, 3 * noise[1], 0.01 * noise[2]])

    def by_numpy(matrices):
        own = matrices * np.eye(40)
        root = np.sqrt(own.sum(-1, keepdims=True))
        lowest = np.linalg.eigvalsh(matrices / root / root.mT)[:, :1, None]
        return own + (matrices - own) * np.where(lowest > 0, 1, 0.95 / (1 - lowest))

    def repair(matrices):
        return make_definite(matrices, 0.05, None)

    def with_gradient(matrices):
        found, pull_back = jax.vjp(repair, matrices)
        return found, pull_back(np.float32(noise))[0]

    found, gradient = jax.jit(with_gradient)(np.float32(stack))
    assert_allclose(found, by_numpy(stack), atol=1e-5)
    slopes = (by_numpy(stack + 1e-7 * direction) - by_numpy(stack - 1e-7 * direction)) / 2e-7
    assert_allclose((gradient * direction).sum((1, 2)), (slopes * noise).sum((1, 2)), rtol=1e-3)
    assert "eigh" not in str(jax.make_jaxpr(with_gradient)(np.float32(stack)))


def test_figures_show_names_as_typed(fit, tmp_path):
    left, right = jg.plot.networks(fit)
    assert {text.get_text() for text in left.texts} == set(NAMES)
    assert (left.collections[1].get_offsets() == right.collections[1].get_offsets()).all()
    assert len({str(dashes) for dashes in left.collections[0].get_linestyle()}) == 2
    heat = jg.plot.heatmap(fit, group="v")
    assert_allclose(heat.images[0].get_array(), fit.partial_correlation[1] - np.eye(6))
    y = pd.Series(np.repeat([0.0, 4], 30), pd.period_range("2020", periods=60, freq="M"), name="$y")
    series = jg.plot.segments(jg.ChangePoints().fit(y), y)
    curve = jg.plot.selection(jg.select.ebic(jg.TIGER(), GROUPS["u"], values=[0.9, 0.2, 0.001]))
    empty = jg.plot.networks(jg.TIGER(penalty=1).fit(GROUPS["u"]))
    for ax in (left, heat, series, curve, empty):
        ax.figure.savefig(tmp_path / "figure.png")


def test_from_the_sachs_file_to_a_figure_in_six_lines(data_folder, tmp_path):
    script = """
import numpy as np, pandas as pd, jaxgraph as jg
cells = pd.read_csv(source, index_col="condition")
fit = jg.THP().fit(np.log(cells), groups=cells.index)
jg.plot.networks(fit)[0].figure.savefig(target)
"""
    assert len(ast.parse(script).body) <= 6
    exec(script, {"source": data_folder / "sachs.csv", "target": tmp_path / "sachs.png"})
    assert (tmp_path / "sachs.png").stat().st_size > 20_000


def test_the_copy_number_file_fits_once_its_errors_are_followed(read_csv):
    frame, constant = read_csv("tcga_brca_copy_number"), ["ARAF", "AXIN1", "DVL1", "FGF13", "HES5"]
    with pytest.raises(jg.InputError, match=", ".join(map(repr, constant))):
        jg.THP().fit(frame, groups="subtype")
    frame = frame.drop(columns=constant)
    with pytest.raises(jg.InputError, match="Duplicated") as caught:
        jg.THP().fit(frame, groups="subtype")
    frame = frame.drop(columns=ast.literal_eval(str(caught.value).split("Drop ")[1].rstrip(".")))
    assert jg.THP().fit(frame, groups="subtype").converged
