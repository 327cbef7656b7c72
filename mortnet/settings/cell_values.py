"""A setting that gives numbers to cells, such as weights: a table by year, by age, or by both."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mortnet.errors import MortnetError, quote
from mortnet.settings.kinds import is_finite, is_list

#: The columns `year` and `age`, of which one may be absent, and `value`.
CellValues = dict[str, tuple[float, ...]]

_LABELS = ("year", "age")


def check_cell_values(name: str, table: Any, limits: Sequence[float]) -> CellValues | None:
    """Check a DataFrame or a mapping of columns. The one column that is no label may have any name."""
    if table is None:
        return None
    columns = dict(table.items()) if isinstance(table, Mapping) or hasattr(table, "columns") else {}
    labels = [label for label in _LABELS if label in columns]
    others = [column for column in columns if column not in labels]
    if not labels or len(others) != 1 or not all(map(is_list, columns.values())):
        given = f"the columns {quote(list(columns))}" if columns else quote(table)
        raise MortnetError(
            f"{name} must be a table of year, age or both, and one column of values, not {given}"
        )
    labelled = {label: list(columns[label]) for label in labels}
    values = list(columns[others[0]])
    if not values or any(len(column) != len(values) for column in labelled.values()):
        raise MortnetError(f"the columns of {name} must have rows, and equally many")
    for label, column in labelled.items():
        for item in column:
            if not is_finite(item) or item != int(item):
                raise MortnetError(f"{name} has the {label} {quote(item)}, which is not a whole number")
    seen = set()
    for *cell, value in zip(*labelled.values(), values, strict=True):
        twice = tuple(cell) in seen
        wrong = not (is_finite(value) and limits[0] <= value <= limits[1])
        if twice or wrong:
            place = ", ".join(f"{label} {int(item)}" for label, item in zip(labels, cell, strict=True))
            fault = (
                "two rows" if twice else f"{quote(value)}, not a number from {limits[0]:g} to {limits[1]:g},"
            )
            raise MortnetError(f"{name} has {fault} for {place}")
        seen.add(tuple(cell))
    checked: CellValues = {label: tuple(map(int, column)) for label, column in labelled.items()}
    return checked | {"value": tuple(map(float, values))}


def on_grid(
    table: CellValues, ages: Sequence[int], years: Sequence[int], absent: float
) -> NDArray[np.float64]:
    """Return the values as an array [age, year], with `absent` where the table has no row."""
    grid = np.full((len(ages), len(years)), absent)
    places = {
        "age": {age: i for i, age in enumerate(ages)},
        "year": {year: i for i, year in enumerate(years)},
    }
    for row, value in enumerate(table["value"]):
        age, year = (places[key].get(int(table[key][row])) if key in table else slice(None) for key in places)
        if age is not None and year is not None:
            grid[age, year] = value
    return grid
