"""Drivers of one population's mortality, such as smoking or income, in past and future years."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mortnet.data.axes import OLDEST, Axes, Floats
from mortnet.errors import MortnetError
from mortnet.notices import Label
from mortnet.settings.rules import refuse_unknown

#: The covariate in which a standard table, as a reference, carries its log rates.
PUBLISHED_LOG_RATE = "published_log_rate"
#: The one age group of a table without ages.
ALL_AGES = ((0.0, OLDEST + 1.0),)


@dataclass(frozen=True, eq=False)
class Covariates:
    """The values [name, age group, year] of some covariates, which are NaN where the table gives none."""

    #: The population that they belong to.
    label: Label
    names: tuple[str, ...]
    #: The first age of each group, and the age after its last. A table without ages has one group for all.
    age_groups: tuple[tuple[float, float], ...]
    #: The years are single calendar years, from this one on.
    first_year: int
    values: Floats
    source: str
    #: Whether later years repeat the last values. This is only for forecast years that no result shows.
    is_held: bool = False

    def held(self) -> "Covariates":
        return replace(self, is_held=True)

    def on(self, name: str, axes: Axes, years: Sequence[int]) -> Floats:
        """Return a covariate [age, year] in the data's age groups, and in the periods that hold the years.

        The value of a group or a period is the mean of those that the table gives within it.
        """
        refuse_unknown("covariate", [name], self.names)
        by_year = self.values[self.names.index(name)]
        step = axes.year_step
        starts = (np.asarray(years, dtype=int) - axes.years[0]) // step * step + axes.years[0]
        given = self.first_year + np.flatnonzero(~np.isnan(by_year).all(0))
        last = (given[-1] - axes.years[0]) // step * step + axes.years[0] if len(given) else None
        if last is not None and self.is_held:
            starts = starts.clip(max=last)
        if last is not None and (starts > last).any():
            raise MortnetError(
                f"the covariate {name} in {self.source} ends in {given[-1]}, but its values are needed up to "
                f"{starts.max()}; add those years, or ask for a shorter horizon or term"
            )
        positions = starts[:, None] + np.arange(step) - self.first_year
        within = (positions >= 0) & (positions < by_year.shape[1])
        values = _known_mean(np.where(within, by_year[:, positions * within], np.nan))
        values = self._in_age_groups(values, axes)
        for age, year in np.argwhere(np.isnan(values))[:1]:
            at_age = "" if np.isnan(values[:, year]).all() else f" at age {axes.age_label(age)}"
            raise MortnetError(f"{self.source} has no value of {name} for {starts[year]}{at_age}")
        return values

    def _in_age_groups(self, values: Floats, axes: Axes) -> Floats:
        """Return the mean of the table's groups [group, year] that overlap each of the data's."""
        start, end = np.array(self.age_groups).T
        ages = np.array(axes.ages)[:, None]
        overlaps = (start < ages + np.array(axes.age_widths)[:, None]) & (end > ages)
        is_known = ~np.isnan(values)
        return _ratio(overlaps @ np.where(is_known, values, 0.0), overlaps @ is_known.astype(float))

    def continued_by(self, other: "Covariates", axes: Axes) -> "Covariates":
        """Return these covariates with the future values of `other`, from its first future year on.

        `axes` are those of the fitted data. `other` may repeat the past values, but may not change them.
        """
        refuse_unknown("covariate", other.names, self.names)
        if other.age_groups not in (ALL_AGES, self.age_groups):
            raise MortnetError(f"{other.source} must have the ages of {self.source}, which the fit was given")
        first = min(self.first_year, other.first_year)
        end = max(each.first_year + each.values.shape[2] for each in (self, other))
        values = self._between(first, end)
        future = axes.years[-1] + axes.year_step - first
        past = slice(max(axes.years[0] - first, 0), future)
        for name, new in zip(other.names, other._between(first, end), strict=True):
            own = values[self.names.index(name)]
            change = np.abs(new[:, past] - own[:, past])
            if len(changed := np.flatnonzero((change > 1e-9 * np.abs(own[:, past])).any(0))):
                raise MortnetError(
                    f"{other.source} changes {name} in {first + past.start + changed[0]}, which the model "
                    "was fitted to; give only future years, or fit it again"
                )
            for year in future + np.flatnonzero(~np.isnan(new[:, future:]).all(0))[:1]:
                own[:, year:] = new[:, year:]
        if np.isnan(other._between(first, end)[..., future:]).all():
            raise MortnetError(f"{other.source} has no values after the data, which end in {axes.years[-1]}")
        return replace(self, first_year=first, values=values, source=other.source)

    def _between(self, first: int, end: int) -> Floats:
        """Return a copy of the values, padded with NaN to the years from `first` up to before `end`."""
        padding = self.first_year - first, end - self.first_year - self.values.shape[2]
        return np.pad(self.values, ((0, 0), (0, 0), padding), constant_values=np.nan)


def _known_mean(values: Floats) -> Floats:
    """Return the mean over the last axis of the values that are not NaN."""
    return _ratio(np.nansum(values, -1), (~np.isnan(values)).sum(-1).astype(float))


def _ratio(total: Floats, count: Floats) -> Floats:
    return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
