"""`mortnet.backtest`. A fit and its tuning are given the years up to their origin, and nothing else."""

import json
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import pandas as pd

from mortnet.data.axes import Floats, Span
from mortnet.data.container import MortalityData, check_fittable, check_interval
from mortnet.errors import MortnetError, counted, listing, quote, warn
from mortnet.evaluation.backtest_plan import Entry, plan_backtest
from mortnet.evaluation.backtest_result import Backtest
from mortnet.evaluation.choosing import choose
from mortnet.evaluation.metrics import Outcomes
from mortnet.evaluation.plan import Choice, plan_tuning
from mortnet.files import FilePath
from mortnet.forecasting.projection import project, project_point
from mortnet.kernels.progress import chunks
from mortnet.models.base import Model
from mortnet.models.registry import fresh
from mortnet.models.windows import Windows
from mortnet.settings import options
from mortnet.settings.options import option
from mortnet.training.runner import Runner

Models = str | Model[Any] | Sequence[str | Model[Any]] | Mapping[str, str | Model[Any]]

# torch reports a numerical breakdown as a RuntimeError.
_FAILURES = (MortnetError, RuntimeError)
# A window holds a few arrays of the size of the data; the solvers cut their own work to size.
_COPIES = 16


@dataclass
class _Window:
    """One model at one origin."""

    training: MortalityData
    tuned: dict[str, Any] = field(default_factory=dict)
    status: str = "ok"
    messages: list[str] = field(default_factory=list)
    errors: dict[str, Floats] = field(default_factory=dict)

    @property
    def origin(self) -> int:
        return int(self.training.years[-1])

    def fail(self, reason: object) -> None:
        self.status, self.messages = "failed", [" ".join(str(reason).split())]


def backtest(
    models: Models,
    data: MortalityData,
    origins: Span = None,
    horizon: int = options.HORIZON,
    *,
    level: float = options.LEVEL,
    jump_off: str = options.JUMP_OFF,
    interval: str = options.INTERVAL,
    paths: int = options.PATHS,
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
) -> Backtest:
    """Fit each model up to each origin, and score its forecasts of the years that followed.

    Args:
        models: Names or instances; one, a list, or a mapping from labels of your own.
        origins: The first and the last of the last training years. By default five reach the whole horizon.
        intervals: Whether to simulate and score intervals, which takes most of the time.
        tuned: Whether the models choose their settings by cross-validation, or the labels of those that do.
        retune: Tune at every origin; if false, once, on the years up to the first.

    The other arguments are those of `Fit.forecast` and `mortnet.tune`.
    """
    entries, grid = _entries(models), {} if grid is None else grid
    given = {"level": level, "jump_off": jump_off, "interval": interval, "paths": paths, "seed": seed}
    forecasting = {key: option(key, value) for key, value in given.items()}
    horizon, intervals, retune = (
        option("horizon", horizon),
        option("intervals", intervals),
        option("retune", retune),
    )
    plan = plan_backtest(entries, data, origins, horizon, tuned, grid, cv, search)
    check_interval(data, interval)
    started, results = time.perf_counter(), {}
    with Runner(accelerator, log_dir, progress) as runner:
        scorer = _Scorer(Outcomes.of(data), horizon, forecasting, intervals, runner)
        for entry in entries:
            windows = [_Window(data.select(years=(int(data.years[0]), origin))) for origin in plan.origins]
            model, results[entry.label] = fresh(entry.name, **entry.settings), windows
            for place, window in enumerate(windows):
                try:
                    if entry.label in plan.refusals:
                        raise MortnetError(plan.refusals[entry.label])
                    check_fittable(window.training)
                    if entry.label in plan.tuned and (retune or not place):
                        tuning = plan_tuning(
                            entry.name, entry.settings, window.training, horizon, grid, cv, search
                        )
                        chosen = choose(model, window.training, tuning, jump_off, forecasting["seed"], runner)
                        window.tuned, window.messages = chosen.settings, list(chosen.warnings)
                    elif entry.label in plan.tuned:
                        if windows[0].status == "failed":
                            raise MortnetError(windows[0].messages[0])
                        window.tuned = windows[0].tuned
                except _FAILURES as error:
                    window.fail(error)
            runner.activity = "backtest"
            scorer.score(model, [window for window in windows if window.status != "failed"])
    errors, messages = _errors(results, data.year_step), _warnings(results, data)
    if errors.empty:
        failures = (
            window.messages[0] for part in results.values() for window in part if window.status == "failed"
        )
        raise MortnetError(next(failures, f"{data.source} has no data to score after the origins"))
    warn(messages)
    seconds = time.perf_counter() - started
    table = _windows_table(results)
    return Backtest(
        tuple(results), tuple(plan.origins), horizon, seconds, tuple(messages), errors, table, data.year_step
    )


