"""Packages that a usual GPU image lacks. A test that uses an absent one is skipped."""

import importlib
import os

import pytest


class Absent:
    """Stands for a package that is not installed, and for whatever is made with it."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, name):
        if name.startswith("_") or "pytest" in name:  # pytest looks into every global
            raise AttributeError(name)
        return self()

    def __call__(self, *_, **__):
        if "PYTEST_CURRENT_TEST" in os.environ:
            pytest.skip(f"needs {self._name}")
        return self


def optional(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return Absent(name)


def is_absent(case):
    """Whether a test's parameter was made with an absent package."""
    return any(map(is_absent, case)) if type(case) is tuple else isinstance(case, Absent)
