"""Reads members' records: a row for each spell in which one person was observed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.book import read_amounts
from mortnet.actuarial.inputs.calendar import ONE_DAY, ONE_DAY_LATER, Days, as_days, birthdays, decimal_years
from mortnet.actuarial.inputs.exits import (
    MEMBER_COLUMNS,
    Outcome,
    exit_days,
    found_columns,
    next_spells,
    outcomes,
    people,
)
from mortnet.data.axes import OLDEST, Floats, Integers, Mask
from mortnet.data.readers.dates import date_order, read_dates
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.opening import open_list, without_total_rows
from mortnet.data.readers.options import READING_OPTIONS, dialect_of
from mortnet.data.readers.records import rows_of_sex
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import Kind, Table
from mortnet.data.simulated_members import SIMULATED_ID
from mortnet.errors import counted
from mortnet.notices import Notice

RECORDS = Kind(
    "members' records",
    {
        **MEMBER_COLUMNS,
        "entry_age": ("entry_age", "age at entry"),
        "exit_age": ("exit_age", "age at exit"),
        "duration": ("duration", "years observed"),
    },
    [["entry_date", "entry_age"], ["exit_reason", "date_of_death"]],
)
RECORD_OPTIONS = (*READING_OPTIONS, "date_order")
#: A death at an exact age, such as 61.0, is moved this much earlier, so that it counts at age 60.
_INSTANT = 1e-9
_YEARS_OF_BIRTH = (1500, 2200)
_SAMPLE = 200
_DIGITS = 6
# With fewer rows, the rate of chance duplicates cannot be estimated, so every duplicate is reported.
_FEW_ROWS = 100


class Spells(NamedTuple):
    """The times for which people were observed, in calendar years with a fraction.

    Without any date, everyone is born at the time 0, so that a time is an age.
    """

    birth_year: Integers
    #: The share [common and leap year, spell] of a year that passes before the birthday.
    birthday: Floats
    entry: Floats
    #: The end of the spell, which is infinite for a member who is still there.
    exit: Floats
    #: The moment of death, or NaN if the spell does not end in one.
    death: Floats

    @property
    def birth(self) -> Floats:
        return self.birth_year + self.birthday[0]

    def within(self, start: float, end: float) -> "Spells":
        """Return the parts of the spells between two moments. One that lies outside them has no length."""
        return self._replace(
            entry=self.entry.clip(start, end),
            exit=self.exit.clip(start, end),
            death=np.where((start <= self.death) & (self.death < end), self.death, np.nan),
        )


@dataclass(frozen=True)
class MemberRecords:
    table: Table
    #: The position of each role that the table has a column for.
    columns: Mapping[str, int]
    spells: Spells
    #: The yearly amount of each row, if the records have one.
    amount: Floats | None
    #: Whether the times are calendar years, and not merely ages.
    has_years: bool
    people: int

    @property
    def is_simulated(self) -> bool:
        """Whether the records have the identifiers of `mortnet.simulate`, which survive saving to a file."""
        at = self.columns.get("id")
        return at is not None and str(self.table.cells[at].iloc[0]).startswith(SIMULATED_ID)


def read_records(source: Source, options: Mapping[str, Any], sex: str | None = None) -> MemberRecords:
    """Read records, or those of one `sex`, with any of `RECORD_OPTIONS`. An impossible row is refused."""
    table = open_list(source, dialect_of(options, "data.", RECORDS, RECORD_OPTIONS))
    found = _with_ages_recognised(table, found_columns(table, [*RECORDS.columns]))
    if "amount" in found:
        starts = [found[role] for role in RECORDS.needs[0] if role in found]
        table = without_total_rows(table, starts, found["amount"])
    if sex is not None:
        table = _of_sex(table, found.get("sex"), sex)
    amount = None
    if "amount" in found:
        amount = read_amounts(table, found["amount"])
        table.refuse(np.isnan(amount), "the amount is missing")
    dated = [at for role, at in found.items() if "date" in role]
    spells, has_years = _spells(table, found, date_order(table, dated, options.get("date_order")))
    person = people(table, found.get("id"), spells.birth)
    spells, overlapping = _joined(table, spells, next_spells(person, spells.entry))
    if "id" not in found or amount is not None:
        overlapping |= _repeated(spells, amount)
    if overlapping.any():
        table = table.noted(_duplicates_notice(table, overlapping))
    count = len(spells.entry) if person is None else int(person.max()) + 1
    return MemberRecords(table, found, spells, amount, has_years, count)


def _of_sex(table: Table, column: int | None, sex: str) -> Table:
    """Keep the rows of one sex."""
    if column is None:
        raise table.error("it has no column sex; leave out data.sex, or name it with data.columns.sex")
    _, rows, notes = rows_of_sex(table, column, sex)
    return replace(table.where(rows), notes=(*table.notes, *notes))


def _with_ages_recognised(table: Table, found: Mapping[str, int]) -> dict[str, int]:
    """Return the roles, with a column of entries or exits as ages if its numbers cannot be dates."""
    roles = dict(found)
    for event in ("entry", "exit"):
        at = roles.get(f"{event}_date")
        if at is not None and f"{event}_age" not in roles and _holds_numbers(table, at, 0, OLDEST):
            roles[f"{event}_age"] = roles.pop(f"{event}_date")
    at = roles.get("date_of_birth")
    if at is not None and _holds_numbers(table, at, *_YEARS_OF_BIRTH) and (_numbers(table, at) % 1 > 0).any():
        roles["birth"] = roles.pop("date_of_birth")
    return roles


def _holds_numbers(table: Table, column: int, least: float, most: float) -> bool:
    """Return whether a column's first cells are numbers in this range, and not all of them zeros."""
    cells = table.cells[column].iloc[:_SAMPLE].dropna().astype(str)
    values = pd.to_numeric(cells[cells != ""].str.replace(",", "."), errors="coerce")
    return bool(values.any() and values.between(least, most).all())


