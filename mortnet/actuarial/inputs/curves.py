"""Reads a curve of interest or of inflation: spot rates by term."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortnet.data.readers.numbers import numbers, without_signs
from mortnet.data.readers.opening import open_list
from mortnet.data.readers.options import dialect_of
from mortnet.data.readers.records import parsed_column
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import Kind, Table
from mortnet.data.readers.words.units import per_named
from mortnet.errors import warn
from mortnet.settings.interest import LONGEST_TERM, RATES
from mortnet.threads import limit_threads

CURVE = Kind(
    "a curve of interest or inflation",
    {
        "term": ("term", "maturity", "tenor", "years", "year", "term in years"),
        "rate": ("rate", "spot", "spot rate", "zero rate", "yield", "interest", "interest rate", "inflation"),
    },
    [["term"], ["rate"]],
)
_TERM = re.compile(r"(\d+(?:[.,]\d+)?) ?(y|yrs?|years?|m|mo|months?)", re.IGNORECASE)
_MONTHS = re.compile(r"month", re.IGNORECASE)
# Rates in per cent that are all below this are probably fractions.
_LOW_PER_CENT = 0.15


@limit_threads
def read_curve(source: Source, **options: Any) -> "pd.Series[float]":
    """Read yearly spot rates by term, which any `interest` or `inflation` accepts.

    Args:
        source: A file or a DataFrame with the columns `term` and `rate`. A term is in years, or is written
            as `10Y` or `6M`. A rate is written as `0.03` or `3%`.
        options: `sheet`, `columns`, `where`, `labels`, `decimal` and `encoding`, as for `mortnet.read`; and
            `per`, which is 100 for rates in per cent.

    Example:
        >>> forecast.annuity(65, mortnet.read_curve("curves.xlsx", columns={"rate": "Euro"}))
    """
    return curve_of(source, options, "interest_table.")


def is_curve_source(given: object) -> bool:
    """Return whether a rate of interest or of inflation is given as a file, or as a table of its own."""
    return isinstance(given, str | os.PathLike) or (isinstance(given, pd.DataFrame) and given.shape[1] > 1)


def with_curve_read(given: Any, name: str = "interest") -> Any:
    """Return the curve of a file or a DataFrame, and any other rate as it is."""
    return curve_of(given, {}, f"{name}_table.") if is_curve_source(given) else given


def curve_of(source: Source, options: Mapping[str, Any], prefix: str) -> "pd.Series[float]":
    table = open_list(source, dialect_of(options, prefix, CURVE))
    warn(table.notes)
    term_at = table.find("term")
    rate_at = table.find("rate")
    assert term_at is not None and rate_at is not None
    terms = _terms(table, term_at)
    rates = _rates(table, rate_at)
    table.refuse(pd.Index(terms).duplicated(), f"the term is repeated; keep one curve with {prefix}where")
    # A curve often begins with the term 0, which discounts nothing.
    kept = terms > 0
    return pd.Series(rates[kept], pd.Index(terms[kept], name="term"), name="rate").sort_index()


def _terms(table: Table, column: int) -> np.ndarray:
    written = parsed_column(table, column, lambda cell: _TERM.fullmatch(cell.strip()))
    if all(written):
        sizes = np.array([float(match[1].replace(",", ".")) for match in written])
        in_months = np.array([match[2][0] in "mM" for match in written])
    else:
        sizes = numbers(table, [column])[column].to_numpy()
        in_months = np.array(bool(_MONTHS.search(table.header[column])))
    terms = np.where(in_months, sizes / 12, sizes)
    table.refuse(
        ~((terms >= 0) & (terms <= LONGEST_TERM)), f"the term must be from 0 to {LONGEST_TERM} years"
    )
    return terms


def _rates(table: Table, column: int) -> np.ndarray:
    table, signs = without_signs(table, column)
    per = table.dialect.per or max(per_named(table.header[column]), default=1)
    bare = numbers(table, [column])[column].to_numpy()
    rates = bare / np.where(np.isnan(signs), per, signs)
    option = f"{table.dialect.prefix}per"
    if per > 1 and not table.dialect.per and np.isnan(signs).all() and 0 < np.abs(bare).max() < _LOW_PER_CENT:
        raise table.error(
            f"its rates are in per cent, but the numbers look like fractions; set {option}=100 or {option}=1"
        )
    table.refuse(np.isnan(rates), "the rate is missing")
    table.refuse(
        (rates < RATES[0]) | (rates > RATES[1]),
        f"the rate is not between {RATES[0]:g} and {RATES[1]:g}; write 0.03 or 3%, or set {option}=100",
    )
    return rates
