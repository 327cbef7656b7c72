"""The charts that serve any model. `mortnet.plots` lists the public ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortnet.actuarial.life_tables import period_expectancy
from mortnet.charts import canvas
from mortnet.core.model import Model
from mortnet.data.axes import TOTAL, Floats, Integers
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.labelled import Columns, Label
from mortnet.data.log_rates import log_rates
from mortnet.data.outliers import deviance_residuals
from mortnet.errors import MortnetError
from mortnet.evaluation.backtest import Backtest
from mortnet.evaluation.tuning import Tuning
from mortnet.forecasting.point import with_total
from mortnet.report import comparisons
from mortnet.report.comparisons import Series
from mortnet.report.influence import colour_limit, first_visible_year
from mortnet.report.words import briefly
from mortnet.results.fit_questions import FitQuestions
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.projected_population import ProjectedPopulation
from mortnet.settings.questions import KANNISTO, find_causes
from mortnet.settings.rules import refuse_unknown
from mortnet.threads import limit_threads

_PER = 100_000
# The groups nearest to these ages are drawn; data that have few of them get an even spread.
_SHOWN_AGES = (0, 25, 45, 65, 85)
# The ends of a residual map's scale: in standard deviations of a count, or without counts in log rates.
_DEVIANCE_LIMIT = 4.0
_LOG_LIMIT = 0.2
_CAUSES_APART = 9
_MOST_BARS = 30
_COMPARED_AGE = 65


@limit_threads
def life_expectancy(
    forecast: ForecastQuestions, age: int | None = None, *, kannisto: bool = KANNISTO
) -> Figure:
    """Draw period life expectancy, by default at the first age: observed, and forecast with its interval."""
    grid = _leading(forecast).surface.grid(kannisto)
    age = grid.ages[0] if age is None else age
    end = grid.ages[-1] + grid.widths[-1]
    name = f"Life expectancy at {age}" if grid.is_open else f"Years lived from {age} to {end:g}"
    if forecast._by:
        series = _each_series(forecast, lambda one: _expectancy(one, age, kannisto))
        return comparisons.overlaid(forecast.fit.data, series, lambda panel: panel.set(ylabel=name))
    past, seen, future, *band = _expectancy(forecast._first, age, kannisto)
    figure, panel = canvas.canvas(canvas.WIDE)
    panel.plot(past, seen, ".", color=canvas.BLUE, markersize=4)
    canvas.fan(panel, future, band[0], band[1], band[2], canvas.BLUE)
    panel.set_ylabel(name)
    return figure


def check_is_forecast(given: object) -> None:
    _check_kind(given, (ForecastQuestions,), "a forecast, as fit.forecast() gives")


def _check_kind(given: object, kinds: tuple[type, ...], wanted: str) -> None:
    if not isinstance(given, kinds):
        raise MortnetError(f"this takes {wanted}, not a {type(given).__name__}")


def _leading(forecast: ForecastQuestions) -> ProjectedPopulation:
    """Return the forecast's last population, which is the whole of them if they have a sum."""
    check_is_forecast(forecast)
    return [*forecast._populations.values()][-1]


def _each_series(
    forecast: ForecastQuestions, series: Callable[[ProjectedPopulation], Series]
) -> dict[Label, Series]:
    return forecast._for_each(lambda label: series(forecast._populations[label]), "the chart")


def _expectancy(population: ProjectedPopulation, age: int, kannisto: bool) -> Series:
    data = population.fitted.data
    grid = population.surface.grid(kannisto)
    future = population.life_expectancy(age, kannisto=kannisto)
    past = period_expectancy(replace(population.surface, projection=None), grid, len(grid.ages))
    seen = np.where(years_with_data(data), past["e"][past["age"] == age], np.nan)
    return data.years, seen, future["year"], future["e"], future["lower"], future["upper"]


