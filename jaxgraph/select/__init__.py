"""Choose a setting for any graph estimator, and judge how stable its answer is."""

from jaxgraph.select._choose import cross_validate, ebic, path, stars
from jaxgraph.select._decoys import decoys
from jaxgraph.select._judge import bootstrap, stability
from jaxgraph.select._tune import tune

__all__ = ["bootstrap", "cross_validate", "decoys", "ebic", "path", "stability", "stars", "tune"]
