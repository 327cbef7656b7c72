"""Numbers of people by age: a standard population, or one whose deaths are expected."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortnet.data.axes import Axes, Floats
from mortnet.data.labelled import OTHER_SEX
from mortnet.data.readers.labels import parse_age_of_list, parse_sex, parse_year
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import parsed
from mortnet.data.readers.sources import Source, open_list
from mortnet.data.readers.table import SYNONYMS, Dialect, Table
from mortnet.errors import MortnetError

#: As `population`: the people of the data's last year.
LAST = "last"
_COUNT = ("population", "weight", "people", *SYNONYMS["exposure"])
# An open group is taken to end here.
_END = 131
STANDARDS = {
    # Ahmad and others (2001), in per cent.
    "who": (
        range(0, 101, 5),
        (8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37, 4.55, 3.72, 2.96, 2.21, 1.52, 0.91,
         0.44, 0.15, 0.04, 0.005),
    ),
    # Eurostat's revision of 2013, in per cent.
    "europe": (
        (0, 1, *range(5, 96, 5)),
        (1, 4, 5.5, 5.5, 5.5, 6, 6, 6.5, 7, 7, 7, 7, 6.5, 6, 5.5, 5, 4, 2.5, 1.5, 0.8, 0.2),
    ),
}  # fmt: skip


@dataclass(frozen=True)
class People:
    table: Table
    #: `age`, `width` (0 where the label gives none), `count`, and if the table has them `year` and `sex`.
    rows: pd.DataFrame

    def of_sex(self, sex: str | None) -> pd.DataFrame:
        """Return the rows of one sex. Data without a sex get both."""
        if "sex" not in self.rows:
            return self.rows
        wanted = sex if sex in OTHER_SEX else "total"
        if (own := self.rows[self.rows["sex"] == wanted]).empty and sex in OTHER_SEX:
            raise self.table.error(f"it has no rows of the sex {sex}")
        return self.rows if own.empty else own


def read_people(source: Source) -> People:
    table = open_list(source, Dialect(needs=(SYNONYMS["age"], _COUNT)))
    age, count = (table.named(*spellings) for spellings in table.dialect.needs)
    assert age is not None and count is not None
    groups = parsed(table, table.cells[age], parse_age_of_list)
    rows = pd.DataFrame(groups.tolist(), groups.index, ["age", "width"]).assign(
        count=numbers(table, [count])[count]
    )
    table.refuse(~(rows["count"] >= 0), f"the {table.header[count]} is missing or negative")
    for name, parse in (("year", lambda label: parse_year(label)[0]), ("sex", parse_sex)):
        if (at := table.named(*SYNONYMS[name])) is not None:
            rows[name] = parsed(table, table.cells[at], parse)
    table.refuse(rows.drop(columns=["count", "width"]).duplicated(), "this age has a row already")
    return People(table, rows)


def read_standard(standard: Source) -> People:
    if isinstance(standard, str) and standard.casefold() in STANDARDS:
        ages, weights = STANDARDS[standard.casefold()]
        labels = [*map(str, ages[:-1]), f"{ages[-1]}+"]
        return read_people(pd.DataFrame({"age": labels, "population": weights}))
    if "year" in (people := read_people(standard)).rows and people.rows["year"].nunique() > 1:
        raise people.table.error("a standard population is that of one year")
    return people


def spread(rows: pd.DataFrame, axes: Axes, exposure: Floats | None) -> tuple[Floats, float]:
    """Return the people in each of the data's age groups, and those who are in none.

    A group that spans several of the data's is shared out as their `exposure` [age] is.
    """
    groups = rows.groupby("age").agg(count=("count", "sum"), width=("width", "max"))
    start = groups.index.to_numpy(dtype=float)
    count = groups["count"].to_numpy()
    width = groups["width"].to_numpy()
    steps = np.diff(start)
    # A last bare age stands for a group like the one before, or for the data's open group that it begins.
    last = _END if axes.open_age and start[-1] == axes.ages[-1] else steps[-1] if len(steps) else 1
    end = np.minimum(start + np.where(width > 0, width, np.append(steps, last)), _END)
    if (end[:-1] > start[1:]).any():
        raise MortnetError(
            f"the population's age group from {start[(end[:-1] > start[1:]).argmax()]:g} overlaps the next"
        )
    own_start = np.array(axes.ages, dtype=float)
    own_end = np.minimum(own_start + axes.age_widths, _END)
    overlap = (np.minimum(end[:, None], own_end) - np.maximum(start[:, None], own_start)).clip(min=0)
    # Most of an open group is in its first five years.
    reach = np.where(end == _END, np.minimum(start + 5, _END), end)
    covered = (np.minimum(reach, own_end[-1]) - np.maximum(start, own_start[0])).clip(min=0) / (reach - start)
    lived = overlap if exposure is None else overlap * np.nan_to_num(exposure) / (own_end - own_start)
    lived = np.where(lived.sum(1, keepdims=True) > 0, lived, overlap)
    shares = lived / lived.sum(1, keepdims=True).clip(min=np.finfo(float).tiny)
    return (count * covered) @ shares, float(count @ (1 - covered))
