"""A recent trend for each age and cause, smoothed across ages and damped."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.description import Description, Factor, LongRun
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Solver
from mortnet.modelling.counts import count_warnings
from mortnet.models.trend.candidates import Candidates
from mortnet.models.trend.settings import LocalTrendSettings
from mortnet.trend import defaults
from mortnet.trend.filtering import Trend, TrendFilter
from mortnet.trend.long_run import DampedTrend
from mortnet.trend.priors import constants

# The values that are tried. The first is the usual one.
_AGILITY = (1.0, 0.4, 2.5)
_RISE_DAMPING = (defaults.RISE_DAMPING, 0.05, 0.5)


class LocalTrend(BatchedModel):
    """A local linear trend (Harvey 1989) in the Poisson mean of each age, for each cause apart.

        log m(x, t) = level(x, t) + cohort(x, t) + shock(x, t)
        level(x, t) = level(x, t - 1) + slope(x, t - 1) + change
        slope(x, t) = slope(x, t - 1) + damping (long_run(x) - slope(x, t - 1)) + change

    The changes are correlated over age. So the Kalman filter gives a recency-weighted level and slope, which
    draw on more years and more ages where deaths are few. Any cohort effects age with their cohort.
    """

    name = "local_trend"
    Settings = LocalTrendSettings
    settings: LocalTrendSettings
    default_shocks = "auto"
    estimated = ("level", "slope", "long_run_slope", "filtered")
    shared = ("shift", "prior")

    level: Tensor  # [..., cause, age] each, in the last year
    slope: Tensor
    long_run_slope: Tensor
    cohort_effect: Tensor
    volatility: Tensor  # [..., cause] each
    agility: Tensor
    rise_damping: Tensor
    filtered: Tensor  # [..., cause, age, year]
    has_data: Tensor  # [..., cause, 1, year]
    shift: Tensor  # [age, age]
    prior: Tensor  # [constant]

    @torch.inference_mode()
    def solve_batch(
        self, windows: Windows, variants: Sequence[LocalTrendSettings], run: Run
    ) -> Solver[State]:
        deaths, exposure = weighted_counts(windows)
        causes = torch.arange(len(windows.axes.causes), device=windows.device)
        common = {
            "has_data": (exposure > 0).any(2, keepdim=True),
            "converged": windows.length > 0,
            "iterations": torch.ones_like(windows.length),
        }
        if run.refit_cache and (key := windows.past) is not None:
            past = yield from run.refit_cache.once(
                (type(self), self.settings, key),
                lambda: self._candidates(windows, deaths[0, ..., :-1], exposure[0, ..., :-1]),
            )
            which, damped = past.best(windows.data, deaths[0])
            last, volatility = past.filter.one_more_year(
                past.history, deaths[..., -1:], exposure[..., -1:], which
            )
            filtered = torch.cat(
                [past.filtered[which, causes], (last.level + last.cohort_effect)[..., None]], -1
            )
            return (
                past.learnt(last, volatility, which, damped) | {"filtered": filtered} | past.shared | common
            )
        members = {}
        for longest, alike in _sharing_a_past(windows, deaths, exposure).items():
            past = yield from self._candidates(windows, deaths[longest], exposure[longest])
            for window in alike:
                (which,), (damped,) = past.best([windows.data[window]], deaths[window])
                at = len(windows.data[window].years) - 1, which, causes
                members[window] = past.learnt(
                    past.history.trend.at(*at), past.history.volatility[at], which, damped
                )
                members[window]["filtered"] = past.filtered[which, causes]
        state = {name: torch.stack([members[i][name] for i in range(len(windows))]) for name in members[0]}
        return state | past.shared | common

    def _candidates(self, windows: Windows, deaths: Tensor, exposure: Tensor) -> Solver[Candidates]:
        """Run the filter through these counts under each agility that is tried."""
        settings = self.settings
        prior = constants(self.settings.prior, by_cause=windows.axes.by_cause)
        agility = deaths.new_tensor(_tried(settings.agility, _AGILITY))
        improvement = None if isinstance(settings.long_run, str) else settings.long_run
        trends = TrendFilter(
            windows.middle,
            windows.axes.year_step,
            agility,
            settings.damping,
            improvement,
            settings.follow_cohorts,
            prior,
        )
        history = yield from trends.follow(deaths, exposure)
        return Candidates(trends, history, deaths.new_tensor(_tried(settings.rise_damping, _RISE_DAMPING)))

    def is_estimated(self, name: str) -> bool:
        return self.settings.follow_cohorts if name == "cohort_effect" else name in self.estimated

    def in_sample(self) -> Tensor:
        # Before a cause's last year with data, a line through its gaps is better than forecasts into them.
        later = self.has_data.flip(-1).cumsum(-1).flip(-1) == 0
        within = torch.arange(later.shape[-1], device=later.device) < self.length[..., None, None, None]
        return interpolate(self.filtered, (self.has_data | later) & within, extend=True)

    def carried_to(self, year: Tensor, present: Tensor) -> Tensor:
        # In a year without data the filter's estimate is its forecast.
        return self.filtered.take_along_dim(year[:, None, None, None], -1)[..., 0]

    @property
    def _trend(self) -> Trend:
        return Trend(self.level, self.slope, self.long_run_slope, self.cohort_effect)

    def project(self, steps: int) -> Tensor:
        rise = self.rise_damping[..., None, None]
        return self._trend.project(steps, int(self.year_step), self.settings.damping, rise, self.shift)

    def describe(self, data: MortalityData) -> Description:
        return _Description(self, data)


class _Description(Description):
    model: LocalTrend

    @property
    def long_run(self) -> LongRun | None:
        rate = self.model.settings.long_run
        damping = self.model.settings.damping
        if isinstance(rate, str):
            return None
        trend = DampedTrend(self.data, damping, rate, constants(self.model.settings.prior))
        return LongRun(rate, trend.words, trend.response)

    def factors(self) -> list[Factor]:
        by_age = self.model._trend.parts()
        if not self.model.settings.follow_cohorts:
            del by_age["cohort_effect"]
        return [Factor(name, ("cause", "age"), values) for name, values in by_age.items()] + [
            Factor(name, ("cause",), self.model.get_buffer(name))
            for name in ("volatility", "agility", "rise_damping")
        ]

    def summary(self) -> dict[str, Any]:
        return {}

    def warnings(self) -> list[str]:
        return count_warnings(self.data)


def _tried(setting: float | str, values: tuple[float, ...]) -> tuple[float, ...]:
    """Return the values to try: all of them for `auto`, or else the one that is set."""
    return values if isinstance(setting, str) else (setting,)


def _sharing_a_past(windows: Windows, deaths: Tensor, exposure: Tensor) -> dict[int, list[int]]:
    """Group the windows under the longest window that they are the start of.

    One run of the filter through that window serves the whole group.
    """
    groups: dict[int, list[int]] = {}
    for window in sorted(range(len(windows)), key=lambda i: -len(windows.data[i].years)):
        own = slice(len(windows.data[window].years))
        same = (
            other
            for other in groups
            if all(torch.equal(part[window, ..., own], part[other, ..., own]) for part in (deaths, exposure))
        )
        groups.setdefault(next(same, window), []).append(window)
    return groups
