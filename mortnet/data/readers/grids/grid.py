"""Places the rows of one file on a cause x age x year grid. Nothing is ever summed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.data import icd
from mortnet.data.axes import Axes, Floats, Span, sorted_causes
from mortnet.data.readers.labels import UNKNOWN_AGE, Interval, is_total
from mortnet.data.readers.numbers import is_number
from mortnet.data.readers.records import MEASURES, Records
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.vocabulary import PLACE_HEADERS
from mortnet.errors import counted, listing, quote
from mortnet.notices import Notice

# A last age without a plus sign is open if it is a multiple of five from 75, or any age from 100.
_OPEN_FROM = 75
_ALWAYS_OPEN_FROM = 100
# The headers of columns that subdivide a year and an age.
_FINER = ("week", "month", "quarter", "cohort", "yearofbirth", "birthyear", "triangle")


@dataclass(frozen=True)
class Grid:
    """The measures of one file, each [cause, age, year] and NaN where the file has nothing."""

    source: str
    axes: Axes
    measures: Mapping[str, Floats]
    sex: str | None
    notes: tuple[Notice, ...]
    #: The deaths [cause, year] of unknown age, or the exposure if there are no deaths.
    unknown_age: Floats | None = None
    #: These three fields go on to `MortalityData`.
    ranges: tuple[tuple[str, str], ...] = ()
    revisions: tuple[int, ...] = ()
    preparation: tuple[str, ...] = ()
    #: Whether the labels make the years periods, and not single years some way apart.
    in_periods: bool = False
    #: These four fields are as in `Records`.
    pooled: bool = False
    sex_assumed: bool = False
    population_at: str | None = None
    new_borders: tuple[int, ...] = ()
    #: Whether the last age group is taken to be open, though its label is a bare number.
    open_age_assumed: bool = False

    def about(self, notice: Notice) -> Notice:
        """Return the notice with the name of the grid's source before it."""
        return notice._framed(f"{self.source}: ")

    def noted(self, notice: Notice) -> "Grid":
        """Return the grid with one more notice, which names its source."""
        return replace(self, notes=(*self.notes, self.about(notice)))

    def select(self, ages: Span, years: Span) -> "Grid":
        if ages is None and years is None:
            return self
        axes, age, year = self.axes.select(ages, years, self.source)
        return replace(
            self,
            axes=axes,
            measures={name: array[:, age, year] for name, array in self.measures.items()},
            unknown_age=None if self.unknown_age is None else self.unknown_age[:, year],
        )


def place(records: Records, open_age: bool | None) -> Grid:
    table = records.table
    rows = records.rows
    notes = [*table.notes, *records.notes]
    if totals := int(pd.isna(rows["age"].to_numpy()).sum()):
        text = f"left out {counted(totals, 'row')} of totals over all ages"
        notes.append(table.about(Notice("totals_left_out", text, topic="totals_over_ages")))
        rows = rows[rows["age"].notna()]
    every = rows
    unknown_rows = None
    if UNKNOWN_AGE in rows["age"].tolist():
        is_unknown = rows["age"].isin([UNKNOWN_AGE]).to_numpy()
        unknown_rows = every[is_unknown]
        rows = every[~is_unknown]
    columns = {name: rows[name].to_numpy(dtype=float) for name in MEASURES if name in rows}
    present = [name for name, values in columns.items() if not np.isnan(values).all()]
    if not present:
        raise table.error("it holds no numbers by age and year")
    age_labels = set(rows["age"].tolist())
    year_labels = set(every["year"].tolist())
    ages, widths = _age_groups(table, age_labels, open_age)
    years, step = _periods(table, year_labels, notes)
    axes = Axes(_causes(table, set(every["cause"].tolist())), ages, widths, years, step)
    limits.PERIODS.check(len(years), f"{table.source}, from {years[0]} to {years[-1]}, spans")
    table.check_cells(math.prod(axes.shape))
    cell = _positions(rows, axes)
    _refuse_repeats(table, rows, axes, np.ravel_multi_index(cell, axes.shape))
    measures = {}
    for name in present:
        values = columns[name]
        if (values < 0).any():
            first = int(np.argmax(values < 0))
            where = axes.cell(*(int(axis[first]) for axis in cell))
            raise table.error(f"negative {name} ({values[first]:g}) at {where}", rows.index[first])
        measures[name] = np.full(axes.shape, np.nan)
        measures[name][cell] = values
    unknown = None if unknown_rows is None else _unknown_age_counts(table, unknown_rows, axes, present[0])
    ranges = tuple((cause, text) for cause, text in records.ranges.items() if icd.codes(text))
    return Grid(
        table.source,
        axes,
        measures,
        records.sex,
        tuple(notes),
        unknown,
        ranges,
        preparation=records.preparation,
        in_periods=any(width > 1 for _, width in year_labels),
        pooled=records.pooled,
        sex_assumed=records.sex_assumed,
        population_at=records.population_at,
        new_borders=records.new_borders,
        open_age_assumed=open_age is None and axes.open_age and not max(age_labels)[1],
    )


