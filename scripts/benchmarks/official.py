"""The default model beside past projections of the UN and the ONS, and beside published models."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mortnet as mn
from mortnet.data.log_rates import log_rates
from mortnet.evaluation.metrics import Outcomes

_SEXES = ("female", "male")
# The UN does not publish the last year of its data, so these are guesses for each revision.
_UN_ORIGINS = {2008: 2007, 2010: 2009, 2012: 2010, 2015: 2013}
_UN_YEARS = range(2015, 2020)
_UN_TRUTH = 2024
_ONS_HORIZONS = (10, 20, 30)
_BEFORE_THE_PANDEMIC = 2019
_PUBLISHED_ORIGINS = range(1999, 2009)
_PUBLISHED_HORIZONS = (1, 5, 10)


def official(files: Sequence[Path], reading: Mapping[str, Any]) -> list[pd.DataFrame]:
    """Compare on a folder that has the others' forecasts in `official`, and HMD's countries in `recent`."""
    folder = files[0]
    countries = {
        (file.parent.name, sex): mn.read(file, sex=sex)
        for file in sorted(folder.glob("recent/*/Deaths_1x1.txt*"))
        for sex in _SEXES
    }
    if not countries:
        raise mn.MortnetError(f"{folder} has no recent/COUNTRY/Deaths_1x1.txt")
    return [
        _beside_un(pd.read_csv(folder / "official/un_e0_vintages.csv.gz"), countries),
        _beside_ons(pd.read_csv(folder / "official/ons_uk_vintages.csv"), countries),
        _beside_published(pd.read_csv(folder / "official/bimonte_members_mse.csv"), countries),
    ]


_Countries = Mapping[tuple[str, str], mn.MortalityData]


def _observed(data: mn.MortalityData) -> "pd.Series[float]":
    """Return life expectancy at birth, by year."""
    return pd.Series(Outcomes.of(data).expectancy, data.years)


def _forecast(data: mn.MortalityData, origin: int) -> "pd.Series[float]":
    """Return the forecast of life expectancy at birth, by year."""
    fit = mn.fit("auto", data.select(years=(0, origin)))
    table = fit.forecast(_BEFORE_THE_PANDEMIC - origin, paths=20, calibrate=False).life_expectancy(0)
    return table.set_index("year")["e"]


def _beside_un(un: pd.DataFrame, countries: _Countries) -> pd.DataFrame:
    """Return the mean absolute errors for 2015-2019. The UN is scored against its own later estimates."""
    rows = []
    for (country, sex), data in countries.items():
        own = un[(un["country"] == country) & (un["sex"] == sex)]
        truth = own[(own["vintage"] == _UN_TRUTH) & own["start"].isin(_UN_YEARS)]["e0"].mean()
        lived = _observed(data).loc[[*_UN_YEARS]].mean()
        for vintage, origin in _UN_ORIGINS.items():
            periods = own[own["vintage"] == vintage]
            # Its periods run from July to July.
            middle = (periods["start"] + periods["end"] + 1) / 2
            theirs = np.interp(np.mean(_UN_YEARS) + 0.5, middle, periods["e0"])
            ours = _forecast(data, origin).loc[[*_UN_YEARS]].mean()
            rows.append({"un_revision": str(vintage), "auto": abs(ours - lived), "un": abs(theirs - truth)})
    errors = pd.DataFrame(rows)
    return pd.concat([errors, errors.assign(un_revision="all")]).groupby("un_revision").mean().reset_index()


def _beside_ons(ons: pd.DataFrame, countries: _Countries) -> pd.DataFrame:
    """Return the mean absolute errors for the UK, from each base year."""
    rows = []
    for (base_year, sex), theirs in ons[ons["age"] == 0].groupby(["base_year", "sex"]):
        origin = int(str(base_year))
        if not (horizons := [each for each in _ONS_HORIZONS if origin + each <= _BEFORE_THE_PANDEMIC]):
            continue
        data = countries["GBR_NP", str(sex)]
        forecasts = pd.DataFrame({"auto": _forecast(data, origin), "ons": theirs.set_index("year")["ex"]})
        errors = forecasts.sub(_observed(data), axis=0).abs()
        rows += [{"years_ahead": horizon, **errors.loc[origin + horizon]} for horizon in horizons]
    by_horizon = pd.DataFrame(rows).groupby("years_ahead")
    return by_horizon.mean().assign(base_years=by_horizon.size() // len(_SEXES)).reset_index()


def _beside_published(published: pd.DataFrame, countries: _Countries) -> pd.DataFrame:
    """Return 1000 times the mean squared error of log rates at ages 0 to 100, through 2009."""
    rows = []
    for country, sex in published[["country", "sex"]].drop_duplicates().itertuples(index=False):
        whole = countries["GBR_NP" if country == "GBR" else country, sex]
        data = whole.select(ages=(0, 100), years=(1960, _PUBLISHED_ORIGINS.stop))
        for origin in _PUBLISHED_ORIGINS:
            outcome = log_rates(data)[0][:, data.years > origin]
            fit = mn.fit("auto", data.select(years=(0, origin)))
            forecast = np.log(fit.forecast(outcome.shape[1], paths=20, calibrate=False).rate[0])
            squares = np.square(forecast - outcome).mean(0)
            rows += [
                {"model": "auto", "horizon": at, "log_mse": error} for at, error in enumerate(squares, 1)
            ]
    errors = pd.concat([published, pd.DataFrame(rows)]).pivot_table("log_mse", "model", "horizon")
    shown = (1000 * errors[list(_PUBLISHED_HORIZONS)]).rename(columns=str)
    return shown.sort_values(shown.columns[-1]).reset_index()
