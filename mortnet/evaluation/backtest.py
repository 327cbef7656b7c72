"""`mortnet.backtest`: runs each model at each origin, and gathers the tables and the warnings."""

import json
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mortnet.adjustments.reference.alignment import aligned
from mortnet.adjustments.reference.matching import to_be_modelled
from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.adjustments.shocks.term import ShockOptions
from mortnet.adjustments.shocks.years import ShockYears
from mortnet.core.model import Model
from mortnet.core.registry import clone
from mortnet.data.axes import TOTAL, Span
from mortnet.data.checks import check_forecast
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label, labelled_table, name_of
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, counted, listing, quote, warn
from mortnet.estimation.runners import open_runner
from mortnet.evaluation.backtest_plan import Entry, plan_backtest
from mortnet.evaluation.cells import CellErrors, cell_table, cell_tests
from mortnet.evaluation.choosing import Chosen, choose
from mortnet.evaluation.metrics import Outcomes
from mortnet.evaluation.origins import Scorer, Trial, tune_at
from mortnet.evaluation.paired import comparisons
from mortnet.evaluation.plan import Choice, plan_tuning
from mortnet.evaluation.population_origins import PopulationsScorer
from mortnet.files import FilePath
from mortnet.results.request import Request
from mortnet.settings import options
from mortnet.settings.options import option
from mortnet.threads import limit_threads
from mortnet.training.options import TrainerOptions

Models = str | Model | Sequence[str | Model] | Mapping[str, str | Model]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Errors of forecasts from past origins. Made by `mortnet.backtest`."""

    #: The labels of the models.
    models: tuple[str, ...]
    origins: tuple[int, ...]
    horizon: int
    seconds: float
    warnings: tuple[str, ...]
    _errors: pd.DataFrame
    _windows: pd.DataFrame
    _year_step: int
    #: With several populations: the names that tell them apart, which are the first columns of every table.
    by: tuple[str, ...] = ()
    #: By population and by model.
    _cells: Mapping[Label, Mapping[str, CellErrors]] = field(default_factory=dict)
    _terms: pd.DataFrame = field(default_factory=pd.DataFrame)

    def to_frame(self) -> pd.DataFrame:
        """The table of `scores.csv`: each metric's mean over the origins, and their number as `n_origins`."""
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

    def by_origin(self) -> pd.DataFrame:
        """The table of `scores_by_origin.csv`."""
        return self._errors.copy()

    def by_cause(self) -> pd.DataFrame:
        """The table of `scores_by_cause.csv`: errors of log rates by cause and horizon, over ages and
        origins."""
        return self._of_cells(partial(cell_table, by_age=False))

    def by_age(self) -> pd.DataFrame:
        """The table of `scores_by_age.csv`: the same by cause and age, over horizons and origins."""
        return self._of_cells(partial(cell_table, by_age=True))

    def cell_tests(self) -> pd.DataFrame:
        """The table of `cell_tests.csv`: t and Wilcoxon tests of two models' absolute errors of log rates."""
        return self._of_cells(cell_tests)

    def _of_cells(self, table: Callable[[Mapping[str, CellErrors]], pd.DataFrame]) -> pd.DataFrame:
        return labelled_table(self.by, ((label, table(errors)) for label, errors in self._cells.items()))

    def terms(self) -> pd.DataFrame:
        """The table of `terms.csv`: those of the models that choose their own, by origin and horizon."""
        return self._terms.copy()

    def comparisons(self) -> pd.DataFrame:
        """The table of `comparisons.csv`: paired tests of the differences in `log_mse`."""
        if not self.by:
            return comparisons(self._errors, self._year_step)
        each = self._errors.groupby([*self.by], sort=False)
        return labelled_table(
            self.by, ((tuple(map(str, label)), comparisons(rows, self._year_step)) for label, rows in each)
        )

    @cached_property
    def averaged(self) -> "Backtest":
        """Internal: with each error the mean over the populations that every model has, without their
        sums."""
        if not self.by:
            return self
        errors = self._errors[(self._errors[[*self.by]] != TOTAL).all(axis=1)]
        keys = ["origin", "horizon", "metric"]
        had, offered = (errors.groupby([*by, *keys])["model"].transform("nunique") for by in (self.by, ()))
        means = errors[had == offered].groupby(["model", *keys], sort=False)["value"].mean().reset_index()
        return replace(self, _errors=means, by=())

    def windows(self) -> pd.DataFrame:
        """The table of `windows.csv`: how each model's fit at each origin went."""
        return self._windows.copy()

    def by_horizon(self, metric: str) -> pd.DataFrame:
        """One metric, with a row for each model that has it and a column for each horizon."""
        scores = self.averaged.to_frame()
        table = scores[scores["metric"] == metric].pivot(index="model", columns="horizon", values="value")
        return table.loc[[model for model in self.models if model in table.index]]

    def __repr__(self) -> str:
        span = f"{self.origins[0]}-{self.origins[-1]}"
        return f"Backtest({', '.join(self.models)} from {span}, horizon {self.horizon})"


