"""The types that fits and tests return, for annotations and `isinstance`. Do not make them."""

from jaxgraph.results.base import Result
from jaxgraph.results.distribution import DistributionChangesResult
from jaxgraph.results.graph import GraphResult, LatentResult, NodewiseResult
from jaxgraph.results.matrix import MatrixResult
from jaxgraph.results.network import NetworkResult
from jaxgraph.results.penalized import ConstrainedResult, FusedResult, GroupResult, MPEResult
from jaxgraph.results.regression import CASEResult, HGSLResult
from jaxgraph.results.segments import ChangePointsResult, SaRaResult, SegmentResult
from jaxgraph.results.sparse import SparseDifferences, SparseResult
from jaxgraph.results.temporal import LaggedTest, TemporalResult
from jaxgraph.results.tests import EdgeTest, GlobalTest, TestedResult
from jaxgraph.results.thp import THPResult
from jaxgraph.results.weighted import MixedResult

__all__ = [
    "CASEResult",
    "ChangePointsResult",
    "ConstrainedResult",
    "DistributionChangesResult",
    "EdgeTest",
    "FusedResult",
    "GlobalTest",
    "GraphResult",
    "GroupResult",
    "HGSLResult",
    "LaggedTest",
    "LatentResult",
    "MPEResult",
    "MatrixResult",
    "MixedResult",
    "NetworkResult",
    "NodewiseResult",
    "Result",
    "SaRaResult",
    "SegmentResult",
    "SparseDifferences",
    "SparseResult",
    "THPResult",
    "TemporalResult",
    "TestedResult",
]
