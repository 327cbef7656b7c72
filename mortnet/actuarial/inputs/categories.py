"""A column of categories in a list of members, such as a postcode band."""

from collections.abc import Callable

import numpy as np

from mortnet.data.axes import Integers, natural_order
from mortnet.data.readers.labels import as_written
from mortnet.data.readers.numbers import is_missing
from mortnet.data.readers.records import parsed_codes
from mortnet.data.readers.selection import column_called
from mortnet.data.readers.table import Table

#: The category of a member whose cell is empty.
UNKNOWN = "unknown"


def categories(table: Table, name: str) -> tuple[Integers, list[str]]:
    """Return each row's position among the categories of the column with this name, and those categories."""
    column = column_called(table, name)
    assert column is not None
    return categories_in(table, column, lambda cell: UNKNOWN if is_missing(cell) else as_written(cell))


def categories_in(
    table: Table, column: int, parse: Callable[[str], str], role: str = ""
) -> tuple[Integers, list[str]]:
    """Return each row's position among the parsed labels of a column, and those labels in their order."""
    codes, labels = parsed_codes(table, column, parse, role)
    ordered = sorted(labels, key=natural_order)
    position = {label: at for at, label in enumerate(ordered)}
    return np.array([position[label] for label in labels])[codes], ordered
