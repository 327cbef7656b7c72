"""Period files of the Human Mortality Database and its siblings: counts, rates and life tables.

Their titles are unreliable and their headers all alike, so what a file holds is judged by its numbers.
"""

import re

import numpy as np
import pandas as pd

from mortnet.data.axes import TOTAL
from mortnet.data.readers.headers import is_life_table
from mortnet.data.readers.labels import SEXES, parse_age, parse_year
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import DYING, Records, choose_sex, parsed, rows_of_sex
from mortnet.data.readers.table import Table

# Every period that was observed at all has data at this age; the youngest cohorts do not.
_OLD_AGE = 70


def read_hmd(table: Table, sex: str | None, role: str) -> Records:
    """`role` is what the file holds if its numbers are counts: deaths or exposure."""
    year, age = table.find("year"), table.find("age")
    if (
        year is None
        or age is None
        or not (is_life_table(table.names) or {"female", "male"} <= set(table.names))
    ):
        raise table.error("an HMD file has the columns Year, Age, Female and Male, or those of a life table")
    if "cohort" in table.names:
        raise table.error("it is by Lexis triangle; use the period file, such as Deaths_1x1.txt")
    rows = pd.DataFrame(
        {
            "year": parsed(table, table.cells[year], parse_year),
            "age": parsed(table, table.cells[age], parse_age),
            "cause": TOTAL,
        }
    )
    notes: tuple[str, ...] = ()
    if is_life_table(table.names):
        measure, header = ("rate", "mx") if "mx" in table.names else (DYING, DYING)
        values = numbers(table, [table.names.index(header)]).iloc[:, 0]
        if DYING in table.names:
            rows[DYING] = numbers(table, [table.names.index(DYING)]).iloc[:, 0]
        sexes = _life_table_sexes(table)
        if sexes is not None:
            sex, chosen, notes = rows_of_sex(table, sexes, sex)
            rows, values = rows[chosen], values[chosen]
    else:
        present = {table.names.index(name): name for name in SEXES if name in table.names}
        by_sex = numbers(table, list(present)).rename(columns=present)
        sex = choose_sex(table, list(present.values()), sex)
        measure, values = "rate" if _are_rates(by_sex) else role, by_sex[sex]
        if measure == "exposure" and "population size" in table.title.lower():
            notes = (f"{table.source} is titled as a population on 1 January, but is used as the exposure",)
    if _is_cohort(table, rows[values.notna()].dropna()):
        raise table.error("it is by year of birth (cohort); use the period file, such as Deaths_1x1.txt")
    return Records(table, rows.assign(**{measure: values}), sex, notes)


def _life_table_sexes(table: Table) -> pd.Series | None:
    if (position := table.find("sex")) is not None:
        return table.cells[position]
    named = re.search(r"[fmb](?=lt(per|coh))|(?<![a-z])(fe)?male", table.source.lower())
    return pd.Series(named[0], index=table.cells.index) if named else None


def _are_rates(by_sex: pd.DataFrame) -> bool:
    """The total of counts is the sum of the sexes; that of rates lies between them."""
    both = by_sex[(by_sex > 0).all(axis=1)]
    if both.empty:
        return False
    if "total" not in both:
        return bool(np.median(both) < 1)
    return bool((both["total"] / (both["female"] + both["male"])).median() < 0.9)


def _is_cohort(table: Table, known: pd.DataFrame) -> bool:
    """By name, or by shape: the last cohorts have not reached old age."""
    if re.search(r"\bcohort\b", table.title.lower()) or re.search(r"ltcoh|\bc(Mx|Exposures)_", table.source):
        return True
    if known.empty:
        return False
    year, age = (known[axis].map(lambda interval: interval[0]) for axis in ("year", "age"))
    oldest = age.groupby(year).max()
    # Two years are asked for, as a file that was cut short also ends in a year without old ages.
    return len(oldest) > 2 and bool(oldest.iloc[-2:].max() < _OLD_AGE <= age.max())
