"""The periods and cells of a table that a question refers to. Nothing here imports torch."""

from mortnet.data.axes import TOTAL, Span, parse_span
from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.settings.questions import Scenario, find_causes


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
    causes = find_causes(scenario.causes, data.causes, TOTAL)
    _, ages, _ = data.axes.select(scenario.ages, None, data.source)
    return causes, ages
