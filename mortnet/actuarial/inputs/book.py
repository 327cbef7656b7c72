"""Reads a book of lives. Nothing here imports torch."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.book_columns import check_unused_columns
from mortnet.actuarial.inputs.calendar import Days, as_days, decimal_years
from mortnet.actuarial.inputs.curves import with_curve_read
from mortnet.actuarial.inputs.exits import (
    MEMBER_COLUMNS,
    exit_days,
    found_columns,
    next_spells,
    outcomes,
    people,
)
from mortnet.actuarial.inputs.in_force import Headcount, Movements
from mortnet.data.axes import OLDEST, Floats, Integers
from mortnet.data.readers.dates import date_order, read_dates
from mortnet.data.readers.labels import parse_sex
from mortnet.data.readers.numbers import numbers, plain_numbers, without_signs
from mortnet.data.readers.opening import open_list, without_total_rows
from mortnet.data.readers.options import READING_OPTIONS, dialect_of
from mortnet.data.readers.records import parsed
from mortnet.data.readers.selection import column_called
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import Kind, Table
from mortnet.data.readers.words.units import multiples_named, per_named
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import quote, warn
from mortnet.notices import Notice
from mortnet.settings.book_terms import AGE_RATINGS, BOOK_TERMS, INFLATION, PERCENTAGES, BookTerms
from mortnet.settings.days import day_in_words, share_of_year
from mortnet.settings.questions import ESCALATIONS, FREQUENCIES, GUARANTEES

_OF_LIVES = {"age": ("age", "exact age"), **{role: MEMBER_COLUMNS[role] for role in ("date_of_birth", "sex")}}
_OF_MOVEMENTS = ("id", "entry_date", "exit_date", "exit_reason", "date_of_death")
_LIMITS = ("cap", "floor", "revaluation_cap", "revaluation_floor")
_MEMBERS = ("", "member", "holder", "policyholder", "annuitant", "pensioner", "insured")
_SPOUSES = ("spouse", "spouses", "partner")


def _of(people: Sequence[str], role: str) -> tuple[str, ...]:
    return tuple(f"{person} {header}" for person in people for header in _OF_LIVES[role])


BOOK = Kind(
    "a book of lives",
    {
        **{role: _of(_MEMBERS, role) for role in _OF_LIVES},
        "amount": MEMBER_COLUMNS["amount"],
        "escalation": ("escalation",),
        "deferred": ("deferred", "deferment"),
        "frequency": ("frequency",),
        **{f"spouse_{role}": _of(_SPOUSES, role) for role in _OF_LIVES},
        "spouse_share": ("spouse_share",),
        **{role: (role,) for role in ("revaluation", *_LIMITS, "age_rating")},
        "guarantee": ("guarantee", "guarantee period", "guarantee years", "guaranteed years"),
        "percentage": ("percentage", "mortality percentage", "percentage of table"),
        **{role: MEMBER_COLUMNS[role] for role in _OF_MOVEMENTS},
    },
    [["age", "date_of_birth"], ["amount"]],
)
BOOK_OPTIONS = (*READING_OPTIONS, "date_order")
_PREFIX = "portfolio."
_PART_OF_YEAR = re.compile(r"month|week|quarter|\bp\.?[mw]\b", re.IGNORECASE)
_RISES = ("escalation", "revaluation")
_SHARES = (*_RISES, *_LIMITS, "spouse_share")
# The lowest and the highest value that each column of numbers accepts.
_RANGES = {
    "age": (0, OLDEST),
    "amount": (0, np.inf),
    **dict.fromkeys((*_RISES, *_LIMITS), ESCALATIONS),
    "deferred": (0, OLDEST),
    "frequency": FREQUENCIES,
    "spouse_age": (0, OLDEST),
    "spouse_share": (0, 1),
    "guarantee": GUARANTEES,
    "percentage": PERCENTAGES,
    "age_rating": AGE_RATINGS,
}
_FREQUENCIES = {
    "yearly": 1,
    "annual": 1,
    "annually": 1,
    "halfyearly": 2,
    "quarterly": 4,
    "monthly": 12,
    "weekly": 52,
}


@dataclass(frozen=True, eq=False)
class Book:
    table: Table
    #: A column for each of `_RANGES`, NaN where it is empty; whether each of `_RISES` `_is_linked` to
    #: inflation; the dates `born` and `spouse_born`; and `sex` and `spouse_sex`, or empty.
    lives: pd.DataFrame
    #: The position of each role that the table has a column for.
    columns: Mapping[str, int]
    #: The order of day and month in its dates, if it is known.
    date_order: str | None
    #: Who joined and who left, if it has dates of exit or of death.
    movements: Movements | None = None

    @property
    def reading(self) -> str:
        """How the file was read, in words."""
        headers = {role: self.table.header[at] for role, at in self.columns.items()}
        columns = ", ".join(
            role if plain(name) == plain(role) else f"{role} from {quote(name)}"
            for role, name in headers.items()
        )
        if self.movements:
            return f"{len(self.lives):,} rows, with those who have left; {columns}"
        lives = "1 life" if len(self.lives) == 1 else f"{len(self.lives):,} lives"
        return f"{lives}, paid {self.lives['amount'].sum():,.0f} a year; {columns}"

    def in_force(self, date: datetime.date) -> tuple["Book", Headcount, list[Notice]]:
        """Return the book of those who are members on a day, the count of all its rows, and any notices."""
        if self.movements is None:
            return self, Headcount(len(self.lives)), []
        rows, count = self.movements.on(date, (self.lives["deferred"] > 0).to_numpy())
        if not count.valued:
            raise self.table.error(f"it has no member on {day_in_words(date)}: {count.in_words()}")
        lives = self.lives.assign(began=self.first_entries())[rows]
        book = replace(self, table=self.table.where(rows), lives=lives, movements=None)
        _check_lives(book.table, lives)
        return book, count, [*map(self.table.about, self.movements.notices(date, count))]

    def first_entries(self) -> Days:
        """Return the first `entry_date` of each row's member, or NaT if the book does not say."""
        if "began" in self.lives:
            return as_days(self.lives["began"])
        entry = _entries(self.table, self.columns, self.date_order)
        person = _people(self.table, self.columns, self.lives)
        return entry if person is None else as_days(pd.Series(entry).groupby(person).transform("min"))

    def check_other_columns(self, by: Sequence[str]) -> list[Notice]:
        """Check the columns that have no role in a book, and return a warning about the unused ones.

        A column counts as used if it names a population or a rating factor (`by`), or if `where` filters by
        it.
        """
        table = self.table
        names = [*(name for name in by if name not in self.columns), *table.dialect.where]
        used = {*self.columns.values(), *(column_called(table, name) for name in names)}
        return check_unused_columns(
            table, [at for at, name in enumerate(table.names) if name and at not in used]
        )

    def ages(self, date: datetime.date, prefix: str = "") -> Floats:
        """Return the exact ages at the start of a day. They are NaN where there is no spouse."""
        born = self.lives[f"{prefix}born"]
        ages = self.lives[f"{prefix}age"].to_numpy(dtype=float)
        if born.notna().any():
            gone = (born.dt.day_of_year - 1) / (365 + born.dt.is_leap_year)
            has_birthday = (born.dt.month == date.month) & (born.dt.day == date.day)
            since_birthday = (share_of_year(date) - gone).mask(has_birthday, 0.0)
            ages = np.where(born.notna(), date.year - born.dt.year + since_birthday, ages)
        self.table.refuse(
            ages < 0, f"the {prefix}date_of_birth is after the valuation date, {day_in_words(date)}"
        )
        return ages


