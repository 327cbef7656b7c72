"""The life expectancies that a page lists, as the table of `life_expectancy_summary.csv`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import pandas as pd

from mortnet.actuarial.period_tables import period_expectancies
from mortnet.data.container import years_with_data
from mortnet.data.labelled import Label
from mortnet.report.cohorts import cohort_expectancy
from mortnet.report.findings import Findings, leading
from mortnet.report.rows import Row
from mortnet.report.words import round_years
from mortnet.results.forecast_questions import ForecastQuestions

_COLUMNS = ["basis", "year", "age", "e", "lower", "upper"]
# The most populations that are listed beside the leading ones.
_MOST_LISTED = 200


def extremes(findings: Findings, labels: Iterable[Label], most: int) -> list[Label]:
    """Return the labels by rising life expectancy. If they are too many, keep the lowest and the highest."""
    age = findings.leading_age
    ranked = sorted(labels, key=lambda label: findings.each[label].final_expectancy(age)["e"])
    return ranked if len(ranked) <= most else ranked[: most // 2] + ranked[-most // 2 :]


def expectancy_summary(forecast: ForecastQuestions, findings: Findings) -> pd.DataFrame:
    """Return `basis,year,age,e,lower,upper` for the populations that the page has room for.

    The basis is `period` or `cohort` for the forecast, and `fitted` for the last year with data. A figure
    whose interval was not simulated has no bounds.
    """
    first = leading([*findings.each])
    rest = [label for label in findings.each if label not in first]
    listed = {*first, *extremes(findings, rest, _MOST_LISTED)}
    rows = [
        dict(zip(forecast._by, label, strict=True)) | row
        for label in findings.each
        if label in listed
        for row in _rows(forecast, findings, label)
    ]
    return pd.DataFrame(rows, columns=[*forecast._by, *_COLUMNS])


def _rows(forecast: ForecastQuestions, findings: Findings, label: Label) -> Iterator[Row]:
    population = forecast._populations[label]
    own = findings.each[label]
    ages = findings.ages
    years: Sequence[int] = round_years(forecast.axes.years)
    cohorts = years, ages
    if label:
        # Several populations have a row each: today's figure, the last year's, and today's cohort.
        years = population.axes.years[-1:]
        cohorts = forecast.axes.years[:1], ages[-1:]
        data = population.fitted.data
        last = int(data.years[years_with_data(data)][-1])
        fitted = replace(population.fitted.surface, infant=forecast.infant)
        grid = fitted.grid(own.kannisto)
        if not set(ages) & set(grid.ages):
            # Its data begin at a later age than the others'.
            yield {"basis": "period", **own.headline}
            return
        if ages[0] in grid.ages:
            by_age = next(period_expectancies(fitted, [last], grid))[0]
            yield {
                "basis": "fitted",
                "year": last,
                "age": ages[0],
                "e": by_age[grid.ages.index(ages[0])].item(),
            }
    for year in years:
        yield from ({"basis": "period", **row} for age in ages if (row := own.expectancy_at(year, age)))
    for (year, age), row in cohort_expectancy(population, *cohorts, own.kannisto, len(findings.each)).items():
        yield {"basis": "cohort", "year": year, "age": age, **row}
