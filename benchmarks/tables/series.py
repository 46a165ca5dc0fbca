"""Change points in annotated real series, and in noise that is not independent and Gaussian."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxgraph as jg
from benchmarks.harness import data_file, table

REPLICATES = 100
Marks = list[set[int]]
Draw = Callable[[np.random.Generator, int], np.ndarray]


def autoregressive(phi: float) -> Draw:
    return lambda rng, n: lfilter([1], [1, -phi], rng.normal(size=n + 200))[200:]


def moving_average(*taps: float) -> Draw:
    return lambda rng, n: np.convolve(rng.normal(size=n + len(taps) - 1), taps, "valid")


def with_outliers(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.normal(size=n) + (rng.random(n) < 0.01) * rng.choice([-10, 10], n)


NOISES: dict[str, Draw] = {
    "Gaussian": lambda rng, n: rng.normal(size=n),
    **{f"AR(1), {phi}": autoregressive(phi) for phi in (0.1, 0.3, 0.6, 0.8, 0.9)},
    "MA(1), 0.8": moving_average(1, 0.8),
    "MA(1), −0.8": moving_average(1, -0.8),
    "Mean of 5": moving_average(1, 1, 1, 1, 1),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "t(8)": lambda rng, n: rng.standard_t(8, n),
    **{f"Poisson({rate})": lambda rng, n, rate=rate: rng.poisson(rate, n) for rate in (0.1, 2, 30)},
    **{f"Rounded, sd {sd}": lambda rng, n, sd=sd: rng.normal(0, sd, n).round() for sd in (0.3, 1)},
    "1% outliers": with_outliers,
}
STEPS = np.repeat([0, 3, 0, 3, 6], 200)
TRUE_PLACES = np.arange(200, 1000, 200)


def noise_rates(name: str, method: type, replicates: int) -> list[float]:
    """Series with a false change; series whose four steps are counted right; their coverage."""
    draw, rng = NOISES[name], np.random.default_rng(0)
    scale = 1 if draw is with_outliers else draw(rng, 100_000).std()
    alarms = [len(method().fit(draw(rng, 1000)).locations()) > 0 for _ in range(replicates)]
    limits = [method().fit(draw(rng, 1000) + scale * STEPS).intervals() for _ in range(replicates)]
    right = np.array([each for each in limits if len(each) == len(TRUE_PLACES)]).reshape(-1, 4, 2)
    covered = (right[..., 0] <= TRUE_PLACES) & (right[..., 1] >= TRUE_PLACES)
    return [np.mean(alarms), len(right) / replicates, covered.mean()]


def coverage(jump: float, method: type, replicates: int) -> float:
    rng = np.random.default_rng(0)
    fits = (
        method().fit(np.repeat([0, jump], 200) + rng.normal(size=400)) for _ in range(replicates)
    )
    limits = [fit.intervals() for fit in fits]
    return np.mean(
        [((each[:, 0] <= 200) & (each[:, 1] >= 200)).any() for each in limits if len(each)]
    )


def cycle(n: int, period: float, shape: str, rng: np.random.Generator) -> np.ndarray:
    """With a standard deviation of 3, at a random phase."""
    phase = ((np.arange(n) + rng.integers(1000)) / period) % 1
    values = {
        "sine": np.sin(2 * np.pi * phase),
        "sawtooth": phase,
        "weekend": phase > 0.7,
        "spike": np.exp(-((phase - 0.5) ** 2) / 0.002),
        "any": rng.normal(size=int(period) + 1)[np.round(phase * period).astype(int) % int(period)],
    }[shape]
    return 3 * (values - values.mean()) / values.std()


BASELINES: dict[str, Draw] = {
    "A week of any shape, 365 values": lambda rng, _: cycle(365, 7, "any", rng),
    "Weekends, 200": lambda rng, _: cycle(200, 7, "weekend", rng),
    "Twelve months, 96": lambda rng, _: cycle(96, 12, "any", rng),
    "A yearly sine, 1,460": lambda rng, _: cycle(1460, 365.25, "sine", rng),
    "A sawtooth of 30, 900": lambda rng, _: cycle(900, 30, "sawtooth", rng),
    "A spike every 52.18, 520": lambda rng, _: cycle(520, 52.18, "spike", rng),
    "A week and a year, 1,460": lambda rng, _: (
        cycle(1460, 7, "any", rng) + cycle(1460, 365.25, "sine", rng)
    ),
    "A day and a week of hours, 2,000": lambda rng, _: (
        cycle(2000, 24, "any", rng) + cycle(2000, 168, "weekend", rng)
    ),
    "A drift of 3, 400": lambda rng, _: np.linspace(0, 3, 400),
    "A drift of 20, 400": lambda rng, _: np.linspace(0, -20, 400),
    "A drift and a week, 700": lambda rng, _: np.linspace(0, 10, 700) + cycle(700, 7, "any", rng),
    "A drift and a year, 1,460": lambda rng, _: (
        np.linspace(0, 10, 1460) + cycle(1460, 365.25, "sine", rng)
    ),
}


def baseline_rates(
    name: str, method: type, replicates: int, noise: str = "Gaussian"
) -> list[float]:
    """Series with a false change; series whose one step of 3 is all that is found."""
    found = []
    for rng in map(np.random.default_rng, range(replicates)):
        baseline = BASELINES[name](rng, 0)
        y = baseline + NOISES[noise](rng, n := len(baseline))
        place = rng.integers(n // 5, 4 * n // 5)
        stepped = method().fit(y + rng.choice([-3, 3]) * (np.arange(n) >= place)).locations()
        right = len(stepped) == 1 and abs(stepped[0] - place) <= 5
        found.append([len(method().fit(y).locations()) > 0, right])
    return list(np.mean(found, 0))


def short_rates(name: str, n: int, method: type, replicates: int) -> list[float]:
    """The same for a short series, and a step of 3 standard deviations in its middle."""
    draw, rng = NOISES[name], np.random.default_rng(0)
    step = 3 * draw(rng, 100_000).std() * (np.arange(n) >= n // 2)
    alarms = [len(method().fit(draw(rng, n)).locations()) > 0 for _ in range(replicates)]
    found = [method().fit(draw(rng, n) + step).locations() for _ in range(replicates)]
    return [np.mean(alarms), np.mean([len(x) == 1 and abs(x[0] - n // 2) <= 5 for x in found])]


def f1(found: Sequence[int], marks: Marks) -> float:
    """Van den Burg and Williams' score: a margin of 5, and position 0 as a change for everyone."""

    def matched(truth: set[int]) -> int:
        spare = {0, *found}
        for place in sorted(truth):
            near = sorted((x for x in spare if abs(x - place) <= 5), key=lambda x: abs(x - place))
            spare -= set(near[:1])
        return len(found) + 1 - len(spare)

    precision = matched(set().union(*marks)) / (len(found) + 1)
    recall = np.mean([matched(truth) / len(truth) for truth in marks])
    return 2 * precision * recall / (precision + recall)


