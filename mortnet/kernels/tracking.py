"""The mode in which a fit is made as a differentiable function of its data and settings.

An ordinary fit and its results hold no autograd graph, which saves time and memory. While `tracking` is on,
the same code keeps the graph.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_IS_TRACKING = ContextVar("is_tracking", default=False)


def is_tracking() -> bool:
    """Return whether gradients are being tracked through a fit."""
    return _IS_TRACKING.get()


@contextmanager
def tracking(on: bool = True) -> Iterator[None]:
    """Track gradients through fits within this context, or with `on=False` suspend that."""
    token = _IS_TRACKING.set(on)
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(on):
            yield
    finally:
        _IS_TRACKING.reset(token)


@contextmanager
def untracked() -> Iterator[None]:
    """Act as `torch.no_grad`, unless gradients are being tracked. It serves as a decorator too."""
    with torch.set_grad_enabled(is_tracking() and torch.is_grad_enabled()):
        yield


def in_inference_mode(solver: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a solver in torch's inference mode, which is faster, unless gradients are being tracked."""
    fast = torch.inference_mode()(solver)

    @wraps(solver)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        return (solver if is_tracking() else fast)(*arguments, **keywords)

    return run


def with_gradient_of(value: Tensor, tracked: Tensor) -> Tensor:
    """Return the value, with the gradient of a finite tensor that equals it up to rounding."""
    return value + (tracked - tracked.detach())


def set_estimate(module: torch.nn.Module, name: str, value: Tensor, *, is_parameter: bool = True) -> None:
    """Give a module a copy of an estimate, as a parameter or a buffer.

    While gradients are tracked, the estimate itself becomes a buffer, since a parameter has no history.
    """
    module._parameters.pop(name, None)
    module._buffers.pop(name, None)
    if is_tracking() and not value.is_inference():
        module._buffers[name] = value
    elif is_parameter:
        module.register_parameter(name, torch.nn.Parameter(value.detach().clone()))
    else:
        module.register_buffer(name, value.detach().clone())
