"""What every layout turns its table into: one row for each cell."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortnet.data.axes import Integers, Mask
from mortnet.data.readers.labels import is_unknown, parse_sex
from mortnet.data.readers.table import Table, cell_text
from mortnet.errors import MortnetError, SeveralSexesError, counted, listing, quote
from mortnet.notices import Notice

#: The probability of dying, which a life table has beside its rates or in their place.
DYING = "qx"
MEASURES = ("deaths", "exposure", "rate", DYING)


@dataclass(frozen=True)
class Records:
    """The cells of one sex, indexed as the rows of the table are.

    `rows` has the parsed labels `year`, `age` and `cause`, and some of `MEASURES`.
    """

    table: Table
    rows: pd.DataFrame
    sex: str | None
    notes: tuple[Notice, ...] = ()
    #: The ICD-10 range of each cause that has one.
    ranges: Mapping[str, str] = field(default_factory=dict)
    #: The steps that were applied to the published numbers.
    preparation: tuple[str, ...] = ()
    #: Whether the sex is only the one that was asked for, as the table names none.
    sex_assumed: bool = False
    #: Whether each year stands for a span of years around it.
    pooled: bool = False
    #: The moment of the year at which the people were counted.
    population_at: str | None = None
    #: The years at whose start the territory changed.
    new_borders: tuple[int, ...] = ()

    def noted(self, notice: Notice) -> "Records":
        """Return the records with one more notice, which names their source."""
        return replace(self, notes=(*self.notes, self.table.about(notice)))


class NoTotalError(MortnetError):
    """The total was asked for, and a table holds each sex but not their total."""


def parsed(table: Table, column: pd.Series, parse: Callable[[str], Any], role: str = "") -> pd.Series:
    """Parse a column of labels, each distinct one once. With a `role`, a refusal says how to map it."""
    codes, labels = _factorized(column)
    values = _parsed_labels(table, column.index, codes, labels, parse, role)
    return pd.Series(values[codes], index=column.index, dtype=object)


def parsed_column(table: Table, column: int, parse: Callable[[str], Any], role: str = "") -> NDArray[Any]:
    """Parse a whole column of the table as `parsed` does, and return an array of objects."""
    codes, labels = table.cached(_factorized, column)
    return _parsed_labels(table, table.cells.index, codes, labels, parse, role)[codes]


def parsed_codes(
    table: Table, column: int, parse: Callable[[str], Any], role: str = ""
) -> tuple[Integers, list[Any]]:
    """Parse a column as `parsed` does, and return each row's position and the distinct results."""
    codes, labels = table.cached(_factorized, column)
    merged, distinct = pd.factorize(_parsed_labels(table, table.cells.index, codes, labels, parse, role))
    return merged[codes], distinct.tolist()


def _factorized(column: pd.Series) -> tuple[Integers, list[str]]:
    """Return the position of each cell among the column's distinct labels, and those labels."""
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        column = column.where(column.notna(), "").astype(str)
    codes, distinct = column.array.factorize(use_na_sentinel=False)
    return codes, [*map(cell_text, distinct.tolist())]


def _parsed_labels(
    table: Table, rows: pd.Index, codes: Integers, labels: list[str], parse: Callable[[str], Any], role: str
) -> NDArray[Any]:
    """Parse each distinct label. An error names the first row that has the label."""
    values = np.empty(len(labels), dtype=object)
    for code, label in enumerate(labels):
        try:
            values[code] = parse(label)
        except ValueError as error:
            option = quote(f"{table.dialect.prefix}labels.{role}.{label}=...")
            advice = f"; {option} says what it stands for, or null to leave it out" if role and label else ""
            raise table.error(f"{error}{advice}", rows[int(np.argmax(codes == code))]) from error
    return values


def choose_sex(table: Table, present: list[str], wanted: str | None) -> str:
    if wanted is None and len(present) > 1:
        problem = f"it holds {listing(present)}; choose one with data.sex, or fit both with data.by=sex"
        raise SeveralSexesError(*table.error(problem).args)
    if wanted == "total" and sorted(present) == ["female", "male"]:
        raise NoTotalError(*table.error("it holds female and male, and no total").args)
    if wanted is not None and wanted not in present:
        advice = ", so use data.sex=total or a table by sex" if present == ["total"] else ""
        raise table.error(f"data.sex={wanted} is not in it; it holds {listing(present)}{advice}")
    if not present:
        raise table.error("it has no rows of a known sex")
    return wanted or present[0]


def rows_of_sex(
    table: Table, column: pd.Series | int, wanted: str | None
) -> tuple[str, Mask, tuple[Notice, ...]]:
    """Choose the sex to read from labels, or from the table's column at this position.

    Returns:
        The sex, a mask of its rows, and a notice if rows of unknown sex are left out.
    """
    if isinstance(column, pd.Series):
        rows = column.index
        codes, labels = _factorized(column)
    else:
        rows = table.cells.index
        codes, labels = table.cached(_factorized, column)
    # Beside the H of hombres, an M is for mujeres.
    letters = {"H": "male", "M": "female"} if "H" in labels else {}

    def parse(label: str) -> str | None:
        return None if is_unknown(label) or label == "9" else letters.get(label) or parse_sex(label)

    sexes = _parsed_labels(table, rows, codes, labels, parse, "sex")
    sex = choose_sex(table, sorted(set(sexes) - {None}), wanted)
    unknown = int(pd.isna(sexes)[codes].sum())
    note = table.about(Notice("unknown_sex", f"left out {counted(unknown, 'row')} of unknown sex"))
    return sex, (sexes == sex)[codes], (note,) * (unknown > 0 and sex != "total")
