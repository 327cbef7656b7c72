"""`mortnet.backtest`: runs each model at each origin, and gathers the tables and the warnings."""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.experience.experience import Experience
from mortnet.actuarial.experience.panels import modelled_panel_of
from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.adjustments.shocks.term import ShockOptions
from mortnet.adjustments.shocks.years import ShockYears
from mortnet.core.model import Model
from mortnet.core.registry import clone
from mortnet.data.axes import TOTAL, Span
from mortnet.data.checks import check_forecast
from mortnet.data.container import MortalityData
from mortnet.data.covariate_table import CovariateSource, has_covariates
from mortnet.data.labelled import Label, labelled_table, name_of
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, counted, listing, quote, warn
from mortnet.estimation.batches import Context
from mortnet.estimation.covariates import UNUSED
from mortnet.estimation.panel import Panel
from mortnet.estimation.runners import open_runner
from mortnet.evaluation.backtest_plan import Entry, plan_backtest
from mortnet.evaluation.cells import CellErrors, cell_table, cell_tests
from mortnet.evaluation.choosing import Chosen, choose
from mortnet.evaluation.origins import Scorer, Trial
from mortnet.evaluation.paired import comparisons
from mortnet.evaluation.plan import Choice, plan_tuning
from mortnet.evaluation.ranking import ranking
from mortnet.files import FilePath
from mortnet.forecasting.estimation_error import check_suits
from mortnet.forecasting.request import Request
from mortnet.notices import Notice, as_notices, as_strings
from mortnet.settings import options
from mortnet.settings.options import option
from mortnet.settings.uncertainty import Uncertainty
from mortnet.threads import limit_threads
from mortnet.training.options import TrainerOptions

Models = str | Model | Sequence[str | Model] | Mapping[str, str | Model]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Errors of forecasts from past origins. Made by `mortnet.backtest`.

    Attributes:
        models: The labels of the models.
        origins: The last training year of each fit.
        horizon: The most years ahead that were scored.
        seconds: The time that it took.
        notices: The warnings, as `Notice` objects.
        by: With several populations, the names that tell them apart. They are the first columns of every
            table.
    """

    models: tuple[str, ...]
    origins: tuple[int, ...]
    horizon: int
    seconds: float
    notices: tuple[Notice, ...]
    _errors: pd.DataFrame
    _windows: pd.DataFrame
    _year_step: int
    by: tuple[str, ...] = ()
    #: The errors of each cell, by population and by model.
    _cells: Mapping[Label, Mapping[str, CellErrors]] = field(default_factory=dict)
    _terms: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the `notices`."""
        return as_strings(self.notices)

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `scores.csv`: each metric's mean over the origins, and `n_origins`."""
        return self._scores.copy()

    @cached_property
    def _scores(self) -> pd.DataFrame:
        keys = [*self.by, "model", "horizon", "metric"]
        means = self._errors.groupby(keys, sort=False)["value"].mean().reset_index()
        scored = self._errors[self._errors["metric"] == "log_mse"].assign(metric="n_origins")
        table = pd.concat([means, scored.groupby(keys, sort=False)["value"].count().reset_index()])
        order = table.assign(model=table["model"].map(self.models.index)).reset_index(drop=True)
        order["population"] = order.groupby([*self.by], sort=False).ngroup() if self.by else 0
        return table.iloc[
            order.sort_values(["population", "model", "horizon"], kind="stable").index
        ].reset_index(drop=True)

    def by_model(self) -> pd.DataFrame:
        """Return the table of `scores_by_model.csv`: a row for each model, with the lowest `log_mse` first.

        Each metric is a mean over the horizons, and over any populations. `ratio` is the model's `log_mse`
        over the best one's. `worse_at` and `better_at` list the horizons at which it differs from the best
        by more than chance, among the `horizons_tested`.
        """
        metrics = dict.fromkeys(["log_mse", *self._errors["metric"].unique()])
        return ranking({name: self.by_horizon(name) for name in metrics}, self._averaged.comparisons())

    def by_origin(self) -> pd.DataFrame:
        """Return the table of `scores_by_origin.csv`."""
        return self._errors.copy()

    def by_cause(self) -> pd.DataFrame:
        """Return the table of `scores_by_cause.csv`: the errors of log rates by cause and horizon."""
        return self._of_cells(partial(cell_table, by_age=False))

    def by_age(self) -> pd.DataFrame:
        """Return the table of `scores_by_age.csv`: the errors of log rates by cause and age."""
        return self._of_cells(partial(cell_table, by_age=True))

    def cell_tests(self) -> pd.DataFrame:
        """Return the table of `cell_tests.csv`: t and Wilcoxon tests of the absolute errors of log rates."""
        return self._of_cells(cell_tests)

    def _of_cells(self, table: Callable[[Mapping[str, CellErrors]], pd.DataFrame]) -> pd.DataFrame:
        return labelled_table(self.by, ((label, table(errors)) for label, errors in self._cells.items()))

    def terms(self) -> pd.DataFrame:
        """Return the table of `terms.csv`: the terms that a model chose, by origin and horizon."""
        return self._terms.copy()

    def comparisons(self) -> pd.DataFrame:
        """Return the table of `comparisons.csv`: paired tests of the differences in `log_mse`."""
        if not self.by:
            return comparisons(self._errors, self._year_step)
        each = self._errors.groupby([*self.by], sort=False)
        return labelled_table(
            self.by, ((tuple(map(str, label)), comparisons(rows, self._year_step)) for label, rows in each)
        )

    @cached_property
    def _averaged(self) -> "Backtest":
        """The backtest with each error averaged over the populations that every model has, without sums."""
        if not self.by:
            return self
        errors = self._errors[(self._errors[[*self.by]] != TOTAL).all(axis=1)]
        keys = ["origin", "horizon", "metric"]
        models_of_population = errors.groupby([*self.by, *keys])["model"].transform("nunique")
        models_of_any = errors.groupby(keys)["model"].transform("nunique")
        common = errors[models_of_population == models_of_any]
        means = common.groupby(["model", *keys], sort=False)["value"].mean().reset_index()
        return replace(self, _errors=means, by=())

    def windows(self) -> pd.DataFrame:
        """Return the table of `windows.csv`: how each model's fit at each origin went."""
        return self._windows.copy()

    def by_horizon(self, metric: str) -> pd.DataFrame:
        """Return one metric, with a row for each model that has it and a column for each horizon."""
        scores = self._averaged.to_frame()
        table = scores[scores["metric"] == metric].pivot(index="model", columns="horizon", values="value")
        return table.loc[[model for model in self.models if model in table.index]]

    def __repr__(self) -> str:
        span = f"{self.origins[0]}-{self.origins[-1]}"
        return f"Backtest({', '.join(self.models)} from {span}, horizon {self.horizon})"


