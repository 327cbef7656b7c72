"""The figures that a report opens with, and what they are under other assumptions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from mortnet.actuarial.shifts import Shift
from mortnet.data.labelled import Label
from mortnet.errors import MortnetError, quietly
from mortnet.report.findings import Findings, Value, leading
from mortnet.report.words import population_words
from mortnet.results.forecast import Forecast
from mortnet.results.populations_forecast import PopulationsForecast

#: The point forecast of all the populations, under a shift.
_Moved = Callable[[Shift], Forecast | PopulationsForecast]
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
    #: The same figure, on the point forecast under a shift.
    again: Callable[[Shift], float]

    def shown(self, value: float) -> str:
        return f"{value:,.{self.digits}f}"

    def under(self, shift: Shift | None) -> float | None:
        """None if the moved rates give no answer."""
        try:
            with quietly():
                return self.value if shift is None else self.again(shift)
        except MortnetError:
            return None


def answers(forecast: Forecast | PopulationsForecast, findings: Findings) -> list[Answer]:
    """The values that were asked for, with any portfolio first; or else life expectancy."""

    @cache
    def moved(shift: Shift) -> Forecast | PopulationsForecast:
        return forecast.point(shift)

    values = sorted(findings.values, key=lambda value: value.kind != "portfolio")
    asked = [_asked(value, moved, "") for value in values]
    if isinstance(forecast, Forecast):
        return asked or [_expectancy(findings, forecast, moved, ())]
    labels = leading([*findings.each])
    for label in labels:
        asked += [_asked(value, moved, population_words(label)) for value in findings.each[label].values[:1]]
    return asked or [_expectancy(findings.each[label], forecast[label], moved, label) for label in labels]


def _asked(value: Value, moved: _Moved, population: str) -> Answer:
    row = value.table.iloc[0]
    name = value.kind.capitalize() + (f" at {row['age']:.0f}" if "age" in row else "")
    digits = _DIGITS.get(value.kind, 0 if abs(row["value"]) >= _LARGE else 2)
    figures = float(row["value"]), float(row["lower"]), float(row["upper"])

    def again(shift: Shift) -> float:
        return float(value.again(moved(shift))["value"].iloc[0])

    return Answer(name, population, value.terms, int(row["year"]), *figures, digits, "", again)


def _expectancy(findings: Findings, forecast: Forecast, moved: _Moved, label: Label) -> Answer:
    row = findings.headline
    kannisto = findings.kannisto
    age = int(row["age"])
    kind = "Life" if forecast.ends_all or kannisto else "Truncated life"

    def again(shift: Shift) -> float:
        whole = moved(shift)
        one = whole if isinstance(whole, Forecast) else whole[label]
        return float(one.life_expectancy(age, kannisto=kannisto)["e"].iloc[-1])

    name = f"{kind} expectancy at {age}"
    terms = "on the death rates of that year"
    figures = float(row["e"]), float(row["lower"]), float(row["upper"])
    population = population_words(label) if label else ""
    return Answer(name, population, terms, int(row["year"]), *figures, 2, " years", again)
