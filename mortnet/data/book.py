"""A book of lives as it was read, and as it stands on a valuation date. Nothing here imports torch."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import TOTAL, Floats, Integers
from mortnet.data.container import MortalityData
from mortnet.data.labelled import OTHER_SEX, SEX, Label, name_of, spouses_of
from mortnet.data.readers.labels import as_written, parse_sex
from mortnet.data.readers.numbers import filled_cells, numbers
from mortnet.data.readers.records import parsed
from mortnet.data.readers.sources import Source, open_list
from mortnet.data.readers.table import Dialect, Table, plain
from mortnet.errors import listing, quote
from mortnet.settings.questions import ESCALATIONS, FREQUENCIES, optional
from mortnet.settings.rules import Rule

_BORN = ("date_of_birth", "dob", "birth date", "born")
_COLUMNS = {
    "age": ("age", "exact age"),
    "born": _BORN,
    "amount": ("amount", "pension", "annual amount", "annual pension"),
    "sex": ("sex", "gender"),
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
_NAMING = re.compile(r".*(id|name|number|no|ref|reference)|member|life|policy")


@dataclass(frozen=True)
class Book:
    table: Table
    #: A column for each of `_RANGES`; the dates `born` and `spouse_born`; `sex` and `spouse_sex`, or empty.
    lives: pd.DataFrame

    def ages(self, year: int, prefix: str = "") -> Floats:
        """At the start of that year. They are NaN where there is no spouse."""
        born, age = self.lives[f"{prefix}born"], self.lives[f"{prefix}age"]
        gone = (born.dt.day_of_year - 1) / (365 + born.dt.is_leap_year)
        ages = age.fillna(year - born.dt.year - gone).to_numpy(dtype=float)
        self.table.refuse(
            ages < 0, f"the {prefix}date_of_birth is after the valuation date, 1 January {year}"
        )
        return ages


def read_book(source: Source, sheet: object = None, decimal: object = None) -> Book:
    """A row that cannot be valued is refused by its line."""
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
        lives[f"{prefix}born"] = _dates(table, found.get(f"{prefix}born"))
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
    """Shares may be written as 2%, and frequencies in words."""
    cells, per_cent = table.cells.copy(), {}
    for name, at in columns.items():
        if pd.api.types.is_numeric_dtype(cells[at]):
            continue
        if name in _SHARES:
            text = cells[at].astype(str).str.strip()
            per_cent[name], cells[at] = text.str.endswith("%", na=False), text.str.removesuffix("%")
        elif name == "frequency":
            cells[at] = parsed(table, cells[at], lambda word: str(_FREQUENCIES.get(plain(word), word)))
    read, lives = numbers(replace(table, cells=cells), [*columns.values()]), pd.DataFrame(index=cells.index)
    for name, (default, least, most) in _RANGES.items():
        lives[name] = read[columns[name]] if name in columns else np.nan
        if name in per_cent:
            lives[name] = lives[name].mask(per_cent[name], lives[name] / 100)
        bounds = "is negative" if np.isinf(most) else f"is not between {least:g} and {most:g}"
        hint = "; write 0.02 or 2% for two per cent" if name in _SHARES else ""
        table.refuse((lives[name] < least) | (lives[name] > most), f"the {name} {bounds}{hint}")
        lives[name] = lives[name].fillna(default)
    return lives


def _dates(table: Table, column: int | None) -> "pd.Series[pd.Timestamp]":
    """The year may come first or last. If last, some day in the column must show the order of the others."""
    dates = pd.Series(pd.NaT, table.cells.index, "datetime64[s]")
    if column is None or (text := filled_cells(table.cells[column])).empty:
        return dates
    name, rows = table.header[column], replace(table, cells=table.cells.loc[text.index])
    parts = text.str.extract(r"^(\d{4}|\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d?)(?:[ T][\d:.]*)?$").astype(float)
    first, middle, last = (parts[at] for at in range(3))
    early, late = first > 999, last > 999
    rows.refuse(early == late, f"the {name} is not a date such as 1958-03-31")
    day_first, month_first = (late & (first > 12)).any(), (late & (middle > 12)).any()
    if day_first == month_first:
        rows.refuse(
            late & (first != middle),
            f"the {name} could begin with its day or its month; write it as 1958-03-31",
        )
    month = first.where(late & bool(month_first), middle)
    day = last.where(early, middle if month_first else first)
    found = pd.to_datetime({"year": first.where(early, last), "month": month, "day": day}, errors="coerce")
    rows.refuse(found.isna(), f"the {name} is no day of the calendar")
    dates.loc[text.index] = found
    return dates


@dataclass(frozen=True)
class Placed:
    """A book's lives on the tables that they follow. The last axis is the member and the spouse."""

    #: [life, 2]: the position of its population, and its exact age. Without a spouse they are the member's.
    population: Integers
    age: Floats
    warnings: list[str]


