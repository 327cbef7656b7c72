"""Reads the Society of Actuaries' XTbML: tables of mortality and scales of improvement."""

from xml.etree import ElementTree

import pandas as pd

from mortnet import limits
from mortnet.data.readers.layouts.layout import TIDY
from mortnet.data.readers.table import Dialect, Table
from mortnet.errors import MortnetError, quote, warn
from mortnet.notices import Notice

#: The code of an improvement scale.
SCALE = "22"
# The codes of the tables of deaths.
_MORTALITY = {"1", "2", "3", "4", "57", "78", "83", "84", "85"}


def is_xml(content: bytes) -> bool:
    return content.removeprefix(b"\xef\xbb\xbf").lstrip().startswith((b"<?xml", b"<XTbML"))


def read_xtbml(content: bytes, name: str, *, scale: bool) -> Table:
    """Read a table of mortality or a scale of improvements, with the table's name as its title.

    The columns are `age`, for a scale perhaps `year`, and `improvement` or `qx`.
    """
    tables, axes, title = _tables(content, name, scale=scale)
    if not scale and len(axes) == 2 and axes[0] == ["age", "duration"]:
        warn([Notice("select_table", f"{name} is a select table; its ultimate rates are used")])
        tables = tables[1:]
        axes = axes[1:]
    if axes not in ([["age"]], *([[["age", "year"]]] if scale else ())):
        found = "; ".join(" and ".join(each) for each in axes)
        raise MortnetError(f"{name} must hold one table by age{' and year' if scale else ''}; it has {found}")
    header = (*axes[0], "improvement" if scale else "qx")
    return Table(name, header, _cells(tables[0], name, len(header)), Dialect(decimal="point"), TIDY, title)


def read_rates_by_year(content: bytes, name: str, dialect: Dialect) -> Table:
    """Read a table of the probabilities of dying by age and calendar year."""
    tables, axes, title = _tables(content, name, scale=False)
    if len(axes) != 1 or sorted(axes[0]) != ["age", "year"]:
        found = "; ".join(" and ".join(each) for each in axes)
        raise MortnetError(
            f"{name} is by {found or 'nothing'}, and a fit needs one table by age and year; "
            "a table by age alone can be the base_table.path of a forecast"
        )
    return Table(name, (*axes[0], "qx"), _cells(tables[0], name, 3), dialect, TIDY, title)


def _tables(
    content: bytes, name: str, *, scale: bool
) -> tuple[list[ElementTree.Element], list[list[str]], str]:
    """Return the tables of a file, the names of the axes of each, and the file's title."""
    limits.TABLE_SIZE.check(len(content), f"{name} is")
    # Entities could make a small file huge.
    if b"<!DOCTYPE" in content:
        raise MortnetError(f"{name} has a document type, which XTbML has not")
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise MortnetError(f"{name} is damaged XML: {error}") from error
    if root.tag != "XTbML" or not (tables := root.findall("Table")):
        raise MortnetError(f"{name} is XML, but not XTbML; download the table as CSV")
    kind = root.find("ContentClassification/ContentType")
    if kind is not None and kind.get("tc") not in ({SCALE} if scale else _MORTALITY):
        wanted = "a scale of improvements" if scale else "a table of mortality"
        raise MortnetError(f"{name} holds {quote(kind.text)}, not {wanted}")
    axes = [
        [(axis.findtext("AxisName") or "").strip().lower() for axis in each.iter("AxisDef")]
        for each in tables
    ]
    return tables, axes, root.findtext("ContentClassification/TableName") or ""


def _cells(table: ElementTree.Element, name: str, width: int) -> pd.DataFrame:
    if (factor := (table.findtext("MetaData/ScalingFactor") or "0").strip()) not in ("0", "0.0"):
        raise MortnetError(f"{name} has the scaling factor {quote(factor)}; only 0 is read")
    rows = [
        (axis.get("t", ""), cell.get("t", ""), cell.text or "")[-width:]
        for axis in table.findall("Values/Axis")
        for cell in axis.iter("Y")
    ]
    limits.LINES.check(len(rows), f"{name} has")
    return pd.DataFrame(rows, range(1, len(rows) + 1), range(width), dtype=str)
