"""Linear operations with hand-written adjoints.

Autograd differentiates a slice, or a change to one, by filling a tensor of the whole size. In a filter that
costs as much as all the arithmetic.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_Map = Callable[[Tensor], Tensor]


def linear_map(given: Tensor, apply: _Map, adjoint: _Map) -> Tensor:
    """Return `apply(given)` for a constant linear map, which autograd differentiates by its `adjoint`."""
    return _LinearMap.apply(given, apply, adjoint) if given.requires_grad else apply(given)


def add_to_corner(matrices: Tensor, block: Tensor) -> Tensor:
    """Add the `block` to the first rows and columns of the matrices, in place, and return them."""
    return _AddToCorner.apply(matrices, block)


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, given: Tensor, apply: _Map, adjoint: _Map) -> Tensor:
        context.maps = apply, adjoint
        return apply(given)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        apply, adjoint = context.maps
        return linear_map(gradient, adjoint, apply), None, None


class _AddToCorner(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrices: Tensor, block: Tensor) -> Tensor:
        context.corner = ..., slice(block.shape[-2]), slice(block.shape[-1])
        context.mark_dirty(matrices)
        matrices[context.corner].add_(block)
        return matrices

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return gradient, gradient[context.corner]