def placed(
    book: Book, by: Sequence[str], tables: Mapping[Label, MortalityData], year: int, kannisto: bool
) -> Placed:
    """With several populations, the book has a column for each name; or else its lives follow their sum."""
    table, lives, labels = book.table, book.lives, list(tables)
    columns = {name: table.named(*_COLUMNS["sex"] if name == SEX else (name,)) for name in by}
    warnings = _unused(table, [at for at in columns.values() if at is not None])
    keys = pd.DataFrame({"": lives["sex"], " ": lives["spouse_sex"]})
    for name, at in columns.items():
        if at is not None:
            keys[name] = (
                lives["sex"].replace("total", TOTAL)
                if name == SEX
                else parsed(table, table.cells[at], as_written)
            )
        elif any(label[by.index(name)] == TOTAL for label in labels):
            keys[name] = TOTAL
            warnings.append(
                f"{table.source} has no column {name}, so its lives follow the sum of those populations"
            )
        elif len(values := {label[by.index(name)] for label in labels}) == 1:
            keys[name] = values.pop()
        else:
            raise table.error(f"it needs a column {name}, to say which population each life belongs to")

    married, population = lives["spouse_share"].to_numpy() > 0, np.zeros((len(lives), 2), dtype=int)
    positions = {label: at for at, label in enumerate(labels)}
    for key, rows in keys.groupby([*keys.columns], sort=False).indices.items():
        sex, spouse_sex, *own = map(str, key)  # type: ignore[call-overload]
        label, chosen = tuple(own), np.isin(np.arange(len(lives)), rows)
        if label not in tables:
            known = listing([name_of(each) for each in labels])
            table.refuse(chosen, f"there is no population {quote(name_of(label))}; the forecast has {known}")
        if OTHER_SEX.get(modelled := str(tables[label].sex)) == sex:
            table.refuse(
                chosen, f"this life is {sex}, and the rates are {modelled}; fit both with data.by=sex"
            )
        if sex in OTHER_SEX and modelled not in OTHER_SEX:
            warnings.append(
                f"{table.source} has sexes, and all are valued on the same rates; data.by=sex fits each"
            )
        wanted = spouse_sex or OTHER_SEX.get(modelled)
        other = label if wanted == modelled or spouses_of(by, label) not in tables else spouses_of(by, label)
        if married[rows].any() and modelled in OTHER_SEX and tables[other].sex != wanted:
            warnings.append(same_sex_warning(modelled))
        population[rows] = positions[label]
        population[chosen & married, 1] = positions[other]

    age = np.stack([own_age := book.ages(year), np.where(married, book.ages(year, "spouse_"), own_age)], 1)
    grids = [AgeGrid.of(data, kannisto, single=True) for data in tables.values()]
    first, end = np.array([(grid.ages[0], grid.ages[-1] + grid.widths[-1]) for grid in grids]).T
    for at, who in enumerate(("life", "spouse")):
        starts, ends = first[population[:, at]], end[population[:, at]]
        young, old = age[:, at] < starts, age[:, at] >= ends
        table.refuse(
            young,
            f"this {who} is younger than the table, which begins at {starts[young.argmax()]:g}",
        )
        table.refuse(
            old,
            f"this {who} is older than the table, which ends at {ends[old.argmax()]:g}; "
            "kannisto=true extends it",
        )
    return Placed(population, age, [*dict.fromkeys(warnings)])


def same_sex_warning(sex: str | None) -> str:
    return f"spouses are valued on the same {sex} rates; data.by=sex gives them those of their own sex"


def _unused(table: Table, used: Sequence[int]) -> list[str]:
    known = {plain(name) for spellings in _COLUMNS.values() for name in spellings}
    odd = [
        quote(header)
        for at, (header, name) in enumerate(zip(table.header, table.names, strict=True))
        if name and name not in known and at not in used and not _NAMING.fullmatch(name)
    ]
    return [f"{table.source}: the value takes no account of {listing(odd)}"] if odd else []
