"""Reads a book of lives. Nothing here imports torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortnet.data.axes import Floats
from mortnet.data.readers.dates import read_dates
from mortnet.data.readers.labels import parse_sex
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import parsed
from mortnet.data.readers.sources import Source, open_list
from mortnet.data.readers.table import SYNONYMS, Dialect, Table
from mortnet.data.readers.words.vocabulary import plain
from mortnet.settings.questions import ESCALATIONS, FREQUENCIES, optional
from mortnet.settings.rules import Rule

_BORN = ("date_of_birth", "dob", "birth date", "born")
_COLUMNS = {
    "age": ("age", "exact age"),
    "born": _BORN,
    "amount": ("amount", "pension", "annual amount", "annual pension"),
    "sex": SYNONYMS["sex"],
    "escalation": ("escalation",),
    "deferred": ("deferred", "deferment"),
    "frequency": ("frequency",),
    "spouse_age": ("spouse_age",),
    "spouse_born": tuple(f"spouse_{name}" for name in _BORN),
    "spouse_share": ("spouse_share",),
    "spouse_sex": ("spouse_sex", "spouse_gender"),
}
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


def read_book(source: Source, sheet: object = None, decimal: object = None) -> Book:
    """Read a book. A row that cannot be valued is refused by its line."""
    dialect = Dialect(
        sheet=None if sheet is None else str(sheet),
        decimal=optional(Rule(words=("point", "comma")), "portfolio.decimal", decimal),
        needs=((*_COLUMNS["age"], *_BORN), _COLUMNS["amount"]),
        key="portfolio",
    )
    table = open_list(source, dialect)
    found = {name: at for name, spellings in _COLUMNS.items() if (at := table.named(*spellings)) is not None}
    lives = _numbers(table, {name: at for name, at in found.items() if name in _RANGES})
    for prefix in ("", "spouse_"):
        lives[f"{prefix}born"] = read_dates(table, found.get(f"{prefix}born"))
        at = found.get(f"{prefix}sex")
        lives[f"{prefix}sex"] = (
            "" if at is None else parsed(table, table.cells[at], _sex if prefix else parse_sex)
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
    return Book(table, lives.fillna({"spouse_share": 0}))


def _sex(label: str) -> str:
    return parse_sex(label) if label.strip() else ""


def _numbers(table: Table, columns: Mapping[str, int]) -> pd.DataFrame:
    """Parse a column of numbers. Shares may be written as 2%, and frequencies in words."""
    cells = table.cells.copy()
    per_cent = {}
    for name, at in columns.items():
        if pd.api.types.is_numeric_dtype(cells[at]):
            continue
        if name in _SHARES:
            text = cells[at].astype(str).str.strip()
            per_cent[name] = text.str.endswith("%", na=False)
            cells[at] = text.str.removesuffix("%")
        elif name == "frequency":
            cells[at] = parsed(table, cells[at], lambda word: str(_FREQUENCIES.get(plain(word), word)))
    read = numbers(replace(table, cells=cells), [*columns.values()])
    lives = pd.DataFrame(index=cells.index)
    for name, (default, least, most) in _RANGES.items():
        lives[name] = read[columns[name]] if name in columns else np.nan
        if name in per_cent:
            lives[name] = lives[name].mask(per_cent[name], lives[name] / 100)
        bounds = "is negative" if np.isinf(most) else f"is not between {least:g} and {most:g}"
        hint = "; write 0.02 or 2% for two per cent" if name in _SHARES else ""
        table.refuse((lives[name] < least) | (lives[name] > most), f"the {name} {bounds}{hint}")
        lives[name] = lives[name].fillna(default)
    return lives


def unused_columns(table: Table, used: Sequence[int]) -> list[int]:
    """Return the positions of the named columns that are neither a book's own nor among those `used`."""
    known = {plain(name) for spellings in _COLUMNS.values() for name in spellings}
    return [at for at, name in enumerate(table.names) if name and name not in known and at not in used]
