"""Counts the operations for which a GPU's host would have to wait."""

import sys
from collections import Counter
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode

# Each needs a value on the host, sends one from there, or checks a factorisation's status.
_WAITING = {
    *("__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy", "cpu", "equal"),
    *("nonzero", "unique", "masked_select", "masked_scatter", "new_tensor", "tensor"),
    *(f"linalg_{name}" for name in ("cholesky", "solve", "inv", "svd", "eigh", "pinv")),
    "cholesky_inverse",
}


class HostWaits(TorchFunctionMode):
    """`calls` counts all operations and `waits` those that wait, by file and function."""

    def __init__(self):
        super().__init__()
        self.waits, self.calls = Counter(), Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, frame = getattr(function, "__name__", ""), sys._getframe(1)
        while frame.f_back and "site-packages" in frame.f_code.co_filename:
            frame = frame.f_back
        place = Path(frame.f_code.co_filename).stem, frame.f_code.co_qualname.split(".<")[0]
        indices = args[1] if name in ("__getitem__", "__setitem__") else ()
        masked = any(
            isinstance(index, torch.Tensor) and index.dtype == torch.bool
            for index in (indices if isinstance(indices, tuple) else (indices,))
        )
        self.calls[*place, name] += 1
        if masked or name in _WAITING:
            self.waits[*place, name] += 1
        return function(*args, **(kwargs or {}))
