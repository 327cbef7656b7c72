"""Rates summed over a population's ages: standardised rates, and expected deaths."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch

from mortnet.actuarial.inputs.people import People, spread
from mortnet.actuarial.surface import Surface
from mortnet.data.axes import Floats, Span
from mortnet.data.periods import period_of
from mortnet.errors import MortnetError, listing, warn


def standardised_frame(surface: Surface, standard: People, years: Sequence[int]) -> pd.DataFrame:
    weights = {}
    rows = standard.of_sex(surface.data.sex)
    for year in years:
        inside, outside = spread(rows, surface.data.axes, _weights(surface, year))
        if not inside.sum():
            raise MortnetError("the standard population has nobody at the ages of the data")
        weights[year] = inside / inside.sum()
    if outside:
        share = inside.sum() / (inside.sum() + outside)
        warn([f"the rates are standardised over the data's ages, which hold {share:.1%} of the standard"])
    return _summed(surface, weights, "rate")


def deaths_frame(surface: Surface, people: People | None, years: Span) -> pd.DataFrame:
    """Return the deaths expected among these people, or else among the data's own.

    The years are by default those that the people are given for.
    """
    if people is None:
        return _summed(surface, _own_people(surface, years), "deaths")
    data = surface.data
    chosen = surface.chosen(years)
    rows = people.of_sex(data.sex)
    counts = {}
    if "year" in rows:
        chosen = sorted(rows["year"].unique()) if years is None else chosen
    elif len(chosen) > 1:
        warn([_held_fixed(f"of {people.table.source}", chosen[-1])])
    for year in chosen:
        if (own := rows[rows["year"] == year] if "year" in rows else rows).empty:
            raise people.table.error(f"it has no population in {year}")
        counts[int(year)], outside = spread(own, data.axes, _weights(surface, year))
        if outside:
            warn([f"{people.table.source} has ages that the data lack, whose deaths are not counted"])
    return _summed(surface, counts, "deaths")


def _own_people(surface: Surface, years: Span) -> dict[int, Floats]:
    """Return the data's person-years [age] in each calendar year. After the last with any, they are held."""
    data = surface.data
    chosen = surface.chosen(years)
    if data.exposure is None:
        raise MortnetError(f"{data.source} has no exposures; give a population")
    lived = np.nan_to_num(data.exposure) / data.year_step
    last = int(np.flatnonzero(lived.any(0))[-1])
    people = {year: lived[:, min(period_of(data, year, forecast=True), last)] for year in chosen}
    if years is not None and (empty := [year for year, counts in people.items() if not counts.any()]):
        raise MortnetError(f"{data.source} has no exposures in {listing(empty)}; give a population")
    if chosen[-1] > data.years[last] + data.year_step:
        warn([_held_fixed(f"of {data.years[last]}", chosen[-1])])
    return {year: counts for year, counts in people.items() if counts.any()}


def _held_fixed(which: str, until: int) -> str:
    return (
        f"the expected deaths hold the population {which} fixed up to {until}, so they leave out its ageing "
        "and growth; for a projection, give a population with a column year"
    )


def _weights(surface: Surface, year: int) -> Floats | None:
    weights = surface.weights(period_of(surface.data, year, forecast=True))
    return None if weights is None else weights.nan_to_num().numpy()


def _summed(surface: Surface, weights: Mapping[int, Floats], name: str) -> pd.DataFrame:
    """With weights [age] for each calendar year."""
    data = surface.data
    frames = []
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
