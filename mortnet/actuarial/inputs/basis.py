"""A user's base table, and a published scale of improvements. Nothing here imports torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from mortnet.data.axes import Floats
from mortnet.data.labelled import OTHER_SEX
from mortnet.data.readers.formats.xtbml import is_xml, read_xtbml
from mortnet.data.readers.labels import is_year, parse_age, parse_sex, parse_year
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import parsed
from mortnet.data.readers.sources import Source, open_list
from mortnet.data.readers.table import SYNONYMS, Dialect, Table
from mortnet.data.readers.words.titles import sex_named
from mortnet.errors import MortnetError, listing, quote
from mortnet.files import as_path, read_bytes

#: One table, or one for each sex.
Sources = Source | Mapping[str, Source]
_Q = ("qx", "q", *SYNONYMS["qx"])
_IMPROVEMENT = ("improvement", "improvements", "scale")
# More than this in a year is a percentage.
_MOST_IMPROVEMENT = 1.0
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class BaseTable:
    source: str
    #: Every single age from the first to the last.
    ages: tuple[int, ...]
    q: Floats


@dataclass(frozen=True)
class Scale:
    source: str
    #: Single ages down, and years across; one column, labelled 0, if it is the same in every year.
    rates: pd.DataFrame

    def factors(self, ages: Sequence[int], first: int, last: int) -> Floats:
        """Return q [age, year] in each of those years over q in the first.

        The scale's outermost ages and its last year stand for those beyond them.
        """
        rates = self.rates
        if first + 1 < int(rates.columns[0]):
            raise MortnetError(
                f"{self.source} begins in {rates.columns[0]}, and the base table needs it from {first + 1}"
            )
        years = np.arange(first + 1, last + 1).clip(max=rates.columns[-1])
        kept = 1 - rates.loc[np.clip(ages, rates.index[0], rates.index[-1]), years].to_numpy()
        return np.pad(kept.cumprod(1), ((0, 0), (1, 0)), constant_values=1)


@dataclass(frozen=True)
class BySex(Generic[_Item]):
    #: Under None, one that does not say its sex.
    tables: Mapping[str | None, _Item]
    source: str

    def has(self, sex: str | None) -> bool:
        return sex in self.tables or None in self.tables or (sex is None and len(self.tables) == 1)

    def of(self, sex: str | None) -> _Item:
        if not self.has(sex):
            raise MortnetError(
                f"{self.source} is for the sex {listing([*self.tables])}, and the rates are "
                + (f"for the sex {sex}" if sex else "not for one; give data.sex")
            )
        return self.tables[sex] if sex in self.tables else next(iter(self.tables.values()))


def read_base(sources: Sources) -> BySex[BaseTable]:
    tables = {}
    for sex, (table, rows) in _by_sex(sources, scale=False).items():
        table.refuse(rows["value"].isna(), "qx is missing")
        table.refuse(~rows["value"].between(0, 1, inclusive="right"), "qx must be above 0 and at most 1")
        q = _grid(table, rows).iloc[:, 0]
        # Nobody is left after the first q of 1.
        q = q.loc[: q.idxmax()] if q.max() == 1 else q
        tables[sex] = BaseTable(table.source, tuple(q.index.tolist()), q.to_numpy())
    return BySex(tables, " and ".join(dict.fromkeys(each.source for each in tables.values())))


def read_scale(sources: Sources) -> BySex[Scale]:
    scales = {}
    for sex, (table, rows) in _by_sex(sources, scale=True).items():
        if not (rows["value"] < _MOST_IMPROVEMENT).all():
            raise table.error("an improvement is missing, or is 1 or more; write 0.015 for 1.5%")
        scales[sex] = Scale(table.source, _grid(table, rows))
    return BySex(scales, " and ".join(dict.fromkeys(each.source for each in scales.values())))


def _by_sex(sources: Sources, *, scale: bool) -> dict[str | None, tuple[Table, pd.DataFrame]]:
    """Return each sex's part of a table, with its `age`, `year` and `value`."""
    if isinstance(sources, Mapping):
        if odd := [sex for sex in sources if sex not in (*OTHER_SEX, "total")] or ([] if sources else [""]):
            raise MortnetError(
                f"tables are given by sex, as in {{male: a.xml, female: b.xml}}, not by {quote(odd[0])}"
            )
        return {
            sex: BySex(each := _by_sex(one, scale=scale), next(iter(each.values()))[0].source).of(sex)
            for sex, one in sources.items()
        }
    table = _opened(sources, scale=scale)
    age, year, sex = (table.named(*SYNONYMS[name]) for name in ("age", "year", "sex"))
    assert age is not None
    rows = pd.DataFrame({"age": parsed(table, table.cells[age], _single_age), "year": 0})
    if scale and year is not None:
        rows["year"] = parsed(table, table.cells[year], lambda label: parse_year(label)[0])
    named = sex_named(table.title or "") or sex_named(table.sheet or "")
    if (value := table.named(*(_IMPROVEMENT if scale else _Q))) is not None:
        rows["value"] = numbers(table, [value])[value]
    elif scale and (
        years := {at: parse_year(name)[0] for at, name in enumerate(table.header) if is_year(name)}
    ):
        wide = numbers(table, [*years])
        rows = pd.concat(rows.assign(year=year, value=wide[at]) for at, year in years.items())
        return {named: (table, rows)}
    elif sides := {at: side for at, name in enumerate(table.header) if (side := sex_named(name))}:
        if len(set(sides.values())) < len(sides):
            raise table.error("it has two columns for one sex; keep that of the values")
        both = numbers(table, [*sides])
        return {side: (table, rows.assign(value=both[at])) for at, side in sides.items()}
    else:
        raise table.error(
            f"it needs a column {'improvement, or one for each year' if scale else 'qx, or one for each sex'}"
        )
    if sex is None:
        return {named: (table, rows)}
    sexes = parsed(table, table.cells[sex], parse_sex)
    return {each: (table.where(sexes == each), rows[sexes == each]) for each in sexes.unique()}


def _opened(source: Source, *, scale: bool) -> Table:
    if not isinstance(source, pd.DataFrame) and is_xml(content := read_bytes(source)):
        return read_xtbml(content, as_path(source).name, scale=scale)
    return open_list(source, Dialect(needs=(SYNONYMS["age"],), key="base_table"))


def _single_age(label: str) -> int:
    if (group := parse_age(label)) is None or group[0] < 0 or 1 < group[1] < np.inf:
        raise ValueError(f"{quote(label)} is not a single age")
    return group[0]


def _grid(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Read a scale that has ages down and years across."""
    if rows.empty:
        raise table.error("the table has no rows")
    rows = rows.astype({"age": int, "year": int})
    for line in rows.index[rows.duplicated(["age", "year"])][:1]:
        raise table.error("this age has a row already", line)
    ages, years = (range(rows[name].min(), rows[name].max() + 1) for name in ("age", "year"))
    grid = rows.pivot(index="age", columns="year", values="value").reindex(index=ages, columns=years)
    for age, year in np.argwhere(grid.isna().to_numpy())[:1]:
        raise table.error(f"it lacks age {ages[age]}" + (f" in {years[year]}" if years[year] else ""))
    return grid
