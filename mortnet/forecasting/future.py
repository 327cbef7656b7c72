"""All that a forecast needs to draw its paths again: further ahead, or under a scenario."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from mortnet.adjustments.reference.ratio import reference_ratio
from mortnet.core.fits import fitted_log_rates
from mortnet.core.model import Model
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.data.axes import Axes, Floats
from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError, warn
from mortnet.forecasting.drawing import simulated_rates
from mortnet.forecasting.plausibility import refit_warnings
from mortnet.forecasting.point import project_point
from mortnet.forecasting.scenarios import ScenarioEffect
from mortnet.kernels.likelihood import to_rates
from mortnet.limits import MEGABYTE
from mortnet.modelling.jump_off import Observed
from mortnet.settings.questions import Scenario

_BYTES = 8
#: Paths are kept for later questions in this much memory: by all the latest forecasts of single populations,
#: by all the populations of one fit, and by each sum.
KEPT_BYTES = 256 * MEGABYTE

_Paths = list[tuple[Tensor, Tensor]]
# From the earliest to the latest.
_LATEST: "WeakKeyDictionary[Future, _Paths]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Future:
    model: Model
    #: Without the excess of any shock.
    data: MortalityData
    steps: int
    #: The keywords of `simulated_rates`.
    drawing: Mapping[str, Any]
    #: The same forecast to a longer horizon, in years.
    further: Callable[[int], "Future"]
    #: Whether the model was fitted for this forecast.
    is_refit: bool = False
    scenarios: tuple[Scenario, ...] = ()
    #: The bytes in which its paths may be kept, so that they are drawn once for all that is asked of them.
    #: None: those that it shares with the latest other forecasts, so that a long list of them stays small.
    memory: int | None = None

    @property
    def axes(self) -> Axes:
        return self.data.axes.future(self.steps * self.data.year_step)

    def reaching(self, year: int) -> "Future":
        """Itself, if it covers that calendar year."""
        horizon = year - int(self.data.years[-1]) - self.data.year_step + 1
        if self.data.axes.steps(horizon) <= self.steps:
            return self
        further = self.further(horizon)
        if self.is_refit:
            warn(refit_warnings(self.model.name, self.baseline[-1], further.baseline[-1, :, : self.steps]))
        return further.under(self.scenarios, self.drawing["interval"])

    def under(self, scenarios: tuple[Scenario, ...], interval: str) -> "Future":
        """The same paths under these scenarios, with or without the noise of counting."""
        if (scenarios, interval) == (self.scenarios, self.drawing["interval"]):
            return self
        return replace(self, drawing={**self.drawing, "interval": interval}, scenarios=scenarios)

    @cached_property
    def baseline(self) -> Floats:
        """The point forecast [cause and total, age, step] before any scenario."""
        return project_point(self.model, self.data, self.steps, self.drawing["jump_off"])[0]

    @cached_property
    def point(self) -> Tensor:
        """[cause, age, step]."""
        rates = torch.tensor(self.baseline[: len(self.data.causes)], device="cpu")
        if self.effect is None:
            return rates
        rates = self.effect(rates)
        if self.data.axes.open_age and not rates[:, -1].sum(0).all():
            raise MortnetError(
                "the scenario leaves no deaths in the open age group, so lives would never end"
            )
        return rates

    @cached_property
    def effect(self) -> ScenarioEffect | None:
        """What the scenarios do. Today's rates are those of the jump-off."""
        if not self.scenarios:
            return None
        jump_off = fitted_log_rates(self.model, self.data)[..., -1:] + self.shift
        without_shock = with_offsets(self.model, reference_ratio=reference_ratio(self.model))
        starts = {
            name: to_rates(jump_off + offset_at(model, self.data.axes.years[-1:]))
            for name, model in (("today", self.model), ("today_without_shock", without_shock))
        }
        return ScenarioEffect.of(self.scenarios, self.data, self.steps, starts)

    @cached_property
    def shift(self) -> Tensor:
        """What the jump-off adds to the log rates [cause, age, 1]."""
        fitted = fitted_log_rates(self.model, self.data)[None, None]
        return Observed.by(self.model, [self.data]).shift(fitted, self.drawing["jump_off"])[0, 0]

    def paths(self, *, keep: bool = True) -> Iterator[tuple[Tensor, Tensor]]:
        """For each step, rates [cause, age, path] and the total for their life table, which the next step
        may overwrite, and the caller must not. They are not worth a `keep` if this is their last use."""
        if self._bytes > (KEPT_BYTES if self.memory is None else self.memory):
            return self.drawn()
        if self.memory is not None:
            return iter(self._kept)
        if (kept := _LATEST.pop(self, None)) is None:
            if not keep:
                return self.drawn()
            while self._bytes + sum(other._bytes for other in [*_LATEST]) > KEPT_BYTES:
                _LATEST.pop(next(iter(_LATEST)))
            kept = self._copied()
        _LATEST[self] = kept
        return iter(kept)

    @property
    def _bytes(self) -> int:
        series = self.data.axes.with_total().shape[0] * len(self.data.ages)
        return _BYTES * self.steps * series * self.drawing["paths"]

    @cached_property
    def _kept(self) -> _Paths:
        return self._copied()

    def _copied(self) -> _Paths:
        kept = []
        for rates, total in self.drawn():
            own = rates.clone()
            kept.append((own, own[0] if len(own) == 1 and own[0].equal(total) else total.clone()))
        return kept

    def drawn(self) -> Iterator[tuple[Tensor, Tensor]]:
        return simulated_rates(self.model, self.data, self.baseline, effect=self.effect, **self.drawing)
