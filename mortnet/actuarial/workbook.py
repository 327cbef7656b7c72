"""Probabilities of dying by single age and calendar year, in a workbook for a valuation system."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.utils import get_column_letter

from mortnet.actuarial.life_tables import period_tables
from mortnet.actuarial.surface import Surface
from mortnet.data.axes import Span
from mortnet.data.labelled import Label
from mortnet.files import FilePath, write_atomically


def write_q(
    path: FilePath,
    by: Sequence[str],
    surfaces: Mapping[Label, Surface],
    years: Span,
    kannisto: bool,
    about: Mapping[str, object],
) -> None:
    """Sheets `q`, for a forecast `q_lower` and `q_upper`, and `about`. Each year of a period has its q."""
    book = Workbook(write_only=True)
    sheets = {}
    for label, surface in surfaces.items():
        chosen = surface.chosen(years)
        grid = surface.grid(kannisto, single=True)
        step = surface.data.year_step
        tables = period_tables(surface, chosen, grid, len(grid.ages), [])
        bands = [surface.banded("q", table.q, "q_") for _, table in tables]
        for name in bands[0]:
            if name not in sheets:
                sheets[name] = book.create_sheet(name)
                sheets[name].freeze_panes = f"{get_column_letter(len(by) + 2)}2"
                header = [_text(sheets[name], each) for each in by]
                sheets[name].append([*header, "age", *range(chosen[0], chosen[-1] + step)])
            for age, row in zip(
                grid.ages, np.stack([band[name] for band in bands], 1).repeat(step, 1), strict=True
            ):
                sheets[name].append([*(_text(sheets[name], each) for each in label), age, *row.tolist()])
    sheet = book.create_sheet("about")
    for key, value in about.items():
        sheet.append([key, _text(sheet, value)])
    buffer = io.BytesIO()
    book.save(buffer)
    write_atomically(path, buffer.getvalue())


def _text(sheet: Any, value: object) -> Any:
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value).encode(errors="replace").decode()))
    # A label that begins with = would otherwise be a formula.
    cell.data_type = "s"
    return cell
