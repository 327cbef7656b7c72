"""What scenarios do to a projection, on the point forecast and on every path."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from mortnet.adjustments.reference.ratio import reference_ratio
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.data.periods import period_of, scenario_cells
from mortnet.errors import MortnetError
from mortnet.forecasting.projection import Projection, Step, WrappedProjection
from mortnet.kernels.likelihood import to_rates
from mortnet.settings.questions import Changes, Scenario


class ScenarioProjection(WrappedProjection):
    """Changes the rates of some causes and ages. The scenarios apply in their order."""

    def __init__(self, inner: Projection, scenarios: Sequence[Scenario]) -> None:
        super().__init__(inner)
        self._scenarios = scenarios

    @cached_property
    def point(self) -> Tensor:
        rates = self.apply(self.inner.point)
        if self.data.axes.open_age and not rates[:, -1].sum(0).all():
            raise MortnetError(
                "the scenario leaves no deaths in the open age group, so lives would never end"
            )
        return rates

    def draw(self) -> Iterator[Step]:
        factor, target = self._effect
        for step, (rates, _) in enumerate(self.inner.paths()):
            changed = (rates * factor[..., step, None]).add_(target[..., step, None])
            yield changed, changed.sum(0)

    def apply(self, rates: Tensor) -> Tensor:
        """Return any rates [..., cause, age, step] under the scenarios."""
        factor, target = self._effect
        return rates * factor + target

    def _around(self, inner: Projection) -> Projection:
        return ScenarioProjection(inner, self._scenarios)

    @cached_property
    def _effect(self) -> tuple[Tensor, Tensor]:
        """The factor on each rate and the target that is added to it, both [cause, age, step].

        A scenario that is relative to today or to a base year fixes a rate, so there the factor is 0.
        """
        last = self.data.axes.years[-1]
        factor = torch.ones_like(self.inner.point)
        target = torch.zeros_like(factor)
        years = factor.new_tensor(self.axes.years)
        for scenario in self._scenarios:
            change = self._change(scenario)
            is_changed = ~change.isnan()
            years_to_reach = (scenario.begins or last) - last
            reached = ((years - last) / years_to_reach).clamp(max=1) if years_to_reach > 0 else 1.0
            share = 1 + change.nan_to_num() * reached
            if scenario.is_target:
                factor = factor.where(~is_changed, 0.0)
                target = target.where(~is_changed, self._fixed_rates(scenario, share, reached))
            else:
                factor = factor * share
                target = target * share
        return factor, target

    def _change(self, scenario: Scenario) -> Tensor:
        """Return a scenario's full change [cause, age, step], with NaN in the cells that it leaves."""
        point = self.inner.point.detach()
        given = scenario.change
        by_age = point.new_tensor(
            given.at(self.data, self.axes.years) if isinstance(given, Changes) else given
        )
        cells = scenario_cells(scenario, self.data)
        change = torch.full_like(point, torch.nan)
        change[cells] = by_age.expand_as(point)[cells]
        return change

    def _fixed_rates(self, scenario: Scenario, share: Tensor, reached: Tensor | float) -> Tensor:
        """Return a target's rates. With a base year, they lead from today's to a `share` of that year's."""
        today = self._rates_in(-1, with_shock=scenario.relative_to != "today_without_shock")
        if isinstance(scenario.relative_to, str):
            return today * share
        base = self._rates_in(period_of(self.data, scenario.relative_to, forecast=False), with_shock=True)
        return base * share + (today - base) * (1 - reached)

    def _rates_in(self, period: int, *, with_shock: bool) -> Tensor:
        """Return a period's fitted rates [cause, age, 1], moved by the jump-off, and perhaps any shock."""
        model = self.model
        if not with_shock:
            model = with_offsets(model, reference_ratio=reference_ratio(model))
        jump_off = self.inner.fitted[..., period, None] + self.inner.jump_off_shift
        return to_rates(jump_off + offset_at(model, (self.data.axes.years[period],)))
