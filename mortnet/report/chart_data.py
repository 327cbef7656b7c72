"""The numbers from which the browser draws a forecast's charts."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from mortnet.actuarial.improvements import improvement_map
from mortnet.data.axes import TOTAL, Axes, Floats
from mortnet.data.container import largest_first, years_with_data
from mortnet.data.labelled import SEX, Columns, Label, is_sum, labelled_table
from mortnet.data.pooling import peer_groups
from mortnet.demography.life_table import life_expectancy
from mortnet.forecasting.point import with_total
from mortnet.report import plots
from mortnet.report.findings import Findings, PopulationFindings, leading
from mortnet.report.influence import MAP_UNIT, Explanation, colour_limit
from mortnet.report.projection_data import projection_data
from mortnet.report.rows import rows_by_population
from mortnet.report.words import cause_words, population_words
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.projected_population import ProjectedPopulation

# The most populations, and the most causes by ages by years over all of them, that a page still opens with at
# once. A cell takes about 15 bytes.
_MOST_POPULATIONS = 200
_MOST_CELLS = 600_000
# The periods of the past that are drawn. More would leave the forecast too little room.
_PAST = 60


def chart_data(forecast: ForecastQuestions, findings: Findings) -> dict[str, Any]:
    """Return the numbers of the populations' charts, and those of any influences, book and projection."""
    labels = charted(forecast, findings)
    past = rows_by_population(findings.tables["past_life_expectancy"], forecast._by)
    averted = findings.tables.get("deaths_averted")
    of_averted = (
        {} if averted is None else rows_by_population(averted[averted["cause"] == TOTAL], forecast._by)
    )
    wholes = _wholes(forecast, labels)
    populations = [
        {"name": population_words(label) if label else "", "whole": wholes.get(label)}
        | population_data(forecast._populations[label], findings.each[label], past[label])
        | {"averted": _listed(of_averted.get(label), "year", "averted", "lower", "upper")}
        for label in labels
    ]
    is_experience = forecast._fit.reference is not None and not forecast._is_rebased
    own_ages = (forecast._fit._own_data if is_experience else forecast._first).axes.ages
    gain = next((each.gain for each in findings.each.values() if each.gain), None)
    # A region is drawn beside its sum. The sum of an experience has shares of its parts that vary by chance.
    starts_with_part = is_experience or bool(set(forecast._by) - {SEX})
    return {
        "populations": populations,
        "level": f"{forecast.level:g}%",
        "chosen": {
            "population": next((at for at, label in enumerate(labels) if not is_sum(label)), 0)
            if starts_with_part
            else 0,
            "cause": cause_words(gain.causes[0] if gain else TOTAL),
            "age": gain.headline["age"] if gain and not findings.values else findings.ages[-1],
        },
        "youngest": own_ages[0] if is_experience else 0,
        "pastName": "Base table" if forecast._is_rebased else "Observed",
        "pastIsFitted": is_experience,
        "otherName": "No scenario" if forecast._first.case.scenarios else "Scenario",
        "hasWholes": bool(wholes),
        "hasSplit": bool(findings.last.decomposition["age"].min() >= own_ages[0]),
        "influences": [*map(influence_data, findings.explanations)],
        "cashFlows": _listed(findings.tables.get("cash_flows"), "year", "payments", "lower", "upper"),
        "projection": findings.projection and projection_data(findings.projection),
    }


def _listed(table: pd.DataFrame | None, *columns: str) -> dict[Any, Any] | None:
    return None if table is None else table[[*columns]].to_dict("list")


def _wholes(forecast: ForecastQuestions, labels: list[Label]) -> dict[Label, int]:
    """Return for each region the position among the `labels` of its peers' sum. The sexes alone have none."""
    if not set(forecast._by) - {SEX}:
        return {}
    data = forecast.fit.data
    return {
        data.labels[at]: labels.index(whole)
        for whole, group in peer_groups(data).items()
        if whole in labels
        for at in group
    }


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


def population_data(
    population: ProjectedPopulation, findings: PopulationFindings, past: pd.DataFrame
) -> dict[str, Any]:
    """Return one population's numbers, in arrays [age, year].

    `past` has its rows of `past_life_expectancy.csv`. The array `other` is the scenario that was asked for,
    or the forecast without the scenario that it has.
    """
    data = population.fitted.data
    axes = population.axes
    expectancy = {name: _wide(findings.expectancy, name, axes.ages) for name in ("e", "lower", "upper")}
    expectancy["past"] = past["e"].to_numpy().reshape(-1, len(data.ages)).T
    arrays = {
        "observed": with_total(torch.from_numpy(data.rates.copy()), data).numpy()[..., -_PAST:],
        "rate": population.rates.point,
        "lower": population.rates.lower,
        "upper": population.rates.upper,
        "improvement": improvement_map(population.steady)[..., max(0, len(data.years) - _PAST) :],
    }
    gain = None
    if findings.gain is not None:
        other = population.point().under(()) if population.case.scenarios else findings.gain.population
        arrays["other"] = other.rates.point
        table = findings.gain.table
        gain = {"years": np.unique(table["year"]).tolist()} | {
            name: packed(_wide(table, name, axes.ages))
            for name in ("baseline", "e", "gain", "lower", "upper")
        }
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
        "gain": gain,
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


def _wide(table: Columns, column: str, ages: Sequence[int]) -> Floats:
    """Return a column of a table by year and age as [age, year], at these ages. One that it lacks is NaN."""
    years = len(np.unique(table["year"]))
    by_age = table[column].reshape(years, -1).T
    rows = dict(zip(table["age"][: len(by_age)].tolist(), by_age, strict=True))
    return np.stack([rows.get(age, np.full(years, np.nan)) for age in ages])


def past_expectancy_table(forecast: ForecastQuestions, findings: Findings) -> pd.DataFrame:
    """Return the table of `past_life_expectancy.csv`: `year,age,e` for the populations and years charted.

    It rests on the observed rates; or on the fitted ones of an experience, or on a base table.
    """
    return labelled_table(
        forecast._by,
        (
            (label, _past_expectancy(forecast._populations[label], findings.each[label].kannisto))
            for label in charted(forecast, findings)
        ),
    )


def _past_expectancy(population: ProjectedPopulation, kannisto: bool) -> Columns:
    data = population.fitted.data
    surface = population.surface
    grid = surface.grid(kannisto)
    periods = range(len(data.years))[-_PAST:]
    rates = surface.rates(surface.past.sum(0).T[None, -_PAST:], periods, grid)[0]
    expectancy = life_expectancy(rates, grid.ages, grid.widths, data.sex, grid.infant)[:, : len(data.ages)]
    # An experience's fitted rates go on for as long as its reference has data.
    is_known = years_with_data(data)[-_PAST:]
    if population.fitted.reference is not None:
        is_known = is_known.cumsum() > 0
    is_known = is_known[:, None] & expectancy.isfinite().numpy()
    return surface.labels(periods, age=data.axes.ages) | {
        "e": np.where(is_known, expectancy.numpy(), np.nan).flatten()
    }