def _numbers(table: Table, column: int) -> Floats:
    return numbers(table, [column])[column].to_numpy()


def _spells(table: Table, found: Mapping[str, int], order: str | None) -> tuple[Spells, bool]:
    """Return the spells, and whether they have calendar years. The days of entry and of exit both count."""

    def days(role: str) -> Days:
        given = as_days(read_dates(table, found[role], order))
        table.refuse(np.isnat(given), f"the {role} is missing")
        return given

    def years(role: str) -> Floats:
        given = _numbers(table, found[role])
        table.refuse(np.isnan(given), f"the {role} is missing")
        return given

    entry = decimal_years(days("entry_date")) if "entry_date" in found else None
    has_years = entry is not None or "date_of_birth" in found or "birth" in found
    if "date_of_birth" in found:
        born = days("date_of_birth")
        birth = decimal_years(born)
        birth_year, birthday = birthdays(born)
    else:
        if "birth" in found:
            birth = years("birth")
        elif "entry_age" in found:
            birth = np.zeros(len(table.cells)) if entry is None else entry - years("entry_age")
        else:
            raise table.error(table.dialect.no_header_for([["date_of_birth", "entry_age"]]))
        birth_year = np.floor(birth).astype(np.int64)
        birthday = np.stack([birth - birth_year] * 2)
    entry = birth + years("entry_age") if entry is None else entry

    if found.keys() & {"exit_date", "date_of_death"}:
        if not has_years:
            raise table.error("it has dates of exit, and so needs a date_of_birth or an entry_date too")
        last_day, is_death = exit_days(table, found, order)
        exit = decimal_years(last_day + ONE_DAY_LATER)
        last_moment = exit - ONE_DAY / 2
    elif found.keys() & {"exit_age", "duration"}:
        role, origin = ("exit_age", birth) if "exit_age" in found else ("duration", entry)
        exit = origin + (_numbers(table, found[role]) if has_years else years(role))
        last_moment = np.where(exit == entry, exit + _INSTANT, exit - _INSTANT)
        is_death = np.zeros(len(exit), dtype=bool)
    else:
        raise table.error(table.dialect.no_header_for([["exit_date", "exit_age", "duration"]]))

    table.refuse(entry < birth, "the entry is before the birth")
    table.refuse(last_moment < entry, "the exit is before the entry")
    table.refuse(np.fmax(entry, exit) - birth > OLDEST, f"this member is older than {OLDEST}")
    died = outcomes(table, found, exit, is_death, strict=True) == Outcome.DIED
    ends = np.where(np.isnan(exit), np.inf, exit)
    return Spells(birth_year, birthday, entry, ends, np.where(died, last_moment, np.nan)), has_years


