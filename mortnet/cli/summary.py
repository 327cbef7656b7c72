"""The terminal's summary of a forecast or a backtest, in the order of the report's page."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortnet.cli.describe import Lines
from mortnet.core.registry import STANDARD_TABLE
from mortnet.data.labelled import Label, is_sum, name_of
from mortnet.errors import counted
from mortnet.evaluation.backtest import Backtest
from mortnet.report.expectancy_table import extremes
from mortnet.report.findings import Findings, leading
from mortnet.report.model_section import model_notes, without_repeated_labels
from mortnet.report.verdict import verdict
from mortnet.report.words import shown_horizons
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.settings.published import SHOWN, Published

# The labels of a forecast's lines in their order. The lines of any other label are the model's own.
_ORDER = (
    *("portfolio", "annuity", "insurance", "stresses", "reference", "rating", "payments", "analysis"),
    *("scenario", "gain", "averted", "people"),
    *("scale", "capital", "changes", "premature", "excess", "smr", "influence", "forecast"),
)
_NOT_CALIBRATED = (
    "the model's own, which tend to be too narrow; calibrate=true sets them from its past errors"
)


def forecast_summary(forecast: ForecastQuestions, findings: Findings, search: Lines, inputs: Lines) -> Lines:
    """Return what was asked for, then life expectancy, then the lines on the `inputs`, and the model last."""
    notes = model_notes(forecast._own)
    results = [
        *_with_every_label(findings.sentences),
        *(note for note in notes if note[0] in _ORDER),
        *(("influence", each.sentence) for each in findings.explanations),
        *(("forecast", line) for line in _expectancy_lines(forecast, findings)),
    ]
    results.sort(key=lambda line: _ORDER.index(line[0]))
    of_model = [*_model_lines(forecast), *(note for note in notes if note[0] not in _ORDER)]
    return [*without_repeated_labels(results), *inputs, *search, *without_repeated_labels(of_model)]


def _with_every_label(lines: Lines) -> Lines:
    """Give each line that has no label that of the line before it."""
    labelled: Lines = []
    for label, text in lines:
        labelled.append((label or labelled[-1][0], text))
    return labelled


def _expectancy_lines(forecast: ForecastQuestions, findings: Findings) -> list[str]:
    age = findings.last.final_expectancy(findings.leading_age)["age"]
    kind = "life expectancy" if forecast._is_closed or findings.last.kannisto else "truncated life expectancy"
    subject = f"{kind} at {age} in {forecast.years[-1]}" + (
        ", on the base table" if forecast._is_rebased else ""
    )
    scope = ", for estimation error only" if forecast._fit.model.estimation_error_only else ""
    scope = ", calibrated" if forecast.calibrated else scope

    def figure(label: Label, scope: str = "") -> str:
        row = findings.each[label].final_expectancy(age)
        return (
            f"{row['e']:.2f} ({forecast.level:g}% interval {row['lower']:.2f} to {row['upper']:.2f}{scope})"
        )

    if not forecast._by:
        return [f"{subject}: {figure((), scope)}"]
    named = {label: name_of(label) for label in leading([*findings.each])}
    if len(named) < len(findings.each):
        lowest, highest = extremes(findings, (label for label in findings.each if not is_sum(label)), 2)
        named |= {lowest: f"lowest, {name_of(lowest)}", highest: f"highest, {name_of(highest)}"}
    return [subject + scope, *(f"{name}: {figure(label)}" for label, name in named.items())]


def _model_lines(forecast: ForecastQuestions) -> Lines:
    fit = forecast._own.fit
    state = "converged in" if fit.converged else "did NOT converge in"
    ahead = "" if forecast.converged else "; its forecast did NOT converge"
    lines = [("model", f"{fit.model.name}, {state} {counted(fit.iterations, 'iteration')}{ahead}")]
    if not forecast.calibrated and fit.model.name != STANDARD_TABLE:
        lines.append(("intervals", _NOT_CALIBRATED))
    return lines


def backtest_summary(backtest: Backtest, published: Published | None, options: Mapping[str, Any]) -> Lines:
    """Return which model won, whether by more than chance, whether its intervals held, and the errors."""
    found = verdict(backtest, {model: model for model in backtest.models}, options)
    lines = [
        *(("best", text) for text in found.winner),
        *(("chance", text) for text in found.chance),
        *(("intervals", text) for text in found.intervals),
    ]
    if options["intervals"] and options["interval"] != "observed":
        lines.append(("intervals", "interval=observed is the fair test of them"))
    lines = without_repeated_labels(lines)
    for metric in (published and published.figures) or ["log_mse"]:
        lines += _errors_by_horizon(backtest, metric, published)
    origins = " to ".join(map(str, dict.fromkeys([backtest.origins[0], backtest.origins[-1]])))
    return [*lines, ("origins", f"{origins}, in {backtest.seconds:.0f} s")]


def _errors_by_horizon(backtest: Backtest, metric: str, published: Published | None) -> Lines:
    shown = SHOWN[metric]
    errors = shown.factor * backtest.by_horizon(metric)
    scored: list[int] = [int(horizon) for horizon in errors.columns]
    rows: list[tuple[str, list[float]]] = []
    for model in errors.index:
        theirs = published.row(metric, model, scored) if published else None
        if theirs or metric == "log_mse":
            rows += [(model, errors.loc[model].tolist()), *([("  published", theirs)] if theirs else [])]
    horizons = shown_horizons(scored)
    width = max(len(label) for label, _ in [("horizon", None), *rows])

    def cells(values: list[float]) -> str:
        chosen = [*(values[scored.index(h)] for h in horizons), float(np.mean(values))]
        return "".join(f" {'-':>7}" if np.isnan(value) else f" {value:7.{shown.digits}f}" for value in chosen)

    return [
        (
            "errors",
            f"{shown.factor} times the {shown.words}"
            + (", as a mean over the populations" if backtest.by else "")
            + (f"; published: {published.source}" if published else ""),
        ),
        ("", "horizon".ljust(width) + "".join(f" {horizon:>7}" for horizon in (*horizons, "mean"))),
        *(("", label.ljust(width) + cells(values)) for label, values in rows),
    ]
