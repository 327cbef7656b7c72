"""Penalties on the differences of a curve (Whittaker 1923; Eilers and Marx 1996)."""

import torch
from torch import Tensor

from mortnet.errors import MortnetError


def difference_matrix(points: Tensor, order: int = 2) -> Tensor:
    """Return the matrix D that takes differences of a curve over the points.

    Points a year apart get plain differences. Others get divided differences, weighted by the years that each
    stands for, so that a curve has about the same penalty on any grid.

    Args:
        points: Ages or years [point], in rising order.
        order: The order of the differences. Polynomials of a lower degree have none.

    Returns:
        D [difference, point]. It has no rows if there are too few points.

    Example:
        >>> difference_matrix(torch.arange(4.0)).tolist()
        [[1.0, -2.0, 1.0, 0.0], [0.0, 1.0, -2.0, 1.0]]
    """
    _check_order(order)
    rows = torch.ones_like(points).diag()
    if len(points) <= order:
        return rows[:0]
    for taken in range(1, order + 1):
        spacing = (points[taken:] - points[:-taken])[:, None] / taken
        rows = rows.diff(dim=0) / spacing
    return rows * spacing.sqrt()


def difference_penalty(
    values: Tensor,
    penalty: Tensor | float = 1.0,
    order: int = 2,
    dim: int = -1,
    points: Tensor | None = None,
) -> Tensor:
    """Return `penalty * |D values|^2`, summed over all the curves.

    Args:
        values: Curves or their coefficients, with any other axes.
        penalty: The weight lambda: a number, or a tensor that broadcasts to the axes other than `dim`.
        order: The order of the differences.
        dim: The axis along which the curves run.
        points: The ages or years [point] of the values, if they are not a year apart.

    Returns:
        A scalar.

    Example:
        >>> difference_penalty(torch.tensor([0.0, 1.0, 4.0, 9.0]), penalty=10).item()
        80.0
    """
    _check_order(order)
    curves = values.movedim(dim, -1)
    if points is None:
        differences = curves.diff(n=order)
    elif points.shape == curves.shape[-1:]:
        differences = curves @ difference_matrix(points.to(curves), order).T
    else:
        raise MortnetError(
            f"curves of {curves.shape[-1]} values need as many points, not {list(points.shape)}"
        )
    return (penalty * differences.square().sum(-1)).sum()


def _check_order(order: int) -> None:
    if not isinstance(order, int) or order < 1:
        raise MortnetError(f"the order of the differences must be a whole number from 1, not {order}")
