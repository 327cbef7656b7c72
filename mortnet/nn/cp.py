"""The canonical polyadic (CP) tensor: a sum of outer products, with one factor for each axis."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from mortnet.errors import MortnetError

# Each component of a random start has about this size in every cell.
_START_SIZE = 0.1


def cp_tensor(*factors: Tensor, scale: Tensor | None = None) -> Tensor:
    """Return the sum of the outer products of the factors' rows. With three factors u, v and w, it is

        X(c, x, t) = sum_r scale_r u_r(c) v_r(x) w_r(t)

    Args:
        factors: Two or more tensors [..., component, entry], one for each axis of the result.
        scale: The size [..., component] of each component, which is 1 by default.

    Returns:
        The tensor [..., entry of the first factor, ..., entry of the last].

    Example:
        >>> mortnet.nn.cp_tensor(torch.ones(2, 6), torch.ones(2, 10), torch.ones(2, 20)).shape
        torch.Size([6, 10, 20])
    """
    if len(factors) < 2 or any(each.ndim < 2 or each.shape[-2] != factors[0].shape[-2] for each in factors):
        shapes = [list(factor.shape) for factor in factors]
        raise MortnetError(f"cp_tensor needs two or more factors [..., component, entry], not {shapes}")
    first, *middle, last = factors
    product = first if scale is None else scale[..., None] * first
    for factor in middle:
        product = (product[..., None] * factor[..., None, :]).flatten(-2)
    return (product.mT @ last).unflatten(-2, [factor.shape[-1] for factor in factors[:-1]])


class CPTensor(torch.nn.Module):
    """A `cp_tensor` whose factors are parameters, as in the CPD of Zhang, Huang, Hui and Haberman (2023).

    The factors start as small random numbers. `CPTensor.near` starts from data instead.

    Args:
        shape: The size of each axis, such as the numbers of causes, ages and years.
        rank: The number of components.
        dtype: The type of the parameters.
        device: The device of the parameters.

    Attributes:
        factors: A parameter [component, entry] for each axis.

    Example:
        >>> layer = mortnet.nn.CPTensor((6, 10, 20), rank=3)
        >>> layer().shape
        torch.Size([6, 10, 20])
        >>> layer(mortnet.nn.random_walk(layer.factors[-1], torch.arange(25))).shape
        torch.Size([6, 10, 25])
    """

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        *,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        if len(shape) < 2 or min(*shape, rank) < 1:
            raise MortnetError(f"CPTensor needs two or more axes and a positive rank, not {shape} and {rank}")
        spread = _START_SIZE ** (1 / len(shape))
        self.factors = torch.nn.ParameterList(
            spread * torch.randn(rank, size, dtype=dtype, device=device) for size in shape
        )

    @classmethod
    @torch.no_grad()
    def near(cls, tensor: Tensor, rank: int) -> Self:
        """Return a layer that starts near this tensor, in its shape and type and on its device.

        Each component in turn takes the leading singular vectors of what the earlier ones leave.
        """
        layer = cls(tensor.shape, rank, dtype=tensor.dtype, device=tensor.device)
        for component in range(rank):
            rest = tensor
            for factor in layer.factors[:-1]:
                matrix = rest.reshape(factor.shape[1], -1)
                factor[component] = torch.linalg.svd(matrix, full_matrices=False).U[:, 0]
                rest = factor[component] @ matrix
            layer.factors[-1][component] = rest
            tensor = tensor - cp_tensor(*(factor[component, None] for factor in layer.factors))
        return layer

    def forward(self, last: Tensor | None = None) -> Tensor:
        """Return the tensor. `last` [..., component, n], such as a forecast, replaces the last factor."""
        *others, own_last = self.factors
        return cp_tensor(*others, own_last if last is None else last)
