"""A table as it stood in the file, before any layout is assumed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.data.axes import Mask
from mortnet.data.readers.layouts.layout import Layout
from mortnet.data.readers.words.roles import role_of
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import MortnetError
from mortnet.notices import Notice

_Result = TypeVar("_Result")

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


@dataclass(frozen=True)
class Dialect:
    """The user's statements on how a file is written. A field that is None is recognised from the file."""

    columns: Mapping[str, str] = field(default_factory=dict)
    layout: str | None = None
    sheet: str | None = None
    exposure_sheet: str | None = None
    measure: str | None = None
    country: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    per: float | None = None
    population_at: str | None = None
    #: The labels of the rows to keep, by column.
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: The meaning of each label, by role or column. None leaves out the label's rows.
    labels: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)
    #: The sex that is asked for.
    sex: str | None = None
    #: The spellings of each column that a table without deaths must have, the usual one first.
    needs: tuple[tuple[str, ...], ...] = ()
    #: The group of keys that messages name.
    key: str = "data"

    def is_header(self, row: Sequence[str]) -> bool:
        """Return whether a row has all the columns that the table `needs`."""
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

    def headers(self, role: str) -> frozenset[str]:
        """Return the plain headers that can hold a role. One that the user gave to another role cannot."""
        return self._headers.get(role, frozenset())

    @cached_property
    def _headers(self) -> dict[str, frozenset[str]]:
        taken = {plain(name) for name in self.columns.values()}
        headers = {role: frozenset(names) - taken for role, names in SYNONYMS.items()}
        for role, name in self.columns.items():
            headers[role] = headers.get(role, frozenset()) | {plain(name)}
        return headers

    def role_of(self, header: str) -> str | None:
        """Return a header's role by the user's word, by the usual headers, or else by its words."""
        name = plain(header)
        if given := [role for role, text in self.columns.items() if plain(text) == name]:
            return given[0]
        return next((role for role, names in SYNONYMS.items() if name in names), None) or role_of(header)


