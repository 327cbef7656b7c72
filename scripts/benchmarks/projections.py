"""Closed projections from age 60, against the exposures and the deaths of ten years later."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import mortnet as mn
from mortnet.demography import project_population

ORIGINS = (1989, 1994, 1999, 2004, 2009)
_FIRST_AGE, _YEARS, _FIRST_YEAR = 60, 10, 1950


def projections(files: Sequence[Path], _: Mapping[str, Any]) -> pd.DataFrame:
    """Return each country's errors, as shares of what was observed, over both sexes and the `ORIGINS`."""
    rows = []
    for file in files:
        data = mn.read(file, by="sex", ages=(_FIRST_AGE, 110), years=(_FIRST_YEAR, ORIGINS[-1] + _YEARS + 1))
        for origin in (year for year in ORIGINS if data.years[0] + 20 <= year):
            forecast = mn.fit("auto", data.select(years=(0, origin))).forecast(_YEARS)
            deaths = forecast.project().deaths().query(f"year == {origin + _YEARS}").set_index("sex")
            for (sex,), own in data.items():
                row = deaths.loc[sex]
                observed = _deaths_of_survivors(own, origin)
                rows.append(
                    {
                        "country": data.source,
                        "exposure": _exposure_error(own, origin),
                        "deaths": row["deaths"] / observed - 1,
                        "covered": row["lower"] <= observed <= row["upper"],
                    }
                )
    table = pd.DataFrame(rows)
    both = pd.concat([table, table.assign(country="all")]).groupby("country", sort=False)
    return both.agg(
        cases=("deaths", "size"),
        worst_exposure=("exposure", lambda errors: errors.abs().max()),
        deaths_bias=("deaths", "mean"),
        deaths_absolute=("deaths", lambda errors: errors.abs().mean()),
        coverage=("covered", "mean"),
    ).reset_index()


def _exposure_error(data: mn.MortalityData, origin: int) -> float:
    """Return the error in the people aged 70 and over, on the rates that followed.

    Exposures are the people of mid-year, so each step has the mean of two years' rates.
    """
    at = origin - data.years[0]
    exposure = torch.tensor(data.exposure).nan_to_num()
    rates = torch.tensor(data.rates[0, :, at : at + _YEARS + 1]).nan_to_num(1.0).T
    accounts = project_population(exposure[:, at], (rates[:-1] + rates[1:]) / 2, first_age=_FIRST_AGE)
    return float(accounts.population[-1].sum() / exposure[_YEARS:, at + _YEARS].sum() - 1)


def _deaths_of_survivors(data: mn.MortalityData, origin: int) -> float:
    """Return the tenth year's deaths among those who were 60 or older when the first began.

    They are then 69 or older, and have about half of the deaths at 69.
    """
    deaths = torch.tensor(data.deaths).nan_to_num()[0, :, origin + _YEARS - data.years[0]]
    return float(deaths[_YEARS - 1] / 2 + deaths[_YEARS:].sum())
