"""Turns files into the grids of their deaths and exposures, whatever their layout."""

import re
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from mortnet.data.readers.countries import mismatches, of_country, place_named
from mortnet.data.readers.grids.age_tiling import on_one_set_of_ages
from mortnet.data.readers.grids.grid import Grid, place
from mortnet.data.readers.grids.joining import joined
from mortnet.data.readers.grids.periods import with_plain_periods
from mortnet.data.readers.grids.sexes import total_of
from mortnet.data.readers.layouts.general import read_table
from mortnet.data.readers.layouts.publishers import HCD, HMD, POSTPROCESSORS, PREPROCESSORS, READERS, WHO_BULK
from mortnet.data.readers.layouts.who_bulk.rows import country_of, is_population
from mortnet.data.readers.layouts.who_bulk.series import read_who_bulk
from mortnet.data.readers.measures.subjects import check_subject, partial_years
from mortnet.data.readers.measures.values import value_column
from mortnet.data.readers.records import NoTotalError
from mortnet.data.readers.selection import (
    check_columns,
    check_used,
    chosen_rows,
    chosen_table,
    column_called,
    column_of_tables,
    relabelled,
)
from mortnet.data.readers.sources import Source, open_tables
from mortnet.data.readers.splitting import Split
from mortnet.data.readers.table import Dialect, Table
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import MortnetError, listing
from mortnet.files import as_path
from mortnet.notices import Notice

# How HMD and HCD name the exposures that go with a file of deaths, and WHO its populations.
_SIBLINGS = ((r"Deaths(?=_)", "Exposures"), (r"deaths(?=_)", "exposures"), (r"_d_[a-z]+_[a-z]+", "_e"))
# HMD's cause-of-death series has no exposures of its own, and uses those for all causes.
_HMD_EXPOSURES = ("Exposures_1x1.txt", "Exposures_1x1.txt.gz", "Exposures_5x1.txt", "Exposures_5x1.txt.gz")
_POPULATIONS = ("pop", "pop.csv", "mort_pop.zip", "pop.zip")


