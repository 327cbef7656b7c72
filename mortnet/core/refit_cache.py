"""Work that is shared by tables that differ only in the deaths of their last year.

The refits of a value at risk have such tables.
"""

from collections.abc import Callable, Hashable
from hashlib import sha256
from typing import Any, TypeVar

from mortnet.data.container import FEWEST_YEARS, MortalityData
from mortnet.kernels.progress import Solver

_Result = TypeVar("_Result")
# This bounds the memory if the tables turn out not to share their earlier years.
_MAX_ENTRIES = 256


def past_of(data: MortalityData) -> Hashable | None:
    """Return a key that is equal for tables that differ only in the deaths of their last year.

    The key is None if the last year could change how a model treats the earlier years. That happens if the
    counts are implied from rates, or if the last year is among the first with data.
    """
    missing = data.missing
    if data.exposure is None or (~missing[..., :-1].all(1)).sum(1).min() < FEWEST_YEARS:
        return None
    parts = data.rates[..., :-1], data.exposure, missing
    return data.axes, sha256(b"".join(part.tobytes() for part in parts)).digest()


class RefitCache:
    """The results of solvers, kept for other tables with the same past."""

    def __init__(self, tables: int) -> None:
        #: The number of tables that will share each past.
        self.tables = tables
        self._results: dict[tuple[Any, ...], Any] = {}

    def once(self, key: tuple[Any, ...], solve: Callable[[], Solver[_Result]]) -> Solver[_Result]:
        """Return the result for this key, and run `solve` only if none is cached."""
        if key in self._results:
            return self._results[key]
        result = yield from solve()
        if len(self._results) < _MAX_ENTRIES:
            self._results[key] = result
        return result
