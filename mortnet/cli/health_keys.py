"""The command's questions on numbers of people and on public health, checked. Nothing here imports torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mortnet.data.container import MortalityData
from mortnet.data.periods import check_base_year, excess_years, premature_groups
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.settings.catalogue import main_config
from mortnet.settings.health import Premature, age_span

GROUPS = ("projection", "premature", "excess", "smr", "years_lost")


@dataclass(frozen=True)
class HealthKeys:
    """Each question is None unless it is asked."""

    #: The first and the last working age of a projection.
    working_ages: tuple[int, int] | None
    premature: Premature | None
    #: The keys under `excess` and under `smr`.
    excess: Mapping[str, Any] | None
    smr: Mapping[str, Any] | None

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> "HealthKeys":
        asked = {group: config[group] for group in GROUPS if config[group] != main_config()[group]}
        if "smr" in asked and (asked["smr"]["deaths"] is None or config["population"] in (None, "last")):
            raise MortnetError(
                "a mortality ratio needs smr.deaths, and a file of those people as population="
            )
        if "years_lost" in asked and "projection" not in asked and config["population"] is None:
            raise MortnetError("years_lost needs people: add projection.population=last, or population=last")
        ages = config["projection"]["working_ages"]
        return cls(
            age_span("projection.working_ages", ages) if "projection" in asked else None,
            Premature.of(**asked["premature"]) if "premature" in asked else None,
            asked.get("excess"),
            asked.get("smr"),
        )

    def check(self, data: Populations) -> None:
        if self.excess is not None:
            excess_years(data.axes, self.excess["years"])

    def check_one(self, data: MortalityData) -> None:
        if self.premature is not None:
            premature_groups(data, self.premature.ages)
            if self.premature.base_year is not None:
                check_base_year(data, self.premature.base_year)
