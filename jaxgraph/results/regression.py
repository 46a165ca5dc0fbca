"""The results of the regression methods."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import placed
from jaxgraph._core.types import AnyArray, Array, PerVariable, record, static
from jaxgraph.data.arrays import unwrap
from jaxgraph.data.dataset import rank, read_groups
from jaxgraph.data.regression import match
from jaxgraph.data.sample import Labels
from jaxgraph.results.base import Result


@record
class HGSLResult(Result):
    """k linear models, in the data's units.

    Attributes:
        coefficients: (k, p). A predictor is zero in all groups or in none.
        noise: (k,) standard deviations of the residuals.
        penalty: The penalty that was used.
    """

    coefficients: PerVariable
    noise: Array
    penalty: Array
    _mean: AnyArray  # (k, p + 1), with the response last
    _labels: Labels = static(default=Labels())

    @property
    def intercept(self) -> Array:
        """(k,) predictions at zero."""
        return jnp.asarray(self._mean[..., -1] - (self._mean[..., :-1] * self.coefficients).sum(-1))

    @placed
    def predict(self, designs: Any) -> Any:
        """Each group's predictions, in the form of `designs`: a list, a dict or one array.

        Args:
            designs: One (n_t, p) array or table for each group.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> jg.HGSL().fit(groups[..., 1:], groups[..., 0]).predict(groups[..., 1:]).shape
        (2, 100)
        """
        dataset: Any = match(read_groups(designs), self._labels, *self.coefficients.shape)
        predictions = [
            jnp.asarray(design - mean[:-1], slopes.dtype) @ slopes + mean[-1].astype(slopes.dtype)
            for design, mean, slopes in zip(
                dataset.blocks, self._mean, self.coefficients, strict=True
            )
        ]
        if dataset.labels.groups is not None:
            return dict(zip(dataset.labels.groups, predictions, strict=True))
        if rank(designs := unwrap(designs)) == 2:
            return predictions[0]
        return predictions if isinstance(designs, list | tuple) else jnp.stack(predictions)

    def _describe(self) -> str:
        k, p = self.coefficients.shape
        selected = np.asarray(self.coefficients).any(0).sum()
        return f"k={k}, p={p}, selected={selected}, penalty={self.penalty:.3g}, "


@record
class CASEResult(Result):
    """A sparse linear model, with the `noise`, `sparsity` and `min_signal` that were used.

    Attributes:
        coefficients: (p,), in the data's units.
        candidates: (p,) true for the variables that cleaning could choose from.
    """

    coefficients: PerVariable
    candidates: PerVariable
    noise: Array
    sparsity: Array
    min_signal: Array
    _labels: Labels = static(default=Labels())

    @placed
    def predict(self, design: Any) -> Array:
        """The predictions for an (n, p) design.

        Args:
            design: An array or a table.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
        >>> jg.CASE(noise=1, filter=None).fit(rows, 3 * rows[:, 2]).predict(rows).shape
        (100,)
        """
        (rows,) = match(read_groups(design), self._labels, 1, len(self.coefficients)).blocks
        return jnp.asarray(rows, self.coefficients.dtype) @ self.coefficients

    def _describe(self) -> str:
        selected = np.count_nonzero(self.coefficients)
        return f"p={len(self.coefficients)}, selected={selected}, noise={self.noise:.3g}, "
