"""Splits a batch to fit in memory or in the cache, and pads its parts so that they can be joined."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

#: The working memory of one batch on a CPU. Larger batches are no faster: they only fall out of the cache.
BATCH_BYTES = 512 * 2**20
# A GPU is fastest with the largest batch. This share of its memory leaves room for what estimates miss.
_GPU_SHARE = 0.2
#: Arrays larger than this fall out of the cache, and their memory is fetched anew from the system each time.
CACHE_BYTES = 8 * 2**20


def on_host(device: torch.device) -> bool:
    """Return whether the device is a CPU, which can run compiled loops and read a value without waiting."""
    return device.type == "cpu"


def nonzero_indices(mask: Tensor) -> Tensor:
    """Return the flat positions at which a mask is true.

    The host waits for their number once, where it would wait again for every tensor indexed by the mask.
    """
    return mask.flatten().nonzero().view(-1)


def budget(device: torch.device, on_cpu: int | None = None) -> int:
    """Return the bytes that one batch may take. `on_cpu` may lower it, to keep a CPU's work in cache."""
    if device.type == "cuda":
        return int(_GPU_SHARE * torch.cuda.get_device_properties(device).total_memory)
    return min(BATCH_BYTES, on_cpu) if on_cpu and device.type == "cpu" else BATCH_BYTES


def chunks(members: int, bytes_each: int, device: torch.device, on_cpu: int | None = None) -> list[slice]:
    """Return nearly equal slices of a batch, each within the `budget`."""
    count = -(-members // max(1, budget(device, on_cpu) // bytes_each))
    return [slice(members * i // count, members * (i + 1) // count) for i in range(count)]


def padded_to(part: Tensor, shape: Sequence[int]) -> Tensor:
    """Pad a tensor with zeros at the end of every axis but the first, up to the sizes in `shape`."""
    padding: list[int] = []
    for axis in reversed(range(1, part.ndim)):
        padding += [0, shape[axis] - part.shape[axis]]
    return pad(part, padding) if any(padding) else part


def blocks(values: Tensor, axis: int) -> list[slice]:
    """Return slices of a tensor's `axis`, each of which stays in a CPU's cache."""
    return chunks(values.shape[axis], values.nbytes // values.shape[axis], values.device, CACHE_BYTES)
