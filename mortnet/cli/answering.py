"""Writes the tables that answer the command's questions."""

import warnings
from dataclasses import replace
from functools import partial

import pandas as pd

from mortnet.actuarial.valuation import value_frame, value_gradient
from mortnet.cli.publishing.outputs import Outputs
from mortnet.cli.requests import Questions
from mortnet.data.labelled import joined_tables, of_each
from mortnet.errors import MortnetWarning, warn
from mortnet.report.findings import Findings, Value, contract_terms, gain_sentence, value_sentences
from mortnet.results.forecast import Forecast
from mortnet.results.populations_forecast import PopulationsForecast
from mortnet.settings.questions import Contract

Tables = dict[str, pd.DataFrame]


def answer(questions: Questions, forecast: Forecast | PopulationsForecast, outputs: Outputs) -> Findings:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MortnetWarning)
        if isinstance(forecast, Forecast):
            tables, findings = _answers(questions, int(forecast.years[0]), forecast)
        else:
            tables, findings = _answers_of_each(questions, forecast)
        if questions.workbook:
            forecast.save_q(outputs.staging / "q.xlsx", kannisto=questions.kannisto)
    for name, table in tables.items():
        outputs.table(f"{name}.csv", table)
    return replace(
        findings, warnings=[str(each.message) for each in caught if each.category is MortnetWarning]
    )


def _answers_of_each(questions: Questions, forecast: PopulationsForecast) -> tuple[Tables, Findings]:
    each, messages = of_each(forecast.items(), partial(_answers, questions, forecast.valuation_year))
    warn(messages)
    gaps = forecast.gaps(questions.causes["age"], kannisto=questions.kannisto)
    tables = joined_tables(forecast.by, {label: own for label, (own, _) in each.items()})
    return tables | {"gaps": gaps}, Findings.among({label: found for label, (_, found) in each.items()}, gaps)


def _answers(questions: Questions, year: int, forecast: Forecast) -> tuple[Tables, Findings]:
    """`year` is that of the contracts that name none."""
    tables: Tables = {}
    kannisto, age, scenario = questions.kannisto, questions.causes["age"], questions.scenario
    findings = Findings.of(forecast, kannisto, **questions.causes)
    tables["life_expectancy"] = findings.expectancy
    tables["life_table"] = forecast.life_table(kannisto=kannisto, **questions.life_table)
    tables["death_distribution"] = forecast.death_distribution()
    tables["gini"] = forecast.gini()
    tables["decomposition"] = findings.decomposition
    tables["gradient"] = forecast.life_expectancy_gradient(age, questions.causes["after"], kannisto=kannisto)
    if forecast.axes.by_cause:
        tables["dying_of"] = forecast.dying_of(age, kannisto=kannisto)

    sentences, asked_values, cases = [], [], {"": forecast}
    if scenario:
        changed = cases["scenario_"] = forecast.scenario(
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
    for asked in questions.contracts:
        contract = asked if asked.year is not None else replace(asked, year=year)
        grid = forecast.surface.grid(kannisto, single=True)
        for prefix, case in cases.items():
            values = _valued(contract, kannisto, case)
            tables[f"{prefix}{contract.kind}"] = values
            sentences += value_sentences(values, contract, forecast.level, scenario=bool(prefix))
        tables[f"{contract.kind}_gradient"] = value_gradient(forecast.surface, contract, grid)
        again = partial(_valued, contract, kannisto)
        asked_values.append(Value(contract.kind, contract_terms(contract), tables[contract.kind], again))
    return tables, replace(
        findings, sentences=sentences, values=asked_values, scenario=cases.get("scenario_")
    )


def _valued(contract: Contract, kannisto: bool, forecast: Forecast) -> pd.DataFrame:
    return value_frame(forecast.surface, contract, kannisto)
