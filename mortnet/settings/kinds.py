"""What passes for a list, and for a number, in a user's settings."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any


def is_list(value: object) -> bool:
    """Whether it is a sequence of items. A DataFrame is not, since its items are its columns' names."""
    if isinstance(value, str | bytes | Mapping | set | frozenset) or (is_pandas(value) and value.ndim > 1):  # type: ignore[attr-defined]
        return False
    return isinstance(value, Iterable)


def is_pandas(value: object) -> bool:
    """Whether it is a DataFrame or a Series. This does not wait for pandas to be imported."""
    return hasattr(value, "iloc")


def has_labels(value: Any) -> bool:
    """Whether it is a Series whose index says more than 0, 1, 2, ..., and would be lost in a list."""
    return is_pandas(value) and value.ndim == 1 and list(value.index) != list(range(len(value)))


def is_finite(value: object) -> bool:
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False
