"""Keeps large results for later questions, within a budget of memory."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar
from weakref import ReferenceType, ref

_Value = TypeVar("_Value")


class BudgetedCache(Generic[_Value]):
    """A least-recently-used cache of at most `budget` bytes. An entry also goes when its owner does."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._entries: OrderedDict[tuple[ReferenceType[object], Hashable], tuple[_Value, int]] = OrderedDict()
        self._bytes = 0
        # The collector may end an owner in the midst of any of the methods.
        self._lock = threading.RLock()

    def get(self, owner: object, key: Hashable = None) -> _Value | None:
        with self._lock:
            if (entry := self._entries.get((ref(owner), key))) is None:
                return None
            self._entries.move_to_end((ref(owner), key))
            return entry[0]

    def make_room(self, size: int) -> None:
        """Drop the least recently used entries, until that many more bytes are within the budget."""
        with self._lock:
            while self._entries and self._bytes + size > self.budget:
                self._bytes -= self._entries.popitem(last=False)[1][1]

    def put(self, owner: object, key: Hashable, value: _Value, size: int) -> None:
        with self._lock:
            self._drop(ref(owner), key)
            self.make_room(size)
            self._entries[ref(owner, lambda ended: self._drop(ended, key)), key] = value, size
            self._bytes += size

    def _drop(self, owner: ReferenceType[object], key: Hashable) -> None:
        with self._lock:
            if (entry := self._entries.pop((owner, key), None)) is not None:
                self._bytes -= entry[1]
