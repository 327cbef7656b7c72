"""What a scenario gains: years of life expectancy and deaths averted, up to its target year."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.components import Components
from mortnet.data.axes import TOTAL
from mortnet.data.labelled import Columns
from mortnet.errors import MortnetError, quietly, warn
from mortnet.notices import Notice
from mortnet.report.numbers import number
from mortnet.report.rows import Row, row_of
from mortnet.report.words import capitalised, cause_words
from mortnet.results.averted import deaths_averted
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.population_projection import PopulationProjection
from mortnet.results.projected_population import ProjectedPopulation, Variation
from mortnet.results.projecting import Projecting
from mortnet.settings.health import WORKING_AGES
from mortnet.settings.questions import Scenario, find_causes


@dataclass(frozen=True)
class Gain:
    """What the scenarios of one population's forecast add to its life expectancy."""

    #: The forecast under the scenarios.
    population: ProjectedPopulation
    kannisto: bool
    #: Its rows of `scenario_gain.csv`, and the row that is quoted.
    table: Columns
    headline: Row

    @classmethod
    def of(cls, population: ProjectedPopulation, age: int | None, kannisto: bool) -> "Gain":
        """Find the gain. It is quoted at this age or the first, in the target year or else the last year."""
        first_year = population.axes.years[0]
        table = population.gain(None, (first_year, last_year(population)), kannisto)
        years, ages = table["year"], table["age"]
        year = max(_target_year(population) or years.max(), first_year)
        rows = np.flatnonzero((ages == (ages.min() if age is None else age)) & (years <= year))
        return cls(population, kannisto, table, row_of(table, rows[-1]))

    @property
    def causes(self) -> list[str]:
        """The data's names of the causes that the scenarios change."""
        return [name for each in self.population.case.scenarios for name in self._causes_of(each)]

    @property
    def words(self) -> str:
        """The scenarios, with their causes named as the charts name them."""
        names = [
            str(replace(each, causes=tuple(map(cause_words, self._causes_of(each)))))
            for each in self.population.case.scenarios
        ]
        return capitalised("; ".join(names))

    def sentence(self, level: float) -> str:
        row = self.headline
        gain, lower, upper = (number(row[name], "+.2f") for name in ("gain", "lower", "upper"))
        return (
            f"{gain} years of life expectancy at {row['age']} in {row['year']} "
            f"({level:g}% interval {lower} to {upper})"
        )

    def under(self, variation: Variation) -> float:
        """Return the quoted gain on the point forecast under another assumption."""
        row = self.headline
        return float(variation(self.population).gain(row["age"], row["year"], self.kannisto)["gain"][0])

    def _causes_of(self, scenario: Scenario) -> Sequence[str]:
        if TOTAL in scenario.causes:
            return [TOTAL]
        causes = self.population.own.fitted.data.causes
        return [causes[at] for at in find_causes(scenario.causes, causes, TOTAL)]


def last_year(population: ProjectedPopulation) -> int:
    """Return the last year of a scenario's results: the horizon, or the target year if that is later."""
    return max(population.axes.years[-1], _target_year(population) or 0)


def _target_year(population: ProjectedPopulation) -> int | None:
    return max(filter(None, (each.completed for each in population.case.scenarios)), default=None)


def averted_tables(
    changed: ForecastQuestions, projection: PopulationProjection | None, kannisto: bool
) -> dict[str, pd.DataFrame]:
    """Return the tables of the deaths that a forecast's scenarios avert, by the names of their files.

    The people are those of the `projection`. Without one they are the data's last
    exposures, with no births or migration; and data that have no exposures get no tables.
    """
    asked = None if projection is None else projection._projecting
    if asked is None and any(one.fitted.data.exposure is None for one in changed._parts.values()):
        return {}
    given, working_ages = (Components(), WORKING_AGES) if asked is None else (asked.given, asked.working_ages)

    def tables_up_to(year: int) -> dict[str, pd.DataFrame]:
        years = range(changed.axes.years[0], year + 1)
        projecting = Projecting(changed._by, changed._populations, years, given, working_ages, kannisto)
        yearly, cumulative = deaths_averted(projecting)
        return {"deaths_averted": yearly, "deaths_averted_cumulative": cumulative}

    horizon = changed.axes.years[-1] + changed.axes.year_step - 1
    try:
        # The page says whom the projection follows, and the gain has warned of its intervals.
        with quietly():
            return tables_up_to(max(horizon, last_year(changed._first)))
    except MortnetError as error:
        if asked is not None:
            # The user's births or migrants may end before the target year.
            return tables_up_to(horizon)
        warn([Notice("no_deaths_averted", f"the scenario has no table of deaths averted: {error}")])
        return {}
