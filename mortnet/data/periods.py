"""The periods and cells of a table that a question refers to. Nothing here imports torch."""

from itertools import pairwise

from mortnet.data.axes import TOTAL, Axes, Span, parse_span
from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError, listing
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.settings.questions import Scenario, find_causes

# WHO computes premature mortality in age groups of this many years.
_GROUP_YEARS = 5


def period_of(data: MortalityData, year: int, *, forecast: bool) -> int:
    """Return the position of the period that holds a calendar year, counted from the first of the data."""
    first = data.axes.years[0]
    last = data.axes.years[-1] + data.year_step - 1
    if year < first:
        raise MortnetError(f"the year {year} is before the data, which begin in {first}")
    if year > last and not forecast:
        raise MortnetError(
            f"this needs the year {year}, and the data end in {last}; use a forecast, or period rates"
        )
    if year > last + LONGEST_HORIZON:
        raise MortnetError(f"this needs the year {year}, more than {LONGEST_HORIZON} years after the data")
    return (year - first) // data.year_step


def chosen_years(data: MortalityData, years: Span, default: tuple[int, ...], *, forecast: bool) -> list[int]:
    """Return the first years of the periods that a year, or a span of them, touches."""
    if (ends := parse_span("years", years)) is None:
        return list(default)
    first, last = (period_of(data, year, forecast=forecast) for year in ends)
    return [int(data.years[0]) + period * data.year_step for period in range(first, last + 1)]


def scenario_cells(scenario: Scenario, data: MortalityData) -> tuple[list[int], slice]:
    if scenario.by is not None and scenario.by <= data.years[-1]:
        raise MortnetError(f"scenario.by must be after {data.years[-1]}, the last year of the data")
    if (
        isinstance(year := scenario.relative_to, int)
        and not 0 <= year - data.years[0] < len(data.years) * data.year_step
    ):
        span = f"{data.years[0]} to {data.years[-1]}"
        raise MortnetError(f"as a base year, scenario.relative_to must be one of the data, {span}")
    causes = find_causes(scenario.causes, data.causes, TOTAL)
    _, ages, _ = data.axes.select(scenario.ages, None, data.source)
    return causes, ages


def premature_groups(data: MortalityData, ages: tuple[int, int]) -> list[slice]:
    """Return the data's age groups from the first age to the last, joined into five years where they fit."""
    edges = [*data.axes.ages, data.axes.ages[-1] + data.axes.age_widths[-1]]
    first, end = ages[0], ages[1] + 1
    if first not in edges or end not in edges:
        raise MortnetError(
            f"premature.ages needs age groups that begin at {first} and end at {ages[1]}, and those of the "
            f"data begin at {listing(data.axes.ages)}"
        )
    cuts = [edges.index(age) for age in (*range(first, end, _GROUP_YEARS), end) if age in edges]
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def check_base_year(data: MortalityData, year: int) -> None:
    """Refuse a target of premature mortality whose base year is before the data."""
    if year < data.years[0]:
        raise MortnetError(
            f"the target's base year, {year}, is before the data; premature.base_year sets another, or null"
        )


def excess_years(axes: Axes, years: Span) -> list[int]:
    """Return the first years of the periods whose excess deaths are asked for."""
    ends = parse_span("excess.years", years)
    last = axes.years[-1] + axes.year_step - 1
    if ends is None or ends[0] < axes.years[0] + axes.year_step or ends[1] > last:
        raise MortnetError(
            f"excess.years must be years of the data after their first, {axes.years[0]}, and up to {last}"
        )
    return [year for year in axes.years if ends[0] < year + axes.year_step and year <= ends[1]]
