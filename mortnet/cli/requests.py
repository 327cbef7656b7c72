"""What the command was asked of its forecast, checked. Nothing here imports torch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mortnet.actuarial.inputs.book import Book
from mortnet.actuarial.inputs.book_places import placed
from mortnet.actuarial.inputs.table_cells import TableQuestion, contract_cells
from mortnet.cli.health_keys import GROUPS as HEALTH_GROUPS
from mortnet.cli.health_keys import HealthKeys
from mortnet.cli.user_tables import UserTables
from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import TOTAL
from mortnet.data.container import MortalityData, reindex
from mortnet.data.labelled import Label, attempted, label_among
from mortnet.data.periods import chosen_years, period_of, scenario_cells
from mortnet.data.pooling import reported_sums, sex_of_sum
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.settings import catalogue
from mortnet.settings.book_terms import BookTerms
from mortnet.settings.questions import (
    FLAG,
    REFITS_RULE,
    YEAR,
    Contract,
    Scenario,
    checked_title,
    optional,
)

_GROUPS = (
    *("kannisto", "life_table", "annuity", "insurance", "scenario", "causes", "workbook", "portfolio"),
    *("base_table", "improvements", "capital", "compare", "standard", "population", "influence"),
    *("standard_table", "population_table", "interest_table", "inflation_table"),
    *("births_table", "migration_table", "scenario_table", "years_lost_table", *HEALTH_GROUPS),
)


@dataclass(frozen=True)
class Questions:
    kannisto: bool
    workbook: bool
    influence: bool
    #: The keywords of `Forecast.life_table`; and the keys of the tables of causes.
    life_table: Mapping[str, Any]
    causes: Mapping[str, Any]
    contracts: tuple[Contract, ...]
    scenario: Scenario | None
    files: UserTables
    book_terms: BookTerms | None
    #: The `years` of the improvements, and whether they are written as `xtbml`.
    improvements: Mapping[str, Any]
    #: The number of refits for the value at risk, if it is asked for.
    refits: int | None
    #: The title of the report, in place of the name that the data give.
    title: str | None
    health: HealthKeys

    @classmethod
    def of(cls, config: Mapping[str, Any], task: str) -> "Questions":
        defaults = catalogue.main_config()
        asked = [key for key in _GROUPS if config[key] != defaults[key]]
        unanswered = [
            key for key in asked if task == "backtest" or (task == "experience" and key != "base_table")
        ]
        if unanswered:
            raise MortnetError(f"{unanswered[0]} is for the tasks forecast and tune, not {task}")
        capital = config["capital"]
        if "capital" in asked and not {"annuity", "insurance", "portfolio"} & set(asked):
            raise MortnetError(
                "capital is that of a value; add annuity.age= and annuity.interest=, or a portfolio"
            )
        refits = REFITS_RULE.check("capital.refits", capital["refits"])
        FLAG.check("capital.one_year", capital["one_year"])
        FLAG.check("improvements.xtbml", config["improvements"]["xtbml"])
        files = UserTables.of(config)
        # To be inspected, a table needs no year or interest, and may be named as the data are.
        if task != "inspect":
            files.check_keys(defaults, needs_year=task != "experience")
        book = files.with_curves("portfolio", config["portfolio"])
        scenario = config["scenario"] | ({"change": files.changes} if files.changes else {})
        kinds = [kind for kind in ("annuity", "insurance") if kind in asked]
        return cls(
            FLAG.check("kannisto", config["kannisto"]),
            FLAG.check("workbook", config["workbook"]),
            FLAG.check("influence", config["influence"]),
            config["life_table"],
            config["causes"],
            tuple(Contract.of(kind, **files.with_curves(kind, config[kind])) for kind in kinds),
            Scenario.of(**scenario) if "scenario" in asked else None,
            files,
            BookTerms.of(book["interest"], config["kannisto"], book)
            if "portfolio" in asked and task != "inspect"
            else None,
            config["improvements"],
            refits if "capital" in asked else None,
            checked_title(config["title"]),
            HealthKeys.of(config),
        )

    def check(self, data: Populations) -> None:
        """Refuse, before the fit, what none of these populations can answer."""
        self.files.check()
        self.health.check(data)
        if self.health.working_ages is not None:
            self.files.components(data.by, data.axes.future(1).years[0])
        if self.causes["against"] is not None:
            if not data.by:
                raise MortnetError("causes.against is one of several populations; give data.by")
            label_among(self.causes["against"], [*data.labels, *reported_sums(data)[0]])
        attempted(_named(data.by, dict(data.items())), lambda each: self._check_one(*each))
        if self.files.book and self.book_terms:
            self._check_book(self.files.book, self.book_terms, data)

    def _check_book(self, book: Book, terms: BookTerms, data: Populations) -> None:
        base = self.files.base
        tables = dict(data.items())
        for label, parts in reported_sums(data)[0].items():
            # Only the ages and the sex of a sum matter here, so one of its parts stands in for it.
            members = [data.members[at] for at in parts]
            whole = replace(reindex(members[0], data.axes), sex=sex_of_sum(members))
            if base is None or base.has(whole.sex or "total", dict(zip(data.by, label, strict=True))):
                tables[label] = whole
        valued = attempted(_named(data.by, tables), lambda each: self._valued(*each))[0]
        factors = [each.name for own in data.members if own.rating_cells for each in own.rating_cells.factors]
        placed(book, data.by, valued, terms.dated(data.axes.future(1).years[0]), factors)

    def _valued(self, data: MortalityData, population: Mapping[str, str]) -> MortalityData:
        """Return the data with the ages of any base table."""
        if not self.files.base:
            return data
        ages = self.files.base.of(data.sex, population).ages
        return replace(
            data, axes=replace(data.axes, causes=(TOTAL,), ages=ages, age_widths=(1.0,) * len(ages))
        )

    def _check_one(self, data: MortalityData, population: Mapping[str, str]) -> None:
        valued = self._valued(data, population)
        if self.files.base:
            period_of(data, self.files.base_table["year"], forecast=True)
        TableQuestion.of(valued, (), forecast=True, kannisto=self.kannisto, **self.life_table)
        for contract in self.contracts:
            year = data.axes.future(1).years[0] if contract.year is None else contract.year
            contract_cells(valued, AgeGrid.of(valued, self.kannisto, single=True), contract, year)
        chosen_years(data, self.improvements["years"], (), forecast=True)
        if self.scenario:
            scenario_cells(self.scenario, data)
        if self.causes["age"] is not None:
            for table in (data, valued):
                AgeGrid.of(table, self.kannisto).position("causes.age", self.causes["age"])
        if self.causes["until"] is not None:
            grid = AgeGrid.of(data, self.kannisto)
            grid.before(self.causes["until"], grid.ages.index(self.causes["age"] or grid.ages[0]))
        self.health.check_one(data)
        for key in ("before", "after"):
            if (year := optional(YEAR, f"causes.{key}", self.causes[key])) is not None:
                period_of(data, year, forecast=True)


def _named(
    by: tuple[str, ...], tables: Mapping[Label, MortalityData]
) -> list[tuple[Label, tuple[MortalityData, dict[str, str]]]]:
    """Pair each population's table with its labels by name."""
    return [(label, (data, dict(zip(by, label, strict=True)))) for label, data in tables.items()]
