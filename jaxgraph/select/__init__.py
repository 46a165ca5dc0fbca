"""Choose a setting for any graph estimator, and judge how stable its edges are."""

from jaxgraph.select._choose import bootstrap, cross_validate, ebic, path, stars
from jaxgraph.select._tune import tune

__all__ = ["bootstrap", "cross_validate", "ebic", "path", "stars", "tune"]
