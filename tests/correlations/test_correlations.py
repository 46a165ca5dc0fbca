"""`correlation=` and `missing=`."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph._core.target import as_accelerator
from jaxgraph.data.correlations import em
from jaxgraph.select.estimator import prepare
from jaxgraph.select.folds import split
from tests import data
from tests.cases import CASES
from tests.oracles import correlations as oracle

ROWS = data.with_factors(400, 6, 0)
LATENT = {
    "pearson": lambda r: r,
    "spearman": lambda r: 2 * np.sin(np.pi / 6 * r),
    "kendall": lambda r: np.sin(np.pi / 2 * r),
}


def sample_of(rows, covariates=None, **method):
    return prepare(jg.GraphicalLasso(**method), rows, None, None, covariates)[1].sample


@pytest.mark.parametrize("kind", LATENT)
def test_pairwise_correlations_are_pandas_own(kind):
    rows = data.with_gaps(ROWS.round(1))  # with ties
    sample = sample_of(rows, correlation=kind, missing="pairwise")
    assert_allclose(sample.correlation[0], LATENT[kind](pd.DataFrame(rows).corr(kind)), atol=1e-5)
    assert 0.85 * 225 < sample.n[0] < 1.05 * 225  # pairs share 400 × ¾²


@pytest.mark.parametrize("kind", ["spearman", "kendall"])
def test_ranks_ignore_increasing_maps_even_past_float32(kind):
    method = jg.TIGER(correlation=kind, penalty=0.1)
    fit = method.fit(np.exp(20 * ROWS))
    assert_allclose(fit.precision, method.fit(ROWS).precision, atol=1e-6)
    by_hand = jg.TIGER(penalty=0.1).fit(getattr(jg.transforms, kind)(ROWS))
    assert_allclose(fit.precision, by_hand.precision, atol=1e-3)


def test_em_maximises_the_observed_likelihood_where_pairwise_is_biased():
    rows = ROWS[:, :4] * [1, 10, 0.1, 1] + 5
    rows[rows[:, 0] > 5.3, 1] = np.nan  # at random, given the first column
    rows[:, 2:] = data.with_gaps(rows[:, 2:])
    scale = np.nanstd(rows, 0)
    mean, covariance = oracle.observed_likelihood(rows / scale)
    fit = jg.GraphicalLasso(penalty=0, tol=1e-5, missing="em").fit(rows)
    assert_allclose(np.linalg.inv(fit.precision * np.outer(scale, scale)), covariance, atol=5e-4)
    assert_allclose(
        sample_of(rows, missing="em").scale[0] / scale, np.diag(covariance) ** 0.5, 1e-3
    )
    assert_allclose(
        prepare(jg.TIGER(missing="em"), rows, None, None, None)[1].mean[0] / scale,
        mean,
        atol=1e-3,
    )
    with as_accelerator(True):
        forced = sample_of(rows, missing="em")
    assert_allclose(forced.correlation, sample_of(rows, missing="em").correlation, atol=1e-5)
    whole = np.corrcoef(ROWS.T)[0, 1]
    errors = [
        abs(sample_of(rows, correlation=kind, missing=way).correlation[0, 0, 1] - whole)
        for kind, way in [("pearson", "em"), ("spearman", "em"), ("pearson", "pairwise")]
    ]
    assert max(errors[:2]) < errors[2] / 2


def test_em_that_has_not_settled_says_so(monkeypatch, own_programs):
    monkeypatch.setattr(em, "_MOST_STEPS", 2)
    with pytest.warns(jg.ConvergenceWarning, match="EM did not settle"):
        fit = jg.TIGER(missing="em").fit(data.with_gaps(ROWS[:77]))
    assert fit.status == jg.Status.EM_STALLED


@pytest.mark.parametrize("rho", [0, -0.6, 0.9])
def test_polychoric_and_polyserial_maximise_their_likelihoods(rho):
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 1500)
    rows = np.c_[
        np.digitize(z[:, 0], [-2, -1, 0, 1, 2]),
        np.digitize(z[:, 1], [-0.3, 0.02]),
        z[:, 1] + z[::-1, 0] / 2,
    ]
    rows[0, :2] = 0, 2 * (rho > 0)  # a careless answer, in a very unlikely cell
    rows = data.with_gaps(rows, 0.1)
    found = sample_of(rows, correlation="polychoric", missing="pairwise").correlation[0]
    expected = [
        oracle.polychoric(rows[:, 0], rows[:, 1]),
        *(oracle.polyserial(rows[:, 2], rows[:, j]) for j in (0, 1)),
    ]
    assert_allclose(found[[0, 2, 2], [1, 0, 1]], expected, atol=2e-4)


def test_rare_answers_that_never_meet_are_not_perfect_opposites():
    rows = np.zeros((200, 2))
    rows[::35, 0] = rows[9::35, 1] = 1
    assert abs(sample_of(rows, correlation="polychoric").correlation[0, 0, 1]) < 0.5


@pytest.mark.parametrize("shares", [(0.5,), (0.3, 0.7)])
def test_the_sample_size_gives_the_true_spread_of_polychoric_correlations(shares):
    rows = data.as_answers(np.random.default_rng(0).normal(size=(400, 40)), shares)
    sample = sample_of(rows, correlation="polychoric")
    assert_allclose(np.var(sample.correlation[0][np.triu_indices(40, 1)]) * sample.n[0], 1, 0.15)


@pytest.mark.parametrize(
    ("damage", "method"),
    [
        (data.with_gaps, {"missing": "pairwise"}),
        (data.with_gaps, {"missing": "em"}),
        (data.as_answers, {"correlation": "polychoric"}),
        (
            lambda x: data.with_gaps(data.as_answers(x)),
            {"correlation": "polychoric", "missing": "em"},
        ),
    ],
)
def test_true_edges_keep_their_size(damage, method):
    rows = data.with_factors(6000, 12, 0)
    fits = jg.TIGER().fit(rows), jg.TIGER(**method).fit(damage(rows))
    clean, found = (np.diag(fit.partial_correlation, 1).mean() for fit in fits)
    assert abs(found - clean) < 0.02
    assert fits[1].penalty > fits[0].penalty and fits[1].repair == 0


def test_an_indefinite_matrix_is_repaired_aloud_and_wide_data_are_fitted():
    rows = data.with_gaps(data.chain(30, 40))
    raw = pd.DataFrame(rows).corr().to_numpy()
    assert np.linalg.eigvalsh(raw)[0] < -0.3
    with pytest.warns(jg.InputWarning, match="indefinite.*repaired"):
        fit, sample = jg.TIGER(missing="pairwise").fit(rows), sample_of(rows, missing="pairwise")
    assert fit.converged and np.linalg.eigvalsh(sample.correlation[0])[0] > 1e-3
    assert_allclose(fit.repair, abs(sample.correlation[0] - raw).max(), atol=1e-4)
    clipped = jg.transforms.nearest_semidefinite(jg.Moments(raw, 30), 0.05).covariance
    assert np.linalg.norm(sample.correlation[0] - raw) < np.linalg.norm(clipped - raw)
    assert jg.TIGER(missing="em").fit(rows).converged


@pytest.mark.parametrize(
    "method",
    [
        {"missing": "em"},
        {"correlation": "spearman", "missing": "pairwise"},
        {"correlation": "kendall", "missing": "pairwise"},
        {"correlation": "polychoric", "missing": "pairwise"},
    ],
    ids=str,
)
def test_a_resample_is_estimated_afresh_from_its_own_rows(method):
    rows = data.with_gaps(np.c_[data.as_answers(ROWS[:, :3]), ROWS[:, 3:]], 0.1)
    taken = np.random.default_rng(0).integers(400, size=400)
    fold = split(
        sample_of(rows, **method), [np.bincount(taken, minlength=400)[None]], hold_out=False
    )
    assert_allclose(
        fold.training.correlation[0], sample_of(rows[taken], **method).correlation, atol=2e-4
    )


def test_selection_and_new_rows_use_the_method():
    rows = data.with_gaps(ROWS)
    choice = jg.select.cross_validate(
        jg.TIGER(missing="pairwise"), rows, values=[0.9, 0.3, 0.06, 1e-4]
    )
    assert choice.best == pytest.approx(0.06)
    new = data.with_factors(400, 6, 0, seed=1)
    assert_allclose(
        choice.fit.log_likelihood(data.with_gaps(new)), choice.fit.log_likelihood(new), atol=0.15
    )
    ranks = jg.TIGER(correlation="spearman").fit(ROWS)
    assert_allclose(ranks.log_likelihood(np.exp(new)), ranks.log_likelihood(new))
    model = np.linalg.inv(ranks.maximum_likelihood(np.exp(ROWS)).precision)
    assert_allclose(
        np.diag(model, 1), np.diag(jg.transforms.spearman(ROWS).covariance, 1), atol=1e-3
    )


@pytest.mark.parametrize(
    ("damage", "method"),
    [(data.with_gaps, {"missing": "pairwise"}), (data.as_answers, {"correlation": "polychoric"})],
)
def test_covariates_are_held_fixed(damage, method):
    rng, rows = np.random.default_rng(1), data.with_factors(3000, 6, 0)
    design = np.c_[rng.normal(size=3000), np.eye(2)[rng.integers(2, size=3000)]]
    given = damage(rows + design @ rng.uniform(0.5, 1, (3, 1)))
    found = sample_of(given, design, **method).correlation[0]
    assert_allclose(found, np.corrcoef(rows.T), atol=0.07)
    assert (sample_of(given, **method).correlation[0] - np.corrcoef(rows.T)).max() > 0.15
    traced = jax.jit(lambda x, z: sample_of(x, z, **method).correlation[0])(given, design)
    assert_allclose(traced, found, atol=5e-3)


@pytest.mark.parametrize("name", ["CLIME", "MPE", "Group", "Fused", "Latent", "MatrixGraphs"])
def test_every_estimator_takes_them(name):
    case = CASES[name]
    rows = case.make(0)
    clean = case.fit(rows, **case.settings)
    fit = case.fit(
        data.with_gaps(rows, 0.02), **case.settings, correlation="spearman", missing="pairwise"
    )
    assert (
        fit.converged and 0 < abs(fit.partial_correlation - clean.partial_correlation).max() < 0.2
    )
    assert (case.fit(rows, **case.settings, missing="em").precision == clean.precision).all()


def test_the_adapters_take_them():
    rows = data.with_gaps(3 * ROWS)
    adapter = jg.sklearn.TIGER(correlation="spearman", missing="pairwise").fit(rows)
    assert_allclose(np.diag(adapter.covariance_), 9 * ROWS.var(0), rtol=0.3)
    assert_allclose(
        adapter.score(3 * ROWS), jg.sklearn.TIGER().fit(3 * ROWS).score(3 * ROWS), atol=0.1
    )
    assert adapter.score(rows) > adapter.score(3 * ROWS)


@pytest.mark.quick
def test_what_cannot_be_done_is_refused():
    gappy = data.with_gaps(ROWS)
    with pytest.raises(jg.InputError, match="missing='pairwise'"):
        jg.TIGER(correlation="spearman").fit(gappy)
    with pytest.raises(jg.InputError, match="Infinite"):
        jg.TIGER(missing="em").fit(np.where(ROWS > 3, np.inf, gappy))
    with pytest.raises(jg.InputError, match="Moments has none"):
        jg.TIGER(correlation="spearman").fit(jg.transforms.moments(ROWS))
    with pytest.raises(jg.InputError, match="Duplicated"):
        jg.TIGER(correlation="spearman").fit(np.c_[ROWS[:, :5], np.exp(ROWS[:, 0])])


def test_columns_that_say_too_little_are_named():
    scant, apart = ROWS.copy(), ROWS.copy()
    scant[30:, 2] = apart[:200, 0] = apart[200:, 5] = np.nan
    with pytest.warns(jg.InputWarning, match=r"2 \(30 values\)"):
        sample_of(scant, missing="pairwise")
    with pytest.warns(jg.InputWarning, match="0 and 5"):
        sample_of(apart, missing="pairwise")


def test_all_of_bfi_is_fitted_and_qgraph_is_matched(read_csv):
    items = read_csv("bfi").iloc[:, :25]
    fit = jg.GraphicalLasso(correlation="polychoric", missing="pairwise").fit(items)
    assert fit.converged and fit.variables == tuple(items.columns)
    assert {*fit.edges().iloc[0, :2]} == {"N1", "N2"}
    ranks = items.corr("spearman")
    grid = np.abs(np.triu(ranks, 1)).max() * np.geomspace(1, 0.01, 100)
    choice = jg.select.ebic(jg.GraphicalLasso(), jg.Moments(ranks, 2800), values=grid, refit=False)
    assert len(choice.fit.edges()) == 168


@pytest.mark.quick
def test_clr():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(30, (20, 4)), columns=list("abcd"))
    ratios = jg.transforms.clr(counts)
    assert_allclose(ratios.a - ratios.b, np.log(counts.a / counts.b))
    assert_allclose(ratios.sum(axis=1), 0, atol=1e-12)
    assert_allclose(jg.transforms.clr(counts.div(counts.sum(axis=1), axis=0)), ratios, atol=1e-12)
    assert_allclose(jax.jit(jg.transforms.clr)(counts.to_numpy()), ratios, atol=1e-5)
    assert_allclose(jg.transforms.clr([[0, 1, 2]]), np.log([[0.5, 1, 2]]), atol=0.02)
    assert_allclose(jg.transforms.clr([[0, 1, 3]], pseudocount=1), np.log([[0.5, 1, 2]]))
    for bad, message in [
        ([[1, -1]], "negative"),
        ([[1, 2], [0, 0]], "no counts"),
        ([[1, np.inf], [1, 2]], "Infinite"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            jg.transforms.clr(bad)
