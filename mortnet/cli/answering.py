"""Writes the tables that answer the command's questions."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import pandas as pd

from mortnet.actuarial.health import deaths_frame, standardised_frame
from mortnet.cli.publishing.outputs import Outputs
from mortnet.cli.requests import Questions
from mortnet.cli.valuing import Valuer
from mortnet.data.labelled import Label, joined_tables, of_each
from mortnet.errors import collected_warnings, warn
from mortnet.report.findings import Findings, asked_gain, gain_sentence
from mortnet.results.changes import AnyForecast
from mortnet.results.forecast import Forecast
from mortnet.results.populations_forecast import populations_of

Tables = dict[str, pd.DataFrame]
_Answer = TypeVar("_Answer")


def answer(questions: Questions, forecast: AnyForecast, outputs: Outputs) -> tuple[AnyForecast, Findings]:
    """Write the tables, and return the findings with the forecast, or base table, that they rest on."""
    with collected_warnings() as messages:
        valuer = Valuer(questions, forecast)
        basis = valuer.basis
        tables, findings = _of_each_population(questions, forecast, valuer)
        together = valuer.together()
        tables["life_table"] = basis.life_table(kannisto=questions.kannisto, **questions.life_table)
        if len(indices := forecast.indices()):
            tables["indices"] = indices
        if questions.workbook:
            basis.save_q(outputs.staging / "q.xlsx", kannisto=questions.kannisto)
        if questions.improvements["xtbml"]:
            path = outputs.staging / "improvements.xml"
            years = questions.improvements["years"]
            forecast.save_improvements(path, years, kannisto=questions.kannisto)
    for name, table in (tables | together.tables).items():
        outputs.table(f"{name}.csv", table)
    return basis, replace(
        findings,
        warnings=messages,
        sentences=[*findings.sentences, *together.sentences],
        values=[*findings.values, *together.values],
    )


def _of_each_population(
    questions: Questions, forecast: AnyForecast, valuer: Valuer
) -> tuple[Tables, Findings]:
    """Answer each group of questions in turn. A population that one does not suit still has the others."""
    basis = valuer.basis
    changed = valuer.changed
    own = populations_of(forecast)
    valued = populations_of(basis)
    tables = _for_each(own, lambda label: _of_the_model(questions, own[label]), "the tables of causes")

    def first_findings(label: Label) -> Findings:
        split = None if basis.origin else tables.get(label, {}).get("decomposition")
        return Findings.of(valued[label], questions.kannisto, **questions.causes, split=split)

    findings = _for_each(valued, first_findings, "life expectancy")
    for label, found in findings.items():
        tables.setdefault(label, {})["life_expectancy"] = found.expectancy
    if changed is not None:
        warn(message for message in changed.warnings if message not in basis.warnings)
        under = {label: one for label, one in populations_of(changed).items() if label in findings}
        gains = _for_each(
            under, lambda label: _of_scenario(questions, under[label], findings[label]), "the scenario"
        )
        for label, (more, found) in gains.items():
            tables[label] |= more
            findings[label] = found
    for label, values in _for_each(findings, valuer.contracts, "the values").items():
        tables[label] |= values.tables
        sentences = [*findings[label].sentences, *values.sentences]
        findings[label] = replace(findings[label], sentences=sentences, values=values.values)
    if isinstance(basis, Forecast):
        return tables[()], findings[()]
    gaps = basis.gaps(questions.causes["age"], kannisto=questions.kannisto)
    return joined_tables(basis.by, tables) | {"gaps": gaps}, Findings.among(findings, gaps)


def _for_each(labels: Iterable[Label], work: Callable[[Label], _Answer], scope: str) -> dict[Label, _Answer]:
    found, messages = of_each(((label, label) for label in labels), work, scope)
    warn(messages)
    return found


def _of_the_model(questions: Questions, forecast: Forecast) -> Tables:
    """The tables of one population that a base table leaves as they are."""
    kannisto = questions.kannisto
    causes = questions.causes
    files = questions.files
    tables = {"improvements": forecast.improvements(questions.improvements["years"], kannisto=kannisto)}
    if files.standard:
        tables["standardised"] = standardised_frame(forecast.surface, files.standard, forecast.axes.years)
    if files.population_name:
        tables["expected_deaths"] = deaths_frame(forecast.surface, files.people, None)
    tables["death_distribution"] = forecast.death_distribution()
    tables["gini"] = forecast.gini()
    tables["decomposition"] = forecast.decomposition(**causes, kannisto=kannisto)
    tables["gradient"] = forecast.life_expectancy_gradient(causes["age"], causes["after"], kannisto=kannisto)
    if forecast.axes.by_cause:
        tables["dying_of"] = forecast.dying_of(causes["age"], kannisto=kannisto)
    return tables


def _of_scenario(questions: Questions, changed: Forecast, findings: Findings) -> tuple[Tables, Findings]:
    """Return one population's tables under the scenario, and its findings with the gain."""
    (scenario,) = changed.scenarios
    # The year in which the change is complete is the one that is asked about, even beyond the horizon.
    last = max(int(changed.years[-1]), scenario.by or 0)
    gains = changed.gain(years=(int(changed.years[0]), last), kannisto=questions.kannisto)
    gain = asked_gain(gains, questions.causes["age"], scenario.by)
    sentences = [("scenario", str(scenario)), ("gain", gain_sentence(gain, changed.level))]
    tables = {"scenario": (changed.origin or changed).to_frame(), "scenario_gain": gains}
    return tables, replace(findings, scenario=changed, gain=float(gain["gain"]), sentences=sentences)
