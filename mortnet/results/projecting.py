"""Projects the populations of a forecast one after the other, and adds them up on each path."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import pandas as pd
from torch import Tensor

from mortnet.actuarial.inputs.components import Components
from mortnet.actuarial.population.paths import Projected, YearsLost, project
from mortnet.actuarial.population.plan import Plan, first_year
from mortnet.actuarial.surface import label_columns
from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import TOTAL
from mortnet.data.labelled import SEX, Columns, Label, gathered, is_sum, labelled_table, name_of, spouses_of
from mortnet.demography.population import GIRLS
from mortnet.errors import MortnetError, collected_warnings, warn
from mortnet.forecasting.point import with_total
from mortnet.notices import Notice
from mortnet.results.fitted_population import PopulationSum
from mortnet.results.projected_population import ProjectedPopulation

#: A callback that receives a label and that population's people [draw, year, age group] in a block of years.
OnPeople = Callable[[Label, Tensor], None]
# A warning is raised if the emigrants exceed the people by more than this share of all the migrants.
_MIGRANT_TOLERANCE = 1e-3


class Projecting:
    """Runs the population projections of a forecast. Paths are not kept, since they are quick to repeat."""

    def __init__(
        self,
        by: tuple[str, ...],
        populations: Mapping[Label, ProjectedPopulation],
        years: range,
        given: Components,
        working_ages: tuple[int, int],
        kannisto: bool,
    ) -> None:
        """`years` are the forecast's calendar years."""
        self.by = by
        self.populations = populations
        self.years = range(first_year(given.people, years), years.stop)
        self.given = given
        self.working_ages = working_ages
        self.kannisto = kannisto
        self._parts = {label: one for label, one in populations.items() if not is_sum(label)}
        self._sums = {
            whole: [label for label in self._parts if _is_part(label, whole)]
            for whole in populations
            if is_sum(whole)
        }
        lone = populations.get(())
        if lone is not None and isinstance(lone.fitted, PopulationSum) and given.is_empty:
            self._parts = {
                (str(at),): replace(lone, fitted=part) for at, part in enumerate(lone.fitted.parts)
            }
            self._sums = {(): [*self._parts]}
        self._mothers = self._mothers_of_boys() if given.fertility is not None else {}
        with collected_warnings() as notices:
            self._plans = self._planned()
            self._leave_out_unlike_sums()
        #: The warnings about the inputs.
        self.notices = notices

    def _planned(self) -> dict[Label, Plan]:
        given = self.given
        for schedule in filter(None, (given.births, given.fertility, given.migration)):
            schedule.check_years(self.years)
        plans = {}
        by_population = []
        for label, one in self._parts.items():
            with collected_warnings() as notices:
                labels = dict(zip(self.by, label, strict=False))
                plans[label] = Plan.of(one.underlying, labels, given, self.years, self.kannisto)
            by_population.append((label if self.by else (), notices))
        warn(gathered(by_population, len(by_population)))
        return plans

    def _leave_out_unlike_sums(self) -> None:
        for whole, parts in [*self._sums.items()]:
            if len({self._plans[label].grid.groups for label in parts}) != 1:
                del self._sums[whole]
                warn([Notice("no_sums", f"{name_of(whole)} is left out, as its parts have different ages")])

    def grid_of(self, label: Label) -> AgeGrid:
        return self._plans[self._sums.get(label, [label])[0]].grid

    def by_cause(self, label: Label, name: str, values: Tensor) -> Columns:
        """Return one population's values [draw, year, cause] with their total and their intervals."""
        surface = self.populations[label].underlying
        labels = label_columns(year=self.years, cause=surface.data.axes.with_total().causes)
        return labels | surface.banded(name, with_total(values, surface.data, -1))

    def joined(self, tables: Mapping[Label, Columns]) -> pd.DataFrame:
        """Join the populations' tables, in the order of the forecast."""
        return labelled_table(
            self.by, ((label, tables[label]) for label in self.populations if label in tables)
        )

    def run(
        self, lost: YearsLost | None = None, on_people: OnPeople | None = None, *, baseline: bool = False
    ) -> Iterator[tuple[Label, Projected]]:
        """Yield each population, and each sum once its parts are done. The `baseline` has no scenarios."""
        girls = dict[Label, Tensor]()
        sums = {whole: _Sum(len(parts)) for whole, parts in self._sums.items()}
        # Boys are born to the women, who therefore come first.
        for label in sorted(self._parts, key=self._mothers.__contains__):
            wholes = {whole: sums[whole] for whole, parts in self._sums.items() if label in parts}
            boys = girls.pop(self._mothers[label]) * (1 - GIRLS) / GIRLS if label in self._mothers else None
            surface = self._parts[label].baseline if baseline else self._parts[label].underlying
            take = None if on_people is None else partial(self._take, on_people, label, wholes.values())
            projected = project(surface, self._plans[label], self.working_ages, boys, lost, take)
            if self._plans[label].fertility is not None:
                girls[label] = projected.flows[..., 0]
            if label in self.populations:
                yield label, projected
            for whole, summed in wholes.items():
                if (complete := summed.add(projected)) is not None:
                    while on_people is not None and summed.people:
                        on_people(whole, summed.people.pop(0))
                    yield whole, complete

    def _take(self, on_people: OnPeople, label: Label, sums: Iterable["_Sum"], people: Tensor) -> None:
        if label in self.populations:
            on_people(label, people)
        for summed in sums:
            summed.add_people(people)

    def _mothers_of_boys(self) -> dict[Label, Label]:
        """Return the label of the women for each population of men, and refuse one that has no women."""
        mothers = {}
        for label, one in self._parts.items():
            if one.fitted.data.sex == "female":
                continue
            women = spouses_of(self.by, label)
            if SEX not in self.by or women == label or women not in self._parts:
                raise MortnetError(
                    f"fertility rates need the women of {name_of(label) or one.fitted.data.source}; "
                    "fit both sexes with data.by=sex, or give numbers of births"
                )
            mothers[label] = women
        return mothers

    def emigration_warnings(self, label: Label, projected: Projected) -> list[Notice]:
        """Warn if a population has fewer people at some ages than are to leave it."""
        planned = self._plans[label].migration if label in self._plans else None
        if planned is None:
            return []
        missing = float(projected.flows[0, :, 1].sum() - planned.sum())
        if missing <= _MIGRANT_TOLERANCE * float(planned.abs().sum()):
            return []
        text = f"the emigrants exceed the people at some ages, so {missing:,.0f} of them are not counted"
        return gathered([(label, [Notice("too_many_emigrants", text)])])


class _Sum:
    """Adds up a given number of populations, which arrive one after the other."""

    def __init__(self, parts: int) -> None:
        self._to_come = parts
        self._projected: Projected | None = None
        self._block = 0
        #: The people so far, in blocks of years.
        self.people: list[Tensor] = []

    def add_people(self, people: Tensor) -> None:
        """Add the next block of the current population."""
        if self._projected is None:
            self.people.append(people.clone())
        else:
            self.people[self._block] += people
        self._block += 1

    def add(self, projected: Projected) -> Projected | None:
        """Finish the current population, and return the sum if that was the last."""
        self._projected = projected if self._projected is None else self._projected.plus(projected)
        self._to_come -= 1
        self._block = 0
        return None if self._to_come else self._projected


def _is_part(label: Label, whole: Label) -> bool:
    return all(shared in (own, TOTAL) for own, shared in zip(label, whole, strict=True))
