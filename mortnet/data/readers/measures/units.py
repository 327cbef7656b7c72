"""Brings a table's numbers to persons, and its rates to one person, by the units that it states."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mortnet.data.readers.grids.plausibility import could_be_all_causes
from mortnet.data.readers.records import DYING, Records
from mortnet.data.readers.words.titles import measures_named
from mortnet.data.readers.words.units import UNSCALED, multiples_named, per_named, times_named, without_unit
from mortnet.data.readers.words.vocabulary import UNIT_HEADERS
from mortnet.errors import listing
from mortnet.notices import Notice

_RATES = {"rate", DYING}
# A unit in such a clause is that of another quantity.
_OTHER_QUANTITY = re.compile(
    r"surviv|\bl\(?x\b|radix|born|births|infant|standardi[sz]ed|adjusted|interest|interval|coverage"
    r"|rounded to|(?:%|cent(?:age)?s?) of (?!people|persons|the pop)",
    re.IGNORECASE,
)


def in_persons(records: Records, headers: Mapping[str, str]) -> Records:
    """Scale counts to persons, and rates to one person.

    `headers` has the header over each measure that was read, or "" if it has none of its own.
    """
    table = records.table
    rows = records.rows
    notes = list(records.notes)
    if table.dialect.per not in (None, 1) and not _RATES & set(headers) and "deaths" in headers:
        raise table.error(
            f"{table.dialect.prefix}per is the unit of rates, and it has counts; leave that out"
        )
    steps = []
    for measure, header in headers.items():
        if measure not in _RATES:
            if (size := _multiple(records, measure, header)) != 1:
                rows = rows.assign(**{measure: rows[measure] * size})
                steps.append(f"the numbers for {measure} are multiplied by {size:,}")
                advice = f"the header '{measure} (number)' keeps them as they are" if header else ""
                who = "its publisher counts them" if size == table.layout.counts_in else "its words say"
                notice = Notice("units", f"{steps[-1]}, as {who}", advice, topic=f"multiple of {measure}")
                notes.append(table.about(notice))
        elif (per := _per(records, measure, header, notes)) != 1:
            rows = rows.assign(**{measure: rows[measure] / per})
            steps.append(f"the numbers for {measure} are divided by {per:,.10g}")
    return replace(records, rows=rows, notes=tuple(notes), preparation=(*records.preparation, *steps))


def stated_units(records: Records, measure: str, header: str) -> list[int]:
    """Return the numbers of people to which the nearest words that state any relate a rate."""
    levels = _statements(records, measure, header, _RATES)
    sizes = ({size for text in texts for size in per_named(text) | times_named(text)} for texts in levels)
    return sorted(next(filter(None, sizes), set()))


def _per(records: Records, measure: str, header: str, notes: list[Notice]) -> float:
    table = records.table
    given = table.dialect.per
    option = f"{table.dialect.prefix}per"
    stated = stated_units(records, measure, header)
    said = " and ".join(f"per {size:,}" for size in stated)
    if given is not None:
        if stated and given not in stated:
            text = f"{table.source} gives its {measure} {said}, but is read"
            notes.append(
                Notice(
                    "units",
                    f"{text} by {option}={given:.10g}",
                    plain=f"{text} as per {given:,.10g}",
                    topic=f"given unit of {measure}",
                )
            )
        return given
    if not stated or stated == [table.layout.per]:
        return table.layout.per if measure == "rate" else 1
    if len(stated) > 1:
        raise table.error(f"it speaks of rates {said}; {option} says which holds for its {measure}")
    # A spreadsheet shows 0.0012 as 0.12%, and a title may outlive a conversion.
    ages, rates = _by_age(records.rows, measure)
    if could_be_all_causes(ages, rates) and not could_be_all_causes(ages, rates / stated[0]):
        if "lx" in table.names and not per_named(header):
            # That is the radix of the life table.
            return 1
        raise table.error(
            f"it gives its {measure} {said}, but the numbers look as if per person; "
            f"set {option}={stated[0]} or {option}=1"
        )
    text = f"its {measure} is read as {said}, as it says"
    notes.append(
        table.about(Notice("units", text, f"{option} gives another unit", topic=f"unit of {measure}"))
    )
    return stated[0]


def _multiple(records: Records, measure: str, header: str) -> int:
    table = records.table
    if UNSCALED.search(header):
        return 1
    levels = _statements(records, measure, header, {measure})
    # Words around a table of counts may well be about rates that are not read.
    own = levels[:1] if any(re.search("rate|[mq]x", name) for name in table.names) else levels[:2]
    if not header and measure == "deaths":
        own = [] if table.dialect.measure else levels[:4]
    if any(per_named(text) for texts in own for text in texts):
        option = "data.columns.rate" if header else "data.measure=rate"
        advice = "" if table.dialect.kind else f"; {option} reads rates"
        raise table.error(f"its numbers for {measure} are shares or rates, not counts{advice}")
    for texts in levels:
        if sizes := {size for text in texts for size in multiples_named(text) | times_named(text)}:
            if len(sizes) > 1:
                raise table.error(
                    f"it gives its {measure} in units of {' and of '.join(map(str, sorted(sizes)))}; keep one"
                )
            return sizes.pop()
    # A table that is no longer in the publisher's shape may have been converted too.
    return table.layout.counts_in if table.lines is not None else 1


def _statements(records: Records, measure: str, header: str, kinds: set[str]) -> list[list[str]]:
    """Return the texts that may give a measure's unit: header, unit column, sheet, title, footer, file."""
    table = records.table
    around = (table.sheet or "", table.title, table.footer, table.source)
    return [
        # In a header the last word needs no comma or bracket before it.
        [re.sub(r"(?i)[ _](?=thousands$|millions$)", ", ", header)],
        _in_unit_columns(records, measure),
        *(_clauses_on(text, kinds) if text else [] for text in around),
    ]


def _in_unit_columns(records: Records, measure: str) -> list[str]:
    """Return the units that columns of their own state in the rows that have this measure."""
    table = records.table
    found = []
    for name in sorted(UNIT_HEADERS & set(table.names)):
        lines = records.rows.index[records.rows[measure].notna()]
        labels = sorted(set(table.column(name)[lines.unique()].dropna().astype(str)) - {""})
        if len({frozenset(per_named(label) | multiples_named(label)) for label in labels}) > 1:
            raise table.error(
                f"its rows have the units {listing(labels)}; keep the rows of one with "
                f"{table.dialect.prefix}where.{name}"
            )
        found += labels
    return found


def _clauses_on(text: str, kinds: set[str]) -> list[str]:
    """Return the clauses on these measures. One that names no measure continues the clause before it."""
    clauses = []
    for sentence in re.split(r"[\n;]|\. ", text):
        subject: set[str] = set()
        other = False
        # A bracket ends a clause too, as in "deaths (thousands) and population (millions)".
        for clause in re.split(r",(?!\d)|(?<=\)) and |(?<=thousands) and |(?<=millions) and ", sentence):
            named = measures_named(without_unit(clause))
            if per_named(clause) and named <= {"deaths", "exposure"} and "deaths" in named:
                named = {"deaths", "rate"}
            other = bool(_OTHER_QUANTITY.search(clause)) or (other and not named)
            subject = named or subject
            if not other and (not subject or subject & kinds):
                clauses.append(clause.strip())
    return clauses


def _by_age(rows: pd.DataFrame, measure: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the age and the sum over causes of each cell that is above zero."""
    sums = rows[rows[measure] > 0].groupby(["age", "year"], sort=False)[measure].sum()
    return np.array([max(age[0], 0) for age in sums.index.get_level_values("age")]), sums.to_numpy(float)
