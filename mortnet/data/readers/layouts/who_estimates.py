"""The workbooks of WHO's Global Health Estimates, whose causes are a tree that is set out by indentation."""

import re
from dataclasses import replace

import pandas as pd

from mortnet.data.readers.table import Table


def with_cause_groups(table: Table) -> Table:
    """Keep the rows of populations, of all causes and of groups such as `H. Cardiovascular diseases`."""
    kept = [at for role in ("year", "age", "sex", "value") if (at := table.find(role)) is not None]
    if not table.crossed or table.find("age") is None:
        return table
    outline = table.cells.drop(columns=kept).astype(object).fillna("").astype(str)
    text = pd.Series([" ".join(" ".join(row).split()) for row in outline.to_numpy()], outline.index)
    # Its code, its letter, its name, and the totals that stand before the ages.
    cause = text.str.extract(r"^[\d.]+ (?:[A-Z]\. |(?=All Causes))(.*?)(?: [-\d.e]+)*$")[0]
    first_level = outline.iloc[:, 1].str.fullmatch(r"[IVX]+\.") if outline.shape[1] > 1 else False
    people = text.str.startswith("Population")
    labels = {
        "cause": cause.mask(people, "All Causes"),
        "measure": text.map(lambda row: re.sub(r"(?: [-\d.e]+)*$", "", row)).where(people, "deaths"),
    }
    cells = pd.concat([pd.DataFrame(labels), table.cells[kept]], axis=1, ignore_index=True)
    return replace(
        table,
        header=(*labels, *(table.header[at] for at in kept)),
        cells=cells[people | (cause.notna() & ~first_level)],
    )
