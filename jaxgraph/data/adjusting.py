"""From the arguments of a fit to rows that are weighted, centred and free of covariates."""

from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph.data.centring import Designs, centre_series, within_subjects
from jaxgraph.data.covariates import regress_out
from jaxgraph.data.dataset import Dataset, dtype_of
from jaxgraph.data.dates import time_order
from jaxgraph.data.doubts import check_weights
from jaxgraph.data.sample import CorrelationMethod
from jaxgraph.data.study import read_unadjusted
from jaxgraph.data.subjects import read_uncentred
from jaxgraph.data.table import About, Table, without_idle_rows

_GAP_ADVICE = "To accept gaps, set missing='pairwise' or missing='em'. Or drop those rows."


def _as_worth(weights: Any) -> Any:
    """Scale sampling weights so that they sum to Kish's effective size, (Σw)² / Σw².

    Then a sum of weights counts rows wherever it is used, and any set of rows is worth its weight.
    """
    weights = weights / weights.max()
    return weights * (weights.sum() / (weights**2).sum())


def weighted(raw: Dataset, method: CorrelationMethod) -> Dataset:
    """With its recipe, and with weights that sum to what its rows are worth."""
    raw = raw._replace(method=method, gap_advice=_GAP_ADVICE)
    if raw.weights is None:
        return raw
    if not is_traced(raw.weights):
        given = [np.asarray(own, np.float64) for own in raw.weights]
        check_weights(raw)
        uneven = any(np.ptp(own) > 0 for own in given)
        return raw._replace(weights=[_as_worth(own) for own in given] if uneven else None)
    # The rows are traced along with their weights, and take on any fault in those.
    xp, dtype = namespace(raw.weights), dtype_of(raw)
    weights = [xp.asarray(own, dtype) for own in raw.weights]
    faults = [
        xp.where((own >= 0).all() & xp.isfinite(own / own.max()).all(), 0, np.inf)
        for own in weights
    ]
    blocks = [xp.asarray(x, dtype) + fault for x, fault in zip(raw.arrays, faults, strict=True)]
    return raw._replace(blocks=blocks, weights=list(map(_as_worth, weights)))


def _adjusted(dataset: Dataset, designs: Designs) -> Dataset:
    return dataset if designs is None else regress_out(dataset, designs)


def _in_time(table: Table) -> Table:
    """Dated rows in order, so that any dependence between them shows."""
    labels, kept = table.rows.labels, table.rows.positions
    order = None if labels is None else time_order(labels if kept is None else labels[kept])
    return table if order is None else table.at(order)


def read_study(data: Any, about: About, method: CorrelationMethod, center: str) -> Dataset:
    """Read groups of rows."""

    def prune(table: Table) -> Table:
        table = without_idle_rows(
            table, centred=center == "subject", gaps=method.missing != "error"
        )
        return table if table.subjects is not None else _in_time(table)

    raw, designs = read_unadjusted(data, about, prune)
    raw = weighted(raw, method)._replace(designs=designs)
    return _adjusted(*(within_subjects(raw, designs) if center == "subject" else (raw, designs)))


def read_subjects(
    data: Any, about: About, method: CorrelationMethod, center: str, scale: bool
) -> Dataset:
    """Read groups of subjects, each a (times, p) series."""
    raw, designs = read_uncentred(data, about)
    raw = weighted(raw, method)._replace(designs=designs)
    return _adjusted(*centre_series(raw, designs, center, scale))
