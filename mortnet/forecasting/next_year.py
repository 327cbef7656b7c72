"""The forecasts that one more year of data could lead to (Richards, Currie and Ritchie 2014)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.shocks.term import shock_term
from mortnet.core.fits import Fits, as_fits
from mortnet.core.joint import joint_model, population_model
from mortnet.core.model import Model
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.core.windows import Windows
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData, rates_from
from mortnet.data.implied_counts import with_counts
from mortnet.data.populations import Populations
from mortnet.forecasting.future import Future
from mortnet.forecasting.point import latest_exposure
from mortnet.kernels.batching import chunks
from mortnet.kernels.draws import poisson, streams
from mortnet.kernels.likelihood import to_rates
from mortnet.modelling.jump_off import Observed, point_forecast

if TYPE_CHECKING:
    from mortnet.training.runner import Runner

# A refit holds about this many arrays of the size of its data and its forecast.
_COPIES = 4
# On a CPU, larger batches spend their time on fresh memory.
_CACHE_BYTES = 32 * 2**20


class NextYear:
    """Draws of the next period's true rates and of its deaths. Any shock and any ratio to a reference stay as
    they were fitted, so the rates are without them."""

    def __init__(self, future: Future, draws: int, stream: int = 0) -> None:
        self.future = future
        self.data = future.data
        term = shock_term(future.model)
        model = with_offsets(future.model, shock_term=term and term.changed({"frequency": 0}))
        drawing = {**future.drawing, "paths": draws, "interval": "underlying", "experience": None}
        first = Future(model, self.data, 1, drawing, future.further)
        #: [draw, cause, age, 1].
        self.log_rate = next(first.drawn())[0].movedim(2, 0)[..., None].log() - offset_at(
            model, first.axes.years
        )
        self._exposure = latest_exposure(with_counts(self.data))
        chance = streams([future.drawing["seed"], 3, stream], self._exposure.device, 1)[0]
        self._deaths = poisson(to_rates(self.log_rate) * self._exposure, chance).numpy()
        self._axes = replace(self.data.axes, years=(*self.data.axes.years, *first.axes.years))

    @cached_property
    def _exposures(self) -> Floats | None:
        return None if self.data.exposure is None else np.hstack([self.data.exposure, self._exposure.numpy()])

    def table(self, draw: int) -> MortalityData:
        """The data with that year added."""
        data = self.data
        deaths = self._deaths[draw]
        rates = np.concatenate([data.rates, rates_from(deaths, self._exposure.numpy())], 2)
        counted = None if data.deaths is None else np.concatenate([data.deaths, deaths], 2)
        return replace(data, axes=self._axes, rates=rates, deaths=counted, exposure=self._exposures, qx=None)

    def totals(self, fits: Fits, tables: Sequence[MortalityData], draws: slice) -> Tensor:
        """All-cause rates [age, step, draw]: those drawn, and then the forecast of the refit to them."""
        future = self.future
        seen = Observed.by(future.model, [*tables])
        steps = future.steps - 1
        ahead = point_forecast(fits, seen, steps, future.drawing["jump_off"])[0]
        rates = to_rates(
            torch.cat([self.log_rate[draws], ahead], 3).add_(offset_at(future.model, future.axes.years))
        )
        if future.effect:
            rates = future.effect(rates)
        return rates.sum(1).where(fits.converged[:, None, None], torch.nan).movedim(0, 2)


def refitted(
    model: Model, future: Future, draws: int, seed: int, runner: "Runner", stream: int = 0
) -> Tensor:
    """`NextYear.totals` for every draw. They are NaN where a refit did not converge."""
    year = NextYear(future, draws, stream)
    parts = []
    held = _COPIES * (future.data.rates.nbytes + future.point.nbytes)
    runner.announce("value at risk")
    for chunk in chunks(draws, held, runner.device, _CACHE_BYTES):
        windows = Windows(
            [year.table(draw) for draw in range(chunk.start, chunk.stop)], runner.device, "points"
        )
        fits = runner.train(model.cloned(), windows, seed)
        ahead = runner.forecaster(fits, windows, future.steps - 1, seed)
        parts.append(year.totals(ahead, windows.data, chunk).where(fits.converged, torch.nan))
    return torch.cat(parts, 2)


def jointly_refitted(
    given: Model,
    data: Populations,
    futures: Sequence[tuple[int, Future]],
    draws: int,
    seed: int,
    runner: "Runner",
) -> list[Tensor]:
    """The same for each of the `futures`, which come after the place of their population in the `data`."""
    years = [(at, NextYear(future, draws, at)) for at, future in futures]
    parts = []
    runner.announce("value at risk")
    for draw in range(draws):
        tables = {at: year.table(draw) for at, year in years}
        longer = replace(data, members=tuple(tables.get(at, table) for at, table in enumerate(data.members)))
        joint = joint_model(given)
        assert joint is not None
        steps = min(year.future.steps for _, year in years) - 1
        ahead = runner.joint_forecaster(runner.train_jointly(joint, longer, seed), longer, steps, seed)
        own = slice(draw, draw + 1)
        found = [
            year.totals(as_fits(population_model(ahead, at), tables[at]), [tables[at]], own)
            for at, year in years
        ]
        parts.append([each if joint.converged else each * torch.nan for each in found])
    return [torch.cat(each, 2) for each in zip(*parts, strict=True)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Refits(Future):
    """A future of all causes, whose paths are the refits' forecasts."""

    #: [age, step] and [age, step, draw].
    central: Tensor
    totals: Tensor

    @cached_property
    def point(self) -> Tensor:
        return self.central[None]

    def drawn(self) -> Iterator[tuple[Tensor, Tensor]]:
        return ((total[None], total) for total in self.totals.unbind(1))
