"""One model at its origins. A fit and its tuning are given the years up to their origin, and nothing else."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import pandas as pd
import torch

from mortnet.core.covariates import used_covariates
from mortnet.core.model import Model
from mortnet.core.pools import summed
from mortnet.core.registry import clone
from mortnet.data.axes import Axes, Floats
from mortnet.data.container import reindex
from mortnet.data.labelled import Label, is_sum
from mortnet.data.populations import Populations
from mortnet.errors import one_line
from mortnet.estimation.batches import Context, Wanted
from mortnet.estimation.estimate import Estimates, estimate, on_failure, suited_to
from mortnet.estimation.panel import Panel
from mortnet.evaluation.choosing import Chosen
from mortnet.evaluation.metrics import Outcomes
from mortnet.forecasting.forecaster import Forecaster
from mortnet.forecasting.intervals import bands
from mortnet.forecasting.plausibility import TRUNCATED, band_warnings
from mortnet.forecasting.point import expectancy, with_total
from mortnet.forecasting.projector import Case, Projector
from mortnet.forecasting.request import Request
from mortnet.kernels.batching import chunks
from mortnet.results.fitted_panel import FittedPanel

# An origin holds about this many arrays of the size of its data. The solvers cut their own work to size.
_COPIES = 16


@dataclass
class Trial:
    """One model at one origin, for one population or sum."""

    origin: int
    population: Label = ()
    tuned: dict[str, Any] = field(default_factory=dict)
    status: str = "ok"
    messages: list[str] = field(default_factory=list)
    errors: dict[str, Floats] = field(default_factory=dict)
    #: The labels of its cells, and their errors [cause, age, step].
    cells: tuple[Axes, Floats] | None = None
    #: The terms that the model chose, if it chooses any.
    terms: pd.DataFrame | None = None
    #: Whether its intervals were to be calibrated, and could not be.
    uncalibrated: bool = False
    uses_covariates: bool = False

    def fail(self, reason: object) -> None:
        self.status = "failed"
        self.messages = [one_line(reason)]


class Scorer:
    """Fits models up to origins, and scores their forecasts of each population and sum."""

    def __init__(self, panel: Panel, request: Request, intervals: bool, context: Context) -> None:
        self._panel = panel
        self._request = request if intervals else replace(request, calibrate=False)
        self._intervals = intervals
        self._context = context
        self._training: dict[int, Panel] = {}
        self._outcomes: dict[tuple[tuple[Label, ...], Axes], Outcomes] = {}

    def training(self, origin: int) -> Panel:
        """Return the panel up to an origin. All the models get the same one, and share its preparation."""
        if origin not in self._training:
            self._training[origin] = self._panel.up_to(origin)
        return self._training[origin]

    def tune(self, origins: list[Trial], retune: bool, choose: Callable[[Populations], Chosen]) -> None:
        """Choose each origin's settings from its own years, or else from those of the first."""
        for trial in origins if retune else origins[:1]:
            with on_failure(trial.fail):
                chosen = choose(self.training(trial.origin).modelled)
                trial.tuned = chosen.settings
                trial.messages = list(chosen.warnings)
        if not retune:
            origins[1:] = [replace(origins[0], origin=trial.origin) for trial in origins[1:]]

    def score(self, model: Model, origins: list[Trial]) -> list[Trial]:
        """Return a trial for each origin and population. Origins with the same settings are one batch."""
        self._context.runner.announce("backtest")
        size = _COPIES * sum(table.rates.nbytes for table in self._panel.modelled.members)
        scored: dict[int, list[Trial]] = {}
        usable = (each for each in origins if each.status != "failed")
        for tuned, group in groupby(usable, lambda each: each.tuned):
            alike = list(group)
            for chunk in chunks(len(alike), size, self._context.runner.device):
                scored |= self._score_batch(clone(model, **tuned), alike[chunk])
        return [trial for each in origins for trial in scored.get(each.origin) or self._trials(each)]

    def _trials(self, origin: Trial, sums: Sequence[Label] = ()) -> list[Trial]:
        """Return a copy of an origin's trial for each population with later years, and for each sum."""
        later = [
            label
            for label, table in self._panel.data.items()
            if table.axes.years[0] <= origin.origin < table.axes.years[-1]
        ]
        return [replace(origin, population=label, messages=[*origin.messages]) for label in (*later, *sums)]

    def _score_batch(self, model: Model, origins: Sequence[Trial]) -> dict[int, list[Trial]]:
        """Return the trials by origin. An origin that fails as a whole is marked so, and has none."""
        panels = []
        for origin in origins:
            with on_failure(origin.fail):
                panels.append(suited_to(model, self.training(origin.origin)))
        origins = [origin for origin in origins if origin.status != "failed"]
        estimates = estimate(model, panels, self._context, wanted=self._wanted)
        refits = self._refits(estimates)
        scored = {}
        for number, origin in enumerate(origins):
            with on_failure(origin.fail):
                own = None if refits is None else refits.get(number, {})
                forecaster = Forecaster(estimates[number], self._context.runner.options, own)
                scored[origin.origin] = self._score_origin(origin, FittedPanel(forecaster))
        return scored

    @property
    def _wanted(self) -> Wanted:
        """The results that the fits must supply. A likelihood needs a fit that is not padded."""
        uncertainty = self._context.uncertainty
        if uncertainty is not None and uncertainty.method == "laplace":
            return "tables"
        return "intervals" if self._intervals else "points"

    def _refits(self, estimates: Estimates) -> dict[int, dict[Label, Model]] | None:
        """Return each panel's refits, if the model needs a separate fit for its forecast.

        If a batch of refits fails, return None. Each is then fitted alone, so that the one at fault is known.
        """
        refits: dict[int, dict[Label, Model]] = {}
        failures: list[Exception] = []
        with on_failure(failures.append):
            for batch in estimates.batches:
                ahead = batch.for_horizon(batch.data.windows.axes.steps(self._request.horizon), self._context)
                for at, series in enumerate(() if ahead is batch else batch.series):
                    refits.setdefault(series.panel, {})[series.label] = ahead.fits[at]
        return None if failures else refits

    def _score_origin(self, origin: Trial, fit: FittedPanel) -> list[Trial]:
        axes = self._panel.data.axes
        steps = min(axes.steps(self._request.horizon), sum(year > origin.origin for year in axes.years))
        projector = Projector(fit.forecaster, replace(self._request, horizon=steps * axes.year_step))
        left_out = dict(fit.data.left_out)
        trials = self._trials(origin, [label for label in fit if is_sum(label)])
        for trial in trials:
            if trial.population in left_out:
                trial.fail(left_out[trial.population])
                continue
            with on_failure(trial.fail):
                self._score_trial(trial, fit, projector, steps)
        return trials

    def _score_trial(self, trial: Trial, fit: FittedPanel, projector: Projector, steps: int) -> None:
        """Score the last `steps` of a forecast. A population whose data end early has more before them."""
        request = projector.request
        population = fit[trial.population]
        data = population.data
        projection = population.projection(projector, Case(counted=request.interval == "observed"))
        unwanted = (TRUNCATED,) if self._intervals else (TRUNCATED, "few_deaths")
        notices = [notice for notice in population.forecast_notices(projector) if notice.kind not in unwanted]
        outcomes = self._outcomes_of(fit.labels_in(trial.population), data.axes)
        first = outcomes.data.axes.years.index(projection.axes.years[-steps])
        years = slice(first, first + steps)
        rates = with_total(projection.point, data)[..., -steps:]
        errors = outcomes.point_errors(years, rates.numpy(), expectancy(rates[-1], data)[0].numpy())
        if self._intervals:
            intervals = bands(
                data, projection.point, projection.paths(keep=len(fit) > 1), request.level, slice(1)
            )
            of_rates, of_expectancy = (band.take((..., slice(-steps, None))) for band in intervals)
            errors |= outcomes.interval_errors(years, of_rates, of_expectancy, request.level)
            notices += band_warnings(data, projection.axes.with_total(), *intervals, request.interval)
        with torch.no_grad():
            trial.terms = population.descriptions[0].chosen_terms(steps)
        trial.messages += [*population.notices, *notices]
        trial.uncalibrated = any(notice.kind == "not_calibrated" for notice in notices)
        trial.uses_covariates = bool(used_covariates(population.model))
        trial.cells = outcomes.data.axes, outcomes.log_errors(years, rates.numpy())
        trial.errors = errors
        trial.status = "ok" if population.model.converged and projection.model.converged else "not converged"

    def _outcomes_of(self, labels: tuple[Label, ...], fitted: Axes) -> Outcomes:
        """Return the outcomes of the sum of these populations, on a fit's causes and ages, in all years."""
        axes = replace(fitted, years=self._panel.data.axes.years)
        if (labels, axes) not in self._outcomes:
            observed = self._panel.observed
            tables = [observed[label] for label in labels]
            whole = tables[0] if len(tables) == 1 else summed(tables, axes, observed.source)
            self._outcomes[labels, axes] = Outcomes.of(reindex(whole, axes))
        return self._outcomes[labels, axes]
