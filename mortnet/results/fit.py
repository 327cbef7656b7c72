"""The public classes of fits. They add labels and a summary to the methods of `FitQuestions`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
import torch

from mortnet.actuarial.surface import Surface
from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.core.description import Description
from mortnet.data.checks import check_forecast
from mortnet.data.container import MortalityData
from mortnet.data.covariate_table import CovariateSource
from mortnet.data.labelled import Label, Labelled, gathered
from mortnet.data.pooling import unaddable
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, quietly, warn
from mortnet.estimation.covariates import CovariateScenario
from mortnet.estimation.fitted import Estimate
from mortnet.forecasting.forecaster import Forecaster
from mortnet.forecasting.projector import Projector
from mortnet.forecasting.request import Request
from mortnet.notices import Notice, as_strings
from mortnet.results.descriptions import EachDescription
from mortnet.results.fit_questions import FitQuestions
from mortnet.results.fitted_panel import FittedPanel
from mortnet.results.fitted_population import FittedPopulation
from mortnet.results.forecast import Forecast, PopulationsForecast
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.settings import options
from mortnet.settings.options import option
from mortnet.settings.questions import INFANT
from mortnet.threads import limit_threads_of_methods

_Forecast = TypeVar("_Forecast", bound=ForecastQuestions)


@limit_threads_of_methods
class _Forecasting(FitQuestions, Generic[_Forecast]):
    """A fit whose `forecast` returns the matching class: `Forecast` or `PopulationsForecast`."""

    _forecast_class: type[_Forecast]

    @abstractmethod
    def _of_forecaster(self, forecaster: Forecaster) -> Self:
        """Return the same fit under other future covariates."""

    def _steady_surfaces(self) -> dict[Label, Surface]:
        """Return the point forecasts, with fitted rates in place of observed rates in past years."""
        with quietly():
            return self.forecast(1, paths=options.FEWEST_PATHS, calibrate=False)._steady_surfaces()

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
        covariates: CovariateSource | None = None,
    ) -> _Forecast:
        """Project the fit, and return the forecast with its intervals.

        Args:
            horizon: Years ahead, rounded up to whole periods of the data. Among several populations, they
                count from the last year of any.
            level: The level of the intervals, in per cent.
            jump_off: Start from the `fitted` or the `observed` rates of the last year, or from the fitted
                ones plus their `smoothed` recent residuals.
            interval: Whether the intervals are for the `underlying` rates, or for `observed` ones, with the
                Poisson noise of the last year's exposure.
            paths: How many simulated paths the intervals rest on.
            calibrate: Whether the paths' spread is set from the errors of forecasts within the training
                years, for which most models are refitted. The value `auto` calibrates only the model `auto`.
            seed: The seed of the paths. The default is the fit's seed.
            shock: Changes to the fit's own assumptions on shocks; see `mortnet.fit`.
            infant: The rule for the mean age at death of infants, in all the forecast's life tables:
                `andreev_kingkade`, `coale_demeny` or `half`.
            covariates: Other future values of the fit's covariates, as a scenario on the same paths. A
                covariate or a population that the table lacks keeps the values that the fit was given.

        Example:
            >>> mortnet.fit("lc", mortnet.simulate()).forecast(20, level=80).life_expectancy(65)
        """
        seed = self.seed if seed is None else seed
        request = Request(horizon, level, jump_off, interval, paths, calibrate, seed, shock, infant)
        check_forecast(self.data, request.horizon, "underlying", request.paths)
        fit = self
        if covariates is not None:
            scenario = CovariateScenario.of(self._forecaster.estimate, covariates)
            fit = self._of_forecaster(self._forecaster.under(scenario))
        forecast = self._forecast_class._of(fit, Projector(fit._forecaster, request))
        warn(forecast.notices)
        return forecast


@limit_threads_of_methods
class Fit(_Forecasting[Forecast]):
    """A fitted model with its data. Made by `mortnet.fit`, `mortnet.tune` and `mortnet.load`.

    `model` is the fitted torch module, on the CPU: `fit.model(years)` gives log rates [cause, age, year].
    With a `reference`, `data` is the experience, reindexed to the ages and years of the reference.
    """

    data: MortalityData
    reference: MortalityData | None
    _forecast_class = Forecast

    def __init__(self, population: FittedPopulation, notices: Sequence[Notice] | None = None) -> None:
        """`notices` are those of the whole fit, if this is its only population."""
        self._by = ()
        self._population = population
        self._populations = {(): population}
        self._forecaster = population.forecaster
        self.model = population.model
        self.data = population.data
        self.reference = population.reference
        self.seed = self._forecaster.estimate.seed
        self.seconds = self._forecaster.estimate.seconds
        self.converged = bool(self.model.converged)
        self.iterations = int(self.model.iterations)
        self.notices = tuple(population.notices if notices is None else notices)

    @property
    def _descriptions(self) -> Sequence[Description]:
        return self._population.descriptions

    @property
    def _estimate(self) -> Estimate:
        return self._population.estimate_alone()

    @property
    def _own_data(self) -> MortalityData:
        return self._population.own_data

    @property
    def _position(self) -> int:
        if (position := self._population.position) is None or self._population.base_tables:
            raise MortnetError(
                "a sum or a base table was not fitted to counts of its own; give them to the fit that it "
                "comes from"
            )
        return position

    def _of_forecaster(self, forecaster: Forecaster) -> Self:
        return type(self)(self._population.of_forecaster(forecaster), self.notices)

    def _view(self, population: FittedPopulation) -> "Fit":
        return self if population is self._population else Fit(population)

    def simulate(
        self, horizon: int = 100, *, population: float | None = None, seed: int | None = None
    ) -> MortalityData:
        """Return one simulated future of an age-period-cohort model, as data with Poisson deaths.

        Args:
            horizon: The years to simulate, after those of the fit.
            population: The number of people, with the last year's age structure. By default, the last year's.
            seed: By default that of the fit. One seed gives the same true rates at every size.
        """
        horizon = option("horizon", horizon)
        return self._population.simulate(
            horizon, population, self.seed if seed is None else option("seed", seed)
        )

    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` says of the fit."""
        return self._population.summary(self.seconds, self.notices)

    def __repr__(self) -> str:
        return f"Fit({self.model.name} on {self.data.source}, converged={self.converged})"


