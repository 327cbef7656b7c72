"""Past and forecast rates as one surface over the years, on the point forecast and on every path."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.reference.rating import Rating
from mortnet.core.tensors import rate_tensor
from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import TOTAL, Axes, Floats, Span
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Columns
from mortnet.data.periods import chosen_years, period_of
from mortnet.demography.life_table import dying_probability, log_rate_of
from mortnet.demography.old_ages import kannisto
from mortnet.demography.splitting import single_ages
from mortnet.errors import MortnetError, warn
from mortnet.forecasting.intervals import Interval
from mortnet.forecasting.plausibility import stretch_warnings, width_warnings
from mortnet.forecasting.point import latest_exposure
from mortnet.forecasting.projection import Projection
from mortnet.kernels.quantiles import interval_ends
from mortnet.settings.questions import INFANT

# Without exposures, Kannisto's law is fitted to a population so large that it replaces only the top ages.
_STAND_IN_POPULATION = 1e12
#: A probability of dying above this counts as the q = 1 that closes a table.
CLOSING_Q = 1 - 1e-9
# The most rates in one block. Smaller blocks add call overhead, and larger ones overflow the CPU's cache.
_BLOCK_RATES = 2**18


@dataclass(frozen=True)
class Block:
    """The rates of some periods. Draw 0 is the point forecast, and any later draws are the paths."""

    #: The periods' positions, counted from the first period of the data.
    periods: Sequence[int]
    by_cause: Tensor  # [draw, period, cause, age]
    total: Tensor  # [draw, period, age]

    @property
    def shares(self) -> Tensor:
        """Each cause's share of the deaths at each age. The shares are equal where there are no deaths."""
        summed = self.by_cause.sum(2, keepdim=True)
        return (self.by_cause / summed).where(summed > 0, 1 / self.by_cause.shape[2])


