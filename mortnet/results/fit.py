"""The fit of one population that users hold."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.actuarial.answers import Answers
from mortnet.actuarial.surface import Surface
from mortnet.adjustments.reference.alignment import own_extent
from mortnet.adjustments.reference.ratio import reference_ratio
from mortnet.adjustments.shocks.description import ExcessDescription
from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.adjustments.shocks.term import ShockOptions, ShockTerm, shock_adjusted, shock_term
from mortnet.adjustments.shocks.years import ENOUGH_DEATHS
from mortnet.core.description import LongRun
from mortnet.core.fits import as_fits, fitted_log_rates
from mortnet.core.joint import Derived
from mortnet.core.model import Hindcasts, Model
from mortnet.core.needs import check_table
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.core.windows import Windows
from mortnet.data.checks import check_forecast
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.log_rates import gap_notes, log_rates
from mortnet.data.pooling import yearly_deaths
from mortnet.errors import MortnetError, warn
from mortnet.estimation.checkpoint import Checkpoint, write_checkpoint
from mortnet.estimation.diagnostics import data_warnings
from mortnet.estimation.runners import open_runner
from mortnet.files import FilePath
from mortnet.forecasting.future import Future
from mortnet.forecasting.plausibility import few_deaths_warnings, runaway_warnings
from mortnet.forecasting.point import with_total
from mortnet.forecasting.refitting import refitted_hindcasts, usable, wants_calibration
from mortnet.forecasting.simulation import simulate_from
from mortnet.kernels.likelihood import to_rates
from mortnet.results.fit_warnings import (
    convergence_warnings,
    describe_experience,
    of_reference,
    table_warnings,
)
from mortnet.results.forecast import Forecast, closing_rule
from mortnet.results.request import Request
from mortnet.settings import options
from mortnet.settings.options import option
from mortnet.settings.questions import INFANT
from mortnet.threads import limit_threads_of_methods
from mortnet.training.options import TrainerOptions

if TYPE_CHECKING:
    from mortnet.results.company import Place


@limit_threads_of_methods
class Fit(Answers):
    """A fitted model with its data. Made by `mortnet.fit`, `mortnet.tune` and `mortnet.load`.

    `model` is the fitted torch module, on the CPU: `fit.model(years)` gives log rates [cause, age, year].
    With a `reference`, `data` are the experience on its ages and years.
    """

    @torch.no_grad()
    def __init__(
        self,
        checkpoint: Checkpoint,
        running: TrainerOptions,
        remarks: Sequence[str] = (),
        place: "Place | None" = None,
    ) -> None:
        """One of several populations has its `place` among them."""
        self._place = place
        #: Internal: what is saved, and how anything is fitted again.
        self.checkpoint = checkpoint
        self.running = running
        self._device = running.device()
        self._refitted: dict[str, Hindcasts] = {}
        model = checkpoint.model
        data = checkpoint.data
        experience = checkpoint.experience
        self.model = model
        self.data = experience or data
        self.reference = experience and data
        self._calm = shock_adjusted(data, term := shock_term(model))
        self.seed = checkpoint.seed
        self.seconds = checkpoint.seconds
        self.converged = bool(model.converged)
        self.iterations = int(model.iterations)
        if not fitted_log_rates(model, data).isfinite().all():
            raise MortnetError(f"{model.name} found no finite fit to {data.source}; try other settings")
        #: Internal: what the model says of itself, and what any shock term and any reference add.
        self.description = with_offsets(model).describe(self._calm)
        self.descriptions = [self.description, *([] if term is None else [ExcessDescription(term, data)])]
        messages = self.description.warnings()
        seen = model.masked(data)
        # A small population's own spikes are chance, and a sum's are told of by its parts.
        if isinstance(model, Derived) and (place is None or yearly_deaths(data) < ENOUGH_DEATHS):
            messages = [*messages, *data_warnings(seen)]
        else:
            messages = [*messages, *table_warnings(seen, term)]
        if experience:
            self.descriptions.append(describe_experience(model, data, experience))
            messages = [*of_reference(messages), *self.descriptions[-1].warnings()]
        self.warnings = (*messages, *remarks, *convergence_warnings(model, model.name))

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting of the model, defaults included."""
        return self.model.setting_values

    @property
    def ends_all(self) -> bool:
        """Internal: whether all die within its life table, so that life expectancy is not truncated."""
        return self.data.axes.open_age

    def forecast(
        self,
        horizon: int = options.HORIZON,
        *,
        level: float = options.LEVEL,
        jump_off: str = options.JUMP_OFF,
        interval: str = options.INTERVAL,
        paths: int = options.PATHS,
        calibrate: bool | str = options.CALIBRATE,
        seed: int | None = None,
        shock: FadingOptions = None,
        infant: str = INFANT,
    ) -> Forecast:
        """Project the fit.

        Args:
            horizon: Years ahead, rounded up to whole periods of the data.
            level: Of the intervals, in per cent.
            jump_off: Start from the `fitted` or the `observed` rates of the last year, or from the fitted
                ones plus their `smoothed` recent residuals.
            interval: For the `underlying` rates, or for `observed` ones, with the Poisson noise of the
                last year's exposure.
            paths: How many simulated paths the intervals rest on.
            calibrate: Whether their spread is set from forecasts within the training years, for which most
                models are fitted again. `auto` does so for the model `auto` alone.
            seed: Of those paths; by default that of the fit.
            shock: Changes to the fit's own; see `mortnet.fit`.
            infant: The rule for a at age 0 in all its life tables: `andreev_kingkade`, `coale_demeny` or
                `half`.
        """
        request = Request.of(
            horizon, level, jump_off, interval, paths, calibrate, seed, shock, self.seed, infant
        )
        result = self.forecast_for(request)
        warn(result.warnings)
        return result

    def forecast_for(self, request: Request) -> Forecast:
        """Internal."""
        future, messages = self.future(request)
        return Forecast(
            self,
            future,
            tuple(messages),
            request.horizon,
            request.level,
            infant=request.infant,
            **request.drawing,
        )

    def future(self, request: Request) -> tuple[Future, list[str]]:
        """Internal: what a forecast draws its paths from, and the warnings that do not rest on them."""
        if self not in request.made:
            request.made[self] = self.new_future(request)
        return request.made[self]

    def new_future(self, request: Request) -> tuple[Future, list[str]]:
        """Internal. Among several populations, the horizon counts from the last year of any."""
        horizon = request.horizon
        drawing = dict(request.drawing)
        place = self._place
        check_forecast(self.data, horizon, drawing["interval"], drawing["paths"])
        hindcasts, messages = self._hindcasts(request.calibrate, drawing["jump_off"])
        drawing |= {"hindcasts": hindcasts, "device": self._device, "experience": self.checkpoint.experience}
        if place:
            drawing["ties"] = place.ties(request)
        behind = place.lag * self.data.year_step if place else 0
        future, doubts = self._future(horizon + behind, drawing, self._term(request.shock))
        axes = future.axes
        messages += [*([] if axes.open_age else [closing_rule(axes)]), *doubts]
        if horizon % axes.year_step:
            messages.append(f"horizon={horizon} is rounded up to whole periods of {axes.year_step} years")
        if hindcasts is None:
            messages += few_deaths_warnings(self._calm)
        return future, messages

    def _term(self, shock: FadingOptions) -> ShockTerm | None:
        if (term := shock_term(self.model)) is None:
            return ShockOptions.of("none", shock).term(self._calm)
        return term if term.fading.changed(shock) == term.fading else term.changed(shock)

    def _future(
        self, horizon: int, drawing: Mapping[str, Any], term: ShockTerm | None
    ) -> tuple[Future, list[str]]:
        """With what there is to doubt in it."""
        check_forecast(self.data, horizon, drawing["interval"], drawing["paths"])
        check_table(self.model.spec, self.model.given, self._calm, horizon)
        steps = self.data.axes.steps(horizon)
        refit = self._refit(steps)
        model = with_offsets(
            refit or self.model, shock_term=term, reference_ratio=reference_ratio(self.model)
        )
        further = partial(self._further, drawing, term, {})
        memory = self._place.memory if self._place else None
        future = Future(model, self._calm, steps, drawing, further, refit is not None, memory=memory)
        messages = [] if refit is None else convergence_warnings(model, f"the forecast of {model.name}")
        messages += runaway_warnings(self.checkpoint.data, future.axes.with_total(), future.baseline)
        return future, [*messages, *self.model.forecast_warnings(horizon, drawing["jump_off"])]

    def _further(
        self,
        drawing: Mapping[str, Any],
        term: ShockTerm | None,
        made: dict[int, tuple[Future, list[str]]],
        horizon: int,
    ) -> Future:
        """Each is `made` once, since for some models it is a fit."""
        if horizon not in made:
            made[horizon] = self._future(horizon, drawing, term)
        future, doubts = made[horizon]
        warn(doubts)
        return future

    @property
    def surface(self) -> Surface:
        """Internal: the fitted rates. They are worked out anew, since the user may change a parameter."""
        modelled = self.reference or self.data
        years = modelled.years[years_with_data(modelled)] if self.reference else modelled.years
        about = {"model": self.model.name, "fitted to": f"{years[0]}-{years[-1]}"}
        if self.reference:
            about["reference"] = self.reference.source
        weights = self.checkpoint.data.exposure if self.checkpoint.experience else None
        return Surface(self.data, to_rates(self._log_rates()), about=about, age_weights=weights)

    @property
    def own_data(self) -> MortalityData:
        """Internal: the data on their own ages and years, which are not those of any reference."""
        return own_extent(self.data) if self.checkpoint.experience else self.data

    @property
    def long_run(self) -> LongRun | None:
        """Internal: the long-run improvement that the model assumes, if it does."""
        place = self._place
        return (place.company.description if place and place.joint else self.description).long_run

    def _hindcasts(self, calibrate: bool | str, jump_off: str) -> tuple[Hindcasts | None, list[str]]:
        if not wants_calibration(self.model, calibrate):
            return None, []
        if self._place and self._place.joint:
            return usable(self._place.hindcasts(jump_off), self.model.name)
        if (made := self.model.own_hindcasts() or self._refitted.get(jump_off)) is None:
            with open_runner(self.running) as runner:
                made = refitted_hindcasts(self.model, self._calm, jump_off, self.seed, runner)
            self._refitted[jump_off] = made
        return usable(made, self.model.name)

    def _refit(self, steps: int) -> Model | None:
        if self._place and self._place.joint:
            return self._place.refit(steps)
        if self.model.for_horizon(steps) is None:
            return None
        with open_runner(self.running) as runner:
            runner.announce("forecast")
            fits = as_fits(with_offsets(self.model), self._calm)
            return runner.forecaster(fits, Windows([self._calm], runner.device), steps, self.seed)[0]

    def _log_rates(self) -> Tensor:
        return fitted_log_rates(self.model, self._calm) + offset_at(self.model, self.data.axes.years)

    def fitted(self) -> pd.DataFrame:
        """The table of `fitted.csv`."""
        rates = with_total(to_rates(self._log_rates()), self.data)
        return self.data.axes.with_total().table(rate=rates.numpy())

    def factors(self) -> pd.DataFrame:
        """The table of `factors.csv`: every fitted array, with the labels that it lacks left empty."""
        return self.description.factor_table()

    @torch.no_grad()
    def tables(self) -> dict[str, pd.DataFrame]:
        """The model's own tables, such as `residuals`, under the names of the command's CSV files."""
        return {name: table for each in self.descriptions for name, table in each.tables().items()}

    def simulate(
        self, horizon: int = 100, *, population: float | None = None, seed: int | None = None
    ) -> MortalityData:
        """One simulated future of an age-period-cohort model, as data with Poisson deaths.

        Args:
            horizon: The years to simulate, after those of the fit.
            population: Its size, with the last year's age structure; by default the last year's own.
            seed: By default that of the fit. One seed gives the same true rates at every size.
        """
        horizon = option("horizon", horizon)
        seed = self.seed if seed is None else option("seed", seed)
        check_table(self.model.spec, self.model.given, self._calm, horizon)
        return simulate_from(self.model, self.data, horizon, population, seed)

    @torch.no_grad()
    def summary(self) -> dict[str, Any]:
        """What `summary.json` says of the fit."""
        data = self.own_data
        observed = log_rates(self.model.masked(self.data))
        notes = gap_notes(self._calm)
        error = np.nanmean((observed - self._log_rates().numpy()) ** 2)
        spread = np.nanvar(observed)
        return {
            "model": self.model.name,
            "converged": self.converged,
            "iterations": self.iterations,
            "seconds": self.seconds,
            **{key: value for each in self.descriptions for key, value in each.summary().items()},
            "log_mse": float(error),
            "explained_variation": float(1 - error / spread)
            if np.nanmax(observed) > np.nanmin(observed)
            else 1.0,
            "settings": self.settings,
            "seed": self.seed,
            "data": {
                "source": data.source,
                "simulated": data.simulated,
                "sex": data.sex,
                "causes": list(data.causes),
                "ages": [int(data.ages[0]), int(data.ages[-1])],
                "years": [int(data.years[0]), int(data.years[-1])],
                "zero_cells": int((data.rates == 0).sum()),
                "missing_cells": int(data.missing.sum()),
                "preparation": list(data.preparation),
            },
            "warnings": [*data.notes, *self.warnings],
            "notes": of_reference(notes) if self.checkpoint.experience else notes,
        }

    def save(self, path: FilePath) -> None:
        """Write a checkpoint, from which `mortnet.load` restores the fit without the data file."""
        if isinstance(self.model, Derived):
            raise MortnetError("this is part of a fit to several populations, which is saved whole")
        write_checkpoint(path, self.checkpoint)

    def __repr__(self) -> str:
        return f"Fit({self.model.name} on {self.data.source}, converged={self.converged})"
