import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgraph as jg
from tests import data

TIED = pd.DataFrame(data.chain(40, 5).round(), columns=list("abcde"), index=range(5, 45))


def test_normal_scores_handle_ties_and_keep_the_table():
    expected = stats.norm.ppf(TIED.rank() / 41)
    expected /= expected.std(0)
    scores = jg.transforms.normal_scores(np.exp(TIED))
    assert scores.index.equals(TIED.index) and scores.columns.equals(TIED.columns)
    others = (
        jg.transforms.normal_scores(pl.from_pandas(TIED)),
        jax.jit(jg.transforms.normal_scores)(TIED.to_numpy()),
    )
    assert others[0].columns == list(TIED)
    for result in (scores, *others):
        assert_allclose(np.asarray(result), expected, atol=1e-5)
    with pytest.raises(jg.InputError, match="'c'"):
        jg.transforms.normal_scores(TIED.assign(c=np.nan))


@pytest.mark.parametrize(
    ("name", "to_latent"),
    [
        ("spearman", lambda r: 2 * np.sin(np.pi * r / 6)),
        ("kendall", lambda r: np.sin(np.pi * r / 2)),
    ],
)
def test_rank_correlations_match_pandas(name, to_latent):
    transform, expected = getattr(jg.transforms, name), TIED.corr(name).to_numpy()
    assert_allclose(transform(TIED, latent=False).covariance, expected, atol=1e-5)
    assert_allclose(transform(TIED).covariance, to_latent(expected), atol=1e-5)
    assert jg.TIGER().fit(transform(TIED)).variables == tuple("abcde")


def test_an_indefinite_rank_correlation_can_be_repaired():
    moments = jg.transforms.kendall(data.chain(20, 40))
    with pytest.raises(jg.InputError, match="nearest_semidefinite"):
        jg.TIGER().fit(moments)
    repaired = jg.transforms.nearest_semidefinite(moments)
    assert jg.TIGER().fit(repaired).converged
    assert_allclose(repaired.covariance, moments.covariance, atol=0.2)


def test_chunks_accumulate_to_the_whole_far_from_zero():
    frame = TIED + 1e8
    total = jg.transforms.accumulate([frame[:1], frame[1:25].iloc[:, ::-1], frame[25:]])
    assert total.n == 40 and total.names == tuple("abcde")
    assert_allclose(total.covariance, TIED.cov(ddof=0), atol=1e-6)
    assert_allclose(total.mean - 1e8, TIED.mean(), atol=1e-6)
    with pytest.raises(jg.InputError, match="means"):
        jg.transforms.merge(total, jg.Moments(np.eye(5), 9))
