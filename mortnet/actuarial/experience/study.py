"""Members' records within a study period, and their sums by any grouping."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.experience.exposure import tabulate
from mortnet.actuarial.experience.reporting import reporting_warnings
from mortnet.actuarial.inputs.calendar import ONE_DAY
from mortnet.actuarial.inputs.categories import categories, categories_in
from mortnet.actuarial.inputs.members import MemberRecords, Spells
from mortnet.data.axes import OLDEST, Floats, Integers, Mask
from mortnet.data.labelled import OTHER_SEX, SEX
from mortnet.data.rating_cells import AMOUNT
from mortnet.data.readers.labels import parse_sex
from mortnet.data.readers.selection import column_called
from mortnet.errors import MortnetError
from mortnet.notices import Notice
from mortnet.settings.days import checked_day, day_of, days_in, share_of_year
from mortnet.settings.rules import unknown

#: Each row's position among some labels, and those labels.
Grouping = tuple[Integers, Sequence[Any]]
_BANDS = 5
# A study with this many person-years at pension ages should have a death.
_YEARS_WITH_A_DEATH = 300
_NO_DEATHS = Notice(
    "no_member_died",
    "the study has no death, as if those who died had been removed; that makes mortality look far too light",
    "a list of those who are alive is a book, portfolio.path, and no record of experience",
)


@dataclass(frozen=True, eq=False)
class Study:
    records: MemberRecords
    #: The moments at which the study begins and ends.
    start: float
    end: float
    #: The yearly rate at which the amounts of those who have left are raised to the end, if one is stated.
    revaluation: float | None
    #: The first and the last age that are studied, if not all are.
    ages: tuple[int, int] | None

    @classmethod
    def of(
        cls,
        records: MemberRecords,
        start: object,
        end: object,
        revaluation: float | None,
        ages: tuple[int, int] | None,
    ) -> "Study":
        """Make the study from its first and last day. By default they are those of the records."""
        spells = records.spells
        table = records.table
        if not records.has_years and (start is not None or end is not None or revaluation):
            raise table.error("it has ages and no dates, so its study has no start, end or revaluation")
        if revaluation is not None and records.amount is None:
            raise table.error("it has no amount, so leave out experience.revaluation")
        first = spells.entry.min()
        last_entry = spells.entry.max()
        last = spells.exit.max(initial=0, where=np.isfinite(spells.exit))
        if "entry_date" in records.columns:
            last = max(last, _end_of(day_of(last_entry)))
        if start is not None:
            first = _start_of(checked_day("experience.start", start))
        if end is not None:
            last = _end_of(checked_day("experience.end", end))
        if first >= last:
            raise MortnetError(
                f"the study would begin on {day_of(first)}, after its last day, {_last_day(last)}"
            )
        study = cls(records, float(first), float(last), revaluation, ages)
        if not (study.spells.exit > study.spells.entry).any():
            raise table.error(f"it has no member between {day_of(first)} and {_last_day(last)}")
        table.refuse(
            (spells.exit > last) & (last - spells.birth > OLDEST),
            f"this member has no exit, and would be older than {OLDEST} at the end of the study",
        )
        return study

    @cached_property
    def spells(self) -> Spells:
        return self.records.spells.within(self.start, self.end)

    @property
    def days(self) -> tuple[datetime.date, datetime.date]:
        """The first and the last day that are studied."""
        return day_of(self.start), _last_day(self.end)

    def exact_ages(self) -> tuple[Floats, Floats, Mask]:
        """Return each spell's ages at entry and at exit within the study, and whether it ends in a death."""
        spells = self.spells
        youngest, oldest = self.ages or (0, OLDEST)
        entry, exit, death = (moment - spells.birth for moment in (spells.entry, spells.exit, spells.death))
        died = (youngest <= death) & (death < oldest + 1)
        return entry.clip(youngest, oldest + 1), exit.clip(youngest, oldest + 1), died

    @cached_property
    def amount(self) -> Floats | None:
        """Each row's amount. The amounts of members who have left are revalued to the end of the records."""
        amount = self.records.amount
        if amount is None or not self.revaluation:
            return amount
        exit = self.records.spells.exit
        latest = max(self.end, exit.max(initial=0, where=np.isfinite(exit)))
        return amount * (1 + self.revaluation) ** (latest - np.minimum(exit, latest))

    @cached_property
    def notices(self) -> tuple[Notice, ...]:
        table = self.records.table
        found = reporting_warnings(self.spells, self.start, self.end) if self.records.has_years else []
        spells = self.spells
        if np.isnan(spells.death).all() and (spells.exit - spells.entry).sum() > _YEARS_WITH_A_DEATH:
            found.append(_NO_DEATHS)
        return (*table.notes, *map(table.about, [*found, *self._zero_amount_warnings()]))

    def _zero_amount_warnings(self) -> list[Notice]:
        died = ~np.isnan(self.spells.death)
        if self.amount is None or not died.any():
            return []
        is_zero = self.amount == 0
        if is_zero[died].mean() <= 2 * is_zero.mean() or is_zero[died].mean() < 0.05:
            return []
        text = (
            f"{is_zero[died].mean():.0%} of those who died have an amount of 0, as if it was cleared at death"
        )
        return [Notice("cleared_amounts", text, "results by amounts need their last pension")]

    @cached_property
    def sexes(self) -> Grouping | None:
        """The sex of each row, if the records have one."""
        at = self.records.columns.get(SEX)
        return None if at is None else categories_in(self.records.table, at, parse_sex, SEX)

    @property
    def sex(self) -> str | None:
        """The sex of all the members, if they have one and the same."""
        labels = self.sexes[1] if self.sexes else ()
        return labels[0] if len(labels) == 1 and labels[0] in OTHER_SEX else None

    def has(self, name: str) -> bool:
        """Return whether the rows can be grouped by this name."""
        if name in (SEX, AMOUNT):
            return name in self.records.columns
        return column_called(self.records.table, name) is not None

    def grouping(self, name: str) -> Grouping:
        """Return the groups of a column. The `amount` is grouped into five bands of about equal size."""
        table = self.records.table
        if not self.has(name):
            raise unknown(f"column of {table.source}", name, table.header)
        if name == SEX and self.sexes:
            return self.sexes
        if name == AMOUNT and self.amount is not None:
            return _bands(self.amount)
        return categories(table, name)

    def cells(self, groupings: Mapping[str, Grouping], *, by_amounts: bool = True) -> pd.DataFrame:
        """Return the deaths and exposures by these groups, year and age. A group's column is a Categorical.

        `by_amounts` adds them weighted by any amounts, and by their squares.
        """
        group = np.zeros(len(self.spells.entry), dtype=np.int64)
        for codes, labels in groupings.values():
            group = group * len(labels) + codes
        weights = {}
        if by_amounts and self.amount is not None:
            weights = {"_amount": self.amount, "_squared": self.amount**2}
        table = tabulate(self.spells, group, weights)
        if self.ages is not None:
            table = table[table["age"].between(*self.ages)].reset_index(drop=True)
            if table.empty:
                raise self.records.table.error("it has no member of the ages that data.ages chooses")
        group = table.pop("group").to_numpy()
        for name, (_, labels) in reversed([*groupings.items()]):
            group, codes = np.divmod(group, len(labels))
            column = pd.Categorical.from_codes(codes, dtype=pd.CategoricalDtype([*labels]))
            table.insert(0, name, pd.Series(column))
        return table


def _start_of(day: datetime.date) -> float:
    return day.year + share_of_year(day)


def _end_of(day: datetime.date) -> float:
    return day.year + day.timetuple().tm_yday / days_in(day.year)


def _last_day(end: float) -> datetime.date:
    return day_of(end - ONE_DAY / 2)


def _bands(amount: Floats) -> Grouping:
    """Return bands whose edges are quantiles of the amounts, rounded to two figures."""
    edges = sorted(
        {float(f"{edge:.2g}") for edge in np.quantile(amount, np.arange(1, _BANDS) / _BANDS)} - {0}
    )
    labels = [f"{low:.10g} to {high:.10g}" for low, high in zip([0, *edges], edges, strict=False)]
    return np.searchsorted(edges, amount, side="right"), [*labels, f"{max(edges, default=0):.10g} and over"]