@limit_threads
def backtest(
    models: Models,
    data: MortalityData | Populations | Experience,
    origins: Span = None,
    horizon: int = options.HORIZON,
    *,
    level: float = options.LEVEL,
    jump_off: str = options.JUMP_OFF,
    interval: str = options.INTERVAL,
    paths: int = options.PATHS,
    calibrate: bool | str = options.CALIBRATE,
    intervals: bool = options.INTERVALS,
    tuned: bool | Sequence[str] = options.TUNED,
    retune: bool = options.RETUNE,
    grid: Mapping[str, Any] | None = None,
    cv: Choice = None,
    search: Choice = None,
    seed: int = options.SEED,
    accelerator: str = options.ACCELERATOR,
    log_dir: FilePath | None = None,
    progress: bool = False,
    resume_dir: FilePath | None = None,
    trainer: Mapping[str, Any] | None = None,
    shocks: ShockYears = None,
    shock: FadingOptions = None,
    reference: MortalityData | Populations | None = None,
    uncertainty: str | None = None,
    replicates: int = options.REPLICATES,
    covariates: CovariateSource | None = None,
) -> Backtest:
    """Fit each model up to each origin, and score its forecasts of the years that followed.

    Args:
        models: Names or instances; one, a list, or a mapping from labels of your own.
        origins: The first and the last origin. An origin is the last training year of a fit. By default,
            five origins are followed by a whole horizon. `last` is the latest origin that is.
        intervals: Whether to simulate and score intervals, which takes most of the time.
        tuned: Whether the models choose their settings by cross-validation, or the labels of those that do.
        retune: Tune at every origin; if false, once, on the years up to the first.

    Several populations are all cut at each origin. Each is scored, and so are their sums.

    The other arguments are those of `Fit.forecast` and `mortnet.tune`.
    """
    labelled = _labelled(models)
    grid = {} if grid is None else grid
    entries = [Entry(label, model.spec, model.given) for label, model in labelled]
    request = Request(horizon, level, jump_off, interval, paths, calibrate, seed)
    intervals = option("intervals", intervals)
    retune = option("retune", retune)
    panel = modelled_panel_of(data, reference, [], covariates)
    plan = plan_backtest(entries, panel, origins, request.horizon, tuned, grid, cv, search)
    check_forecast(panel.observed, request.horizon, request.interval, request.paths)
    shock_options = ShockOptions.of(shocks, shock)
    error_options = Uncertainty.of(uncertainty, replicates)
    shock_options.check(panel.modelled)
    for _, model in labelled:
        check_suits(error_options, model, panel.modelled)
    started = time.perf_counter()
    results = {}
    with open_runner(TrainerOptions(accelerator, log_dir, progress, resume_dir, trainer)) as runner:
        context = Context(runner, request.seed, shock_options, error_options if intervals else None)
        scorer = Scorer(panel, request, intervals, context)

        def choice(model: Model, training: Populations) -> Chosen:
            tuning = plan_tuning(model.spec, model.given, training, request.horizon, grid, cv, search)
            return choose(model, training, tuning, request.jump_off, context)

        for label, model in labelled:
            trials = [Trial(origin) for origin in plan.origins]
            if label in plan.refusals:
                for trial in trials:
                    trial.fail(plan.refusals[label])
            elif label in plan.tuned:
                scorer.tune(trials, retune, partial(choice, model))
            results[label] = scorer.score(model, trials)
        by = panel.data.by
        errors = _errors(results, panel.data.year_step, by)
        if log_dir is not None or trainer:
            parts = errors[(errors[[*by]] != TOTAL).all(axis=1)]
            for (name, metric), rows in parts.groupby(["model", "metric"], sort=False):
                means = rows.groupby("horizon")["value"].mean()
                runner.log_series(f"{metric}_by_horizon/{name}", dict(zip(means.index, means, strict=True)))
    if errors.empty:
        failures = (
            trial.messages[0] for part in results.values() for trial in part if trial.status == "failed"
        )
        raise MortnetError(next(failures, f"{data.source} has no data to score after the origins"))
    notices = as_notices(
        [
            *(notice for label, trials in results.items() for notice in _model_warnings(label, trials)),
            *_covariate_warnings(results, panel),
            *_outcome_warnings(panel, plan.origins[0]),
            *panel.observed.notes[len(panel.data.notes) :],
            *runner.warnings,
        ]
    )
    warn(notices)
    return Backtest(
        tuple(results),
        tuple(plan.origins),
        request.horizon,
        time.perf_counter() - started,
        notices,
        errors,
        _windows_table(results, by),
        panel.data.year_step,
        by,
        _cell_errors(results),
        _terms_table(results, by),
    )


