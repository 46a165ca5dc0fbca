"""Complete the public docstrings with what many of them share, so that `help()` is enough."""

import inspect
import re
from collections.abc import Iterable
from typing import Any

# What an argument means, unless its own docstring lists it.
_ARGUMENTS = """
    correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
        ordered answers.
    missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
    center: `"subject"` removes each subject's own mean, for the graph within subjects.
    standardize: Let S be the correlation matrix; otherwise the covariance, with divisor n.
    estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
    data: Rows by variables, in an array or a table; or whatever else the estimator's `fit` takes.
    groups: For one table, the name of its column of labels, or one label a row.
    subjects: A column name or one label a row. A subject's rows are one independent unit.
    covariates: Column names, a table or an array, to regress out of every variable.
    sample_weight: A column name or one sampling weight a row.
    time: For `TemporalGraph`, a column name or one time a row.
    series: For `TemporalGraph`, a column name or one label a row.
    setting: The name of the setting to vary. It is `"penalty"` if only `values` are given.
        `path`, `cross_validate` and `ebic` also take two names, with `values` for each.
    values: The values to try. By default TIGER's three ζ, ten levels of a test's α, or sixteen
        penalties around the method's own choice.
    resamples: How many to draw.
    batch_size: How many resamples are fitted at once. By default, as many as suit the device.
    mesh: The devices to use. By default those of `jax.set_mesh`, or else all.
    key: A `jax.random` key or a whole number, which fixes the draws.
    alpha: The level of the tests, or their false discovery rate.
    correction: `"fdr"` (Benjamini–Hochberg), `"by"` (Benjamini–Yekutieli), `"holm"` (for the
        chance of any false edge), `"support"` (level alpha/p², for recovering the graph exactly) or
        `"none"`.
    level: The confidence level, between 0 and 1.
    permutations: How many to draw. The smallest p-value is 1 / (permutations + 1).
    statistic: `"structure"` for any difference, or `"strength"` for one in the summed size of the
        partial correlations.
    estimate: What was estimated. Any leading axes are kept.
    truth: What it should be, in a shape that broadcasts with it.
    p: The number of variables.
    k: The number of groups.
    n: The number of rows.
    precision: Inverse covariance matrices, (..., p, p).
    fit: The result to draw.
    ax: The matplotlib axes to draw on. By default a new figure.
    positions: A place for each variable, by name.
    labels: How many of the best-connected nodes are named. By default a graph of up to 80
        variables is named in full.
    group: A group's label.
"""
# What an example may use. Each begins with those of these lines that it needs.
_SETUP = {
    "": "import jax, numpy as np, jaxgraph as jg",
    "key": "key = jax.random.key(0)",
    "rows": "rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)",
    "groups": "groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)",
    "series": "series = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(size=150) / 2",
}


def _entries(text: str) -> dict[str, str]:
    return {x[1]: x[0] for x in re.finditer(r"^    (\w+):.*(\n        .*)*", text, re.MULTILINE)}


def _complete(function: Any, known: dict[str, str]) -> None:
    parts = inspect.cleandoc(function.__doc__).split("\n\n")
    examples = [part for part in parts if part.startswith(">>>")]
    prose = [part for part in parts if not part.startswith(("Args:", ">>>"))]
    own = _entries("\n".join(part for part in parts if part.startswith("Args:")))
    names = [name for name in inspect.signature(function).parameters if name in known | own]
    listed = ["\n".join(["Args:", *((known | own)[name] for name in names)])] if names else []
    if examples and not re.match(r">>> (import|from)", examples[0]):
        used = (line for name, line in _SETUP.items() if re.search(rf"\b{name}\b", examples[0]))
        examples[0] = "".join(f">>> {line}\n" for line in used) + examples[0]
    function.__doc__ = "\n\n".join(prose + listed + examples)


def complete(public: Iterable[Any], wrapped: Any = None) -> None:
    """Complete some functions or estimators. They may take the arguments of a `wrapped` one."""
    known = _entries(_ARGUMENTS) | _entries(
        inspect.cleandoc(wrapped.__doc__ or "") if wrapped else ""
    )
    for function in public:
        if function.__doc__:  # `python -OO` drops them
            _complete(function, known)


def methods_of(classes: Iterable[type]) -> list[Any]:
    """The public methods that these classes define or inherit from each other."""
    owners = {base for cls in classes for base in cls.__mro__}
    members = (pair for owner in owners for pair in vars(owner).items())
    return [x for name, x in members if inspect.isfunction(x) and not name.startswith("_")]