def book_and_terms(
    source: Source, interest: object, kannisto: object, options: Mapping[str, Any]
) -> tuple[Book, BookTerms]:
    """Read a book and any curves, given the `BOOK_TERMS` and the `BOOK_OPTIONS` together."""
    given = {**options, INFLATION: with_curve_read(options.get(INFLATION), INFLATION)}
    terms = BookTerms.of(with_curve_read(interest), kannisto, given)
    reading_options = {name: value for name, value in options.items() if name not in BOOK_TERMS}
    return read_book(source, reading_options), terms


def read_book(source: Source, options: Mapping[str, Any]) -> Book:
    """Read a book with any of `BOOK_OPTIONS`. A row that cannot be valued is refused by its line."""
    table = open_list(source, dialect_of(options, _PREFIX, BOOK, (*BOOK_OPTIONS, *BOOK_TERMS)))
    found = found_columns(table, [role for role in BOOK.columns if role != "exit_reason"])
    has_exits = "exit_date" in found or "date_of_death" in found
    # Without its date, a reason of exit is one more column that may change what a row means.
    found |= found_columns(table, ["exit_reason"] if has_exits else [])
    table = without_total_rows(
        table, [found[role] for role in BOOK.needs[0] if role in found], found["amount"]
    )
    warn(table.notes)
    order = date_order(table, [at for role, at in found.items() if "date" in role], options.get("date_order"))
    lives = _numbers(table, {name: at for name, at in found.items() if name in _RANGES})
    for prefix in ("", "spouse_"):
        lives[f"{prefix}born"] = read_dates(table, found.get(f"{prefix}date_of_birth"), order)
        at = found.get(role := f"{prefix}sex")
        lives[role] = (
            "" if at is None else parsed(table, table.cells[at], _sex if prefix else parse_sex, role)
        )
    if has_exits:
        return Book(table, lives, found, order, _movements(table, found, lives, order))
    _check_lives(table, lives)
    return Book(table, lives, found, order)


