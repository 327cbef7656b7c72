"""Probabilities of dying by single age and calendar year, in a workbook for a valuation system."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.utils import get_column_letter

from mortnet._version import __version__
from mortnet.actuarial.period_tables import period_tables
from mortnet.actuarial.surface import Surface
from mortnet.data.axes import Span
from mortnet.data.labelled import Label, joined_columns, name_of
from mortnet.files import FilePath, write_atomically


def write_q(
    path: FilePath, by: Sequence[str], surfaces: Mapping[Label, Surface], years: Span, kannisto: bool
) -> None:
    """Write the sheets `q`, for a forecast `q_lower` and `q_upper`, and `about`.

    By default the years are those that all the surfaces have. Each year of a period gets that period's q.
    """
    about = _about(surfaces, kannisto)
    if years is None:
        own = [surface.own_years for surface in surfaces.values()]
        years = max(each[0] for each in own), min(each[-1] for each in own)
    book = Workbook(write_only=True)
    sheets = {}
    for label, surface in surfaces.items():
        chosen = surface.chosen(years)
        grid = surface.grid(kannisto, single=True)
        step = surface.data.year_step
        tables = period_tables(surface, chosen, grid)
        columns = joined_columns([surface.banded("q", table.q, "q_") for _, _, table in tables])
        for name, column in columns.items():
            if name not in sheets:
                sheets[name] = book.create_sheet(name)
                sheets[name].freeze_panes = f"{get_column_letter(len(by) + 2)}2"
                header = [_text(sheets[name], each) for each in by]
                sheets[name].append([*header, "age", *range(chosen[0], chosen[-1] + step)])
            by_age = column.reshape(len(chosen), -1).T.repeat(step, 1)
            for age, row in zip(grid.ages, by_age, strict=True):
                sheets[name].append([*(_text(sheets[name], each) for each in label), age, *row.tolist()])
    sheet = book.create_sheet("about")
    for key, value in about.items():
        sheet.append([key, _text(sheet, value)])
    buffer = io.BytesIO()
    book.save(buffer)
    write_atomically(path, buffer.getvalue())


def _about(surfaces: Mapping[Label, Surface], kannisto: bool) -> dict[str, object]:
    """Return the rows of the sheet that says where the rates come from."""
    first = next(iter(surfaces.values()))
    grid = first.grid(kannisto, single=True)
    sources = (one.data.source.removesuffix(f" ({name_of(label)})") for label, one in surfaces.items())
    source = ", ".join(dict.fromkeys(sources))
    ending = "the last is open, with q = 1" if grid.is_open else "the table is not closed"
    return {
        "data": f"{source} (simulated, not real data)" if first.data.simulated else source,
        "sex": ", ".join(dict.fromkeys(one.data.sex or "not given" for one in surfaces.values())),
        **first.about,
        "ages": f"age last birthday; {ending}",
        "kannisto": grid.kannisto,
        **({"infants": grid.infant} if grid.ages[0] == 0 else {}),
        "mortnet": __version__,
    }


def _text(sheet: Any, value: object) -> Any:
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value).encode(errors="replace").decode()))
    # A label that begins with = would otherwise be a formula.
    cell.data_type = "s"
    return cell
