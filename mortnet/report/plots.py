"""Charts, as matplotlib figures that belong to no window."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mortnet.data.axes import Floats, Integers
from mortnet.forecasting.projection import expectancy, with_total

if TYPE_CHECKING:
    from mortnet.forecasting.fitting import Fit
    from mortnet.forecasting.forecast import Forecast

_PER = 100_000
_LONGEST_LABEL = 24
# The groups nearest to these ages are drawn; data that have few of them get an even spread.
_SHOWN_AGES = (0, 25, 45, 65, 85)


def rate_fan(fit: "Fit", forecast: "Forecast", cause: int) -> Figure:
    """Observed rates, and the forecast with its interval, for a few ages of one of the forecast's causes."""
    data = fit.data
    observed = with_total(torch.from_numpy(data.rates.copy()), data).numpy()[cause]
    figure, panel = _canvas(5.2)
    ages = _shown_ages(data.ages)
    for age, colour in zip(ages, colormaps["viridis"](np.linspace(0.85, 0, len(ages))), strict=True):
        # Zeros have no place on a log axis.
        seen = np.where(observed[age] > 0, observed[age], np.nan)
        band = (part[cause, age] * _PER for part in (forecast.rate, forecast.lower, forecast.upper))
        _fan(
            panel,
            data.years,
            seen * _PER,
            forecast.years,
            *band,
            colour=tuple(colour),
            label=data._axes.age_label(age),
        )
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    panel.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    panel.yaxis.set_minor_formatter(NullFormatter())
    panel.set_ylabel(f"Deaths per {_PER:,} person-years")
    panel.legend(title="Age", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)
    return figure


def expectancy_fan(fit: "Fit", forecast: "Forecast") -> Figure:
    """Life expectancy at the first age, observed and forecast."""
    data = fit.data
    fitted = fit.model._fitted()[0].exp()
    rates = torch.from_numpy(data.rates.copy())
    # A few empty cells at the top ages should not hide a whole year.
    total = rates.where(~rates.isnan(), fitted).sum(0)
    total[-1] = total[-1].where(total[-1] > 0, fitted.sum(0)[-1])
    observed = expectancy(total, data)[0].where(~rates.isnan().all(0).all(0), torch.nan)
    table = forecast.life_expectancy(int(data.ages[0]))
    figure, panel = _canvas(7.5)
    band = (table[column].to_numpy() for column in ("e", "lower", "upper"))
    _fan(panel, data.years, observed.numpy(), forecast.years, *band, colour="#1f5a8a", label=None)
    panel.set_ylabel("Years")
    return figure


def errors_by_horizon(errors: pd.DataFrame, name: str) -> Figure:
    """A line for each row of a table whose columns are horizons."""
    figure, panel = _canvas(7.5)
    lines = [
        panel.plot(errors.columns, row, ("o-", "s--", "^:")[i // 10 % 3], color=f"C{i % 10}", markersize=3)[0]
        for i, row in enumerate(errors.to_numpy())
    ]
    panel.set(xlabel="Years ahead", ylabel=name, ylim=(0, None))
    labels = [label[:_LONGEST_LABEL] for label in errors.index]
    legend = panel.legend(
        lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, ncols=1 + len(lines) // 14
    )
    for text in legend.get_texts():
        # The labels are the user's, and a dollar sign in one is no formula.
        text.set_parse_math(False)
    return figure


def sensitivity_curves(table: pd.DataFrame) -> Figure:
    """One cause's rows of `sensitivities.csv` over age, with a line for each year."""
    figure, panel = _canvas(5.2)
    wide = table.pivot(index="age", columns="year", values="sensitivity")
    years = wide.columns.to_numpy()
    shades = ScalarMappable(Normalize(years[0], years[-1]), "viridis_r")
    panel.axhline(0, color="0.4", linewidth=0.8)
    panel.set_prop_cycle(color=shades.to_rgba(years))
    panel.plot(wide.index, wide.to_numpy(), "-" if len(wide) > 1 else "o", linewidth=1)
    panel.set(xlabel="Age", ylabel="Change in the log rate per unit")
    figure.colorbar(shades, ax=panel, ticks=MaxNLocator(5, integer=True))
    return figure


def latent_series(table: pd.DataFrame) -> Figure:
    """The rows `latent` of `factors.csv`, with a line for each seed."""
    figure, panel = _canvas(7.5)
    wide = table.pivot(index="year", columns="component", values="value")
    panel.plot(wide.index.to_numpy(int), wide.to_numpy(), color="#1f5a8a", alpha=0.5, linewidth=1)
    panel.set_ylabel("Latent number")
    return figure


def _shown_ages(ages: Integers) -> list[int]:
    wanted = np.array([age for age in _SHOWN_AGES if ages[0] <= age <= ages[-1]])
    if len(wanted) < 3:
        wanted = np.linspace(ages[0], ages[-1], 4)
    return sorted(set(np.abs(ages[:, None] - wanted).argmin(axis=0).tolist()))


def _canvas(width: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, 3.4), layout="constrained")
    panel = figure.subplots()
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(axis="y", alpha=0.25)
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    return figure, panel


def _fan(
    panel: Axes,
    past: Integers,
    observed: Floats,
    future: Integers,
    point: Floats,
    lower: Floats,
    upper: Floats,
    *,
    colour: str | tuple[float, float, float, float],
    label: str | None,
) -> None:
    panel.plot(past, observed, ".", color=colour, markersize=4)
    # A single year is drawn with some width, or it would not show.
    years = future if len(future) > 1 else future + np.array([-0.4, 0.4])
    point, lower, upper = (np.broadcast_to(part, years.shape) for part in (point, lower, upper))
    panel.fill_between(years, lower, upper, color=colour, alpha=0.25, linewidth=0)
    panel.plot(years, point, color=colour, label=label)
