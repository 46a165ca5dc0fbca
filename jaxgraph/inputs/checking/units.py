"""Warn where a study has too few independent units for what is asked of it."""

import numpy as np

from jaxgraph.inputs.messages import by_group, warn
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.status import InputWarning


def warn_if_one_row_decides(dataset: Dataset) -> None:
    """Name any row that outweighs all the others of its group."""
    assert dataset.weights is not None and dataset.row_names is not None
    shares = [np.asarray(own, float) / np.sum(own) for own in dataset.weights]
    parts = [
        f"{names.name(own.argmax())}{dataset.where(t)} has {own.max():.0%} of the weight"
        for t, (own, names) in enumerate(zip(shares, dataset.row_names, strict=True))
        if own.max() > 0.5
    ]
    if parts:
        warn(
            f"One row decides the fit: {by_group(parts)}. Check sample_weight, or cap it.",
            InputWarning,
        )
