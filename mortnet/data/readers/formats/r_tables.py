"""The tables among R's objects: StMoMo's and demography's data, data frames and matrices."""

import re
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.data.readers.formats.frames import frame_table
from mortnet.data.readers.formats.parts import Parts
from mortnet.data.readers.labels import is_sex
from mortnet.data.readers.table import Dialect, Table
from mortnet.errors import MortnetError, listing, quote
from mortnet.notices import Notice

if TYPE_CHECKING:
    from mortnet.data.readers.formats.r_objects import Vector

#: The first bytes of a workspace, or of one object in any of R's three forms.
R_MARK = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d+\r?\n")
_DEEPEST = 2


def r_parts(content: bytes, name: str, dialect: Dialect) -> Parts:
    from mortnet.data.readers.formats.r_objects import r_objects

    objects = r_objects(content, name)
    found = {label: thing for key, each in objects.items() for label, thing in _tables(key, each, _DEEPEST)}
    if not found:
        raise MortnetError(
            f"{name} holds {listing([key or 'one object' for key in objects]) or 'nothing'}, "
            "and no data frame, "
            "matrix with dimnames, StMoMoData or demogdata"
        )
    several = len(found) > 1
    return {
        label: partial(_table, thing, f"{name} [{label}]" if several else name, dialect, label)
        for label, thing in found.items()
    }


def _kind(thing: "Vector") -> str | None:
    parts = thing.parts
    if {"Dxt", "Ext", "ages", "years"} <= set(parts):
        return "StMoMoData"
    if {"rate", "age", "year"} <= set(parts) and parts["rate"].parts:
        return "demogdata"
    if "data.frame" in thing.texts("class"):
        return "data.frame"
    return "matrix" if len(thing.texts("dim")) == 2 and "dimnames" in thing.attributes else None


def _tables(label: str, thing: "Vector", depth: int) -> Iterator[tuple[str, "Vector"]]:
    if _kind(thing):
        yield label, thing
    elif depth and not thing.texts("class"):
        # A list with a class is a fitted model or the like.
        for key, part in thing.parts.items():
            yield from _tables(f"{label}${key}" if label else key, part, depth - 1)


def _table(thing: "Vector", source: str, dialect: Dialect, label: str) -> list[Table]:
    kind = str(_kind(thing))
    try:
        frame, notice = _FRAMES[kind](thing, source)
    except MortnetError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise MortnetError(f"{source}: the parts of its {kind} do not fit together") from error
    table = frame_table(frame, source, dialect, sheet=label)
    return [table.noted(notice) if notice else table]


def _word(parts: dict[str, "Vector"], name: str) -> str:
    return str(parts[name].values[0]) if name in parts and isinstance(parts[name].values, list) else ""


def _long(ages: "Vector", years: "Vector", source: str, **matrices: Any) -> pd.DataFrame:
    """Melt matrices [age, year], which R stores by columns, into a long table."""
    shape = len(ages.values), len(years.values)
    limits.CELLS.check(shape[0] * shape[1], f"{source} has")
    if any(tuple(matrix.attributes["dim"].values) != shape for matrix in matrices.values()):
        raise MortnetError(f"{source}: its matrices are not of {shape[0]} ages by {shape[1]} years")
    labels = {"year": np.repeat(years.values, shape[0]), "age": np.tile(ages.values, shape[1])}
    # R writes Inf for deaths where nobody was at risk.
    return pd.DataFrame(labels | {name: matrix.values for name, matrix in matrices.items()}).replace(
        np.inf, np.nan
    )


def _stmomo(thing: "Vector", source: str) -> tuple[pd.DataFrame, Notice | None]:
    parts = thing.parts
    frame = _long(parts["ages"], parts["years"], source, deaths=parts["Dxt"], exposure=parts["Ext"])
    if is_sex(series := _word(parts, "series")):
        frame["sex"] = series
    if _word(parts, "type") != "initial":
        return frame, None
    frame["exposure"] -= frame["deaths"] / 2
    text = "its exposures are initial ones, and half the deaths are taken off to make them central"
    return frame, Notice("exposure_derived", text, topic="initial_exposure")


def _demogdata(thing: "Vector", source: str) -> tuple[pd.DataFrame, Notice | None]:
    parts = thing.parts
    if (kind := _word(parts, "type")) != "mortality":
        raise MortnetError(f"{source} is demogdata of the type {quote(kind)}, not mortality")
    rates = parts["rate"].parts
    people = parts["pop"].parts if "pop" in parts else {}
    column = "sex" if all(map(is_sex, rates)) else "series"
    limits.LINES.check(sum(len(matrix.values) for matrix in rates.values()), f"{source} has")
    frames = [
        _long(
            parts["age"],
            parts["year"],
            source,
            rate=matrix,
            **({"exposure": people[series]} if series in people else {}),
        ).assign(**{column: series})
        for series, matrix in rates.items()
    ]
    return pd.concat(frames, ignore_index=True), None


def _column(vector: "Vector") -> Any:
    if levels := vector.texts("levels"):
        return pd.Series(vector.values).map(dict(enumerate(levels, 1)))
    if "Date" in vector.texts("class"):
        return pd.to_datetime(pd.Series(vector.values), unit="D").dt.strftime("%Y-%m-%d")
    return pd.Series(vector.values)


def _is_plain(vector: "Vector") -> bool:
    values = vector.values
    is_text = isinstance(values, list) and all(isinstance(item, str | None) for item in values)
    return (isinstance(values, np.ndarray) or is_text) and len(vector.texts("dim")) < 2


def _data_frame(thing: "Vector", source: str) -> tuple[pd.DataFrame, Notice | None]:
    columns = {name: _column(part) for name, part in thing.parts.items() if _is_plain(part)}
    if len({len(column) for column in columns.values()}) != 1:
        raise ValueError("columns of different lengths")
    rows = thing.attributes.get("row.names")
    frame = pd.DataFrame(columns)
    return frame.set_axis(rows.values) if rows and isinstance(rows.values, list) else frame, None


def _matrix(thing: "Vector", source: str) -> tuple[pd.DataFrame, Notice | None]:
    rows, columns = (part.values for part in thing.attributes["dimnames"].values)
    if rows is None or columns is None or not isinstance(thing.values, np.ndarray):
        raise MortnetError(
            f"{source} is a matrix without numbers, or without ages and years for its dimnames"
        )
    return pd.DataFrame(thing.values.reshape(len(columns), len(rows)).T, list(rows), list(columns)), None


_FRAMES = {"StMoMoData": _stmomo, "demogdata": _demogdata, "data.frame": _data_frame, "matrix": _matrix}
