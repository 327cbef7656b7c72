"""Numbers of people by age: a standard population, or one whose deaths are expected."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.schedules import LABEL, Schedule
from mortnet.data.axes import Axes, Floats
from mortnet.data.labelled import OTHER_SEX
from mortnet.data.readers.by_age import ROLES, AgeTable, read_by_age
from mortnet.data.readers.grids.grid import is_open_by_custom
from mortnet.data.readers.measures.units import in_persons
from mortnet.data.readers.options import READING_OPTIONS, dialect_of
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import SYNONYMS, Kind, Table
from mortnet.errors import MortnetError, quote, warn
from mortnet.notices import Notice
from mortnet.settings.rules import check_flag

PEOPLE = Kind(
    "a population",
    {**ROLES, "population": ("population", "weight", "weights", "people", *SYNONYMS["exposure"])},
    [["age"]],
    "population",
)
PEOPLE_OPTIONS = (*READING_OPTIONS, "open_age")
#: As `population`: the people of the data's last year.
LAST = "last"
# A last single age is an open group if it has this many times the people of the age before.
_OPEN_AGE_RATIO = 1.5
# From this age on, an open group may have fewer people than the group before it.
_FEW_OLDER = 85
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
    #: How the file was read, in words.
    reading: str
    #: Whether the last age is taken to be open, though its label is a bare number.
    is_open_assumed: bool

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.table, self.rows.rename(columns={"count": "value"}))

    def of_sex(self, sex: str | None) -> pd.DataFrame:
        """Return the rows of one sex. Data without a sex get both."""
        if "sex" not in self.rows:
            return self.rows
        wanted = sex if sex in OTHER_SEX else "total"
        if (own := self.rows[self.rows["sex"] == wanted]).empty and sex in OTHER_SEX:
            raise self.table.error(f"it has no rows of the sex {sex}")
        return self.rows if own.empty else own

    def open_age_warnings(self, axes: Axes) -> list[Notice]:
        """Warn if the last age was assumed to be open, and the data have older groups that this affects."""
        last = self.rows["age"].max()
        if not self.is_open_assumed or axes.ages[-1] <= last:
            return []
        advice = f"{self.table.dialect.prefix}open_age=false closes it"
        return [self.table.about(Notice("open_age", f"its last age, {last}, is read as {last}+", advice))]


def is_own_population(given: object) -> bool:
    """Return whether a `population` argument means the data's own people, and so names no table."""
    return given is None or (isinstance(given, str) and given == LAST)


def read_people(source: Source, options: Mapping[str, Any], *, by_labels: bool = False) -> People:
    """Read numbers of people by age, and perhaps by year and sex. `options` are any of `PEOPLE_OPTIONS`.

    With `by_labels`, the table may hold several populations, such as regions.
    """
    return _read(source, options, "population_table.", as_weights=False, by_labels=by_labels)


def read_standard(standard: Source, options: Mapping[str, Any]) -> People:
    """Read a standard population, or return that of one of the `STANDARDS`."""
    if isinstance(standard, str) and standard.casefold() in STANDARDS:
        ages, weights = STANDARDS[standard.casefold()]
        labels = [*map(str, ages[:-1]), f"{ages[-1]}+"]
        standard = pd.DataFrame({"age": labels, "population": weights})
    people = _read(standard, options, "standard_table.", as_weights=True)
    if "year" in people.rows and people.rows["year"].nunique() > 1:
        raise people.table.error(
            "a standard population is that of one year; keep one with standard_table.where.year"
        )
    return people


def _read(
    source: Source, options: Mapping[str, Any], prefix: str, *, as_weights: bool, by_labels: bool = False
) -> People:
    """Read numbers of people. With `as_weights`, their unit does not matter."""
    dialect = dialect_of(options, prefix, PEOPLE, PEOPLE_OPTIONS)
    open_age = check_flag(f"{prefix}open_age", options.get("open_age"))
    parts = read_by_age(source, dialect, lambda values: bool((values >= 0).all()))
    table = parts[0].table
    _refuse_unit_of_rates(table)
    for name in () if by_labels else parts[0].population:
        raise table.error(f"it has a population for each {name}; keep one with {prefix}where.{name}")
    rows = pd.concat([_rows(part, as_weights) for part in parts], ignore_index=True)
    # A lone column headed "Total" says nothing of the sexes.
    if parts[0].column.sex == "total" and len(parts) == 1:
        rows = rows.drop(columns="sex")
    last = rows["age"] == rows["age"].max()
    is_assumed = open_age is None and not rows["width"][last].any() and _is_open(rows)
    if open_age or is_assumed:
        rows.loc[last, "width"] = np.inf
    elif open_age is False:
        rows.loc[last & np.isinf(rows["width"]), "width"] = 0
    ending = "+" * bool(np.isinf(rows["width"]).any())
    column = f"; from {quote(parts[0].column.name)}" if parts[0].column.name else ""
    reading = (
        f"ages {rows['age'].min()} to {rows['age'].max()}{ending}, in {rows['age'].nunique()} groups{column}"
    )
    return People(table, rows, reading, is_assumed)


def _refuse_unit_of_rates(table: Table) -> None:
    if table.dialect.per not in (None, 1):
        raise table.error(
            f"{table.dialect.prefix}per is the unit of rates, and it has people; leave that out"
        )


def counts_of(part: AgeTable) -> pd.Series:
    """Return a table's numbers of people, which its words may give in thousands or the like."""
    _refuse_unit_of_rates(part.table)
    if part.has_signs:
        raise part.table.error("its numbers are shares, which can serve as standard= but are no people")
    records = in_persons(part.records("exposure"), {"exposure": part.column.name})
    warn(records.notes)
    return records.rows["exposure"]


def _rows(part: AgeTable, as_weights: bool) -> pd.DataFrame:
    counts = part.rows["value"] if as_weights else counts_of(part)
    part.table.refuse(~(counts >= 0), f"the {part.column.name or 'population'} is missing or negative")
    rows = pd.DataFrame(part.rows["age"].tolist(), columns=["age", "width"]).astype({"width": float})
    rows["count"] = counts.to_numpy()
    if part.has_years:
        rows["year"] = [start for start, _ in part.rows["year"]]
    rows = rows.assign(**{LABEL + name: label for name, label in part.population.items()})
    return rows.assign(sex=part.sex) if part.sex else rows


def _is_open(rows: pd.DataFrame) -> bool:
    """Return whether a last bare age holds all the older people, by custom or by its number of them."""
    counts = rows.groupby("age")["count"].sum()
    if len(counts) < 2:
        return False
    last, before = counts.index[-1], counts.index[-2]
    if last - before > 1:
        return is_open_by_custom(last) and bool(last >= _FEW_OLDER or counts[last] > counts[before])
    return is_open_by_custom(last) and bool(counts[last] > _OPEN_AGE_RATIO * counts[before])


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
