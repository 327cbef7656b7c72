"""What a page shows of an experience that is modelled against a reference."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.experience.expected import ratios
from mortnet.adjustments.reference.rating_description import FEWEST_EXPECTED, USUAL_AGE
from mortnet.data.dispersion import amount_per_death
from mortnet.data.labelled import Label, labelled_table
from mortnet.estimation.panel import as_populations
from mortnet.report.rows import rows_by_population
from mortnet.report.words import observed_years, population_words, title_words
from mortnet.results.fit_questions import FitQuestions

#: The value of `ages` in the row of all ages together.
ALL_AGES = "all"
_BAND_WIDTH = 5
# Up to this many populations have charts of their own.
_MOST_CHARTED = 4


def experience_words(fit: FitQuestions) -> str:
    """Return the sentence that names the years of the experience and its reference."""
    assert fit.reference is not None
    years = observed_years(as_populations(fit.data).members)
    reference = title_words(fit.reference.source, fit.reference.sex)
    return f"The deaths of {years} set the level against a reference, {reference}."


def actual_expected_by_age(cells: pd.DataFrame, by: tuple[str, ...], level: float) -> pd.DataFrame:
    """Sum the cells of `actual_expected.csv` by five years of age, and over all ages.

    Return `ages,actual,expected,ratio,lower,upper`, with Poisson's exact interval of the ratio.
    """
    each = rows_by_population(cells, by)
    return labelled_table(by, ((label, _by_age(rows, level)) for label, rows in each.items()))


def _by_age(cells: pd.DataFrame, level: float) -> pd.DataFrame:
    by_cell = cells.groupby(["age", "year"])[["actual", "expected"]].sum()
    # Deaths that are amounts of money vary as fewer deaths would.
    unit = amount_per_death(*(by_cell[name].unstack().to_numpy() for name in ("actual", "expected")))
    bands = cells.groupby(cells["age"] // _BAND_WIDTH * _BAND_WIDTH)[["actual", "expected"]].sum()
    starts = [max(start, cells["age"].min()) for start in bands.index]
    names = [f"{start}-{stop - 1}" for start, stop in pairwise(starts)]
    sums = pd.concat([bands, bands.agg(["sum"])], ignore_index=True)
    counts = (sums / unit).rename(columns={"actual": "deaths"})
    table = ratios(counts.assign(ages=[*names, f"{starts[-1]}+", ALL_AGES]), ["ages"], level)
    return table.assign(actual=sums["actual"], expected=sums["expected"])


def ratio_charts(fit: FitQuestions, tables: Mapping[str, pd.DataFrame]) -> list[dict[str, Any]]:
    """Return the numbers of each population's chart: the ratios by age group, and the model's curve."""
    curves = rows_by_population(tables["reference_ratio"], fit._by)
    charts = []
    for label, bands in _charted(tables["actual_expected_by_age"], fit):
        bands = bands[bands["ages"] != ALL_AGES]
        own_ages = fit._populations[label].own_data.ages
        starts = bands["ages"].str.extract(r"(\d+)")[0].astype(int).to_numpy()
        middles = (starts + np.append(starts[1:], own_ages[-1] + 1)) / 2
        # The model has a curve for each cause, and none for their total.
        curve = curves[label].iloc[: 0 if fit.data.axes.by_cause else None]
        curve = curve[curve["age"].between(own_ages[0], own_ages[-1])]
        charts.append(
            {
                "population": population_words(label) if label else "",
                "bands": bands.drop(columns=[*fit._by]).assign(age=middles - 0.5).to_dict("list"),
                "curve": curve[["age", "ratio", "lower", "upper"]].to_dict("list"),
            }
        )
    return charts


def rating_charts(fit: FitQuestions, tables: Mapping[str, pd.DataFrame]) -> list[dict[str, Any]]:
    """Return the numbers of a chart for each rating factor of each population."""
    charts: list[dict[str, Any]] = []
    for label, table in _charted(tables["rating"], fit) if "rating" in tables else ():
        rating = fit._populations[label].rating
        for factor in rating.factors if rating else ():
            rows = table[(table["factor"] == factor.name) & (table["age"] == USUAL_AGE)]
            observed = [
                row["actual"] / row["expected"] if row["expected"] >= FEWEST_EXPECTED else None
                for row in rows.to_dict("records")
            ]
            charts.append(
                {
                    "population": population_words(label) if label else "",
                    "factor": factor.name,
                    "isAmount": factor.is_amount,
                    "observed": observed,
                    **{name: rows[name].tolist() for name in ("level", "ratio", "lower", "upper")},
                }
            )
    return charts


def _charted(table: pd.DataFrame, fit: FitQuestions) -> list[tuple[Label, pd.DataFrame]]:
    return [*rows_by_population(table, fit._by).items()][:_MOST_CHARTED]
