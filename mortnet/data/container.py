"""The labelled container that every model is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mortnet.data.axes import TOTAL, Axes, Floats, Integers, Mask, Span
from mortnet.data.covariates import Covariates
from mortnet.data.rating_cells import RatingCells
from mortnet.errors import counted

#: A trend needs two periods, and its error a third.
FEWEST_YEARS = 3


@dataclass(frozen=True)
class Variation:
    """Tensors of zeros through which gradients reach a table's rates and exposures. See `core.tensors`."""

    rates: Any  # [cause, age, year]
    exposure: Any  # [age, year]

    def map(self, change: Callable[[Any], Any]) -> "Variation":
        return Variation(change(self.rates), change(self.exposure))


@dataclass(frozen=True, eq=False, repr=False)
class MortalityData:
    """Death rates by cause, age and year, with the counts behind them if the source had any.

    Made by `mortnet.read` and `mortnet.simulate`.

    Attributes:
        axes: The labels of the causes, ages and years.
        rates: The central death rates [cause, age, year], which are NaN where a cell is missing or has no
            exposure.
        deaths: The deaths [cause, age, year], or None if the source had only rates.
        exposure: The person-years [age, year], or None if the source had only rates.
        sex: `male`, `female` or `total`, or None if the source does not say.
        source: The name of the file, or other words for where the data came from.
        simulated: Whether the data were simulated.
        notes: The notices of what reading assumed or left out.
        qx: A life table's own q [age, year], which its rates give only to within their rounding.
        preparation: The steps that were applied to the published numbers.
        icd_ranges: The ICD-10 range within which a cause lies, where its label does not say.
        icd_revisions: The first year of each new ICD revision.
        bridged_years: The first year of each new coding that comparability ratios have bridged.
        assumed_open_age: The last age, if reading took it for an open group though its label is a bare
            number.
        covariates: The population's rows of the `covariates` that a fit was given.
        rating_cells: The same deaths and exposures by rating factors, if they come from members' records.
    """

    axes: Axes
    rates: Floats
    deaths: Floats | None
    exposure: Floats | None
    sex: str | None
    source: str
    simulated: bool = False
    notes: tuple[str, ...] = ()
    qx: Floats | None = None
    preparation: tuple[str, ...] = ()
    icd_ranges: tuple[tuple[str, str], ...] = ()
    icd_revisions: tuple[int, ...] = ()
    bridged_years: tuple[int, ...] = ()
    assumed_open_age: int | None = None
    _variation: Variation | None = None
    covariates: Covariates | None = None
    rating_cells: RatingCells | None = None

    def __post_init__(self) -> None:
        for array in (self.rates, self.deaths, self.exposure, self.qx):
            if array is not None:
                array.setflags(write=False)

    @property
    def causes(self) -> tuple[str, ...]:
        return self.axes.causes

    @property
    def ages(self) -> Integers:
        """The lower bound of each age group."""
        return np.array(self.axes.ages)

    @property
    def age_widths(self) -> Floats:
        """The width of each age group in years, which is infinite for an open last group."""
        return np.array(self.axes.age_widths, dtype=float)

    @property
    def years(self) -> Integers:
        """The first year of each period."""
        return np.array(self.axes.years)

    @property
    def year_step(self) -> int:
        return self.axes.year_step

    @property
    def missing(self) -> Mask:
        """The cells [cause, age, year] that have no rate."""
        return np.isnan(self.rates)

    def select(self, *, ages: Span = None, years: Span = None) -> "MortalityData":
        """Keep the age groups and periods that begin within (first, last). A cut never opens the last age."""
        axes, age, year = self.axes.select(ages, years, self.source)
        return replace(
            self,
            axes=axes,
            rates=self.rates[:, age, year],
            deaths=None if self.deaths is None else self.deaths[:, age, year],
            exposure=None if self.exposure is None else self.exposure[age, year],
            qx=None if self.qx is None else self.qx[age, year],
            _variation=self._variation and self._variation.map(lambda part: part[..., age, year]),
        )

    def without_years(self, hidden: Mask) -> "MortalityData":
        """Return the data with the deaths and rates of some years missing. The years keep their place.

        Args:
            hidden: A mask with one value for each of `years`, which is true for those to hide.

        Example:
            >>> data.without_years(data.years >= 2020)
        """
        deaths, dying = (
            None if part is None else np.where(hidden, np.nan, part) for part in (self.deaths, self.qx)
        )
        return replace(self, rates=np.where(hidden, np.nan, self.rates), deaths=deaths, qx=dying)

    def all_causes(self) -> "MortalityData":
        """Return the total over the causes, which is missing wherever a cause is.

        Example:
            >>> data.all_causes().causes
            ('all',)
        """
        deaths = None if self.deaths is None else self.deaths.sum(0, keepdims=True)
        axes = replace(self.axes, causes=(TOTAL,))
        rates = self.rates.sum(0, keepdims=True)
        variation = self._variation and replace(self._variation, rates=self._variation.rates.sum(0)[None])
        return replace(self, axes=axes, rates=rates, deaths=deaths, icd_ranges=(), _variation=variation)

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `data.csv`. Without counts, those columns are empty and `rate` is added."""
        if self.deaths is None or self.exposure is None:
            return self.axes.table(deaths=np.array(np.nan), exposure=np.array(np.nan), rate=self.rates)
        return self.axes.table(deaths=self.deaths, exposure=self.exposure)

    def __repr__(self) -> str:
        axes = self.axes
        return (
            f"MortalityData({self.source}: {counted(len(axes.causes), 'cause')}, ages {axes.age_span}, "
            f"years {axes.years[0]} to {axes.years[-1]})"
        )


def reindex(data: MortalityData, axes: Axes) -> MortalityData:
    """Return the data on other axes. New cells are missing, and cells outside the axes are dropped."""
    if axes == data.axes:
        return data
    old, new = (
        (each.causes, [*zip(each.ages, each.age_widths, strict=True)], each.years)
        for each in (data.axes, axes)
    )
    sources = []
    places = []
    for own, theirs in zip(old, new, strict=True):
        position = {label: at for at, label in enumerate(theirs)}
        sources.append([at for at, label in enumerate(own) if label in position])
        places.append([position[label] for label in own if label in position])

    def reindexed(part: Any) -> Any:
        if part is None:
            return None
        shape = axes.shape[-part.ndim :]
        whole = np.full(shape, np.nan) if isinstance(part, np.ndarray) else part.new_zeros(shape)
        whole[np.ix_(*places[-part.ndim :])] = part[np.ix_(*sources[-part.ndim :])]
        return whole

    parts = {name: reindexed(getattr(data, name)) for name in ("rates", "deaths", "exposure", "qx")}
    return replace(data, axes=axes, _variation=data._variation and data._variation.map(reindexed), **parts)


def rates_from_probabilities(dying: Floats, widths: Sequence[float]) -> Floats:
    """Return m from q [..., age, year]: q / (1 - q/2) at single ages, and -log(1 - q) / n in wider groups."""
    # A q below 1 in an open group is that of one year.
    width = np.nan_to_num(widths, posinf=1)[:, None]
    hazard = -np.log1p(-np.where(dying < 1, dying, np.nan))
    return np.where(width == 1, dying / (1 - dying / 2), hazard / width)


def rates_from(deaths: Floats, exposure: Floats) -> Floats:
    return np.divide(deaths, exposure, out=np.full(deaths.shape, np.nan), where=exposure > 0)


class _ByYear(Protocol):
    """The data of one population or of several, with the years on the last axis."""

    @property
    def years(self) -> Integers: ...

    @property
    def missing(self) -> Mask: ...


def years_with_data(data: _ByYear) -> Mask:
    """Return a mask of the years in which any cell has a rate."""
    return np.asarray(~data.missing.reshape(-1, len(data.years)).all(axis=0))


def rough_weights(data: MortalityData) -> Floats:
    """Return weights [age, year]: the exposures, or else a survival curve that damps the noisy top ages."""
    if data.exposure is not None:
        return data.exposure
    curve = np.minimum(data.age_widths, 5) * np.exp(-((data.ages / 85) ** 8))
    return np.broadcast_to(curve[:, None], data.rates.shape[1:])


def largest_first(data: MortalityData) -> list[str]:
    """Return the causes in falling order of their deaths."""
    deaths = np.nansum(data.rates * rough_weights(data), axis=(1, 2))
    return [data.causes[i] for i in np.argsort(-deaths, kind="stable")]
