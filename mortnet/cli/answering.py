"""Answers the command's questions, and writes their tables.

All the questions are put to one population before the next. So its paths and its life tables are made once,
and memory holds those of a few populations at a time.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from mortnet.actuarial import health, improvements, life_tables, lifespans, valuation
from mortnet.cli.explaining import write_influence, write_sensitivities
from mortnet.cli.health_answers import answer_health
from mortnet.cli.requests import Questions
from mortnet.cli.table_options import TableWriter
from mortnet.cli.valuing import Valuer
from mortnet.data.labelled import Attempts, Label, Table, labelled_table
from mortnet.errors import collected_warnings, warn
from mortnet.progress import tracked
from mortnet.report.findings import Findings, PopulationFindings, shown_ages
from mortnet.report.influence import usual_quantity
from mortnet.report.scenario import Gain
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.gaps import Gaps

Tables = dict[str, Table]


def answer(
    questions: Questions, forecast: ForecastQuestions, writer: TableWriter, folder: Path
) -> tuple[ForecastQuestions, Findings]:
    """Write the tables, and return the findings with the forecast, or base table, that they rest on."""
    with collected_warnings() as notices:
        valuer = Valuer(questions, forecast, writer.wants)
        answers = _Answers(questions, forecast, valuer, writer)
        findings = answers.of_each_population()
        together = valuer.together()
        of_health, projection = answer_health(questions, valuer.basis, valuer.changed, writer.wants)
        write_sensitivities(valuer.basis, valuer.quantities, writer)
        if questions.influence:
            usual = usual_quantity(valuer.basis, questions.causes["age"], questions.kannisto)
            explained = write_influence(valuer.basis, valuer.quantities or {"expectancy": usual}, writer)
            findings = replace(findings, explanations=explained)
        if len(indices := forecast.indices()):
            writer.write("indices", indices)
        if questions.workbook:
            valuer.basis.save_q(folder / "q.xlsx", kannisto=questions.kannisto)
        if questions.improvements["xtbml"]:
            years = questions.improvements["years"]
            forecast.save_improvements(folder / "improvements.xml", years, kannisto=questions.kannisto)
    for name in tracked([*answers.tables], "tables", shown=forecast._shows_progress):
        writer.write(name, labelled_table(forecast._by, answers.tables.pop(name).items()))
    if forecast._by:
        writer.write("gaps", findings.gaps)
    for name, table in (together.tables | of_health.tables).items():
        writer.write(name, table)
    for name, text in together.files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return valuer.basis, replace(
        findings,
        notices=notices,
        values=together.values,
        shared=[*together.sentences, *of_health.sentences],
        projection=projection,
        tables=together.tables | of_health.tables,
        inputs=questions.files.readings(),
    )


class _Answers:
    """Answers the questions in groups. A population that one group does not suit still has the others."""

    def __init__(
        self, questions: Questions, forecast: ForecastQuestions, valuer: Valuer, writer: TableWriter
    ) -> None:
        self._questions = questions
        self._forecast = forecast
        self._valuer = valuer
        self._writer = writer
        self._findings: dict[Label, PopulationFindings] = {}
        #: The tables by their name, and then by population.
        self.tables: dict[str, dict[Label, Table]] = defaultdict(dict)

    def of_each_population(self) -> Findings:
        basis, changed = self._valuer.basis, self._valuer.changed
        under_scenario = {} if changed is None else changed._populations
        groups: list[tuple[Attempts[Tables], Callable[[Label], Tables], Callable[[Label], bool]]] = [
            (Attempts("the tables of causes"), self._of_the_model, self._forecast._populations.__contains__),
            (Attempts("life expectancy"), self._expectancy, basis._populations.__contains__),
            (
                Attempts("the scenario"),
                self._of_scenario,
                lambda label: label in under_scenario and label in self._findings,
            ),
            (Attempts("the values"), self._values, self._findings.__contains__),
            (Attempts(), self._life_table, basis._populations.__contains__),
        ]
        gaps = Gaps(basis, self._questions.causes["age"], self._questions.kannisto)
        for label in tracked([*self._forecast._populations], "life tables", shown=basis._shows_progress):
            for attempts, group, applies in groups:
                if applies(label):
                    attempts.listen(label, group, label)
                for name, table in attempts.results.get(label, {}).items():
                    self.tables[name][label] = table
            gaps.add(label)
        for attempts, _, _ in groups:
            warn(attempts.notices())
        return Findings(
            self._findings, gaps.table(), shown_ages(basis, has_book=bool(self._questions.book_terms))
        )

    def _of_the_model(self, label: Label) -> Tables:
        """Return the tables that a base table leaves as they are."""
        population = self._forecast._populations[label]
        surface = population.surface
        kannisto, files = self._questions.kannisto, self._questions.files
        age, before, after = (self._questions.causes[key] for key in ("age", "before", "after"))
        years = self._questions.improvements["years"]
        asked: dict[str, Callable[[], Table]] = {
            "improvements": lambda: improvements.improvements(population.steady, years, kannisto),
            "death_distribution": lambda: lifespans.death_distribution(surface),
            "gini": lambda: lifespans.gini(surface),
            "decomposition": lambda: life_tables.decomposition(surface, before, after, age, kannisto),
            "gradient": lambda: valuation.expectancy_gradient(surface, age, after, kannisto),
        }
        if (standard := files.standard) is not None:
            asked["standardised"] = lambda: health.standardised(surface, standard, None)
        if files.population_name:
            asked["expected_deaths"] = lambda: health.expected_deaths(surface, files.people, None)
        if (until := self._questions.causes["until"]) is not None or population.axes.by_cause:
            asked["dying_of"] = lambda: life_tables.dying_of(surface, age, None, kannisto, until)
        return {name: make() for name, make in asked.items() if self._writer.wants(name)}

    def _expectancy(self, label: Label) -> Tables:
        population = self._valuer.basis._populations[label]
        known = None if population.origin else self.tables.get("decomposition", {}).get(label)
        assert known is None or isinstance(known, dict)
        age, before, after = (self._questions.causes[key] for key in ("age", "before", "after"))
        findings = PopulationFindings.of(population, self._questions.kannisto, age, before, after, known)
        self._findings[label] = findings
        return {"life_expectancy": findings.expectancy}

    def _of_scenario(self, label: Label) -> Tables:
        """Return the tables under the scenario, and add its gain to the population's findings."""
        assert self._valuer.changed is not None
        changed = self._valuer.changed._populations[label]
        (scenario,) = changed.case.scenarios
        gain = Gain.of(changed, self._questions.causes["age"], self._questions.kannisto)
        sentences = [("scenario", str(scenario)), ("gain", gain.sentence(self._forecast.level))]
        self._findings[label] = replace(self._findings[label], gain=gain, sentences=sentences)
        return {"scenario": changed.own.rate_columns(), "scenario_gain": gain.table}

    def _values(self, label: Label) -> Tables:
        """Return the tables of the contracts, and add their values to the population's findings."""
        values = self._valuer.contracts(label)
        findings = self._findings[label]
        sentences = [*findings.sentences, *values.sentences]
        self._findings[label] = replace(findings, sentences=sentences, values=values.values)
        return {**values.tables}

    def _life_table(self, label: Label) -> Tables:
        if not self._writer.wants("life_table"):
            return {}
        surface = self._valuer.basis._populations[label].surface
        asked = self._questions.life_table
        return {"life_table": life_tables.life_table(surface, kannisto=self._questions.kannisto, **asked)}
