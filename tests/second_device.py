"""A simulated second device. It computes on the CPU, and refuses what CUDA refuses.

A tensor is on it if its storage bears a mark, so views and parameters are wherever their numbers are.
"""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

DEVICE, CPU = torch.device("lazy", 0), torch.device("cpu")
# These take tensors from anywhere.
_ANYWHERE = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "_parse_to", "device", "backward"}
_Generator = torch.Generator


def _leaves(values):
    """Return the items within nested lists, tuples and dicts. Torch's own `tree_leaves` is far slower."""
    leaves = []
    for value in values:
        if isinstance(value, (list, tuple)):
            leaves += _leaves(value)
        elif isinstance(value, dict):
            leaves += _leaves(value.values())
        else:
            leaves.append(value)
    return leaves


def is_there(value):
    return isinstance(value, torch.Tensor) and hasattr(value.untyped_storage(), "there")


def _names_it(value):
    return isinstance(value, (torch.device, str)) and str(value) in ("lazy", str(DEVICE))


def _marked(value):
    if isinstance(value, torch.Tensor):
        value.untyped_storage().there = True
    return value


class Generator(_Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.there = _names_it(device)
        return generator

    def __init__(self, device="cpu"):
        pass


class _Mode(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        #: The operations that ran on the device, by name.
        self.ran = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name in _ANYWHERE or name == "untyped_storage":
            return function(*args, **kwargs)
        leaves = _leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        is_named = any(map(_names_it, leaves))
        there = is_named or any(map(is_there, tensors))
        if any(isinstance(leaf, _Generator) and getattr(leaf, "there", False) != there for leaf in leaves):
            raise RuntimeError(f"{name}: the generator is on another device")
        if not there:
            return function(*args, **kwargs)
        if function == torch.Tensor.device.__get__:
            return DEVICE
        if is_named:
            args, kwargs = tree_map(lambda leaf: CPU if _names_it(leaf) else leaf, (args, kwargs))
        if name in ("to", "cpu", "as_tensor") or (name.startswith("new_") and "device" in kwargs):
            return self._moved(function, args, kwargs, leaves)
        self._check(name, args, tensors)
        self.ran[name] += 1
        result = function(*args, **kwargs)
        for leaf in _leaves([result]):
            _marked(leaf)
        return result

    def _moved(self, function, args, kwargs, leaves):
        places = [leaf for leaf in leaves[1:] if isinstance(leaf, torch.Tensor | torch.device | str)]
        there = any(is_there(place) or _names_it(place) for place in places) if places else is_there(args[0])
        there, result = there and function.__name__ != "cpu", function(*args, **kwargs)
        result = result if there == is_there(result) else result.clone()
        return _marked(result) if there else result

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("a tensor on the device cannot become an array")
        if name in ("__getitem__", "__setitem__"):
            # Indices may stay on the host.
            tensors = [part for part in (args[0], *args[2:]) if isinstance(part, torch.Tensor)]
        in_place = name.endswith("_") and (not name.endswith("__") or name.startswith("__i"))
        on_host = [tensor for tensor in tensors if not is_there(tensor)]
        if any(tensor.ndim or (in_place and tensor is args[0]) for tensor in on_host):
            raise RuntimeError(f"{name}: the tensors are on two devices")


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer():
    """The arguments that put a fit on the device."""
    return {"strategy": SingleDeviceStrategy(DEVICE, accelerator=_Accelerator())}


@contextmanager
def second_device():
    """Gives the count of the operations that have run on it."""
    with patch.object(torch, "Generator", Generator), _Mode() as mode:
        yield mode.ran
