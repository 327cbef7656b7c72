"""Answers the command's questions on numbers of people and on public health."""

from collections.abc import Mapping

import pandas as pd

from mortnet.actuarial import health
from mortnet.actuarial.population.paths import YearsLost
from mortnet.actuarial.premature import premature_mortality
from mortnet.cli.requests import Questions
from mortnet.cli.valuing import Answered
from mortnet.report.health_words import (
    averted_lines,
    excess_lines,
    lines_of_each,
    premature_line,
    projection_lines,
    ratio_line,
)
from mortnet.results.excess import excess_deaths
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.population_projection import PopulationProjection


def answer_health(
    questions: Questions, forecast: ForecastQuestions, changed: ForecastQuestions | None
) -> tuple[Answered, PopulationProjection | None]:
    """Return the tables and their lines, and any projection. `changed` is the forecast under the scenario."""
    found = Answered()
    asked, files, kannisto = questions.health, questions.files, questions.kannisto
    by, level = forecast._by, forecast.level
    projection = None
    if asked.working_ages is not None:
        projection = _project(found, questions, forecast, changed, asked.working_ages)
    if files.years_lost is not None:
        if projection is not None:
            lost = projection._years_lost(YearsLost(files.expectancies))
        else:
            lost = forecast._ask_surfaces(
                health.years_of_life_lost, files.people, None, files.expectancies, kannisto
            )
        found.tables["years_lost"] = lost
    if asked.premature is not None:
        for prefix, case in (("", forecast._own), ("scenario_", changed and changed._own)):
            if case is not None:
                table = case._ask_surfaces(premature_mortality, asked.premature, None)
                found.tables[f"{prefix}premature_mortality"] = table
                lines = lines_of_each(by, table, lambda rows: [premature_line(rows, level)])
                ages = asked.premature.ages
                heading = "under the scenario" if prefix else f"dying between {ages[0]} and {ages[1] + 1}"
                found.tell("premature", [heading, *lines])
    if asked.excess is not None:
        request = forecast._first.projector.request
        excess = excess_deaths(
            by, forecast._fit._populations, asked.excess["years"], asked.excess["until"], request
        )
        found.tables |= {"excess_deaths": excess.yearly, "excess_deaths_cumulative": excess.cumulative}
        lines = lines_of_each(by, excess.cumulative, lambda rows: excess_lines(rows, level))
        found.tell("excess", [f"against {excess.baseline}", *lines])
    if asked.smr is not None and files.people is not None:
        table = found.tables["smr"] = forecast._smr(
            asked.smr["deaths"], files.people, asked.smr["years"], None
        )
        found.tell("smr", lines_of_each(by, table, lambda rows: [ratio_line(rows, level)]))
    if (against := questions.causes["against"]) is not None:
        year, age = questions.causes["after"], questions.causes["age"]
        found.tables["gap_decomposition"] = forecast._own.gap_decomposition(
            against, year, age=age, kannisto=kannisto
        )
    return found, projection


def last_counts(tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """Return the figures for a sweep's table, each from the last row of its table."""
    sources = {
        "projected_deaths": ("projected_deaths", "deaths"),
        "deaths_averted": ("deaths_averted_cumulative", "averted"),
        "excess_deaths": ("excess_deaths_cumulative", "excess"),
    }
    return {
        name: float(tables[table][column].iloc[-1])
        for name, (table, column) in sources.items()
        if table in tables
    }


def _project(
    found: Answered,
    questions: Questions,
    forecast: ForecastQuestions,
    changed: ForecastQuestions | None,
    working_ages: tuple[int, int],
) -> PopulationProjection:
    given = questions.files.components(forecast._by, int(forecast.years[0]))
    projection = forecast._project(given, working_ages, questions.kannisto)
    found.tables |= {
        "projection": projection.to_frame(),
        "projection_totals": projection.totals(),
        "projected_deaths": projection.deaths(),
    }
    if projection._has_ratio:
        found.tables["dependency_ratio"] = projection.dependency_ratio()
    found.tell("people", projection_lines(projection), most=12)
    if changed is not None:
        yearly, cumulative = changed._project(given, working_ages, questions.kannisto)._averted()
        found.tables |= {"deaths_averted": yearly, "deaths_averted_cumulative": cumulative}
        found.tell(
            "averted",
            lines_of_each(forecast._by, cumulative, lambda rows: averted_lines(rows, forecast.level)),
            most=12,
        )
    return projection