def _labelled(models: Any) -> list[tuple[str, Model]]:
    listed = models if isinstance(models, list | tuple) else [models]
    pairs = models.items() if isinstance(models, Mapping) else [(None, model) for model in listed]
    entries = []
    for label, given in pairs:
        if label is not None and not (isinstance(label, str) and label):
            raise MortnetError(f"a model's label must be text, not {quote(label)}")
        model = clone(given)
        entries.append((label or model.name, model))
    return entries


def _errors(results: Mapping[str, list[Trial]], year_step: int, by: Sequence[str]) -> pd.DataFrame:
    rows = [
        (*trial.population, label, trial.origin, step * year_step, metric, value)
        for label, trials in results.items()
        for trial in trials
        for step, values in enumerate(zip(*trial.errors.values(), strict=True), start=1)
        for metric, value in zip(trial.errors, values, strict=True)
        if not math.isnan(value)
    ]
    return pd.DataFrame(rows, columns=[*by, "model", "origin", "horizon", "metric", "value"])


def _cell_errors(results: Mapping[str, list[Trial]]) -> dict[Label, dict[str, CellErrors]]:
    found: dict[Label, dict[str, CellErrors]] = {}
    for model, trials in results.items():
        for trial in trials:
            if trial.cells and trial.status != "failed":
                axes, errors = trial.cells
                own = found.setdefault(trial.population, {})
                earlier = own[model].by_origin if model in own else {}
                own[model] = CellErrors(axes, {**earlier, trial.origin: errors})
    return found


