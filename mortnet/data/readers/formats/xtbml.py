"""Reads the Society of Actuaries' XTbML: tables of mortality and scales of improvement."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import pandas as pd

from mortnet import limits
from mortnet.data.readers.choices import Choice, differ_in_sex
from mortnet.data.readers.layouts.layout import TIDY
from mortnet.data.readers.table import Dialect, Table
from mortnet.errors import MortnetError, quote
from mortnet.notices import Notice

#: The code of an improvement scale.
SCALE = "22"
# The codes of the tables of deaths.
_MORTALITY = {"1", "2", "3", "4", "57", "78", "83", "84", "85"}
_DURATION = "duration"


def is_xml(content: bytes) -> bool:
    return content.removeprefix(b"\xef\xbb\xbf").lstrip().startswith((b"<?xml", b"<XTbML"))


def read_xtbml(content: bytes, name: str, dialect: Dialect) -> list[Table]:
    """Return the table of a file that is meant, or its table for each sex.

    The columns are the table's axes, such as `age` and `year`, and then `qx` or `improvement`.
    """
    quantity = dialect.kind.quantity if dialect.kind else "qx"
    if quantity not in ("qx", "improvement"):
        raise MortnetError(f"{name} is XTbML, which holds tables of mortality and their scales only")
    root = _root(content, name, scale=quantity == "improvement")
    elements = root.findall("Table")
    axes = [_axes(element) for element in elements]
    usable = [at for at, own in enumerate(axes) if _is_usable(own, dialect, is_last=at == len(axes) - 1)]
    _check_axes(name, elements, axes, usable, dialect)
    names = [" ".join((element.findtext("MetaData/TableDescription") or "").split()) for element in elements]
    choice = Choice(name, "table", f"{dialect.prefix}table", by_sex=dialect.is_by_age)
    if dialect.table is not None:
        chosen = choice.among(names, dialect.table)
    elif len(usable) == 1 or (dialect.is_by_age and differ_in_sex([names[at] for at in usable])):
        chosen = usable
    else:
        raise choice.refusal(names, None, usable)
    if unusable := [at for at in chosen if at not in usable]:
        raise MortnetError(
            f"{name}: table {unusable[0] + 1} is by {' and '.join(axes[unusable[0]])}, which is not read; "
            f"{choice.option}={usable[-1] + 1} chooses one that is"
        )
    title = root.findtext("ContentClassification/TableName") or ""
    description = root.findtext("ContentClassification/TableDescription") or ""
    own = replace(dialect, table=None, decimal="point")
    tables = []
    for at in chosen:
        header = (*(axis for axis in axes[at] if axis != _DURATION), quantity)
        cells = _cells(elements[at], name, len(header))
        label = names[at] if len(usable) > 1 else ""
        tables.append(Table(name, header, cells, own, TIDY, title, name=label, description=description))
    if len(usable) < len(elements):
        notice = Notice("select_table", f"{name} is a select table; its ultimate rates are used")
        tables[0] = replace(tables[0], notes=(notice,))
    return tables


def holds_scale(content: bytes) -> bool:
    """Return whether a file of XTbML says that it is a scale of improvements."""
    return bool(re.search(rf"""<ContentType\s+tc=["']{SCALE}["']""".encode(), content))


def has_years(content: bytes) -> bool:
    """Return whether a file of XTbML has an axis of calendar years."""
    return bool(re.search(rb"<AxisName>\s*year\s*<", content, re.IGNORECASE))


def _axes(table: ElementTree.Element) -> dict[str, int]:
    """Return the number of values on each axis of a table, by its name in lower case."""
    names = [(axis.findtext("AxisName") or "").strip().lower() for axis in table.iter("AxisDef")]
    # The name of the second axis is misspelt in a published file.
    names = [_DURATION if name.startswith("du") else name for name in names]
    outer = table.findall("Values/Axis")
    inner = {cell.get("t") for cell in table.iter("Y")}
    # An ultimate table may declare its one duration, and list its values by age alone.
    is_nested = any(axis.get("t") for axis in outer)
    sizes = [len(outer), len(inner)] if is_nested else [len(inner), 1]
    return dict(zip(names, sizes, strict=False))


def _is_usable(axes: dict[str, int], dialect: Dialect, *, is_last: bool) -> bool:
    """Return whether a table has the axes that are needed. The ultimate table follows the select ones."""
    names = set(axes) - ({_DURATION} if is_last and axes.get(_DURATION) == 1 else set())
    return names == {"age", "year"} or (names == {"age"} and dialect.is_by_age)


def _check_axes(
    name: str,
    tables: list[ElementTree.Element],
    axes: list[dict[str, int]],
    usable: list[int],
    dialect: Dialect,
) -> None:
    """Refuse a file that has no table with the axes that are needed, or whose ages are not single."""
    found = "; ".join(dict.fromkeys(" and ".join(each) for each in axes)) or "nothing"
    if not usable and dialect.is_by_age:
        raise MortnetError(f"{name} is by {found}, and has no table by attained age")
    if not usable:
        raise MortnetError(
            f"{name} is by {found}, and a fit needs one table by age and year; "
            "a table by age alone can be the base_table.path of a forecast"
        )
    # An abridged table is published in pieces, of which the first has the single ages of infancy.
    for axis in (axis for at in usable for axis in tables[at].iter("AxisDef") if dialect.is_by_age):
        step = (axis.findtext("Increment") or "").strip()
        if (axis.findtext("AxisName") or "").strip().lower() == "age" and step not in ("", "0", "1"):
            raise MortnetError(f"{name} has ages in steps of {step} years, and single ages are needed")


def _root(content: bytes, name: str, *, scale: bool) -> ElementTree.Element:
    """Parse a file, and refuse one that does not hold a scale, or else a table of mortality."""
    limits.TABLE_SIZE.check(len(content), f"{name} is")
    # Entities could make a small file huge.
    if b"<!DOCTYPE" in content:
        raise MortnetError(f"{name} has a document type, which XTbML has not")
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise MortnetError(f"{name} is damaged XML: {error}") from error
    if root.tag != "XTbML" or root.find("Table") is None:
        raise MortnetError(f"{name} is XML, but not XTbML; download the table as CSV")
    kind = root.find("ContentClassification/ContentType")
    if kind is not None and kind.get("tc") not in ({SCALE} if scale else _MORTALITY):
        wanted = "a scale of improvements" if scale else "a table of mortality"
        raise MortnetError(f"{name} holds {quote(kind.text)}, not {wanted}")
    return root


def _cells(table: ElementTree.Element, name: str, width: int) -> pd.DataFrame:
    if (factor := (table.findtext("MetaData/ScalingFactor") or "0").strip()) not in ("0", "0.0"):
        raise MortnetError(f"{name} has the scaling factor {quote(factor)}; only 0 is read")
    rows = [
        (
            *[label for label in (axis.get("t"), cell.get("t", "")) if label is not None][: width - 1],
            (cell.text or "").strip(),
        )
        for axis in table.findall("Values/Axis")
        for cell in axis.iter("Y")
    ]
    if any(len(row) != width for row in rows):
        raise MortnetError(f"{name} is damaged: its values do not have the axes that it declares")
    limits.LINES.check(len(rows), f"{name} has")
    return pd.DataFrame(rows, range(1, len(rows) + 1), range(width), dtype=str)
