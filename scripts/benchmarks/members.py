"""Liabilities from simulated members' records, whose true mortality is known."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mortnet as mn

SCHEMES, _MEMBERS, _YEARS, _INTEREST = 100, 20_000, 8, 0.03
_LEVEL, _FIRST_AGE, _TERM = 0.85, 50, 62
# Each interval is tried on so many futures. A hundred in all would give its coverage to within 4 points only.
_FUTURES = 10
_SEXES = ("female", "male")

#: The true log hazard of a member against the scheme, from the standardised log of the pension and the age.
Effect = Callable[[np.ndarray, np.ndarray], np.ndarray]
EFFECTS: dict[str, Effect] = {
    "narrows with age": lambda size, age: -0.2 * size * np.interp(age, (60, 100), (1.6, 0)),
    "by rank": lambda size, age: -0.25 * np.tanh(size) + 0 * age,
    "none": lambda size, age: 0 * size * age,
}


def members(files: Sequence[Path], reading: Mapping[str, Any], schemes: int = SCHEMES) -> pd.DataFrame:
    """A scheme's true futures are paths of the nation's forecast, from a seed that its own does not use."""
    rows = []
    for file in files:
        nation = mn.read(file, by="sex", ages=(_FIRST_AGE, 110), years=reading.get("years"))
        future = mn.fit("auto", nation).forecast(_TERM, paths=_FUTURES * max(schemes, 2), seed=schemes)
        paths = future.sample_paths()[:, :, :, 0].numpy()
        central = future.rate[:2, 0].transpose(0, 2, 1)
        for name, effect in EFFECTS.items():
            found = pd.DataFrame(
                [_errors(nation, effect, central, paths[:, at::schemes], at) for at in range(schemes)]
            )
            rows.append(
                {
                    "nation": nation.source,
                    "effect": name,
                    "bias": found["rated"].mean(),
                    "bias_top_tenth": found["top"].mean(),
                    "coverage": found["covered"].mean(),
                    "rmse": _root_mean_square(found["rated"]),
                    "bias_unrated": found["unrated"].mean(),
                    "rmse_unrated": _root_mean_square(found["unrated"]),
                    "rms_difference": _root_mean_square(found["rated"] - found["unrated"]),
                    "bias_summed_amounts": found["summed"].mean(),
                }
            )
    return pd.DataFrame(rows)


def _root_mean_square(values: "pd.Series[float]") -> float:
    return float(np.sqrt((values**2).mean()))


def simulated_records(nation: mn.Populations, effect: Effect, count: int, seed: int) -> pd.DataFrame:
    """Return pensioners of the nation's last years, who die month by month at its rates times their own."""
    random = np.random.default_rng(seed)
    start = int(nation.years[-1]) + 1 - _YEARS
    is_new = random.random(count) < 0.25
    entry = start + is_new * random.integers(0, 12 * _YEARS, count) / 12
    birth = entry - np.where(is_new, random.uniform(60, 66, count), random.triangular(60, 63, 97, count))
    sex = random.integers(0, 2, count)
    size = random.standard_normal(count)
    death = np.full(count, np.nan)
    rates = np.nan_to_num(nation.rates[:, 0, :, -_YEARS:], nan=0.8)
    for month in range(12 * _YEARS):
        now = start + month / 12
        age = now + 1 / 24 - birth
        national = rates[sex, (age.astype(int) - _FIRST_AGE).clip(0, 60), month // 12]
        wait = random.exponential(size=count) / (_LEVEL * national * np.exp(effect(size, age)) + 1e-12)
        dies = np.isnan(death) & (entry < now + 1 / 24) & (wait < 1 / 12)
        death[dies] = now + wait[dies]
    return pd.DataFrame(
        {
            "sex": np.array(_SEXES)[sex],
            "date_of_birth": _days(birth),
            "entry_date": _days(entry),
            "exit_date": _days(death),
            "exit_reason": np.where(np.isnan(death), "", "death"),
            "amount": np.exp(8.7 + size),
        }
    )


def _days(moments: np.ndarray) -> "pd.Series[pd.Timestamp]":
    year = pd.to_datetime(
        pd.Series(np.floor(moments)).astype("Int64").astype(str), format="%Y", errors="coerce"
    )
    return year + pd.to_timedelta(np.floor(moments % 1 * (365 + year.dt.is_leap_year) + 1e-6), unit="D")


def _errors(
    nation: mn.Populations, effect: Effect, central: np.ndarray, paths: np.ndarray, seed: int
) -> dict[str, float]:
    """Return one scheme's errors against the value on the `central` rates, and how often its interval holds
    that on the `paths` [sex, path, year, age]."""
    records = simulated_records(nation, effect, _MEMBERS, seed)
    year = int(nation.years[-1]) + 1
    experience = mn.experience(records, f"{year - _YEARS}-01-01", f"{year - 1}-12-31", revaluation=0)
    book = records[records["exit_date"].isna()]
    truth = _true_values(book, year, effect, central)
    is_top = (book["amount"] > book["amount"].quantile(0.9)).to_numpy()
    fit = mn.fit("auto", experience, reference=nation)
    valuation = fit.forecast(1, paths=200, seed=seed).valuation(book, _INTEREST)
    interval = valuation.to_frame().iloc[0]
    futures = np.array([_true_values(book, year, effect, path).sum() for path in paths.swapaxes(0, 1)])
    summed = experience.to_frame().drop(columns=["deaths", "exposure"])
    summed = summed.rename(columns={"deaths_amount": "deaths", "exposure_amount": "exposure"})
    whole = pd.MultiIndex.from_product([summed[name].unique() for name in ("sex", "year", "age")])
    summed = (
        summed.set_index(["sex", "year", "age"])
        .reindex(whole, fill_value=0)
        .rename_axis(["sex", "year", "age"])
    )
    others = {
        "unrated": mn.fit("auto", experience, reference=nation, rating=[]),
        "summed": mn.fit("auto", mn.read(summed.reset_index(), by="sex", open_age=False), reference=nation),
    }
    return {
        "rated": interval["value"] / truth.sum() - 1,
        "top": valuation.lives()["value"][is_top].sum() / truth[is_top].sum() - 1,
        "covered": float(np.mean((interval["lower"] <= futures) & (futures <= interval["upper"]))),
        **{
            name: other.forecast(1, paths=20, calibrate=False).portfolio(book, _INTEREST)["value"][0]
            / truth.sum()
            - 1
            for name, other in others.items()
        },
    }


def _true_values(book: pd.DataFrame, year: int, effect: Effect, rates: np.ndarray) -> np.ndarray:
    """Return each life's annuity in advance, on hazards [sex, year, age] that are level within each cell."""
    age = (
        year
        - (book["date_of_birth"].dt.year + (book["date_of_birth"].dt.day_of_year - 1) / 365.25).to_numpy()
    )
    size = np.log(book["amount"].to_numpy())[:, None] - 8.7
    sex = (book["sex"] == "male").to_numpy(dtype=int)[:, None]
    ahead = np.arange(_TERM)
    whole = age.astype(int)[:, None] + ahead
    before, after = (
        rates[sex, ahead, (each - _FIRST_AGE).clip(max=60)] * np.exp(effect(size, each + 0.5))
        for each in (whole, whole + 1)
    )
    hazard = _LEVEL * (before + (age % 1)[:, None] * (after - before))
    return book["amount"].to_numpy() * (np.exp(hazard - hazard.cumsum(1)) @ (1 + _INTEREST) ** -ahead)
