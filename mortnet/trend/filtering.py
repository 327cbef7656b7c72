"""The Kalman filter that estimates each age's level, slopes and cohort effect, and their forecast."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Literal

import torch
from torch import Tensor

from mortnet.core.data_cache import DataCache
from mortnet.core.windows import Windows
from mortnet.kernels.batching import CACHE_BYTES, chunks
from mortnet.kernels.progress import Progress, Solver
from mortnet.nn.kalman import Dynamics, Filtered, kalman_filter
from mortnet.trend.age_dynamics import Constants, Number
from mortnet.trend.cohorts import CohortCourse
from mortnet.trend.dynamics import (
    BETWEEN_CAUSES,
    first_state,
    slope_basis,
    trend_dynamics,
)
from mortnet.trend.long_run import Stated, stated_slopes

_YEARS_PER_REPORT = 20
# A year's update works on about this many arrays of the size of a covariance.
_COPIES = 8


@dataclass(frozen=True)
class Trend:
    """The state of a trend. Each tensor is [..., age], and slopes are yearly changes of the log rate."""

    level: Tensor
    slope: Tensor
    long_run_slope: Tensor
    cohort_effect: Tensor

    def parts(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def at(self, *index: Any) -> "Trend":
        """Return the trend with every tensor indexed by `index`."""
        return Trend(*(part[index] for part in self.parts().values()))

    def project(
        self, steps: int, step: int, damping: Number, rise_damping: Number, cohorts: CohortCourse
    ) -> Tensor:
        """Return the forecast log rates [..., age, step], for `steps` periods of `step` years.

        `rise_damping` broadcasts to that shape.
        """
        years = step * torch.arange(steps, dtype=self.level.dtype, device=self.level.device)
        long_run = self.long_run_slope[..., None]
        slope = long_run + (self.slope[..., None] - long_run) * (1 - damping) ** years
        slope = slope.where(slope < 0, slope * (1 - rise_damping) ** (years + step))
        return self.level[..., None] + step * slope.cumsum(-1) + cohorts(self.cohort_effect, steps, step)


@dataclass(frozen=True)
class FilterHistory:
    """A filter's estimates [year, agility, cause, ...] after each year, and the state to continue from."""

    trend: Trend
    volatility: Tensor
    #: The filter's last state, for each agility and cause in turn.
    last: Filtered
    #: The last state of the total's filter, if the causes' long-run slopes are shrunk towards the total's.
    total: Filtered | None


