"""Which of a workbook's sheets, or of an R file's objects, hold the deaths and the exposures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import pandas as pd

from mortnet import limits
from mortnet.data.readers.choices import Choice
from mortnet.data.readers.labels import is_sex, parse_sex
from mortnet.data.readers.layouts.general import sex_in_words, with_year
from mortnet.data.readers.table import Dialect, Table
from mortnet.data.readers.words.titles import PERIOD, measure_named, period_named, population_named, sex_named
from mortnet.data.readers.words.vocabulary import TOTALS, plain, words_of
from mortnet.errors import MortnetError, SeveralSexesError, listing, quote
from mortnet.notices import Notice

#: Each part of a file, by name, is a function that returns its tables, if it has any.
Parts = Mapping[str, Callable[[], list[Table]]]


def chosen_tables(parts: Parts, name: str, dialect: Dialect, role: str, kind: str = "sheet") -> list[Table]:
    """Return the one table that was asked for or can be meant, and then any exposures that go with it.

    Sheets whose names differ only in their period are one table, and so are those of each sex for the total.
    """
    if dialect.kind:
        return _tables_of_kind(parts, name, dialect, kind)
    asked = [sheet for sheet in (dialect.sheet, dialect.exposure_sheet) if sheet is not None]
    for sheet in (sheet for sheet in asked if sheet not in parts):
        raise MortnetError(f"{name} has no {kind} {quote(sheet)}; it has {listing(list(parts))}")
    faults: dict[str, MortnetError] = {}

    @cache
    def table(sheet: str) -> Table | None:
        try:
            found = next(iter(parts[sheet]()), None)
        except MortnetError as error:
            # A page of contents or notes can look like the start of a table.
            if sheet in asked or period_named(sheet) or measure_named(sheet):
                raise
            faults[sheet] = error
            return None
        if found is None and sheet in asked:
            raise MortnetError(f"{name} [{sheet}]: {dialect.no_header}")
        return found

    def series(sheets: Sequence[str]) -> list[list[Table]]:
        tables = [found for sheet in sheets if (found := table(sheet))]
        return _series([each for each in tables if len(each.cells)] or tables, dialect)

    sex = dialect.sex
    of_sex = [sheet for sheet in parts if sex in (None, "total") or sex_named(sheet) in (None, sex)]
    of_sex = [sheet for sheet in of_sex if sheet == dialect.sheet or sheet != dialect.exposure_sheet]
    named = [sheet for sheet in of_sex if measure_named(sheet) == role]
    periods = [sheet for sheet in of_sex if period_named(sheet)]
    found = series([dialect.sheet] if dialect.sheet is not None else named)
    if not found and len(joined := series(periods)) == 1 and len(joined[0]) > 1:
        found = joined
    found = found or series(of_sex)
    if len(found) > 1 and (
        usual := [each for each in found if plain(each[0].sheet) == plain(each[0].layout.sheet)]
    ):
        others = listing([str(each[0].sheet) for each in found if each is not usual[0]])
        advice = "data.sheet chooses one"
        notice = Notice("rows_chosen", f"left out the {kind}s {others}", advice, topic="sheets_left_out")
        found = [[usual[0][0].noted(notice)]]
    if len(found) > 1:
        sheets = [str(each[0].sheet) for each in found]
        key = "data.sheet" if role == "deaths" else "data.exposure_sheet"
        error = SeveralSexesError if {"female", "male"} <= {_sex(each[0]) for each in found} else MortnetError
        raise error(f"{name} has tables on the {kind}s {listing(sheets)}; choose one with {key}")
    if not found:
        no_header = MortnetError(f"{name}: {dialect.no_header}, in {listing(list(parts))}")
        raise next(iter(faults.values()), no_header)
    chosen = [str(each.sheet) for each in found[0]]
    unread = (
        Notice(
            "sheet_unread",
            f"left out {fault}",
            plain=f"left out the {kind} {quote(sheet)} of {name}, which cannot be read as a table",
        )
        for sheet, fault in faults.items()
    )
    found[0][0] = replace(found[0][0], notes=(*found[0][0].notes, *unread))
    if dialect.exposure_sheet is not None:
        return _joined([*found, *series([dialect.exposure_sheet])], name)
    partners = [
        sheet
        for sheet in parts
        if role == measure_named(chosen[0]) == "deaths"
        and measure_named(sheet) == "exposure"
        and population_named(sheet) in map(population_named, chosen)
    ]
    beside = series(partners)
    return _joined([*found, *(beside if len(beside) == 1 else ())], name)


def _tables_of_kind(parts: Parts, name: str, dialect: Dialect, noun: str) -> list[Table]:
    """Return the tables of the one sheet that is meant. A table by age may have a sheet for each sex."""
    choice = Choice(name, noun, f"{dialect.prefix}sheet", by_sex=dialect.is_by_age)
    sheets = [sheet for sheet in parts if sheet == dialect.sheet] or list(parts)
    found: dict[str, list[Table]] = {}
    faults: dict[str, MortnetError] = {}
    for sheet in sheets:
        try:
            tables = parts[sheet]()
        except MortnetError as error:
            faults[sheet] = error
            continue
        if tables:
            found[sheet] = tables
    whole = [sheet for sheet, tables in found.items() if _is_whole(tables[0])]
    # A sheet that cannot be read may well be the one that is meant.
    candidates = [sheet for sheet in sheets if sheet in whole or sheet in faults] or list(found)
    if not candidates:
        raise MortnetError(f"{name}: {dialect.no_header}, in {listing(sheets)}")
    chosen = [candidates[at] for at in choice.among(candidates, dialect.sheet)]
    for sheet in (sheet for sheet in chosen if sheet in faults):
        raise faults[sheet]
    return [table for sheet in chosen for table in found[sheet]]


def _is_whole(table: Table) -> bool:
    """Return whether a table has rows and the columns of its kind, as a page of notes has not."""
    return not table.cells.empty and not table.dialect.lacking(table.header)


def _joined(groups: list[list[Table]], name: str) -> list[Table]:
    """Make one table of each group of sheets, which were chosen for the sex that is asked for."""
    return [replace(_stacked(tables, name), depends_on_sex=True) for tables in groups]


def _sex(table: Table) -> str | None:
    """Return the sex of the whole table, if it has only one."""
    if (column := table.find("sex")) is not None:
        labels = table.labels(column)
        return parse_sex(labels[0]) if len(labels) == 1 and is_sex(labels[0]) else None
    is_total = TOTALS & set(words_of(table.sheet or "")) and period_named(table.sheet or "")
    return sex_in_words(table) or ("total" if is_total else None)


def _series(tables: list[Table], dialect: Dialect) -> list[list[Table]]:
    """Keep the tables of the sex that is asked for, and group the periods or sexes of one series."""
    if len(tables) == 1:
        return [[table] for table in tables]
    sexes = [_sex(table) for table in tables]
    summed = dialect.sex == "total" and set(sexes) == {"female", "male"}
    if dialect.sex and not summed:
        tables = [
            table for table, sex in zip(tables, sexes, strict=True) if sex in (None, dialect.sex)
        ] or tables
    grouped: dict[tuple[str, ...], list[Table]] = {}
    for table in tables:
        sheet = str(table.sheet)
        rest = PERIOD.sub("", " ".join(words_of(sheet))) if period_named(sheet) else sheet
        words = [word for word in words_of(rest) if not (summed and sex_named(word))]
        is_part = period_named(sheet) or (summed and sex_named(sheet))
        key = (
            (*(word for word in words if not (period_named(sheet) and word.isdigit())),)
            if is_part
            else ("", sheet)
        )
        table = table.with_column("sex", str(_sex(table))) if summed and table.find("sex") is None else table
        grouped.setdefault((*key, "" if summed else str(_sex(table))), []).append(table)
    return list(grouped.values())


def _stacked(tables: list[Table], name: str) -> Table:
    """Concatenate tables by their headers. A row's line then names its sheet too."""
    if len(tables) == 1:
        return tables[0]
    limits.FIELDS.check(sum(table.cells.size for table in tables), f"{name} has")
    frames = []
    lines = []
    headers: dict[tuple[str, int], str] = {}
    for table in map(with_year, tables):
        roles = {table.find(role): role for role in ("year", "age", "sex", "cause")}
        names = [roles.get(at) or plain(cell) for at, cell in enumerate(table.header)]
        keys = [(each, names[:at].count(each)) for at, each in enumerate(names)]
        headers |= {key: cell for key, cell in zip(keys, table.header, strict=True) if key not in headers}
        frames.append(table.cells.astype(object).set_axis([list(headers).index(key) for key in keys], axis=1))
        lines += [f"{table.line(row)} of {table.sheet}" for row in table.cells.index]
    first = tables[0]
    cells = pd.concat(frames, ignore_index=True)
    if {table.crossed for table in tables} != {first.crossed} or (
        first.crossed and len(headers) > len(with_year(first).header)
    ):
        raise MortnetError(
            f"{name}: the sheets {listing([str(table.sheet) for table in tables])} are not laid out alike"
        )
    source = f"{name} [{first.sheet} to {tables[-1].sheet}]"
    # The same remark under every sheet is told once.
    notes = {
        note.kind if note.kind == "footer" else (note.text, note.advice): note
        for table in reversed(tables)
        for note in table.notes
    }
    return replace(
        first,
        source=source,
        header=tuple(headers.values()),
        cells=cells[list(range(len(headers)))],
        lines=pd.Series(lines),
        notes=tuple(notes.values()),
        printed=tuple(dict.fromkeys(cell for table in tables for cell in table.printed)),
    )
