"""The forecasts that one more year of data could lead to (Richards, Currie and Ritchie 2014)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.shocks.term import shock_term
from mortnet.core.model import Model, definer
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.core.windows import Windows
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData, rates_from
from mortnet.data.implied_counts import with_counts
from mortnet.data.labelled import Label
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.estimation.batches import Context, Series
from mortnet.estimation.estimate import estimate
from mortnet.estimation.panel import Panel
from mortnet.forecasting.model_projection import ModelProjection
from mortnet.forecasting.point import latest_exposure
from mortnet.forecasting.projection import Projection, Step
from mortnet.forecasting.scenarios import ScenarioProjection
from mortnet.kernels.batching import chunks
from mortnet.kernels.draws import poisson, streams
from mortnet.kernels.likelihood import to_rates
from mortnet.settings.questions import Scenario

# A refit holds about this many arrays of the size of its data and its forecast.
_COPIES = 4
# On a CPU, larger batches spend their time on fresh memory.
_CACHE_BYTES = 32 * 2**20


class NextYear:
    """Draws of the next period's true rates and of its deaths, for one population.

    Any shock and any ratio to a reference stay as they were fitted, so the rates are without them.

    If the data end in a shock, much of next year's surprise has built up unseen during it. A local trend
    would take all of that for one year's change. So it sees one year's worth, and the rest moves the level.
    """

    def __init__(
        self, projection: ModelProjection, draws: int, stream: int = 0, scenarios: Sequence[Scenario] = ()
    ) -> None:
        self.projection = projection
        self._scenario = ScenarioProjection(projection, scenarios) if scenarios else None
        data = self._data = projection.data
        term = shock_term(projection.model)
        model = with_offsets(projection.model, shock_term=term and term.changed({"frequency": 0}))
        first = ModelProjection(model, data, 1, replace(projection.sampling, paths=draws))
        rates, _ = next(first.draw())
        #: The true log rates [draw, cause, age, 1].
        self.log_rate = rates.movedim(2, 0)[..., None].log() - offset_at(model, first.axes.years)
        self._level = self.log_rate.new_zeros(draws, 1, 1, 1)
        if model._has_local_slope and term is not None and term.final_shock_years:
            surprise = rates.movedim(2, 0)[..., None].log() - first.point.log()
            self._level = surprise * (1 - (1 + term.final_shock_years) ** -0.5)
        self._exposure = latest_exposure(with_counts(data))
        generator = streams([projection.sampling.seed, 3, stream], self._exposure.device, 1)[0]
        self._deaths = poisson(to_rates(self.log_rate - self._level) * self._exposure, generator).numpy()
        self._axes = replace(data.axes, years=(*data.axes.years, *first.axes.years))

    @cached_property
    def _exposures(self) -> Floats | None:
        exposure = self._data.exposure
        return None if exposure is None else np.hstack([exposure, self._exposure.numpy()])

    def table(self, draw: int) -> MortalityData:
        """Return the data with one draw of that year added."""
        data = self._data
        deaths = self._deaths[draw]
        rates = np.concatenate([data.rates, rates_from(deaths, self._exposure.numpy())], 2)
        counted = None if data.deaths is None else np.concatenate([data.deaths, deaths], 2)
        return replace(data, axes=self._axes, rates=rates, deaths=counted, exposure=self._exposures, qx=None)

    def totals(self, forecasts: Tensor, draws: slice) -> Tensor:
        """Return all-cause rates [age, step, draw]: the year that was drawn, and then the refits' `forecasts`
        [draw, cause, age, step]."""
        projection = self.projection
        later = forecasts[..., : projection.steps - 1] + self._level[draws]
        log_rates = torch.cat([self.log_rate[draws], later], 3)
        rates = to_rates(log_rates.add_(offset_at(projection.model, projection.axes.years)))
        if self._scenario is not None:
            rates = self._scenario.apply(rates)
        return rates.sum(1).movedim(0, 2)


#: The next year of each population, with its label.
_Years = Sequence[tuple[Label, NextYear]]


def refitted_totals(
    model: Model, data: Populations, years: _Years, draws: int, context: Context
) -> list[Tensor]:
    """Fit the model again to the data with each draw of the next year, and return each year's `totals`.

    A refit that did not converge gives NaN.
    """
    context.runner.announce("value at risk")
    projections = [year.projection for _, year in years]
    steps = max(projection.steps for projection in projections) - 1
    held = _COPIES * sum(each.data.rates.nbytes + each.point.nbytes for each in projections)
    parts = []
    for chunk in chunks(draws, held, context.runner.device, _CACHE_BYTES):
        panels = [_one_year_on(data, dict(years), draw) for draw in range(chunk.start, chunk.stop)]
        forecasts = _updated(panels, years, steps, context) or _refitted(model, panels, years, steps, context)
        parts.append([year.totals(own, chunk) for (_, year), own in zip(years, forecasts, strict=True)])
    return [torch.cat(each, 2) for each in zip(*parts, strict=True)]


def _updated(panels: Sequence[Panel], years: _Years, steps: int, context: Context) -> list[Tensor] | None:
    """Return what `_refitted` does, if the fit to one population can be brought up to date without refits."""
    projection = years[0][1].projection
    model = projection.model
    can_update = definer(model, "_updated_forecasts") is not Model
    if not can_update or len(panels[0].modelled) > 1 or projection.jump_off != "fitted":
        return None
    windows = Windows([panel.modelled.members[0] for panel in panels], context.runner.device, "points")
    forecasts = context.runner.updated_forecasts(model, windows, steps, context.seed)
    return None if forecasts is None else [forecasts]


def _refitted(
    model: Model, panels: Sequence[Panel], years: _Years, steps: int, context: Context
) -> list[Tensor]:
    """Return each population's log rates [panel, cause, age, step], or NaN where a fit did not converge."""
    estimates = estimate(model, panels, context, wanted="points")
    estimates.raise_any_failure()
    jump_off = years[0][1].projection.jump_off
    found = {series: forecast for series, forecast, _ in estimates.point_forecasts(steps, jump_off)}
    forecasts = []
    for label, _ in years:
        own = [found[Series(number, label)] for number in range(len(panels))]
        log_rates, converged = map(torch.cat, zip(*own, strict=True))
        forecasts.append(log_rates.where(converged[:, None, None, None], torch.nan))
    return forecasts


def _one_year_on(data: Populations, years: Mapping[Label, NextYear], draw: int) -> Panel:
    tables = (years[label].table(draw) if label in years else table for label, table in data.items())
    return Panel(replace(data, members=tuple(tables)))


class RefitProjection(Projection):
    """A projection of all causes together, whose paths are the forecasts of refits."""

    def __init__(self, forecast: Projection, totals: Tensor) -> None:
        """`totals` [age, step, draw] are the refits' rates, and `forecast` has the point."""
        super().__init__(forecast.data.all_causes(), forecast.steps)
        self.model = forecast.model
        self.jump_off = forecast.jump_off
        self.path_count = totals.shape[2]
        self.calibrated = forecast.calibrated
        self._forecast = forecast
        self._totals = totals

    @cached_property
    def point(self) -> Tensor:
        return self._forecast.point.sum(0, keepdim=True)

    def draw(self) -> Iterator[Step]:
        return ((total[None], total) for total in self._totals.unbind(1))

    def _extended(self, year: int) -> Projection:
        raise MortnetError(f"the refits were not forecast up to {year}")
