"""What scenarios do to a projection, on the point forecast and on every path."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from mortnet.adjustments.reference.ratio import reference_ratio
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.data.periods import scenario_cells
from mortnet.errors import MortnetError
from mortnet.forecasting.projection import Projection, Step, WrappedProjection
from mortnet.kernels.likelihood import to_rates
from mortnet.settings.questions import Scenario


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

        A scenario that is relative to today fixes a rate, so there the factor is 0.
        """
        last = self.data.axes.years[-1]
        factor = torch.ones_like(self.inner.point)
        target = torch.zeros_like(factor)
        years = factor.new_tensor(self.axes.years)
        for scenario in self._scenarios:
            cells = scenario_cells(scenario, self.data)
            reached = ((years - last) / (scenario.by - last)).clamp(max=1) if scenario.by else 1.0
            share = 1 + scenario.change * reached
            if scenario.is_target:
                factor[cells] = 0.0
                target[cells] = self._today(with_shock=scenario.relative_to == "today")[cells] * share
            else:
                factor[cells] *= share
                target[cells] *= share
        return factor, target

    def _today(self, *, with_shock: bool) -> Tensor:
        """Return the rates [cause, age, 1] of the jump-off, with or without the excess of any shock."""
        model = self.model
        if not with_shock:
            model = with_offsets(model, reference_ratio=reference_ratio(model))
        jump_off = self.inner.fitted[..., -1:] + self.inner.jump_off_shift
        return to_rates(jump_off + offset_at(model, self.data.axes.years[-1:]))
