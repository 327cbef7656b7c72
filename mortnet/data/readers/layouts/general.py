"""The general reader: from a long table, and what its layout takes for granted, to the cells of one sex."""

import re
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortnet.data.axes import TOTAL, Mask
from mortnet.data.readers.labels import (
    is_sex,
    is_total,
    is_year,
    parse_age_group,
    parse_cause,
    parse_sex,
    parse_year,
)
from mortnet.data.readers.measures.columns import measure_columns
from mortnet.data.readers.measures.marks import without_marks
from mortnet.data.readers.measures.units import in_persons
from mortnet.data.readers.measures.values import by_measure, measure_of_values, value_column
from mortnet.data.readers.numbers import has_filled_cells, number_array, numbers
from mortnet.data.readers.records import Records, choose_sex, parsed_column, rows_of_sex
from mortnet.data.readers.selection import relabelled, usual_rows
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.moments import EXPOSURE_WORDS, START, dated, moment_named
from mortnet.data.readers.words.roles import role_of
from mortnet.data.readers.words.titles import period_named, sex_named
from mortnet.data.readers.words.vocabulary import plain, unmarked, words_of
from mortnet.errors import counted, listing
from mortnet.notices import Notice


def read_table(table: Table, sex: str | None, role: str) -> Records:
    """Read one sex of a long table. `role`, deaths or exposure, says what unnamed counts are."""
    layout = table.layout
    table = with_year(relabelled(usual_rows(_with_names_spelled_out(table)), layout.labels))
    table = _without_totals(table.noted(layout.note) if layout.note else table)
    pivoted = (
        None if (value := value_column(table)) is None else by_measure(table, value, _labels(table), role)
    )
    table = pivoted or table
    labels = _labels(table)
    measures = _measures(table, role, pivoted is not None)
    years = parsed_column(table, labels["year"], parse_year, "year")
    if "value" in measures:
        bare = without_marks(table, measures, years)
        values = numbers(bare, [measures["value"]])[measures["value"]]
        measures = {(name := measure_of_values(table, values, role)): measures["value"]}
        headers = {name: ""}
    else:
        headers = {name: table.header[at] for name, at in measures.items()}
    table = without_marks(table, measures, years)
    columns = dict(zip(measures, number_array(table, list(measures.values())).T, strict=True))
    columns["year"] = years
    columns["age"] = parsed_column(table, labels["age"], parse_age_group, "age")
    if "cause" in labels:
        columns["cause"] = parsed_column(table, labels["cause"], parse_cause)
    else:
        columns["cause"] = np.full(len(years), TOTAL, dtype=object)
    if marked := [label for label in table.labels(labels["year"]) if unmarked(label) != label.strip()]:
        text = f"passed over the marks in the years {listing(marked)}"
        table = table.noted(Notice("marks", text, topic="marked_years"))
    kept: Mask = np.ones(len(years), dtype=bool)
    if layout.padded:
        kept &= ~np.isnan([columns[name] for name in measures]).all(axis=0)
    records = in_persons(_of_sex(table, columns, kept, labels.get("sex"), sex), headers)
    if "exposure" in measures:
        records = replace(records, population_at=_moment(table, labels["year"], headers))
    return records


def _with_names_spelled_out(table: Table) -> Table:
    """Add to the title what a publisher's short names say."""
    dataflow = [
        label
        for name in ("dataflow", "structureid")
        if name in table.names
        for label in table.labels(table.names.index(name))
    ]
    text = " ".join([table.source, table.title, *dataflow[:1]])
    said = [words for name, words in table.layout.names.items() if re.search(name, text, re.IGNORECASE)]
    return replace(table, title="\n".join([table.title, *said])) if said else table


def with_year(table: Table) -> Table:
    """Give a table of one period a column for the year that its sheet, title, file name or user states."""
    if table.find("year") is not None:
        return table
    said = re.findall(r"(?im)^year:? (\d{4})\b", table.title)
    for text in (table.sheet or "", *said, *table.title.strip().splitlines()[:1], table.title, table.source):
        if (period := period_named(text)) and is_year(period):
            table = table.with_column("year", period)
            notice = Notice("no_years", f"it has no years, and is read as that of {period}")
            return table if text == table.sheet else table.noted(notice)
    if table.dialect.year is not None:
        notice = Notice("no_years", f"it has no years, and is read as that of {table.dialect.year}, as asked")
        return table.with_column("year", str(table.dialect.year)).noted(notice)
    raise table.error(
        f"found no header for the year among {_headers(table)}, nor one year in its title or its name; "
        "data.columns.year names its column, and data.years=2019 gives the year of the whole table"
    )


def _headers(table: Table) -> str:
    return listing([name for name in table.printed or table.header if name])


def _labels(table: Table) -> dict[str, int]:
    """Return the position of each column of labels. An empty one for the sex or the cause is ignored."""
    found = {name: at for name in ("year", "age", "cause", "sex") if (at := table.find(name)) is not None}
    if "age" not in found:
        raise table.error(
            f"found no header for the age among {_headers(table)}; "
            "mortnet needs deaths by age and year, and data.columns.age names its column"
        )
    empty = [name for name in ("cause", "sex") if name in found and not any(table.labels(found[name]))]
    return {name: at for name, at in found.items() if name not in empty}


