"""What the command was asked of its forecast, checked. Nothing here imports torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mortnet.data.age_grid import AgeGrid
from mortnet.data.container import MortalityData
from mortnet.data.labelled import attempted
from mortnet.data.populations import Populations
from mortnet.data.table_cells import TableQuestion, contract_cells, period_of, scenario_cells
from mortnet.errors import MortnetError
from mortnet.settings import catalogue
from mortnet.settings.questions import FLAG, YEAR, Contract, Scenario, optional

_GROUPS = ("kannisto", "life_table", "annuity", "insurance", "scenario", "causes", "workbook")


@dataclass(frozen=True)
class Questions:
    kannisto: bool
    workbook: bool
    #: The keywords of `Forecast.life_table`; and the `age`, `before` and `after` of the tables of causes.
    life_table: Mapping[str, Any]
    causes: Mapping[str, Any]
    contracts: tuple[Contract, ...]
    scenario: Scenario | None

    @classmethod
    def of(cls, config: Mapping[str, Any], task: str) -> "Questions":
        defaults = catalogue.main_config()
        asked = [key for key in _GROUPS if config[key] != defaults[key]]
        if asked and task == "backtest":
            raise MortnetError(f"{asked[0]} is for the tasks forecast and tune, not {task}")
        return cls(
            FLAG.check("kannisto", config["kannisto"]),
            FLAG.check("workbook", config["workbook"]),
            config["life_table"],
            config["causes"],
            tuple(Contract.of(kind, **config[kind]) for kind in ("annuity", "insurance") if kind in asked),
            Scenario.of(**config["scenario"]) if "scenario" in asked else None,
        )

    def check(self, data: MortalityData | Populations) -> None:
        """Refuse, before the fit, what these data cannot answer, or what none of several populations can."""
        if isinstance(data, Populations):
            attempted(data.items(), self.check)
            return
        TableQuestion.of(data, (), forecast=True, kannisto=self.kannisto, **self.life_table)
        for contract in self.contracts:
            year = data.axes.future(1).years[0] if contract.year is None else contract.year
            contract_cells(data, AgeGrid.of(data, self.kannisto, single=True), contract, year)
        if self.scenario:
            scenario_cells(self.scenario, data)
        if self.causes["age"] is not None:
            AgeGrid.of(data, self.kannisto).position("causes.age", self.causes["age"])
        for key in ("before", "after"):
            if (year := optional(YEAR, f"causes.{key}", self.causes[key])) is not None:
                period_of(data, year, forecast=True)
