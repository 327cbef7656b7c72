"""The answers that a job was asked for, as columns of `sweep.csv`."""

import pandas as pd

from mortnet.cli.requests import Questions
from mortnet.data.labelled import name_of
from mortnet.report.findings import Findings, leading
from mortnet.report.point_forecasts import point_forecast, quietly


def asked_figures(findings: Findings, questions: Questions) -> dict[str, float]:
    """Of several populations, the last has the plain names, and the other `leading` ones theirs after it."""
    if not findings.each:
        return _of_one(findings, questions)
    *others, last = findings.each
    figures = {name: x for value in findings.values for name, x in _columns(value.kind, value.table).items()}
    figures |= _of_one(findings.each[last], questions)
    for label in (label for label in leading([*findings.each]) if label in others):
        own = _of_one(findings.each[label], questions)
        figures |= {f"{name}[{name_of(label)}]": figure for name, figure in own.items()}
    return figures


def _of_one(findings: Findings, questions: Questions) -> dict[str, float]:
    figures = {name: x for value in findings.values for name, x in _columns(value.kind, value.table).items()}
    if findings.scenario and questions.scenario:
        changed, years = point_forecast(findings.scenario), findings.scenario.years
        year = max(questions.scenario.by or int(years[-1]), int(years[0]))
        with quietly():
            gain = changed.gain(questions.causes["age"], year, kannisto=findings.kannisto)
            figures["gain"] = float(gain["gain"].iloc[0])
            for value in findings.values:
                figures |= _columns(f"scenario_{value.kind}", value.again(changed), ("value",))
    return figures


def _columns(
    kind: str, table: pd.DataFrame, columns: tuple[str, ...] = ("value", "lower", "upper", "quantile_995")
) -> dict[str, float]:
    """The age is in the name only if there are several, so that a swept age makes rows, not columns."""
    names = [kind] if len(table) == 1 else [f"{kind}_{age}" for age in table["age"]]
    return {
        name if column == "value" else f"{name}_{column}": float(row[column])
        for name, row in zip(names, table.to_dict("records"), strict=True)
        for column in columns
    }
