"""Projections and public-health measures in words, for the terminal and the pages alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from mortnet.data.axes import TOTAL
from mortnet.data.labelled import name_of
from mortnet.report.findings import leading
from mortnet.report.numbers import number
from mortnet.report.rows import rows_by_population
from mortnet.results.population_projection import PopulationProjection

# The year of the Sustainable Development Goals' targets.
_TARGET_YEAR = 2030


def lines_of_each(
    by: Sequence[str], table: pd.DataFrame, lines: Callable[[pd.DataFrame], list[str]]
) -> list[str]:
    """Return the `lines` of each leading population's rows, after its name."""
    groups = rows_by_population(table, by)
    return [
        f"{name_of(label)}: {line}" if label else line
        for label in leading([*groups])
        for line in lines(groups[label])
    ]


def projection_lines(projection: PopulationProjection) -> list[str]:
    def people(rows: pd.DataFrame) -> list[str]:
        first, last = rows.iloc[0], rows.iloc[-1]
        then = _banded(last, "population", projection.level)
        return [f"{first['population']:,.0f} on 1 January {first['year']:.0f}; in {last['year']:.0f}: {then}"]

    def deaths(rows: pd.DataFrame) -> list[str]:
        last = rows.iloc[-1]
        return [f"deaths in {last['year']}: {_banded(last, 'deaths', projection.level)}"]

    by = projection._by
    return [
        f"projected from {projection._in_brief()}",
        *lines_of_each(by, projection.totals(), people),
        *lines_of_each(by, projection.deaths(), deaths),
    ]


def averted_lines(cumulative: pd.DataFrame, level: float) -> list[str]:
    """Say how many deaths a scenario averts up to the last year, and how many move to other causes."""
    last = cumulative[cumulative["year"] == cumulative["year"].max()]
    total = last.iloc[-1]
    lines = [f"deaths up to {total['year']}: {_banded(total, 'averted', level)}"]
    causes = last.loc[last["cause"] != TOTAL, "averted"]
    if total["averted"] > 0 and (causes < 0).any():
        fewer, more = causes[causes > 0].sum(), -causes[causes < 0].sum()
        lines.append(f"{fewer:,.0f} fewer of some causes, and {more:,.0f} more of others")
    return lines


def excess_lines(cumulative: pd.DataFrame, level: float) -> list[str]:
    total = cumulative.iloc[-1]
    years = "-".join(map(str, dict.fromkeys([cumulative["year"].iloc[0], total["year"]])))
    share = f", or {number(total['excess'] / total['expected'], '+.1%')}" if total["expected"] else ""
    return [f"deaths in {years}: {_banded(total, 'excess', level)}{share}"]


def premature_line(rows: pd.DataFrame, level: float) -> str:
    """Give the probability in the year of the UN's target, or else in the year nearest to it."""
    row = rows.iloc[int((rows["year"] - _TARGET_YEAR).abs().argmin())]
    line = f"in {row['year']:.0f}: {_banded(row, 'probability', level, '.1%')}"
    if "chance" not in row:
        return line
    # The paths cannot show that anything is certain.
    chance = (
        "under 1%" if row["chance"] < 0.01 else "over 99%" if row["chance"] > 0.99 else f"{row['chance']:.0%}"
    )
    return f"{line}; the chance of {row['target']:.1%} or less is {chance}"


def ratio_line(rows: pd.DataFrame, level: float) -> str:
    row = rows.iloc[0]
    ratio = _banded(row, "ratio", level, ".3f")
    return f"{row['deaths']:,.0f} deaths, and {row['expected']:,.1f} expected: {ratio}"


def _banded(row: "Mapping[str, Any] | pd.Series[Any]", name: str, level: float, form: str = ",.0f") -> str:
    value, lower, upper = (number(row[column], form) for column in (name, "lower", "upper"))
    return f"{value} ({level:g}% interval {lower} to {upper})"
