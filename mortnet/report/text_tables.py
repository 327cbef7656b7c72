"""The result tables as a page shows them: rows of text under plain headings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from mortnet.data.labelled import Label
from mortnet.report.answers import CONTRACT_FORMS, Answer
from mortnet.report.experience import ALL_AGES
from mortnet.report.findings import Findings, leading
from mortnet.report.numbers import MISSING, amount, count, number, span
from mortnet.report.rows import Row, records, rows_by_population
from mortnet.report.words import capitalised, cause_words, population_words

# A longer table is cut, and says so.
_MOST_ROWS = 60
# Cash flows are listed for each of so many first years, and then for every tenth up to the last that matters.
_FIRST_YEARS = 3
_VISIBLE_SHARE = 0.01
_MOST_CAUSES = 6
_RISKS = {"trend": "Future death rates", "lives": "Chance of who dies when", "both": "Both together"}
_STRESSES = {
    "interest": "Interest",
    "inflation": "Inflation",
    "mortality": "Death rates",
    "life_expectancy": "Life expectancy",
}


@dataclass(frozen=True)
class Cell:
    """A figure, with smaller text such as its interval."""

    text: str
    detail: str = ""


@dataclass(frozen=True)
class TextTable:
    """A table whose first column names its rows."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Cell | str]]
    #: The position of a row that stands out, such as the case that is assumed.
    marked: int | None = None
    #: The number of rows that there was no room for.
    left_out: int = 0

    @classmethod
    def cut(cls, headings: Sequence[str], rows: Sequence[Sequence[Cell | str]]) -> "TextTable":
        return cls(headings, rows[:_MOST_ROWS], left_out=max(0, len(rows) - _MOST_ROWS))


def banded(row: Row | None, name: str, shown: Callable[[float], str] = number) -> Cell:
    """Return a row's figure with any interval, or a dash if there is no row."""
    if row is None:
        return Cell(MISSING)
    has_interval = not pd.isna(row.get("lower"))
    return Cell(shown(row[name]), span(shown(row["lower"]), shown(row["upper"])) if has_interval else "")


def _form(form: str) -> Callable[[float], str]:
    return partial(number, form=form)


def _population(row: Row, by: Sequence[str]) -> list[str]:
    """Return the name of a row's population as a list, which is empty if the row has none."""
    label: Label = tuple(row[name] for name in by if not pd.isna(row.get(name)))
    return [population_words(label)] if label else []


def assumption_cases(table: pd.DataFrame, answers: Sequence[Answer], assumed: int) -> TextTable:
    """Lay out one assumption's rows of `assumptions.csv`, with a column for each answer."""
    rows = []
    for position, (case, own) in enumerate(table.groupby("case", sort=False)):
        cells = [
            Cell(answer.shown(row["value"]), "" if position == assumed else number(row["relative"], "+.1%"))
            if pd.notna(row["value"])
            else Cell("no answer")
            for answer, row in zip(answers, records(own), strict=True)
        ]
        rows.append([str(case), *cells])
    headings = [", ".join(filter(None, [each.name, each.population])) for each in answers]
    return TextTable(["", *headings], rows, assumed)


def stresses(table: pd.DataFrame, value: float) -> TextTable:
    """Lay out `portfolio_stresses.csv`, without the improvements, which stand with their assumption."""
    rows: list[list[Cell | str]] = [
        [f"{name} {row['stress']}", Cell(amount(row["value"], value), number(row["relative"], "+.1%"))]
        for row in records(table)
        if (name := _STRESSES.get(row["assumption"]))
    ]
    return TextTable(["", "Value of the portfolio"], rows)


def risks(table: pd.DataFrame, value: float, level: float) -> TextTable:
    rows = [
        [_RISKS[row["risk"]], span(amount(row["lower"], value), amount(row["upper"], value))]
        for row in records(table)
    ]
    return TextTable(["Risk", f"{level:g}% interval"], rows)


def cash_flows(table: pd.DataFrame) -> TextTable:
    largest = table["payments"].max()
    shown = partial(amount, like=largest)
    rows: list[list[Cell | str]] = [
        [str(row["year"]), banded(row, "payments", shown), shown(row["present_value"])]
        for at, row in enumerate(records(table))
        if at < _FIRST_YEARS or (row["year"] % 10 == 0 and row["payments"] >= _VISIBLE_SHARE * largest)
    ]
    return TextTable(["Year from", "Expected payments", "Present value"], rows)


