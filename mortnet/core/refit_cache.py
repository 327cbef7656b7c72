"""Work that is done once for many tables that differ only in the deaths of their last year, as the refits of
a value at risk do."""

from collections.abc import Callable, Hashable
from hashlib import sha256
from typing import Any, TypeVar

from mortnet.data.container import FEWEST_YEARS, MortalityData
from mortnet.kernels.progress import Solver

_Found = TypeVar("_Found")
# Should the tables never repeat their past, memory stops growing here.
_MOST = 256


def past_of(data: MortalityData) -> Hashable | None:
    """Equal for tables that differ in no more than that. None if the last year could change what a model
    makes of the others: through implied counts, or by being among the first with data."""
    missing = data.missing
    if data.exposure is None or (~missing[..., :-1].all(1)).sum(1).min() < FEWEST_YEARS:
        return None
    parts = data.rates[..., :-1], data.exposure, missing
    return data.axes, sha256(b"".join(part.tobytes() for part in parts)).digest()


class RefitCache:
    def __init__(self, tables: int) -> None:
        #: How many are to share each past.
        self.tables = tables
        self._found: dict[tuple[Any, ...], Any] = {}

    def once(self, key: tuple[Any, ...], solve: Callable[[], Solver[_Found]]) -> Solver[_Found]:
        if key in self._found:
            return self._found[key]
        found = yield from solve()
        if len(self._found) < _MOST:
            self._found[key] = found
        return found
