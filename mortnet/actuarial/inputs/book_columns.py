"""Checks a book's unused columns. Some are harmless, and others change what a row means."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from mortnet.data.readers.numbers import counts_rows
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.vocabulary import words_of
from mortnet.errors import listing, quote
from mortnet.notices import Notice

# Words and phrases of a header.
_HOLDER = r"(member(ship)?|life|policy|contract|person|client|employee|pensioner|scheme|record|row|ni|ss)"
_IDENTIFIER = re.compile(
    rf"(.* )?(id|name|ref|reference)|(sur|first|last|fore|full)name|{_HOLDER} ?(id|name|ref|number|no|nr)?"
)
# These may head a number of lives, so they are an identifier only if their entries count the rows.
_NUMBER = re.compile(r"number|no|nr|n")
_EXIT = re.compile(
    r"\b(death|died|dead|deceased|dod|exit(ed)?|leaving|left|leaver|withdraw(al|n)|lapsed?|surrender(ed)?"
    r"|terminat(ed|ion)|ceased|cessation)\b|^(dateof(death|exit|leaving)|(death|exit|leaving)date)$"
)
_CONTRACT = re.compile(
    r"\b(term|premiums?|sum ?(assured|insured)|lump ?sum|death benefit|maturity|expiry|guaranteed?"
    r"|end ?(date|age|year)|until)\b"
)
_COUNT = re.compile(r"(number ?of ?|no ?of ?)?(lives|members)|(head ?)?count")
_STATUS = re.compile(r"\bstatus\b")
_ALIVE = re.compile(r"(is )?(alive|in ?force)")
# Entries, in lower case.
_NO = re.compile(r"^(no?|false|0+([.,]0*)?)$")
_NOTHING = re.compile(rf"{_NO.pattern}|^(|[-.]|n/?a[nt]?|<na>|none|null|alive)$")
_ONE = re.compile(r"^1([.,]0*)?$")


def check_unused_columns(table: Table, unused: Sequence[int]) -> list[Notice]:
    """Refuse a row that one of these columns makes something other than one living member's life annuity.

    Returns a warning of the other columns that are filled in, unless they are names or identifiers.
    """
    others = []
    for at in unused:
        header = table.header[at]
        words = " ".join(words_of(header))
        if _IDENTIFIER.fullmatch(words) or (_NUMBER.fullmatch(words) and counts_rows(table.cells[at])):
            continue
        changes = list(_changed_rows(words, table.cells[at]))
        for rows, meaning in changes:
            table.refuse(rows, f"the column {quote(header)} {meaning}")
        if not changes or _STATUS.search(words):
            others.append(quote(header))
    if not others:
        return []
    return [Notice("book_columns", f"{table.source}: the value takes no account of {listing(others)}")]


def _changed_rows(words: str, cells: "pd.Series[Any]") -> Iterator[tuple["pd.Series[bool]", str]]:
    """Yield the rows whose meaning this column changes, with an explanation. `words` is its header."""
    has_left = "says that this member has died or left; remove such rows, or give the day as exit_date"
    if _CONTRACT.search(words):
        not_valued = "gives this row terms that are not valued; remove the column to value a life annuity"
        yield ~_matches(cells, _NOTHING), not_valued
    elif _STATUS.search(words):
        yield _matches(cells, _EXIT), has_left
    elif _EXIT.search(words):
        yield ~_matches(cells, _NOTHING), has_left
    elif _ALIVE.fullmatch(words):
        yield _matches(cells, _NO), has_left
    elif _COUNT.fullmatch(words):
        yield ~_matches(cells, _ONE), "makes this row other than one life; give a row for each life"


def _matches(cells: "pd.Series[Any]", pattern: re.Pattern[str]) -> "pd.Series[bool]":
    return cells.astype(str).fillna("").str.strip().str.lower().map(pattern.search).notna()
