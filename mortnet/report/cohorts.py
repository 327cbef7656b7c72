"""Cohort life expectancy for a report, with intervals where their paths are few enough to draw."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from mortnet.actuarial.life_tables import expectancies
from mortnet.errors import MortnetError, quietly
from mortnet.results.forecast import Forecast

# The most rates, on all the paths to the end of the lives, for an interval at the oldest age that is asked
# for, and at a younger one. A second draws about 30 million.
_MOST_RATES = 120_000_000
_MOST_IF_YOUNGER = 30_000_000

#: By year and age: `e`, and perhaps `lower` and `upper`.
Cohorts = dict[tuple[int, int], dict[str, float]]


def cohort_expectancy(
    forecast: Forecast, years: Sequence[int], ages: Sequence[int], kannisto: bool, populations: int = 1
) -> Cohorts:
    """For those of that age at the start of that year. The paths of so many `populations` share the time.

    If the model cannot forecast so far, it has the oldest age alone, or that in the first year, or nothing.
    Nor has it any of a model that would have to be fitted again for the longer horizon.
    """
    if forecast.surface.future is None or forecast.surface.future.is_refit:
        return {}
    model = forecast.origin or forecast
    single = forecast.surface.grid(kannisto, single=True).ages
    # Splitting groups into single ages costs about as much as drawing that many.
    cells = max(model.rate[..., 0].size, len(single))
    top = single[-1]
    each_year = populations * model.paths * cells / forecast.axes.year_step
    most = dict.fromkeys(ages, _MOST_IF_YOUNGER) | {ages[-1]: _MOST_RATES}
    banded = [age for age in ages if each_year * (years[-1] - years[0] + top - age) <= most[age]]
    found = _reachable(forecast, years, banded, kannisto) if banded else {}
    if len(banded) == len(ages):
        return found
    points = _reachable(forecast.point(), years, ages, kannisto)
    return {start: found.get(start, {"e": row["e"]}) for start, row in points.items()}


def _reachable(forecast: Forecast, years: Sequence[int], ages: Sequence[int], kannisto: bool) -> Cohorts:
    for some_years, some_ages in (years, ages), (years, ages[-1:]), (years[:1], ages[-1:]):
        starts = [(year, age) for year in some_years for age in some_ages]
        with suppress(MortnetError), quietly():
            columns = expectancies(replace(forecast.surface, keeps_paths=False), starts, "cohort", kannisto)
            return {
                start: {name: float(column[at]) for name, column in columns.items()}
                for at, start in enumerate(starts)
            }
    return {}
