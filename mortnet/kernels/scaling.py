"""Signs and lengths that make a factor unique."""

import torch
from torch import Tensor


def sign_of_largest(factor: Tensor) -> Tensor:
    """Return the sign of the largest entry along the third axis, in absolute value."""
    largest = factor.take_along_dim(factor.abs().argmax(2, keepdim=True), 2)
    return torch.ones_like(largest).copysign(largest)


def unit(factor: Tensor) -> Tensor:
    """Return the rows scaled to unit length. A row of zeros stays as it is."""
    length = torch.linalg.vector_norm(factor, dim=-1, keepdim=True)
    return factor / length.clamp(min=torch.finfo(factor.dtype).tiny)


def summing_to_one(loading: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """Rescale unit loadings [..., age] to sum to one, as Lee and Carter do, and their index to match.

    A loading that sums to nearly nothing keeps its scale.
    """
    total = loading.sum(-1, keepdim=True)
    total = total.where(total.abs() > 1e-3, 1.0)
    return loading / total, index * total
