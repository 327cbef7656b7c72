"""Charts of the data alone, and of several models' forecasts together."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mortnet.actuarial.observed import life_table
from mortnet.charts import canvas
from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import TOTAL, Floats
from mortnet.data.container import MortalityData, years_with_data
from mortnet.errors import MortnetError
from mortnet.results.forecast import Forecast
from mortnet.settings.questions import find_causes
from mortnet.settings.rules import Rule
from mortnet.threads import limit_threads

_PER = 100_000
_LINES = 7
_Kind = TypeVar("_Kind")


def observed(data: MortalityData, cause: str = TOTAL, over: str = "year") -> Figure:
    """Draw one population's rates: `over` the years for a few ages, or with `over="age"` for a few years.

    Example:
        >>> mortnet.plots.observed(mortnet.simulate(), over="age")
    """
    rates = _observed(_one(data, MortalityData), cause)
    by_year = Rule(words=("year", "age")).check("over", over) == "year"
    places = np.arange(len(data.ages)) if by_year else np.flatnonzero(years_with_data(data))
    shown = np.unique(places[np.linspace(0, len(places) - 1, _LINES).round().astype(int)])
    figure, panel = canvas.canvas(canvas.WIDE)
    lines = [
        panel.plot(
            *((data.years, rates[at]) if by_year else (data.ages, rates[:, at])),
            ".-",
            color=shade,
            markersize=2,
        )[0]
        for at, shade in zip(shown, colormaps["viridis"](np.linspace(0.85, 0, len(shown))), strict=True)
    ]
    canvas.log_rate_axis(panel, _PER)
    panel.set_xlabel("Year" if by_year else "Age")
    labels = [data.axes.age_label(at) if by_year else data.years[at] for at in shown]
    canvas.legend(figure, lines, labels, "Age" if by_year else "Year")
    return figure


@limit_threads
def overlay(
    forecasts: Mapping[str, Forecast],
    age: int | None = None,
    cause: str | None = None,
    data: MortalityData | None = None,
) -> Figure:
    """Draw several forecasts of one population with their intervals: life expectancy, or a `cause`'s rate.

    Args:
        forecasts: The forecasts by their labels.
        age: By default the first.
        cause: One of the data's, or `all` for the total's rate.
        data: What is drawn as observed, such as years that were held out. By default the first forecast's.

    Example:
        >>> data = mortnet.simulate()
        >>> mortnet.plots.overlay({name: mortnet.fit(name, data).forecast() for name in ("lc", "adapt")},
        age=65)
    """
    if not isinstance(forecasts, Mapping) or not forecasts:
        raise MortnetError('give the forecasts by their labels, as in {"lc": forecast}')
    each = [_one(forecast, Forecast) for forecast in forecasts.values()]
    data = each[0].fit.data if data is None else _one(data, MortalityData)
    age = int(data.ages[0]) if age is None else age
    (figure, panel) = canvas.canvas(canvas.WIDE)
    at = AgeGrid.of(data, False).position("age", age)
    if cause is None:
        if (
            len({(table.ages[-1], table.age_widths[-1]) for table in (data, *(one.fit.data for one in each))})
            > 1
        ):
            raise MortnetError("life expectancies can be drawn together only if their tables end at one age")
        table = life_table(data).query("age == @age")
        panel.plot(table["year"], table["e"], ".", color="0.3", markersize=4)
        bands = [one.life_expectancy(age)[["e", "lower", "upper"]].to_numpy().T for one in each]
        end = data.ages[-1] + data.age_widths[-1]
        panel.set_ylabel(
            f"Life expectancy at {age}" if data.axes.open_age else f"Years lived from {age} to {end:g}"
        )
    else:
        panel.plot(data.years, _observed(data, cause)[at], ".", color="0.3", markersize=4)
        bands = [_band(one, cause, age) for one in each]
    lines = [
        canvas.fan(panel, one.years, band[0], band[1], band[2], canvas.colour(number))
        for number, (one, band) in enumerate(zip(each, bands, strict=True))
    ]
    if cause is not None:
        canvas.log_rate_axis(panel, _PER)
        panel.set_title(f"Age {data.axes.age_label(at)}", fontsize=10)
    canvas.legend(figure, lines, [*forecasts])
    return figure


def _one(thing: object, kind: type[_Kind]) -> _Kind:
    if not isinstance(thing, kind):
        raise MortnetError(
            f"this chart takes the {kind.__name__} of one population, not a {type(thing).__name__}; "
            'choose one of several as in data["male"]'
        )
    return thing


def _observed(data: MortalityData, cause: str) -> Floats:
    """Return a cause's rates [age, year], with NaN for a zero, which has no place on a log scale."""
    rates = data.rates[find_causes([cause], data.causes, TOTAL)].sum(0)
    return np.where(rates > 0, _PER * rates, np.nan)


def _band(forecast: Forecast, cause: str, age: int) -> Floats:
    causes = find_causes([cause], forecast.fit.data.causes, TOTAL)
    cell = causes[0] if len(causes) == 1 else -1, forecast._first.surface.grid(False).position("age", age)
    return _PER * np.stack([part[cell] for part in (forecast.rate, forecast.lower, forecast.upper)])
