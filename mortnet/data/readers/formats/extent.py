"""How large a workbook is once it is read: a sheet is laid out in memory up to its furthest cell."""

import re

from mortnet import limits

_COLUMN = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,9})\d""")
_ROW = re.compile(rb"""\sr\s*=\s*["'][A-Za-z]{0,9}(\d{1,12})""")
_STRAY = "delete its stray cells"
_REPEATED = re.compile(rb"""(?:-repeated|text:c)\s*=\s*["']([^"']*)""")
_CELL = re.compile(rb"<table:(?:covered-)?table-cell")
_FILLED = re.compile(rb"office:[a-z-]*value|table:formula|<text:")


def check_xlsx_extent(text: bytes, name: str) -> None:
    if b"sheetData" in text:
        letters = max(_COLUMN.findall(text), key=lambda column: (len(column), column), default=b"A")
        columns = sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
        rows = max(map(int, set(_ROW.findall(text))), default=1)
        limits.FIELDS.check(rows * columns, f"a sheet of {name} spans", _STRAY)


def check_ods_extent(text: bytes, name: str) -> None:
    """Refuse too large an ODS file. It writes a row, a cell or a blank once, with its number of repeats."""
    fields = size = 0
    for sheet in re.split(rb"<table:table[\s>]", text)[1:]:
        rows = height = width = 0
        for row in re.split(rb"<table:table-row(?=[\s>/])", sheet)[1:]:
            start, *cells = _CELL.split(row)
            rows += (times := _times(start))
            while cells and not _FILLED.search(cells[-1]):
                cells.pop()
            repeated = [(_times(cell), cell) for cell in cells if b"-repeated" in cell or b"text:c" in cell]
            height = rows if cells else height
            width = max(width, len(cells) + sum(n - 1 for n, _ in repeated))
            size += times * (sum(map(len, cells)) + sum(_bytes(n, cell) for n, cell in repeated))
            limits.FIELDS.check(fields + height * width, f"the sheets of {name} span", _STRAY)
        fields += height * width
    limits.FILE_SIZE.check(size, f"{name} unpacks to")


def _number(text: bytes) -> int:
    return int(text) if text.isdigit() and len(text) < 18 else limits.FILE_SIZE.most + 1


def _times(element: bytes) -> int:
    """Return how often an element is repeated, as its first tag says."""
    return max(map(_number, _REPEATED.findall(element.partition(b"<")[0])), default=1)


def _bytes(times: int, cell: bytes) -> int:
    blanks = sum(map(_number, _REPEATED.findall(cell.partition(b"<")[2])))
    return times * (len(cell) + blanks) if _FILLED.search(cell) else 0
