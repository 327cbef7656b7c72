"""A user's numbers by age or by year: births, fertility, migrants, changes and life expectancy."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortnet.data.axes import OLDEST, Floats
from mortnet.data.labelled import OTHER_SEX, SEX
from mortnet.data.readers.by_age import AgeTable, read_by_age
from mortnet.data.readers.labels import as_written, parse_age_of_list, parse_sex, parse_year
from mortnet.data.readers.numbers import numbers, without_signs
from mortnet.data.readers.opening import open_list
from mortnet.data.readers.options import dialect_of
from mortnet.data.readers.records import parsed
from mortnet.data.readers.selection import column_called, matching
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import Kind, Table
from mortnet.data.readers.value_columns import ValueColumn
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import MortnetError, collected_warnings, listing, warn
from mortnet.notices import Notice

#: Converts the numbers of one sex and population to the required unit.
InUnits = Callable[[AgeTable], pd.Series]
#: The prefix of a column that tells populations apart, which keeps its name from clashing with others.
LABEL = "label "


@dataclass(frozen=True, eq=False)
class Schedule:
    table: Table
    #: `value`; any `age` and its `width`; any `year` and the `span` of its period; any `sex`; and any labels.
    rows: pd.DataFrame

    @classmethod
    def of_parts(cls, parts: Sequence[AgeTable], in_units: InUnits) -> "Schedule":
        frames = []
        for part in parts:
            rows = pd.DataFrame({"value": in_units(part).to_numpy(dtype=float)})
            part.table.refuse(rows["value"].isna().to_numpy(), "the number is missing")
            for name, length in (("age", "width"), ("year", "span")):
                if name in part.rows and (name == "age" or part.has_years):
                    rows[name] = [start for start, _ in part.rows[name]]
                    rows[length] = [float(size) for _, size in part.rows[name]]
            labels = {LABEL + name: label for name, label in part.population.items()}
            frames.append(rows.assign(**labels, **({SEX: part.sex} if part.sex else {})))
        return cls(parts[0].table, pd.concat(frames, ignore_index=True))

    @property
    def source(self) -> str:
        return self.table.source

    @property
    def _names(self) -> list[str]:
        """The headers that tell its populations apart, other than the sex."""
        return [name.removeprefix(LABEL) for name in self.rows.columns if name.startswith(LABEL)]

    @property
    def reading(self) -> str:
        """How the file was read, in words."""
        rows = self.rows
        spans = [
            f"{name}s {rows[name].min()} to {rows[name].max()}" for name in ("age", "year") if name in rows
        ]
        by = [*([SEX] if SEX in rows else []), *self._names]
        ends = dict.fromkeys(f"{value:,.10g}" for value in (rows["value"].min(), rows["value"].max()))
        return "; ".join([*spans, *([f"by {' and '.join(by)}"] if by else []), " to ".join(ends)])

    def of(self, sex: str | None, labels: Mapping[str, str], *, are_counts: bool) -> "Schedule":
        """Return the rows of the population with this sex and these labels.

        Rates without a sex or a label apply to every population. Counts need a column for each label, and a
        population of both sexes gets the rows of both.
        """
        rows = self.rows
        unmatched = {plain(name): name for name in self._names}
        for name, label in labels.items():
            if (header := unmatched.pop(plain(name), None)) is not None:
                own = rows[LABEL + header]
                rows = rows[own.isin(matching([*own.unique()], label))]
            elif are_counts and not (name == SEX and SEX in rows):
                raise self.table.error(f"it needs a column {name}, to say whose its numbers are")
        for name in unmatched.values():
            raise self.table.error(
                f"it has numbers for each {name}; keep one with {self.table.dialect.prefix}where.{name}"
            )
        if SEX in rows:
            rows = rows[rows[SEX].isin(_applicable_sexes(set(rows[SEX]), sex, are_counts=are_counts))]
        if rows.empty:
            whose = {**labels, SEX: sex or "both sexes"} if SEX in self.rows else labels
            raise self.table.error(f"it has no rows for {listing([*whose.values()])}")
        return replace(self, rows=rows)

    def yearly(self, years: Sequence[int], values: Callable[[pd.DataFrame], Floats | float]) -> Floats:
        """Return the `values` of each year's rows, as [year, ...].

        A period's values apply to each of its years. Values are interpolated linearly, and are constant
        beyond both ends.
        """
        if "year" not in self.rows:
            return np.repeat(np.asarray(values(self.rows))[None], len(years), 0)
        known = dict[int, Floats | float]()
        for _, rows in self.rows.groupby("year"):
            first = int(rows["year"].iloc[0])
            known |= dict.fromkeys((first, first + max(int(rows["span"].max()), 1) - 1), values(rows))
        given = np.array([known[year] for year in sorted(known)])
        place = np.interp(years, sorted(known), np.arange(len(known)))
        below, above = given[np.floor(place).astype(int)], given[np.ceil(place).astype(int)]
        return np.asarray(below + (above - below) * (place % 1).reshape(-1, *[1] * (given.ndim - 1)))

    def check_years(self, years: Sequence[int]) -> None:
        """Refuse a table that begins after these years do, and warn of one that ends before them."""
        if "year" not in self.rows:
            return
        if (first := self.rows["year"].min()) > years[0]:
            raise self.table.error(f"it begins in {first}, and the projection in {years[0]}")
        last = int((self.rows["year"] + (self.rows["span"] - 1).clip(lower=0)).max())
        if last < years[-1]:
            text = f"it ends in {last}, whose numbers are held up to {years[-1]}"
            warn([self.table.about(Notice("schedule_held", text, topic=self.table.dialect.prefix))])


def _applicable_sexes(sexes: set[str], wanted: str | None, *, are_counts: bool) -> set[str]:
    """Return those of a table's `sexes` whose rows apply to a population of the `wanted` sex."""
    if wanted in sexes:
        return {str(wanted)}
    if "total" in sexes:
        return set() if are_counts and wanted in OTHER_SEX else {"total"}
    is_sum = are_counts and len(sexes) > 1 and wanted not in OTHER_SEX
    return sexes if is_sum or (wanted is None and len(sexes) == 1) else set()


