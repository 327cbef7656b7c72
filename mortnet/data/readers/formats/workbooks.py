"""The sheets of a workbook: xlsx, xls or ODS."""

import io
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any

from mortnet import limits
from mortnet.data.readers.formats.archives import DAMAGE, ZIP_MARK, check_unpacked_size
from mortnet.data.readers.formats.extent import check_ods_extent, check_xlsx_extent
from mortnet.data.readers.formats.parts import Parts
from mortnet.data.readers.shapes.body import Row
from mortnet.data.readers.shapes.rows import tables_in
from mortnet.data.readers.table import Dialect
from mortnet.errors import MortnetError

WORKBOOK_MARKS = (ZIP_MARK, b"\xd0\xcf\x11\xe0")


def sheet_parts(content: bytes, name: str, dialect: Dialect) -> Parts:
    sheets = _sheets(content, name)
    return {
        sheet: partial(
            tables_in,
            {None: partial(_rows, cells)},
            f"{name} [{sheet}]" if len(sheets) > 1 else name,
            dialect,
            sheet,
        )
        for sheet, cells in sheets.items()
    }


def _rows(cells: list[list[Any]]) -> Iterator[Row]:
    return ((number, tuple(str(cell).strip() for cell in row)) for number, row in enumerate(cells, 1))


def _sheets(content: bytes, name: str) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(ZIP_MARK):
            _check_extent(content, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        fields = 0
        sheets = {}
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title)
            fields += (sheet.total_height + 1) * (sheet.total_width + 1)
            limits.FIELDS.check(fields, f"{name} has")
            sheets[title] = sheet.to_python(skip_empty_area=False)
    except (MortnetError, KeyboardInterrupt):
        raise
    except BaseException as error:
        # A panic in calamine's Rust is no Exception.
        if isinstance(error, (CalamineError, OverflowError, *DAMAGE)) or "Panic" in type(error).__name__:
            raise MortnetError(f"{name} is not a readable workbook") from error
        raise
    return sheets


def _check_extent(content: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked_size(archive, name)
        kinds = {"xl/workbook.xml", "content.xml", "xl/workbook.bin"} & set(archive.namelist())
        if kinds == {"content.xml"}:
            check_ods_extent(archive.read("content.xml"), name)
        elif kinds == {"xl/workbook.xml"}:
            for part in archive.namelist():
                check_xlsx_extent(archive.read(part), name)
        else:
            raise MortnetError(f"{name} is not an xlsx, xls or ODS workbook; save it as one, or as CSV")
