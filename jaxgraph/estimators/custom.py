"""A base class for a user's own graph estimator."""

import dataclasses
import inspect
import math
from abc import abstractmethod
from typing import Any

import jax.numpy as jnp

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.linalg import average_with_transpose, outer
from jaxgraph._core.settings import NON_NEGATIVE, POSITIVE, Range, number, settings
from jaxgraph._core.status import judge
from jaxgraph._core.types import Array, Number, Route, static
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs
from jaxgraph.estimators.base import OneGroupEstimator, with_status
from jaxgraph.results.graph import GraphResult


@settings
class CustomEstimator(OneGroupEstimator[GraphResult]):
    """Subclass this and write `solve`, to give a formula all that the other estimators have.

    That is the reading and checking of tables, `jit` and `vmap`, the result's tables and the
    functions of `jaxgraph.select`. A subclass needs no decorator. Each annotated attribute with a
    default becomes a setting: a float may be traced, and any other is compiled in.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: For `solve` to use. It is the setting that `jaxgraph.select` varies by default.
        tol: The largest violation that counts as converged.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> class Ridge(jg.CustomEstimator):
    ...     def solve(self, correlation, n):
    ...         return jnp.linalg.inv(correlation + self.penalty * jnp.eye(len(correlation))), 0.0
    >>> Ridge(penalty=0.5).fit(rows).precision.shape
    (6, 6)
    """

    _needs = Needs(distinct_columns=False, semidefinite=True, arrays=4, counts_rows=True)
    penalty: Number = number(0.1, NON_NEGATIVE)
    tol: Number = number(1e-4, POSITIVE)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        inherited = {field.name: field for field in dataclasses.fields(cls)}
        for name in inspect.get_annotations(cls).keys() & vars(cls).keys():
            default = vars(cls)[name]
            if name in inherited:
                if "option" in inherited[name].metadata:  # its annotation lists the values
                    cls.__annotations__[name] = inherited[name].type
                setattr(
                    cls, name, dataclasses.field(default=default, metadata=inherited[name].metadata)
                )
            elif isinstance(default, float):
                setattr(cls, name, number(default, Range("a finite number", -math.inf)))
            else:
                setattr(cls, name, static(default=default))
        settings(cls)

    @abstractmethod
    def solve(self, correlation: Array, n: Array) -> tuple[Array, Array]:
        """The precision for a (p, p) correlation matrix of `n` rows, and its optimality violation.

        It runs under `jax.jit`. The precision is symmetrised, and put into the data's units.
        """

    @compiled()
    def _compute(self, sample: Sample, route: Route, start: None) -> GraphResult:
        precision, violation = map(jnp.asarray, self.solve(sample.correlation[0], sample.n[0]))
        result = GraphResult(
            precision=average_with_transpose(precision) / outer(sample.scale[0]),
            penalty=jnp.asarray(self.penalty),
            residual=violation.astype(precision.dtype),
            iterations=jnp.int32(1),
            _code=judge(violation, self.tol),
        )
        return with_status(self, result, sample, route)
