"""The page's tables of life expectancy: by year for one population, and by population for several."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from mortnet.data.axes import TOTAL
from mortnet.data.labelled import SEX, Label, name_of
from mortnet.data.pooling import peer_groups
from mortnet.report.expectancy_table import extremes
from mortnet.report.findings import Findings, leading
from mortnet.report.numbers import MISSING, number
from mortnet.report.rows import Row, records, rows_by_population
from mortnet.report.text_tables import Cell, TextTable, banded
from mortnet.report.words import capitalised, population_words
from mortnet.results.forecast_questions import ForecastQuestions

# The most populations in a ranking. Of more, those are the lowest and the highest.
_MOST_RANKED = 60
_signed = partial(number, form="+.2f")


def expectancy_section(forecast: ForecastQuestions, findings: Findings) -> dict[str, Any]:
    """Return what the template `expectancy` shows, and for several populations the template `regions`."""
    table = findings.tables["life_expectancy_summary"]
    cohorts = table[table["basis"] == "cohort"]
    section = (_by_population if forecast._by else _by_year)(forecast, findings, table)
    shown = [cell for row in section["table"].rows for cell in row]
    return section | {
        "lacks_cohorts": Cell(MISSING) in shown,
        "lacks_intervals": bool(cohorts["lower"].isna().any()),
    }


def _by_year(forecast: ForecastQuestions, findings: Findings, table: pd.DataFrame) -> dict[str, Any]:
    found = {(row["basis"], row["year"], row["age"]): row for row in records(table)}
    columns = [(basis, age) for age in findings.ages for basis in ("period", "cohort")]
    rows: list[list[Cell | str]] = [
        [str(year), *(banded(found.get((basis, year, age)), "e") for basis, age in columns)]
        for year in sorted(set(table["year"]))
    ]
    headings = ["Year", *(f"{capitalised(basis)} at {age}" for basis, age in columns)]
    return {"table": TextTable(headings, rows), "between_sexes": None, "rest": None, "rankings": []}


def _by_population(forecast: ForecastQuestions, findings: Findings, table: pd.DataFrame) -> dict[str, Any]:
    data = forecast.fit.data
    ages = findings.ages
    year = forecast.axes.years[-1]
    groups = peer_groups(data)
    peers = {data.labels[at]: name_of(whole) for whole, group in groups.items() for at in group}
    gaps = {
        (tuple(row[name] for name in data.by), row["against"]): row
        for row in records(findings.gaps[(findings.gaps["year"] == year) & (findings.gaps["age"] >= ages[0])])
    }
    listed = rows_by_population(table, data.by)

    def laid_out(labels: Sequence[Label]) -> TextTable:
        own_gaps = {label: gaps[key] for label in labels if (key := (label, peers.get(label))) in gaps}
        rows = []
        for label in labels:
            found = {(row["basis"], row["age"]): row for row in records(listed[label])}
            fitted = found.get(("fitted", ages[0]))
            row: list[Cell | str] = [
                population_words(label),
                Cell(number(fitted["e"]), f"in {fitted['year']}") if fitted else MISSING,
                *(banded(found.get(("period", age)), "e") for age in ages),
                banded(found.get(("cohort", ages[-1])), "e"),
            ]
            if own_gaps:
                row.append(banded(own_gaps[label], "gap", _signed) if label in own_gaps else "")
            rows.append(row)
        headings = [
            capitalised(", ".join(data.by).replace("_", " ")),
            f"Fitted at {ages[0]}, last year of data",
            *(f"Period at {age} in {year}" for age in ages),
            f"Cohort at {ages[-1]} in {forecast.axes.years[0]}",
            *(f"Gap to its peers at {gap['age']} in {year}" for gap in [*own_gaps.values()][:1]),
        ]
        return TextTable(headings, rows)

    first = leading([*findings.each])
    rest = [label for label in listed if label not in first]
    women = tuple("female" if name == SEX else TOTAL for name in data.by)
    rankings = [
        _ranking(findings, whole, [data.labels[at] for at in group], year) for whole, group in groups.items()
    ]
    return {
        "table": laid_out(first),
        "between_sexes": next(
            (_sexes_words(gap) for (label, _), gap in gaps.items() if label == women), None
        ),
        "rest": laid_out(rest) if rest else None,
        "unlisted": len(findings.each) - len(listed),
        "rankings": rankings if rest else [],
    }


def _sexes_words(gap: Row) -> str:
    longer, shorter, sign = ("women", "men", 1) if gap["gap"] >= 0 else ("men", "women", -1)
    lower, upper = sorted(sign * gap[end] for end in ("lower", "upper"))
    return (
        f"In {gap['year']}, {longer} live {number(sign * gap['gap'])} years longer than {shorter} "
        f"from age {gap['age']}, with an interval of {number(lower)} to {number(upper)}."
    )


def _ranking(findings: Findings, whole: Label, group: Sequence[Label], year: int) -> dict[str, Any]:
    each = findings.each
    age = findings.leading_age
    peers = [label for label in group if label in each]
    labels = extremes(findings, peers, _MOST_RANKED)
    rows = [each[label].final_expectancy(age) for label in labels]
    return {
        "is_cut": len(labels) < len(peers),
        "title": f"{population_words(whole)}: life expectancy at {age} in {year}",
        "names": [_within(whole, label) for label in labels],
        "whole": each[whole].final_expectancy(age)["e"] if whole in each else None,
        **{key: [row[key] for row in rows] for key in ("e", "lower", "upper")},
    }


def _within(whole: Label, label: Label) -> str:
    """Return a population's name without what the name of its group says."""
    return population_words([own for own, shared in zip(label, whole, strict=True) if shared == TOTAL])
