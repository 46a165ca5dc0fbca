"""Whatever carries labels is matched by label, and comes in whatever container is at hand."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import jaxgraph as jg
from jaxgraph.select.estimator import prepare
from tests import data
from tests.optional import optional

pl = optional("polars")
pa = pytest.importorskip("pyarrow")

pytestmark = pytest.mark.quick

NAMES = list("abcdefghij")
FRAME = pd.DataFrame(data.chain(80, 10), [f"r{i}" for i in range(80)], NAMES)
TABLE = FRAME.assign(kind=["x"] * 30 + ["y"] * 50)
SHUFFLE = np.random.default_rng(0).permutation(10)


def read(method, given, groups=None, subjects=None, covariates=None):
    return prepare(method, given, groups, subjects, covariates)[1]


class AnnData:
    """The part of anndata's class that is used. The real one would hold pandas back."""

    def __init__(self, table, obs):
        self.X, self.obs, self.var_names = csr_array(table.to_numpy()), obs, table.columns
        self.isbacked = True


@pytest.mark.parametrize(
    "given",
    [
        dict(FRAME),
        FRAME.to_dict("list"),
        {name: FRAME[name].sample(frac=1, random_state=j) for j, name in enumerate(NAMES)},
        FRAME.to_records(index=False),
        pa.RecordBatch.from_pandas(FRAME, preserve_index=False),
        AnnData(FRAME, TABLE[["kind"]]),
    ],
    ids=["series", "lists", "shuffled series", "records", "batch", "anndata"],
)
def test_containers_of_one_group(given):
    fit = jg.TIGER().fit(given)
    assert fit.variables == tuple(NAMES)
    assert_allclose(fit.precision, jg.TIGER().fit(FRAME).precision, atol=1e-4)
    assert np.isfinite(fit.log_likelihood(given))
    assert jg.transforms.spearman(given).names == tuple(NAMES)


def test_a_dict_of_traced_columns_keeps_its_names():
    fit = jax.jit(jg.TIGER().fit)({name: FRAME[name].to_numpy() for name in NAMES})
    assert fit.variables == tuple(NAMES)
    with pytest.raises(jg.InputError, match="'b' has 1"):
        jg.TIGER().fit({"a": [1, 2], "b": [1]})


@pytest.mark.parametrize(
    ("given", "groups"),
    [
        (TABLE.groupby("kind"), None),
        (TABLE.groupby(["kind"])[NAMES], None),
        (FRAME.groupby(TABLE.kind), None),
        (pl.from_pandas(TABLE).group_by("kind"), None),
        (AnnData(FRAME, TABLE[["kind"]]), "kind"),
        (TABLE.to_dict("list"), "kind"),
        (FRAME, TABLE.kind[::-1]),
        (FRAME, TABLE.kind[::-1].to_dict()),
        ({"x": dict(FRAME[:30]), "y": dict(FRAME[30:].iloc[:, ::-1])}, None),
    ],
)
def test_containers_of_groups(given, groups):
    found = read(jg.THP(), given, groups)
    assert found.dataset.labels == (tuple(NAMES), ("x", "y"))
    assert_allclose(found.sample.correlation[1], FRAME[30:].corr(), atol=1e-5)


DAYS = pd.to_datetime(["2020-01-01"] * 30 + ["2021-01-01"] * 50)


@pytest.mark.parametrize(
    ("given", "groups", "second"),
    [
        (TABLE.assign(site=1), ["kind", "site"], ("y", 1)),
        (TABLE.assign(site=1).groupby(["kind", "site"]), None, ("y", 1)),
        (FRAME, [(kind, 1) for kind in TABLE.kind], ("y", 1)),
        (FRAME.assign(day=DAYS), "day", DAYS[-1]),
        (FRAME, DAYS.to_numpy("datetime64[ns]"), DAYS[-1]),
        (FRAME, list(DAYS.date), datetime.date(2021, 1, 1)),
    ],
)
def test_groups_named_by_tuples_and_dates_can_be_picked(given, groups, second):
    fit = jg.GroupGraphicalLasso(penalty=0.1, group_penalty=0.1).fit(given, groups)
    assert fit.groups[1] == second
    assert fit.to_networkx(second).number_of_edges() == fit.adjacency[1].sum() // 2 > 0
    assert len(fit.hubs(2)) == 4 and fit.to_networkx().number_of_nodes() == 10


def test_ordered_categories_are_their_ranks():
    words, codes = ["never", "at times", "often"], data.as_answers(FRAME.to_numpy()).astype(int)
    text = pd.DataFrame(np.array(words)[codes], columns=NAMES)
    ordered = text.astype(pd.CategoricalDtype(words, ordered=True))
    expected = jg.transforms.moments(codes).covariance
    for table in (
        ordered,
        pa.Table.from_pandas(ordered),
        pl.from_pandas(text).cast(pl.Enum(words)),
    ):
        assert_allclose(jg.transforms.moments(table).covariance, expected)
    with pytest.raises(jg.InputError, match="ordered categorical"):
        jg.TIGER().fit(text.astype("category"))