def read_amounts(table: Table, column: int) -> Floats:
    """Read a column of yearly amounts, with NaN where it is empty."""
    return _numbers(table, {"amount": column}, ["amount"])["amount"].to_numpy()


def _check_lives(table: Table, lives: pd.DataFrame) -> None:
    """Refuse a row that lacks what its value needs."""
    for prefix in ("", "spouse_"):
        both = lives[f"{prefix}age"].notna() & lives[f"{prefix}born"].notna()
        table.refuse(both, f"it has both {prefix}age and {prefix}date_of_birth; keep one")
    table.refuse(lives["age"].isna() & lives["born"].isna(), "the age is missing")
    table.refuse(lives["amount"].isna(), "the amount is missing")
    table.refuse(lives["frequency"] % 1 > 0, "the frequency is not a whole number of payments a year")
    married = lives["spouse_age"].notna() | lives["spouse_born"].notna()
    table.refuse(married & lives["spouse_share"].isna(), "the spouse_share is missing; write 0 for none")
    table.refuse(
        ~married & (lives["spouse_share"] > 0), "there is a spouse_share, and the spouse_age is missing"
    )


def _movements(table: Table, found: Mapping[str, int], lives: pd.DataFrame, order: str | None) -> Movements:
    entry = _entries(table, found, order)
    exit, is_death = exit_days(table, found, order)
    table.refuse(exit < entry, "the exit is before the entry")
    outcome = outcomes(table, found, decimal_years(exit), is_death, strict=False)
    return Movements(entry, exit, outcome, next_spells(_people(table, found, lives), decimal_years(entry)))


def _entries(table: Table, found: Mapping[str, int], order: str | None) -> Days:
    return as_days(read_dates(table, found.get("entry_date"), order))


def _people(table: Table, found: Mapping[str, int], lives: pd.DataFrame) -> Integers | None:
    return people(table, found.get("id"), decimal_years(as_days(lives["born"])))


def _sex(label: str) -> str:
    return parse_sex(label) if label.strip() else ""