@limit_threads
def backtest(
    models: Models,
    data: MortalityData | Populations,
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
) -> Backtest:
    """Fit each model up to each origin, and score its forecasts of the years that followed.

    Args:
        models: Names or instances; one, a list, or a mapping from labels of your own.
        origins: The first and the last of the last training years. By default five reach the whole horizon;
            `last` is the latest that does.
        intervals: Whether to simulate and score intervals, which takes most of the time.
        tuned: Whether the models choose their settings by cross-validation, or the labels of those that do.
        retune: Tune at every origin; if false, once, on the years up to the first.

    Several populations are all cut at each origin. Each is scored, and so are their sums.

    The other arguments are those of `Fit.forecast` and `mortnet.tune`.
    """
    labelled = _labelled(models)
    grid = {} if grid is None else grid
    entries = [Entry(label, model.spec, model.given) for label, model in labelled]
    given = {"level": level, "jump_off": jump_off, "interval": interval, "paths": paths, "seed": seed}
    forecasting = {key: option(key, value) for key, value in given.items()}
    horizon = option("horizon", horizon)
    calibrate = option("calibrate", calibrate)
    intervals = option("intervals", intervals)
    retune = option("retune", retune)
    plan = plan_backtest(entries, data, origins, horizon, tuned, grid, cv, search, reference)
    modelled = to_be_modelled(data, reference)
    notes = list[str]()
    by = data.by if isinstance(data, Populations) else ()
    if isinstance(data, MortalityData) and isinstance(reference, MortalityData):
        span = (int(reference.years[0]), int(data.years[-1]))
        own = len(data.notes)
        data, modelled = (each.select(years=span) for each in aligned(data, reference))
        notes += data.notes[own:]
    check_forecast(data, horizon, interval, forecasting["paths"])
    (treatment := ShockOptions.of(shocks, shock)).check(modelled)
    started = time.perf_counter()
    results = {}
    with open_runner(TrainerOptions(accelerator, log_dir, progress, resume_dir, trainer)) as runner:
        scorer: Scorer | PopulationsScorer
        if isinstance(data, Populations):
            request = Request.of(horizon, level, jump_off, interval, paths, calibrate, seed, None, seed)
            scorer = PopulationsScorer(data, reference, request, intervals, runner, treatment)
        else:
            scorer = Scorer(Outcomes.of(data), horizon, forecasting, intervals, calibrate, runner, treatment)

        def choice(model: Model, training: MortalityData | Populations) -> Chosen:
            tuning = plan_tuning(model.spec, model.given, training, horizon, grid, cv, search)
            return choose(model, training, tuning, jump_off, forecasting["seed"], runner, treatment)

        for label, model in labelled:
            spans = [(0, origin) for origin in plan.origins]
            windows = [
                Trial(
                    modelled.select(years=span),
                    span[1],
                    None if reference is None else data.select(years=span),
                )
                for span in spans
            ]
            if label in plan.refusals:
                for window in windows:
                    window.fail(plan.refusals[label])
            elif label in plan.tuned:
                tune_at(windows, retune, partial(choice, model))
            results[label] = scorer.score(model, windows)
        errors = _errors(results, data.year_step, by)
        messages = [*_warnings(results, data, plan.origins[0], reference is None), *notes, *runner.warnings]
        if log_dir is not None or trainer:
            parts = errors[(errors[[*by]] != TOTAL).all(axis=1)]
            for (name, metric), rows in parts.groupby(["model", "metric"], sort=False):
                means = rows.groupby("horizon")["value"].mean()
                runner.log_series(f"{metric}_by_horizon/{name}", dict(zip(means.index, means, strict=True)))
    if errors.empty:
        failures = (
            window.messages[0] for part in results.values() for window in part if window.status == "failed"
        )
        raise MortnetError(next(failures, f"{data.source} has no data to score after the origins"))
    warn(messages)
    seconds = time.perf_counter() - started
    table = _windows_table(results, by)
    return Backtest(
        tuple(results),
        tuple(plan.origins),
        horizon,
        seconds,
        tuple(messages),
        errors,
        table,
        data.year_step,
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
        (*window.population, label, window.origin, step * year_step, metric, value)
        for label, windows in results.items()
        for window in windows
        for step, values in enumerate(zip(*window.errors.values(), strict=True), start=1)
        for metric, value in zip(window.errors, values, strict=True)
        if not math.isnan(value)
    ]
    return pd.DataFrame(rows, columns=[*by, "model", "origin", "horizon", "metric", "value"])


