"""Seeded data sets, made without jaxgraph."""

import numpy as np

PAPER_ZETA = np.sqrt(2) / np.pi  # at which the penalty is √(log p / n)


def chain(n, p, seed=0, strength=0.6):
    """Rows of a Markov chain across the columns."""
    data = np.random.default_rng(seed).normal(size=(n, p))
    for j in range(1, p):
        data[:, j] += strength * data[:, j - 1]
    return data


def chains(sizes, p, seed=0):
    """Groups that differ in size and in strength, hence in noise."""
    return [chain(n, p, seed + 100 * t, 0.5 + 0.2 * t) for t, n in enumerate(sizes)]


def hub(n, p, degree, seed=0):
    """Column 0 is the sum of the next `degree`, plus noise."""
    data = np.random.default_rng(seed).normal(size=(n, p))
    data[:, 0] += data[:, 1 : degree + 1].sum(1)
    return data


def collinear(n, p, seed=0):
    """Every correlation is above 0.95."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(n, 1)) + 0.15 * rng.normal(size=(n, p))
    assert np.corrcoef(data.T).min() > 0.95
    return data


def factor(n, p, seed=0):
    """A factor that explains about half of every variance, with sectors of five beneath it."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.8, 1.6, p)
    draws = rng.normal(size=(n, 2 * p + 1))
    return draws[:, -1:] * loadings + 0.6 * draws[:, p + np.arange(p) // 5] + draws[:, :p]


def with_factors(n, p, rank, seed=0):
    """A chain graph with partial correlations of 0.35, beneath `rank` factors."""
    rng = np.random.default_rng(seed)
    precision = np.eye(p) - 0.35 * (np.eye(p, k=1) + np.eye(p, k=-1))
    rows = rng.normal(size=(n, p)) @ np.linalg.cholesky(np.linalg.inv(precision)).T
    return rows + 0.5 * rng.normal(size=(n, rank)) @ rng.normal(size=(rank, p))


def with_gaps(rows, share=0.25, seed=0):
    """Values go missing completely at random."""
    return np.where(np.random.default_rng(seed).random(rows.shape) < share, np.nan, rows)


def as_answers(rows, shares=(0.3, 0.7)):
    """Levels 0, 1, 2, …, cut at these quantiles of each column."""
    return sum(1.0 * (rows > np.quantile(rows, q, axis=-2, keepdims=True)) for q in shares)


def mixed_model(kinds, n, seed=0, scale=0, signs=(-1, 1)):
    """Rows of a pairwise Markov field by Gibbs sampling, and its graph: a ring with chords.

    With a `scale`, the graph is instead complete within each run of so many columns, and weaker.
    Nominal columns have three levels. Counts stop at 15, so that their edges may have either sign.
    """
    rng, p = np.random.default_rng(seed), len(kinds)
    grids = {"continuous": np.linspace(-6, 6, 121), "count": np.arange(16)}
    grids |= {"binary": np.arange(2), "nominal": np.arange(3)}
    alone = {"continuous": -(grids["continuous"] ** 2) / 2, "binary": 0, "nominal": 0}
    alone["count"] = np.r_[0, np.log(2 / grids["count"][1:]).cumsum()]

    def feature(kind):
        if kind == "nominal":
            return rng.permutation([-1.2, 0, 1.2])
        return {"binary": 2 * grids[kind] - 1, "count": (grids[kind] - 2) / 2}.get(
            kind, grids[kind]
        )

    ring = rng.permutation(p)
    pairs = [
        *zip(ring, np.roll(ring, 1), strict=True),
        *zip(ring[::4], np.roll(ring, 5)[::4], strict=True),
    ]
    if scale:
        pairs = [(i, j) for i in range(p) for j in range(i) if i // scale == j // scale]
    graph, pulls = np.zeros((p, p), bool), [[] for _ in kinds]
    for i, j in ((i, j) for i, j in pairs if i != j and not graph[i, j]):
        energy = (
            rng.choice(signs)
            * (rng.uniform(0.075, 0.15) if scale else rng.uniform(0.15, 0.35))
            * np.outer(feature(kinds[i]), feature(kinds[j]))
        )
        graph[i, j] = graph[j, i] = True
        pulls[i].append((j, energy.T))
        pulls[j].append((i, energy))
    state = np.tile([np.abs(grids[kind]).argmin() for kind in kinds], (n, 1))
    for j in np.tile(np.arange(p), 60 if scale else 25):
        odds = np.exp(alone[kinds[j]] + sum(energy[state[:, i]] for i, energy in pulls[j])).cumsum(
            1
        )
        state[:, j] = (odds < rng.random((n, 1)) * odds[:, -1:]).sum(1)
    return np.column_stack(
        [grids[kind][own] for kind, own in zip(kinds, state.T, strict=True)]
    ) * 1.0, graph
