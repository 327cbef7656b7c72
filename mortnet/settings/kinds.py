"""Which of a user's values count as lists, and which as numbers."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any


def is_list(value: object) -> bool:
    """Return whether a value is a sequence. A DataFrame is not, since its items are its columns' names."""
    if isinstance(value, str | bytes | Mapping | set | frozenset) or (is_pandas(value) and value.ndim > 1):  # type: ignore[attr-defined]
        return False
    return isinstance(value, Iterable)


def is_pandas(value: object) -> bool:
    """Return whether a value is a DataFrame or a Series, without importing pandas."""
    return hasattr(value, "iloc")


def has_labels(value: Any) -> bool:
    """Return whether a value is a Series whose index is not 0, 1, 2, ..., and would be lost in a list."""
    return is_pandas(value) and value.ndim == 1 and list(value.index) != list(range(len(value)))


def is_finite(value: object) -> bool:
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False