@dataclass(frozen=True)
class _ColumnCache:
    """The results that have been computed from the columns of one DataFrame, by column and function."""

    cells: pd.DataFrame | None = None
    results: dict[tuple[int, object], Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """A table as its file has it. `cells` has columns 0, 1, ... under `header`, and is indexed by line."""

    source: str
    header: tuple[str, ...]
    cells: pd.DataFrame
    dialect: Dialect
    layout: Layout
    title: str = ""
    delimiter: str | None = None
    notes: tuple[Notice, ...] = ()
    sheet: str | None = None
    #: The text below the table.
    footer: str = ""
    #: Whether the last column has the numbers that stood under years, ages or sexes.
    crossed: bool = False
    #: The line of each row in the file, if the rows have been rearranged.
    lines: pd.Series | None = None
    #: The headers as the file has them.
    printed: tuple[str, ...] = ()
    #: Whether the file would have given another table for another sex, as a workbook with a sheet each does.
    depends_on_sex: bool = False
    #: The copies of a table share this cache for as long as they have the same `cells`.
    _cache: _ColumnCache = field(default_factory=_ColumnCache, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self._cache.cells is not self.cells:
            object.__setattr__(self, "_cache", _ColumnCache(self.cells))

    def cached(self, compute: Callable[[pd.Series], _Result], column: int) -> _Result:
        """Return a function of one column, which is computed once. The caller must not change the result."""
        results = self._cache.results
        if (column, compute) not in results:
            results[column, compute] = compute(self.cells[column])
        return results[column, compute]

    @cached_property
    def names(self) -> list[str]:
        """The headers without case, spaces or punctuation."""
        return [plain(name) for name in self.header]

    @property
    def headings(self) -> tuple[str, ...]:
        """The texts that may say what the table holds, the nearest first."""
        return self.sheet or "", self.title, self.source

    def where(self, rows: pd.Series | Mask) -> "Table":
        return replace(self, cells=self.cells[rows])

    def check_cells(self, cells: int) -> None:
        limits.CELLS.check(cells, f"the causes, ages and years of {self.source} make")

    def column(self, name: str) -> pd.Series:
        if name not in self.names:
            raise self.error(f"its layout needs a column {name}")
        return self.cells[self.names.index(name)]

    def find(self, role: str, *, by_words: bool = True) -> int | None:
        """Return the position of the one column that holds a role.

        The user's header for it comes first, then the layout's, the usual ones, and any whose words name it.
        """
        given = self.dialect.columns.get(role)
        names = self.names
        if self.crossed and role in ("value", "deaths", "exposure", "rate", "qx"):
            return len(names) - 1 if role == "value" else None
        taken = {plain(name) for name in self.dialect.columns.values()}
        usual = self.dialect.headers(role)
        found = [i for i, name in enumerate(names) if name in usual]
        if given is not None and plain(given) in names:
            found = [i for i in found if self.header[i] == given] or [
                i for i in found if names[i] == plain(given)
            ]
        elif declared := [name for name in self.layout.columns.get(role, ()) if name in set(names) - taken]:
            found = [names.index(declared[0])]
        elif len(found) > 1:
            # One letter is a weak sign: R calls its row numbers X.
            found = [i for i in found if len(names[i]) > 1] or found
        elif by_words and (not found or names[found[0]] == "x"):
            worded = [
                i for i, cell in enumerate(self.header) if names[i] not in taken and role_of(cell) == role
            ]
            found = (found if len(worded) > 1 else worded) or found or worded
        if len(found) > 1 and role in ("value", "measure"):
            found = [i for i in found if names[i] in ("value", "obsvalue")][:1] or found
            # Under one name, the codes come first and then what they stand for.
            found = found[-1:] if len({names[i] for i in found}) == 1 and role == "measure" else found
        if len(found) > 1:
            both = " and ".join(repr(self.header[i]) for i in found[:2])
            raise self.error(f"both {both} could be the {role} column; choose with data.columns.{role}")
        return found[0] if found else None

    def has_header_for(self, role: str) -> bool:
        """Return whether a role has a header that the user, the layout or common use gives it."""
        return bool({*self.dialect.headers(role), *self.layout.columns.get(role, ())} & set(self.names))

    def named(self, *spellings: str) -> int | None:
        """Return the position of the one column with any of these headers."""
        wanted = {plain(name) for name in spellings}
        found = [at for at, name in enumerate(self.names) if name in wanted]
        if len(found) > 1:
            both = " and ".join(repr(self.header[at]) for at in found[:2])
            raise self.error(f"both {both} could be the {spellings[0]} column; rename one")
        return found[0] if found else None

    def refuse(self, bad: Any, problem: str) -> None:
        """Raise an error for the first of the rows that are `bad`, if any is."""
        if len(rows := self.cells.index[np.asarray(bad, dtype=bool)]):
            more = f" ({len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
            raise self.error(problem + more, rows[0])

    def line(self, row: Any) -> object:
        """Return where a row of `cells` stands in the file."""
        return row if self.lines is None else self.lines[row]

    def error(self, problem: str, row: object = None) -> MortnetError:
        place = "" if row is None else f", {'line' if self.delimiter else 'row'} {self.line(row)}"
        return MortnetError(f"{self.source}{place}: {' '.join(problem.splitlines())}")

    def about(self, notice: Notice) -> Notice:
        """Return the notice with the name of the table's source before it."""
        return notice._framed(f"{self.source}: ")

    def noted(self, notice: Notice) -> "Table":
        """Return the table with one more notice, which names its source."""
        return replace(self, notes=(*self.notes, self.about(notice)))

    def with_column(self, header: str, cells: pd.Series | str) -> "Table":
        """Return the table with a new first column."""
        shifted = self.cells.set_axis(range(1, len(self.header) + 1), axis=1)
        shifted.insert(0, 0, cells)
        return replace(self, header=(header, *self.header), cells=shifted)

    def with_columns(self, kept: Sequence[int]) -> "Table":
        return replace(
            self,
            header=tuple(self.header[at] for at in kept),
            cells=self.cells[list(kept)].set_axis(range(len(kept)), axis=1),
        )

    def with_cells(self, column: int, cells: pd.Series) -> "Table":
        changed = self.cells.copy(deep=False)
        changed[column] = cells
        return replace(self, cells=changed)

    def renamed(self, column: int, header: str) -> "Table":
        return replace(self, header=(*self.header[:column], header, *self.header[column + 1 :]))

    def labels(self, column: int) -> list[str]:
        """Return the distinct labels of a column, in the order in which they come."""
        return list(self.cached(_distinct_labels, column))


def _distinct_labels(cells: pd.Series) -> tuple[str, ...]:
    distinct = cells.unique()
    # Text is far quicker to convert at once than to iterate over.
    values = distinct.tolist() if isinstance(cells.dtype, pd.StringDtype) else distinct
    return tuple(dict.fromkeys(map(cell_text, values)))


def cell_text(cell: Any) -> str:
    """Return a cell as text, which is empty for a missing cell."""
    if type(cell) is str:
        return cell
    return "" if pd.isna(cell) else str(cell)
