"""Wording shared by the errors and warnings about data."""

import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import SupportsInt

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def listing(items: Iterable[object], most: int = 50) -> str:
    """Items joined by commas; past `most`, a count stands for the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def name_of(names: Sequence[Hashable] | None, index: SupportsInt) -> str:
    """A column or group by its name, or else by its position."""
    return str(int(index)) if names is None else repr(names[int(index)])


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
