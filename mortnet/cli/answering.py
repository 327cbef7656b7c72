"""Writes the tables that answer the command's questions."""

import re
import warnings
from dataclasses import replace

import pandas as pd

from mortnet.actuarial.health import deaths_frame, standardised_frame
from mortnet.cli.publishing.outputs import Outputs
from mortnet.cli.requests import Questions
from mortnet.cli.valuing import Valuer
from mortnet.data.labelled import Label, joined_tables, of_each
from mortnet.errors import MortnetWarning, warn
from mortnet.report.findings import Findings, gain_sentence
from mortnet.results.forecast import Forecast
from mortnet.results.populations_forecast import PopulationsForecast, populations_of

Tables = dict[str, pd.DataFrame]
_LONGEST_NAME = 60


def answer(questions: Questions, forecast: Forecast | PopulationsForecast, outputs: Outputs) -> Findings:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MortnetWarning)
        valuer = Valuer(questions, forecast)
        # First, so that a bad row of a book is refused before the rest is worked out.
        together = valuer.together()
        if isinstance(forecast, Forecast):
            tables, findings = _answers(questions, valuer, (), forecast)
        else:
            tables, findings = _answers_of_each(questions, valuer, forecast)
        tables["life_table"] = valuer.basis.life_table(kannisto=questions.kannisto, **questions.life_table)
        if len(indices := forecast.indices()):
            tables["indices"] = indices
        if questions.workbook:
            valuer.basis.save_q(outputs.staging / "q.xlsx", kannisto=questions.kannisto)
        if questions.improvements["xtbml"]:
            _save_scales(questions, forecast, outputs)
    for name, table in (tables | together.tables).items():
        outputs.table(f"{name}.csv", table)
    return replace(
        findings,
        warnings=[str(each.message) for each in caught if each.category is MortnetWarning],
        sentences=[*findings.sentences, *together.sentences],
        values=[*findings.values, *together.values],
    )


def _save_scales(questions: Questions, forecast: Forecast | PopulationsForecast, outputs: Outputs) -> None:
    """A file for each population, with a number if two have like names."""
    names: set[str] = set()
    for number, (label, one) in enumerate(populations_of(forecast).items()):
        name = re.sub(r"\W+", "_", "_".join(("improvements", *label)))[:_LONGEST_NAME]
        name += f"-{number}" if name.casefold() in names else ""
        names.add(name.casefold())
        one.save_improvements(
            outputs.staging / f"{name}.xml", questions.improvements["years"], kannisto=questions.kannisto
        )


def _answers_of_each(
    questions: Questions, valuer: Valuer, forecast: PopulationsForecast
) -> tuple[Tables, Findings]:
    each, messages = of_each(
        ((label, label) for label in forecast),
        lambda label: _answers(questions, valuer, label, forecast[label]),
    )
    warn(messages)
    gaps = forecast.gaps(questions.causes["age"], kannisto=questions.kannisto)
    tables = joined_tables(forecast.by, {label: own for label, (own, _) in each.items()})
    return tables | {"gaps": gaps}, Findings.among({label: found for label, (_, found) in each.items()}, gaps)


def _answers(
    questions: Questions, valuer: Valuer, label: Label, forecast: Forecast
) -> tuple[Tables, Findings]:
    tables: Tables = {}
    kannisto, age, scenario, files = (
        questions.kannisto,
        questions.causes["age"],
        questions.scenario,
        questions.files,
    )
    findings = Findings.of(forecast, kannisto, **questions.causes)
    tables["life_expectancy"] = findings.expectancy
    tables["improvements"] = forecast.improvements(questions.improvements["years"], kannisto=kannisto)
    if files.standard:
        tables["standardised"] = standardised_frame(forecast.surface, files.standard, forecast.axes.years)
    if files.population_name:
        tables["expected_deaths"] = deaths_frame(forecast.surface, files.people, None)
    tables["death_distribution"] = forecast.death_distribution()
    tables["gini"] = forecast.gini()
    tables["decomposition"] = findings.decomposition
    tables["gradient"] = forecast.life_expectancy_gradient(age, questions.causes["after"], kannisto=kannisto)
    if forecast.axes.by_cause:
        tables["dying_of"] = forecast.dying_of(age, kannisto=kannisto)

    sentences, changed = [], None
    if scenario:
        changed = forecast.scenario(
            scenario.causes,
            scenario.change,
            by=scenario.by,
            ages=scenario.ages,
            relative_to=scenario.relative_to,
        )
        # The year in which the change is complete is the one that is asked about, even beyond the horizon.
        last = max(int(forecast.years[-1]), scenario.by or 0)
        gain = changed.gain(years=(int(forecast.years[0]), last), kannisto=kannisto)
        tables["scenario"] = changed.to_frame()
        tables["scenario_gain"] = gain
        sentences += [
            ("scenario", str(scenario)),
            ("gain", gain_sentence(gain, age, scenario.by, forecast.level)),
        ]
    valued = valuer.contracts(label)
    return tables | valued.tables, replace(
        findings, sentences=[*sentences, *valued.sentences], values=valued.values, scenario=changed
    )
