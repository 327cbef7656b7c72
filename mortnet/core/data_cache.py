"""Work that a fit keeps for refits of the same data under other settings.

The sensitivities and the report refit the default model at other long-run rates, which its filters never see.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from mortnet.kernels.batching import on_host
from mortnet.kernels.progress import Solver
from mortnet.kernels.tracking import is_tracking

_Result = TypeVar("_Result")
# The most results that are kept. A joint fit has four for each population that is large enough for a fit of
# its own, and a result takes up to a few megabytes.
_MAX_ENTRIES = 64


class DataCache:
    """The results of solvers, each with the inputs that it was made from. A copy of the cache is empty."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, list[tuple[Sequence[Tensor], Any]]] = defaultdict(list)

    def __reduce__(self) -> tuple[Any, ...]:
        return DataCache, ()

    def once(
        self, key: Hashable, inputs: Sequence[Tensor], solve: Callable[[], Solver[_Result]]
    ) -> Solver[_Result]:
        """Return the result of `solve`, which must depend on nothing but the `key` and the `inputs`.

        Nothing is kept of a fit on a GPU, since refits run on the CPU, nor of one that tracks gradients.
        """
        if is_tracking() or not on_host(inputs[0].device):
            return (yield from solve())
        for known, result in self._entries[key]:
            if all(map(torch.equal, known, inputs)):
                return result
        result = yield from solve()
        if sum(map(len, self._entries.values())) < _MAX_ENTRIES:
            self._entries[key].append(([part.clone() for part in inputs], result))
        return result


def data_cache_of(model: torch.nn.Module, previous: torch.nn.Module | None = None) -> DataCache:
    """Return a model's cache. A refit shares that of the `previous` fit to the same data.

    The cache is no part of the model's state, so it is not saved.
    """
    cache = DataCache() if previous is None else data_cache_of(previous)
    return vars(model).setdefault("_data_cache", cache)
