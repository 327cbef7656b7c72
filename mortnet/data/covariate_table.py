"""Reads a table of covariates, and gives each population its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.data.axes import OLDEST
from mortnet.data.container import MortalityData
from mortnet.data.covariates import ALL_AGES, Covariates
from mortnet.data.labelled import SEX, Label, name_of
from mortnet.data.populations import Populations
from mortnet.data.readers.labels import parse_age_of_list, parse_sex, parse_year
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.opening import open_list
from mortnet.data.readers.options import dialect_of
from mortnet.data.readers.records import parsed
from mortnet.data.readers.selection import column_called
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import SYNONYMS, Kind, Table
from mortnet.errors import MortnetError, warn

#: A function that replaces one population's covariates.
Change = Callable[[Covariates], Covariates]
#: A table, or a mapping with its `path` and the options with which it is read.
CovariateSource = Source | Mapping[str, Any]
# Data may call their ages x, but among covariates that is more likely a covariate.
_AGE = tuple(name for name in SYNONYMS["age"] if name != "x")
_KIND = Kind("a table of covariates", {"year": SYNONYMS["year"], "age": _AGE, SEX: SYNONYMS[SEX]}, [["year"]])


@dataclass(frozen=True, eq=False)
class _Rows:
    """A table of covariates, parsed. All its frames have the table's index."""

    table: Table
    year: "pd.Series[int]"
    #: The first age and the width of each row's group, if the table has ages.
    age: pd.Series | None
    #: The columns that tell populations apart, under the names that the data give them.
    labels: pd.DataFrame
    #: A column for each covariate.
    values: pd.DataFrame

    @cached_property
    def _positions(self) -> dict[Label, list[int]]:
        """The positions of the rows that have each combination of labels."""
        positions: dict[Label, list[int]] = {}
        for position, label in enumerate(self.labels.to_numpy().tolist()):
            positions.setdefault(tuple(label), []).append(position)
        return positions

    def of(self, label: Label, by: tuple[str, ...], sex: str | None) -> Covariates | None:
        """Return one population's covariates, or None if the table has no rows for it."""
        known = {SEX: sex or "total"} | dict(zip(by, label, strict=True))
        if (rows := self._positions.get(tuple(known[str(name)] for name in self.labels))) is None:
            return None
        years = self.year.to_numpy()[rows]
        groups: tuple[tuple[float, float], ...] = ALL_AGES
        group = np.zeros(len(rows), dtype=int)
        if self.age is not None:
            ages, widths = np.array(self.age.iloc[rows].tolist(), dtype=float).T
            starts, first, group = np.unique(ages, return_index=True, return_inverse=True)
            groups = _age_groups(starts, widths[first])
        shape = len(self.values.columns), len(groups), int(np.ptp(years)) + 1
        limits.CELLS.check(int(np.prod(shape)), f"the covariates of {self.table.source} make")
        values = np.full(shape, np.nan)
        values[:, group, years - years.min()] = self.values.to_numpy()[rows].T
        return Covariates(label, (*self.values.columns,), groups, int(years.min()), values, self.table.source)


def _age_groups(starts: np.ndarray, widths: np.ndarray) -> tuple[tuple[float, float], ...]:
    """Return the start and end of each group. A bare age ends at the next, or is as wide as the last step."""
    steps = np.diff(starts)
    implied = np.append(steps, steps[-1] if len(steps) else 1)
    ends = np.minimum(starts + np.where(widths > 0, widths, implied), OLDEST + 1)
    return tuple(zip(starts.tolist(), ends.tolist(), strict=True))


def open_covariates(source: CovariateSource) -> Table:
    """Open a table of covariates, or the `path` of a mapping with the options that the mapping gives."""
    options = dict(source) if isinstance(source, Mapping) else {"path": source}
    if (table := options.pop("path", None)) is None:
        raise MortnetError("covariates that are given with their options need a path too")
    opened = open_list(table, dialect_of(options, "covariates.", _KIND))
    if opened.dialect.per not in (None, 1):
        raise opened.error("covariates are read as they stand; leave out covariates.per")
    return opened


def _read(source: CovariateSource, by: tuple[str, ...]) -> _Rows:
    """Read the table. Each column that is no year, age, sex or name in `by` is a covariate."""
    table = open_covariates(source)
    warn(table.notes)
    year = table.find("year")
    age = table.find("age")
    found = {name: column_called(table, name) for name in by} | {SEX: table.find(SEX)}
    labelled = {name: at for name, at in found.items() if at is not None}
    chosen_by = [column_called(table, name) for name in table.dialect.where]
    columns = [at for at in range(len(table.header)) if at not in (year, age, *labelled.values(), *chosen_by)]
    names = [table.header[at] for at in columns]
    if not names or len(set(names)) < len(names):
        raise table.error("each covariate needs a column with a name of its own, beside the year")
    years = parsed(table, table.cells[year], lambda label: parse_year(label)[0]).astype(int)
    ages = None if age is None else parsed(table, table.cells[age], parse_age_of_list)
    labels = pd.DataFrame(
        {
            name: parsed(table, table.cells[at], parse_sex if name == SEX else str.strip)
            for name, at in labelled.items()
        },
        table.cells.index,
    )
    values = numbers(table, columns).set_axis(names, axis=1)
    keys = labels.assign(year=years, age=0 if ages is None else ages.str[0])
    table.refuse(keys.duplicated(), "this year has a row already, for the same age and population")
    return _Rows(table, years, ages, labels, values)


def with_covariates(data: Populations, source: CovariateSource | None) -> Populations:
    """Return the populations with their rows of the table in place of any covariates that they have.

    Each covariate must have a value in all the years and ages of the data.
    """
    if source is None:
        return changed_covariates(data, lambda _: None)
    rows = _read(source, data.by)

    def attached(label: Label, table: MortalityData) -> MortalityData:
        if (covariates := rows.of(label, data.by, table.sex)) is None:
            raise rows.table.error(
                f"it has no rows for {name_of(label) or table.sex or 'both sexes together'}"
            )
        try:
            for name in covariates.names:
                covariates.on(name, table.axes, table.axes.years)
        except MortnetError as error:
            raise MortnetError(f"{name_of(label)}: {error}" if label else str(error)) from error
        return replace(table, covariates=covariates)

    return replace(data, members=tuple(attached(label, table) for label, table in data.items()))


def other_futures(data: Populations, source: CovariateSource) -> Mapping[Label, Covariates]:
    """Return each population's covariates with the table's future values, if the table has rows for it.

    The keys are the covariates' own labels, which do not change when a population is saved alone.
    """
    rows = _read(source, data.by)
    futures = {}
    for label, table in data.items():
        if table.covariates is None:
            raise MortnetError("the fit was given no covariates; give them to mortnet.fit(..., covariates=)")
        if (other := rows.of(label, data.by, table.sex)) is not None:
            futures[table.covariates.label] = table.covariates.continued_by(other, table.axes)
    if not futures:
        raise rows.table.error(f"it has no rows for any population of {data.source}")
    return futures


def changed_covariates(data: Populations, change: Callable[[Covariates], Covariates | None]) -> Populations:
    """Return the populations with a change made to the covariates of each."""
    if not has_covariates(data):
        return data
    members = (replace(one, covariates=one.covariates and change(one.covariates)) for one in data.members)
    return replace(data, members=tuple(members))


def has_covariates(data: Populations) -> bool:
    return any(table.covariates is not None for table in data.members)
