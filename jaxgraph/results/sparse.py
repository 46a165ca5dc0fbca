"""The results of a fit with `sparse=True`, and of its difference test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import compiled, placed
from jaxgraph._core.numerics.lists import Lists
from jaxgraph._core.settings import PROBABILITY, check_number, check_option
from jaxgraph._core.sharding import on_host
from jaxgraph._core.status import InputWarning, warn
from jaxgraph._core.types import Array, HostArray, record, static
from jaxgraph.data.sample import Labels, Rows
from jaxgraph.inference.confounders import check_groups
from jaxgraph.inference.edge_tests import p_values_on_host
from jaxgraph.inference.multiplicity import Correction, fixed_cutoffs, q_values_among
from jaxgraph.inference.sparse_comparison import SignificantPairs, sparse_differences
from jaxgraph.inference.tiles import Residuals
from jaxgraph.results import tables
from jaxgraph.results.base import require_one_fit
from jaxgraph.results.network import PrecisionResult
from jaxgraph.results.tables import Entries
from jaxgraph.results.tests import testable
from jaxgraph.results.thp import THPResult

if TYPE_CHECKING:
    import pandas as pd


@compiled()
def _nearly_impossible(rows: Lists, diagonal: Array) -> Array:
    """Whether any entry implies a partial correlation near ±1. No symmetrising rule raises one."""
    root = jnp.sqrt(diagonal)
    return (jnp.abs(rows.values) > 0.999 * root * root[:, rows.members[0], 0]).any()


@dataclass(frozen=True, repr=False)
class SparseDifferences:
    """The difference test of a sparse fit, which keeps each variable's most significant pairs."""

    _found: SignificantPairs
    _labels: Labels
    _p: int

    def edges(self, alpha: float = 0.05, correction: Correction = "fdr") -> "pd.DataFrame":
        """The table that `EdgeTest.edges` gives.

        Args:
            alpha: The level of the tests, or their false discovery rate.
            correction: `"fdr"` (Benjamini–Hochberg), `"by"` (Benjamini–Yekutieli), `"holm"` (for
                the chance of any false edge), `"support"` (level alpha/p², for recovering the graph
                exactly) or `"none"`.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> len(jg.THP(sparse=True).fit(groups).difference_test().edges())
        0
        """
        check_number("alpha", alpha, PROBABILITY)
        check_option("correction", correction, Correction)
        found, p = self._found, self._p
        q_value = found.q_values(p, correction)
        fixed = fixed_cutoffs(alpha, p).get(correction)
        rejected = q_value <= alpha if fixed is None else found.p_value <= fixed
        if crowded := np.count_nonzero(rejected & found.last):
            warn(
                f"{crowded} variables have more pairs that differ than their lists hold, so the "
                "table has only their most significant ones. Raise capacity, or lower alpha.",
                InputWarning,
            )
        ends = list(np.sort(found.ends[:, rejected], 0))
        tests = {"statistic": found.statistic, "p_value": found.p_value, "q_value": q_value}
        tests = {name: column[rejected] for name, column in tests.items()}
        return tables.test_table(ends, found.estimate[:, rejected], tests, self._labels)

    def __repr__(self) -> str:
        return f"SparseDifferences(p={self._p}, kept={len(self._found.p_value)})"


