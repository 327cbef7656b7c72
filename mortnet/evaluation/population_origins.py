"""One model of several populations at one origin. All of them, and any reference, are cut there."""

from dataclasses import dataclass, field, replace

import torch

from mortnet.adjustments.shocks.term import ShockOptions
from mortnet.core.model import Model
from mortnet.core.registry import clone
from mortnet.data.axes import TOTAL, Axes
from mortnet.data.container import MortalityData, reindex
from mortnet.data.labelled import Label
from mortnet.data.pooling import summed
from mortnet.data.populations import Populations
from mortnet.estimation.populations import fit_populations
from mortnet.evaluation.metrics import Outcomes
from mortnet.evaluation.origins import Trial, on_failure
from mortnet.forecasting.intervals import bands
from mortnet.forecasting.plausibility import band_warnings, few_deaths_warnings
from mortnet.forecasting.point import expectancy, with_total
from mortnet.forecasting.refitting import wants_calibration
from mortnet.results.fit import Fit
from mortnet.results.forecast import closing_rule
from mortnet.results.populations_fit import PopulationsFit
from mortnet.results.request import Request
from mortnet.training.runner import Runner


@dataclass(frozen=True)
class PopulationsScorer:
    data: Populations
    reference: MortalityData | Populations | None
    request: Request
    intervals: bool
    runner: Runner
    treatment: ShockOptions
    _outcomes: dict[tuple[tuple[Label, ...], Axes], Outcomes] = field(default_factory=dict)

    def score(self, model: Model, windows: list[Trial]) -> list[Trial]:
        self.runner.announce("backtest")
        return [trial for window in windows for trial in self._at(clone(model, **window.tuned), window)]

    def _at(self, model: Model, window: Trial) -> list[Trial]:
        """A trial for each population that has years after the origin, and for each of their sums."""
        origin = window.origin
        failures = list[Exception]()
        later = [label for label, table in self.data.items() if table.years[0] <= origin < table.years[-1]]
        if window.status != "failed":
            with on_failure(failures.append):
                return self._trials(model, window, later)
            window.fail(failures[0])
        return [replace(window, population=label) for label in later]

    def _trials(self, model: Model, window: Trial, later: list[Label]) -> list[Trial]:
        training, reference = (
            each and each.select(years=(0, window.origin)) for each in (self.data, self.reference)
        )
        assert isinstance(training, Populations)
        seed = self.request.drawing["seed"]
        steps = len(self.data.years[self.data.years > window.origin])
        fit = PopulationsFit(
            fit_populations(self.runner, model, training, seed, self.treatment, reference),
            self.runner.options,
        )
        request = replace(
            self.request, horizon=min(self.request.horizon, steps * self.data.year_step), made={}
        )
        request = request if self.intervals else replace(request, calibrate=False)
        trials = []
        reasons = dict(fit.data.left_out)
        for label in [*later, *(label for label in fit if TOTAL in label)]:
            trial = replace(window, population=label, messages=[*window.messages])
            if label in reasons:
                trial.fail(reasons[label])
            else:
                with on_failure(trial.fail):
                    self._score(trial, fit[label], fit.parts(label), request)
            trials.append(trial)
        return trials

    def _score(self, trial: Trial, fit: Fit, parts: tuple[Label, ...], request: Request) -> None:
        future, messages = fit.future(request)
        beside_the_point = [
            closing_rule(future.axes),
            *([] if self.intervals else few_deaths_warnings(future.data)),
        ]
        messages = [text for text in messages if text not in beside_the_point]
        steps = self.data.axes.steps(request.horizon)
        outcomes = self._outcomes_of(parts, fit.data.axes)
        own = slice(-steps, None)
        first = outcomes.data.axes.years.index(future.axes.years[own][0])
        years = slice(first, first + steps)
        rates = with_total(future.point, fit.data)[..., own]
        errors = outcomes.point_errors(years, rates.numpy(), expectancy(rates[-1], fit.data)[0].numpy())
        if self.intervals:
            found = bands(fit.data, future.point, future.paths(), request.level, slice(1))
            of_rates, of_expectancy = (band.take((..., own)) for band in found)
            errors |= outcomes.interval_errors(years, of_rates, of_expectancy, request.level)
            messages = [
                *messages,
                *band_warnings(fit.data, future.axes.with_total(), *found, request.drawing["interval"]),
            ]
            trial.uncalibrated = future.drawing["hindcasts"] is None and wants_calibration(
                fit.model, request.calibrate
            )
        trial.cells = outcomes.data.axes, outcomes.log_errors(years, rates.numpy())
        with torch.no_grad():
            trial.terms = fit.model.describe(fit.reference or fit.data).chosen_terms(steps)
        trial.errors, trial.messages = errors, [*trial.messages, *fit.warnings, *messages]
        trial.status = "ok" if fit.converged and future.model.converged else "not converged"

    def _outcomes_of(self, parts: tuple[Label, ...], fitted: Axes) -> Outcomes:
        """On the causes and ages of a fit, and in the years of all the data."""
        axes = replace(fitted, years=self.data.axes.years)
        if (parts, axes) not in self._outcomes:
            tables = [self.data[label] for label in parts]
            whole = tables[0] if len(tables) == 1 else summed(tables, axes, self.data.source)
            self._outcomes[parts, axes] = Outcomes.of(reindex(whole, axes))
        return self._outcomes[parts, axes]
