"""Writes a table by age, or by age and year, as XTbML: the format of the Society of Actuaries' tables."""

from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import pandas as pd

from mortnet._version import __version__
from mortnet.data.readers.formats.xtbml import SCALE
from mortnet.files import FilePath, write_atomically

#: The kinds of content, each with its code.
PROJECTION_SCALE = ("Projection Scale", SCALE)
ANNUITANT_MORTALITY = ("Annuitant Mortality", "78")
_AXES = (("Age", "Age", "3"), ("Year", "Ordinal Date", "2"))


def write_xtbml(
    path: FilePath,
    values: "pd.Series[float] | pd.DataFrame",
    content: tuple[str, str],
    name: str,
    description: str,
    comments: str,
) -> None:
    """Write values that are indexed by single age. A DataFrame has a column for each year."""
    root = Element("XTbML")
    about = _add(root, "ContentClassification")
    _add(about, "TableIdentity", 0)
    _add(about, "ProviderDomain", "none")
    _add(about, "ProviderName", "mortnet")
    _add(about, "TableReference", f"mortnet {__version__}")
    _add(about, "ContentType", content[0], tc=content[1])
    _add(about, "TableName", name)
    _add(about, "TableDescription", description)
    _add(about, "Comments", comments)
    _add(about, "KeyWord", content[0])
    body = _add(root, "Table")
    meta = _add(body, "MetaData")
    _add(meta, "ScalingFactor", 0)
    _add(meta, "DataType", "Floating Point", tc="2")
    _add(meta, "Nation", "Unknown", tc="0")
    _add(meta, "TableDescription", name)
    axes = [values.index] if isinstance(values, pd.Series) else values.axes
    for (axis, kind, code), labels in zip(_AXES, axes, strict=False):
        definition = _add(meta, "AxisDef", id=axis)
        _add(definition, "ScaleType", kind, tc=code)
        _add(definition, "AxisName", axis)
        _add(definition, "MinScaleValue", labels[0])
        _add(definition, "MaxScaleValue", labels[-1])
        _add(definition, "Increment", 1)
    numbers = _add(body, "Values")
    if isinstance(values, pd.Series):
        _add_axis(numbers, values)
    else:
        for age, row in values.iterrows():
            _add_axis(_add(numbers, "Axis", t=str(age)), row)
    indent(root)
    # In ASCII, which is also UTF-8, so that a reader that assumes another encoding still gets the labels.
    write_atomically(path, b'<?xml version="1.0" encoding="utf-8"?>\n' + tostring(root) + b"\n")


def _add(parent: Element, tag: str, text: object = "", **attributes: str) -> Element:
    child = SubElement(parent, tag, attributes)
    child.text = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return child


def _add_axis(parent: Element, values: "pd.Series[Any]") -> None:
    axis = _add(parent, "Axis")
    for label, value in values.items():
        _add(axis, "Y", f"{value:.10f}", t=str(label))
