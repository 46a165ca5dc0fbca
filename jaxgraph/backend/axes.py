"""Names for arrays by their axes, which say how each may be padded.

Extra variables are independent of all others, extra rows have no weight, and extra values of a
series are gaps. A `Size` or a `Length` is the true number, or None where nothing is padded.
"""

import math
from typing import Annotated, Any, NamedTuple

from jaxgraph.backend.types import AnyArray, Array, Number


class Layout(NamedTuple):
    """An array's last axes: variables (p), rows (n), units (u), a series (s) or pairs (t)."""

    axes: str
    fill: float = 0
    diagonal: float = 0


class TrueSize(NamedTuple):
    """Stands for the unpadded length of one kind of axis."""

    axis: str


Pairwise = Annotated[Array, Layout("pp")]
PairPenalty = Annotated[Number | None, Layout("pp")]  # one number, or one for each pair
Definite = Annotated[Array, Layout("pp", diagonal=1)]
PerVariable = Annotated[Array, Layout("p", fill=1)]
AboveDiagonal = Annotated[Array, Layout("t")]  # in the order of `triu_indices`
Scores = Annotated[AnyArray, Layout("np")]
PerRow = Annotated[Any, Layout("n")]
PerUnit = Annotated[AnyArray, Layout("u")]
InTime = Annotated[Array, Layout("s", fill=math.nan)]
Size = Annotated[Array | None, TrueSize("p")]
Length = Annotated[Array | None, TrueSize("s")]
