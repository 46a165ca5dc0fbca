"""The colours and the collections of fits that a network figure takes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba_array
from numpy.testing import assert_allclose

import jaxgraph as jg
from tests.data import chain

plt.switch_backend("Agg")

NAMES = list("uvwxyz")
TABLE = pd.DataFrame(chain(300, 6), columns=NAMES)
RGBA = np.random.default_rng(0).random((6, 4))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lasso(table, penalty=0.3):
    return jg.GraphicalLasso(penalty=penalty).fit(table)


def fills(colors, table=TABLE, **options):
    return jg.plot.networks(lasso(table), colors=colors, **options).collections[1].get_facecolor()


@pytest.mark.parametrize(
    "colour", ["r", "C0", "#123", "tab:blue", "0.5", (1, 0, 0), [0.1, 0.2, 0.3, 0.4], RGBA[0]]
)
def test_one_colour_for_all(colour):
    assert_allclose(fills(colour), to_rgba_array([colour] * 6))


@pytest.mark.parametrize(
    "colours",
    [
        RGBA,
        RGBA[:, :3],
        RGBA.tolist(),
        list(map(tuple, RGBA)),
        list("rgbrgb"),
        ["C0", "C1"] * 3,
        ["r", (0, 1, 0), "C2", "#00000080", "tab:blue", "0.5"],
    ],
)
def test_a_colour_for_each_variable(colours):
    expected = to_rgba_array(colours)
    assert_allclose(fills(colours), expected)
    assert_allclose(fills(dict(zip(NAMES[::-1], colours[::-1], strict=True))), expected)
    assert_allclose(fills(pd.DataFrame(expected, NAMES)[::-1]), expected)
    assert_allclose(fills(colours, variables=NAMES[1:3]), expected[1:3])


@pytest.mark.parametrize("labels", ["121212", "010101", "abcabc", [0, 1] * 3])
def test_labels_that_only_look_like_colours_are_groups(labels):
    figure = jg.plot.networks(lasso(TABLE), colors=list(labels)).figure
    assert {text.get_text() for text in figure.legends[0].get_texts()} == set(map(str, labels))


def test_three_numbers_for_three_variables_are_values():
    assert len(np.unique(fills([0.1, 0.5, 0.9], TABLE[NAMES[:3]]), axis=0)) == 3


def test_fits_share_a_layout_and_a_scale_by_name():
    fits = {"all": lasso(TABLE), "reversed": lasso(TABLE[NAMES[::-1]])}
    fits |= {"array": lasso(TABLE.to_numpy()), "weak part": lasso(TABLE[NAMES[2:]], 0.45)}
    axes = jg.plot.networks(fits, sizes="strength", colors="degree")
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == list(fits)
    edges, nodes = zip(*(ax.collections[:2] for ax in axes), strict=True)
    for own in nodes:
        assert_allclose(own.get_offsets(), nodes[0].get_offsets())
    for own in edges[1:3]:
        assert_allclose(own.get_segments(), edges[0].get_segments())
    assert max(edges[3].get_linewidths()) < 0.7 * max(edges[0].get_linewidths())
    assert sorted(text.get_text() for text in axes[3].texts) == NAMES[2:]
    assert (nodes[3].get_sizes() > 0).tolist() == [False] * 2 + [True] * 4


def test_a_list_gives_a_panel_to_each_group_of_each_fit():
    joint = jg.THP().fit({"a": TABLE[:150], "b": TABLE[150:]})
    axes = jg.plot.networks([lasso(TABLE), joint], colors="communities")
    assert [ax.get_title() for ax in axes] == ["fit 0", "fit 1: a", "fit 1: b"]
    with pytest.raises(TypeError, match="list or dict"):
        jg.plot.networks([TABLE])


def test_a_sparse_fits_differences_are_refused_with_the_reason():
    fit = jg.THP(sparse=True).fit(np.random.default_rng(0).normal(size=(2, 60, 8)).cumsum(2))
    with pytest.raises(TypeError, match="no figure"):
        jg.plot.differences(fit)
