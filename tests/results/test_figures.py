"""Network figures, measured as they are drawn."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text

import jaxgraph as jg
from tests.data import chain, chains, factor

plt.switch_backend("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def named(rows, length):
    letters = np.random.default_rng(0).choice(list("abcdeMW "), (rows.shape[1], length - 2))
    return pd.DataFrame(rows, columns=["".join(["Q", *own, "x"]) for own in letters])


def drawn_words(figure):
    """Every label, title and legend entry, once checked to be apart and within the figure."""
    figure.canvas.draw()
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    texts = [text for ax in figure.axes for text in (*ax.texts, ax.title)]
    texts += [text for legend in legends for text in legend.get_texts()]
    texts = [text for text in texts if text.get_visible() and text.get_text()]
    boxes = [Text.get_window_extent(text) for text in texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())
    assert min(text.get_fontsize() for text in texts) >= 5
    return [text.get_text() for text in texts]


@pytest.mark.parametrize("layout", ["spring", "circle"])
@pytest.mark.parametrize(("p", "length"), [(5, 30), (16, 8), (28, 9), (60, 30), (60, 8)])
def test_every_name_is_shown_and_none_collides(p, length, layout):
    table = named(factor(200, p), length)
    fit = jg.TIGER().fit(table)
    for ax in (None, plt.subplots(figsize=(8, 8))[1]):
        words = drawn_words(jg.plot.networks(fit, ax, layout=layout).figure)
        assert all(any(word.endswith(name) for word in words) for name in table)


def test_panels_share_a_layout_and_stay_legible_when_resized():
    groups = {f"site {t}": named(x, 20) for t, x in enumerate(chains([100] * 4, 16))}
    panels = jg.plot.networks(jg.THP().fit(groups), colors="communities", sizes="strength")
    assert np.ptp([ax.collections[1].get_offsets() for ax in panels], axis=0).max() == 0
    assert "site 3" in drawn_words(panels[0].figure)
    panels[0].figure.set_size_inches(8, 6)
    assert "site 3" in drawn_words(panels[0].figure)


def test_a_large_sparse_graph_shows_its_communities_and_hubs():
    fit = jg.TIGER(sparse=True, zeta=1).fit(named(factor(150, 600), 12))
    ax = jg.plot.networks(fit)
    words, nodes = drawn_words(ax.figure), ax.collections[1]
    assert fit.hubs(1).variable[0] in words and "community 0" in words
    places, own = np.asarray(nodes.get_offsets()), fit.communities().to_numpy() == 0
    assert len(np.unique(nodes.get_facecolor()[own], axis=0)) == 1
    assert places[own].var(0).sum() < places.var(0).sum() / 3


def test_colour_shows_sign_and_width_shows_size():
    fit = jg.GraphicalLasso(penalty=0.2).fit(chain(300, 6) * [1, 1, -1, 1, 1, 1])
    partial = fit.edges().partial_correlation.to_numpy()[::-1]
    ax = jg.plot.networks(fit)
    lines = ax.collections[0]
    assert [to_hex(x) == "#0072b2" for x in lines.get_color()] == list(partial > 0)
    assert (np.diff(lines.get_linewidth()) > 0).all() and not ax.get_title()
    strong = jg.plot.networks(fit, threshold=abs(partial[-2]) - 1e-6)
    assert len(strong.collections[0].get_segments()) == 2
    part = jg.plot.networks(fit, variables=[0, 1, 5], colors=dict.fromkeys(range(6), "red"))
    assert sorted(x.get_text() for x in part.texts) == ["0", "1", "5"]
    assert {to_hex(x) for x in part.collections[1].get_facecolor()} == {"#ff0000"}


def test_released_arguments_keep_their_meaning():
    fit = jg.GraphicalLasso(penalty=0.2).fit(chain(300, 6))
    ax = jg.plot.networks(fit, positions={j: (j, j**2) for j in range(6)}, labels=2)
    assert ax.collections[1].get_offsets()[4].tolist() == [4, 16] and len(ax.texts) == 2
    assert not jg.plot.networks(fit, labels=0).texts


@pytest.mark.parametrize(
    "wrong", [{"layout": "grid"}, {"colors": "size"}, {"sizes": [1, 2]}, {"threshold": -1}]
)
def test_a_bad_argument_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        jg.plot.networks(jg.GraphicalLasso(penalty=0.2).fit(chain(300, 6)), **wrong)


def test_differences_keep_each_variable_in_its_place():
    groups = chains([200, 200], 8)
    groups[1][:, 0] *= -1
    fit = jg.THP().fit(groups)
    panels = jg.plot.networks(fit)[0], jg.plot.differences(fit)
    assert np.ptp([ax.collections[1].get_offsets() for ax in panels], axis=0).max() == 0
    assert {"0", "1"} <= set(drawn_words(panels[1].figure))
