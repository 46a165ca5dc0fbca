import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph.solvers.segmentation.clean import fit_levels, partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series
from jaxgraph.solvers.segmentation.screen import contrast, patched_scores, unpatched_screen
from tests.oracles import signals

pytestmark = pytest.mark.optimised

both_methods = pytest.mark.parametrize("method", [jg.ChangePoints, jg.SaRa])


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def draw(n, sparsity, strength, seed=0):
    signal_key, noise_key = jax.random.split(jax.random.key(seed))
    jumps = jg.simulate.rare_signals(signal_key, n - 1, sparsity, strength)
    return np.asarray(jumps), np.asarray(jg.simulate.change_point_series(noise_key, jumps))


def test_screening_is_the_papers():
    _, y = draw(300, 40, 4)
    h = 2 * np.eye(299) - np.eye(299, k=1) - np.eye(299, k=-1)
    threshold = signals.threshold_348(300, 40, 4)
    expected = signals.screen(np.eye(299), h, np.diff(y), h != 0, 2, 0, threshold)
    series = Series.of(jnp.asarray(y), 1.0)
    assert (unpatched_screen(series, 1.0, 4.0, 2 * np.log(300 / 40))[1:] == expected).all()
    # With a patch of 3 differences a side, (2.19) is the contrast of 4 values a side.
    weights = np.linalg.solve(h[:7, :7], np.eye(7)[3])
    sums = np.convolve(y, np.ones(4))
    ours = contrast(series, jnp.append(0, sums[:299]), jnp.asarray(sums[3:]), 4)
    assert_allclose(
        ours[4:-3], np.correlate(np.diff(y), weights) ** 2 / weights[3], atol=1e-2, rtol=1e-3
    )