@dataclass(frozen=True, eq=False)
class Surface:
    """The rates in the years of the data, and any projection after them. Every question takes a surface."""

    data: MortalityData
    #: The rates [cause, age, year] in the years of the data.
    past: Tensor
    projection: Projection | None = None
    #: The level of the projection's intervals, in per cent.
    level: float = 0.0
    #: Where the rates come from, for an exported file.
    about: Mapping[str, str] = field(default_factory=dict)
    #: False where only the point forecast is wanted.
    with_paths: bool = True
    #: Whether the paths have the noise of counting deaths.
    counted: bool = False
    #: The default years of a result, if they differ from the years of the projection or the data.
    usual_years: tuple[int, ...] = ()
    #: The rule for the years that infants who die have lived.
    infant: str = INFANT
    #: False where the paths will not be needed again, and so are not cached.
    keeps_paths: bool = True
    #: The exposures [age, year] that weigh the ages against each other, if they are not the data's own.
    #: An experience uses its reference's exposures, since it has no lives at many ages.
    age_weights: Floats | None = None
    #: How each member's hazard differs from these rates, if they have rating factors.
    rating: Rating | None = None

    @property
    def own_years(self) -> tuple[int, ...]:
        """The default years of a result."""
        return self.usual_years or (self.projection.axes if self.projection else self.data.axes).years

    @property
    def valuation_year(self) -> int:
        """The year of a contract that names none: the first of a forecast, or the last of a fit."""
        return self.own_years[0 if self.projection else -1]

    def grid(self, kannisto: bool, *, single: bool = False) -> AgeGrid:
        return AgeGrid.of(self.data, kannisto, single=single, infant=self.infant)

    def chosen(self, years: Span) -> list[int]:
        """Return the first years of the periods that a user asked for, or else the default years."""
        return chosen_years(self.data, years, self.own_years, forecast=self.projection is not None)

    def period_of(self, year: int) -> int:
        """Return the position of the period that holds a calendar year, and refuse a year that it lacks."""
        return period_of(self.data, year, forecast=self.projection is not None)

    def year_of(self, period: int) -> int:
        return self.data.axes.years[0] + period * self.data.year_step

    def blocks(self, years: Sequence[int], *, paths: bool = True, width: int = 0) -> Iterator[Block]:
        """Yield the periods that hold these calendar years, in order and each once, several at a time.

        `width` is the number of values that the caller makes of each draw and period, if that is many.
        """
        periods = sorted({self.period_of(year) for year in years})
        known = len(self.data.axes.years)
        if past := [period for period in periods if period < known]:
            yield _point_block(past, self.past[..., past])
        if not (future := periods[len(past) :]):
            return
        assert self.projection is not None
        projection = self.projection.extend(max(years))
        if not (paths and self.with_paths):
            yield _point_block(future, projection.point[..., [period - known for period in future]])
            return
        causes, ages, _ = projection.point.shape
        draws = 1 + projection.path_count
        size = max(1, _BLOCK_RATES // (draws * max(width, causes * ages)))
        drawn = enumerate(projection.paths(keep=self.keeps_paths), known)
        for start in range(0, len(future), size):
            block = future[start : start + size]
            by_cause = self.past.new_empty(len(block), causes, ages, draws)
            total = self.past.new_empty(len(block), ages, draws)
            by_cause[..., 0] = projection.point[..., [period - known for period in block]].movedim(2, 0)
            total[..., 0] = by_cause[..., 0].sum(1)
            for at, wanted in enumerate(block):
                by_cause[at, ..., 1:], total[at, :, 1:] = next(step for now, step in drawn if now == wanted)
            yield Block(block, by_cause.movedim(3, 0), total.movedim(2, 0))

    def blocks_on(
        self, grid: AgeGrid, years: Sequence[int], *, paths: bool = True
    ) -> Iterator[tuple[Block, Tensor]]:
        """Yield the `blocks`, each with its all-cause rates [draw, period, age] on the ages of the grid."""
        for block in self.blocks(years, paths=paths, width=len(grid.ages)):
            yield block, self.rates(block.total, block.periods, grid)

    def yearly_rates(self, grid: AgeGrid, years: Sequence[int], *, paths: bool = True) -> Iterator[Tensor]:
        """Yield the all-cause rates [draw, age] on the grid for each of these rising calendar years.

        Each year of a period has that period's rates.
        """
        blocks = self.blocks_on(grid, years, paths=paths)
        by_period: dict[int, Tensor] = {}
        for year in years:
            if (period := self.period_of(year)) not in by_period:
                block, rates = next(blocks)
                by_period = dict(zip(block.periods, rates.unbind(1), strict=True))
            yield by_period[period]

    @cached_property
    def _weights(self) -> Tensor | None:
        """The exposures [year, age], with one more year for all of the future."""
        data = self.data if self.age_weights is None else replace(self.data, exposure=self.age_weights)
        if data.exposure is None:
            return None
        return torch.cat([torch.from_numpy(data.exposure.copy()), latest_exposure(data)], 1).T

    def weights(self, periods: Sequence[int]) -> Tensor | None:
        """Return the exposures [period, age] that weight the ages. Future periods use the last exposures."""
        known = len(self.data.axes.years)
        return None if self._weights is None else self._weights[[min(period, known) for period in periods]]

    def rates(self, total: Tensor, periods: Sequence[int], grid: AgeGrid) -> Tensor:
        """Return all-cause rates [draw, period, age] on the ages of the grid."""
        axes = self.data.axes
        if grid.kannisto:
            if (exposure := self.weights(periods)) is None:
                width = total.new_tensor(np.minimum(axes.age_widths, 1e3))
                hazard = total[:1].detach().nan_to_num() * width
                exposure = _STAND_IN_POPULATION * (hazard / 2 - hazard.cumsum(-1)).exp() * width
            total = kannisto(total, axes.ages, axes.age_widths, exposure)
        return single_ages(total, *grid.groups, self.data.sex) if grid.single else total

    def check(self, rates: Tensor, grid: AgeGrid, where: Sequence[object], first: int = 0) -> None:
        """Refuse rates [draw, table, age] that make no life table. `where` names each table.

        The ages are those from the position `first` of the grid on.
        """
        bad = rates[0].isnan()
        if first + bad.shape[1] == len(grid.ages) and grid.is_open:
            bad[:, -1] |= (rates[..., -1] <= 0).any(0)
        if bad.any():
            table, age = bad.nonzero()[0].tolist()
            raise MortnetError(
                f"{self.data.source} gives no life table for {where[table]}: age {grid.ages[first + age]} "
                "has no rate, or no deaths to end it; use fewer ages, Kannisto's law or a model's fit"
            )

    def banded(
        self, name: str, values: Tensor, prefix: str = "", *, subject: str = "", widest: float | None = None
    ) -> Columns:
        """Turn values [draw, ...] into flat columns: the point value and, in a forecast, its interval.

        A warning is given if an interval misses its point value, or is wider than the factor `widest`.
        Messages call the values `subject`, or else `name`.
        """
        subject = subject or f"the {name}"
        if not values.sum().isfinite():
            raise MortnetError(
                f"{name} is not finite at these rates; use a shorter horizon or other settings"
            )
        # A copy, which does not keep the paths in memory.
        point = values[0].numpy().flatten()
        if self.projection is None:
            return {name: point}
        band = Interval.at(point)
        if len(values) > 1:
            band = Interval.holding(
                point, *interval_ends(values[1:].movedim(0, -1), self.level).reshape(2, -1)
            )
        warn(stretch_warnings(subject, band) + (width_warnings(subject, band, widest) if widest else []))
        return {name: point, f"{prefix}lower": band.lower, f"{prefix}upper": band.upper}

    def labels(self, periods: Sequence[int], **inner: Sequence[object]) -> Columns:
        """Return the columns that label values [period, ...]: `year`, and one for each further axis."""
        return label_columns(year=[self.year_of(period) for period in periods], **inner)


def valuation_year(surfaces: Sequence[Surface]) -> int:
    """Return the default year of a contract, which all these surfaces must have among their own years."""
    years = [surface.valuation_year for surface in surfaces]
    return max(years) if surfaces[0].projection else min(years)


def point_table(surface: Surface, last: int) -> MortalityData:
    """Return the all-cause rates at single ages, in the past and on any point forecast up to that year."""
    data = surface.data
    grid = surface.grid(False, single=True)
    end = max(last, data.axes.years[-1]) if surface.projection else data.axes.years[-1]
    years = tuple(range(data.axes.years[0], end + 1, data.year_step))
    rates = torch.cat([*surface.yearly_rates(grid, years, paths=False)]).T
    axes = Axes((TOTAL,), grid.ages, grid.widths, years, data.year_step)
    return MortalityData(axes, rates[None].numpy(force=True), None, None, data.sex, data.source)


def _point_block(periods: Sequence[int], rates: Tensor) -> Block:
    """Make a block of one draw from rates [cause, age, period]."""
    by_cause = rates.movedim(2, 0)[None]
    return Block(periods, by_cause, by_cause.sum(2))


def label_columns(**axes: Sequence[object]) -> Columns:
    """Return a column for each axis, with a row for every combination. The last axis changes fastest."""
    arrays = [
        np.array(labels, dtype=object if isinstance(labels[0], str) else None) for labels in axes.values()
    ]
    grids = np.meshgrid(*arrays, indexing="ij", copy=False)
    return {name: grid.flatten() for name, grid in zip(axes, grids, strict=True)}


def yearly_q(rates: Tensor, grid: AgeGrid, sex: str | None) -> Tensor:
    """Return the probability [..., single age] of dying within a year, in an open group too."""
    closed = dying_probability(rates, grid.ages, grid.widths, sex, grid.infant)
    return torch.cat([closed, -(-rates[..., closed.shape[-1] :]).expm1()], -1)


def rates_of_q(q: Tensor, grid: AgeGrid, sex: str | None) -> Tensor:
    """Return the rates [..., single age] that have these yearly probabilities of dying."""
    rates = q / (1 - q / 2)
    if grid.ages[0] == 0:
        rates[..., :1] = log_rate_of(q[..., :1].log(), (0,), (1.0,), sex, grid.infant).exp()
    if grid.is_open:
        rates[..., -1] = -(-q[..., -1]).log1p()
    return rates


def filled_rates(data: MortalityData, fitted: Tensor) -> Tensor:
    """Return the observed rates, with fitted ones in missing cells and in an open group without deaths."""
    rates = rate_tensor(data).where(torch.from_numpy(~data.missing), fitted)
    if not data.axes.open_age:
        return rates
    oldest = rates[:, -1:]
    return torch.cat([rates[:, :-1], oldest.where(oldest.sum(0) > 0, fitted[:, -1:])], 1)
