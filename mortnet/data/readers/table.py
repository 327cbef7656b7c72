"""A table as it stood in the file, before any layout is assumed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.errors import MortnetError

SYNONYMS = {
    "year": ("year", "years", "yr", "calendaryear", "period"),
    "age": ("age", "ages", "agegroup", "agegroups", "agegrp", "ageband", "ageclass", "x"),
    "cause": ("cause", "causes", "causeofdeath", "causename", "causegroup", "cod"),
    "sex": ("sex", "gender"),
    "deaths": ("deaths", "death", "dx", "dxt", "d", "deathcount", "deathcounts", "numberofdeaths", "ndx"),
    "exposure": (
        "exposure", "exposures", "population", "pop", "ex", "ext", "nx", "personyears", "exposuretorisk",
    ),
    "rate": ("rate", "rates", "mx", "mxt", "nmx", "m", "deathrate", "mortalityrate", "centraldeathrate"),
    "qx": ("qx", "nqx", "probabilityofdeath", "probabilityofdying", "deathprobability"),
}  # fmt: skip


def plain(name: object) -> str:
    """A header or label without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", str(name)).casefold()


@dataclass(frozen=True)
class Dialect:
    """What the user said about how a file is written; None means that it is recognised."""

    columns: Mapping[str, str] = field(default_factory=dict)
    layout: str | None = None
    sheet: str | None = None
    exposure_sheet: str | None = None
    measure: str | None = None
    country: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    per: float | None = None
    #: For a table that holds no deaths: the spellings of each column that it must have, the usual one first.
    needs: tuple[tuple[str, ...], ...] = ()
    #: The group of keys that messages name.
    key: str = "data"

    def is_header(self, row: Sequence[str]) -> bool:
        """Whether it has all that the table `needs`."""
        names = {plain(cell) for cell in row}
        return all(names & {plain(name) for name in spellings} for spellings in self.needs)

    @property
    def no_header(self) -> str:
        if self.needs:
            return (
                f"found no header with the columns {' and '.join(spellings[0] for spellings in self.needs)}"
            )
        return (
            "found no header with a year and an age column, nor one of years or of ages; "
            "data.columns.year and data.columns.age name other headers"
        )

    def headers(self, role: str) -> set[str]:
        """The plain headers that can hold a role. A header that the user gave to another role cannot."""
        taken = {plain(name) for name in self.columns.values()}
        given = {plain(self.columns[role])} if role in self.columns else set()
        return given | (set(SYNONYMS[role]) - taken)


@dataclass(frozen=True)
class Table:
    """`cells` has columns 0, 1, ... under `header`, and is indexed by the line or row in the file."""

    source: str
    header: tuple[str, ...]
    cells: pd.DataFrame
    dialect: Dialect
    #: As the header suggests.
    layout: str
    title: str = ""
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    sheet: str | None = None
    #: The text below it.
    footer: str = ""

    @property
    def names(self) -> list[str]:
        return [plain(name) for name in self.header]

    @property
    def headings(self) -> tuple[str, ...]:
        """The texts that may say what it holds, the nearest first."""
        return self.sheet or "", self.title, self.source

    @property
    def title_and_corner(self) -> str:
        """A wide table often says what it holds in the cell before its years or ages."""
        return f"{self.title}\n{self.header[0]}" if self.layout == "wide" else self.title

    def where(self, rows: pd.Series) -> "Table":
        return replace(self, cells=self.cells[rows])

    def check_cells(self, cells: int) -> None:
        limits.CELLS.check(cells, f"the causes, ages and years of {self.source} make")

    def column(self, name: str) -> pd.Series:
        if name not in self.names:
            raise self.error(f"its layout needs a column {name}")
        return self.cells[self.names.index(name)]

    def find(self, role: str) -> int | None:
        """The position of the one column that holds a role."""
        given = self.dialect.columns.get(role)
        found = [i for i, name in enumerate(self.names) if name in self.dialect.headers(role)]
        if given is not None:
            exact = [i for i in found if self.header[i] == given]
            found = exact or [i for i in found if self.names[i] == plain(given)] or found
        elif len(found) > 1:
            # One letter is a weak sign: R calls its row numbers X.
            found = [i for i in found if len(self.names[i]) > 1] or found
        if len(found) > 1:
            both = " and ".join(repr(self.header[i]) for i in found[:2])
            raise self.error(f"both {both} could be the {role} column; choose with data.columns.{role}")
        return found[0] if found else None

    def named(self, *spellings: str) -> int | None:
        """The position of the one column with any of these headers."""
        wanted = {plain(name) for name in spellings}
        found = [at for at, name in enumerate(self.names) if name in wanted]
        if len(found) > 1:
            both = " and ".join(repr(self.header[at]) for at in found[:2])
            raise self.error(f"both {both} could be the {spellings[0]} column; rename one")
        return found[0] if found else None

    def refuse(self, bad: Any, problem: str) -> None:
        """The first of the rows that are `bad`, if any is."""
        if len(rows := self.cells.index[np.asarray(bad, dtype=bool)]):
            more = f" ({len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
            raise self.error(problem + more, rows[0])

    def error(self, problem: str, row: object = None) -> MortnetError:
        place = "" if row is None else f", {'line' if self.delimiter else 'row'} {row}"
        return MortnetError(f"{self.source}{place}: {problem}")
