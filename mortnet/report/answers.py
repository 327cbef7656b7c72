"""The figures that a report opens with, and what they are under other assumptions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from mortnet.data.labelled import Label
from mortnet.errors import MortnetError, quietly
from mortnet.report.findings import Findings, PopulationFindings, Value, leading
from mortnet.report.words import population_words
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.projected_population import ProjectedPopulation, Variation

#: The point forecast of all the populations, under another assumption.
_Moved = Callable[[Variation], ForecastQuestions]
_DIGITS = {"annuity": 3, "insurance": 5}
# An amount of money this large is shown without a fraction.
_LARGE = 1000


@dataclass(frozen=True)
class Answer:
    name: str
    #: Which of several populations it is of.
    population: str
    terms: str
    year: int
    value: float
    lower: float
    upper: float
    digits: int
    unit: str
    #: Gives the same figure on the point forecast under another assumption.
    again: Callable[[Variation], float]
    #: The day of the valuation in words, unless it is the first of its year.
    day: str | None = None

    def shown(self, value: float) -> str:
        return f"{value:,.{self.digits}f}"

    def under(self, variation: Variation | None) -> float | None:
        """Return the figure under another assumption, or None if its rates give no answer."""
        try:
            with quietly():
                return self.value if variation is None else self.again(variation)
        except MortnetError:
            return None


def answers(forecast: ForecastQuestions, findings: Findings) -> list[Answer]:
    """Return the values that were asked for, with any portfolio first; or else life expectancy."""

    @cache
    def moved(variation: Variation) -> ForecastQuestions:
        return forecast._point(variation)

    asked = [_asked(value, moved, "") for value in findings.values]
    labels = leading([*findings.each])
    for label in labels:
        # Among several populations there is room for one value of each.
        values = findings.each[label].values[: 1 if label else None]
        asked += [_asked(value, moved, population_words(label) if label else "") for value in values]
    populations = forecast._populations
    return asked or [_expectancy(findings.each[label], populations[label], label) for label in labels]


def _asked(value: Value, moved: _Moved, population: str) -> Answer:
    row = value.table.iloc[0]
    name = value.kind.capitalize() + (f" at {row['age']:g}" if "age" in row else "")
    digits = _DIGITS.get(value.kind, 0 if abs(row["value"]) >= _LARGE else 2)
    figures = float(row["value"]), float(row["lower"]), float(row["upper"])

    def again(variation: Variation) -> float:
        return float(value.again(moved(variation))["value"].iloc[0])

    return Answer(name, population, value.terms, int(row["year"]), *figures, digits, "", again, value.day)


def _expectancy(findings: PopulationFindings, population: ProjectedPopulation, label: Label) -> Answer:
    row = findings.headline
    kannisto = findings.kannisto
    age = int(row["age"])
    kind = "Life" if population.fitted.is_closed or kannisto else "Truncated life"

    def again(variation: Variation) -> float:
        return float(variation(population).life_expectancy(age, kannisto=kannisto)["e"][-1])

    name = f"{kind} expectancy at {age}"
    terms = "on the death rates of that year"
    figures = float(row["e"]), float(row["lower"]), float(row["upper"])
    whose = population_words(label) if label else ""
    return Answer(name, whose, terms, int(row["year"]), *figures, 2, " years", again)
