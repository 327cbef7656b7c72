"""The answers that a job was asked for, as columns of `sweep.csv`."""

from collections.abc import Sequence

import pandas as pd

from mortnet.data.labelled import name_of
from mortnet.report.findings import Findings, Value, leading
from mortnet.report.scenario import Gain

# The numbers of deaths, each from the last row of a table: that of the whole in, or up to, the last year.
_COUNTS = {
    "projected_deaths": ("projected_deaths", "deaths"),
    "deaths_averted": ("deaths_averted_cumulative", "averted"),
    "excess_deaths": ("excess_deaths_cumulative", "excess"),
}


def asked_figures(findings: Findings) -> dict[str, float]:
    """Return the figures. The last population's have the plain names, and other leading ones' add theirs."""
    *others, last = findings.each
    figures = _figures([*findings.each[last].values, *findings.values], findings.each[last].gain)
    for label in (label for label in leading([*findings.each]) if label in others):
        own = _figures(findings.each[label].values, findings.each[label].gain)
        figures |= {f"{name}[{name_of(label)}]": figure for name, figure in own.items()}
    return figures | {
        name: float(findings.tables[table][column].iloc[-1])
        for name, (table, column) in _COUNTS.items()
        if table in findings.tables
    }


def _figures(values: Sequence[Value], gain: Gain | None) -> dict[str, float]:
    figures = {name: x for value in values for name, x in _columns(value.kind, value.table).items()}
    if gain is not None:
        figures["gain"] = gain.headline["gain"]
    for value in values:
        if value.scenario is not None:
            figures |= _columns(f"scenario_{value.kind}", value.scenario, ("value",))
    return figures


def _columns(
    kind: str, table: pd.DataFrame, columns: tuple[str, ...] = ("value", "lower", "upper", "quantile_995")
) -> dict[str, float]:
    """Return a table's figures by name.

    An age is named only among several, so that a swept one makes rows.
    """
    names = [kind] if len(table) == 1 else [f"{kind}_{age}" for age in table["age"]]
    return {
        name if column == "value" else f"{name}_{column}": float(row[column])
        for name, row in zip(names, table.to_dict("records"), strict=True)
        for column in columns
    }
