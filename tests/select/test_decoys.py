"""The share of edges that chance gives."""

import jax
import numpy as np
import pytest

import jaxgraph as jg
from tests.data import chain, chains

ROWS = chain(120, 150, strength=0.4)
TRUE = np.abs(np.subtract.outer(range(150), range(150))) == 1


def test_decoys_leave_few_false_edges_and_more_true_ones_than_a_safe_penalty():
    choice = jg.select.decoys(jg.TIGER(), ROWS)
    found, safe = np.asarray(choice.fit.adjacency), jg.TIGER(zeta=1).fit(ROWS).adjacency
    false = found[~TRUE].sum() / found.sum()
    score = choice.scores[np.flatnonzero(choice.values == choice.best)[0]]
    assert false < 0.2 and score <= 0.1 and abs(score - false) < 0.07
    assert found[TRUE].sum() > 2 * safe[TRUE].sum()
    assert (choice.scores[choice.values < choice.best] > 0.1).all()
    listed = jg.select.decoys(jg.TIGER(sparse=True), ROWS)
    assert listed.best == choice.best and len(listed.fit.edges()) == found.sum() / 2


def test_unrelated_columns_get_next_to_no_edges():
    rows = np.random.default_rng(0).permuted(ROWS, axis=0)
    assert len(jg.select.decoys(jg.TIGER(), rows).fit.edges()) <= 1


@pytest.mark.filterwarnings("ignore::jaxgraph.InputWarning")
def test_subjects_are_shuffled_whole():
    """Baselines of subjects correlate by chance far more than their many rows could."""
    rng, subjects = np.random.default_rng(0), np.arange(20).repeat(10)
    rows = 2 * rng.normal(size=(20, 30))[subjects] + rng.normal(size=(200, 30))
    tried = {"values": [0.5, 0.3, 0.2], "shuffles": 5}
    with pytest.warns(jg.SelectionWarning):
        whole = jg.select.decoys(jg.GraphicalLasso(), rows, subjects=subjects, **tried)
    assert whole.scores[1:].min() > 0.7


@pytest.mark.filterwarnings("ignore::jaxgraph.SelectionWarning")
def test_several_groups_and_bad_calls():
    groups = chains([80, 80], 12)
    choice = jg.select.decoys(
        jg.THP(), groups, share=0.05, shuffles=4, values=[1e-3, 0.9], setting="alpha"
    )
    assert choice.scores[0] < 0.05 < choice.scores[1]
    with pytest.raises(jg.InputError, match="rows"):
        jg.select.decoys(jg.TIGER(), jg.Moments(np.eye(3), 50))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda rows: jg.select.decoys(jg.TIGER(), rows))(groups[0])
