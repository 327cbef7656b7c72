"""Cohort life expectancy for a report, with intervals where their paths are few enough to draw."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from mortnet.actuarial.life_tables import expectancies
from mortnet.errors import MortnetError, quietly
from mortnet.results.projected_population import ProjectedPopulation

# The most rates, on all the paths to the end of the lives, for an interval at the oldest age that is asked
# for, and at a younger one. A second draws about 30 million.
_MOST_RATES = 120_000_000
_MOST_IF_YOUNGER = 30_000_000

#: By year and age: `e`, and perhaps `lower` and `upper`.
Cohorts = dict[tuple[int, int], dict[str, float]]


def cohort_expectancy(
    population: ProjectedPopulation,
    years: Sequence[int],
    ages: Sequence[int],
    kannisto: bool,
    populations: int = 1,
) -> Cohorts:
    """Return the cohort life expectancy of those of each age at the start of each year.

    The paths of so many `populations` share the time. If the model cannot forecast far enough, the result has
    the oldest age alone, or that in the first year, or nothing. It is also empty for a model that would have
    to be fitted again for the longer horizon.
    """
    if population.projection.is_refit:
        return {}
    model = population.own.projection
    single = population.surface.grid(kannisto, single=True).ages
    # Splitting groups into single ages costs about as much as drawing that many.
    cells = max(model.axes.with_total().shape[0] * len(model.axes.ages), len(single))
    top = single[-1]
    each_year = populations * model.path_count * cells / population.axes.year_step
    most = dict.fromkeys(ages, _MOST_IF_YOUNGER) | {ages[-1]: _MOST_RATES}
    banded = [age for age in ages if each_year * (years[-1] - years[0] + top - age) <= most[age]]
    found = _reachable(population, years, banded, kannisto) if banded else {}
    if len(banded) == len(ages):
        return found
    points = _reachable(population.point(), years, ages, kannisto)
    return {start: found.get(start, {"e": row["e"]}) for start, row in points.items()}


def _reachable(
    population: ProjectedPopulation, years: Sequence[int], ages: Sequence[int], kannisto: bool
) -> Cohorts:
    for some_years, some_ages in (years, ages), (years, ages[-1:]), (years[:1], ages[-1:]):
        starts = [(year, age) for year in some_years for age in some_ages]
        with suppress(MortnetError), quietly():
            columns = expectancies(replace(population.surface, keeps_paths=False), starts, "cohort", kannisto)
            return {
                start: {name: float(column[at]) for name, column in columns.items()}
                for at, start in enumerate(starts)
            }
    return {}