def _joined(table: Table, spells: Spells, following: Integers) -> tuple[Spells, Mask]:
    """Count a day once if a person's spell ends on it and their next begins.

    Returns:
        The spells, and the rows that overlap an earlier one of the same person by more than that.
    """
    overlapping = np.zeros(len(following), dtype=bool)
    rows = np.flatnonzero(following >= 0)
    later = following[rows]
    overlap = spells.exit[rows] - spells.entry[later]
    has_died = ~np.isnan(spells.death[rows])
    is_after_death = np.zeros_like(overlapping)
    is_after_death[later] = has_died & (overlap <= 0)
    table.refuse(is_after_death, "this spell begins after the same member's death")
    overlapping[later] = (overlap > ONE_DAY) | has_died
    exit = spells.exit.copy()
    touching = (overlap > 0) & ~overlapping[later]
    exit[rows[touching]] = spells.entry[later[touching]]
    return spells._replace(exit=exit), overlapping


def _repeated(spells: Spells, amount: Floats | None) -> Mask:
    """Return a mask of the rows whose birth, entry, exit and any amount equal those of an earlier row.

    Among many members, a few are alike by chance. So the mask is empty unless there are clearly more.
    """
    birth = spells.birth
    others = [spells.entry, birth, (spells.exit - spells.entry).round(_DIGITS)]
    # The last is taken to be independent of the others.
    last = others.pop(1 if birth.any() else 2) if amount is None else amount
    whole = _row_hashes([*others, last])
    repeats = len(whole) - len(_counts(whole))
    if repeats:
        first_pairs, second_pairs = (_pairs(_counts(_row_hashes(part))) for part in (others, [last]))
        by_chance = first_pairs * second_pairs / _pairs(np.array([len(whole)]))
        if len(whole) < _FEW_ROWS or repeats > by_chance + 3 * np.sqrt(by_chance):
            return pd.Index(whole).duplicated()
    return np.zeros(len(whole), dtype=bool)


def _row_hashes(columns: Sequence[Floats]) -> np.ndarray:
    """Return a hash of each row, which is equal for equal rows."""
    digest = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        digest ^= np.ascontiguousarray(column).view(np.uint64)
        # An odd multiplier and a shift spread each bit over the others.
        digest *= np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(29)
    return digest


def _counts(values: np.ndarray) -> Integers:
    """Return how often each distinct value comes."""
    return np.diff(np.flatnonzero(np.diff(np.sort(values))), prepend=-1, append=len(values) - 1)


def _pairs(counts: Integers) -> float:
    return float(counts @ (counts - 1.0)) / 2


def _duplicates_notice(table: Table, rows: Mask) -> Notice:
    first = table.line(table.cells.index[int(rows.argmax())])
    text = (
        f"{counted(int(rows.sum()), 'row')} may be duplicates, the first in "
        f"{'line' if table.delimiter else 'row'} {first}: each repeats another, or overlaps a spell of the "
        "same member; all are counted"
    )
    return Notice("duplicates", text, "merge the rows of one person, or the intervals are too narrow")
