"""Exports of the WHO Mortality Database's portal, which may hold any branches of its tree of causes."""

from dataclasses import replace

from mortnet.data.axes import TOTAL
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import Records
from mortnet.notices import Notice

_SHARE = "percentageofcausespecificdeathsoutoftotaldeaths"
# Per cent. The shares of a complete list of causes add up to 100 within this.
_ROUNDING = 0.5


def checked_for_overlap(records: Records) -> Records:
    table = records.table
    rows = records.rows[records.rows["age"].notna()]
    records = replace(records, rows=rows)
    parts = rows[rows["cause"] != TOTAL]
    if _SHARE not in table.names or parts.duplicated(["year", "age", "cause"]).any():
        return records
    share = numbers(table, [at := table.names.index(_SHARE)])[at]
    shares = parts.assign(share=share).groupby(["year", "age"], sort=False)["share"].sum(min_count=1).dropna()
    if shares.empty:
        return records
    if shares.median() > 100 + _ROUNDING:
        raise table.error(
            f"its causes overlap: they add up to {shares.median():.0f}% of all deaths; "
            "export one level of causes"
        )
    if shares.median() < 100 - _ROUNDING and len(parts) == len(rows):
        text = f"its causes, and so '{TOTAL}', are about {shares.median():.0f}% of all deaths"
        return records.noted(Notice("causes_total", text, topic="some_causes"))
    return records