class Files:
    """The opened files of one call. `main` has the tables of deaths or rates, and `second` of exposures."""

    def __init__(self, sources: Sequence[Source], exposure: Source | None, dialect: Dialect) -> None:
        self._dialect = dialect
        self._beside = None if isinstance(sources[0], pd.DataFrame) else as_path(sources[0])
        self.main: list[Table] = []
        #: The function that keeps one population's rows, if the tables hold several.
        self._part: Callable[[Table], Table] | None = None
        #: The files that were found beside the first, by path and sex. The copies of this object share them.
        self._opened: dict[tuple[Path, str | None], Table] = {}
        self._splits: dict[tuple[str, ...], Split] = {}
        self.second: list[Table] = []
        # With a second file, the sheet of exposures is in that one.
        own = dialect if exposure is None else replace(dialect, exposure_sheet=None)
        for source in sources:
            first, *partner = map(_prepared, open_tables(source, own))
            self.main.append(first)
            if first.layout is WHO_BULK:
                own = replace(own, country=country_of(first))
            self.second += partner if exposure is None else []
        self.layout = self.main[0].layout
        if exposure is not None:
            self.second = [self._open_exposure(exposure)]
        check_used([*self.main, *self.second])
        self.main = [self._chosen(table, "deaths") for table in self.main]
        self.second = [self._chosen(table, "exposure") for table in self.second]

    @property
    def is_bulk(self) -> bool:
        return self.layout is WHO_BULK

    @property
    def place(self) -> str | None:
        """The country or region, if the files name it."""
        return f"country {country_of(self.main[0])}" if self.is_bulk else place_named(self.main)

    @property
    def depends_on_sex(self) -> bool:
        """Whether the files must be opened again to read another sex."""
        return any(table.depends_on_sex for table in (*self.main, *self.second))

    def for_sex(self, sex: str | None) -> "Files":
        """Return a copy that reads this sex from the same tables."""
        files = copy(self)
        files._dialect = replace(self._dialect, sex=sex)
        return files

    def has_column(self, name: str) -> bool:
        return plain(name) in self.main[0].names

    def split(self, names: Sequence[str]) -> dict[tuple[str, ...], "Files"]:
        """Split the files into one copy for each population, by its values in these columns."""
        if not names:
            return {(): self}
        if self.is_bulk:
            raise self.main[0].error("a WHO bulk file is read one country at a time, with data.country")
        split = self._splits.setdefault(tuple(names), Split(names))
        found = {}
        for label in split.labels(self.main):
            found[label] = files = copy(self)
            files._part = partial(split.rows, label)
            files.main = [part for table in self.main if len((part := split.rows(label, table)).cells)]
        return found

    def _open_exposure(self, source: Source) -> Table:
        country = country_of(self.main[0]) if self.is_bulk else self._dialect.country
        dialect = replace(
            self._dialect, sheet=self._dialect.exposure_sheet, exposure_sheet=None, country=country
        )
        return _prepared(open_tables(source, dialect, "exposure")[0])

    def _found_beside(self, names: Iterator[str]) -> list[Table]:
        candidates = (self._beside.with_name(name) for name in names) if self._beside else ()
        found: Path | None = next(
            (path for path in candidates if path != self._beside and path.is_file()), None
        )
        if found is None:
            return []
        key = found, self._dialect.sex
        if key not in self._opened:
            self._opened[key] = self._chosen(self._open_exposure(found), "exposure")
        return [self._opened[key]]

    def bulk(self, years: tuple[int, int] | None, causes: object) -> tuple[Grid, Grid | None]:
        tables = [*self.main, *self.second]
        for table in tables:
            if table.layout is not WHO_BULK:
                raise table.error("it is not a WHO bulk file, and cannot be read together with one")
        if not any(map(is_population, tables)):
            tables += self._found_beside(iter(_POPULATIONS))
        self._check_options(tables)
        return read_who_bulk(tables, self._dialect.sex, years, causes)

    def grids(self, open_age: bool | None, years: tuple[int, int] | None) -> tuple[Grid, Grid | None]:
        unfinished = {year: table.source for table in self.main for year in sorted(partial_years(table))}
        notes = [
            Notice("partial_year", f"{source}: left out {year}, which it gives as a partial year")
            for year, source in unfinished.items()
        ]
        main = self._grids(self.main, "deaths", open_age, years, set(unfinished))
        # Among several files, one that holds nothing but exposures is the file of exposures.
        second = [grid for grid in main if set(grid.measures) == {"exposure"}]
        if len(second) < len(main):
            main = [grid for grid in main if set(grid.measures) != {"exposure"}]
        else:
            second = []
        if self._beside and not second and not self.second and set(main[0].measures) == {"deaths"}:
            notes += self._find_exposures(self._beside.name)
        exposures = [self._own_rows(table) for table in self.second]
        second += self._grids(exposures, "exposure", open_age, years, set(unfinished))
        tables = [*self.main, *exposures]
        self._check_options(tables)
        whole = joined(main)
        notes += self._exposure_warnings(whole, second, exposures)
        whole = replace(whole, notes=(*whole.notes, *notes, *mismatches(tables)))
        return whole, joined(second) if second else None

    def _find_exposures(self, name: str) -> list[Notice]:
        """Look for exposures beside the file of deaths. Return a warning if no name ties them to it."""
        names = [re.sub(deaths, exposures, name) for deaths, exposures in _SIBLINGS]
        if self.layout is HCD:
            names += [f"{name.partition('_d_')[0]}{mark}{file}" for file in _HMD_EXPOSURES for mark in "._"]
        self.second = self._found_beside(iter(names))
        if self.second or self.layout is not HCD:
            return []
        self.second = self._found_beside(iter(_HMD_EXPOSURES))
        return [
            Notice(
                "exposure_derived",
                f"{name}: the exposures are those of {table.source} beside it, for "
                f"{place_named([table]) or 'a population that it does not name'}",
                "data.exposure names others",
                topic="exposure_file",
            )
            for table in self.second
        ]

    def _own_rows(self, exposures: Table) -> Table:
        if (own := self._part(exposures) if self._part else exposures).cells.empty and self._part:
            raise exposures.error("it has no exposures for this population")
        return own

    def _chosen(self, table: Table, role: str) -> Table:
        if table.layout is WHO_BULK and not self.is_bulk:
            raise table.error("it is a WHO bulk file, and can be read only together with others")
        if role == "deaths" or column_of_tables(table) is not None:
            table = chosen_table(table)
        table = chosen_rows(table if self.is_bulk else of_country(table, role), role)
        return relabelled(table, self._dialect.labels)

    def _exposure_warnings(
        self, main: Grid, second: Sequence[Grid], exposures: Sequence[Table]
    ) -> list[Notice]:
        """Warn if the deaths are a subset of their table, while the exposures may be for the whole."""
        notes = []
        if main.sex != "total" and any(map(_has_several_sexes, self.main)):
            notes += [
                Notice(
                    "sex_assumed",
                    f"{grid.source} names no sex, and is taken to be of the sex {main.sex} alone",
                )
                for grid in second
                if grid.sex_assumed and main.sex
            ]
        for name in self._dialect.where:
            own = column_called(self.main[0], name)
            if own is not None and own not in (self.main[0].find("cause"), self.main[0].find("measure")):
                notes += [
                    Notice(
                        "exposure_not_narrowed",
                        f"{table.source} has no column {name}, so data.where does not narrow its exposures",
                        plain=f"{table.source} has no column {name}, so its exposures are not narrowed",
                    )
                    for table in exposures
                    if column_called(table, name) is None
                ]
        return notes

    def _grids(
        self,
        tables: list[Table],
        role: str,
        open_age: bool | None,
        years: tuple[int, int] | None,
        unfinished: set[int],
    ) -> list[Grid]:
        def grid(table: Table, sex: str | None) -> Grid | None:
            records = READERS.get(table.layout.name, read_table)(table, sex, role)
            if postprocess := POSTPROCESSORS.get(table.layout.name):
                records = postprocess(records)
            rows = records.rows
            if unfinished:
                rows = rows[~rows["year"].isin([(year, 0) for year in unfinished])]
            if rows.empty and len(records.rows):
                return None
            records = replace(records, rows=rows, notes=(*records.notes, *check_subject(records)))
            if self._dialect.population_at and "exposure" in rows:
                records = replace(records, population_at=self._dialect.population_at)
            return place(on_one_set_of_ages(with_plain_periods(records), years), open_age)

        grids = []
        for table in tables:
            try:
                grids.append(grid(table, self._dialect.sex))
            except NoTotalError:
                female = grid(table, "female")
                male = grid(table, "male")
                grids.append(female and male and total_of(female, male))
        if tables and not any(grids):
            raise tables[0].error(f"it has no whole year: {listing(sorted(unfinished))} is given as partial")
        return [grid for grid in grids if grid]

    def _check_options(self, tables: Sequence[Table]) -> None:
        """Refuse an option that had no effect, since it must be a mistake."""
        dialect = self._dialect
        source = tables[0].source
        check_columns(tables)
        for key in ("sheet", "exposure_sheet"):
            if getattr(dialect, key) is not None and all(table.sheet is None for table in tables):
                raise MortnetError(
                    f"data.{key} is for a workbook, an archive or a file of R, and {source} is none"
                )
        if dialect.per not in (None, 1) and (self.layout.as_it_stands or self.layout.name == "who_portal"):
            raise MortnetError(f"data.per is not for {source}, whose layout has its own units")
        if dialect.measure and (
            self.layout is HMD or self.layout.as_it_stands or value_column(tables[0]) is None
        ):
            raise MortnetError(
                "data.measure is for a wide table, or one column of values; "
                f"data.columns names those of {source}"
            )
        if dialect.population_at and self.is_bulk:
            raise MortnetError(
                f"data.population_at is not for {source}, whose populations are those of mid-year"
            )


def _has_several_sexes(table: Table) -> bool:
    column = table.find("sex")
    return len(table.labels(column)) > 1 if column is not None else {"female", "male"} <= set(table.names)


def _prepared(table: Table) -> Table:
    if table.cells.empty:
        raise table.error(f"it has a header ({listing([name for name in table.header if name])}) and no rows")
    preprocess = PREPROCESSORS.get(table.layout.name)
    return preprocess(table) if preprocess else table
