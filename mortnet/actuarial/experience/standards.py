"""The rates that an experience is measured against: a nation's, a model's or a standard table's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.base_table import BaseTable, read_base
from mortnet.actuarial.inputs.by_population import ByPopulation
from mortnet.actuarial.inputs.scale import Scale, read_scale
from mortnet.data.axes import TOTAL, Axes, Floats, Integers
from mortnet.data.container import MortalityData
from mortnet.data.covariates import PUBLISHED_LOG_RATE, Covariates
from mortnet.data.labelled import OTHER_SEX, SEX, Label, name_of
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, listing
from mortnet.estimation.panel import as_populations
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.settings.questions import base_year

# A standard table is given this exposure at each age, so that its rates have no sampling noise.
_STAND_IN_EXPOSURE = 1e9
_YEARS_BEFORE = 3


@dataclass(frozen=True)
class PublishedTables:
    """Standard tables by sex, with the year that they hold for and any scales of improvements."""

    tables: ByPopulation[BaseTable]
    year: int | None
    scales: ByPopulation[Scale] | None

    @classmethod
    def read(cls, source: Any, options: Mapping[str, Any]) -> "PublishedTables":
        """Read the tables with the options of `mortnet.basis`, which include `year` and `scale`."""
        own = {name: value for name, value in options.items() if not name.startswith("scale_")}
        of_scale = {name: value for name, value in options.items() if name not in own}
        year, scale = own.pop("year", None), own.pop("scale", None)
        if of_scale and scale is None:
            raise MortnetError(f"{next(iter(of_scale))}= needs a scale")
        year = None if year is None and scale is None else base_year(year)
        return cls(read_base(source, year, own), year, None if scale is None else read_scale(scale, of_scale))

    @property
    def source(self) -> str:
        return self.tables.source + (f" improved by {self.scales.source}" if self.scales else "")

    @property
    def sexes(self) -> list[str | None]:
        """The sexes that have rates of their own, or None alone."""
        return self.scales.sexes if self.scales and self.tables.sexes == [None] else self.tables.sexes

    def only(self, sex: str | None, population: Mapping[str, str]) -> "PublishedTables":
        """Return the table and any scale of one population."""

        def one(several: ByPopulation[Any]) -> ByPopulation[Any]:
            return replace(several, tables={(sex, ()): several.of(sex, population)}, by=())

        return replace(self, tables=one(self.tables), scales=self.scales and one(self.scales))

    def q(self, sex: str | None, years: Integers) -> tuple[BaseTable, Floats]:
        """Return the table of a sex, and its q [age, year]. A scale applies in its earlier years too."""
        base = self.tables.of(sex, {})
        factors = np.ones((len(base.ages), len(years)))
        if self.scales and self.year is not None:
            scale = self.scales.of(sex, {})
            first = min(self.year, max(int(years.min()), int(scale.rates.columns[0]) - 1))
            since_first = scale.factors(base.ages, first, max(self.year, int(years.max())))
            factors = since_first[:, (years - first).clip(min=0)] / since_first[:, [self.year - first]]
        return base, np.where(base.q[:, None] < 1, np.minimum(base.q[:, None] * factors, 1), 1.0)

    def as_data(self, first: int, last: int) -> MortalityData | Populations:
        """Return the tables as the data of some years. Their rates in later years are a covariate."""
        years = np.arange(first - _YEARS_BEFORE, last + LONGEST_HORIZON + 1)
        known = last + 1 - years[0]
        members = []
        for sex in self.sexes:
            base, q = self.q(sex, years)
            rates = q / (1 - q / 2)
            # A last q of 1 becomes an open group, so that all die there whatever ratio is applied.
            widths = (*[1.0] * (len(q) - 1), np.inf if base.q[-1] == 1 else 1.0)
            axes = Axes((TOTAL,), base.ages, widths, tuple(years[:known].tolist()), 1)
            groups = tuple((float(age), age + 1.0) for age in base.ages)
            future = Covariates(
                (), (PUBLISHED_LOG_RATE,), groups, int(years[0]), np.log(rates)[None], self.source
            )
            past = rates[None, :, :known]
            exposure = np.full(past.shape[1:], _STAND_IN_EXPOSURE)
            members.append(
                MortalityData(
                    axes, past, _STAND_IN_EXPOSURE * past, exposure, sex, self.source, covariates=future
                )
            )
        if len(members) == 1:
            return members[0]
        return Populations((SEX,), tuple((str(sex),) for sex in self.sexes), tuple(members), self.source)


@dataclass(frozen=True)
class Standard:
    """All-cause rates by population, for as many of an experience's years as the source has."""

    by: tuple[str, ...]
    tables: Mapping[Label, MortalityData]
    source: str

    @classmethod
    def of(cls, given: Any, years: Integers | None, options: Mapping[str, Any]) -> "Standard":
        """Take the rates from whatever a user gave. `years` are those of the experience, if it has any."""
        published = published_tables(given, options)
        if published is not None:
            if years is None and published.scales:
                raise MortnetError("the records have no dates, so the standard table takes no scale")
            span = (0, 0) if years is None else (int(years.min()), int(years.max()))
            given = published.as_data(*span)
        elif options:
            raise MortnetError(f"{next(iter(options))}= is for a file or a DataFrame of a standard table")
        elif years is None:
            raise MortnetError("the records have no dates, so they can be set against a standard table only")
        if isinstance(given, MortalityData | Populations):
            populations = as_populations(given)
            return cls(populations.by, dict(populations.items()), given.source)
        if not hasattr(given, "_surfaces"):
            raise MortnetError(
                "the standard must be data, a fit, a forecast, a basis or a table of age and qx, "
                f"not a {type(given).__name__}"
            )
        from mortnet.actuarial.surface import point_table

        tables = {label: point_table(each, int(years.max())) for label, each in given._surfaces().items()}  # type: ignore[union-attr]
        return cls(given._by, tables, next(iter(tables.values())).source)

    def rates(self, cells: pd.DataFrame, sex: str | None) -> Floats:
        """Return the rate for each row of a table with `age` and perhaps `year`, or NaN where none is known.

        Each row takes the rates of the population with its labels. `sex` is used if there is no such column.
        """
        keys = {
            name: cells.get(name, sex if name == SEX else None) for name in dict.fromkeys((SEX, *self.by))
        }
        labels = pd.DataFrame(keys, cells.index).astype(object).fillna(TOTAL).replace("total", TOTAL)
        rates = np.full(len(cells), np.nan)
        years = cells["year"].to_numpy() if "year" in cells else np.zeros(len(cells), dtype=np.int64)
        for rows in labels.groupby([*keys]).indices.values():
            table = self.table_of(labels.iloc[rows[0]].to_dict())
            rates[rows] = _looked_up(table, cells["age"].to_numpy()[rows], years[rows])
        return rates

    def table_of(self, names: Mapping[Any, str]) -> MortalityData:
        label = tuple(names[name] for name in self.by)
        if label not in self.tables:
            known = listing([*map(name_of, self.tables)])
            lacking = [name for name in self.by if names[name] == TOTAL]
            problem = f"the records have no {lacking[0]}" if lacking else f"not for {name_of(label)}"
            raise MortnetError(f"{self.source} has rates for {known}, and {problem}")
        table = self.tables[label]
        if OTHER_SEX.get(str(table.sex)) == names[SEX]:
            raise MortnetError(
                f"{self.source} is {table.sex}, and some members are {names[SEX]}; "
                "give rates by sex, or study one sex"
            )
        return table


def published_tables(given: Any, options: Mapping[str, Any]) -> PublishedTables | None:
    """Return the standard tables that a user gave as files, as DataFrames or as a `Basis`, or else None."""
    if isinstance(given, PublishedTables):
        return given
    if isinstance(given, str | pd.DataFrame | Mapping) or hasattr(given, "__fspath__"):
        return PublishedTables.read(given, options)
    return None if options else getattr(given, "_published", None)


def _looked_up(table: MortalityData, ages: Integers, years: Integers) -> Floats:
    axes = table.axes
    group = (np.searchsorted(axes.ages, ages, side="right") - 1).clip(min=0)
    period = (years - axes.years[0]) // axes.year_step
    is_known = (ages >= axes.ages[0]) & (ages < axes.ages[-1] + axes.age_widths[-1])
    is_known &= (period >= 0) & (period < len(axes.years))
    return np.where(is_known, table.rates.sum(0)[group, period.clip(0, len(axes.years) - 1)], np.nan)
