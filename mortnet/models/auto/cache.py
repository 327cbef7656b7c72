"""Keeps what a module has computed, for as long as its tensors stay the same."""

import zlib
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from mortnet.kernels.tracking import is_tracking


class ResultCache:
    """A module's results by name. A copy of the cache is empty."""

    def __init__(self) -> None:
        self._stamp: Hashable = None
        #: The tensors of the stamp, held so that no other tensor can take the identity of one.
        self._tensors: list[Tensor] = []
        self._results: dict[Hashable, Tensor] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ResultCache, ()

    @staticmethod
    def is_usable() -> bool:
        """Return whether results can be shared. One that has a graph cannot, as `backward` frees it."""
        return not torch.is_grad_enabled() and not is_tracking()

    def get(self, module: torch.nn.Module, name: str, compute: Callable[[], Tensor]) -> Tensor:
        """Return the result of `compute`, which must depend on nothing but the module's tensors."""
        if not self.is_usable():
            return compute()
        parameters = [*module.parameters()]
        buffers = [*module.buffers()]
        # A change through `.data` leaves a tensor's version as it was, so parameters are known by content.
        stamp = *map(_checksum, parameters), *((id(part), part._version) for part in buffers)
        if stamp != self._stamp:
            self._stamp = stamp
            self._tensors = buffers
            self._results = {}
        if name not in self._results:
            self._results[name] = compute()
        return self._results[name]


def _checksum(tensor: Tensor) -> Hashable:
    return tensor.device, zlib.crc32(tensor.detach().cpu().contiguous().numpy().data)