def _unknown_age_counts(table: Table, rows: pd.DataFrame, axes: Axes, measure: str) -> Floats | None:
    if measure not in ("deaths", "exposure"):
        return None
    if (faulty := rows.duplicated(["year", "cause"]).to_numpy() | (rows[measure] < 0).to_numpy()).any():
        raise table.error(
            "a count of unknown age is negative or given twice", rows.index[int(faulty.argmax())]
        )
    counts = np.zeros(axes.shape[::2])
    counts[_positions(rows, axes)[::2]] = rows[measure].fillna(0).to_numpy(dtype=float)
    return counts


def _positions(rows: pd.DataFrame, axes: Axes) -> tuple[np.ndarray, ...]:
    """Return the position of each row on the axes of causes, ages and years."""
    causes = {cause: at for at, cause in enumerate(axes.causes)}
    return (
        np.array([causes[cause] for cause in rows["cause"].tolist()]),
        np.searchsorted(axes.ages, [age for age, _ in rows["age"].tolist()]),
        np.searchsorted(axes.years, [year for year, _ in rows["year"].tolist()]),
    )


def _refuse_repeats(table: Table, rows: pd.DataFrame, axes: Axes, cell: np.ndarray) -> None:
    if np.bincount(cell).max() == 1:
        return
    second = int(np.argmax(pd.Index(cell).duplicated()))
    lines = [rows.index[int(np.argmax(cell == cell[second]))], rows.index[second]]
    where = axes.cell(*map(int, np.unravel_index(cell[second], axes.shape)))
    first, other = map(table.line, lines)
    places = f"row {first}" if first == other else f"rows {first} and {other}"
    raise table.error(f"two rows for {where} ({places}){_duplicate_advice(table, lines)}")


def _duplicate_advice(table: Table, lines: list[int]) -> str:
    """Return advice on two rows for one cell. A label that differs most likely marks a second population."""
    one, other = (
        ["" if pd.isna(cell) else str(cell) for cell in table.cells.loc[[line]].iloc[0]] for line in lines
    )
    known = {table.find(role) for role in ("year", "age", "cause")}
    differing = [
        at for at, name in enumerate(table.header) if name and at not in known and one[at] != other[at]
    ]
    # A numeric column with many repeated values holds codes, not measures.
    columns = [at for at in differing if not is_number(other[at] or one[at])] or [
        at
        for at in differing
        if table.dialect.role_of(table.header[at]) is None and 3 * len(table.labels(at)) <= len(table.cells)
    ]
    for at in (at for at in differing if table.names[at] in _FINER):
        return (
            f", as it is also by {table.header[at]}; rows are never summed, so sum them by year and age first"
        )
    if not columns:
        return "; rows are never summed"
    header = table.header[columns[0]]
    labels = table.labels(columns[0])
    is_place = table.names[columns[0]] in (*PLACE_HEADERS, *table.layout.columns.get("place", ()))
    label = next(filter(is_total, labels), one[columns[0]] or other[columns[0]])
    option = f"data.country={label}" if is_place else f"data.where.{header}={label}"
    return (
        f", which differ in the column {quote(header)} ({listing(labels)}); rows are never summed, but "
        f"{repr(option) if ' ' in option else option} keeps one, "
        f"and data.by={header} reads them as populations"
    )