def test_a_patch_counts_where_it_peaks():
    (_, y), n = draw(700, 10, 2), 700
    steps = np.diff(y, prepend=y[0])
    pairs = 2 / 3 * (steps[1:-1] ** 2 + steps[1:-1] * steps[2:] + steps[2:] ** 2) - 3
    expected = np.max([steps**2 / 2, np.pad(pairs, 1), np.pad(pairs, (2, 0))], 0)
    for width in (2, 4, 8, 16, 32, 64, 256, 1024):
        sides = [(y[max(i - width, 0) : i], y[i : i + width]) for i in range(1, n)]
        gains = [0, *((a.mean() - b.mean()) ** 2 / (1 / len(a) + 1 / len(b)) for a, b in sides)]
        tile = width // 2
        for i, gain in enumerate(gains):
            around = gains[max(i // tile - 1, 0) * tile : (i // tile + 2) * tile]
            if width == 2 or gain == max(around):
                expected[i] = max(expected[i], gain)
    assert_allclose(patched_scores(Series.of(jnp.asarray(y), 1.0)), expected, atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize(("n", "capacity"), [(5, 6), (32, 33), (33, 4), (200, 50)])
def test_runs_have_their_weighted_means_and_the_last_takes_any_overflow(n, capacity):
    rng, runs = np.random.default_rng(n), jax.jit(Pieces.of, static_argnums=3)
    for share in (0, 0.02, 0.3, 1):
        values, weights = 100 + rng.normal(size=n), rng.integers(1, 4, n) * 1.0
        starts = (rng.random(n) < share) & (np.arange(n) > 0)
        member = starts.cumsum().clip(max=capacity - 1)
        sizes, sums = (np.bincount(member, x, capacity) for x in (weights, weights * values))
        found = runs(values, weights, starts, capacity)
        assert (found.member == member).all() and (found.size == sizes).all()
        assert_allclose(found.mean, sums / sizes.clip(1), rtol=1e-6)


@jax.jit
def cleaned(sizes, means, penalty, least):
    starts, ties = partition(Pieces(sizes, means, None), penalty, least)
    segments = Pieces.of(means, sizes, starts, len(sizes))
    ties = jax.ops.segment_sum(ties, segments.member, len(sizes))
    return fit_levels(segments, ties, least, tol=1e-3, max_iter=50).state[0][segments.member]


def test_cleaning_reaches_brute_force_on_small_components():
    rng = np.random.default_rng(0)
    for _ in range(40):
        sizes = rng.choice([1.0, 1, 2, 5, 30], 6)
        means = np.cumsum(rng.choice([0, 2.5, -2.5], 6)) + rng.normal(size=6) / np.sqrt(sizes)
        levels = np.asarray(cleaned(sizes, means, 3.0, 3.0), float)
        jumps = np.diff(levels)
        assert (abs(jumps[jumps != 0]) > 3 - 1e-4).all()
        table = np.column_stack([np.tri(6)[:, 1:], means])
        table = (table - sizes @ table / sizes.sum()) * np.sqrt(sizes)[:, None]
        best = signals.brute_force(table[:, :-1], table[:, -1], 3, 3)
        assert sizes @ (levels - means) ** 2 + 3 * np.count_nonzero(jumps) == pytest.approx(
            best, abs=1e-3
        )


def test_cleaning_finishes_on_a_component_of_500():
    truth = np.cumsum(np.random.default_rng(1).choice([0, 4.0, -4.0], 500))
    y = truth + noise(500)

    def objective(levels):
        return np.sum((y - levels) ** 2) + 3 * np.count_nonzero(np.diff(levels))

    assert objective(np.asarray(cleaned(np.ones(500), y, 3.0, 4.0))) < objective(truth)


@pytest.mark.thorough
def test_patching_and_adaptation_beat_the_papers_error():
    jumps, series = map(
        np.stack, zip(*(draw(5000, 108.3, 4, seed) for seed in range(10)), strict=True)
    )
    known = {"sparsity": 108.3, "min_jump": 4, "noise": 1}
    errors = []
    for settings in (known, {}, {**known, "screen": "unpatched"}):
        fits = list(map(jg.ChangePoints(**settings).fit, series))
        assert all(fit.converged for fit in fits)
        errors.append(jg.metrics.hamming_error(np.stack([x.jumps for x in fits]), jumps).mean())
    assert max(errors[:2]) < 18 < errors[2] < 50  # the paper has 26.3


@pytest.mark.parametrize("n", [30, 200, 5000])
@pytest.mark.thorough("200")
def test_pure_noise_has_no_changes(n):
    assert np.mean([not jg.ChangePoints().fit(y).jumps.any() for y in noise((100, n))]) >= 0.9


def test_a_clear_small_jump_survives_beside_large_ones():
    y = np.repeat(np.cumsum([0, 20, -20, 0.6, 20, -20, 20]), 500) + noise(3500)
    assert_allclose(jg.ChangePoints().fit(y).locations(), np.arange(500, 3500, 500), atol=25)


@pytest.mark.thorough
def test_float32_is_as_good_at_the_end_as_at_the_start():
    jumps, y = draw(1_000_000, 4000, 6)
    y = y + np.cumsum(np.append(0, abs(jumps) - jumps)).astype(
        np.float32
    )  # all rises: 24,000 in all
    wrong = (np.asarray(jg.ChangePoints().fit(y).jumps) != 0) != (jumps != 0)
    assert max(half.sum() for half in np.array_split(wrong, 2)) < 30


def test_an_exceeded_capacity_is_reported():
    with pytest.warns(jg.ConvergenceWarning, match="capacity"):
        fit = jg.ChangePoints(capacity=10).fit(draw(300, 40, 6)[1])
    assert fit.status == jg.Status.CAPACITY_EXCEEDED


@pytest.mark.parametrize("bandwidth", [1, 5, 8])
def test_sara_follows_its_definition(bandwidth):
    _, y = draw(300, 20, 3)
    found = jg.SaRa(bandwidth=bandwidth, threshold=2).fit(y).locations()
    inside = found[(found >= 2 * bandwidth) & (found < 300 - 2 * bandwidth)]
    assert inside.tolist() == signals.sara(y, bandwidth, 2) != []


PLACE = np.arange(60)
OBVIOUS = {
    "constant": (np.full(60, 0.1), []),
    "noise-free": (np.repeat([1, 4, 2], 20), [20, 40]),
    "first value": (20 * (PLACE > 0) + noise(60), [1]),
    "last value": (20 * (PLACE > 58) + noise(60), [59]),
    "far from zero": (1e8 + 8 * (PLACE >= 30) + noise(60), [30]),
    "tiny units": (1e-12 * (8 * (PLACE >= 30) + noise(60)), [30]),
    "gaps": (np.where(abs(PLACE - 28) < 5, np.nan, 8 * (PLACE >= 30) + noise(60)), [33]),
    "gap first": (np.where(PLACE < 5, np.nan, 8 * (PLACE >= 30) + noise(60)), [30]),
    "coin flips": (noise(60) > 0.5, []),
    "two points": ([1.0, 1.0], []),
    "one point": ([3], []),
    "spike": (30 * (PLACE == 9) + noise(60), [9, 10]),
    "mostly zero": (5 * (PLACE == 9), [9, 10]),
}


@both_methods
@pytest.mark.parametrize(("y", "expected"), OBVIOUS.values(), ids=OBVIOUS)
def test_obvious_answers(method, y, expected):
    fit = method().fit(y)
    assert fit.locations().tolist() == expected
    assert np.isfinite(fit.mean).all() and np.isfinite(fit.noise)


@both_methods
@pytest.mark.quick
def test_segments_carry_the_dates(method):
    y = pd.Series(8 * (PLACE >= 30) + noise(60), pd.date_range("2020-01-01", periods=60))
    fit = method().fit(y)
    table = fit.segments()
    assert table.start.tolist() == [0, 30] and table["first"][1] == pd.Timestamp("2020-01-31")
    assert_allclose(table["mean"], [y[:30].mean(), y[30:].mean()], atol=1e-5)
    assert_allclose(fit.jumps, np.diff(fit.mean), atol=1e-5)
    with pytest.raises(jg.InputError, match="infinite"):
        method().fit(y.replace(y.iloc[3], np.inf))


def test_the_nile_and_the_well_log(read_csv):
    assert jg.ChangePoints().fit(read_csv("tcpd_nile").value).locations().tolist() == [28]
    found = jg.ChangePoints().fit(read_csv("tcpd_well_log").value).locations()
    for place in (179, 255, 281, 311, 343, 402, 412, 422, 432):
        assert abs(found - place).min() <= 2


@pytest.mark.parametrize(("line", "shifts"), [("05296", {10: 1, 11: -1}), ("13330", {1: 1, 4: -1})])
def test_copy_number_shifts(read_csv, line, shifts):
    frame = read_csv("coriell_acgh")
    mean = np.asarray(jg.ChangePoints().fit(frame[f"Coriell.{line}"]).mean)
    shifted = pd.Series(np.sign(mean) * (abs(mean) > 0.3)).groupby(frame.Chromosome).sum()
    assert np.sign(shifted[shifted.abs() >= 10]).drop(23, errors="ignore").to_dict() == shifts


@both_methods
@pytest.mark.filterwarnings("ignore:overflow")
def test_values_beyond_float32_are_refused(method):
    with pytest.raises(jg.InputError, match="infinity"):
        method().fit(1e60 * noise(200))
