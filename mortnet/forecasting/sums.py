"""Several populations as one: the mean of their rates, weighted by their exposures, on every path."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice

import torch
from torch import Tensor

from mortnet import limits
from mortnet.core.joint import Derived, as_years
from mortnet.core.model import Model
from mortnet.core.pools import exposure_shares
from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData
from mortnet.forecasting.projection import Change, Projection, Step, rates_in
from mortnet.kernels.likelihood import LOG_LIMIT


class Sum(Derived):
    """The model of a sum of populations. After its data, each keeps its last share of the exposure."""

    #: Each population's share [population, age, year] of the exposure.
    shares: Tensor

    def __init__(self, models: Sequence[Model], members: Sequence[MortalityData], axes: Axes) -> None:
        super().__init__(models[0])
        self.parts = torch.nn.ModuleList(models)
        self._first = axes.years[0]
        self._step = axes.year_step
        self.converged = all(model.converged for model in models)
        self.register_buffer("shares", exposure_shares(members, axes))

    def forward(self, years: Tensor) -> Tensor:
        period = ((as_years(years) - self._first) // self._step).long().clamp(0, self.shares.shape[2] - 1)
        log_rates = torch.stack([part(years) for part in self.parts]).clamp(-LOG_LIMIT, LOG_LIMIT)
        return (log_rates.exp() * self.shares[:, None, :, period]).sum(0).log()


class SumProjection(Projection):
    """The weighted mean of some projections, which may begin in earlier years and may be sums themselves."""

    holds_paths = True

    def __init__(
        self, model: Sum, data: MortalityData, steps: int, parts: Sequence[Projection], shares: Tensor
    ) -> None:
        """`shares` [part, age] are the weights."""
        super().__init__(data, steps)
        self.model = model
        self.jump_off = parts[0].jump_off
        self.path_count = parts[0].path_count
        self.calibrated = parts[0].calibrated
        self._parts = [part.extend(self.axes.years[-1]) for part in parts]
        self._shares = shares
        self._longer: dict[int, Projection] = {}

    @cached_property
    def point(self) -> Tensor:
        points = [part.point[..., self._steps_of(part)] for part in self._parts]
        return (torch.stack(points) * self._shares[:, None, :, None]).sum(0)

    def draw(self) -> Iterator[Step]:
        """Draw the parts side by side, or one after the other if that needs less memory."""
        each = self.point[..., 0].numel() * self.path_count
        limits.KEPT_RATES.check(
            min(len(self._parts), self.steps) * each,
            "the paths of a sum of these populations need",
            "use fewer paths",
        )
        paths = map(self._paths_of, self._parts)
        if len(self._parts) <= self.steps:
            return (self._weighted_sum(steps) for steps in zip(*paths, strict=True))
        sums = [self._zeros() for _ in range(self.steps)]
        for steps, share in zip(paths, self._shares, strict=True):
            for total, step in zip(sums, steps, strict=True):
                _add(total, step, share)
        return iter(sums)

    def moved_by(self, change: Change, years: tuple[int, ...]) -> Tensor:
        changes = torch.stack([part.moved_by(change, years) for part in self._parts])
        if not changes.any():
            return changes[0]
        rates = torch.stack([rates_in(part, years) for part in self._parts]) * self._shares[:, None, :, None]
        return ((rates * changes.exp()).sum(0) / rates.sum(0)).log()

    def _extended(self, year: int) -> Projection:
        assert isinstance(self.model, Sum)
        if (steps := self.steps_until(year)) not in self._longer:
            self._longer[steps] = SumProjection(self.model, self.data, steps, self._parts, self._shares)
        return self._longer[steps]

    def _steps_of(self, part: Projection) -> slice:
        """Return the steps of a part that are the years of the sum."""
        first = part.axes.years.index(self.axes.years[0])
        return slice(first, first + self.steps)

    def _paths_of(self, part: Projection) -> Iterator[Step]:
        steps = self._steps_of(part)
        return islice(part.paths(), steps.start, steps.stop)

    def _zeros(self) -> Step:
        rates = self.point.new_zeros(*self.point.shape[:2], self.path_count)
        return rates, torch.zeros_like(rates[0])

    def _weighted_sum(self, steps: Iterable[Step]) -> Step:
        total = self._zeros()
        for step, share in zip(steps, self._shares, strict=True):
            _add(total, step, share)
        return total


def _add(total: Step, step: Step, share: Tensor) -> None:
    """Add one part's step, times its share [age], to the total in place."""
    for summed, part in zip(total, step, strict=True):
        summed.addcmul_(part, share[:, None])
