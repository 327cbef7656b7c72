"""A multivariate random walk with drift, fitted to indices that may have gaps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.errors import MortnetError
from mortnet.kernels.gaps import last_known


@dataclass(frozen=True)
class RandomWalk:
    """A random walk with drift of indices [..., term, year].

    The drift is the slope between the first and the last known year that are used. `RandomWalk.fit` makes
    one, and all its results are differentiable in the index.

    Attributes:
        index: The values of the indices [..., term, year].
        latest: The year [..., 1, year] of the latest known value at or before each year, or -1.
        first: The first year used, [..., 1, 1].

    Example:
        >>> walk = mortnet.nn.RandomWalk.fit(torch.tensor([[4.0, 1.0, 2.0]]), torch.tensor([True] * 3))
        >>> walk.drift, walk.sd(torch.tensor([3]))
        (tensor([[-1.]]), tensor([[3.4641]]))
    """

    index: Tensor
    latest: Tensor
    first: Tensor

    @classmethod
    def fit(cls, index: Tensor, known: Tensor, lookback: int | None = None) -> "RandomWalk":
        """Fit the walk to the `known` [..., year] values.

        A `lookback` is extended to hold two known years.
        """
        latest = last_known(known)[..., None, :]
        last = latest[..., -1:]
        years = torch.arange(known.shape[-1], device=known.device)
        previous = latest.gather(-1, (last - 1).clamp(min=0))
        start = torch.zeros_like(last) if lookback is None else (last + 1 - lookback).minimum(previous)
        first = (known[..., None, :] & (years >= start)).long().argmax(-1, keepdim=True)
        return cls(index, latest, first)

    @property
    def last(self) -> Tensor:
        return self.latest[..., -1:]

    @property
    def span(self) -> Tensor:
        """The periods [..., 1, 1] over which the drift is measured."""
        return (self.last - self.first).clamp(min=1).to(self.index)

    @property
    def drift(self) -> Tensor:
        """The mean change in one period, [..., term, 1]."""
        return (self._at(self.last) - self._at(self.first)) / self.span

    def expected(self, years: Tensor) -> Tensor:
        """Return the expected index [..., term, n] in any years [..., 1, n], from the latest known values."""
        since = self.latest.take_along_dim(years.clamp(max=self.latest.shape[-1] - 1), -1).clamp(min=0)
        return self._at(since) + self.drift * (years - since)

    def sd(self, years: Tensor) -> Tensor:
        """Return the standard deviation [..., term, n] of the index in years after the last known one.

        It covers the shocks and the error of the drift.
        """
        ahead = years - self.last
        return self.shocks().norm(dim=-1, keepdim=True) * (ahead + ahead**2 / self.span).sqrt()

    def shocks(self) -> Tensor:
        """Return the past changes [..., term, draw] less the drift, scaled for simulation.

        Their sum, with standard normal weights on the last axis, is a random shock for one period.
        """
        before = self.latest[..., :-1]
        years = self.latest[..., 1:]
        gap = years - before
        used = (gap > 0) & (before >= self.first)
        change = (self._at(years) - self._at(before) - self.drift * gap) * used
        freedom = (used.sum(-1, keepdim=True) - 1).clamp(min=1)
        return change / (gap.clamp(min=1) * freedom).to(change).sqrt()

    def _at(self, years: Tensor) -> Tensor:
        return self.index.take_along_dim(years.clamp(min=0), -1)


def random_walk(index: Tensor, periods: Tensor, lookback: int | None = None) -> Tensor:
    """Return an index in any periods: its own values in the past, and a random walk with drift after them.

        k(T + h) = k(T) + h (k(T) - k(S)) / (T - S)

    T is the last period and S the first that is used. `RandomWalk` also gives the walk's errors.

    Args:
        index: The index [..., year].
        periods: The positions [n] that are wanted, as whole numbers. The first value of the index is at 0.
        lookback: The number of last periods that set the drift. By default all of them do.

    Returns:
        The expected index [..., n].

    Example:
        >>> mortnet.nn.random_walk(torch.tensor([4.0, 1.0, 2.0]), torch.arange(5))
        tensor([4., 1., 2., 1., 0.])
    """
    if periods.ndim != 1 or not ((periods >= 0) & (periods == periods.long())).all():
        raise MortnetError("random_walk needs periods [n] that are whole numbers, counted from 0")
    rows = index.reshape(-1, index.shape[-1])
    known = torch.ones(rows.shape[1], dtype=torch.bool, device=index.device)
    expected = RandomWalk.fit(rows, known, lookback).expected(periods.long()[None])
    return expected.view(*index.shape[:-1], len(periods))
