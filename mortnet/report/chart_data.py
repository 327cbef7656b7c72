"""The numbers from which the browser draws a forecast's charts."""

import base64
from typing import Any

import numpy as np
import pandas as pd
import torch

from mortnet.actuarial.improvements import improvement_map
from mortnet.data.axes import TOTAL, Floats
from mortnet.data.container import largest_first, years_with_data
from mortnet.data.labelled import Label
from mortnet.demography.life_table import life_expectancy
from mortnet.errors import MortnetError, quietly
from mortnet.forecasting.point import with_total
from mortnet.report import plots
from mortnet.report.findings import Findings, leading
from mortnet.report.words import cause_words
from mortnet.results.forecast import Forecast
from mortnet.results.populations_forecast import PopulationsForecast

# Of causes by ages by years, over all populations. Each takes about 15 bytes of the page.
_MOST_CELLS = 600_000
# The periods of the past that are drawn. More would leave the forecast too little room.
_PAST = 60


def charted(forecast: PopulationsForecast, findings: Findings) -> list[Label]:
    """The populations that the page has room for, the leading ones first and the whole before all."""
    first = sorted(leading([*findings.each]), key=lambda label: -label.count(TOTAL))
    labels = [*first, *(label for label in findings.each if label not in first)]
    room = np.cumsum([_cells(forecast[label]) for label in labels]) <= _MOST_CELLS
    return labels[: max(len(first), int(room.sum()))]


def charted_causes(forecast: Forecast) -> list[str]:
    """All causes together, and then the largest, as many as the page has room for."""
    data = forecast.fit.data
    room = _MOST_CELLS * len(forecast.causes) // _cells(forecast)
    return [TOTAL, *(largest_first(data)[:room] if data.axes.by_cause else ())]


def _cells(forecast: Forecast) -> int:
    return (
        len(forecast.causes)
        * len(forecast.ages)
        * (len(forecast.fit.data.years[-_PAST:]) + len(forecast.years))
    )


def population_data(forecast: Forecast, findings: Findings) -> dict[str, Any]:
    """Each array is [age, year]. `other` is the scenario, or the forecast without the one that it has."""
    data = forecast.fit.data
    other = findings.scenario
    if other is None and forecast.scenarios:
        other = forecast.point().under(())
    expectancy = {name: _wide(findings.expectancy, name, forecast) for name in ("e", "lower", "upper")}
    expectancy["observed"] = _observed_expectancy(forecast, findings.kannisto)
    if other:
        with quietly():
            table = other.point().life_expectancy(kannisto=findings.kannisto)
        expectancy["other"] = _wide(table, "e", forecast)
    observed = with_total(torch.from_numpy(data.rates.copy()), data).numpy()[..., -_PAST:]
    arrays = {"observed": observed, "rate": forecast.rate, "lower": forecast.lower, "upper": forecast.upper}
    arrays |= {"improvement": improvement_map(forecast.steady)[..., max(0, len(data.years) - _PAST) :]} | (
        {"other": other.rate} if other else {}
    )
    causes = []
    for cause in charted_causes(forecast):
        at = -1 if cause == TOTAL else data.causes.index(cause)
        residuals, reach, measure = plots.residual_map(forecast.fit, cause)
        own = {name: packed(values[at]) for name, values in arrays.items()}
        causes.append(
            {
                "name": cause_words(cause),
                "residuals": packed(residuals[:, -_PAST:]),
                "reach": reach,
                "measure": measure,
            }
            | own
        )
    split = plots.contributions(findings.decomposition)
    return {
        "ages": data.ages.tolist(),
        "ageLabels": [data.axes.age_label(at) for at in range(len(data.ages))],
        "past": data.years[-_PAST:].tolist(),
        "future": forecast.years.tolist(),
        "expectancy": {name: packed(values) for name, values in expectancy.items()},
        "causes": causes,
        "split": {
            "ages": split.index.tolist(),
            "parts": [{"name": cause_words(str(cause)), "years": split[cause].tolist()} for cause in split],
            "span": findings.span,
        },
    }


def packed(values: Floats) -> dict[str, Any]:
    """Rows of 32-bit floats, which `charts.js` unpacks."""
    with np.errstate(over="ignore"):
        return {
            "columns": values.shape[1],
            "floats": base64.b64encode(values.astype("<f4").tobytes()).decode(),
        }


def _wide(table: pd.DataFrame, column: str, forecast: Forecast) -> Floats:
    return table.pivot(index="age", columns="year", values=column).reindex(forecast.ages).to_numpy()


def _observed_expectancy(forecast: Forecast, kannisto: bool) -> Floats:
    data = forecast.fit.data
    grid = forecast.surface.grid(kannisto)
    past = forecast.surface.past.sum(0).T[-_PAST:]
    try:
        if kannisto:
            first = len(data.years) - len(past)
            past = torch.cat(
                [forecast.surface.rates(row[None], at, grid) for at, row in enumerate(past, first)]
            )
        expectancy = life_expectancy(past, grid.ages, grid.widths, data.sex, grid.infant).T.numpy()
    except MortnetError:
        # The chart then has the forecast alone.
        return np.full((len(data.ages), len(past)), np.nan)
    return np.where(years_with_data(data)[-_PAST:], expectancy[: len(data.ages)], np.nan)
