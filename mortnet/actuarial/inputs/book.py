"""Reads a book of lives. Nothing here imports torch."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.book_columns import check_unused_columns
from mortnet.data.axes import Floats
from mortnet.data.readers.dates import ORDERS, read_dates
from mortnet.data.readers.labels import parse_sex
from mortnet.data.readers.numbers import numbers, without_signs
from mortnet.data.readers.opening import open_list, without_total_rows
from mortnet.data.readers.options import READING_OPTIONS, dialect_of
from mortnet.data.readers.records import parsed
from mortnet.data.readers.selection import column_called
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import SYNONYMS, Kind, Table
from mortnet.data.readers.words.units import multiples_named, per_named
from mortnet.data.readers.words.vocabulary import SEX_HEADERS, plain
from mortnet.errors import quote, warn
from mortnet.notices import Notice
from mortnet.settings.questions import ESCALATIONS, FREQUENCIES, optional
from mortnet.settings.rules import Rule

_OF_LIVES = {
    "age": ("age", "exact age"),
    "date_of_birth": ("date_of_birth", "dob", "birth date", "born"),
    "sex": (*SYNONYMS["sex"], *sorted(SEX_HEADERS)),
}
_MEMBERS = ("", "member", "holder", "policyholder", "annuitant", "pensioner", "insured")
_SPOUSES = ("spouse", "spouses", "partner")


def _of(people: Sequence[str], role: str) -> tuple[str, ...]:
    return tuple(f"{person} {header}" for person in people for header in _OF_LIVES[role])


BOOK = Kind(
    "a book of lives",
    {
        **{role: _of(_MEMBERS, role) for role in _OF_LIVES},
        "amount": ("amount", "pension", "annual amount", "annual pension"),
        "escalation": ("escalation",),
        "deferred": ("deferred", "deferment"),
        "frequency": ("frequency",),
        **{f"spouse_{role}": _of(_SPOUSES, role) for role in _OF_LIVES},
        "spouse_share": ("spouse_share",),
    },
    [["age", "date_of_birth"], ["amount"]],
)
BOOK_OPTIONS = (*READING_OPTIONS, "date_order")
_PREFIX = "portfolio."
_PART_OF_YEAR = re.compile(r"month|week|quarter|\bp\.?[mw]\b", re.IGNORECASE)
_OLDEST = 130
# The default, the least and the most.
_RANGES = {
    "age": (np.nan, 0, _OLDEST),
    "amount": (np.nan, 0, np.inf),
    "escalation": (0, *ESCALATIONS),
    "deferred": (0, 0, _OLDEST),
    "frequency": (1, *FREQUENCIES),
    "spouse_age": (np.nan, 0, _OLDEST),
    "spouse_share": (np.nan, 0, 1),
}
_SHARES = ("escalation", "spouse_share")
_FREQUENCIES = {
    "yearly": 1,
    "annual": 1,
    "annually": 1,
    "halfyearly": 2,
    "quarterly": 4,
    "monthly": 12,
    "weekly": 52,
}


@dataclass(frozen=True)
class Book:
    table: Table
    #: A column for each of `_RANGES`; the dates `born` and `spouse_born`; `sex` and `spouse_sex`, or empty.
    lives: pd.DataFrame
    #: The position of each role that the table has a column for.
    columns: Mapping[str, int]

    @property
    def reading(self) -> str:
        """How the file was read, in words."""
        headers = {role: self.table.header[at] for role, at in self.columns.items()}
        columns = ", ".join(
            role if plain(name) == plain(role) else f"{role} from {quote(name)}"
            for role, name in headers.items()
        )
        lives = "1 life" if len(self.lives) == 1 else f"{len(self.lives):,} lives"
        return f"{lives}, paid {self.lives['amount'].sum():,.0f} a year; {columns}"

    def check_other_columns(self, by: Sequence[str]) -> list[Notice]:
        """Check the columns that are not a book's own, and return the warning of those that are not valued.

        Those that name a population (`by`), or by which rows were chosen, are used, and are not checked.
        """
        table = self.table
        names = [*(name for name in by if name not in self.columns), *table.dialect.where]
        used = {*self.columns.values(), *(column_called(table, name) for name in names)}
        return check_unused_columns(
            table, [at for at, name in enumerate(table.names) if name and at not in used]
        )

    def ages(self, year: int, prefix: str = "") -> Floats:
        """Return the exact ages at the start of that year. They are NaN where there is no spouse."""
        born = self.lives[f"{prefix}born"]
        age = self.lives[f"{prefix}age"]
        gone = (born.dt.day_of_year - 1) / (365 + born.dt.is_leap_year)
        ages = age.fillna(year - born.dt.year - gone).to_numpy(dtype=float)
        self.table.refuse(
            ages < 0, f"the {prefix}date_of_birth is after the valuation date, 1 January {year}"
        )
        return ages


def read_book(source: Source, options: Mapping[str, Any]) -> Book:
    """Read a book with any of `BOOK_OPTIONS`. A row that cannot be valued is refused by its line."""
    dialect = dialect_of(options, _PREFIX, BOOK, BOOK_OPTIONS)
    order = optional(Rule(words=ORDERS), f"{_PREFIX}date_order", options.get("date_order"))
    table = open_list(source, dialect)
    found = {role: at for role in BOOK.columns if (at := table.find(role)) is not None}
    table = without_total_rows(
        table, [found[role] for role in BOOK.needs[0] if role in found], found["amount"]
    )
    warn(table.notes)
    lives = _numbers(table, {name: at for name, at in found.items() if name in _RANGES})
    for prefix in ("", "spouse_"):
        lives[f"{prefix}born"] = read_dates(table, found.get(f"{prefix}date_of_birth"), order)
        at = found.get(role := f"{prefix}sex")
        lives[role] = (
            "" if at is None else parsed(table, table.cells[at], _sex if prefix else parse_sex, role)
        )
        both = lives[f"{prefix}age"].notna() & lives[f"{prefix}born"].notna()
        table.refuse(both, f"it has both {prefix}age and {prefix}date_of_birth; keep one")
    table.refuse(lives["age"].isna() & lives["born"].isna(), "the age is missing")
    table.refuse(lives["amount"].isna(), "the amount is missing")
    table.refuse(lives["frequency"] % 1 != 0, "the frequency is not a whole number of payments a year")
    married = lives["spouse_age"].notna() | lives["spouse_born"].notna()
    table.refuse(married & lives["spouse_share"].isna(), "the spouse_share is missing; write 0 for none")
    table.refuse(
        ~married & (lives["spouse_share"] > 0), "there is a spouse_share, and the spouse_age is missing"
    )
    return Book(table, lives.fillna({"spouse_share": 0}), found)


def _sex(label: str) -> str:
    return parse_sex(label) if label.strip() else ""


def _numbers(table: Table, columns: Mapping[str, int]) -> pd.DataFrame:
    """Parse the columns of numbers. They may have signs such as £ and %, and a frequency may be a word."""
    divisors = {}
    for name, at in columns.items():
        if name == "frequency" and not pd.api.types.is_numeric_dtype(table.cells[at]):
            words = parsed(table, table.cells[at], lambda word: str(_FREQUENCIES.get(plain(word), word)))
            table = table.with_cells(at, words)
        table, signs = without_signs(table, at)
        table.refuse(~np.isnan(signs) & (name not in _SHARES), f"the {name} cannot be a percentage")
        divisors[name] = np.where(np.isnan(signs), _divisor(table, name, at), signs)
    read = numbers(table, [*columns.values()])
    lives = pd.DataFrame(index=table.cells.index)
    for name, (default, least, most) in _RANGES.items():
        lives[name] = read[columns[name]] / divisors[name] if name in columns else np.nan
        bounds = "is negative" if np.isinf(most) else f"is not between {least:g} and {most:g}"
        hint = f"; write 0.02 or 2% for two per cent, or set {_PREFIX}per=100" if name in _SHARES else ""
        table.refuse((lives[name] < least) | (lives[name] > most), f"the {name} {bounds}{hint}")
        lives[name] = lives[name].fillna(default)
    return lives


def _divisor(table: Table, name: str, column: int) -> float:
    """Return what a column's bare numbers are divided by, as its header or the option `per` says."""
    header = table.header[column]
    if name in _SHARES:
        return table.dialect.per or _stated_share(table, name, column)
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
    if per > 1 and 0 < numbers(table, [column])[column].abs().max() <= _RANGES[role][2]:
        raise table.error(
            f"its {quote(table.header[column])} is in per cent, but the numbers look like fractions; "
            f"set {_PREFIX}per=100 or {_PREFIX}per=1"
        )
    return per
