"""The flags and footnote marks that offices put beside numbers, and the dash that they write for none."""

import re
from collections import Counter
from typing import Any

import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_numeric_dtype

from mortnet.data.readers.numbers import FLAGGED, plain_numbers
from mortnet.data.readers.table import Table
from mortnet.errors import counted, listing
from mortnet.notices import Notice

_DASHES = ("-", "\u2013", "\u2014")
# With a flag, as Eurostat's ": c", or in the brackets of the UK's offices.
_NO_NUMBER = re.compile(r": ?[A-Za-z@]{0,3}|\[[a-z]\]|…|\.{4,}")


def without_marks(table: Table, measures: dict[str, int], years: pd.Series | NDArray[Any]) -> Table:
    """Reduce the columns of measures to plain numbers or empty cells, and note what was passed over."""
    marks: Counter[str] = Counter()
    for measure, at in measures.items():
        if table.cached(plain_numbers, at) is not None or table.cached(is_numeric_dtype, at):
            continue
        cells = table.cells[at].astype(str).where(table.cells[at].notna(), "").str.strip()
        odd = cells[~cells.str.contains(r"^$|[0-9]$")].value_counts()
        meant = {}
        dashes = cells.isin(_DASHES)
        for cell, count in odd.items():
            if _NO_NUMBER.fullmatch(str(cell)) or str(cell).lower() in table.layout.missing:
                meant[cell] = ""
            elif flagged := FLAGGED.fullmatch(str(cell)):
                meant[cell] = flagged["number"]
                marks[flagged["mark"].strip()] += count
        if dashes.any():
            # A year of nothing but dashes was not counted.
            counted_in = (~dashes & (cells != "")).groupby(pd.factorize(years)[0]).transform("any")
            zeros = dashes & counted_in & (measure in ("deaths", "exposure"))
            cells = cells.mask(dashes, "").mask(zeros, "0")
            for kind, number in (("zero", int(zeros.sum())), ("missing", int((dashes & ~zeros).sum()))):
                if number:
                    text = f"a dash for {measure} is read as {kind}, in {counted(number, 'cell')}"
                    table = table.noted(Notice("dash", text, topic=f"dash for {measure} as {kind}"))
        if meant or dashes.any():
            changed = cells.isin(list(meant))
            table = table.with_cells(at, cells.mask(changed, cells[changed].map(meant)))
    if marks:
        text = f"passed over the marks {listing(sorted(marks))} on {counted(marks.total(), 'number')}"
        table = table.noted(Notice("marks", text))
    return table
