"""A multivariate random walk with drift, fitted to indices that may have gaps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.kernels.gaps import last_known


@dataclass(frozen=True)
class RandomWalk:
    """A random walk with drift of indices [..., term, year].

    The drift is the slope between the first and the last known year that are used.
    """

    index: Tensor
    #: The year [..., 1, year] of the latest known value at or before each year, or -1.
    latest: Tensor
    #: The first year used, [..., 1, 1].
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
        """Return the past changes [..., term, draw], scaled so that standard normal weights give a shock.

        The shock is that of one year.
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


def departures(
    drift: Tensor, shock: Callable[[], Tensor], unseen: Tensor | int, steps: int
) -> Iterator[Tensor]:
    """Yield how far simulated walks are from their expected values in each coming period.

    `drift` is the error of each walk's drift. The walks have already gone through `unseen` periods without
    data.
    """
    walked = unseen * drift + unseen**0.5 * shock()
    for _ in range(steps):
        walked = (walked + drift).add_(shock())
        yield walked
