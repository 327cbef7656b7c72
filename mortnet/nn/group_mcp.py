"""The minimax concave penalty (MCP) on groups of coefficients (Zhang 2010; Breheny and Huang 2015)."""

import torch
from torch import Tensor

from mortnet.errors import MortnetError


def group_mcp_penalty(
    groups: Tensor, penalty: Tensor | float, concavity: Tensor | float = 3.0, dim: int = -1
) -> Tensor:
    """Return the minimax concave penalty of each group's Euclidean length s, summed over the groups.

        MCP(s) = lambda s - s^2 / (2 gamma)  up to s = gamma lambda,  and gamma lambda^2 / 2 beyond

    Like the group lasso it sets whole groups to zero, but it does not shrink the large ones. A group of zeros
    has a gradient of zero. Gradient descent only brings a group near zero; `group_mcp_prox` puts it there.

    Args:
        groups: The coefficients, with each group along `dim`.
        penalty: lambda: a number, or a tensor that broadcasts to the axes other than `dim`.
        concavity: gamma, likewise. The penalty becomes the group lasso as it grows.
        dim: The axis along which a group runs.

    Returns:
        A scalar.

    Example:
        >>> group_mcp_penalty(torch.tensor([[3.0, 4.0], [0.0, 0.0]]), penalty=1.0).item()
        1.5
    """
    _check(penalty, concavity, 0)
    size, is_active = _lengths(groups, dim)
    shrunk = (size * is_active).clamp(max=concavity * penalty)
    return (shrunk * (penalty - shrunk / (2 * concavity))).sum()


def group_mcp_prox(
    groups: Tensor,
    penalty: Tensor | float,
    concavity: Tensor | float = 3.0,
    step: Tensor | float = 1.0,
    dim: int = -1,
) -> Tensor:
    """Return the proximal step of `group_mcp_penalty`: the argmin of `|x - groups|^2 / 2 + step MCP(x)`.

        x = groups * clamp((1 - step lambda / s) / (1 - step / gamma), 0, 1),  for a group of length s

    Args:
        groups: The coefficients, with each group along `dim`.
        penalty: lambda: a number, or a tensor that broadcasts to the axes other than `dim`.
        concavity: gamma, likewise. It must be greater than `step`.
        step: The step size of a proximal gradient method.
        dim: The axis along which a group runs.

    Returns:
        The groups, of which the short ones are zero and the long ones unchanged.

    Example:
        >>> group_mcp_prox(torch.tensor([[3.0, 4.0], [0.0, 2.0], [0.3, 0.4]]), penalty=1.0).tolist()
        [[3.0, 4.0], [0.0, 1.5], [0.0, 0.0]]
    """
    if not isinstance(step, Tensor) and not step > 0:
        raise MortnetError(f"the step must be positive, not {step}")
    _check(penalty, concavity, step)
    size, is_active = _lengths(groups, dim)
    threshold = FirmThreshold(torch.ones_like(size) * step * penalty, concavity / step)
    return groups * (threshold(size.reciprocal()) * is_active).unsqueeze(dim)


class FirmThreshold:
    """The share of its length that a group keeps in the proximal step of MCP.

    Group descent applies one threshold thousands of times, so all but two operations are done beforehand.
    """

    def __init__(self, threshold: Tensor, concavity: Tensor | float) -> None:
        self._steepness = threshold.new_ones(()) / (1 - 1 / concavity)
        self._slope = threshold * self._steepness

    def __call__(self, inverse_length: Tensor) -> Tensor:
        return torch.addcmul(self._steepness, self._slope, inverse_length, value=-1).clamp(0, 1)


def _lengths(groups: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Return the groups' lengths, and a mask of the groups that are not zero.

    A group of zeros gets the length 1, since a square root has no derivative at 0.
    """
    squares = groups.square().sum(dim)
    is_active = squares != 0
    return squares.where(is_active, 1.0).sqrt(), is_active


def _check(penalty: Tensor | float, concavity: Tensor | float, least: Tensor | float) -> None:
    """Refuse numbers out of range. Tensors are not checked, since the host would have to wait for them."""
    if not isinstance(penalty, Tensor) and not penalty >= 0:
        raise MortnetError(f"the penalty must be zero or more, not {penalty}")
    if not isinstance(concavity, Tensor) and not isinstance(least, Tensor) and not concavity > least:
        raise MortnetError(f"the concavity must be greater than {least}, not {concavity}")
