"""Rates summed over a population's ages: standardised rates, and expected deaths."""

from collections.abc import Mapping

import numpy as np
import torch

from mortnet.actuarial.inputs.people import People, spread
from mortnet.actuarial.surface import Surface, label_columns
from mortnet.data.axes import Floats, Span
from mortnet.data.labelled import Columns, joined_columns
from mortnet.data.periods import period_of
from mortnet.errors import MortnetError, listing, warn
from mortnet.notices import Notice


def standardised(surface: Surface, standard: People, years: Span) -> Columns:
    """Return each cause's rate, averaged over the ages with the weights of a standard population."""
    weights = {}
    rows = standard.of_sex(surface.data.sex)
    warn(standard.open_age_warnings(surface.data.axes))
    for year in surface.chosen(years):
        inside, outside = spread(rows, surface.data.axes, _weights(surface, year))
        if not inside.sum():
            raise MortnetError("the standard population has nobody at the ages of the data")
        weights[year] = inside / inside.sum()
    if outside:
        share = inside.sum() / (inside.sum() + outside)
        text = f"the rates are standardised over the data's ages, which hold {share:.1%} of the standard"
        warn([Notice("standard_ages", text)])
    if (
        not inside[-1]
        and rows["age"].max() < surface.data.axes.ages[-1]
        and not np.isinf(rows["width"]).any()
    ):
        text = f"{standard.table.source} ends before the data do, so the deaths at older ages have no weight"
        warn(
            [
                Notice(
                    "standard_ages", text, "standard_table.open_age=true opens its last age", topic="old ages"
                )
            ]
        )
    return _summed(surface, weights, "rate")


def expected_deaths(surface: Surface, people: People | None, years: Span) -> Columns:
    """Return the deaths expected among these people, or else among the data's own.

    The years are by default those that the people are given for.
    """
    if people is None:
        return _summed(surface, _own_people(surface, years), "deaths")
    data = surface.data
    chosen = surface.chosen(years)
    rows = people.of_sex(data.sex)
    warn(people.open_age_warnings(data.axes))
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
            text = f"{people.table.source} has ages that the data lack, whose deaths are not counted"
            warn([Notice("population_ages", text)])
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


def _held_fixed(which: str, until: int) -> Notice:
    text = (
        f"the expected deaths hold the population {which} fixed up to {until}, so they leave out its ageing "
        "and growth"
    )
    return Notice("held_fixed", text, "for a projection, give a population with a column year")


def _weights(surface: Surface, year: int) -> Floats | None:
    weights = surface.weights([period_of(surface.data, year, forecast=True)])
    return None if weights is None else weights[0].nan_to_num().numpy()


def _summed(surface: Surface, weights: Mapping[int, Floats], name: str) -> Columns:
    """Sum each cause's rates over the ages, with the weights [age] of each calendar year."""
    axes = surface.data.axes
    periods = {year: surface.period_of(year) for year in weights}
    parts = []
    for block in surface.blocks([*weights]):
        for period, rates in zip(block.periods, block.by_cause.unbind(1), strict=True):
            for year in (year for year, own in periods.items() if own == period):
                sums = rates @ torch.from_numpy(weights[year])
                sums = torch.cat([sums, sums.sum(1, keepdim=True)], 1) if axes.by_cause else sums
                labels = label_columns(year=[year], cause=axes.with_total().causes)
                parts.append(labels | surface.banded(name, sums))
    return joined_columns(parts)
