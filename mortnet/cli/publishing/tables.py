"""Result tables as CSV and Parquet files.

pandas defines the bytes of a CSV file. Large tables are formatted by Arrow, which is several times faster,
and give the same bytes.
"""

import csv
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype, is_bool_dtype, is_integer_dtype, is_numeric_dtype

from mortnet.data.readers.labels import FORMULA_SIGNS

# Below this many rows, Arrow's cost for each column outweighs its speed.
_FEWEST_ROWS_FOR_ARROW = 200
# The cells that are formatted at a time. Their text takes a few megabytes.
_BLOCK_CELLS = 2**18
# A text that must be quoted, or that could be taken for a formula.
_NEEDS_CARE = rf'[",\r\n\x00]|^[{re.escape("".join(FORMULA_SIGNS))}]'
# Columns of objects that Parquet can hold as they are, by the names of `infer_dtype`.
_PARQUET_OBJECTS = ("string", "boolean", "integer", "floating", "mixed-integer-float", "empty")


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table without its index. A label that looks like a formula gets an apostrophe before it."""
    columns = _columns_for_arrow(table)
    if columns is None:
        _write_with_pandas(path, table)
        return
    rows = max(1, _BLOCK_CELLS // len(columns))
    with path.open("wb") as file:
        file.write((",".join(_quoted([_escaped(name) for name in table])) + "\n").encode())
        for start in range(0, len(table), rows):
            file.write(_lines([_formatted(column.iloc[start : start + rows]) for column in columns]))


def write_parquet(path: Path, table: pd.DataFrame) -> None:
    """Write a table without its index. A column of tuples or of mixed values is written as their text."""
    import pyarrow.parquet

    stored = table.copy(deep=False)
    for name, column in table.items():
        if column.dtype == object and infer_dtype(column) not in _PARQUET_OBJECTS:
            stored[name] = column.map(str, na_action="ignore")
    arrow = pa.Table.from_pandas(stored, preserve_index=False, nthreads=1)
    # Floats hardly ever repeat, so a dictionary of them would only cost time.
    repeating = [field.name for field in arrow.schema if not pa.types.is_floating(field.type)]
    with path.open("wb") as file:
        pyarrow.parquet.write_table(arrow, file, use_dictionary=repeating)


def _escaped(label: object) -> object:
    """Put an apostrophe before a label that a spreadsheet would run as a formula.

    mortnet's reader drops the apostrophe.
    """
    return f"'{label}" if isinstance(label, str) and label.startswith(FORMULA_SIGNS) else label


def _write_with_pandas(path: Path, table: pd.DataFrame) -> None:
    labels = {str(name): table[name].map(_escaped) for name in table if not is_numeric_dtype(table[name])}
    # Python prints the same digits as NumPy, and sooner.
    floats = {name: object for name, kind in table.dtypes.items() if kind == "float64"}
    written = table.astype(floats).assign(**labels).rename(columns=_escaped)
    written.to_csv(path, index=False, lineterminator="\n")


def _columns_for_arrow(table: pd.DataFrame) -> list[pd.Series] | None:
    """Return the columns to format with Arrow, or None if the table is one for pandas to write."""
    # A row of one empty field is quoted, so a single column is a case of its own.
    if len(table) < _FEWEST_ROWS_FOR_ARROW or table.shape[1] < 2:
        return None
    if not table.columns.is_unique or infer_dtype(table.columns) != "string":
        return None
    columns = []
    for _, column in table.items():
        if column.dtype == object and not _is_text(column):
            # This also infers a dtype, so that whole numbers among floats are written as floats.
            column = column.map(_escaped)
        is_whole = is_integer_dtype(column.dtype) or column.dtype.name in ("bool", "boolean")
        if not (is_whole or column.dtype in (np.float64, object) or _is_text(column)):
            return None
        columns.append(column)
    return columns


def _is_text(column: pd.Series) -> bool:
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return infer_dtype(column.cat.categories if is_categorical else column) == "string"


def _formatted(column: pd.Series) -> pa.Array:
    """Return the CSV field of each value, or null where it is missing."""
    if column.dtype == np.float64:
        return _formatted_floats(column.to_numpy())
    if column.dtype == object and not _is_text(column):
        return _strings(_quoted(column.where(column.notna(), "").tolist()))
    values = pa.array(column, from_pandas=True)
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if is_bool_dtype(column.dtype):
        return pc.if_else(values, "True", "False")
    if is_integer_dtype(column.dtype):
        return values.cast(pa.string())
    labels = values.dictionary_encode()
    if not pc.any(pc.match_substring_regex(labels.dictionary, _NEEDS_CARE)).as_py():
        return labels.dictionary.cast(pa.string()).take(labels.indices)
    return _strings(_quoted([_escaped(label) for label in labels.dictionary.to_pylist()])).take(
        labels.indices
    )


def _quoted(values: list[Any]) -> list[str]:
    """Return each value as the `csv` module writes it in a row of several fields."""
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\n").writerows(
        (value, "") for value in values
    )
    return [line.removesuffix(",\n") for line in lines]


def _formatted_floats(values: np.ndarray) -> pa.Array:
    """Return each float as `repr` writes it, and null for NaN.

    Arrow finds the same shortest digits. But it writes no ".0", pads no exponent to two digits, and uses an
    exponent outside [1e-6, 1e10) where Python does so outside [1e-4, 1e16).
    """
    text = pa.array(values, from_pandas=True).cast(pa.string())
    size = np.abs(values)
    with np.errstate(invalid="ignore"):
        is_whole = (size == np.floor(size)) & (size < 1e10)
    corrections = [
        (is_whole, lambda rows: _joined(text.take(rows), ".0")),
        ((size >= 1e-5) & (size < 1e-4), lambda rows: _with_exponent(text.take(rows), values[rows], 5)),
        ((size >= 1e-6) & (size < 1e-5), lambda rows: _with_exponent(text.take(rows), values[rows], 6)),
        ((size >= 1e-9) & (size < 1e-6), lambda rows: pc.replace_substring(text.take(rows), "e-", "e-0")),
        (size >= 1e10, lambda rows: _strings([repr(value) for value in values[rows].tolist()])),
    ]
    # The corrected fields are appended to the others, and each row then takes its own.
    parts = [text]
    source = np.arange(len(values))
    for applies, corrected in corrections:
        if len(rows := np.flatnonzero(applies)):
            source[rows] = sum(map(len, parts)) + np.arange(len(rows))
            parts.append(corrected(rows))
    return text if len(parts) == 1 else pa.concat_arrays(parts).take(source)


def _with_exponent(decimals: pa.Array, values: np.ndarray, exponent: int) -> pa.Array:
    """Rewrite decimals such as "-0.0000123", whose first digit is at the place `exponent`, as "-1.23e-05"."""
    digits = pc.ascii_ltrim(decimals, "-0.").view(pa.binary())
    with_point = pc.binary_replace_slice(digits, 1, 1, ".").view(pa.string())
    sign = pc.if_else(pa.array(values < 0), "-", "")
    return _joined(sign, pc.ascii_rtrim(with_point, "."), f"e-{exponent:02}")


def _lines(fields: list[pa.Array]) -> pa.Buffer:
    """Return the bytes of the rows whose columns are these fields."""
    lines = _joined(*fields[:-1], _joined(fields[-1], "\n"), separator=",")
    _, offsets, content = lines.buffers()
    return content[: np.frombuffer(offsets, np.int32)[len(lines)]]


def _joined(*parts: pa.Array | str, separator: str = "") -> pa.Array:
    return pc.binary_join_element_wise(*parts, separator, null_handling="replace")


def _strings(values: list[str]) -> pa.Array:
    return pa.array(values, pa.string())
