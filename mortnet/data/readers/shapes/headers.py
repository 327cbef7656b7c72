"""Which row of a file is the header, and whether it has years or ages across."""

import re
from collections.abc import Sequence

from mortnet.data.readers.labels import is_age, is_date, is_sex, is_total, is_unknown, is_year
from mortnet.data.readers.layouts.publishers import HMD, recognised
from mortnet.data.readers.table import Dialect
from mortnet.data.readers.words.roles import symbol_in
from mortnet.data.readers.words.titles import PERIOD, sexes_named
from mortnet.data.readers.words.vocabulary import words_of

MEASURE_ROLES = ("deaths", "exposure", "rate", "qx")
_FEWEST_WIDE_COLUMNS = 2
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*(?:e-?\d+)?")


def is_long(header: Sequence[str], dialect: Dialect) -> bool:
    """Return whether a header has columns for the year and the age, or is a publisher's that needs none."""
    if dialect.kind:
        return not dialect.lacking(header) and not (dialect.is_by_age and wide_columns(header, ["year"]))
    if any(_FRACTION.fullmatch(cell) for cell in header):
        return False
    if {"year", "age"} <= {dialect.role_of(cell) for cell in header}:
        return True
    return recognised(header) not in (None, HMD) and not wide_columns(header)


def is_partial(header: Sequence[str], dialect: Dialect) -> bool:
    """Return whether a header has the age or the year, and numbers by sex, measure or year beside it.

    For a list, return whether it has some of the columns that are needed.
    """
    if dialect.kind and dialect.is_list:
        return len(dialect.lacking(header)) < len(dialect.kind.needs)
    if any(_FRACTION.fullmatch(cell) for cell in header):
        return False
    roles = [dialect.role_of(cell) for cell in header]
    if not {"year", "age"} & set(roles):
        # The labels down the side may have no header.
        sexes = {sex for cell in header if len(cell) > 1 and is_sex(cell) for sex in sexes_named(cell)}
        return not header[0] and "sex" not in roles and {"female", "male"} <= sexes
    for cell, role in zip(header, roles, strict=True):
        brief = len(words_of(cell)) <= 8 and "by" not in words_of(cell)
        by_age = "age" not in roles and dialect.role_of(measure_and_age(cell)[0]) in MEASURE_ROLES
        if role in (*MEASURE_ROLES, "value") or symbol_in(cell) or by_age:
            return "age" in roles or not wide_columns(header)
        if brief and (sexes_named(cell) or is_sex(cell) or ("age" in roles and PERIOD.search(cell))):
            return "age" in roles or not wide_columns(header)
    return False


def has_ages_alone(header: Sequence[str], dialect: Dialect) -> bool:
    """Return whether a header has the age, and beside it only words that are not known."""
    return "age" in map(dialect.role_of, header) and not any(cell[:1].isdigit() for cell in header)


def measure_and_age(cell: str) -> tuple[str, str]:
    """Return the two parts of a header such as `Deaths 0-4`, or else empty ones."""
    parts = re.fullmatch(r"([^\d<]{2,60}?)[ _:,-]*((?:under |<)?\d.*)", cell)
    return (parts[1], parts[2]) if parts and is_age(parts[2]) else ("", "")


def wide_label(cell: str) -> str:
    """Return a header without the letters that R and Stata put before a number to make it a name."""
    label = re.sub(r"^(?:[xy]|age|year)[_ .]?(?=\d)", "", cell, flags=re.IGNORECASE)
    # R also turns the hyphen of 1950-1955 into a point.
    return re.sub(r"^(\d{4})\.(\d{4})$", r"\1-\2", label)


def wide_columns(
    header: Sequence[str], axes: Sequence[str] = ("year", "age")
) -> tuple[str, list[int]] | None:
    """Return `year` or `age` and the columns so headed, if only labels and totals are beside them."""
    if any(_FRACTION.fullmatch(cell) for cell in header):
        return None
    labels = [wide_label(cell) for cell in header]
    for axis in axes:
        fits = is_year if axis == "year" else is_age
        columns = [at for at, label in enumerate(labels) if label and fits(label)]
        if len({labels[at] for at in columns}) < _FEWEST_WIDE_COLUMNS:
            continue
        others = sorted({at for at, label in enumerate(labels) if label and not is_total(label)} - {*columns})
        if axis == "age":
            unknown = [at for at in others if at > columns[0] and is_unknown(labels[at])]
            columns = sorted(columns + unknown)
            others = [at for at in others if at not in unknown]
        # A row of numbers is data, and a title does not go on in years.
        is_data = any(
            labels[at][0].isdigit() or (is_age(labels[at]) and not is_date(labels[at])) for at in others
        )
        if not is_data and len({labels[at] for at in others if at > columns[0]}) <= 2:
            return axis, columns
    return None
