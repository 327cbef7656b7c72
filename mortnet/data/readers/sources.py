"""Finds the table in a file of any format, or in a DataFrame."""

import re
from contextlib import closing
from dataclasses import replace
from functools import partial

import pandas as pd

from mortnet import limits
from mortnet.data.readers.formats.archives import chosen_members, unpacked_blocks
from mortnet.data.readers.formats.frames import (
    PARQUET_MARK,
    STATA_MARK,
    frame_table,
    parquet_frame,
    stata_frame,
)
from mortnet.data.readers.formats.long_files import is_of_all_countries, table_of_country
from mortnet.data.readers.formats.parts import chosen_tables
from mortnet.data.readers.formats.r_tables import R_MARK, r_parts
from mortnet.data.readers.formats.text import decode
from mortnet.data.readers.formats.workbooks import WORKBOOK_MARKS, sheet_parts
from mortnet.data.readers.formats.xtbml import is_xml, read_xtbml
from mortnet.data.readers.layouts.who_bulk.country import country_code, is_bulk, one_country
from mortnet.data.readers.shapes.rows import tables_in_text
from mortnet.data.readers.table import Dialect, Table
from mortnet.errors import MortnetError
from mortnet.files import FilePath, as_path

Source = FilePath | pd.DataFrame

#: The formats that are not read, by how their files begin.
_OTHER_FORMATS = {
    rb"%PDF": "a PDF document",
    rb"\$FL[23]": "a file of SPSS",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a file of SAS",
    rb"\x80[\2-\5][\x95c]": "a Python pickle",
    rb"7z\xbc\xaf|Rar!": "an archive other than zip, gzip, bzip2 or xz",
    rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"': "JSON",
    rb"(?:\xef\xbb\xbf)?(?:CHARSET|AXIS-VERSION)=": "a PC-Axis file",
}


def open_tables(source: Source, dialect: Dialect, role: str = "deaths") -> list[Table]:
    """Return a source's table, and after it the exposures if a workbook or an archive has them too.

    For a table of another kind than deaths, return all the tables of the sheet that is meant.
    """
    if isinstance(source, pd.DataFrame):
        return [frame_table(source, "the DataFrame", dialect)]
    if not (members := chosen_members(source, dialect, role)):
        return _tables_in(source, None, dialect, role)
    own = replace(dialect, sheet=None, exposure_sheet=None)
    tables = [table for member in members for table in _tables_in(source, member, own, role)]
    return [replace(table, sheet=table.sheet or "") for table in tables]


def _tables_in(source: FilePath, member: str | None, dialect: Dialect, role: str) -> list[Table]:
    path = as_path(source)
    name = path.name if member is None else f"{path.name} [{member}]"
    is_streamed = partial(is_of_all_countries, dialect=dialect)
    with closing(unpacked_blocks(source, member, is_streamed)) as blocks:
        start = next(blocks)
        if is_bulk(start):
            code = country_code(dialect.country, path)
            return tables_in_text(
                one_country(start, blocks, code, name), name, replace(dialect, country=code)
            )
        if dialect.country and is_streamed(start):
            return [table_of_country(start, blocks, name, dialect)]
        whole = bytearray(start)
        advice = "data.country reads one country of it" if is_streamed(start) else ""
        for block in blocks:
            whole += block
            limits.TABLE_SIZE.check(len(whole), f"the table in {name} is", advice)
    content = bytes(whole)
    del whole
    if content.startswith(PARQUET_MARK):
        return [frame_table(parquet_frame(content, name), name, dialect)]
    if content.startswith(WORKBOOK_MARKS):
        return chosen_tables(sheet_parts(content, name, dialect), name, dialect, role)
    if R_MARK.match(content):
        return chosen_tables(r_parts(content, name, dialect), name, dialect, role, "object")
    if STATA_MARK.match(content):
        frame, title = stata_frame(content, name)
        return [frame_table(frame, name, dialect, title)]
    if is_xml(content) and b"<html" not in content[:1000].lower():
        return read_xtbml(content, name, dialect)
    for mark, kind in _OTHER_FORMATS.items():
        if re.match(mark, content):
            raise MortnetError(f"{name} is {kind}, which mortnet does not read; download or save it as CSV")
    text, notes = decode(content, dialect.encoding, name, dialect.prefix)
    return [replace(table, notes=(*notes, *table.notes)) for table in tables_in_text(text, name, dialect)]
