"""The forecast that users hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortnet.data.axes import TOTAL, Axes, Floats, Integers
from mortnet.errors import MortnetError, listing, quote


@dataclass(frozen=True)
class Band:
    """A point forecast and the ends of its interval."""

    point: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Central death rates and period life expectancy, with intervals. Made by `Fit.forecast`.

    `rate`, `lower` and `upper` are [cause, age, year]. For data by cause the last cause is the total, `all`.
    """

    _axes: Axes
    _rates: Band
    _expectancy: Band
    #: Draws the paths again, for the results that few ask for.
    _project_lifespans: Callable[[], tuple[Band, Band]]
    horizon: int
    level: float
    jump_off: str
    interval: str
    paths: int
    seed: int
    warnings: tuple[str, ...]
    #: False if the forecast is a fit of its own, as a spline model's is, and that did not converge.
    converged: bool = True
    #: Whether the intervals' spread was set from forecasts within the training years.
    calibrated: bool = False
    _summary: Mapping[str, Any] = field(default_factory=dict)
    _tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def causes(self) -> tuple[str, ...]:
        return self._axes.causes

    @property
    def ages(self) -> Integers:
        return np.array(self._axes.ages)

    @property
    def years(self) -> Integers:
        return np.array(self._axes.years)

    @property
    def rate(self) -> Floats:
        return self._rates.point

    @property
    def lower(self) -> Floats:
        return self._rates.lower

    @property
    def upper(self) -> Floats:
        return self._rates.upper

    @property
    def closing_rule(self) -> str:
        """How the life table ends, in words."""
        return closing_rule(self._axes)

    def to_frame(self) -> pd.DataFrame:
        """The table of `forecast.csv`."""
        return self._axes.table(rate=self.rate, lower=self.lower, upper=self.upper)

    def life_expectancy(self, age: int | None = None) -> pd.DataFrame:
        """The table of `life_expectancy.csv`, for one age or for all. See `closing_rule`."""
        axes, band = self._axes, self._expectancy
        if age is not None and age not in axes.ages:
            raise MortnetError(
                f"no age group begins at {quote(age)}; life expectancy is known at {listing(axes.ages)}"
            )
        one_cause = replace(axes, causes=(TOTAL,))
        table = one_cause.table(e=band.point, lower=band.lower, upper=band.upper).drop(columns="cause")
        return table if age is None else table[table["age"] == age].reset_index(drop=True)

    @cached_property
    def _lifespans(self) -> tuple[Band, Band]:
        return self._project_lifespans()

    def death_distribution(self) -> pd.DataFrame:
        """The table of `death_distribution.csv`: shares of those alive at the first age."""
        band = self._lifespans[0]
        return self._axes.table(share=band.point, lower=band.lower, upper=band.upper)

    def gini(self) -> pd.DataFrame:
        """The table of `gini.csv`: the Gini coefficient of the age at death, 0 if all die at one age."""
        band = self._lifespans[1]
        return pd.DataFrame(
            {"year": self.years, "gini": band.point, "lower": band.lower, "upper": band.upper}
        )

    def summary(self) -> dict[str, Any]:
        """What `summary.json` says under `forecast`."""
        keys = (
            "horizon",
            "level",
            "jump_off",
            "interval",
            "paths",
            "calibrated",
            "seed",
            "closing_rule",
            "converged",
        )
        return {**{key: getattr(self, key) for key in keys}, **self._summary}

    def tables(self) -> dict[str, pd.DataFrame]:
        """The forecast's own tables, such as a spline model's `surface`."""
        return {name: table.copy() for name, table in self._tables.items()}

    def __repr__(self) -> str:
        return f"Forecast({self.years[0]} to {self.years[-1]}, {self.level:g}% intervals)"


def closing_rule(axes: Axes) -> str:
    if axes.open_age:
        return f"the last age group, {axes.age_label(-1)}, is open: all die in it (q = 1, L = l/m)"
    end = axes.ages[-1] + int(axes.age_widths[-1])
    return (
        f"the last age group, {axes.age_label(-1)}, is not open: life expectancy is truncated, "
        f"and counts only the years lived before age {end}"
    )
