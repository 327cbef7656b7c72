"""Several populations as one: the mean of their rates, weighted by their exposures, on every path."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from mortnet import limits
from mortnet.core.joint import Derived, as_years
from mortnet.core.model import Model
from mortnet.data.axes import Axes, Floats
from mortnet.data.container import MortalityData
from mortnet.data.pooling import exposure_shares
from mortnet.forecasting.future import Future
from mortnet.kernels.likelihood import LOG_LIMIT


class Sum(Derived):
    """Of fitted models. After their data, each population keeps its last share of the exposure at each
    age."""

    #: [population, age, year].
    shares: Tensor

    def __init__(self, models: Sequence[Model], members: Sequence[MortalityData], axes: Axes) -> None:
        super().__init__(models[0])
        self.parts = torch.nn.ModuleList(models)
        self._first = axes.years[0]
        self._step = axes.year_step
        self.converged = all(model.converged for model in models)
        self.register_buffer("shares", torch.from_numpy(exposure_shares(members, axes)))

    def forward(self, years: Tensor) -> Tensor:
        period = ((as_years(years) - self._first) // self._step).long().clamp(0, self.shares.shape[2] - 1)
        log_rates = torch.stack([part(years) for part in self.parts]).clamp(-LOG_LIMIT, LOG_LIMIT)
        return (log_rates.exp() * self.shares[:, None, :, period]).sum(0).log()


@dataclass(frozen=True, eq=False)
class SumFuture(Future):
    """Its `drawing` and `scenarios` hold for all the parts."""

    #: They may begin in earlier years, and may be sums themselves.
    parts: tuple[Future, ...] = ()
    #: [part, age].
    shares: Sequence[Floats] = ()

    @cached_property
    def _parts(self) -> list[tuple[Future, slice, Tensor]]:
        """Each under the same assumptions, with its steps that are these, and its share [age, 1]."""
        found = []
        for part, share in zip(self.parts, self.shares, strict=True):
            part, first = (
                part.under(self.scenarios, self.drawing["interval"]),
                part.axes.years.index(self.axes.years[0]),
            )
            found.append((part, slice(first, first + self.steps), torch.from_numpy(share[:, None])))
        return found

    @cached_property
    def baseline(self) -> Floats:
        return np.asarray(sum(part.baseline[..., own] * share.numpy() for part, own, share in self._parts))

    @cached_property
    def point(self) -> Tensor:
        return torch.stack([part.point[..., own] * share for part, own, share in self._parts]).sum(0)

    def drawn(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The parts are drawn side by side, or one after the other if that needs less memory."""
        each = self.point[..., 0].numel() * self.drawing["paths"]
        limits.KEPT_RATES.check(
            min(len(self.parts), self.steps) * each,
            "the paths of a sum of these populations need",
            "use fewer paths",
        )

        def weighted(part: Future, own: slice, share: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
            return (
                (rates * share, total * share) for rates, total in islice(part.paths(), own.start, own.stop)
            )

        first, *others = (weighted(*part) for part in self._parts)
        if len(self.parts) <= self.steps:
            return (_added(step, [next(other) for other in others]) for step in first)
        steps = list(first)
        for other in others:
            for step, more in zip(steps, other, strict=True):
                _added(step, [more])
        return iter(steps)


def _added(sums: tuple[Tensor, Tensor], more: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    for rates, total in more:
        sums[0].add_(rates)
        sums[1].add_(total)
    return sums