def _cell_errors(results: Mapping[str, list[Trial]]) -> dict[Label, dict[str, CellErrors]]:
    found: dict[Label, dict[str, CellErrors]] = {}
    for model, windows in results.items():
        for window in windows:
            if window.cells and window.status != "failed":
                (axes, errors) = window.cells
                own = found.setdefault(window.population, {})
                earlier = own[model].by_origin if model in own else {}
                own[model] = CellErrors(axes, {**earlier, window.origin: errors})
    return found


def _terms_table(results: Mapping[str, list[Trial]], by: Sequence[str]) -> pd.DataFrame:
    keys = [*by, "model", "origin"]
    tables = []
    for model, windows in results.items():
        for window in windows:
            labels: dict[str, Any] = dict(zip(keys, (*window.population, model, window.origin), strict=True))
            tables += [] if window.terms is None else [window.terms.assign(**labels)]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=keys)
    return table[[*keys, *table.columns.drop(keys)]]


def _windows_table(results: Mapping[str, list[Trial]], by: Sequence[str]) -> pd.DataFrame:
    rows = [
        (
            *window.population,
            label,
            window.origin,
            window.status,
            json.dumps(window.tuned) if window.tuned else "",
            " | ".join(window.messages),
        )
        for label, windows in results.items()
        for window in windows
    ]
    return pd.DataFrame(rows, columns=[*by, "model", "origin", "status", "tuned", "message"])


def _warnings(
    results: Mapping[str, list[Trial]], data: MortalityData | Populations, first: int, with_gaps: bool
) -> list[str]:
    """An experience on its reference's ages is mostly gaps, which are not told of."""

    def at(label: str, status: str) -> Iterator[tuple[str, Trial]]:
        if found := [window for window in results[label] if window.status == status]:
            origins, every = (sorted({window.origin for window in each}) for each in (found, results[label]))
            names = [
                *dict.fromkeys(quote(name_of(window.population)) for window in found if window.population)
            ]
            where = f"{len(origins)} of {counted(len(every), 'origin')} ({listing(origins)})"
            yield where + (f" for {listing(names)}" if names else ""), found[0]

    messages = []
    for label in results:
        messages += [
            f"{label} failed at {where}, left out of its scores: {one.messages[0]}"
            for where, one in at(label, "failed")
        ]
        messages += [
            f"{label} did not converge at {where}; its last iterates are scored"
            for where, _ in at(label, "not converged")
        ]
        if plain := sorted({window.origin for window in results[label] if window.uncalibrated}):
            messages.append(f"{label} has too few years for calibrated intervals at origins {listing(plain)}")
    tables = data.members if isinstance(data, Populations) else [data]
    if seen := sorted({year for table in tables for year in table.bridged_years if year >= first}):
        messages.append(
            f"data.bridge corrects the earlier years from the rates of {listing(seen)} and after, so the "
            f"origins up to {seen[-1]} have seen some of their future; begin the origins later"
        )
    later = np.concatenate([table.rates[..., table.years > first].ravel() for table in tables])
    if zeros := int((later == 0).sum()):
        messages.append(
            f"zero deaths in {counted(zeros, 'cell')} after the first origin: each is scored as half a "
            "death on the log scale; compare by poisson_deviance, or widen the groups with data.age_groups"
        )
    if with_gaps and (gaps := int(np.isnan(later).sum())):
        messages.append(
            f"{counted(gaps, 'cell')} after the first origin cannot be scored, "
            "for missing data or zero exposure; data.ages or data.years can leave them out"
        )
    return messages
