import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import jaxgraph as jg
from tests import data
from tests.optional import optional

connectome = optional("nilearn.connectome")

NAMES = ["TIGER", "CLIME", "GraphicalLasso"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore::jaxgraph.ConvergenceWarning")  # it fits 30 columns to 10 rows
def test_check_estimator(name):
    check_estimator(getattr(jg.sklearn, name)(0.2))


@pytest.mark.parametrize("name", NAMES)
def test_the_settings_are_the_estimators_own(name):
    own = {f.name: f.default for f in dataclasses.fields(getattr(jg, name)) if f.init}
    del own["center"]  # scikit-learn's fit has no subjects
    assert getattr(jg.sklearn, name)().get_params() == own


def test_a_sparse_fit_gives_the_same_matrices():
    rows = data.chain(90, 8)
    sparse, dense = (jg.sklearn.TIGER(sparse=kind).fit(rows) for kind in (True, False))
    np.testing.assert_allclose(sparse.precision_, dense.precision_, atol=2e-3)


def test_grid_search_and_score():
    rows = data.chain(90, 8) + 3
    search = GridSearchCV(jg.sklearn.GraphicalLasso(), {"penalty": [0.05, 0.9]}, cv=3).fit(rows)
    best = search.best_estimator_
    assert best.penalty == 0.05
    assert best.score(rows[:20]) == pytest.approx(
        float(best.result_.log_likelihood(rows[:20])), rel=1e-5
    )
    assert_allclose(best.covariance_ @ best.precision_, np.eye(8), atol=1e-8)


def test_as_nilearns_cov_estimator():
    subjects = [data.chain(90, 8, seed) for seed in range(2)]
    measure = connectome.ConnectivityMeasure(jg.sklearn.TIGER(), kind="partial correlation")
    assert_allclose(
        measure.fit_transform(subjects)[1],
        jg.TIGER().fit(subjects[1]).partial_correlation,
        atol=1e-4,
    )


def test_ordered_categories_are_their_levels():
    codes = np.random.default_rng(0).integers(0, 3, (60, 3))
    words = {
        f"q{j}": pd.Categorical.from_codes(x, ["low", "mid", "high"], True)
        for j, x in enumerate(codes.T)
    }
    named, plain = (
        jg.sklearn.GraphicalLasso(penalty=0.01).fit(x) for x in (pd.DataFrame(words), codes)
    )
    assert named.score(pd.DataFrame(words)) == pytest.approx(plain.score(codes))
