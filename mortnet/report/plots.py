"""The charts that serve any model. `mortnet.plots` lists the public ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortnet.actuarial.life_tables import expectancy_frame
from mortnet.adjustments.shocks.description import ExcessDescription
from mortnet.adjustments.shocks.term import shock_term
from mortnet.charts import canvas
from mortnet.core.description import Description
from mortnet.data.axes import TOTAL, Floats, Integers
from mortnet.data.container import years_with_data
from mortnet.data.labelled import Label, of_each
from mortnet.data.log_rates import log_rates
from mortnet.errors import MortnetError, warn
from mortnet.evaluation.backtest import Backtest
from mortnet.evaluation.tuning import Tuning
from mortnet.forecasting.point import with_total
from mortnet.report import comparisons
from mortnet.report.comparisons import Series
from mortnet.report.words import briefly
from mortnet.results.fit import Fit
from mortnet.results.forecast import Forecast
from mortnet.results.populations_fit import PopulationsFit
from mortnet.results.populations_forecast import PopulationsForecast
from mortnet.settings.questions import KANNISTO, find_causes
from mortnet.settings.rules import refuse_unknown
from mortnet.threads import limit_threads

_PER = 100_000
# The groups nearest to these ages are drawn; data that have few of them get an even spread.
_SHOWN_AGES = (0, 25, 45, 65, 85)
# The ends of a residual map's scale: in standard deviations of a count, or without counts in log rates.
_DEVIANCE_REACH = 4.0
_LOG_REACH = 0.2
_CAUSES_APART = 9
_COMPARED_AGE = 65


@limit_threads
def life_expectancy(
    forecast: Forecast | PopulationsForecast, age: int | None = None, *, kannisto: bool = KANNISTO
) -> Figure:
    """Period life expectancy, by default at the first age: observed, and forecast with its interval."""
    grid = _leading(forecast).surface.grid(kannisto)
    age = grid.ages[0] if age is None else age
    end = grid.ages[-1] + grid.widths[-1]
    name = f"Life expectancy at {age}" if grid.is_open else f"Years lived from {age} to {end:g}"
    if isinstance(forecast, PopulationsForecast):
        series = _each_series(forecast, lambda one: _expectancy(one, age, kannisto))
        return comparisons.overlaid(forecast.fit.data, series, lambda panel: panel.set(ylabel=name))
    past, seen, future, *band = _expectancy(forecast, age, kannisto)
    figure, panel = canvas.canvas(canvas.WIDE)
    panel.plot(past, seen, ".", color=canvas.BLUE, markersize=4)
    canvas.fan(panel, future, band[0], band[1], band[2], canvas.BLUE)
    panel.set_ylabel(name)
    return figure


def check_is_forecast(given: object) -> None:
    _check_kind(given, (Forecast, PopulationsForecast), "a forecast, as fit.forecast() gives")


def _check_kind(given: object, kinds: tuple[type, ...], wanted: str) -> None:
    if not isinstance(given, kinds):
        raise MortnetError(f"this takes {wanted}, not a {type(given).__name__}")


def _leading(forecast: Forecast | PopulationsForecast) -> Forecast:
    """Return the forecast itself, or the last of several populations', which is any whole of them."""
    check_is_forecast(forecast)
    return forecast._item(len(forecast) - 1) if isinstance(forecast, PopulationsForecast) else forecast


def _each_series(forecast: PopulationsForecast, series: Callable[[Forecast], Series]) -> dict[Label, Series]:
    found, messages = of_each(forecast.items(), series, "the chart")
    warn(messages)
    return found


def _expectancy(forecast: Forecast, age: int, kannisto: bool) -> Series:
    data = forecast.fit.data
    grid = forecast.surface.grid(kannisto)
    point, lower, upper = (
        forecast.life_expectancy(age, kannisto=kannisto)[["e", "lower", "upper"]].to_numpy().T
    )
    past = expectancy_frame(replace(forecast.surface, future=None), grid, len(grid.ages))
    seen = np.where(years_with_data(data), past.loc[past["age"] == age, "e"], np.nan)
    return data.years, seen, forecast.years, point, lower, upper