def _entries(models: Any) -> list[Entry]:
    listed = models if isinstance(models, list | tuple) else [models]
    pairs = models.items() if isinstance(models, Mapping) else [(None, model) for model in listed]
    entries = []
    for label, given in pairs:
        if label is not None and not (isinstance(label, str) and label):
            raise MortnetError(f"a model's label must be text, not {quote(label)}")
        model = fresh(given)
        entries.append(Entry(label or model.name, model.name, model._given))
    return entries


@dataclass(frozen=True)
class _Scorer:
    outcomes: Outcomes
    horizon: int
    forecasting: dict[str, Any]
    intervals: bool
    runner: Runner

    def score(self, model: Model[Any], windows: list[_Window]) -> None:
        """Origins with the same settings are one batch."""
        for tuned, group in groupby(windows, lambda window: window.tuned):
            alike = list(group)
            for chunk in chunks(len(alike), _COPIES * self.outcomes.data.rates.nbytes):
                self._score_batch(fresh(model, **tuned), alike[chunk])

    def _score_batch(self, model: Model[Any], windows: list[_Window]) -> None:
        batch = Windows(
            [window.training for window in windows],
            self.runner.device,
            "intervals" if self.intervals else "points",
        )
        try:
            self.runner.train(model, batch, [model.settings], self.forecasting["seed"])
        except _FAILURES as error:
            if len(windows) == 1:
                windows[0].fail(error)
            for window in windows if len(windows) > 1 else ():
                self._score_batch(fresh(model), [window])
            return
        for member, window in enumerate(windows):
            try:
                self._score_one(model._member(member), window)
            except _FAILURES as error:
                window.fail(error)

    def _score_one(self, model: Model[Any], window: _Window) -> None:
        data, training, outcomes = self.outcomes.data, window.training, self.outcomes
        years = slice(
            len(training.years), min(len(training.years) + data._axes.steps(self.horizon), len(data.years))
        )
        steps, errors = years.stop - years.start, {}
        if self.intervals:
            bands = project(model, training, steps=steps, ages=slice(1), **self.forecasting)
            rates, expectancy = bands[0].point, bands[1].point
            errors = outcomes.interval_errors(years, *bands, self.forecasting["level"])
        else:
            rates, expectancy = project_point(model, training, steps, self.forecasting["jump_off"])
        window.messages += model._warnings(training)
        window.errors = outcomes.point_errors(years, rates, expectancy[0]) | errors
        window.status = "ok" if model.converged[0] else "not converged"


def _errors(results: Mapping[str, list[_Window]], year_step: int) -> pd.DataFrame:
    rows = [
        (label, window.origin, step * year_step, metric, value)
        for label, windows in results.items()
        for window in windows
        for step, values in enumerate(zip(*window.errors.values(), strict=True), start=1)
        for metric, value in zip(window.errors, values, strict=True)
        if not math.isnan(value)
    ]
    return pd.DataFrame(rows, columns=["model", "origin", "horizon", "metric", "value"])


def _windows_table(results: Mapping[str, list[_Window]]) -> pd.DataFrame:
    rows = [
        (
            label,
            window.origin,
            window.status,
            json.dumps(window.tuned) if window.tuned else "",
            " | ".join(window.messages),
        )
        for label, windows in results.items()
        for window in windows
    ]
    return pd.DataFrame(rows, columns=["model", "origin", "status", "tuned", "message"])


def _warnings(results: Mapping[str, list[_Window]], data: MortalityData) -> list[str]:
    def at(label: str, status: str) -> Iterator[tuple[str, _Window]]:
        if found := [window for window in results[label] if window.status == status]:
            origins = listing([window.origin for window in found])
            yield f"{len(found)} of {counted(len(results[label]), 'origin')} ({origins})", found[0]

    messages = []
    for label in results:
        messages += [
            f"{label} failed at {where}, left out of its scores: {first.messages[0]}"
            for where, first in at(label, "failed")
        ]
        messages += [
            f"{label} did not converge at {where}; its last iterates are scored"
            for where, _ in at(label, "not converged")
        ]
    later = data.rates[..., len(next(iter(results.values()))[0].training.years) :]
    if zeros := int((later == 0).sum()):
        messages.append(
            f"zero deaths in {counted(zeros, 'cell')} after the first origin: each is scored as half a death"
        )
    if gaps := int(data.missing[..., -later.shape[2] :].sum()):
        messages.append(
            f"{counted(gaps, 'cell')} after the first origin cannot be scored, "
            "for missing data or zero exposure"
        )
    return messages
