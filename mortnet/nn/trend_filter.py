"""The l1 penalty of trend filtering (Kim, Koh, Boyd and Gorinevsky 2009), and its exact proximal step."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.errors import MortnetError
from mortnet.nn.trend_filter_solver import TrendFilter

_ORDERS = (0, 1, 2)


def trend_filter_penalty(series: Tensor, penalty: Tensor | float = 1.0, order: int = 1) -> Tensor:
    """Return the weighted sum of the absolute differences of order `order + 1` along the last axis.

        `sum_k penalty_k |(D b)_k|`

    Args:
        series: The series b [..., entry].
        penalty: A number, or weights that broadcast to the differences [..., entry - order - 1].
        order: 0, 1 or 2, which favours series that are piecewise constant, linear or quadratic.

    Returns:
        The penalty [...] of each series.

    Example:
        >>> mortnet.nn.trend_filter_penalty(torch.tensor([0.0, 1.0, 2.0, 2.0]), 0.5)
        tensor(0.5000)
    """
    differences, bound = _differences_and_bounds(series, penalty, order)
    return (bound * differences.abs()).sum(-1)


def trend_filter_prox(series: Tensor, penalty: Tensor | float, order: int = 1) -> Tensor:
    """Return the proximal step of `trend_filter_penalty`, which is the trend filter's fit to the series.

        `argmin_b  1/2 |y - b|^2 + sum_k penalty_k |(D b)_k|`

    The solution is exact. It is differentiable in the series and in the penalty, with its knots held where
    they are. Those stay in place under any small enough change, except where a knot is about to appear.

    Args:
        series: The series y [..., entry].
        penalty: A number, or weights that broadcast to the differences [..., entry - order - 1].
        order: 0, 1 or 2, which makes the result piecewise constant, linear or quadratic.

    Returns:
        The smoothed series [..., entry].

    Example:
        >>> mortnet.nn.trend_filter_prox(torch.tensor([0.0, 0.0, 1.0, 1.0]), 0.2, order=0)
        tensor([0.1000, 0.1000, 0.9000, 0.9000])
    """
    differences, bound = _differences_and_bounds(series, penalty, order)
    if not (series.isfinite().all() and (bound.isfinite() & (bound >= 0)).all()):
        raise MortnetError("trend_filter_prox needs a finite series and a finite penalty of at least zero")
    if not differences.numel():
        return series.clone()
    bound = bound.expand_as(differences)
    return Knots(series, bound, order).prox(series, bound)


class Knots:
    """The knots of the trend filter's fit to series y [..., entry], under bounds [..., entry - order - 1].

    While they stay in place, the proximal step is P (y - D' (sign * bound)). Here `sign` is that of the fit's
    difference at each knot and zero elsewhere, and P projects on the series that bend only at the knots.
    """

    def __init__(self, series: Tensor, bound: Tensor, order: int) -> None:
        size = series.shape[-1]
        self._order = order
        self._bound = bound.detach().double()
        limit = pad(self._bound, (0, size - bound.shape[-1])).reshape(-1, 1, size)
        self._problem = torch.arange(len(limit), device=limit.device)
        self._solver = TrendFilter(torch.full_like(self._problem, order), limit)
        self._difference = torch.eye(size, dtype=limit.dtype, device=limit.device).diff(order + 1, 0)
        self._is_knot: Tensor | None = None
        self.follow(series)

    def follow(self, series: Tensor) -> None:
        """Move the knots to those of other series of the same shape. That is quick if few of them change."""
        bound = self._bound
        size = series.shape[-1]
        rows = series.detach().double().reshape(-1, 1, size)
        smooth = self._solver(rows, self._problem)
        if not self._solver.exact.all():
            raise MortnetError("the trend filter's proximal step ran out of iterations")
        dual = self._solver.dual(rows, self._problem)[..., : bound.shape[-1]].reshape_as(bound)
        is_knot = dual.abs() >= bound
        # A bound of zero leaves the dual without a sign.
        self._sign = dual.where(bound > 0, smooth.diff(self._order + 1).reshape_as(bound)).sign() * is_knot
        if self._is_knot is not None and torch.equal(is_knot, self._is_knot):
            return
        self._is_knot = is_knot

        # The rows of D between the knots come first, so that the last columns of Q span their null space.
        first = is_knot.long().argsort(dim=-1, stable=True)
        directions = torch.linalg.qr(self._difference[first].mT, mode="complete").Q
        is_allowed = torch.arange(size, device=bound.device) >= (~is_knot).sum(-1, keepdim=True)
        self._projection = (directions * is_allowed[..., None, :]) @ directions.mT

    def prox(self, series: Tensor, bound: Tensor) -> Tensor:
        """Return the proximal step at these knots, which is an affine function of both arguments."""
        pulled = series - (self._sign * bound) @ self._difference
        return (pulled[..., None, :] @ self._projection)[..., 0, :].to(series.dtype)


def _differences_and_bounds(series: Tensor, penalty: Tensor | float, order: int) -> tuple[Tensor, Tensor]:
    """Return D b and the penalty as a tensor, and refuse arguments that do not suit each other."""
    if order not in _ORDERS:
        raise MortnetError(f"the trend filter's order must be 0, 1 or 2, not {order}")
    if not (series.ndim and series.is_floating_point()):
        raise MortnetError("the trend filter needs a series [..., entry] of floating-point numbers")
    differences = series.diff(order + 1)
    bound = penalty.to(series.dtype) if isinstance(penalty, Tensor) else series.new_tensor(penalty)
    sizes = zip(bound.shape[::-1], differences.shape[::-1], strict=False)
    if bound.ndim > differences.ndim or any(own not in (1, size) for own, size in sizes):
        raise MortnetError(
            f"the trend filter's penalty {list(bound.shape)} does not broadcast to the differences "
            f"{list(differences.shape)}"
        )
    return differences, bound
