"""Exports of CDC WONDER, grouped by year and age, and perhaps by sex and cause."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortnet.data.axes import TOTAL
from mortnet.data.readers.labels import parse_age, parse_cause, parse_year
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import Records, parsed, rows_of_sex
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.titles import sex_named
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import counted
from mortnet.notices import Notice

_CAUSE_WORDS = "cause|icd|injury|drug|infantdeath"


def read_wonder(table: Table, sex: str | None, _role: str) -> Records:
    names = table.names
    # Each variable that the query grouped by has a label and a code.
    grouped = [name for name in names if name and f"{name}code" in names]
    ages = [name for name in grouped if "age" in name and not re.search(_CAUSE_WORDS, name)]
    causes = [name for name in grouped if re.search(_CAUSE_WORDS, name)]
    if absent := [what for what, found in (("Year", "year" in grouped), ("an age group", ages)) if not found]:
        raise table.error(
            "this CDC WONDER export is not by age and year; "
            f"add {' and '.join(absent)} under 'Group Results By'"
        )
    if not {"deaths", "population"} <= set(names):
        raise table.error("a CDC WONDER export needs the columns Deaths and Population")
    rows = numbers(table, [names.index("deaths"), names.index("population")]).set_axis(
        ["deaths", "exposure"], axis=1
    )
    labels = pd.DataFrame({name: parsed(table, table.column(name), str.strip) for name in grouped})
    is_cell = (labels != "").all(axis=1)
    over_causes = labels.drop(columns=causes).ne("").all(axis=1) & labels[causes].eq("").all(axis=1)
    used = is_cell | over_causes
    notes: tuple[Notice, ...] = ()
    if sexes := [name for name in grouped if name in ("sex", "gender")]:
        sex, chosen, notes = rows_of_sex(table, labels[sexes[0]][used], sex)
        used &= pd.Series(chosen, used.index[used]).reindex(used.index, fill_value=False)
    elif asked := re.search(r"^(?:Sex|Gender): (.*)", table.title, re.MULTILINE):
        sex = rows_of_sex(table, pd.Series([sex_named(asked[1]) or "total"]), sex)[0]
    elif "Query Parameters" in table.title:
        sex = rows_of_sex(table, pd.Series(["total"]), sex)[0]
    # The code of "< 1 year" is 1, and the label of a provisional year is a sentence.
    rows = rows[used].assign(
        year=parsed(table, table.column("yearcode")[used], parse_year),
        age=parsed(table, labels[ages[-1]][used], parse_age),
    )
    cells = rows[is_cell[used]].copy()
    if not causes or cells.empty:
        return Records(table, cells.assign(cause=TOTAL), sex, notes)
    # A cause's label may be reworded from one year to another, and its code is not.
    codes = [table.column(f"{name}code")[cells.index].astype(str) for name in causes]
    joined = labels.loc[cells.index, causes].agg(": ".join, axis=1).groupby(codes).transform("min")
    cells["cause"] = parsed(table, joined, lambda label: parse_cause(label.removeprefix("#")))
    ranges = dict(zip(cells["cause"], codes[-1], strict=True))
    records = Records(table, cells, sex, notes, ranges=ranges)
    return _with_hidden_zeros(records, rows[~is_cell[used]])


def _with_hidden_zeros(records: Records, subtotals: pd.DataFrame) -> Records:
    """Add the absent rows that the export shows to be zeros. Any other may be a suppressed count."""
    cells = records.rows
    table = records.table
    place = ["year", "age"]
    if cells.duplicated([*place, "cause"]).any() or subtotals.duplicated(place).any():
        return records
    listed = cells.groupby(place, sort=False)["deaths"].sum()
    if "showsuppressedtrue" in plain(table.title):
        complete = listed.index.to_frame(index=False)
    else:
        sums = subtotals.merge(listed.rename("listed").reset_index(), on=place, how="left").fillna(
            {"listed": 0}
        )
        complete = sums.loc[np.isclose(sums["deaths"], sums["listed"], rtol=0), [*place, "exposure"]]
    causes = cells[["cause"]].drop_duplicates()
    table.check_cells(len(complete) * len(causes))
    every = complete.merge(causes, how="cross").merge(cells[[*place, "cause"]], how="left", indicator=True)
    zeros = every[every.pop("_merge") == "left_only"].assign(deaths=0.0)
    rows = pd.concat([cells, zeros.set_axis([cells.index[0]] * len(zeros))]) if len(zeros) else cells
    done = (
        f"{counted(len(zeros), 'absent row')} of {table.source} are zeros, as none was suppressed among them"
    )
    notes = records.notes
    if (unknown := len(listed) * len(causes) - int(rows["deaths"].notna().sum())) > 0:
        text = f"{counted(unknown, 'count')} that are or may be suppressed are missing"
        notes += (table.about(Notice("suppressed", text)),)
    return replace(records, rows=rows, notes=notes, preparation=(done,) * bool(len(zeros)))