def at_single_ages(rows: pd.DataFrame) -> Floats:
    """Return the rows' values [age] at each single age from 0, with NaN at the ages that they lack.

    An age without a width extends to the next age. The last such age is as wide as the one before.
    """
    if "age" not in rows:
        return np.full(OLDEST + 1, rows["value"].iloc[0])
    rows = rows.sort_values("age")
    steps = np.diff(rows["age"])
    widths = np.where(rows["width"] > 0, rows["width"], np.append(steps, steps[-1:] if len(steps) else 1))
    rates = np.full(OLDEST + 1, np.nan)
    for age, width, value in zip(rows["age"], widths, rows["value"], strict=True):
        rates[age : int(min(age + width, OLDEST + 1))] = value
    return rates


def read_parts(
    source: Source,
    kind: Kind,
    options: Mapping[str, Any],
    prefix: str,
    by: Sequence[str] = (),
    listed: str | None = None,
) -> list[AgeTable]:
    """Read the quantity of a kind by age, or else a plain list of the quantity `listed`, which needs no age.

    `by` are the names of the columns that may tell a list's populations apart.
    """
    dialect = dialect_of(options, prefix, kind)
    refusal = None
    if listed is not None:
        try:
            with collected_warnings() as notices:
                table = open_list(
                    source, replace(dialect, kind=replace(kind, needs=[[listed]], quantity=None))
                )
        except MortnetError as error:
            refusal = error
        else:
            if listed != kind.quantity or table.find("age") is None:
                warn([*notices, *table.notes])
                return _parts_of_list(table, listed, by)
    try:
        return read_by_age(source, dialect, lambda _: False)
    except MortnetError as error:
        if refusal is None or _has_ages(source, kind, options, prefix):
            raise
        raise refusal from error


def _has_ages(source: Source, kind: Kind, options: Mapping[str, Any], prefix: str) -> bool:
    with suppress(MortnetError), collected_warnings():
        return bool(open_list(source, dialect_of(options, prefix, replace(kind, quantity=None))))
    return False


def _parts_of_list(table: Table, quantity: str, by: Sequence[str]) -> list[AgeTable]:
    """Return a list's numbers for each sex and population."""
    at = table.find(quantity)
    assert at is not None
    table, divisors = without_signs(table, at)
    values = numbers(table, [at])[at] / np.nan_to_num(divisors, nan=1)
    rows = pd.DataFrame({"value": values, "year": [(0, 0)] * len(values)})
    keys = pd.DataFrame({SEX: ""}, rows.index)
    for frame, role, parse in (
        (rows, "year", parse_year),
        (rows, "age", parse_age_of_list),
        (keys, SEX, parse_sex),
    ):
        if (column := table.find(role)) is not None:
            frame[role] = parsed(table, table.cells[column], parse, role)
    for name in by:
        if name != SEX and (column := column_called(table, name)) is not None:
            keys[name] = parsed(table, table.cells[column], as_written)
    repeats = pd.concat([keys, rows.drop(columns="value")], axis=1).duplicated()
    table.refuse(repeats, f"this year has a row already; {table.dialect.prefix}where keeps some of the rows")
    column_read = ValueColumn(at, (table.header[at],), None, "", (), quantity)
    parts = []
    for _, own in keys.groupby([*keys.columns], sort=False):
        kept = keys.index.isin(own.index)
        labels = {str(name): str(label) for name, label in own.iloc[0].items()}
        sex = labels.pop(SEX) or None
        has_signs = bool((~np.isnan(divisors[kept])).any())
        parts.append(AgeTable(table.where(kept), rows[kept], column_read, sex, labels, has_signs))
    return parts
