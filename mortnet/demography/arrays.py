"""Conversions that let a function of tensors take NumPy arrays and lists too."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

_Function = TypeVar("_Function", bound=Callable[..., Any])


def as_tensor(values: Any, like: Tensor | None = None) -> Tensor:
    """Return a tensor as it is, and anything else as a copy with the dtype and device of `like`."""
    if isinstance(values, Tensor):
        return values
    copied = torch.from_numpy(np.array(values, dtype=float))
    return copied if like is None else copied.to(like)


def takes_arrays(*names: str) -> Callable[[_Function], _Function]:
    """Let a function take arrays and lists for these arguments. If none is a tensor, it returns an array."""

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)

        @wraps(function)
        def converted(*arguments: Any, **keywords: Any) -> Any:
            passed = dict(zip(signature.parameters, arguments, strict=False)) | keywords
            given = {name: passed[name] for name in names if passed.get(name) is not None}
            tensors = [value for value in given.values() if isinstance(value, Tensor)]
            if len(tensors) == len(given):
                return function(*arguments, **keywords)
            like = tensors[0] if tensors else None
            bound = signature.bind(*arguments, **keywords)
            bound.arguments.update({name: as_tensor(value, like) for name, value in given.items()})
            result = function(*bound.args, **bound.kwargs)
            return result.numpy() if like is None and not result.requires_grad else result

        return cast(_Function, converted)

    return decorate