@limit_threads
def rates(forecast: ForecastQuestions, cause: str = TOTAL, age: int | None = None) -> Figure:
    """Draw observed rates, and the forecast with its interval, over the years for a few ages or one `age`.

    Several populations are drawn at one age, by default the group nearest to 65.
    """
    ages = _leading(forecast).fitted.data.ages
    if forecast._by:
        start = int(ages[np.abs(ages - _COMPARED_AGE).argmin()]) if age is None else age

        def series(one: ProjectedPopulation) -> Series:
            at = one.surface.grid(False).position("age", start)
            observed, point, lower, upper = (part[at] for part in _series(one, cause))
            return one.fitted.data.years, observed, np.array(one.axes.years), point, lower, upper

        def finish(panel: Axes) -> None:
            canvas.log_rate_axis(panel, _PER)
            panel.set_title(
                f"Age {forecast.axes.age_label(int(np.abs(forecast.ages - start).argmin()))}", fontsize=10
            )

        return comparisons.overlaid(forecast.fit.data, _each_series(forecast, series), finish)
    data = forecast.fit.data
    (observed, *band) = _series(forecast._first, cause)
    figure, panel = canvas.canvas()
    shown = _shown_ages(ages) if age is None else [forecast._first.surface.grid(False).position("age", age)]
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
def age_profile(forecast: ForecastQuestions, cause: str = TOTAL) -> Figure:
    """Draw the rates over age, in the last year with data and in the last of the forecast.

    Several populations are drawn in the forecast's last year alone.
    """
    check_is_forecast(forecast)
    if forecast._by:

        def series(one: ProjectedPopulation) -> Series:
            _, point, lower, upper = (part[:, -1] for part in _series(one, cause))
            return one.fitted.data.ages[:0], point[:0], one.fitted.data.ages, point, lower, upper

        def finish(panel: Axes) -> None:
            canvas.log_rate_axis(panel, _PER)
            panel.set_xlabel(f"Age, in {forecast.years[-1]}")

        return comparisons.overlaid(forecast.fit.data, _each_series(forecast, series), finish)
    data = forecast.fit.data
    (observed, *band) = _series(forecast._first, cause)
    figure, panel = canvas.canvas()
    last = np.flatnonzero(years_with_data(data))[-1]
    lines = panel.plot(data.ages, observed[:, last], ".", color="0.3", markersize=4)
    lines.append(canvas.fan(panel, data.ages, band[0][:, -1], band[1][:, -1], band[2][:, -1], canvas.BLUE))
    canvas.log_rate_axis(panel, _PER)
    panel.set_xlabel("Age")
    panel.legend(lines, [str(data.years[last]), str(forecast.years[-1])], frameon=False)
    return figure


def decomposition(table: pd.DataFrame) -> Figure:
    """Draw the table of `Forecast.decomposition`: years of life expectancy by age, stacked by cause.

    With several populations it draws the last in the table, which is their whole if they have one.
    """
    if not (isinstance(table, pd.DataFrame) and "contribution" in table):
        raise MortnetError("this takes the table that forecast.decomposition() gives")
    last = _last_population(table, "age")
    ages, parts = contributions({name: last[name].to_numpy() for name in ("age", "cause", "contribution")})
    figure, panel = canvas.canvas(canvas.WIDE)
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2] if len(ages) > 1 else ages + 1)
    up = 0.0
    down = 0.0
    bars = []
    for i, part in enumerate(parts.values()):
        below = np.where(part > 0, up, down)
        bars.append(panel.bar(ages, part, 0.9 * widths, below, align="edge", color=canvas.colour(i)))
        up = up + part.clip(min=0)
        down = down + part.clip(max=0)
    panel.use_sticky_edges = False
    panel.axhline(0, color="0.3", linewidth=0.8)
    panel.set(xlabel="Age", ylabel="Years of life expectancy")
    canvas.legend(figure, bars, [*parts])
    return figure


