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
from mortnet.data.readers.words.units import without_stated_unit
from mortnet.data.readers.words.vocabulary import key, plain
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
class Kind:
    """A kind of table other than deaths by age and year, such as a base table or a book of lives."""

    #: Its name in messages, with the article.
    name: str
    #: The usual headers of each role. These roles are the keys under `columns`.
    columns: Mapping[str, Sequence[str]]
    #: A header has at least one role of each group.
    needs: Sequence[Sequence[str]]
    #: For a table by age, the role of its numbers, which may stand under sexes, years and other headings.
    #: A table without one is a list, in which each column is one thing.
    quantity: str | None = None


@dataclass(frozen=True)
class Dialect:
    """The user's statements on how a file is written. A field that is None is recognised from the file."""

    columns: Mapping[str, str] = field(default_factory=dict)
    layout: str | None = None
    sheet: str | None = None
    #: The name or the number of one table, in a file or a sheet that holds several.
    table: str | None = None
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
    #: The year of a table that states none.
    year: int | None = None
    #: What the table holds, or None for deaths or rates by age and year.
    kind: Kind | None = None
    #: What the keys of these options begin with, for messages.
    prefix: str = "data."

    @property
    def quantity(self) -> str:
        """The role of the numbers of a table by age. It is empty for any other table."""
        return (self.kind.quantity or "") if self.kind else ""

    @property
    def is_list(self) -> bool:
        """Whether each column is one thing, so that the table is not melted."""
        return self.kind is not None and self.kind.quantity is None

    @property
    def is_by_age(self) -> bool:
        """Whether the table holds one quantity by age, such as q or the number of people."""
        return bool(self.quantity)

    def lacking(self, header: Sequence[str]) -> list[Sequence[str]]:
        """Return the groups of roles that the table's kind needs, and that a header has none of."""
        roles = {self.role_of(cell) for cell in header}
        return [group for group in (self.kind.needs if self.kind else ()) if roles.isdisjoint(group)]

    @property
    def no_header(self) -> str:
        if self.kind:
            return self.no_header_for(self.kind.needs)
        return (
            "found no header with a year and an age column, nor one of years or of ages; "
            "data.columns.year and data.columns.age name other headers"
        )

    def no_header_for(self, groups: Sequence[Sequence[str]], seen: str = "") -> str:
        """Return the message for a header that lacks these groups of roles, with the keys that name them."""
        names = " and ".join(group[0] for group in groups)
        keys = " and ".join(" or ".join(f"{self.prefix}columns.{role}" for role in group) for group in groups)
        return f"found no header with the column{'s' * (len(groups) > 1)} {names}{seen}; name it with {keys}"

    def headers(self, role: str) -> frozenset[str]:
        """Return the plain headers that can hold a role. One that the user gave to another role cannot."""
        return self._headers.get(role, frozenset())

    @cached_property
    def _usual(self) -> dict[str, frozenset[str]]:
        """The usual plain headers of each role."""
        own = self.kind.columns if self.kind else {}
        spellings = own if self.is_list else {**SYNONYMS, **own}
        # The kind's own roles come first, since `population` heads an exposure too.
        return {role: frozenset(map(plain, spellings[role])) for role in (*own, *spellings)}

    @cached_property
    def _headers(self) -> dict[str, frozenset[str]]:
        taken = {plain(name) for name in self.columns.values()}
        headers = {role: names - taken for role, names in self._usual.items()}
        for role, name in self.columns.items():
            headers[role] = headers.get(role, frozenset()) | {plain(name)}
        return headers

    def role_of(self, header: str) -> str | None:
        """Return a header's role by the user's word, by the usual headers, or else by its words."""
        name = plain(header)
        if given := [role for role, text in self.columns.items() if plain(text) == name]:
            return given[0]
        return self._usual_role(name) or self.role_by_words(header)

    def role_by_words(self, header: str) -> str | None:
        """Return the role of a header that is none of the usual ones.

        In a list only a unit may be added to a usual header, since "age at retirement" is not the age.
        """
        return self._usual_role(key(without_stated_unit(header))) if self.is_list else role_of(header)

    def _usual_role(self, name: str) -> str | None:
        return next((role for role, names in self._usual.items() if name in names), None)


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
    #: The name that distinguishes it from the other tables of its sheet or file.
    name: str = ""
    #: What a file says of the table at more length than its title does.
    description: str = ""
    #: For a table by age, the texts that stand over each column, from the top row of the header down.
    tiers: tuple[tuple[str, ...], ...] = ()
    #: The text below the table.
    footer: str = ""
    #: Whether the last column has the numbers that stood under years, ages or sexes.
    crossed: bool = False
    #: The line of each row in the file, if the rows have been rearranged.
    lines: pd.Series | None = None
    #: The headers as the file has them.
    printed: tuple[str, ...] = ()
    #: Whether the file has a different table for each sex, as a workbook with a sheet for each does.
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
                i
                for i, cell in enumerate(self.header)
                if names[i] not in taken and self.dialect.role_by_words(cell) == role
            ]
            found = (found if len(worded) > 1 else worded) or found or worded
        if len(found) > 1 and role in ("value", "measure"):
            found = [i for i in found if names[i] in ("value", "obsvalue")][:1] or found
            # Under one name, the codes come first and then what they stand for.
            found = found[-1:] if len({names[i] for i in found}) == 1 and role == "measure" else found
        if len(found) > 1:
            both = " and ".join(repr(self.header[i]) for i in found[:2])
            can_choose = role in (self.dialect.kind.columns if self.dialect.kind else SYNONYMS)
            is_one_name = len({self.header[i] for i in found}) == 1
            option = f"choose with {self.dialect.prefix}columns.{role}"
            advice = option if can_choose and not is_one_name else "rename one"
            raise self.error(f"both {both} could be the {role} column; {advice}")
        return found[0] if found else None

    def has_header_for(self, role: str) -> bool:
        """Return whether a role has a header that the user, the layout or common use gives it."""
        return bool({*self.dialect.headers(role), *self.layout.columns.get(role, ())} & set(self.names))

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
        tiers = ((header,), *self.tiers) if self.tiers else ()
        return replace(self, header=(header, *self.header), tiers=tiers, cells=shifted)

    def with_columns(self, kept: Sequence[int]) -> "Table":
        return replace(
            self,
            header=tuple(self.header[at] for at in kept),
            tiers=tuple(self.tiers[at] for at in kept) if self.tiers else (),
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
