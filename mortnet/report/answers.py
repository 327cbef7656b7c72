"""The figures that a report opens with, and what they are under other assumptions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import pandas as pd

from mortnet.data.labelled import Label
from mortnet.errors import MortnetError, quietly
from mortnet.report.findings import Findings, PopulationFindings, Value, leading
from mortnet.report.numbers import amount, count, number, span
from mortnet.report.rows import Row, records
from mortnet.report.scenario import Gain
from mortnet.report.words import population_words
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.population_projection import PopulationProjection
from mortnet.results.projected_population import ProjectedPopulation, Variation

#: The point forecast of all the populations, under another assumption.
_Moved = Callable[[Variation], ForecastQuestions]
#: How the value of a contract is written. That of a book is money.
CONTRACT_FORMS = {"annuity": ".3f", "insurance": ".5f"}


@dataclass(frozen=True)
class Answer:
    """One figure with its interval."""

    name: str
    #: The population's label. It is empty if there is one population, or if the figure is that of them all.
    label: Label
    #: When and on what terms the figure holds.
    terms: str
    value: float
    lower: float
    upper: float
    #: Writes the figure, or another of its kind.
    shown: Callable[[float], str]
    #: Gives the figure on the point forecast under another assumption, if it can be asked for.
    again: Callable[[Variation], float] | None
    unit: str = ""

    @property
    def population(self) -> str:
        return population_words(self.label) if self.label else ""

    @property
    def interval(self) -> str:
        return span(self.shown(self.lower), self.shown(self.upper))

    def under(self, variation: Variation | None) -> float | None:
        """Return the figure under another assumption, or None if its rates give no answer."""
        assert self.again is not None
        try:
            with quietly():
                return self.value if variation is None else self.again(variation)
        except MortnetError:
            return None


def answers(forecast: ForecastQuestions, findings: Findings) -> list[Answer]:
    """Return what was asked for: any book, contracts, scenario and projection; or else life expectancy."""

    @cache
    def moved(variation: Variation) -> ForecastQuestions:
        return forecast._point(variation)

    asked = [_value(value, moved, ()) for value in findings.values]
    labels = leading([*findings.each])
    for label in labels:
        # Among several populations there is room for one value of each.
        asked += [
            _value(value, moved, label) for value in findings.each[label].values[: 1 if label else None]
        ]
    asked += [_gain(gain, label) for label in labels if (gain := findings.each[label].gain)]
    if (averted := findings.tables.get("deaths_averted_cumulative")) is not None:
        asked.append(_averted(averted, forecast._by, is_closed=findings.projection is None))
    if findings.projection is not None:
        asked += _projected(findings.projection, moved)
    populations = forecast._populations
    age = findings.leading_age
    return asked or [_expectancy(findings.each[label], populations[label], label, age) for label in labels]


def _figures(row: Row, name: str) -> tuple[float, float, float]:
    return float(row[name]), float(row["lower"]), float(row["upper"])


def _last_row(table: pd.DataFrame, by: tuple[str, ...]) -> tuple[Row, Label]:
    """Return a table's last row, which is that of the whole and of all causes, and its population."""
    row = records(table.tail(1))[0]
    return row, tuple(row[name] for name in by)


def _value(value: Value, moved: _Moved, label: Label) -> Answer:
    row = records(value.table)[0]
    name = "Value of the portfolio"
    shown: Callable[[float], str] = partial(amount, like=row["value"])
    if value.kind in CONTRACT_FORMS:
        name = f"{value.kind.capitalize()} at {row['age']:g}"
        shown = partial(number, form=CONTRACT_FORMS[value.kind])
    when = f"Valued on {value.day}" if value.day else f"Valuation year {row['year']:.0f}"

    def again(variation: Variation) -> float:
        return float(value.again(moved(variation))["value"].iloc[0])

    return Answer(name, label, f"{when}: {value.terms}", *_figures(row, "value"), shown, again)


def _gain(gain: Gain, label: Label) -> Answer:
    row = gain.headline
    name = f"Gain in life expectancy at {row['age']}"
    shown = partial(number, form="+.2f")
    terms = f"In {row['year']}, under the scenario"
    return Answer(name, label, terms, *_figures(row, "gain"), shown, gain.under, " years")


def _averted(cumulative: pd.DataFrame, by: tuple[str, ...], *, is_closed: bool) -> Answer:
    row, label = _last_row(cumulative, by)
    first = cumulative["year"].min()
    terms = f"From {first} to {row['year']}, from all causes"
    if is_closed:
        terms += f", among the people alive in {first}"
    averted, lower, upper = _figures(row, "averted")
    shown = partial(count, like=averted)
    if averted < 0:
        return Answer("Extra deaths", label, terms, -averted, -upper, -lower, shown, None)
    return Answer("Deaths averted", label, terms, averted, lower, upper, shown, None)


def _projected(projection: PopulationProjection, moved: _Moved) -> list[Answer]:
    """Return the people and the deaths of the projection's last year."""
    projecting = projection._projecting

    @cache
    def projected(variation: Variation) -> PopulationProjection:
        return moved(variation)._project(projecting.given, projecting.working_ages, projecting.kannisto)

    def answer(name: str, column: str, table: Callable[[PopulationProjection], pd.DataFrame]) -> Answer:
        row, label = _last_row(table(projection), projection._by)

        def again(variation: Variation) -> float:
            return float(table(projected(variation))[column].iloc[-1])

        terms = f"Projected from {projection._in_brief()}"
        shown = partial(count, like=row[column])
        return Answer(f"{name} {row['year']:.0f}", label, terms, *_figures(row, column), shown, again)

    return [
        answer("People on 1 January", "population", PopulationProjection.totals),
        answer("Deaths in", "deaths", PopulationProjection.deaths),
    ]


def _expectancy(
    findings: PopulationFindings, population: ProjectedPopulation, label: Label, age: int
) -> Answer:
    row = findings.final_expectancy(age)
    kannisto = findings.kannisto
    kind = "Life" if population.fitted.is_closed or kannisto else "Truncated life"

    def again(variation: Variation) -> float:
        return float(variation(population).life_expectancy(row["age"], kannisto=kannisto)["e"][-1])

    name = f"{kind} expectancy at {row['age']}"
    terms = f"In {row['year']}, on the death rates of that year"
    return Answer(name, label, terms, *_figures(row, "e"), number, again, " years")