def covering(found: Sequence[int], marks: Marks, n: int) -> float:
    """Their other score: each marked segment's best Jaccard index, weighted by its length."""
    ours, scores = np.array([0, *found, n]), []
    for truth in marks:
        ends = np.array([*sorted(truth), n])
        shared = np.minimum(ends[1:, None], ours[1:]) - np.maximum(ends[:-1, None], ours[:-1])
        jaccard = shared.clip(0) / (np.diff(ends)[:, None] + np.diff(ours) - shared.clip(0))
        scores.append(np.diff(ends) @ jaccard.max(1) / n)
    return np.mean(scores)


def annotated() -> dict[str, tuple[np.ndarray, Marks]]:
    notes = pd.read_csv(data_file("tcpd_series_annotations.csv")).groupby("series")
    return {
        name: (
            rows.value.to_numpy(),
            [{0, *own["index"].dropna()} for _, own in notes.get_group(name).groupby("annotator")],
        )
        for name, rows in pd.read_csv(data_file("tcpd_series.csv")).groupby("series", sort=False)
    }


def real_scores(find: Callable[[np.ndarray], Sequence[int]]) -> list[float]:
    """Mean F1, mean covering, and the well log's F1."""
    with warnings.catch_warnings(action="ignore", category=jg.InputWarning):
        found = {name: (find(y), marks, len(y)) for name, (y, marks) in annotated().items()}
    each = [(f1(*scored[:2]), covering(*scored)) for scored in found.values()]
    return [*np.mean(each, 0), f1(*found["well_log"][:2])]


def real_rows() -> Iterator[list[str]]:
    import ruptures

    def peer(search: type) -> Callable[[np.ndarray], Sequence[int]]:
        method = search(model="l2", jump=1, min_size=1)
        return lambda y: method.fit(y / y.std()).predict(pen=3 * np.log(len(y)))[:-1]

    methods = {
        "ChangePoints()": lambda y: jg.ChangePoints().fit(y).locations(),
        "SaRa()": lambda y: jg.SaRa().fit(y).locations(),
        'ChangePoints(noise_model="independent")': lambda y: (
            jg.ChangePoints(noise_model="independent").fit(y).locations()
        ),
        "No change": lambda y: [],
        "PELT": peer(ruptures.Pelt),
        "BinSeg": peer(ruptures.Binseg),
    }
    for name, find in methods.items():
        yield [name, *(f"{score:.3f}" for score in real_scores(find))]


def run() -> None:
    warnings.filterwarnings("ignore", "This series is mostly trend")
    methods = jg.ChangePoints, jg.SaRa

    def cell(name: str, method: type) -> str:
        return " / ".join(f"{100 * rate:.0f}" for rate in noise_rates(name, method, REPLICATES))

    table(
        "1,000 points: any false change % / four steps counted right % / intervals that cover %",
        ["Noise", "ChangePoints", "SaRa"],
        ([name, *(cell(name, method) for method in methods)] for name in NOISES),
    )
    table(
        "Coverage % of 95% intervals for one jump among 400 Gaussian values",
        ["Jump", "ChangePoints", "SaRa"],
        (
            [j, *(f"{100 * coverage(j, m, 2 * REPLICATES):.1f}" for m in methods)]
            for j in (0.5, 1, 2, 4)
        ),
    )

    def percent(rates: list[float]) -> str:
        return " / ".join(f"{100 * rate:.0f}" for rate in rates)

    uses = [
        (jg.ChangePoints, "Gaussian"),
        (jg.ChangePoints, "AR(1), 0.6"),
        (jg.ChangePoints, "t(3)"),
        (jg.SaRa, "Gaussian"),
    ]
    table(
        "Under a baseline: any false change % / one step found alone %",
        ["Baseline", "Gaussian", "AR(0.6)", "t(3)", "SaRa"],
        (
            [name, *(percent(baseline_rates(name, m, REPLICATES // 4, x)) for m, x in uses)]
            for name in BASELINES
        ),
    )
    table(
        "Short series: the same",
        ["Noise", "n = 30", "50", "100", "SaRa, 50"],
        (
            [
                name,
                *(
                    percent(short_rates(name, n, m, REPLICATES))
                    for n, m in zip(
                        (30, 50, 100, 50), [jg.ChangePoints] * 3 + [jg.SaRa], strict=True
                    )
                ),
            ]
            for name in ("Gaussian", "AR(1), 0.6", "t(3)")
        ),
    )
    if data_file(""):
        table("The Turing series", ["Method", "F1", "Covering", "Well log F1"], real_rows())
