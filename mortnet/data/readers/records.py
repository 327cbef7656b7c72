"""What every layout turns its table into: one row for each cell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortnet.data.readers.labels import parse_sex
from mortnet.data.readers.table import Table
from mortnet.errors import listing

MEASURES = ("deaths", "exposure", "rate")
#: A life table has this beside its rates.
DYING = "qx"


@dataclass(frozen=True)
class Records:
    """The cells of one sex, indexed by their line in the table.

    `rows` has the parsed labels `year`, `age` and `cause`, and some of `MEASURES` and `DYING`.
    """

    table: Table
    rows: pd.DataFrame
    sex: str | None
    notes: tuple[str, ...] = ()


def parsed(table: Table, column: pd.Series, parse: Callable[[str], Any]) -> pd.Series:
    """A column of labels, each distinct one parsed once."""
    codes, labels = pd.factorize(column.astype(object).where(column.notna(), "").astype(str))
    values = np.empty(len(labels), dtype=object)
    for code, label in enumerate(labels):
        try:
            values[code] = parse(label)
        except ValueError as error:
            raise table.error(str(error), column.index[int(np.argmax(codes == code))]) from error
    return pd.Series(values[codes], index=column.index, dtype=object)


def choose_sex(table: Table, present: list[str], wanted: str | None) -> str:
    if wanted is None and len(present) > 1:
        raise table.error(f"it holds {listing(present)}; choose one with data.sex")
    if wanted is not None and wanted not in present:
        raise table.error(f"data.sex={wanted} is not in it; it holds {listing(present)}")
    return wanted or present[0]


def rows_of_sex(table: Table, column: pd.Series, wanted: str | None) -> tuple[str, pd.Series]:
    """The sex to read from a column of labels, and a mask of its rows."""
    sexes = parsed(table, column, parse_sex)
    sex = choose_sex(table, sorted(sexes.unique()), wanted)
    return sex, sexes == sex