@record
class SparseResult(PrecisionResult):
    """Graphs kept as a short list of neighbours for each node.

    Under `shard`, each device holds only its own nodes' lists. The tables and exports collect them,
    so every process must call those together.

    Attributes:
        penalty: The penalty that was used.
    """

    penalty: Array
    _regressions: Lists
    _rows_of_precision: Lists  # off the diagonal, and not yet symmetric
    _diagonal: Array  # (k, m, 1)
    _statistic: Array | None = None  # (1, m, width) the chi statistic of each entry of those rows
    _enlarged: Residuals | None = None  # the regressions that give THP's estimate of any pair
    _twins: Array | None = None  # only in a fit that gave up on repeated columns
    _rows: Rows | None = None  # THP's, with the groups' effective sizes
    _n: Array | None = None
    _scale: Array | None = None  # (k, p) standard deviations
    # "and" and "or" are TIGER's rules. Under "once", a pair is in the list of only one of its ends.
    _rule: str = static()
    _correction: Correction = static(default="none")
    _dimensions: tuple[int, ...] = static()
    _apart: bool = static(default=False)  # whether each device holds only its own nodes

    @property
    def neighbours(self) -> Array:
        """(p, capacity) positions of variables: row j has those in node j's regression first."""
        return self._regressions.members[..., 0, : self._shape[-1], 1:]

    @property
    def coefficients(self) -> Array:
        """Each node's coefficients on its `neighbours`, on the correlation scale, before any refit.

        They are (p, capacity) or (k, p, capacity), with zeros in the places that are not in use.
        """
        values = self._regressions.values[..., : self._shape[-1], 1:]
        return values if len(self._shape) == 2 else values[..., 0, :, :]

    @placed
    def difference_test(self) -> "SparseDifferences":
        """THP's test that a partial correlation is equal in all groups, for every pair."""
        require_one_fit(self, "difference_test()")
        if self._statistic is None or self._shape[0] < 2:
            raise ValueError("difference_test() needs a THP fit of at least two groups.")
        rows, n = testable(self._rows), np.asarray(self._n)
        check_groups(len(n), rows, "difference_test()")
        found = sparse_differences(rows, n, self._statistic.shape[-1], self._enlarged)
        return SparseDifferences(found, self._labels, self._shape[-1])

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._dimensions

    def _entries(self) -> Entries:
        p = self._shape[-1]
        (members, values), diagonal = on_host((self._rows_of_precision, self._diagonal))
        group, node, place = np.nonzero(values[:, :p])
        other, value = members[0, node, place], values[group, node, place]
        ends = group, np.minimum(node, other), np.maximum(node, other)
        pairs, pair = np.unique(
            np.ravel_multi_index(ends, (len(values), p, p)), return_inverse=True
        )
        both = np.zeros((2, len(pairs)), values.dtype)
        both[(node < other).astype(int), pair] = value
        value = both.sum(0) if self._rule == "once" else both.mean(0)
        if self._rule == "and":
            here, there = np.abs(both)
            value = np.select([here < there, there < here], list(both), value)
        group, source, target = np.unravel_index(pairs[value != 0], (len(values), p, p))
        return Entries(group, source, target, value[value != 0], diagonal[:, :p, 0])

    def _test_columns(self, source: HostArray, target: HostArray) -> dict[str, HostArray]:
        if self._statistic is None:
            return {}
        from scipy import sparse

        k, p = self._shape
        members, chi = (x[0, :p] for x in on_host((self._rows_of_precision[0], self._statistic)))
        node, place = np.nonzero(chi)
        held = chi[node, place].astype(float)
        once = sparse.csr_array((held, (node, members[node, place])), shape=(p, p))
        statistic = (once + once.T)[source, target] if len(source) else np.zeros(0)
        p_value, least = (p_values_on_host(x, "chi", k) for x in (statistic, held))
        q_value = q_values_among(p_value, least, p * (p - 1) // 2, self._correction)
        return {"statistic": statistic, "p_value": p_value, "q_value": q_value}

    def _explained(self) -> HostArray:
        scale = np.nan if self._scale is None else np.asarray(self._scale)
        inflation = on_host(self._diagonal)[:, : self._shape[-1], 0] * scale**2
        return np.asarray(1 - 1 / np.maximum(inflation, 1))

    def _count_impossible(self) -> int:
        if not _nearly_impossible(self._rows_of_precision, self._diagonal):
            return 0
        return int((np.abs(self._entries().partial_correlation) > 1).sum())

    def _describe(self) -> str:
        *groups, p = self._shape
        parts = [f"k={k}" for k in groups] + [f"p={p}"]
        # Lists that other processes hold cannot be read without them.
        if not isinstance(self._diagonal, jax.Array) or self._diagonal.is_fully_addressable:
            counts = np.bincount(self._entries().group, minlength=len(self._diagonal)).tolist()
            parts.append(f"edges={counts if groups else counts[0]}")
        return f"{', '.join(parts)}, penalty={self.penalty:.3g}, "

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            dense = name == "precision" or (name[0] != "_" and hasattr(THPResult, name))
            raise AttributeError(
                f"A sparse fit has no {name}, which needs p × p arrays. Use edges() or to_scipy(), "
                "or fit with sparse=False."
                if dense
                else f"'SparseResult' object has no attribute {name!r}"
            )