@limit_threads
def rates(forecast: Forecast | PopulationsForecast, cause: str = TOTAL, age: int | None = None) -> Figure:
    """Observed rates, and the forecast with its interval, over the years for a few ages or for one `age`.

    Several populations are drawn at one age, by default the group nearest to 65.
    """
    ages = _leading(forecast).fit.data.ages
    if isinstance(forecast, PopulationsForecast):
        start = int(ages[np.abs(ages - _COMPARED_AGE).argmin()]) if age is None else age

        def series(one: Forecast) -> Series:
            at = one.surface.grid(False).position("age", start)
            observed, point, lower, upper = (part[at] for part in _series(one, cause))
            return one.fit.data.years, observed, one.years, point, lower, upper

        def finish(panel: Axes) -> None:
            canvas.log_rate_axis(panel, _PER)
            panel.set_title(
                f"Age {forecast.axes.age_label(int(np.abs(forecast.ages - start).argmin()))}", fontsize=10
            )

        return comparisons.overlaid(forecast.fit.data, _each_series(forecast, series), finish)
    data = forecast.fit.data
    (observed, *band) = _series(forecast, cause)
    figure, panel = canvas.canvas()
    shown = _shown_ages(ages) if age is None else [forecast.surface.grid(False).position("age", age)]
    lines = []
    for at, shade in zip(shown, colormaps["viridis"](np.linspace(0.85, 0, len(shown))), strict=True):
        panel.plot(data.years, observed[at], ".", color=shade, markersize=4)
        lines.append(canvas.fan(panel, forecast.years, band[0][at], band[1][at], band[2][at], shade))
    canvas.log_rate_axis(panel, _PER)
    labels = [data.axes.age_label(at) for at in shown]
    panel.legend(
        lines, labels, title="Age", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True
    )
    return figure


@limit_threads
def age_profile(forecast: Forecast | PopulationsForecast, cause: str = TOTAL) -> Figure:
    """Rates over age, in the last year with data and in the last of the forecast.

    Of several populations, it is the latter alone.
    """
    check_is_forecast(forecast)
    if isinstance(forecast, PopulationsForecast):

        def series(one: Forecast) -> Series:
            _, point, lower, upper = (part[:, -1] for part in _series(one, cause))
            return one.ages[:0], point[:0], one.ages, point, lower, upper

        def finish(panel: Axes) -> None:
            canvas.log_rate_axis(panel, _PER)
            panel.set_xlabel(f"Age, in {forecast.years[-1]}")

        return comparisons.overlaid(forecast.fit.data, _each_series(forecast, series), finish)
    data = forecast.fit.data
    (observed, *band) = _series(forecast, cause)
    figure, panel = canvas.canvas()
    last = np.flatnonzero(years_with_data(data))[-1]
    lines = panel.plot(data.ages, observed[:, last], ".", color="0.3", markersize=4)
    lines.append(canvas.fan(panel, data.ages, band[0][:, -1], band[1][:, -1], band[2][:, -1], canvas.BLUE))
    canvas.log_rate_axis(panel, _PER)
    panel.set_xlabel("Age")
    panel.legend(lines, [str(data.years[last]), str(forecast.years[-1])], frameon=False)
    return figure