@dataclass(frozen=True, eq=False)
class TrendFilter:
    """A Kalman filter for the trends of counts [cause, age, year], run once for each `agility`.

    If a yearly `improvement` is assumed, the long-run slopes stay near it. Otherwise they are estimated from
    the data, and each cause's are shrunk towards the total's as far as its own deaths leave them uncertain.
    """

    middle: Tensor
    step: int
    agility: Tensor
    damping: Number
    improvement: Number | None
    cohorts: bool
    prior: Constants
    #: Any long-run slopes [cause, age] that the forecasts tend to, in place of the filter's own.
    target: Tensor | None = None

    @classmethod
    def tending_to(
        cls,
        long_run: Stated | Literal["own"],
        windows: Windows,
        agility: Tensor,
        damping: Number,
        cohorts: bool,
        prior: Constants,
    ) -> "TrendFilter":
        """Return the filter for the setting `long_run`.

        An assumption about the future does not change the view of the past, which starts from the prior's
        rate. Only under a prior of format 1 does the filter start from the assumed rate, and then move it.
        """
        made = partial(cls, windows.middle, windows.axes.year_step, agility, damping)
        if isinstance(long_run, str):
            return made(None, cohorts, prior)
        if not (prior["long_run.exact"] or isinstance(long_run, tuple)):
            return made(long_run, cohorts, prior)
        return made(
            prior["long_run"], cohorts, prior, stated_slopes(long_run, windows.axes, windows.middle, prior)
        )

    def follow(
        self, deaths: Tensor, exposure: Tensor, cache: DataCache | None = None
    ) -> Solver[FilterHistory]:
        """Run the filter through all the years, unless the `cache` has that run for any `target`."""
        if cache is None:
            return (yield from self._follow(deaths, exposure))
        constants = tuple(self.prior.items())
        key = self.step, self.damping, self.improvement, self.cohorts, constants, self.target is None
        inputs = deaths, exposure, self.middle, self.agility
        history = yield from cache.once(key, inputs, partial(self._follow, deaths, exposure))
        return replace(history, trend=self._with_target(history.trend))

    def _follow(self, deaths: Tensor, exposure: Tensor) -> Solver[FilterHistory]:
        causes, _, years = deaths.shape
        totals = []
        if self.improvement is None and causes > 1:
            totals = [
                *self._run(deaths.sum(0, keepdim=True), exposure.amin(0, keepdim=True), self._total_dynamics)
            ]
        series = torch.arange(len(self.agility) * causes, device=deaths.device)
        states = []
        volatility = []
        ends = []
        for part in chunks(len(series), deaths.element_size() * self._size**2, deaths.device, CACHE_BYTES):
            cause = series[part] % causes
            dynamics = self._dynamics(self.agility[series[part] // causes])
            history = []
            for year, known in enumerate(self._run(deaths[cause], exposure[cause], dynamics)):
                state = self._shrunk_to_total(known, totals[year].state if totals else None)
                history.append((state, known.volatility))
                if (years - 1 - year) % _YEARS_PER_REPORT == 0:
                    done = part.stop if year == years - 1 else part.start
                    yield Progress("filter", known.surprise.mean(), 0.0, done, len(series))
            states.append(torch.stack([state for state, _ in history]))
            volatility.append(torch.stack([factor for _, factor in history]))
            ends.append(known)
        return FilterHistory(
            self._trend(torch.cat(states, 1).unflatten(1, (-1, causes))),
            torch.cat(volatility, 1).unflatten(1, (-1, causes)),
            Filtered.joined(ends),
            totals[-1] if totals else None,
        )

    def one_more_year(
        self, past: FilterHistory, deaths: Tensor, exposure: Tensor, which: Tensor
    ) -> tuple[Trend, Tensor]:
        """Return the trend and the volatility [outcome, cause, ...] after each possible outcome of next year.

        The counts are [outcome, cause, age, 1], and `which` [outcome, cause] is the position of the agility
        to use.
        """
        outcomes, causes = which.shape
        total = None
        if past.total is not None:
            whole = deaths.sum(1), exposure.amin(1)
            total = self._updated(past.total, which.new_zeros(outcomes), *whole, self._total_dynamics)[0]
        states = deaths.new_empty(outcomes, causes, self._size)
        volatility = deaths.new_empty(outcomes, causes)
        for at in which.unique().tolist():
            outcome, cause = own = (which == at).nonzero(as_tuple=True)
            own_total = None if total is None else total[outcome]
            states[own], volatility[own] = self._updated(
                past.last,
                at * causes + cause,
                deaths[own],
                exposure[own],
                self._dynamics_by_agility[at],
                own_total,
            )
        return self._trend(states), volatility

    def _updated(
        self,
        known: Filtered,
        series: Tensor,
        deaths: Tensor,
        exposure: Tensor,
        dynamics: Dynamics,
        total: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the states and the volatilities of these series after one more year of counts."""
        states = []
        volatility = []
        for part in chunks(len(series), _COPIES * known.covariance[0].nbytes, series.device, CACHE_BYTES):
            after = next(kalman_filter(deaths[part], exposure[part], known.take(series[part]), dynamics))
            states.append(self._shrunk_to_total(after, None if total is None else total[part]))
            volatility.append(after.volatility)
        return torch.cat(states), torch.cat(volatility)

    def _run(self, deaths: Tensor, exposure: Tensor, dynamics: Dynamics) -> Iterator[Filtered]:
        improvement = 0.0 if self.improvement is None else self.improvement
        start = first_state(deaths, exposure, self.middle, self._size, improvement, self.prior)
        return kalman_filter(deaths, exposure, start, dynamics)

    def _shrunk_to_total(self, known: Filtered, total: Tensor | None) -> Tensor:
        """Return the states with their long-run slopes shrunk towards those of the total's state."""
        if total is None:
            return known.state
        ages, knots = self._basis[1].shape
        long_run = slice(ages + knots, ages + 2 * knots)
        return known.given(long_run, total[:, long_run], self._between_causes)

    def _dynamics(self, agility: Tensor) -> Dynamics:
        options: dict[str, Any] = {
            "assumed": self.improvement is not None,
            "cohorts": self.cohorts,
            "prior": self.prior,
        }
        return trend_dynamics(self.middle, self.step, self.damping, agility, **options)

    @cached_property
    def _total_dynamics(self) -> Dynamics:
        return self._dynamics(self.middle.new_ones(1))

    @cached_property
    def _dynamics_by_agility(self) -> list[Dynamics]:
        return [self._dynamics(agility) for agility in self.agility[:, None]]

    @cached_property
    def _basis(self) -> tuple[Tensor, Tensor]:
        return slope_basis(self.middle)

    @cached_property
    def _between_causes(self) -> Tensor:
        return BETWEEN_CAUSES.matrix(self._basis[0])

    @cached_property
    def cohort_course(self) -> CohortCourse:
        return CohortCourse.of(self.middle, self.step, self.prior)

    @property
    def _size(self) -> int:
        return len(self.middle) * (1 + self.cohorts) + 2 * len(self._basis[0])

    def _trend(self, states: Tensor) -> Trend:
        """Split state vectors into the parts of a `Trend`."""
        ages, knots = (basis := self._basis[1]).shape
        departure, long_run_slope = (
            part @ basis.T for part in states[..., ages : ages + 2 * knots].chunk(2, -1)
        )
        cohort_effect = states[..., -ages:] * self.cohorts
        return self._with_target(
            Trend(states[..., :ages], departure + long_run_slope, long_run_slope, cohort_effect)
        )

    def _with_target(self, trend: Trend) -> Trend:
        """Return the trend with any `target` in place of its long-run slopes."""
        if self.target is None:
            return trend
        return replace(trend, long_run_slope=self.target.expand_as(trend.slope))
