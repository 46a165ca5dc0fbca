"""Misread tables, codes and hopeless problems get a short message; clean data get none."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxgraph as jg
from jaxgraph.data.dataset import read_groups
from jaxgraph.select.estimator import prepare
from tests import data

pytestmark = pytest.mark.quick

FRAME = pd.DataFrame(data.chain(80, 10).round(3), columns=list("abcdefghij"))
ANSWERS = 1 + data.as_answers(FRAME.to_numpy(), (0.1, 0.3, 0.7, 0.9))
RNG = np.random.default_rng(0)


def reread(**options):
    return pd.read_csv(io.StringIO(FRAME.to_csv(index=False, **options)))


def test_a_file_read_with_the_wrong_settings():
    with pytest.warns(jg.InputWarning, match="sep=';'"):
        read_groups(reread(sep=";", decimal=","))
    with pytest.raises(jg.InputError, match=r"sep='\\t'"):
        read_groups(reread(sep="\t"))
    with pytest.raises(jg.InputError, match=r"not a column.*sep=';'"):
        jg.THP().fit(reread(sep=";"), "a")
    with pytest.warns(jg.InputWarning, match="header=None"):
        read_groups(reread(header=False))
    read_groups(FRAME.set_axis([f"{400 + j / 2}" for j in range(10)], axis=1))  # wavelengths


def test_an_empty_column_is_to_be_dropped_and_not_the_rows():
    for method in (jg.TIGER(), jg.TIGER(missing="em")):
        with pytest.raises(jg.InputError, match="Empty columns: 'k'") as caught:
            method.fit(FRAME.assign(k=np.nan))
        assert "rows" not in str(caught.value) and caught.value.columns == ("k",)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ParticipantID", RNG.permutation(80) + 1000),
        ("Unnamed: 0", np.arange(80.0)),
        ("subject no", np.arange(80) // 4),
        ("X", np.arange(80) + 1),
    ],
)
def test_identifiers_are_questioned(name, values):
    with pytest.warns(jg.InputWarning, match=f"'{name}'.*row numbers or IDs"):
        read_groups(FRAME.assign(**{name: values}))


def test_measurements_with_like_names_are_not():
    names = ["BID", "ID2", "lipid", "Acid", "MID1", "sample1"]
    read_groups(pd.DataFrame(RNG.poisson(500, (80, 6)), columns=names))


@pytest.mark.parametrize(
    ("rows", "codes"),
    [
        (ANSWERS, [-999]),
        (ANSWERS, [9]),
        (ANSWERS, [98, 99]),
        (ANSWERS, [-1]),
        (ANSWERS, [77]),
        (ANSWERS, [255]),
        (FRAME.to_numpy(), [9999.9]),
        (FRAME.to_numpy(), [123456]),
    ],
)
def test_codes_for_a_missing_value_are_questioned(rows, codes):
    rows = rows.copy()
    rows[7 : 7 + len(codes), 4] = codes
    rows[20, 4] = np.nan
    with pytest.warns(jg.InputWarning, match=f"{codes[0]} in 4 .*position 7"):
        read_groups(rows)


def test_heavy_tails_and_sparse_counts_are_not():
    read_groups(RNG.standard_cauchy((200, 300)))
    read_groups(RNG.negative_binomial(0.2, 1 / (1 + np.exp(RNG.normal(0, 2, 500))), (200, 500)))
    read_groups(ANSWERS - 2)
    for first, step in [(-1, 1), (1, 4), (7, 1)]:
        read_groups(first + step * data.as_answers(FRAME.to_numpy()))
    read_groups(np.c_[ANSWERS, RNG.integers(18, 100, 80), RNG.integers(0, 10, 80)])


def test_the_real_files_are_not(data_folder):
    for name in ("bfi", "sachs", "tcga_brca_rnaseq", "tcga_brca_copy_number"):
        read_groups(pd.read_csv(data_folder / f"{name}.csv").select_dtypes("number"))
    for name in ("stocks", "all_leukaemia"):
        read_groups(np.load(data_folder / f"{name}.npz")["X"])
    eeg = np.load(data_folder / "eeg.npz")
    prepare(jg.MatrixGraphs(), eeg["X"], eeg["group"], None, None)


def test_baselines_are_questioned_and_slow_noise_is_not():
    noise = RNG.normal(size=(8, 60, 10))
    with pytest.warns(jg.InputWarning, match="center='subject'"):
        prepare(jg.MatrixGraphs(), noise + RNG.normal(size=(8, 1, 10)), None, None, None)
    prepare(jg.MatrixGraphs(), noise.cumsum(1), None, None, None)


def test_messages_stay_short_and_the_error_has_every_column():
    names = [f"a rather long name for gene number {j}" for j in range(400)]
    rows = np.c_[RNG.normal(size=(200, 100)), np.zeros((200, 300))]
    with pytest.raises(jg.InputError) as caught:
        jg.THP().fit(pd.DataFrame(rows, columns=names), np.arange(200) % 20)
    assert len(str(caught.value)) < 1000 and caught.value.columns == tuple(names[100:])
    with pytest.raises(jg.InputError) as caught:
        jg.TIGER().fit(FRAME.assign(essay="word " * 1000))
    assert len(str(caught.value)) < 500


def test_a_problem_with_no_minimum_is_blamed_on_its_cause():
    ranks = jg.transforms.kendall(data.chain(12, 30))
    with pytest.raises(jg.InputError, match="indefinite"):
        jg.GraphicalLasso(penalty=0.003).fit(ranks)
    with pytest.warns(jg.ConvergenceWarning, match="singular"):
        jg.GraphicalLasso(penalty=0, max_iter=100).fit(data.chain(12, 30))