def decomposition(table: pd.DataFrame) -> Figure:
    """The table of `Forecast.decomposition`: years of life expectancy by age, stacked by cause.

    Of several populations it draws the last in the table, which is their whole if they have one.
    """
    if not (isinstance(table, pd.DataFrame) and "contribution" in table):
        raise MortnetError("this takes the table that forecast.decomposition() gives")
    wide = contributions(table)
    ages = wide.index.to_numpy()
    figure, panel = canvas.canvas(canvas.WIDE)
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2] if len(ages) > 1 else ages + 1)
    up = 0.0
    down = 0.0
    bars = []
    for i, part in enumerate(wide.to_numpy().T):
        below = np.where(part > 0, up, down)
        bars.append(panel.bar(ages, part, 0.9 * widths, below, align="edge", color=canvas.colour(i)))
        up = up + part.clip(min=0)
        down = down + part.clip(max=0)
    panel.use_sticky_edges = False
    panel.axhline(0, color="0.3", linewidth=0.8)
    panel.set(xlabel="Age", ylabel="Years of life expectancy")
    canvas.legend(figure, bars, [*wide.columns])
    return figure


def contributions(table: pd.DataFrame) -> pd.DataFrame:
    """By age and cause, in no more of either than a chart has room for."""
    names = table.loc[:, :"age"].iloc[:, :-1]
    table = table[(names == names.iloc[-1]).all(axis=1)]
    wide = table.pivot(index="age", columns="cause", values="contribution")
    wide = wide[wide.abs().sum().sort_values(ascending=False).index]
    if wide.shape[1] > _CAUSES_APART + 1:
        rest = wide.iloc[:, _CAUSES_APART:]
        wide = wide.iloc[:, :_CAUSES_APART].assign(**{f"{rest.shape[1]} more causes": rest.sum(axis=1)})
    ages = wide.index.to_numpy()
    if len(ages) > 30:
        wide = wide.groupby(np.maximum(ages // 5 * 5, ages[0])).sum()
    return wide


@limit_threads
def residuals(fit: Fit | PopulationsFit, cause: str = TOTAL) -> Figure:
    """A map of Poisson deviance residuals over age and year; without counts, of log rates less the fitted.

    Of several populations, the map is over them and the years.
    """
    _check_kind(fit, (Fit, PopulationsFit), "a fit, as mortnet.fit gives")
    if isinstance(fit, PopulationsFit):
        return comparisons.residuals(fit, cause)
    values, reach, name = residual_map(fit, cause)
    return canvas.age_year_map(values, fit.data.ages, fit.data.age_widths, fit.data.years, reach, name)


def residual_map(fit: Fit, cause: str) -> tuple[Floats, float, str]:
    """The residuals [age, year], the end of their scale, and their name."""
    data = fit.model.masked(fit.data)
    causes = find_causes([cause], data.causes, TOTAL)
    fitted = fit.surface.past.numpy()[causes].sum(0)
    observed = data.rates[causes].sum(0)
    if data.exposure is None:
        values = np.log(np.exp(log_rates(data))[causes].sum(0) / fitted)
        reach = _LOG_REACH
        name = "Log rate less the fit"
    else:
        surprise = observed * np.log(np.where(observed > 0, observed / fitted, 1)) - observed + fitted
        values = np.sign(observed - fitted) * np.sqrt(2 * data.exposure * surprise.clip(min=0))
        reach = _DEVIANCE_REACH
        name = "Deviance residual"
    reach = max(reach, float(np.nanquantile(np.abs(values), 0.95))) if np.isfinite(values).any() else reach
    return values, reach, name


@limit_threads
@torch.no_grad()
def model(result: Fit | Forecast | PopulationsFit | PopulationsForecast) -> dict[str, Figure]:
    """The model's own pictures by their titles: factors, members, penalty path and the like."""
    _check_kind(result, (Fit, Forecast, PopulationsFit, PopulationsForecast), "a fit or a forecast")
    return {title: figure for each in descriptions(result) for title, figure in each.plots().items()}


def descriptions(result: Fit | Forecast | PopulationsFit | PopulationsForecast) -> list[Description]:
    """That of any refit for the forecast, and that of the fit."""
    if isinstance(result, Fit | PopulationsFit):
        return result.descriptions
    if isinstance(result, PopulationsForecast):
        return [*filter(None, [result.description]), *result.fit.descriptions]
    # The forecast may assume otherwise than the fit how an excess fades.
    term = shock_term(result.model)
    refit = [result.description] if result.description else []
    own = [each for each in result.fit.descriptions if not isinstance(each, ExcessDescription)]
    shocks = [each for each in result.fit.descriptions if each not in own]
    if term is not None and term is not shock_term(result.fit.model):
        shocks = [ExcessDescription(term, result.fit.reference or result.fit.data)]
    return [*refit, *own, *shocks]


def cross_validation(tuning: Tuning, setting: str | None = None) -> Figure:
    """The best score at each value of a setting; by default of the one with the most values."""
    _check_kind(tuning, (Tuning,), "the result of mortnet.tune")
    setting, best = best_scores(tuning, setting)
    numeric = pd.api.types.is_numeric_dtype(best.index)
    figure, panel = canvas.canvas()
    at = best.index.to_numpy(float) if numeric else np.arange(len(best))
    panel.plot(at, best.to_numpy(), "o-" if numeric else "o", color=canvas.BLUE, markersize=4)
    panel.plot(at[best.argmin()], best.min(), "o", markersize=10, fillstyle="none", color="C3")
    if not numeric:
        panel.set_xticks(at, [canvas.plain(label) for label in best.index])
    elif at.min() > 0 and at.max() > 50 * at.min():
        panel.set_xscale("log")
    elif best.index.dtype.kind == "f":
        panel.locator_params("x", integer=False)
    panel.set(xlabel=setting, ylabel="Best score")
    return figure


def best_scores(tuning: Tuning, setting: str | None) -> tuple[str, "pd.Series[float]"]:
    """The setting, by default the one with the most values, and the best score at each of them."""
    table = tuning.to_frame()
    searched = [*table.columns[: [*table.columns].index("score")]]
    setting = setting or max(searched, key=lambda name: table[name].map(briefly).nunique(), default="nothing")
    refuse_unknown("searched setting", [setting], searched)
    numeric = pd.api.types.is_numeric_dtype(table[setting]) and table[setting].dtype != bool
    return setting, table["score"].groupby(table[setting] if numeric else table[setting].map(briefly)).min()


def errors(backtest: Backtest, metric: str = "log_mse") -> Figure:
    """A metric over the horizons, with a line for each model."""
    _check_kind(backtest, (Backtest,), "the result of mortnet.backtest")
    refuse_unknown("metric", [metric], backtest.to_frame()["metric"].unique())
    wide = backtest.by_horizon(metric)
    figure, panel = canvas.canvas(canvas.WIDE)
    lines = [
        panel.plot(wide.columns, row, ("o-", "s--", "^:")[i // 20 % 3], color=canvas.colour(i), markersize=3)[
            0
        ]
        for i, row in enumerate(wide.to_numpy())
    ]
    panel.set(xlabel="Years ahead", ylabel=metric, ylim=(min(0, panel.get_ylim()[0]), None))
    canvas.legend(figure, lines, [*wide.index], most=60)
    return figure


def _series(forecast: Forecast, cause: str) -> list[Floats]:
    """[age, year] each, per `_PER`: the observed rates, the forecast and its ends."""
    data = forecast.fit.data
    at = -1 if cause == TOTAL else find_causes([cause], data.causes, TOTAL)[0]
    observed = with_total(torch.from_numpy(data.rates.copy()), data).numpy()
    parts = [_PER * part[at] for part in (observed, forecast.rate, forecast.lower, forecast.upper)]
    # Zeros have no place on a log axis, where a band that reaches them runs off the bottom.
    return [np.where(part > 0, part, np.nan) for part in parts[:2]] + parts[2:]


def _shown_ages(ages: Integers) -> list[int]:
    wanted = np.array([age for age in _SHOWN_AGES if ages[0] <= age <= ages[-1]])
    if len(wanted) < 3:
        wanted = np.linspace(ages[0], ages[-1], 4)
    return sorted(set(np.abs(ages[:, None] - wanted).argmin(axis=0).tolist()))
