"""The options `where` and `labels`: the rows to keep, and what a table's labels stand for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

from mortnet.data.readers.choices import Choice
from mortnet.data.readers.labels import as_written
from mortnet.data.readers.records import parsed
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.roles import symbol_in
from mortnet.data.readers.words.vocabulary import key, plain
from mortnet.errors import MortnetError, counted, listing, quote
from mortnet.notices import Notice
from mortnet.settings.rules import unknown

Labels = Mapping[str, Mapping[str, str | None]]


def column_called(table: Table, name: str) -> int | None:
    """Return the position of the column with this header, or else with this role."""
    for same in (str.strip, key):
        if same(name) and same(name) in (headers := [same(header) for header in table.header]):
            return headers.index(same(name))
    return table.find(name) if table.dialect.headers(name) else None


def matching(labels: Sequence[str], wanted: str) -> list[str]:
    """Return the labels that match apart from case and accents, or else by their code or name alone."""

    def parts(label: str) -> list[str]:
        both = re.fullmatch(r"([\w.-]+): ?(.+)|(\d+) (\D.*)", label)
        return [key(part) for part in both.groups() if part] if both else [key(label.partition(", ")[0])]

    def loose(label: str) -> tuple[str, list[str]]:
        # 85+ is not 85, nor 1-4 14.
        return key(as_written(label)), re.findall(r"[<>+]|\d+", as_written(label))

    same = [label for label in labels if as_written(label) == as_written(wanted)]
    alike = [label for label in labels if key(wanted) and loose(label) == loose(wanted)]
    # The lx and the Lx of a life table differ in nothing but their case.
    if same and (symbol_in(wanted) or not alike):
        return same
    return alike or [label for label in labels if key(wanted) and key(wanted) in parts(label)]


def with_labels(table: Table, column: int, labels: Sequence[str]) -> Table:
    return table.where(parsed(table, table.cells[column], set(labels).__contains__).astype(bool))


def chosen_rows(table: Table, role: str) -> Table:
    """Keep the rows that `data.where` chooses, by each of its columns that the table has."""
    for name, values in table.dialect.where.items():
        if (column := column_called(table, name)) is None:
            continue
        present = table.labels(column)
        found = [matching(present, value) for value in values]
        # The choice of a measure or a cause of the deaths says nothing of the exposures.
        if role == "exposure" and not any(found) and column in (table.find("measure"), table.find("cause")):
            continue
        if not all(found):
            absent = values[found.index([])]
            raise table.error(
                f"{table.dialect.prefix}where.{name}: {unknown('label', absent, present, briefly=True)}"
            )
        table = with_labels(table, column, [label for labels in found for label in labels])
    return table


def chosen_table(table: Table) -> Table:
    """Keep the rows under the heading that the option `table` names, in a table that has several."""
    dialect = table.dialect
    if dialect.table is None:
        return table
    if (column := column_of_tables(table)) is None:
        raise table.error(f"it holds one table; leave out {dialect.prefix}table")
    return under_heading(table, column, dialect.table)


def column_of_tables(table: Table) -> int | None:
    """Return the column that was made of the headings between a table's rows, or above its columns."""
    made = [at for at, name in enumerate(table.header) if name in ("section", "column")]
    return next((at for at in made if len(table.labels(at)) > 1), None)


def under_heading(table: Table, column: int, wanted: str | None) -> Table:
    """Keep the rows under one heading, and refuse if it is not clear which."""
    names = table.labels(column)
    (at,) = Choice(table.source, "table", f"{table.dialect.prefix}table").among(names, wanted)
    return replace(with_labels(table, column, [names[at]]), name=names[at])


def usual_rows(table: Table) -> Table:
    """Keep the rows that the layout chooses, by each column of which the user said nothing."""
    chosen = {column_called(table, name) for name in table.dialect.where}
    for name, values in table.layout.where.items():
        if name not in table.names or (column := table.names.index(name)) in chosen:
            continue
        present = table.labels(column)
        header = table.header[column]
        found = next(filter(None, (_most_of(present, value.split("|")) for value in values)), None)
        if not found and name in table.layout.required:
            raise table.error(f"its {header} is {listing(present)}, and not {values[0]}")
        if found and len(found) < len(present):
            text = f"kept the rows whose {header} is {listing(found)}"
            advice = f"data.where.{header} chooses among {listing(present)}"
            notice = Notice("rows_chosen", text, advice, topic=f"rows kept by {header}")
            table = with_labels(table, column, found).noted(notice)
    return table


def _most_of(present: Sequence[str], wanted: Sequence[str]) -> list[str]:
    found = [label for value in wanted for label in matching(present, value)]
    return found if 2 * len(found) > len(wanted) else []


def relabelled(table: Table, labels: Labels) -> Table:
    for name, meanings in labels.items():
        if (column := column_called(table, name)) is None:
            continue
        present = table.labels(column)
        meant = {label: meanings[old] for old in meanings for label in matching(present, old)}
        if not meant:
            continue
        cells = parsed(table, table.cells[column], lambda label, meant=meant: meant.get(label, label))  # type: ignore[misc]
        table = table.with_cells(column, cells).where(cells.notna())
        if gone := [quote(label) for label, meaning in meant.items() if meaning is None]:
            text = f"left out {counted(int(cells.isna().sum()), 'row')} labelled {listing(gone)}"
            table = table.noted(Notice("rows_chosen", text, topic=f"labels left out of {name}"))
    if table.cells.empty:
        raise table.error("its labels leave no row")
    return table


def check_columns(tables: Sequence[Table]) -> None:
    """Refuse a header under the option `columns` that none of the tables has."""
    dialect = tables[0].dialect
    headers = [*dict.fromkeys(name for table in tables for name in (*table.printed, *table.header) if name)]
    # The columns of numbers in a table by age may be named by part of their heading.
    roles = ("age", "year", "sex") if dialect.is_by_age else dialect.columns
    for role in (role for role in roles if role in dialect.columns):
        labels = (
            label
            for table in tables
            if not dialect.kind and (at := table.find("measure")) is not None
            for label in table.labels(at)
        )
        if plain(header := dialect.columns[role]) not in map(plain, chain(headers, labels)):
            raise MortnetError(
                f"{dialect.prefix}columns.{role}: no column is called {quote(header)}; "
                f"there are {listing(headers)}"
            )


def check_used(tables: Sequence[Table]) -> None:
    """Refuse a column or a label of these options that none of the tables has."""
    dialect = tables[0].dialect
    headers = list(dict.fromkeys(header for table in tables for header in table.header if header))
    for option, names in (("where", dialect.where), ("labels", dialect.labels)):
        for name in names:
            found = [(table, at) for table in tables if (at := column_called(table, name)) is not None]
            if not found:
                raise tables[0].error(
                    f"{dialect.prefix}{option}: {unknown('column', name, headers, briefly=True)}"
                )
            if option == "labels":
                present = [label for table, at in found for label in (*table.labels(at), *table.printed)]
                for label in (label for label in dialect.labels[name] if not matching(present, label)):
                    raise tables[0].error(
                        f"{dialect.prefix}labels.{name}: {unknown('label', label, present, briefly=True)}"
                    )
