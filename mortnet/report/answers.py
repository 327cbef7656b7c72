"""The figures that a report opens with, and what they are under other assumptions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from mortnet.errors import MortnetError
from mortnet.report.findings import Findings, Value, leading
from mortnet.report.point_forecasts import Shift, point_forecast, point_forecasts, quietly
from mortnet.report.words import population_words
from mortnet.results.forecast import Forecast
from mortnet.results.populations_forecast import PopulationsForecast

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
    #: The model's own, before any base table.
    forecast: Forecast | PopulationsForecast
    #: The same figure, from another forecast of that kind.
    again: Callable[[Any], float]

    def shown(self, value: float) -> str:
        return f"{value:,.{self.digits}f}"

    def under(self, shift: Shift | None) -> float | None:
        """None if the moved rates give no answer."""
        if shift is None:
            return self.value
        try:
            # As a change, so that it holds too for a forecast that was adjusted after it was made.
            return self.value + self._point(shift) - self._unmoved
        except MortnetError:
            return None

    @cached_property
    def _unmoved(self) -> float:
        return self._point(None)

    def _point(self, shift: Shift | None) -> float:
        with quietly():
            if isinstance(self.forecast, Forecast):
                return self.again(point_forecast(self.forecast, shift))
            return self.again(point_forecasts(self.forecast, shift))


def answers(forecast: Forecast | PopulationsForecast, findings: Findings) -> list[Answer]:
    """The values that were asked for, with any portfolio first; or else life expectancy."""
    values = sorted(findings.values, key=lambda value: value.kind != "portfolio")
    origin = findings.origin or forecast
    asked = [_asked(value, origin, "") for value in values]
    if isinstance(forecast, Forecast):
        assert isinstance(origin, Forecast)
        return asked or [_expectancy(findings, forecast, origin, "")]
    assert isinstance(origin, PopulationsForecast)
    named = {label: population_words(label) for label in leading([*findings.each])}
    for label, name in named.items():
        asked += [_asked(value, origin[label], name) for value in findings.each[label].values[:1]]
    return asked or [
        _expectancy(findings.each[label], forecast[label], origin[label], name)
        for label, name in named.items()
    ]


def _asked(value: Value, forecast: Forecast | PopulationsForecast, population: str) -> Answer:
    row = value.table.iloc[0]
    name = value.kind.capitalize() + (f" at {row['age']:.0f}" if "age" in row else "")
    digits = _DIGITS.get(value.kind, 0 if abs(row["value"]) >= _LARGE else 2)
    figures = float(row["value"]), float(row["lower"]), float(row["upper"])
    again = partial(_first_value, value)
    return Answer(name, population, value.terms, int(row["year"]), *figures, digits, "", forecast, again)


def _first_value(value: Value, forecast: Any) -> float:
    return float(value.again(forecast)["value"].iloc[0])


def _expectancy(findings: Findings, forecast: Forecast, origin: Forecast, population: str) -> Answer:
    row, kannisto = findings.headline, findings.kannisto
    age, kind = int(row["age"]), "Life" if forecast.axes.open_age or kannisto else "Truncated life"

    def again(other: Forecast) -> float:
        return float(other.life_expectancy(age, kannisto=kannisto)["e"].iloc[-1])

    name, terms = f"{kind} expectancy at {age}", "on the death rates of that year"
    figures = float(row["e"]), float(row["lower"]), float(row["upper"])
    return Answer(name, population, terms, int(row["year"]), *figures, 2, " years", origin, again)
