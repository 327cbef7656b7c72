"""Tables whose columns come with names: a DataFrame, a Parquet file or a Stata file."""

import io
import re
import struct
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from mortnet import limits
from mortnet.data.readers.layouts.layout import TIDY
from mortnet.data.readers.shapes.body import Row
from mortnet.data.readers.shapes.headers import is_long, is_partial, wide_columns
from mortnet.data.readers.shapes.melting import layout_of, melt
from mortnet.data.readers.shapes.rows import tables_in
from mortnet.data.readers.table import Dialect, Table
from mortnet.errors import MortnetError, listing

PARQUET_MARK = b"PAR1"
# Before Stata 13, a file begins with its version, its byte order and a 1.
STATA_MARK = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00")
# What pandas raises on a damaged Stata file.
_STATA_DAMAGE = (
    ValueError, struct.error, LookupError, TypeError, AttributeError, OverflowError, OSError, MemoryError,
    StopIteration, AssertionError,
)  # fmt: skip


def frame_table(
    frame: pd.DataFrame, name: str, dialect: Dialect, title: str = "", sheet: str | None = None
) -> Table:
    """Return the table that a DataFrame holds. Its named index levels count as columns."""
    limits.LINES.check(len(frame), f"{name} has")
    limits.FIELDS.check(frame.size, f"{name} has")
    labelled = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(labelled) if labelled else frame
    header = tuple(str(column).strip() for column in frame.columns)
    if dialect.is_by_age:
        # Its index holds the ages, unless a column does.
        is_labelled = "age" in map(dialect.role_of, header)
        for table in tables_in({None: lambda: _rows(frame, is_labelled)}, name, dialect, sheet)[:1]:
            return replace(table, title=f"{title}\n{table.title}".strip())
        raise MortnetError(f"{name}: {dialect.no_header}; it has {listing(header)}")
    shape = "long" if dialect.is_list or (is_long(header, dialect) and frame.columns.nlevels == 1) else None
    if shape is None and (wide := wide_columns(header)) and "\\" not in header[0]:
        shape = wide[0]
        if wide[1][0] == 0:
            header = ("",) * frame.index.nlevels + header
            frame = frame.reset_index(allow_duplicates=True)
    # Its header may have several levels, or stand among its rows.
    is_plain = shape or (is_partial(header, dialect) and frame.columns.nlevels == 1 and "\\" not in header[0])
    if not is_plain and (
        found := tables_in({None: lambda: _rows(frame, bool(labelled))}, name, dialect, sheet)
    ):
        return found[0]
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1), axis=0)
    table = Table(name, header, cells.dropna(how="all"), dialect, TIDY, title, sheet=sheet)
    table = table if dialect.is_list else replace(table, layout=layout_of(table))
    if dialect.is_list or table.cells.empty or table.layout.as_it_stands:
        return table
    return melt(table, shape or "partial")


def _rows(frame: pd.DataFrame, labelled: bool) -> Iterator[Row]:
    if not labelled and not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    rows: Iterator[Any] = chain(levels, frame.astype(object).where(frame.notna(), "").to_numpy())
    for number, row in enumerate(rows, 1 - len(levels)):
        yield number, tuple(re.sub(r"^Unnamed: \d+.*", "", str(cell).strip()) for cell in row)


def parquet_frame(content: bytes, name: str) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        about = file.metadata
        groups = [about.row_group(group) for group in range(about.num_row_groups)]
        limits.LINES.check(sum(group.num_rows for group in groups), f"{name} has")
        limits.FIELDS.check(about.num_rows * about.num_columns, f"{name} has")
        limits.FILE_SIZE.check(sum(group.total_byte_size for group in groups), f"{name} unpacks to")
        # As a dictionary, a long label that is repeated in every row is held once.
        return pyarrow.parquet.read_table(
            pyarrow.BufferReader(content), read_dictionary=file.schema_arrow.names
        ).to_pandas()
    except MortnetError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise MortnetError(f"{name} is a damaged Parquet file") from error


def stata_frame(content: bytes, name: str) -> tuple[pd.DataFrame, str]:
    """Return a Stata file's table, with value labels in place of their codes, and the data set's label."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            StataReader(io.BytesIO(content), order_categoricals=False) as file,
        ):
            # One row more than the limits allow is enough to be refused.
            most = min(limits.LINES.most, limits.FIELDS.most // max(len(file.variable_labels()), 1))
            return file.get_chunk(most + 1), file.data_label  # type: ignore[attr-defined]
    except _STATA_DAMAGE as error:
        reason = (
            "its value labels repeat"
            if "not unique" in str(error)
            else "it is damaged, or of another version"
        )
        raise MortnetError(f"{name} cannot be read as a Stata file: {reason}") from error
