"""Warn where a study has too few independent units for what is asked of it."""

import numpy as np

from jaxgraph.inputs.messages import by_group, warn
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.status import InputError, InputWarning


def check_weights(dataset: Dataset) -> None:
    """Name any row that outweighs all the others of its group. Refuse weights that leave no fit."""
    assert dataset.weights is not None and dataset.row_names is not None
    shares = [np.asarray(own, float) / np.sum(own) for own in dataset.weights]
    parts = [
        f"{names.name(own.argmax())}{dataset.where(t)} has {own.max():.0%} of the weight"
        for t, (own, names) in enumerate(zip(shares, dataset.row_names, strict=True))
        if own.max() > 0.5
    ]
    if parts:
        message = f"One row decides the fit: {by_group(parts)}. Check sample_weight, or cap it."
        if max(own @ own for own in shares) > 1 / 2:  # they are worth under two rows
            raise InputError(message)
        warn(message, InputWarning)
