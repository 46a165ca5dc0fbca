"""Packages that a usual GPU image lacks. A test that uses an absent one is skipped."""

import pytest


class Optional:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, name):
        if name.startswith("_"):  # pytest looks into every global
            raise AttributeError(name)
        return getattr(pytest.importorskip(self._name), name)


cp, pl, pa, sm = map(Optional, ["cvxpy", "polars", "pyarrow", "statsmodels.api"])
connectome, nbclient, nbformat = map(Optional, ["nilearn.connectome", "nbclient", "nbformat"])
