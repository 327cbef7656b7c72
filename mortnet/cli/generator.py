"""The keys under `simulation`: a run on a population that is simulated from a model of the data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import mortnet
from mortnet.cli.model_choice import ModelReader
from mortnet.core.needs import check_needs
from mortnet.core.registry import clone
from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError
from mortnet.evaluation.backtest_plan import Entry
from mortnet.notices import as_notices
from mortnet.settings import catalogue
from mortnet.settings.options import LONGEST_HORIZON, PEOPLE
from mortnet.settings.questions import optional
from mortnet.settings.rules import Rule


@dataclass(frozen=True)
class Generator:
    model: Entry
    years: int
    population: float | None

    @classmethod
    def of(cls, config: Mapping[str, Any], reader: ModelReader) -> "Generator | None":
        if config["model"] is None:
            if config != catalogue.main_config()["simulation"]:
                raise MortnetError("a simulation needs simulation.model, such as apc")
            return None
        return cls(
            reader.listed(config["model"]),
            Rule(integer=(3, LONGEST_HORIZON)).check("simulation.years", config["years"]),
            optional(PEOPLE, "simulation.population", config["population"]),
        )

    def population_like(self, data: MortalityData, seed: int) -> MortalityData:
        check_needs(self.model.spec, self.model.settings, data, self.years)
        fit = mortnet.fit(clone(self.model.name, **self.model.settings), data)
        simulated = fit.simulate(self.years, population=self.population, seed=seed)
        return replace(
            simulated,
            notes=tuple(
                note._framed(f"in the fit to {data.source}, ")
                for note in (*as_notices(data.notes), *fit.notices)
            ),
        )
