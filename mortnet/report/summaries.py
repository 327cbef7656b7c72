"""The tables of the figures that only a page asks for. The command writes each beside the page."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from mortnet.report.answers import answers
from mortnet.report.assumptions import assumption_table, assumptions
from mortnet.report.chart_data import past_expectancy_table
from mortnet.report.expectancy_table import expectancy_summary
from mortnet.report.experience import actual_expected_by_age
from mortnet.report.findings import Findings
from mortnet.results.forecast_questions import ForecastQuestions

#: The names of those tables.
SUMMARIES = ("assumptions", "life_expectancy_summary", "past_life_expectancy", "actual_expected_by_age")


def with_summaries(
    forecast: ForecastQuestions, findings: Findings, of_fit: Mapping[str, pd.DataFrame]
) -> Findings:
    """Return the findings with every table that the page draws from. `of_fit` are the fit's own tables."""
    tables = {
        "assumptions": assumption_table(
            assumptions(forecast._own), answers(forecast, findings), forecast._by
        ),
        "life_expectancy_summary": expectancy_summary(forecast, findings),
        "past_life_expectancy": past_expectancy_table(forecast, findings),
    }
    # A sum of experiences has a reference, but no ratio of its own.
    if "reference_ratio" in of_fit:
        tables |= {name: of_fit[name] for name in ("reference_ratio", "rating") if name in of_fit}
        cells = of_fit["actual_expected"]
        tables["actual_expected_by_age"] = actual_expected_by_age(cells, forecast._by, forecast.level)
    return replace(findings, tables={**findings.tables, **tables})