def _measures(table: Table, role: str, pivoted: bool) -> dict[str, int]:
    value = None if pivoted else value_column(table)
    measures = {} if table.crossed else measure_columns(table, rate_beside_deaths=pivoted)
    if role == "exposure" and list(measures) == ["deaths"]:
        # Both files have one header for their values, which the user named for the deaths.
        header = table.header[measures["deaths"]]
        if plain(header) == plain(table.dialect.columns.get("deaths")) and role_of(header) != "deaths":
            return {"exposure": measures["deaths"]}
    if value is not None and not any(has_filled_cells(table, at) for at in measures.values()):
        return {"value": value}
    if not measures and "lx" in table.names:
        raise table.error("it is a life table without qx or mx; name one with data.columns.qx or .rate")
    if not measures:
        raise table.error(
            f"no deaths or exposure or rate or qx column among {listing(table.header)}; "
            "name it with data.columns.deaths"
        )
    return measures


def _rows(table: Table, columns: dict[str, NDArray[Any]], kept: Mask) -> pd.DataFrame:
    """Return the kept rows of the parsed columns, indexed as the table is."""
    index = table.cells.index[kept]
    # The dtype is stated, since pandas would convert the causes to its own type of text.
    causes = pd.Series(columns["cause"][kept], index, dtype=object, copy=False)
    arrays = [causes if name == "cause" else values[kept] for name, values in columns.items()]
    rows = pd.DataFrame(dict(enumerate(arrays)), index, copy=False)
    rows.columns = _column_index(tuple(columns))
    return rows


@cache
def _column_index(names: tuple[str, ...]) -> pd.Index:
    """Return one index for all rows with these columns, since pandas builds a hash table for each index."""
    return pd.Index(names, dtype=object)


def _of_sex(
    table: Table, columns: dict[str, NDArray[Any]], kept: Mask, column: int | None, wanted: str | None
) -> Records:
    """Return the kept rows of one sex. `column` is the position of the table's sexes, if it has them."""
    if column is not None:
        sex, chosen, notes = rows_of_sex(table, column, wanted)
        if any(label[:1].isdigit() and label[-1].isdigit() for label in table.labels(column)):
            notes += (
                table.about(Notice("sex_codes", "the sex codes are read as 1 male, 2 female, 3 total")),
            )
        return Records(table, _rows(table, columns, kept & chosen), sex, notes)
    rows = _rows(table, columns, kept)
    # Over named columns, a file's name is too weak a sign to do more than warn.
    in_name = sex_named(table.source)
    named = sex_in_words(table) or (in_name if table.crossed else None)
    if named := named or table.layout.sex:
        return Records(table, rows, choose_sex(table, [named], wanted))
    if wanted and in_name and in_name != wanted:
        text = f"{table.source} is read as {wanted}, though its name says {in_name}"
        return Records(table, rows, wanted, (Notice("sex_differs", text, topic="sex_in_name"),))
    return Records(table, rows, wanted, sex_assumed=not in_name)


def sex_in_words(table: Table) -> str | None:
    """Return the sex in a table's sheet name, in a line such as "Sex: Total" above it, or in its title."""
    lines = (re.split(r"\W+", line, maxsplit=1) for line in table.title.splitlines())
    stated = {parse_sex(line[-1]) for line in lines if role_of(line[0]) == "sex" and is_sex(line[-1])}
    return sex_named(table.sheet or "") or (stated.pop() if len(stated) == 1 else sex_named(table.title))


def _without_totals(table: Table) -> Table:
    """Drop the totals over the years, and those over the ages where they are a wide table's margin."""
    for axis in ("year", "age") if table.crossed else ("year",):
        if (at := table.find(axis)) is None:
            continue
        totals = parsed_column(table, at, is_total).astype(bool)
        if axis == "age" and (sex := table.find("sex")) is not None:
            # A grand total has its word in the first column only.
            blank = parsed_column(table, at, str) == ""
            totals |= blank & parsed_column(table, sex, is_total).astype(bool)
        if totals.any() and not totals.all():
            text = f"left out {counted(int(totals.sum()), 'row')} of totals over all years"
            note = Notice("totals_left_out", text, topic="totals_over_years")
            table = (table if table.crossed else table.noted(note)).where(~totals)
    return table


def _moment(table: Table, year: int, headers: dict[str, str]) -> str | None:
    """Return when in the year the table's people were counted, or None if it is not known."""
    header = headers["exposure"]
    if EXPOSURE_WORDS & set(words_of(header or " ".join(table.headings))):
        return None
    # Programs write a year as the date of its first day.
    dates = {
        date[1] if (date := dated(label)) and (date[1] != START or "-01-01" not in label) else None
        for label in table.labels(year)
    }
    if len(headers) == 1 and len(dates) == 1 and None not in dates:
        return dates.pop()
    texts = (header, f"population {table.header[year]}", *table.headings)
    return next(filter(None, map(moment_named, texts)), None if header else table.layout.population_at)
