"""The rows of each population, in tables that hold several."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mortnet import limits
from mortnet.data.labelled import Label
from mortnet.data.readers.labels import as_written
from mortnet.data.readers.records import parsed_column
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import listing, quote


class Split:
    """Splits tables into populations by the columns that have these names. Each table is sorted once."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        #: The parts of each table, by its id. The table is kept too, so that its id is not reused.
        self._parts: dict[int, tuple[Table, Table, dict[Label, Table]]] = {}

    def labels(self, tables: Sequence[Table]) -> list[Label]:
        """Return the labels of the populations in these tables, in the order in which they first appear."""
        return list(dict.fromkeys(label for table in tables for label in self._split(table)[1]))

    def rows(self, label: Label, table: Table) -> Table:
        """Return one population's rows of a table, without the columns that name it."""
        empty, parts = self._split(table)
        return parts.get(label, empty)

    def _split(self, table: Table) -> tuple[Table, dict[Label, Table]]:
        """Return the table of a population that has no rows, and that of each population that has some."""
        if id(table) not in self._parts:
            for name in self._names:
                if plain(name) not in table.names:
                    raise table.error(f"data.by needs a column {quote(name)}; it has {listing(table.header)}")
            columns = [table.names.index(plain(name)) for name in self._names]
            numbers: dict[Label, int] = {}
            labels = zip(*(_labels(table, column, columns) for column in columns), strict=True)
            population = np.fromiter((numbers.setdefault(label, len(numbers)) for label in labels), int)
            limits.POPULATIONS.check(len(numbers), f"{table.source} has")
            rest = table.with_columns([at for at in range(len(table.header)) if at not in columns])
            cells = rest.cells.iloc[np.argsort(population, kind="stable")]
            edges = pairwise([0, *np.bincount(population).cumsum()])
            parts = {
                label: replace(rest, cells=cells.iloc[start:end])
                for label, (start, end) in zip(numbers, edges, strict=True)
            }
            self._parts[id(table)] = table, replace(rest, cells=cells.iloc[:0]), parts
        return self._parts[id(table)][1:]


def _labels(table: Table, column: int, columns: Sequence[int]) -> NDArray[Any]:
    """Return a column's labels without what a spreadsheet adds, unless that would join two populations.

    So `1` and `1.0` are one label, but two if both have a row for the same year, age, sex and cause.
    """
    labels = parsed_column(table, column, _label)
    if len(set(map(as_written, table.labels(column)))) == len(table.labels(column)):
        return labels
    roles = [at for role in ("year", "age", "sex", "cause") if (at := table.find(role)) is not None]
    places = table.cells[list({*roles, *columns})].astype(str)
    joined = places.copy()
    joined[column] = labels
    return (
        parsed_column(table, column, str.strip)
        if joined.duplicated().sum() > places.duplicated().sum()
        else labels
    )


def _label(cell: str) -> str:
    if not (text := as_written(cell)):
        raise ValueError("the column of data.by is empty")
    return text