@limit_threads_of_methods
class PopulationsFit(_Forecasting[PopulationsForecast], Labelled[Fit]):
    """A model fitted to several `Populations`. It has the methods of a `Fit`, with label columns.

    `fit["Tasmania", "female"]` is one population's `Fit`. After the populations, the `labels` have their
    sums, with `all` in place of a name. `fit.model(years)` gives log rates [population, cause, age, year].
    """

    data: Populations
    reference: Populations | None
    _forecast_class = PopulationsForecast

    def __init__(self, panel: FittedPanel) -> None:
        estimate = panel.estimate
        self._populations = self._panel = panel
        self._forecaster = panel.forecaster
        self._joint_description = panel.joint_description
        self._views: dict[FittedPopulation, Fit] = {}
        self.by = self._by = panel.data.by
        self.labels = tuple(panel)
        self.model = estimate.model
        self.data = panel.data
        self.reference = estimate.experience and estimate.modelled
        self.seed = estimate.seed
        self.seconds = estimate.seconds
        self.converged = all(model.converged for model in estimate.models)
        self.iterations = max(int(model.iterations) for model in estimate.models)
        self.notices = panel.notices

    def _item(self, position: int) -> Fit:
        return self._view(self._panel[self.labels[position]])

    def _of_forecaster(self, forecaster: Forecaster) -> Self:
        return type(self)(FittedPanel(forecaster, self._panel._remarks))

    def _view(self, population: FittedPopulation) -> Fit:
        if population not in self._views:
            self._views[population] = Fit(population)
        return self._views[population]

    @cached_property
    def _descriptions(self) -> Sequence[Description]:
        each = EachDescription(
            {label: part.descriptions for label, part in self._panel.parts.items()}, self.data
        )
        return [*filter(None, [self._joint_description]), each]

    @property
    def _estimate(self) -> Estimate:
        return self._panel.estimate

    @property
    def _own_data(self) -> Populations:
        return replace(self.data, members=tuple(part.own_data for part in self._panel.parts.values()))

    @property
    def _position(self) -> None:
        return None

    def sum(self, **labels: Any) -> Fit:
        """Return the `Fit` of some populations as one, such as `fit.sum(region=["NT", "WA"], sex="male")`."""
        positions = self.data._matching(labels)
        if reason := unaddable(self.data, positions):
            raise MortnetError(f"these populations cannot be added up, since {reason}")
        return Fit(self._panel.sum(positions, f"{len(positions)} populations"))

    def simulate(
        self, horizon: int = 100, *, population: float | None = None, seed: int | None = None
    ) -> Populations:
        """Simulate each population independently, as `Fit.simulate` does.

        `population` is the size of each.
        """
        seed = self.seed if seed is None else option("seed", seed)
        seeds = np.random.SeedSequence(seed).generate_state(len(self.data)) // 2
        members = (
            self[label].simulate(horizon, population=population, seed=int(own))
            for label, own in zip(self.data, seeds, strict=True)
        )
        source = f"populations simulated from {self.model.name} on {self.data.source}"
        return Populations(self.by, self.data.labels, tuple(members), source)

    def summary(self) -> dict[str, Any]:
        """Return the fit's part of `summary.json`. The key `populations` has one entry for each."""
        data = self._own_data
        parts = self._panel.parts
        each = [part.summary(self.seconds, ()) for part in parts.values()]
        shared = ("model", "seconds", "settings", "seed", "warnings")
        about_data = each[0]["data"] | {
            "source": data.source,
            "simulated": data.simulated,
            "sex": data.sex,
            **{key: _span([own["data"][key] for own in each]) for key in ("ages", "years")},
            "preparation": [*as_strings(data.preparation)],
            **{key: sum(own["data"][key] for own in each) for key in ("zero_cells", "missing_cells")},
        }
        with torch.no_grad():
            joint = self._joint_description.summary() if self._joint_description else {}
        notes = gathered(((label, part.notes()) for label, part in parts.items()), len(parts))
        return {
            "model": self.model.name,
            "converged": self.converged,
            "iterations": self.iterations,
            "seconds": self.seconds,
            **joint,
            "log_mse": sum(own["log_mse"] for own in each) / len(each),
            "settings": self.settings,
            "seed": self.seed,
            "by": list(self.by),
            "joint": self._joint_description is not None,
            "data": about_data,
            "populations": [
                {"label": list(label)} | {key: value for key, value in own.items() if key not in shared}
                for label, own in zip(data.labels, each, strict=True)
            ],
            "left_out": [{"label": list(label), "reason": str(reason)} for label, reason in data.left_out],
            "warnings": [*as_strings([*data.notes, *self.notices])],
            "notes": [*as_strings(notes)],
        }

    def __repr__(self) -> str:
        return f"PopulationsFit({self.model.name} on {self.data!r}, converged={self.converged})"


def public_fit(panel: FittedPanel) -> Fit | PopulationsFit:
    """Choose the public class of a fit: that of one population if the data had no labels."""
    return PopulationsFit(panel) if panel.data.by else Fit(panel[()], panel.notices)


def _span(spans: Sequence[Sequence[int]]) -> list[int]:
    return [min(first for first, _ in spans), max(last for _, last in spans)]
