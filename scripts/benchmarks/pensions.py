"""Errors at pension ages and long horizons, and how smooth the improvements are."""

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mortnet as mn
from benchmarks.leaderboard import quiet_single_thread
from mortnet.core.registry import clone
from mortnet.data.axes import Floats
from mortnet.data.log_rates import log_rates

#: The countries that the usual prior was learnt from. The others test it.
LEARNT_FROM = (
    *("AUS", "CHL", "CZE", "DEUTE", "DEUTW", "ESP", "GBR_NIR", "GBR_SCO", "GBRTENW"),
    *("ISL", "KOR", "LTU", "POL", "RUS", "SWE"),
)
_ORIGINS = (1987, 1997, 2007, 2009)
_HORIZONS = (1, 10, 20, 30)
_FEWEST_YEARS = 20
_FEWEST_DEATHS = 10
_PENSION_AGE = 65
_INTEREST = 0.03
# Each model's settings, and the first age that it is given.
_MODELS: dict[str, tuple[str, dict[str, Any], int]] = {
    "auto": ("auto", {}, 0),
    "auto, learnt_1": ("auto", {"prior": "learnt_1"}, 0),
    "local_trend": ("local_trend", {}, 0),
    "apci": ("apci", {}, 20),
    **{name: (name, {}, 50) for name in ("lc", "apc", "cbdx", "splat")},
}


def pensions(
    files: Sequence[Path], reading: Mapping[str, Any], only: Sequence[str] = ()
) -> list[pd.DataFrame]:
    """Score the models on one file of countries by sex, at single ages from 0.

    Return the errors from all origins, those from origins after 2005, and the smoothness.
    """
    data = mn.read(files[0], by=["country", "sex"])
    models = {name: _MODELS.get(name, (name, {}, 50)) for name in only} or _MODELS
    with ProcessPoolExecutor(os.cpu_count(), get_context("spawn"), quiet_single_thread) as pool:
        parts = zip(data.labels, pool.map(partial(_scores, models), data.members), strict=True)
        scores = pd.concat([part.assign(country=label[0]) for label, part in parts], ignore_index=True)
    scores["countries"] = np.where(scores["country"].isin(LEARNT_FROM), "learnt from", "others")
    late = scores[(scores["origin"] > 2005) & (scores["horizon"] == 10)]
    smoothness = scores[scores["horizon"] == 1].groupby(["countries", "model"], sort=False)
    shape = smoothness.agg(
        step=("step", "mean"),
        worst_step=("step", "max"),
        worsening=("worsening", "mean"),
        worst=("worsening", "max"),
    )
    return [_errors(scores), _errors(late), shape.reset_index()]


def _errors(scores: pd.DataFrame) -> pd.DataFrame:
    table = scores.groupby(["countries", "horizon", "model"]).agg(
        fits=("mse", "size"),
        mse_x1000=("mse", lambda mse: 1000 * np.exp(np.log(mse).mean())),
        bias_65_79=("bias_65_79", "mean"),
        bias_90_99=("bias_90_99", "mean"),
        e65_error=("e65", lambda error: error.abs().mean()),
        annuity_error_pct=("annuity", lambda error: 100 * error.abs().mean()),
    )
    return table.reset_index()


def _scores(models: Mapping[str, tuple[str, dict[str, Any], int]], data: mn.MortalityData) -> pd.DataFrame:
    rows = []
    for origin in _ORIGINS:
        if not data.years[0] + _FEWEST_YEARS - 1 <= origin < data.years[-1]:
            continue
        for label, (name, settings, first) in models.items():
            training = data.select(years=(0, origin), ages=(first, int(data.ages[-1])))
            forecast = mn.fit(clone(name, **settings), training).forecast(
                max(_HORIZONS), paths=20, calibrate=False
            )
            log_rate = np.pad(np.log(forecast.rate[0]), ((first, 0), (0, 0)), constant_values=np.nan)
            about = {"model": label, "origin": origin, **_smoothness(log_rate)}
            rows += [about | errors for errors in _compared(log_rate, data.select(years=(origin + 1, 9999)))]
    return pd.DataFrame(rows)


def _smoothness(log_rate: Floats) -> dict[str, float]:
    """Return the largest yearly step between neighbouring ages from year 5, and the share that worsens."""
    improvement = -100 * np.expm1(np.diff(log_rate))
    step = np.sqrt(np.square(np.diff(improvement[50:96, 3:], axis=0)).mean(0))
    return {"step": step.max(), "worsening": (improvement[60:96, 8:] < 0).mean()}


def _compared(log_rate: Floats, outcome: mn.MortalityData) -> Iterator[dict[str, Any]]:
    """Yield the errors of a forecast [age, step] at each horizon that the outcome reaches."""
    observed = log_rates(outcome)[0]
    counted = np.asarray(outcome.deaths)[0] >= _FEWEST_DEATHS
    for horizon in (each for each in _HORIZONS if each <= len(outcome.years)):
        last = horizon - 1
        error = np.where(counted[:, last], log_rate[:, last] - observed[:, last], np.nan)
        yield {
            "horizon": horizon,
            "mse": np.nanmean(error[50:96] ** 2),
            "bias_65_79": np.nanmean(error[65:80]),
            "bias_90_99": np.nanmean(error[90:100]),
            "e65": _expectancy(log_rate[:, last]) - _expectancy(observed[:, last]),
            "annuity": _annuity(log_rate, horizon) / _annuity(observed, horizon) - 1,
        }


def _expectancy(log_rate: Floats) -> float:
    """Return the years lived from the pension age to 100, under one year's log rates [age]."""
    hazard = np.append(0, np.exp(log_rate[_PENSION_AGE:100]).cumsum())
    return float(np.trapezoid(np.exp(-hazard)))


def _annuity(log_rate: Floats, years: int) -> float:
    """Return the value of so many yearly payments to the cohort that is 65 in the first forecast year."""
    ahead = np.arange(years)
    alive = np.exp(-np.exp(log_rate[_PENSION_AGE + ahead, ahead]).cumsum())
    return float((alive / (1 + _INTEREST) ** (ahead + 1)).sum())
