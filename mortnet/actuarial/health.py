"""Rates summed over a population's ages: standardised rates, expected deaths, years lost and ratios."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.inputs.people import People, spread
from mortnet.actuarial.inputs.schedules import Schedule
from mortnet.actuarial.surface import Block, Surface, label_columns
from mortnet.actuarial.years_lost import lost_in_own_groups
from mortnet.data.axes import Floats, Span
from mortnet.data.labelled import Columns, joined_columns
from mortnet.data.periods import period_of
from mortnet.data.pooling import last_exposure_share
from mortnet.errors import MortnetError, listing, warn
from mortnet.forecasting.point import with_total
from mortnet.notices import Notice

#: Returns the weight [draw, period, age] of each death in a block, such as the years of life that it loses.
_Factor = Callable[[Block], Tensor]
# Exposure that falls below this share of the year before covers part of a year. No scheme shrinks so fast.
_PART_OF_YEAR = 0.85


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
        advice = "standard_table.open_age=true opens its last age"
        warn([Notice("standard_ages", text, advice, topic="old ages")])
    return _summed(surface, weights, "rate")


def expected_deaths(surface: Surface, people: People | None, years: Span) -> Columns:
    """Return the deaths expected among `people`, or among the data's own population if that is None.

    The default years are those for which the people are given.
    """
    return _summed(surface, _person_years(surface, people, years), "deaths")


def years_of_life_lost(
    surface: Surface, people: People | None, years: Span, standard: Schedule | None, kannisto: bool
) -> Columns:
    """Return the years of life that the `expected_deaths` lose."""
    each_death = partial(lost_in_own_groups, surface, surface.grid(kannisto), standard)
    return _summed(surface, _person_years(surface, people, years), "years_lost", each_death)


def mortality_ratio(surface: Surface, deaths: float, people: People, years: Span, level: float) -> Columns:
    """Return the standardised mortality ratio of `people`, who had `deaths` in all the `years` together.

    The interval is the exact Poisson one, averaged over any paths of the expected deaths.
    """
    from scipy.optimize import brentq
    from scipy.special import gammainc, gammaincinv

    if years is None and "year" not in people.rows:
        raise MortnetError("a mortality ratio needs the years of its deaths, as in smr.years=2019")
    lived = _person_years(surface, people, years, warns_if_fixed=False)
    yearly = [sums[:, -1] for _, sums in _sums(surface, lived)]
    expected = torch.stack(torch.broadcast_tensors(*yearly)).sum(0).numpy()
    if not expected.min() > 0:
        raise people.table.error("it has nobody at the ages of the data, so no death is expected")
    on_paths = expected[1:] if len(expected) > 1 else expected

    def ratio_with(count: float, probability: float) -> float:
        """Return the ratio at which `count` deaths or more have this probability."""
        highest = 2 * gammaincinv(count, probability) / on_paths.min()
        return float(brentq(lambda ratio: gammainc(count, ratio * on_paths).mean() - probability, 0, highest))

    tail = (1 - level / 100) / 2
    row = {
        "first_year": min(lived),
        "last_year": max(lived),
        "deaths": deaths,
        "expected": expected[0],
        "ratio": deaths / expected[0],
        "lower": ratio_with(deaths, tail) if deaths else 0.0,
        "upper": ratio_with(deaths + 1, 1 - tail),
    }
    return {name: np.array([value]) for name, value in row.items()}


def _person_years(
    surface: Surface, people: People | None, years: Span, *, warns_if_fixed: bool = True
) -> dict[int, Floats]:
    """Return the person-years [age] of these people, or else of the data's own, in each calendar year."""
    if people is None:
        return _own_people(surface, years)
    data = surface.data
    chosen = surface.chosen(years)
    rows = people.of_sex(data.sex)
    warn(people.open_age_warnings(data.axes))
    counts = {}
    if "year" in rows:
        chosen = sorted(rows["year"].unique()) if years is None else chosen
    elif len(chosen) > 1 and warns_if_fixed:
        warn([_held_fixed(f"of {people.table.source}", chosen[-1])])
    for year in chosen:
        if (own := rows[rows["year"] == year] if "year" in rows else rows).empty:
            raise people.table.error(f"it has no population in {year}")
        counts[int(year)], outside = spread(own, data.axes, _weights(surface, year))
        if outside:
            text = f"{people.table.source} has ages that the data lack, whose deaths are not counted"
            warn([Notice("population_ages", text)])
    return counts


def _own_people(surface: Surface, years: Span) -> dict[int, Floats]:
    """Return the data's person-years [age] in each calendar year. Later years repeat the last exposures."""
    data = surface.data
    chosen = surface.chosen(years)
    if data.exposure is None:
        raise MortnetError(f"{data.source} has no exposures; give a population")
    lived = np.nan_to_num(data.exposure) / data.year_step
    last = int(np.flatnonzero(lived.any(0))[-1])
    people = {year: lived[:, min(period_of(data, year, forecast=True), last)] for year in chosen}
    if years is not None and (empty := [year for year, counts in people.items() if not counts.any()]):
        raise MortnetError(f"{data.source} has no exposures in {listing(empty)}; give a population")
    if (
        chosen[-1] >= data.years[last] + data.year_step
        and (share := last_exposure_share(data)) < _PART_OF_YEAR
    ):
        text = (
            f"the exposure of {data.years[last]} is {share:.0%} of that before it, as if it covered "
            "part of a year, so the deaths expected later may be too few"
        )
        warn([Notice("partial_year", text, "give a population")])
    if chosen[-1] > data.years[last] + data.year_step:
        warn([_held_fixed(f"of {data.years[last]}", chosen[-1])])
    return {year: counts for year, counts in people.items() if counts.any()}


def _held_fixed(which: str, until: int) -> Notice:
    text = (
        f"the expected deaths hold the population {which} fixed up to {until}, so they leave out its ageing "
        "and growth"
    )
    return Notice("held_fixed", text, "projection.population=last projects it, as forecast.project() does")


def _weights(surface: Surface, year: int) -> Floats | None:
    weights = surface.weights([period_of(surface.data, year, forecast=True)])
    return None if weights is None else weights[0].nan_to_num().numpy()


def _summed(
    surface: Surface, weights: Mapping[int, Floats], name: str, factor: _Factor | None = None
) -> Columns:
    """Return the results of `_sums` as a table, with their intervals."""
    causes = surface.data.axes.with_total().causes
    return joined_columns(
        [
            label_columns(year=[year], cause=causes) | surface.banded(name, sums)
            for year, sums in _sums(surface, weights, factor)
        ]
    )


def _sums(
    surface: Surface, weights: Mapping[int, Floats], factor: _Factor | None = None
) -> Iterator[tuple[int, Tensor]]:
    """Yield each calendar year with its rates [draw, cause and total], summed with its weights [age]."""
    periods = {year: surface.period_of(year) for year in weights}
    for block in surface.blocks([*weights]):
        by_cause = block.by_cause if factor is None else block.by_cause * factor(block)[:, :, None]
        for period, rates in zip(block.periods, by_cause.unbind(1), strict=True):
            for year in (year for year, own in periods.items() if own == period):
                yield year, with_total(rates @ torch.from_numpy(weights[year]), surface.data, -1)
