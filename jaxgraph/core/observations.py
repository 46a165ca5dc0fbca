"""Rows kept for resampling. A fold, a subsample or a bootstrap is a set of weights on them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph.core.linalg import diagonal, outer
from jaxgraph.core.sample import Sample, assemble, variance_floor
from jaxgraph.core.types import Array


class Observations(NamedTuple):
    """Standardised rows of k groups. Rows of one unit, such as a subject, are drawn together."""

    scores: list[Array]  # (n_t, p) each
    units: list[Array]  # (n_t,) each
    scale: Array  # (k, p)
    unit_size: Array

    def moments(self, counts: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Covariances, means and sizes of the scores, taking each unit `counts[t][unit]` times."""
        groups = []
        for scores, unit, count in zip(self.scores, self.units, counts, strict=True):
            weight = count[unit].astype(scores.dtype)
            n = weight.sum()
            mean = weight @ scores / n
            centred = scores - mean
            groups.append(((centred.T * (weight / n)) @ centred, mean, n))
        covariance, mean, n = (jnp.stack(values) for values in zip(*groups, strict=True))
        return covariance, mean, n

    def resample(self, counts: Sequence[Array]) -> Sample:
        """The sample in which each unit is taken `counts[t][unit]` times."""
        covariance, _, n = self.moments(counts)
        variance = diagonal(covariance)
        scale = jnp.sqrt(jnp.where(variance < variance_floor(n.dtype) ** 2, 0, variance))
        return assemble(covariance / outer(scale), scale * self.scale, n, self.unit_size)
