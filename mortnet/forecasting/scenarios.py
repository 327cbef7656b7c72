"""What scenarios do to a forecast's rates, on the point forecast and on every path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.data.container import MortalityData
from mortnet.data.periods import scenario_cells
from mortnet.settings.questions import Scenario


@dataclass(frozen=True)
class ScenarioEffect:
    """A rate under the scenarios is `factor` times the rate without them, plus `target`.

    Both are [cause, age, step]. A scenario that is relative to today fixes a rate, so there the factor is 0.
    """

    factor: Tensor
    target: Tensor

    @classmethod
    def of(
        cls, scenarios: Sequence[Scenario], data: MortalityData, steps: int, starts: Mapping[str, Tensor]
    ) -> "ScenarioEffect":
        """Combine scenarios in their order.

        `starts` has the rates [cause, age, 1] that a target starts from, for each value of `relative_to`.
        """
        last = int(data.years[-1])
        today = starts["today"]
        years = today.new_tensor(data.axes.future(steps * data.year_step).years)
        factor = today.new_ones(*today.shape[:2], steps)
        target = torch.zeros_like(factor)
        for scenario in scenarios:
            cells = scenario_cells(scenario, data)
            reached = ((years - last) / (scenario.by - last)).clamp(max=1) if scenario.by else 1.0
            share = 1 + scenario.change * reached
            if scenario.is_target:
                factor[cells] = 0.0
                target[cells] = starts[scenario.relative_to][cells] * share
            else:
                factor[cells] *= share
                target[cells] *= share
        return cls(factor, target)

    def __call__(self, rates: Tensor) -> Tensor:
        """Return the rates [..., cause, age, step] under the scenarios."""
        return rates * self.factor + self.target

    def apply_at(self, step: int, paths: Tensor) -> Tensor:
        """Change one step's rates [cause, age, path] in place, and return them."""
        factor, target = (part[..., step, None].to(paths.device) for part in (self.factor, self.target))
        return paths.mul_(factor).add_(target)