def contributions(table: Columns) -> tuple[Integers, dict[str, Floats]]:
    """Return the ages of a decomposition and each cause's years, with no more of either than a chart can
    show."""
    ages, rows = np.unique(table["age"], return_inverse=True)
    causes, columns = np.unique(table["cause"], return_inverse=True)
    wide = np.zeros((len(causes), len(ages)))
    wide[columns, rows] = table["contribution"]
    order = np.argsort(-np.abs(wide).sum(1), kind="stable")
    if len(ages) > _MOST_BARS:
        ages, starts = np.unique(np.maximum(ages // 5 * 5, ages[0]), return_index=True)
        wide = np.add.reduceat(wide, starts, axis=1)
    if len(causes) <= _CAUSES_APART + 1:
        return ages, {str(causes[at]): wide[at] for at in order}
    rest = order[_CAUSES_APART:]
    largest = {str(causes[at]): wide[at] for at in order[:_CAUSES_APART]}
    return ages, largest | {f"{len(rest)} more causes": wide[rest].sum(0)}


@limit_threads
def residuals(fit: FitQuestions, cause: str = TOTAL) -> Figure:
    """Map the Poisson deviance residuals over age and year, or without counts the errors of log rates.

    The map of several populations is over them and the years.
    """
    _check_kind(fit, (FitQuestions,), "a fit, as mortnet.fit gives")
    if fit._by:
        return comparisons.residuals(fit.data, fit._populations, cause)
    fitted = fit._populations[()].surface.past.numpy()
    values, limit, name = residual_map(fit.model, fit.data, fitted, cause)
    return canvas.age_year_map(values, fit.data.ages, fit.data.age_widths, fit.data.years, limit, name)


def influence(table: pd.DataFrame) -> Figure:
    """Draw the table of `Forecast.influence` as a map of ages and years, for all causes together.

    With several populations it draws the last in the table.
    """
    if not (isinstance(table, pd.DataFrame) and "influence" in table):
        raise MortnetError("this takes the table that forecast.influence() gives")
    wide = _last_population(table, "year").pivot_table("influence", "age", "year", aggfunc="sum")
    wide = wide.iloc[:, first_visible_year(wide.to_numpy()) :]
    ages = wide.index.to_numpy()
    widths = np.diff(ages, append=ages[-1] + 1).astype(float)
    values = wide.to_numpy()
    name = "Derivative by the log of the deaths"
    return canvas.age_year_map(
        values, ages, widths, wide.columns.to_numpy(), colour_limit(values), name, "RdBu"
    )


def _last_population(table: pd.DataFrame, first_column: str) -> pd.DataFrame:
    """Return the rows of a table's last population. Its names stand before the `first_column`."""
    names = table.loc[:, :first_column].iloc[:, :-1]
    return table[(names == names.iloc[-1]).all(axis=1)]


def residual_map(model: Model, data: MortalityData, rates: Floats, cause: str) -> tuple[Floats, float, str]:
    """Return the residuals [age, year] from the fitted `rates`, the end of their scale, and their name.

    Cells that the model was not fitted to are NaN.
    """
    data = model.masked(data)
    causes = find_causes([cause], data.causes, TOTAL)
    fitted = rates[causes].sum(0)
    observed = data.rates[causes].sum(0)
    if data.exposure is None:
        values = np.log(np.exp(log_rates(data))[causes].sum(0) / fitted)
        limit = _LOG_LIMIT
        name = "Log rate less the fit"
    else:
        values = deviance_residuals(observed, fitted, data.exposure)
        limit = _DEVIANCE_LIMIT
        name = "Deviance residual"
    limit = max(limit, float(np.nanquantile(np.abs(values), 0.95))) if np.isfinite(values).any() else limit
    return values, limit, name


@limit_threads
@torch.no_grad()
def model(result: FitQuestions | ForecastQuestions) -> dict[str, Figure]:
    """Return the model's own pictures by their titles: factors, members, penalty path and the like."""
    _check_kind(result, (FitQuestions, ForecastQuestions), "a fit or a forecast")
    return {title: figure for each in result._descriptions for title, figure in each.plots().items()}


def cross_validation(tuning: Tuning, setting: str | None = None) -> Figure:
    """Draw the best score at each value of a setting; by default of the one with the most values."""
    _check_kind(tuning, (Tuning,), "the result of mortnet.tune")
    setting, best = best_scores(tuning, setting)
    numeric = pd.api.types.is_numeric_dtype(best.index)
    figure, panel = canvas.canvas()
    at = best.index.to_numpy(float) if numeric else np.arange(len(best))
    panel.plot(at, best.to_numpy(), "o-" if numeric else "o", color=canvas.BLUE, markersize=4)
    # The rule of one standard error may choose a candidate other than the one with the lowest score.
    value = tuning.to_frame()[setting].iloc[0]
    chosen = best.index.get_loc(value if numeric else briefly(value))
    panel.plot(at[chosen], best.iloc[chosen], "o", markersize=10, fillstyle="none", color="C3")
    if not numeric:
        panel.set_xticks(at, [canvas.plain(label) for label in best.index])
    elif at.min() > 0 and at.max() > 50 * at.min():
        panel.set_xscale("log")
    elif best.index.dtype.kind == "f":
        panel.locator_params("x", integer=False)
    panel.set(xlabel=setting, ylabel="Best score")
    return figure


def best_scores(tuning: Tuning, setting: str | None) -> tuple[str, "pd.Series[float]"]:
    """Return the setting, by default the one with the most values, and the best score at each of them."""
    table = tuning.to_frame()
    searched = [*table.columns[: [*table.columns].index("score")]]
    setting = setting or max(searched, key=lambda name: table[name].map(briefly).nunique(), default="nothing")
    refuse_unknown("searched setting", [setting], searched)
    numeric = pd.api.types.is_numeric_dtype(table[setting]) and table[setting].dtype != bool
    return setting, table["score"].groupby(table[setting] if numeric else table[setting].map(briefly)).min()


def errors(backtest: Backtest, metric: str = "log_mse") -> Figure:
    """Draw a metric over the horizons, with a line for each model."""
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


def _series(population: ProjectedPopulation, cause: str) -> list[Floats]:
    """Return the observed rates, the forecast and its two ends, each [age, year] and per `_PER`."""
    data = population.fitted.data
    at = -1 if cause == TOTAL else find_causes([cause], data.causes, TOTAL)[0]
    observed = with_total(torch.from_numpy(data.rates.copy()), data).numpy()
    band = population.rates
    parts = [_PER * part[at] for part in (observed, band.point, band.lower, band.upper)]
    # Zeros have no place on a log axis, where a band that reaches them runs off the bottom.
    return [np.where(part > 0, part, np.nan) for part in parts[:2]] + parts[2:]


def _shown_ages(ages: Integers) -> list[int]:
    wanted = np.array([age for age in _SHOWN_AGES if ages[0] <= age <= ages[-1]])
    if len(wanted) < 3:
        wanted = np.linspace(ages[0], ages[-1], 4)
    return sorted(set(np.abs(ages[:, None] - wanted).argmin(axis=0).tolist()))
