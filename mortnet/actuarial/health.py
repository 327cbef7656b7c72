"""Rates summed over a population's ages: standardised rates, and expected deaths."""

from collections.abc import Mapping, Sequence

import pandas as pd
import torch

from mortnet.actuarial.surface import Surface
from mortnet.data.axes import Floats, Span
from mortnet.data.people import People, spread
from mortnet.data.table_cells import period_of
from mortnet.errors import MortnetError, warn


def standardised_frame(surface: Surface, standard: People, years: Sequence[int]) -> pd.DataFrame:
    weights, rows = {}, standard.of_sex(surface.data.sex)
    for year in years:
        inside, outside = spread(rows, surface.data.axes, _exposure(surface, year))
        if not inside.sum():
            raise MortnetError("the standard population has nobody at the ages of the data")
        weights[year] = inside / inside.sum()
    if outside:
        share = inside.sum() / (inside.sum() + outside)
        warn([f"the rates are standardised over the data's ages, which hold {share:.1%} of the standard"])
    return _summed(surface, weights, "rate")


def deaths_frame(surface: Surface, people: People | None, years: Span) -> pd.DataFrame:
    """By default in the years that the people are given for."""
    data, chosen = surface.data, surface.chosen(years)
    if people is None:
        if (known := {year: _exposure(surface, year) for year in chosen})[chosen[0]] is None:
            raise MortnetError(f"{data.source} has no exposures; give a population")
        return _summed(
            surface,
            {year: each / data.year_step for year, each in known.items() if each is not None},
            "deaths",
        )
    rows, counts = people.of_sex(data.sex), {}
    if "year" in rows:
        chosen = sorted(rows["year"].unique()) if years is None else chosen
    for year in chosen:
        if (own := rows[rows["year"] == year] if "year" in rows else rows).empty:
            raise people.table.error(f"it has no population in {year}")
        counts[int(year)], outside = spread(own, data.axes, _exposure(surface, year))
        if outside:
            warn([f"{people.table.source} has ages that the data lack, whose deaths are not counted"])
    return _summed(surface, counts, "deaths")


def _exposure(surface: Surface, year: int) -> Floats | None:
    exposure = surface.exposure(period_of(surface.data, year, forecast=True))
    return None if exposure is None else exposure.nan_to_num().numpy()


def _summed(surface: Surface, weights: Mapping[int, Floats], name: str) -> pd.DataFrame:
    """With weights [age] for each calendar year."""
    data, frames = surface.data, []
    periods = {year: period_of(data, year, forecast=surface.future is not None) for year in weights}
    for drawn in surface.years([*weights]):
        for year in (year for year, period in periods.items() if period == drawn.period):
            sums = drawn.by_cause @ torch.from_numpy(weights[year])
            sums = torch.cat([sums, sums.sum(1, keepdim=True)], 1) if data.axes.by_cause else sums
            frames.append(
                pd.DataFrame(
                    {"year": year, "cause": data.axes.with_total().causes, **surface.banded(name, sums)}
                )
            )
    return pd.concat(frames, ignore_index=True)