def _numbers(table: Table, columns: Mapping[str, int], names: Sequence[str] = (*_RANGES,)) -> pd.DataFrame:
    """Parse the columns of numbers. They may have signs such as £ and %, and some may be words."""
    lives = {}
    divisors = {}
    for name in names:
        table, is_linked = _without_words(table, name, columns.get(name))
        if name in _RISES:
            lives[f"{name}_is_linked"] = is_linked
        if name in columns:
            table, signs = without_signs(table, columns[name])
            is_share = name in _SHARES or name == "percentage"
            table.refuse(~np.isnan(signs) & (not is_share), f"the {name} cannot be a percentage")
            signs = signs / 100 if name == "percentage" else signs
            divisors[name] = np.where(np.isnan(signs), _divisor(table, name, columns[name]), signs)
    read = numbers(table, [*columns.values()])
    for name in names:
        least, most = _RANGES[name]
        own = (
            read[columns[name]].to_numpy() / divisors[name] if name in columns else np.full(len(read), np.nan)
        )
        bounds = "is negative" if np.isinf(most) else f"is not between {least:g} and {most:g}"
        table.refuse((own < least) | (own > most), f"the {name} {bounds}{_hint(name)}")
        lives[name] = own
    return pd.DataFrame(lives, table.cells.index)


def _hint(name: str) -> str:
    if name == "percentage":
        return f"; write 90 or 90% for nine tenths of the table, or set {_PREFIX}per=1"
    return f"; write 0.02 or 2% for two per cent, or set {_PREFIX}per=100" if name in _SHARES else ""


def _without_words(table: Table, name: str, column: int | None) -> tuple[Table, np.ndarray]:
    """Replace words in a column: a frequency by its number, and `inflation` by an empty cell.

    Returns the table, and a mask of the rows that said `inflation`.
    """
    is_linked = np.zeros(len(table.cells), dtype=bool)
    if column is None or name not in ("frequency", *_RISES) or _is_plain(table, column):
        return table, is_linked
    if name == "frequency":
        words = parsed(table, table.cells[column], lambda word: str(_FREQUENCIES.get(plain(word), word)))
        return table.with_cells(column, words), is_linked
    words = parsed(table, table.cells[column], _rise, name)
    is_linked = (words == INFLATION).to_numpy()
    return table.with_cells(column, words.mask(is_linked, "")), is_linked


def _is_plain(table: Table, column: int) -> bool:
    return pd.api.types.is_numeric_dtype(table.cells[column]) or bool(table.cached(plain_numbers, column))


def _rise(cell: str) -> str:
    if plain(cell) in ("cpi", "rpi", "lpi", "hicp"):
        raise ValueError(
            f"{quote(cell)} is an index, and the word for the curve that is given is {INFLATION}"
        )
    return INFLATION if plain(cell) == INFLATION else cell


def _divisor(table: Table, name: str, column: int) -> float:
    """Return what a column's bare numbers are divided by, as its header or the option `per` says."""
    header = table.header[column]
    if name in _SHARES:
        return table.dialect.per or _stated_share(table, name, column)
    if name == "percentage":
        return (table.dialect.per or 100) / 100
    if name == "guarantee" and _PART_OF_YEAR.search(header):
        raise table.error(f"its {quote(header)} must be in years")
    if name != "amount":
        return 1
    if _PART_OF_YEAR.search(header):
        text = f"the column {quote(header)} is read as the payments of a whole year"
        warn([table.about(Notice("book_columns", text, "multiply it if it is not", topic="yearly amount"))])
    for size in multiples_named(re.sub(r"[£$€]", " ", header)):
        warn([table.about(Notice("units", f"the amounts are multiplied by {size:,}, as their header says"))])
        return 1 / size
    return 1


def _stated_share(table: Table, role: str, column: int) -> float:
    """Return the unit that a header gives to shares. Refuse it if the numbers look like fractions."""
    per = max(per_named(table.header[column]), default=1)
    # A spreadsheet shows 0.02 as 2%, and holds the fraction.
    if per > 1 and 0 < numbers(table, [column])[column].abs().max() <= _RANGES[role][1]:
        raise table.error(
            f"its {quote(table.header[column])} is in per cent, but the numbers look like fractions; "
            f"set {_PREFIX}per=100 or {_PREFIX}per=1"
        )
    return per
