"""The level, slopes and cohort effects of each age as they were known after each year, and their future."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mortnet.kernels.batching import CACHE_BYTES, chunks
from mortnet.kernels.kalman import Filtered, kalman_filter
from mortnet.kernels.progress import Progress, Solver
from mortnet.kernels.trend_dynamics import BETWEEN_CAUSES, first_state, slope_basis, trend_dynamics

_YEARS_PER_REPORT = 20
# A year's update works on about this many arrays of the size of a covariance.
_HELD = 8


@dataclass(frozen=True)
class Trend:
    """[..., age] each. Slopes are changes of the log rate in a year."""

    level: Tensor
    slope: Tensor
    long_run_slope: Tensor
    cohort_effect: Tensor

    def parts(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def at(self, *index: Any) -> "Trend":
        return Trend(*(part[index] for part in self.parts().values()))

    def project(self, steps: int, step: int, damping: float, rise_damping: Tensor, shift: Tensor) -> Tensor:
        """Log rates [..., age, step]. `rise_damping` broadcasts to that; `shift` moves the cohorts on."""
        years = step * torch.arange(steps, dtype=self.level.dtype, device=self.level.device)
        long_run = self.long_run_slope[..., None]
        slope = long_run + (self.slope[..., None] - long_run) * (1 - damping) ** years
        slope = slope.where(slope < 0, slope * (1 - rise_damping) ** (years + step))
        cohorts = [self.cohort_effect]
        for _ in range(steps):
            cohorts.append(cohorts[-1] @ shift.T)
        return self.level[..., None] + step * slope.cumsum(-1) + torch.stack(cohorts[1:], -1)


def follow_trends(
    deaths: Tensor,
    exposure: Tensor,
    middle: Tensor,
    step: int,
    agility: Tensor,
    *,
    damping: float,
    improvement: float | None,
    cohorts: bool,
) -> Solver[tuple[Trend, Tensor]]:
    """The trend and the volatility [year, agility, cause, ...] of counts [cause, age, year].

    The long-run slopes are near an assumed yearly `improvement`; or else the data's own, and then each
    cause's lean on the total's as far as its own deaths leave them in doubt.
    """
    (causes, ages, years), (knots, basis) = deaths.shape, slope_basis(middle)
    long_run, size = slice(ages + len(knots), ages + 2 * len(knots)), ages * (1 + cohorts) + 2 * len(knots)
    dynamics = partial(
        trend_dynamics, middle, step, damping, assumed=improvement is not None, cohorts=cohorts
    )

    def run(dead: Tensor, lived: Tensor, agile: Tensor) -> Iterator[Filtered]:
        start = first_state(dead, lived, middle, size, improvement or 0)
        return kalman_filter(dead, lived, start, dynamics(agile))

    total = []
    if improvement is None and causes > 1:
        whole = deaths.sum(0, keepdim=True), exposure.amin(0, keepdim=True)
        total = [known.state[:, long_run] for known in run(*whole, deaths.new_ones(1))]
    series, between = torch.arange(len(agility) * causes, device=deaths.device), BETWEEN_CAUSES.over(knots)
    states, volatility = deaths.new_empty(years, len(series), size), deaths.new_empty(years, len(series))
    for part in chunks(len(series), states[0, 0].nbytes * size, states.device, CACHE_BYTES):
        cause = series[part] % causes
        for year, known in enumerate(run(deaths[cause], exposure[cause], agility[series[part] // causes])):
            states[year, part] = known.given(long_run, total[year], between) if total else known.state
            volatility[year, part] = known.volatility
            if (years - 1 - year) % _YEARS_PER_REPORT == 0:
                done = part.stop if year == years - 1 else part.start
                yield Progress("filter", known.surprise.mean(), 0.0, done, len(series))
    return _trend(states.unflatten(1, (-1, causes)), basis, cohorts), volatility.unflatten(1, (-1, causes))


def follow_last_years(
    deaths: Tensor,
    exposure: Tensor,
    middle: Tensor,
    step: int,
    agility: Tensor,
    *,
    damping: float,
    improvement: float | None,
    cohorts: bool,
) -> tuple[Trend, Tensor]:
    """As `follow_trends`, but only the last year [window, cause, ...] of counts [window, cause, age, year]
    that differ in no other. Each has its own `agility` [window, cause], and no cause leans on the total."""
    (windows, causes, ages, _), (knots, basis) = deaths.shape, slope_basis(middle)
    size = ages * (1 + cohorts) + 2 * len(knots)
    states, volatility = deaths.new_empty(windows, causes, size), deaths.new_empty(windows, causes)
    start = first_state(deaths[0], exposure[0], middle, size, improvement or 0)
    for cause, agile in [(at, each) for at in range(causes) for each in agility[:, at].unique()]:
        dynamics = trend_dynamics(
            middle, step, damping, agile[None], assumed=improvement is not None, cohorts=cohorts
        )
        past = (part[:1, cause, :, :-1] for part in (deaths, exposure))
        known = deque(kalman_filter(next(past), next(past), start[cause, None], dynamics), 1)[0]
        alike = (agility[:, cause] == agile).nonzero()[:, 0]
        for part in chunks(len(alike), _HELD * known.covariance.nbytes, states.device, CACHE_BYTES):
            own = alike[part]
            shared = (
                each.expand(len(own), *each.shape[1:])
                for each in (known.state, known.covariance, known.volatility)
            )
            before = Filtered(next(shared), next(shared), next(shared), known.surprise)
            after = next(
                kalman_filter(deaths[own, cause, :, -1:], exposure[own, cause, :, -1:], before, dynamics)
            )
            states[own, cause], volatility[own, cause] = after.state, after.volatility
    return _trend(states, basis, cohorts), volatility


def _trend(states: Tensor, basis: Tensor, cohorts: bool) -> Trend:
    ages, knots = basis.shape
    departure, lasting = (part @ basis.T for part in states[..., ages : ages + 2 * knots].chunk(2, -1))
    return Trend(states[..., :ages], departure + lasting, lasting, states[..., -ages:] * cohorts)
