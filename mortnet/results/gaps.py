"""The gaps in life expectancy between populations, path by path."""

from collections import defaultdict

import pandas as pd

from mortnet.actuarial import life_tables
from mortnet.data.axes import Span
from mortnet.data.labelled import Attempts, Columns, Label, labelled_table, name_of
from mortnet.data.pooling import peer_groups, sexes_by_region
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, warn
from mortnet.estimation.panel import as_populations
from mortnet.notices import Notice
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.projected_population import ProjectedPopulation


class _IncomparableError(MortnetError):
    """Two populations cannot be compared. Their other results are not affected."""


def gap(
    one: ProjectedPopulation, other: ProjectedPopulation, age: int | None, years: Span, kannisto: bool
) -> Columns:
    same_ages = one.surface.grid(kannisto) == other.surface.grid(kannisto)
    if not same_ages or one.axes.year_step != other.axes.year_step:
        raise _IncomparableError("a gap needs two populations with the same ages and periods")
    return life_tables.gap(one.surface, other.surface, age, years, kannisto)


class Gaps:
    """Collects the gap of each region to the sum of its peers, and of women to men.

    The gaps are added one population at a time, while that population's life tables are still in memory.
    """

    def __init__(self, forecast: ForecastQuestions, age: int | None, kannisto: bool) -> None:
        self._populations = populations = forecast._populations
        self._by = forecast._by
        self._question = age, (forecast.axes.years[0], forecast.axes.years[-1]), kannisto
        data = as_populations(forecast.fit.data)
        self._pairs = [pair for pair in _pairs(data) if all(label in populations for label in pair)]
        self._against: dict[Label, list[Label]] = defaultdict(list)
        for one, other in self._pairs:
            self._against[one].append(other)
        self._attempts = Attempts[Columns]()

    def add(self, label: Label) -> None:
        """Work out the gaps of this population to others."""
        for other in self._against[label]:
            pair = self._populations[label], self._populations[other]
            self._attempts.listen(_row_label(label, other), gap, *pair, *self._question)

    def table(self) -> pd.DataFrame:
        """Return the table of the gaps that were added, and warn of the gaps that failed."""
        try:
            warn(self._attempts.notices())
        except _IncomparableError as error:
            warn([Notice("no_gaps", f"there are no gaps: {error}")])
        results = self._attempts.results
        if not results:
            return pd.DataFrame(columns=[*self._by, "against", "year", "age", "gap", "lower", "upper"])
        labels = (_row_label(*pair) for pair in self._pairs)
        return labelled_table(
            (*self._by, "against"), ((each, results[each]) for each in labels if each in results)
        )


def _row_label(one: Label, other: Label) -> Label:
    return (*one, name_of(other))


def _pairs(data: Populations) -> list[tuple[Label, Label]]:
    """Return the pairs of populations that are compared. One population has none."""
    if len(data) == 1:
        return []
    groups = peer_groups(data)
    sexes = [(data.labels[women], data.labels[men]) for women, men in sexes_by_region(data)]
    pairs = []
    if len(groups) > 1 or not sexes:
        pairs += [(data.labels[at], whole) for whole, group in groups.items() for at in group]
    pairs += sexes
    if len(groups) == 2:
        first, second = groups
        pairs.append((first, second))
    return pairs
