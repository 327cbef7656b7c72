"""Answers the command's questions on numbers of people and on public health."""

from collections.abc import Callable, Mapping
from typing import Any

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
from mortnet.report.scenario import averted_tables
from mortnet.results.excess import excess_deaths
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.population_projection import PopulationProjection
from mortnet.settings.health import Premature


def answer_health(
    questions: Questions,
    forecast: ForecastQuestions,
    changed: ForecastQuestions | None,
    wants: Callable[[str], bool],
) -> tuple[Answered, PopulationProjection | None]:
    """Return the tables and their lines, and any projection.

    `changed` is the forecast under the scenario, and `wants` tells whether a table is to be written.
    """
    found = Answered()
    asked = questions.health
    files = questions.files
    projection = None
    if asked.working_ages is not None:
        projection = _project(found, questions, forecast, asked.working_ages)
    if changed is not None and any([wants("deaths_averted"), wants("deaths_averted_cumulative")]):
        _averted(found, changed, projection, questions.kannisto)
    if files.years_lost is not None:
        found.tables["years_lost"] = _years_lost(questions, forecast, projection)
    if asked.premature is not None:
        first, last = asked.premature.ages
        heading = f"the probability of dying between {first} and {last + 1}"
        _premature(found, "premature_mortality", heading, forecast, asked.premature)
        if changed is not None:
            _premature(found, "scenario_premature_mortality", "under the scenario", changed, asked.premature)
    if asked.excess is not None:
        _excess(found, forecast, asked.excess)
    if asked.smr is not None and files.people is not None:
        table = forecast._smr(asked.smr["deaths"], files.people, asked.smr["years"], None)
        found.tables["smr"] = table
        found.tell("smr", lines_of_each(forecast._by, table, lambda rows: [ratio_line(rows, forecast.level)]))
    if (against := questions.causes["against"]) is not None:
        found.tables["gap_decomposition"] = forecast._own.gap_decomposition(
            against, questions.causes["after"], age=questions.causes["age"], kannisto=questions.kannisto
        )
    return found, projection


def _project(
    found: Answered,
    questions: Questions,
    forecast: ForecastQuestions,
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
    return projection


def _averted(
    found: Answered, changed: ForecastQuestions, projection: PopulationProjection | None, kannisto: bool
) -> None:
    if not (tables := averted_tables(changed, projection, kannisto)):
        return
    found.tables |= tables
    cumulative = tables["deaths_averted_cumulative"]
    lines = lines_of_each(changed._by, cumulative, lambda rows: averted_lines(rows, changed.level))
    if projection is None:
        lines.append(f"among the people alive in {cumulative['year'].min()}, with no births or migration")
    found.tell("averted", lines, most=12)


def _years_lost(
    questions: Questions, forecast: ForecastQuestions, projection: PopulationProjection | None
) -> pd.DataFrame:
    """Return the years of life lost by any projected deaths, or else by the expected ones."""
    standard = questions.files.expectancies
    if projection is not None:
        return projection._years_lost(YearsLost(standard))
    people = questions.files.people
    return forecast._ask_surfaces(health.years_of_life_lost, people, None, standard, questions.kannisto)


def _premature(
    found: Answered, name: str, heading: str, forecast: ForecastQuestions, asked: Premature
) -> None:
    # A base table has no causes.
    table = forecast._own._ask_surfaces(premature_mortality, asked, None)
    found.tables[name] = table
    lines = lines_of_each(forecast._by, table, lambda rows: [premature_line(rows, forecast.level)])
    found.tell("premature", [heading, *lines])


def _excess(found: Answered, forecast: ForecastQuestions, keys: Mapping[str, Any]) -> None:
    request = forecast._first.projector.request
    excess = excess_deaths(forecast._by, forecast._fit._populations, keys["years"], keys["until"], request)
    found.tables |= {"excess_deaths": excess.yearly, "excess_deaths_cumulative": excess.cumulative}
    lines = lines_of_each(forecast._by, excess.cumulative, lambda rows: excess_lines(rows, forecast.level))
    found.tell("excess", [f"against {excess.baseline}", *lines])
