"""Every model's errors over many populations and origins, and how often the intervals held the outcome."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import mortnet as mn
from benchmarks.holdout import split, well_counted
from mortnet.core.needs import check_needs
from mortnet.core.registry import built_in, model_spec
from mortnet.data.log_rates import log_rates
from mortnet.evaluation.metrics import Outcomes, inside, interval_score
from mortnet.forecasting.point import point_rates

_LAST_YEAR, _FEWEST_TRAINING_YEARS, _LONGEST = 2019, 8, 10
_HORIZONS = (1, 5, 10)
# The populations that auto was not developed on.
CONFIRMING = ("BEL", "DNK", "FIN", "HUN", "JPN", "LUX", "USA", "hcd_jpn", "who_deu")
# Models, and whether their intervals are calibrated.
_INTERVALS = (("auto", True), ("lc_svd", True), ("lc_svd", False))


@dataclass(frozen=True)
class Population:
    name: str
    data: mn.MortalityData

    @property
    def labels(self) -> dict[str, Any]:
        kind = "by cause" if self.data.axes.by_cause else "all causes"
        return {"data": kind, "population": self.name, "confirming": self.name.startswith(CONFIRMING)}

    @property
    def horizon(self) -> int:
        return 5 if self.data.axes.by_cause else 10

    def splits(self) -> Iterator[tuple[mn.MortalityData, mn.MortalityData]]:
        for held_out in (5, 7, 10, 15) if self.data.axes.by_cause else (10, 15, 20):
            if len(self.data.years) - held_out >= _FEWEST_TRAINING_YEARS:
                yield split(self.data, int(self.data.years[-1]) - held_out, _LONGEST)


def leaderboard(
    files: Sequence[Path], reading: Mapping[str, Any], only: Sequence[str] = ()
) -> list[pd.DataFrame]:
    """The errors, the populations in which `auto` loses, and the intervals."""
    # gapc has no terms of its own, and the networks are made for many populations.
    models = list(dict.fromkeys(["auto", *(only or set(built_in()) - {"gapc", "lcconv", "deep"})]))
    populations = [population for file in files for population in read_populations(file, reading)]
    with ProcessPoolExecutor(os.cpu_count(), get_context("spawn"), quiet_single_thread) as pool:
        results = list(pool.map(partial(_score, models), populations))
    errors, intervals = (
        pd.DataFrame([row for part in parts for row in part]) for parts in zip(*results, strict=True)
    )
    return [_ranking(errors), _losses(errors), _coverage(intervals)]


def read_populations(file: Path, reading: Mapping[str, Any]) -> list[Population]:
    hmd = file.suffix == ".txt"
    options: dict[str, Any] = (
        {"ages": (20, 89), "years": (1960, _LAST_YEAR)} if hmd else {"years": (0, _LAST_YEAR)}
    )
    options |= {key: value for key, value in reading.items() if value is not None}
    if not hmd:
        return [Population(file.stem, mn.read(file, **options))]
    sexes = [options.pop("sex")] if "sex" in options else ["female", "male"]
    return [Population(f"{file.parent.name} {sex}", mn.read(file, sex=sex, **options)) for sex in sexes]


def quiet_single_thread() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", mn.MortnetWarning)


def _score(
    models: Sequence[str], population: Population
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    errors, intervals, steps = [], [], population.horizon
    for (training, test), model in product(population.splits(), models):
        try:
            check_needs(model_spec(model), {}, training)
        except mn.MortnetError:
            continue
        fit, scored = mn.fit(model, training), well_counted(training)
        ahead = fit.model if fit.model.for_horizon(steps) is None else fit.forecast(steps, paths=20).model
        row = population.labels | {"model": model, "converged": fit.converged and ahead.converged}
        for jump_off in ("fitted", "smoothed"):
            rates = point_rates(ahead, training, steps, jump_off).numpy()
            squared = np.nanmean((np.log(rates) - log_rates(test)[..., :steps])[scored] ** 2, axis=0)
            row |= {jump_off: squared[-1], f"{jump_off}_mean": squared.mean()}
        errors.append(row)
        for (name, calibrate), level in product(_INTERVALS, (95, 80)):
            if name == model:
                forecast = fit.forecast(
                    len(test.years), level=level, interval="observed", calibrate=calibrate
                )
                labels = population.labels | {"model": model, "calibrated": calibrate, "level": level}
                intervals += [labels | each for each in _held(forecast, test, scored)]
    return errors, intervals


def _held(forecast: mn.Forecast, test: mn.MortalityData, scored: np.ndarray) -> Iterator[dict[str, float]]:
    outcomes, table = Outcomes.of(test), forecast.life_expectancy(int(test.ages[0]))
    for step in (horizon - 1 for horizon in _HORIZONS if horizon <= len(test.years)):
        rates = [
            part[: len(test.causes), :, step][scored] for part in (test.rates, forecast.lower, forecast.upper)
        ]
        seen, lower, upper = (np.log(np.maximum(part, outcomes.zero[..., step][scored])) for part in rates)
        lived = outcomes.expectancy[step], table["lower"][step], table["upper"][step]
        yield {
            "horizon": step + 1,
            "coverage": float(np.nanmean(inside(*rates))),
            "interval_score": float(np.nanmean(interval_score(seen, lower, upper, forecast.level))),
            "e_coverage": float(inside(*lived)),
            "e_interval_score": float(interval_score(*lived, forecast.level)),
        }


def _geometric(errors: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """Over each population's origins, and then over the populations within the `keys`."""
    logs = errors[["fitted", "smoothed", "fitted_mean"]].apply(np.log)
    each = logs.groupby([errors[key] for key in dict.fromkeys([*keys, "population"])]).mean()
    return each.groupby(list(keys)).mean().apply(np.exp)


def _ranking(errors: pd.DataFrame) -> pd.DataFrame:
    def auto_over(values: "pd.Series[float]") -> "pd.Series[float]":
        return (1 / values).mul(values.xs("auto", level="model"), level="data")

    whole = _geometric(errors, "data", "model")
    table = pd.DataFrame(
        {
            "log_mse_x1000": 1000 * whole["fitted"],
            "smoothed_x1000": 1000 * whole["smoothed"],
            "auto_ratio": auto_over(whole["fitted"]),
            "all_horizons": auto_over(whole["fitted_mean"]),
            "not_converged": (~errors["converged"]).groupby([errors["data"], errors["model"]]).sum(),
        }
    )
    for confirming, part in errors.groupby("confirming"):
        table["confirming" if confirming else "developing"] = auto_over(
            _geometric(part, "data", "model")["fitted"]
        )
    return table.reset_index().sort_values(["data", "log_mse_x1000"])


def _losses(errors: pd.DataFrame) -> pd.DataFrame:
    each = _geometric(errors, "population", "model")["fitted"].unstack()
    table = pd.DataFrame({"best": each.idxmin(axis=1), "auto_ratio": each["auto"] / each.min(axis=1)})
    return table[table["best"] != "auto"].reset_index()


def _coverage(intervals: pd.DataFrame) -> pd.DataFrame:
    keys = ["data", "model", "calibrated", "level", "horizon"]
    grouped = intervals.drop(columns=["population", "confirming"]).groupby(keys)
    confirming = intervals[intervals["confirming"]].groupby(keys)["coverage"].mean()
    return grouped.mean().assign(confirming=confirming, fits=grouped.size()).reset_index()