def test_a_penalty_table_is_matched_in_rows_and_columns():
    penalty = pd.DataFrame(0.05, NAMES, NAMES)
    penalty.loc["a", "b"] = penalty.loc["b", "a"] = 10
    method = jg.GraphicalLasso(penalty=penalty.iloc[::-1, SHUFFLE])
    expected = jg.GraphicalLasso(penalty=penalty.to_numpy()).fit(FRAME)
    assert_allclose(method.fit(FRAME).precision, expected.precision)
    frequency = jg.select.bootstrap(method, FRAME, resamples=2).frequency
    assert frequency[0, 1] == 0 and frequency[8, 9] == 1
    with pytest.raises(jg.InputError, match="lack 'z'"):
        method.fit(FRAME.rename(columns={"a": "z"}))


def test_a_covariance_table_is_matched_to_itself_and_to_its_means():
    given = jg.Moments(FRAME.cov().iloc[SHUFFLE], 80, mean=FRAME.mean()[::-1])
    assert_allclose(given.covariance, FRAME.cov())
    assert_allclose(given.mean, FRAME.mean())
    assert_allclose(
        jg.Moments(FRAME.cov(), 80, names=NAMES[::-1]).covariance, FRAME.cov().iloc[::-1, ::-1]
    )


def test_responses_and_covariates_follow_the_index():
    design, response = FRAME.iloc[:, 1:], FRAME.a
    assert_allclose(
        jg.HGSL().fit(design, response[::-1]).coefficients,
        jg.HGSL().fit(design, response).coefficients,
    )
    parts = [design[:30], design[30:]]
    one, other = (
        read(jg.THP(), parts, covariates=z).sample.correlation
        for z in (response[::-1], response.to_numpy())
    )
    assert_allclose(one, other)
    gram, xty = design.T @ design, design.T @ response
    fits = [
        jg.CASE(min_signal=0.3).fit_gram(*pair) for pair in ((gram, xty), (gram[::-1], xty[::-1]))
    ]
    assert fits[0].coefficients.any() and (fits[0].coefficients == fits[1].coefficients).all()


def test_signs_and_edges_follow_their_labels():
    fit = jg.THP().fit(TABLE, "kind")
    assert_allclose(
        fit.linear_test({"y": -1, "x": 1}).statistic, fit.linear_test([1, -1]).statistic
    )
    edges = pd.DataFrame(np.eye(10, k=1) + np.eye(10, k=-1), NAMES, NAMES) > 0
    assert_allclose(
        fit.precision_on(edges.iloc[SHUFFLE, SHUFFLE]), fit.precision_on(edges.to_numpy())
    )


def test_subjects_by_name():
    scans = {f"s{i}": data.chain(30, 10, i) for i in range(6)}
    labels = pd.Series(list("xxxyyy"), list(scans))
    age = pd.Series([1.0, 5, 2, 8, 3, 4], list(scans))
    stacks = np.stack(list(scans.values())).reshape(2, 3, 30, 10)
    nested = {"x": dict(list(scans.items())[:3]), "y": dict(list(scans.items())[3:])}
    expected = read(jg.MatrixGraphs(), stacks, covariates=age.to_numpy()).sample.correlation
    for given, groups in [(scans, labels[::-1]), (scans, labels[::-1].to_dict()), (nested, None)]:
        found = read(jg.MatrixGraphs(), given, groups, covariates=age[::-1])
        assert found.dataset.labels.groups == ("x", "y")
        assert_allclose(found.sample.correlation, expected, atol=1e-6)


ADJACENT = jg.FusedGraphicalLasso(pairs="adjacent")
WAVES = np.random.default_rng(1).permutation(np.arange(80) % 4)
STAGES = ["early", "middle", "late", "after"]


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (WAVES * 5, [0, 5, 10, 15]),
        (
            pd.Timestamp("2020") + pd.to_timedelta(WAVES, "D"),
            list(pd.date_range("2020", periods=4)),
        ),
        (pd.Categorical.from_codes(WAVES, STAGES, ordered=True), STAGES),
        *(
            (np.array(names)[WAVES], names)
            for names in (
                ["day -3", "day 0", "day 2", "day 10"],
                ["w-1", "w-2", "w-3", "w-10"],
                ["2019-12-31", "2020-01-05", "2020-02-01", "2021-01-01"],
            )
        ),
        (np.tile(STAGES, 20), STAGES),
        (np.repeat(STAGES, 20), STAGES),
    ],
)
def test_adjacent_groups_come_in_their_own_order(labels, order):
    for found in (read(ADJACENT, FRAME, labels), read(ADJACENT, FRAME.assign(wave=labels), "wave")):
        assert list(found.dataset.labels.groups) == order
        assert_allclose(found.sample.correlation[2], FRAME[labels == order[2]].corr(), atol=1e-5)


def test_an_order_that_is_an_accident_is_questioned():
    for labels in (np.array(STAGES)[WAVES], np.repeat(["1/1", "10/1", "2/1", "3/2"], 20)):
        with pytest.warns(jg.InputWarning, match="neighbours in the order"):
            read(ADJACENT, FRAME, labels)
    assert read(jg.FusedGraphicalLasso(), FRAME, WAVES).dataset.labels.groups == tuple(
        pd.unique(WAVES)
    )