def analysis_of_change(table: pd.DataFrame) -> TextTable:
    opening = table["value"].iloc[0]
    rows = [
        [
            capitalised(row["step"].replace("_", " ")),
            "" if row["step"] in ("opening", "closing") else amount(row["change"], opening, signed=True),
            amount(row["value"], opening),
        ]
        for row in records(table)
    ]
    return TextTable(["Step", "Change", "Value"], rows, len(rows) - 1)


def actual_expected(table: pd.DataFrame, by: Sequence[str]) -> TextTable:
    """Lay out the rows of all ages together in `actual_expected_by_age.csv`."""
    rows: list[list[Cell | str]] = [
        [
            *(_population(row, by) or ["All ages"]),
            *(number(row[name], ",.0f") for name in ("actual", "expected")),
            banded(row, "ratio", _form(".1%")),
        ]
        for row in records(table[table["ages"] == ALL_AGES])
    ]
    return TextTable.cut(["", "Actual deaths", "Expected deaths", "Actual over expected"], rows)


def contracts(findings: Findings, kind: str, by: Sequence[str]) -> TextTable:
    """Lay out the values of one kind of contract, for every age and each leading population."""
    shown = _form(CONTRACT_FORMS[kind])
    rows: list[list[Cell | str]] = []
    has_scenario = False
    for label in leading([*findings.each]):
        for value in (value for value in findings.each[label].values if value.kind == kind):
            changed = None if value.scenario is None else records(value.scenario)
            has_scenario = has_scenario or changed is not None
            for at, row in enumerate(records(value.table)):
                name = ", ".join([*([population_words(label)] if by else []), f"aged {row['age']:g}"])
                under_scenario = [banded(changed[at], "value", shown)] if changed else []
                rows.append([capitalised(name), banded(row, "value", shown), *under_scenario])
    return TextTable.cut(["", "Value", *["Under the scenario"] * has_scenario], rows)


def _subject(kind: str, row: Row, by: Sequence[str]) -> str:
    age = "" if pd.isna(row.get("age")) else f" at {row['age']:g}"
    return ", ".join(
        [f"{capitalised(kind.replace('_', ' '))}{age} in {row['year']:.0f}", *_population(row, by)]
    )


def _value_words(kind: str, value: float, like: float) -> str:
    return amount(value, like) if kind == "portfolio" else number(value, CONTRACT_FORMS.get(kind, ".2f"))


def capital(table: pd.DataFrame, by: Sequence[str]) -> TextTable:
    rows: list[list[Cell | str]] = [
        [
            _subject(row["measure"], row, by),
            Cell(number(row["one_year"], ".1%"), f"standard error {number(row['one_year_se'], '.2%')}"),
            *(number(row[name], ".1%") for name in ("run_off", "stress")),
        ]
        for row in records(table)
    ]
    return TextTable.cut(["", "Over one year", "Over the run-off", "Standard stress"], rows)


def changes(table: pd.DataFrame, by: Sequence[str]) -> TextTable:
    rows = [
        [
            _subject(row["measure"], row, by),
            *(_value_words(row["measure"], row[name], row["after"]) for name in ("before", "after")),
            number(row["relative"], "+.1%"),
        ]
        for row in records(table[::-1])
    ]
    return TextTable.cut(["", "Earlier fit", "This fit", "Change"], rows)


def under_a_scale(findings: Findings, by: Sequence[str]) -> TextTable:
    """Lay out the values under a published improvement scale."""
    rows = [
        [_subject(kind, row, by), _value_words(kind, row["value"], row["value"])]
        for kind in ("portfolio", *CONTRACT_FORMS)
        if f"scale_{kind}" in findings.tables
        for row in records(findings.tables[f"scale_{kind}"])
    ]
    return TextTable.cut(["", "Value"], rows)


def averted_by_cause(cumulative: pd.DataFrame, by: Sequence[str]) -> TextTable:
    """Lay out the deaths averted up to the last year in the whole: for the causes that move most, and all."""
    *_, whole = rows_by_population(cumulative, by).values()
    *causes, total = records(whole[whole["year"] == whole["year"].max()])
    largest = sorted(causes, key=lambda row: -abs(row["averted"]))[:_MOST_CAUSES]
    shown = partial(count, like=max(abs(row["averted"]) for row in [*largest, total]))
    rows: list[list[Cell | str]] = [
        [cause_words(row["cause"]), banded(row, "averted", shown)] for row in [*largest, total]
    ]
    return TextTable(["Cause", f"Deaths averted up to {total['year']}"], rows, len(rows) - 1)
