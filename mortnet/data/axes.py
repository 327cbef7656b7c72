"""The labels of a cause x age x year array."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortnet.errors import MortnetError, quote

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Span = tuple[int, int] | list[int] | range | str | int | None

#: The name of the total over causes, and of the only cause of all-cause data.
TOTAL = "all"
OLDEST = 130
LAST_YEAR = 2999


@dataclass(frozen=True)
class Axes:
    """The labels of a cause x age x year array.

    Ages are the groups' lower bounds, and an open last group has an infinite width.
    """

    causes: tuple[str, ...]
    ages: tuple[int, ...]
    age_widths: tuple[float, ...]
    years: tuple[int, ...]
    year_step: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.causes), len(self.ages), len(self.years)

    @property
    def open_age(self) -> bool:
        return math.isinf(self.age_widths[-1])

    @property
    def by_cause(self) -> bool:
        return self.causes != (TOTAL,)

    @property
    def cohorts(self) -> tuple[int, ...]:
        """The year minus the age of each diagonal, oldest first. Groups must be as wide as the periods."""
        return tuple(range(self.years[0] - self.ages[-1], self.years[-1] - self.ages[0] + 1, self.year_step))

    @property
    def age_points(self) -> Floats:
        """The mean of the single ages in each group. An open group counts as wide as the one before."""
        widths = np.array(self.age_widths, dtype=float)
        if self.open_age:
            widths[-1] = widths[-2] if len(widths) > 1 else 1
        return np.array(self.ages) + (widths - 1) / 2

    def age_label(self, position: int) -> str:
        age = self.ages[position]
        width = self.age_widths[position]
        if np.isinf(width):
            return f"{age}+"
        return str(age) if width == 1 else f"{age}-{age + int(width) - 1}"

    @property
    def age_span(self) -> str:
        return f"{self.age_label(0)} to {self.age_label(-1)}"

    def cell(self, cause: int, age: int, year: int) -> str:
        """Describe the cell at these positions in words."""
        place = f"year {self.years[year]}, age {self.age_label(age)}"
        return f"{place}, cause {quote(self.causes[cause])}" if self.by_cause else place

    def steps(self, horizon: int) -> int:
        """Return the number of periods that cover `horizon` years."""
        return -(-horizon // self.year_step)

    def future(self, horizon: int) -> "Axes":
        ahead = range(1, self.steps(horizon) + 1)
        return replace(self, years=tuple(self.years[-1] + step * self.year_step for step in ahead))

    def holds(self, other: "Axes") -> bool:
        """Return whether the other's causes and age groups are among these, and its periods are aligned."""
        same_ages = (other.ages, other.age_widths) == (self.ages, self.age_widths)
        return (
            set(other.causes) <= set(self.causes)
            and (same_ages or other._age_groups() <= self._age_groups())
            and other.year_step == self.year_step
            and not (other.years[0] - self.years[0]) % self.year_step
        )

    def _age_groups(self) -> set[tuple[int, float]]:
        return set(zip(self.ages, self.age_widths, strict=True))

    def with_total(self) -> "Axes":
        return replace(self, causes=(*self.causes, TOTAL)) if self.by_cause else self

    def select(self, ages: Span, years: Span, source: str) -> tuple["Axes", slice, slice]:
        """Return the axes of the age groups and periods that begin within the spans, and their slices."""
        age = _within(self.ages, ages, "ages", source)
        year = _within(self.years, years, "years", source)
        return (
            replace(self, ages=self.ages[age], age_widths=self.age_widths[age], years=self.years[year]),
            age,
            year,
        )

    def table(self, **columns: Floats) -> pd.DataFrame:
        """Return arrays that broadcast to [cause, age, year] as a tidy table, by year, age and cause."""
        return pd.DataFrame(self.columns(**columns), copy=False)

    def columns(self, **arrays: Floats) -> dict[str, NDArray[Any]]:
        """Return the columns of `table` as arrays."""
        causes, ages, years = self.shape
        return {
            "year": np.repeat(np.array(self.years, dtype=np.int64), ages * causes),
            "age": np.tile(np.repeat(np.array(self.ages, dtype=np.int64), causes), years),
            "cause": np.tile(np.array(self.causes, dtype=object), ages * years),
            **{name: np.broadcast_to(array, self.shape).T.flatten() for name, array in arrays.items()},
        }


def parse_span(name: str, span: Any) -> tuple[int, int] | None:
    """Return (first, last) from a pair, a range, `20-89` or a single number."""
    if span is None:
        return None
    ends = [span, span] if isinstance(span, Integral) else span
    if isinstance(span, str) and (match := re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", span)):
        ends = [int(match[1]), int(match[2] or match[1])]
    elif isinstance(span, range) and span and span.step == 1:
        ends = [span[0], span[-1]]
    pair = isinstance(ends, list | tuple) and len(ends) == 2
    if (
        not pair
        or any(not isinstance(end, Integral) or isinstance(end, bool) for end in ends)
        or ends[0] > ends[1]
    ):
        raise MortnetError(f"{name} must be [first,last] or first-last, in rising order, not {quote(span)}")
    return int(ends[0]), int(ends[1])


def parse_years(name: str, years: object, *, spans: bool = True) -> list[int]:
    """Return rising years from one year or a list. With `spans`, an entry may be written 1914-1918."""
    entries = list(years)[:LAST_YEAR] if isinstance(years, list | tuple | range | np.ndarray) else [years]
    found: set[int] = set()
    for entry in entries or [None]:
        match = re.fullmatch(r"\s*(\d{1,4})\s*(?:-\s*(\d{4})\s*)?", str(entry))
        if not match or (match[2] and (not spans or int(match[2]) < int(match[1]))):
            example = "[2020,2021] or 1914-1918" if spans else "[1987,1997], or icd"
            raise MortnetError(f"{name} must be years such as {example}, not {quote(years)}")
        found |= set(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(found)


def natural_order(name: str) -> tuple[object, ...]:
    """Return a key for an order that does not depend on that of the rows: numbers by value, then names."""
    return (0, len(name), name) if name.isdigit() else (1, 0, name.casefold(), name)


def sorted_causes(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(names, key=natural_order))


def _within(labels: tuple[int, ...], span: Span, name: str, source: str) -> slice:
    ends = parse_span(f"data.{name}", span)
    if ends is None:
        return slice(None)
    start = int(np.searchsorted(labels, ends[0]))
    stop = int(np.searchsorted(labels, ends[1], side="right"))
    if start == stop:
        raise MortnetError(
            f"data.{name}={ends[0]}-{ends[1]} selects nothing: "
            f"{source} has {name} {labels[0]} to {labels[-1]}"
        )
    return slice(start, stop)