def _terms_table(results: Mapping[str, list[Trial]], by: Sequence[str]) -> pd.DataFrame:
    keys = [*by, "model", "origin"]
    tables = []
    for model, trials in results.items():
        for trial in trials:
            labels: dict[str, Any] = dict(zip(keys, (*trial.population, model, trial.origin), strict=True))
            if trial.terms is not None:
                tables.append(trial.terms.assign(**labels))
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=keys)
    return table[[*keys, *table.columns.drop(keys)]]


def _windows_table(results: Mapping[str, list[Trial]], by: Sequence[str]) -> pd.DataFrame:
    rows = [
        (
            *trial.population,
            label,
            trial.origin,
            trial.status,
            json.dumps(trial.tuned) if trial.tuned else "",
            " | ".join(trial.messages),
        )
        for label, trials in results.items()
        for trial in trials
    ]
    return pd.DataFrame(rows, columns=[*by, "model", "origin", "status", "tuned", "message"])


def _model_warnings(label: str, trials: Sequence[Trial]) -> list[Notice]:
    """Warn of the origins at which a model failed, did not converge, or could not be calibrated."""

    def where(some: Sequence[Trial]) -> str:
        origins, every = (sorted({trial.origin for trial in each}) for each in (some, trials))
        names = [*dict.fromkeys(quote(name_of(trial.population)) for trial in some if trial.population)]
        words = f"{len(origins)} of {counted(len(every), 'origin')} ({listing(origins)})"
        return words + (f" for {listing(names)}" if names else "")

    notices = []
    if failed := [trial for trial in trials if trial.status == "failed"]:
        text = f"{label} failed at {where(failed)}, left out of its scores"
        notices.append(Notice("failed_origins", f"{text}: {failed[0].messages[0]}"))
    if unconverged := [trial for trial in trials if trial.status == "not converged"]:
        text = f"{label} did not converge at {where(unconverged)}; its last iterates are scored"
        notices.append(Notice("not_converged", text))
    if origins := sorted({trial.origin for trial in trials if trial.uncalibrated}):
        text = f"{label} has too few years for calibrated intervals at origins {listing(origins)}"
        notices.append(Notice("not_calibrated", text))
    return notices


def _covariate_warnings(results: Mapping[str, list[Trial]], panel: Panel) -> list[Notice]:
    """Say which models knew the future of the covariates, and which did not use them."""
    if not has_covariates(panel.modelled):
        return []
    scored = {label: trials for label, trials in results.items() if any(trial.errors for trial in trials)}
    users = [label for label, trials in scored.items() if any(trial.uses_covariates for trial in trials)]
    notices = []
    if users:
        text = (
            f"{listing(users)} knew the true future of the covariates at each origin, which no real "
            "forecast does, so the scores may flatter"
        )
        notices.append(Notice("known_covariates", text))
    if others := [label for label in scored if label not in users]:
        notices.append(Notice(UNUSED, f"{listing(others)} took no notice of the covariates"))
    return notices


def _outcome_warnings(panel: Panel, first: int) -> list[Notice]:
    """Warn of what spoils the scores in the years after the `first` origin."""
    tables = panel.observed.members
    notices = []
    if seen := sorted({year for table in tables for year in table.bridged_years if year >= first}):
        finding = (
            f"corrects the earlier years from the rates of {listing(seen)} and after, so the origins up to "
            f"{seen[-1]} have seen some of their future"
        )
        plain = f"the bridging of coding changes {finding}"
        notices.append(
            Notice("bridged_origins", f"data.bridge {finding}", "begin the origins later", plain=plain)
        )
    later = np.concatenate([table.rates[..., table.years > first].ravel() for table in tables])
    if zeros := int((later == 0).sum()):
        text = (
            f"zero deaths in {counted(zeros, 'cell')} after the first origin: each is scored as half a death "
            "on the log scale"
        )
        notices.append(
            Notice("zeros", text, "compare by poisson_deviance, or widen the groups with data.age_groups")
        )
    # An experience on its reference's ages has mostly missing cells, which need no warning.
    if panel.reference is None and (gaps := int(np.isnan(later).sum())):
        text = (
            f"{counted(gaps, 'cell')} after the first origin cannot be scored, "
            "for missing data or zero exposure"
        )
        notices.append(Notice("unscored", text, "data.ages or data.years can leave them out"))
    return notices
