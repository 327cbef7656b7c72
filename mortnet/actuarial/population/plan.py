"""One population's inputs to a projection, as arrays on its single ages and its calendar years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.actuarial.inputs.components import Components
from mortnet.actuarial.inputs.people import People
from mortnet.actuarial.inputs.schedules import Schedule, at_single_ages
from mortnet.actuarial.population.start import from_exposures, in_single_ages
from mortnet.actuarial.surface import Surface
from mortnet.data.age_grid import AgeGrid
from mortnet.data.labelled import OTHER_SEX, SEX
from mortnet.demography.population import GIRLS
from mortnet.errors import MortnetError, warn
from mortnet.notices import Notice

_SHARE_OF_BIRTHS = {"female": GIRLS, "male": 1 - GIRLS}
# Births above this multiple of one sex's infants are probably the births of both sexes.
_LIKE_BOTH_SEXES = 1.6


@dataclass(frozen=True)
class Plan:
    grid: AgeGrid
    years: Sequence[int]
    #: The people [age] on the first 1 January.
    people: Tensor
    #: The births [year], the births of girls to each woman [year, age], and the net migrants [year, age].
    births: Tensor | None
    fertility: Tensor | None
    migration: Tensor | None

    @classmethod
    def of(
        cls,
        surface: Surface,
        labels: Mapping[str, str],
        given: Components,
        years: Sequence[int],
        kannisto: bool,
    ) -> "Plan":
        """Select one population's part of the inputs. Only a female population has a `fertility`."""
        grid = surface.grid(kannisto, single=True)
        sex = surface.data.sex
        if given.has_births and grid.ages[0] > 0:
            raise MortnetError(
                f"births need data from age 0, and these begin at {grid.ages[0]}; "
                "those who reach that age can be given as migrants"
            )

        def counts(rows: pd.DataFrame, schedule: Schedule) -> np.ndarray:
            people, outside = in_single_ages(rows, surface, grid, years[0])
            if outside:
                text = "it has ages that the data lack, whose people are left out of the projection"
                warn([schedule.table.about(Notice("population_ages", text))])
            return people

        if given.people is None:
            people = from_exposures(surface, grid, years[0])
        else:
            warn(given.people.open_age_warnings(surface.data.axes))
            own = given.people.schedule.of(sex, labels, are_counts=True)
            rows = own.rows[own.rows["year"] == years[0]] if "year" in own.rows else own.rows
            if not len(rows) or not (people := torch.from_numpy(counts(rows, own))).any():
                raise own.table.error(f"it has nobody at the data's ages in {years[0]}")
        births = fertility = migration = None
        if given.births is not None:
            births = _births(given.births, sex, labels, years, float(people[0]))
        if given.fertility is not None and sex == "female":
            rates = given.fertility.of(sex, labels, are_counts=False)
            at_ages = rates.yearly(years, lambda rows: np.nan_to_num(at_single_ages(rows))[[*grid.ages]])
            fertility = GIRLS * torch.from_numpy(at_ages)
        if given.migration is not None:
            migrants = given.migration.of(sex, labels, are_counts=True)
            migration = torch.from_numpy(migrants.yearly(years, lambda rows: counts(rows, migrants)))
        return cls(grid, years, people, births, fertility, migration)


def first_year(people: People | None, years: Sequence[int]) -> int:
    """Return the first of the forecast's calendar `years` that the people are given for."""
    if people is None or "year" not in people.rows:
        return years[0]
    if not (shared := set(years) & set(people.rows["year"])):
        raise people.table.error(
            f"its last year is {people.rows['year'].max()}, and a projection needs the people on 1 January "
            f"of a year from {years[0]} to {years[-1]}"
        )
    return int(min(shared))


def _births(
    schedule: Schedule, sex: str | None, labels: Mapping[str, str], years: Sequence[int], infants: float
) -> Tensor:
    """Return a population's births [year]. Those that are given for both sexes together are shared out."""
    sexes = set(schedule.rows[SEX]) if SEX in schedule.rows else set()
    is_shared = sex in OTHER_SEX and (sexes == {"total"} or (not sexes and SEX in labels))
    if is_shared:
        labels = {name: label for name, label in labels.items() if name != SEX}
    own = schedule.of("total" if is_shared else sex, labels, are_counts=True)
    births = own.yearly(years, lambda rows: rows["value"].sum())
    if is_shared:
        return torch.from_numpy(births) * _SHARE_OF_BIRTHS[str(sex)]
    if sex in OTHER_SEX and not sexes and births[0] > _LIKE_BOTH_SEXES * infants > 0:
        text = f"its {births[0]:,.0f} births are all taken as {sex}, and the infants number {infants:,.0f}"
        advice = "a column sex that says total shares them out"
        warn([own.table.about(Notice("births_of_both", text, advice))])
    return torch.from_numpy(births)
