"""Past and forecast rates as one surface over the years, on the point forecast and on every path."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import Floats, Span
from mortnet.data.container import MortalityData
from mortnet.data.periods import chosen_years, period_of
from mortnet.demography.life_table import dying_probability, log_rate_of
from mortnet.demography.old_ages import kannisto
from mortnet.demography.splitting import single_ages
from mortnet.errors import MortnetError, warn
from mortnet.forecasting.future import Future
from mortnet.forecasting.intervals import Interval, interval_ends
from mortnet.forecasting.plausibility import stretch_warnings, width_warnings
from mortnet.forecasting.point import latest_exposure
from mortnet.settings.questions import INFANT

# Without exposures, Kannisto's law is fitted to a population so large that it replaces only the top ages.
_MANY = 1e12
#: A probability of dying this high is the 1 that ends a table.
ENDING = 1 - 1e-9


@dataclass(frozen=True)
class Year:
    """One period. The first axis holds the point, and then the paths if it is a forecast."""

    #: Its position, counted from the first of the data.
    period: int
    by_cause: Tensor  # [draw, cause, age]
    total: Tensor  # [draw, age]

    @property
    def shares(self) -> Tensor:
        """Of the deaths at each age; equal where there are none."""
        summed = self.by_cause.sum(1, keepdim=True)
        return (self.by_cause / summed).where(summed > 0, 1 / self.by_cause.shape[1])


@dataclass(frozen=True, eq=False)
class Surface:
    data: MortalityData
    #: [cause, age, year].
    past: Tensor
    future: Future | None = None
    #: Of the intervals, if there is a future.
    level: float = 0.0
    #: Where the rates come from, for an exported file.
    about: Mapping[str, str] = field(default_factory=dict)
    #: A factor on the probabilities of dying at single ages.
    stress: float = 1.0
    #: False where only the point forecast is wanted.
    with_paths: bool = True
    #: The years of a table, if they are not all of those of the future or the data.
    usual_years: tuple[int, ...] = ()
    #: The rule for the years that infants who die have lived.
    infant: str = INFANT
    #: False where its paths will not be asked for again.
    keeps_paths: bool = True
    #: [age, year]: the exposures that weigh the ages against each other, if they are not the data's own.
    #: An experience has its reference's, since it has no lives at many ages.
    age_weights: Floats | None = None

    @property
    def own_years(self) -> tuple[int, ...]:
        """Those that a table is for, unless others are asked."""
        return self.usual_years or (self.future.axes if self.future else self.data.axes).years

    def grid(self, kannisto: bool, *, single: bool = False) -> AgeGrid:
        return AgeGrid.of(self.data, kannisto, single=single, infant=self.infant)

    def chosen(self, years: Span) -> list[int]:
        return chosen_years(self.data, years, self.own_years, forecast=self.future is not None)

    def label(self, period: int) -> int:
        return int(self.data.years[0]) + period * self.data.year_step

    def years(self, years: Sequence[int], *, paths: bool = True) -> Iterator[Year]:
        """The periods that hold these calendar years, in order, each once."""
        wanted = sorted({period_of(self.data, year, forecast=self.future is not None) for year in years})
        known = len(self.data.years)
        for period in (period for period in wanted if period < known):
            rates = self.past[None, ..., period]
            yield Year(period, rates, rates.sum(1))
        if self.future and wanted[-1] >= known:
            future = self.future.reaching(max(years))
            drawn = future.paths(keep=self.keeps_paths) if paths and self.with_paths else None
            for period in range(known, wanted[-1] + 1):
                point = future.point[..., period - known, None]
                pair = drawn and next(drawn)
                if period in wanted:
                    rates, total = pair or (point[..., :0], point[0, :, :0])
                    yield Year(
                        period,
                        torch.cat([point, rates], 2).movedim(2, 0),
                        torch.cat([point.sum(0), total], 1).T,
                    )

    @cached_property
    def _weights(self) -> Tensor | None:
        """[age, year], with one more year for all of the future."""
        data = self.data if self.age_weights is None else replace(self.data, exposure=self.age_weights)
        if data.exposure is None:
            return None
        return torch.cat([torch.from_numpy(data.exposure.copy()), latest_exposure(data)], 1)

    def weights(self, period: int) -> Tensor | None:
        """Return the exposures [age] that weigh the ages in a period. The future has the last ones."""
        return None if self._weights is None else self._weights[:, min(period, len(self.data.years))]

    def rates(self, total: Tensor, period: int, grid: AgeGrid) -> Tensor:
        """A period's all-cause rates [draw, age] on the ages of the grid."""
        axes = self.data.axes
        if grid.kannisto:
            if (exposure := self.weights(period)) is None:
                width = total.new_tensor(np.minimum(axes.age_widths, 1e3))
                hazard = total[:1].detach().nan_to_num() * width
                exposure = _MANY * (hazard / 2 - hazard.cumsum(1)).exp() * width
            total = kannisto(total, axes.ages, axes.age_widths, exposure)
        total = single_ages(total, *grid.groups, self.data.sex) if grid.single else total
        if self.stress == 1:
            return total
        assert grid.single
        q = yearly_q(total, grid, self.data.sex)
        return rates_of_q((self.stress * q).clamp(max=ENDING).where(q < ENDING, q), grid, self.data.sex)

    def check(self, rates: Tensor, grid: AgeGrid, where: str, first: int = 0) -> None:
        """Refuse rates [draw, age], from that position of the grid on, that make no life table."""
        bad = rates.isnan().any(0)
        if first + len(bad) == len(grid.ages) and grid.is_open:
            bad[-1] |= (rates[:, -1] <= 0).any()
        if bad.any():
            age = grid.ages[first + int(bad.long().argmax())]
            raise MortnetError(
                f"{self.data.source} gives no life table for {where}: age {age} "
                "has no rate, or no deaths to end it; use fewer ages, Kannisto's law or a model's fit"
            )

    def banded(
        self, name: str, values: Tensor, prefix: str = "", *, subject: str = "", widest: float | None = None
    ) -> dict[str, np.ndarray]:
        """Columns from values [draw, ...]: the point and, for a forecast, the ends of its interval.

        An interval that misses its point is warned of, and so is one of values [draw, n] that reaches beyond
        the factor `widest`. Messages call the values by their `subject`, or else by their name.
        """
        subject = subject or f"the {name}"
        if not values.isfinite().all():
            raise MortnetError(
                f"{name} is not finite at these rates; use a shorter horizon or other settings"
            )
        point = values[0].numpy()
        if self.future is None:
            return {name: point}
        ends = interval_ends(values[1:].movedim(0, -1), self.level) if len(values) > 1 else (point, point)
        band = Interval.holding(point, *ends)
        warn(stretch_warnings(subject, band) + (width_warnings(subject, band, widest) if widest else []))
        return {name: point, f"{prefix}lower": band.lower, f"{prefix}upper": band.upper}


def yearly_q(rates: Tensor, grid: AgeGrid, sex: str | None) -> Tensor:
    """The probability [..., single age] of dying within a year, in an open group too."""
    closed = dying_probability(rates, grid.ages, grid.widths, sex, grid.infant)
    return torch.cat([closed, -(-rates[..., closed.shape[-1] :]).expm1()], -1)


def rates_of_q(q: Tensor, grid: AgeGrid, sex: str | None) -> Tensor:
    """The reverse."""
    rates = q / (1 - q / 2)
    if grid.ages[0] == 0:
        rates[..., :1] = log_rate_of(q[..., :1].log(), (0,), (1.0,), sex, grid.infant).exp()
    if grid.is_open:
        rates[..., -1] = -(-q[..., -1]).log1p()
    return rates


def filled_rates(data: MortalityData, fitted: Tensor) -> Tensor:
    """The observed rates, with the fitted ones in missing cells and in an open group without deaths."""
    rates = torch.from_numpy(data.rates.copy())
    rates = rates.where(~rates.isnan(), fitted)
    if data.axes.open_age:
        rates[:, -1] = rates[:, -1].where(rates[:, -1].sum(0) > 0, fitted[:, -1])
    return rates
