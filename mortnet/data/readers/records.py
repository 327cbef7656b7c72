"""What every layout turns its table into: one row for each cell."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mortnet.data.readers.labels import is_unknown, parse_sex
from mortnet.data.readers.table import Table
from mortnet.errors import SeveralSexesError, counted, listing

#: The probability of dying, which a life table has beside its rates or in their place.
DYING = "qx"
MEASURES = ("deaths", "exposure", "rate", DYING)


@dataclass(frozen=True)
class Records:
    """The cells of one sex, indexed by their line in the table.

    `rows` has the parsed labels `year`, `age` and `cause`, and some of `MEASURES`.
    """

    table: Table
    rows: pd.DataFrame
    sex: str | None
    notes: tuple[str, ...] = ()
    #: The ICD-10 range of each cause that has one, and what was done to the published numbers.
    ranges: Mapping[str, str] = field(default_factory=dict)
    preparation: tuple[str, ...] = ()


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
        problem = f"it holds {listing(present)}; choose one with data.sex, or fit both with data.by=sex"
        raise SeveralSexesError(*table.error(problem).args)
    if wanted is not None and wanted not in present:
        raise table.error(f"data.sex={wanted} is not in it; it holds {listing(present)}")
    if not present:
        raise table.error("it has no rows of a known sex")
    return wanted or present[0]


def rows_of_sex(
    table: Table, column: pd.Series, wanted: str | None
) -> tuple[str, pd.Series, tuple[str, ...]]:
    """The sex to read from a column of labels, a mask of its rows, and what to tell of the others."""
    sexes = parsed(
        table, column, lambda label: None if is_unknown(label) or label == "9" else parse_sex(label)
    )
    sex, unknown = choose_sex(table, sorted(sexes.dropna().unique()), wanted), int(sexes.isna().sum())
    note = f"{table.source}: left out {counted(unknown, 'row')} of unknown sex"
    return sex, sexes == sex, (note,) * (unknown > 0 and sex != "total")
