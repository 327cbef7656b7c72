"""The numbers from which the browser draws a forecast's charts."""

import base64
from typing import Any

import numpy as np
import torch

from mortnet.actuarial.improvements import improvement_map
from mortnet.data.axes import TOTAL, Axes, Floats
from mortnet.data.container import largest_first, years_with_data
from mortnet.data.labelled import Columns, Label
from mortnet.demography.life_table import life_expectancy
from mortnet.errors import quietly
from mortnet.forecasting.point import with_total
from mortnet.report import plots
from mortnet.report.findings import Findings, PopulationFindings, leading
from mortnet.report.influence import MAP_UNIT, Explanation, colour_limit
from mortnet.report.words import cause_words
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.projected_population import ProjectedPopulation

# The most populations, and the most causes by ages by years over all of them, that a page still opens with at
# once. A cell takes about 15 bytes.
_MOST_POPULATIONS = 200
_MOST_CELLS = 600_000
# The periods of the past that are drawn. More would leave the forecast too little room.
_PAST = 60


def charted(forecast: ForecastQuestions, findings: Findings) -> list[Label]:
    """Return the populations that the page has room for, the leading ones first and the whole before all."""
    first = sorted(leading([*findings.each]), key=lambda label: -label.count(TOTAL))
    labels = [*first, *(label for label in findings.each if label not in first)][:_MOST_POPULATIONS]
    room = np.cumsum([_cells(forecast._populations[label]) for label in labels]) <= _MOST_CELLS
    return labels[: max(len(first), int(room.sum()))]


def charted_causes(population: ProjectedPopulation) -> list[str]:
    """Return all causes together, and then the largest, as many as the page has room for."""
    data = population.fitted.data
    room = _MOST_CELLS * len(population.axes.causes) // _cells(population)
    return [TOTAL, *(largest_first(data)[:room] if data.axes.by_cause else ())]


def _cells(population: ProjectedPopulation) -> int:
    causes, ages, years = population.axes.shape
    return causes * ages * (len(population.fitted.data.axes.years[-_PAST:]) + years)


def population_data(population: ProjectedPopulation, findings: PopulationFindings) -> dict[str, Any]:
    """Return one population's numbers, in arrays [age, year].

    `other` is the scenario, or the forecast without the scenario that it has.
    """
    data = population.fitted.data
    other = findings.scenario
    if other is None and population.case.scenarios:
        other = population.point().under(())
    expectancy = {name: _wide(findings.expectancy, name, population) for name in ("e", "lower", "upper")}
    expectancy["observed"] = _observed_expectancy(population, findings.kannisto)
    arrays = {
        "observed": with_total(torch.from_numpy(data.rates.copy()), data).numpy()[..., -_PAST:],
        "rate": population.rates.point,
        "lower": population.rates.lower,
        "upper": population.rates.upper,
        "improvement": improvement_map(population.steady)[..., max(0, len(data.years) - _PAST) :],
    }
    if other is not None:
        with quietly():
            table = other.point().life_expectancy(kannisto=findings.kannisto)
        expectancy["other"] = _wide(table, "e", population)
        arrays["other"] = other.rates.point
    fitted = population.fitted.surface.past.numpy()
    causes = []
    for cause in charted_causes(population):
        at = -1 if cause == TOTAL else data.causes.index(cause)
        residuals, limit, measure = plots.residual_map(population.fitted.model, data, fitted, cause)
        about = {
            "name": cause_words(cause),
            "residuals": packed(residuals[:, -_PAST:]),
            "reach": limit,
            "measure": measure,
        }
        causes.append(about | {name: packed(values[at]) for name, values in arrays.items()})
    split_ages, split = plots.contributions(findings.decomposition)
    return {
        **_ages(data.axes),
        "past": data.years[-_PAST:].tolist(),
        "future": [*population.axes.years],
        "expectancy": {name: packed(values) for name, values in expectancy.items()},
        "causes": causes,
        "split": {
            "ages": split_ages.tolist(),
            "parts": [
                {"name": cause_words(cause), "years": years.tolist()} for cause, years in split.items()
            ],
            "span": findings.span,
        },
    }


def influence_data(explanation: Explanation) -> dict[str, Any]:
    """Return the numbers of one map of influence."""
    years, values = explanation.map
    about = {"years": years, "reach": colour_limit(values), "unit": MAP_UNIT}
    return _ages(explanation.influence.axes) | about | {"values": packed(values)}


def _ages(axes: Axes) -> dict[str, Any]:
    return {"ages": axes.ages, "ageLabels": [axes.age_label(at) for at in range(len(axes.ages))]}


def packed(values: Floats) -> dict[str, Any]:
    """Return the rows as 32-bit floats, which `charts.js` unpacks."""
    with np.errstate(over="ignore"):
        return {
            "columns": values.shape[1],
            "floats": base64.b64encode(values.astype("<f4").tobytes()).decode(),
        }


def _wide(table: Columns, column: str, population: ProjectedPopulation) -> Floats:
    """Return a column of life expectancy as [age, year], at the data's ages. An age that it lacks is NaN."""
    axes = population.axes
    by_age = table[column].reshape(len(axes.years), -1).T
    rows = dict(zip(table["age"][: len(by_age)].tolist(), by_age, strict=True))
    return np.stack([rows.get(age, np.full(len(axes.years), np.nan)) for age in axes.ages])


def _observed_expectancy(population: ProjectedPopulation, kannisto: bool) -> Floats:
    data = population.fitted.data
    surface = population.surface
    grid = surface.grid(kannisto)
    periods = range(len(data.years))[-_PAST:]
    rates = surface.rates(surface.past.sum(0).T[None, -_PAST:], periods, grid)[0]
    expectancy = life_expectancy(rates, grid.ages, grid.widths, data.sex, grid.infant).T.numpy()
    return np.where(years_with_data(data)[-_PAST:], expectancy[: len(data.ages)], np.nan)