def _causes(table: Table, names: set[str]) -> tuple[str, ...]:
    causes = sorted_causes(names)
    for one, other in pairwise(causes):
        if one.casefold() == other.casefold():
            raise table.error(
                f"the causes {quote(one)} and {quote(other)} differ only in case; spell them alike"
            )
    return tuple(causes)


def _widths(table: Table, intervals: set[Interval], kind: str) -> dict[int, float]:
    """Return the width that the labels give each start, in order. It is 0 where they give none."""
    widths: dict[int, float] = {}
    for start, width in sorted(intervals):
        if widths.get(start, 0) not in (0, width):
            raise table.error(f"two different {kind} begin at {start}; one grid must serve all rows")
        widths[start] = width
    for start, following in pairwise(widths):
        if start + widths[start] > following:
            raise table.error(f"the {kind} that begin at {start} and at {following} overlap")
    return widths


def is_open_by_custom(age: int) -> bool:
    """Return whether a table's last age, written as a bare number, usually stands for all the older ones."""
    return (age >= _OPEN_FROM and age % 5 == 0) or age >= _ALWAYS_OPEN_FROM


def _age_groups(
    table: Table, intervals: set[Interval], open_age: bool | None
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    if any(start < 0 or start % 1 or (width % 1 and not math.isinf(width)) for start, width in intervals):
        raise table.error(
            "its ages in days or months do not add up to whole years, or their rates cannot be joined"
        )
    labelled = _widths(table, intervals, "age groups")
    starts = list(labelled)
    gaps = [following - start for start, following in pairwise(starts)]
    groups: dict[int, float] = {}
    for i, (start, gap) in enumerate(zip(starts, gaps, strict=False)):
        # An unlabelled group that is a multiple of two equal neighbours hides absent rows.
        usual = gaps[i - 1] if 0 < i < len(gaps) - 1 and gaps[i - 1] == gaps[i + 1] else gap
        width = int(labelled[start]) or (usual if gap % usual == 0 else gap)
        if gap % width:
            raise table.error(f"no age group covers the ages {start + width} to {start + gap - 1}")
        groups |= dict.fromkeys(range(start, start + gap, width), float(width))

    last = starts[-1]
    last_width = labelled[starts[-1]]
    if open_age is None:
        open_age = math.isinf(last_width) or (not last_width and is_open_by_custom(last))
    if open_age:
        last_width = math.inf
    elif not 0 < last_width < math.inf:
        last_width = next(reversed(groups.values()), 1.0)
    return (*groups, last), (*groups.values(), float(last_width))


def _periods(table: Table, intervals: set[Interval], notes: list[Notice]) -> tuple[tuple[int, ...], int]:
    """Return equally spaced periods, among them those for which the file has no row, and their step."""
    labelled = _widths(table, intervals, "periods")
    starts = list(labelled)
    step = int(max(labelled.values())) or math.gcd(*(year - starts[0] for year in starts)) or 1
    # HMD's first and last periods may be shorter than the rest.
    short = [
        start
        for start, width in labelled.items()
        if step > 1 and (width or 1) < step and any(labelled.values())
    ]
    head = starts[:1] if starts[0] in short else []
    regular = starts[len(head) :]
    if set(short) - {starts[0], starts[-1]} or any((start - regular[0]) % step for start in regular):
        raise table.error(f"its periods are not all {step} years long and {step} years apart")
    for start in short:
        text = f"the period from {start} is shorter than {step} years, and counts as a whole one"
        notes.append(table.about(Notice("periods", text, topic="short_period")))
    return (*head, *range(regular[0], regular[-1] + 1, step)), step
