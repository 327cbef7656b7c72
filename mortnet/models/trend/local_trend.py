"""A recent trend for each age and cause, smoothed across ages and damped."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.description import Description, Factor, LongRun
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Solver
from mortnet.kernels.tracking import in_inference_mode
from mortnet.modelling.counts import count_warnings
from mortnet.models.trend.candidates import Candidates
from mortnet.models.trend.settings import LocalTrendSettings
from mortnet.trend import defaults
from mortnet.trend.age_dynamics import Number
from mortnet.trend.cohorts import CohortCourse
from mortnet.trend.filtering import Trend, TrendFilter
from mortnet.trend.long_run import assumed_long_run, long_run_table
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
    _has_local_slope = True
    estimated = ("level", "slope", "long_run_slope")
    passes_gradients = True
    shared = ("shift", "smoother", "cohort_years", "cohort_taper", "prior")

    level: Tensor  # [..., cause, age] each, in the last year
    slope: Tensor
    long_run_slope: Tensor
    cohort_effect: Tensor
    volatility: Tensor  # [..., cause] each
    agility: Tensor
    rise_damping: Tensor
    #: The filter's log rates [..., cause, age, year], and its last log rate and slope [..., cause, age, 2].
    filtered: Tensor
    filtered_end: Tensor
    has_data: Tensor  # [..., cause, 1, year]
    #: The parts of the `CohortCourse`.
    shift: Tensor
    smoother: Tensor
    cohort_years: Tensor
    cohort_taper: Tensor
    prior: Tensor  # [constant]

    @in_inference_mode
    def solve_batch(
        self, windows: Windows, variants: Sequence[LocalTrendSettings], run: Run
    ) -> Solver[State]:
        return self._migrated((yield from self._filtered(windows, run)))

    def _migrated(self, state: State) -> State:
        """Add the tensors that an earlier release's state lacks, with values that keep its forecast."""
        if "level" not in state:
            return state
        shift = state["shift"]
        return {
            "filtered_end": torch.stack([state["level"] + state["cohort_effect"], state["slope"]], -1),
            "smoother": torch.ones_like(shift[0]).diag(),
            "cohort_years": shift.new_zeros(2),
            "cohort_taper": torch.ones_like(shift[0]),
        } | state

    def _filtered(self, windows: Windows, run: Run) -> Solver[State]:
        """Run the filter through each window, and choose its agility and its rise damping."""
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
                lambda: self._candidates(windows, deaths[0, ..., :-1], exposure[0, ..., :-1], Run()),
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
            past = yield from self._candidates(windows, deaths[longest], exposure[longest], run)
            for window in alike:
                if run.previous is None:
                    (which,), (damped,) = past.best([windows.data[window]], deaths[window])
                else:
                    earlier = run.previous.agility, run.previous.rise_damping
                    which, damped = past.nearest(*(part.expand(len(windows), -1)[window] for part in earlier))
                at = len(windows.data[window].years) - 1, which, causes
                members[window] = past.learnt(
                    past.history.trend.at(*at), past.history.volatility[at], which, damped
                )
                members[window]["filtered"] = past.filtered[which, causes]
        state = {name: torch.stack([members[i][name] for i in range(len(windows))]) for name in members[0]}
        return state | past.shared | common

    def _candidates(self, windows: Windows, deaths: Tensor, exposure: Tensor, run: Run) -> Solver[Candidates]:
        """Run the filter through the counts under each agility to be tried, or that an earlier fit had."""
        settings = self.settings
        prior = constants(self.settings.prior, by_cause=windows.axes.by_cause)
        agility = _tried(settings.agility, _AGILITY, deaths)
        if run.previous is not None and isinstance(settings.agility, str):
            agility = run.previous.agility.unique()
        trends = TrendFilter.tending_to(
            settings.long_run, windows, agility, settings.damping, settings.follow_cohorts, prior
        )
        history = yield from trends.follow(deaths, exposure, run.data_cache)
        return Candidates(trends, history, _tried(settings.rise_damping, _RISE_DAMPING, deaths))

    def is_estimated(self, name: str) -> bool:
        return self.settings.follow_cohorts if name == "cohort_effect" else name in self.estimated

    def in_sample(self) -> Tensor:
        # Before a cause's last year with data, a line through its gaps is better than forecasts into them.
        later = self.has_data.flip(-1).cumsum(-1).flip(-1) == 0
        within = torch.arange(later.shape[-1], device=later.device) < self.length[..., None, None, None]
        return interpolate(self.filtered, (self.has_data | later) & within, extend=True) + self._revision()

    def _revision(self) -> Tensor:
        """Return how the past moves [..., cause, age, year] if the last state is changed after the filter.

        A change of the level holds in all the years. One of the slope fades into the past, as it does ahead.
        """
        level, slope = (
            torch.stack([self.level + self.cohort_effect, self.slope], -1) - self.filtered_end
        ).split(1, -1)
        period = torch.arange(self.filtered.shape[-1], device=level.device)
        years_back = self.year_step * (self.length[..., None, None, None] - 1 - period).clamp(min=0)
        damping = self.settings.damping
        return level - slope * (1 - (1 - damping) ** years_back.to(level)) / damping

    def carried_to(self, year: Tensor, present: Tensor) -> Tensor:
        # In a year without data the filter's estimate is its forecast.
        return self.filtered.take_along_dim(year[:, None, None, None], -1)[..., 0]

    @property
    def _trend(self) -> Trend:
        return Trend(self.level, self.slope, self.long_run_slope, self.cohort_effect)

    @property
    def _ripple_years(self) -> float:
        return float(self.cohort_years[0])

    def project(self, steps: int) -> Tensor:
        rise = self.rise_damping[..., None, None]
        cohorts = CohortCourse(self.shift, self.smoother, self.cohort_years, self.cohort_taper)
        return self._trend.project(steps, int(self.year_step), self.settings.damping, rise, cohorts)

    def describe(self, data: MortalityData) -> Description:
        return _Description(self, data)


class _Description(Description):
    model: LocalTrend

    @property
    def long_run(self) -> LongRun | None:
        rate = self.model.settings.long_run
        return None if isinstance(rate, str) else assumed_long_run(rate, constants(self.model.settings.prior))

    def factors(self) -> list[Factor]:
        by_age = self.model._trend.parts()
        if not self.model.settings.follow_cohorts:
            del by_age["cohort_effect"]
        return [Factor(name, ("cause", "age"), values) for name, values in by_age.items()] + [
            Factor(name, ("cause",), self.model.get_buffer(name))
            for name in ("volatility", "agility", "rise_damping")
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        settings = self.model.settings
        if isinstance(settings.long_run, str):
            return {}
        prior = constants(settings.prior, by_cause=self.data.axes.by_cause)
        return {"long_run": long_run_table(settings.long_run, self.data.axes, prior)}

    def summary(self) -> dict[str, Any]:
        return {}

    def warnings(self) -> list[str]:
        return count_warnings(self.data)


def _tried(setting: Number | str, values: tuple[float, ...], like: Tensor) -> Tensor:
    """Return the values to try: all of them for `auto`, or else the one that is set."""
    return like.new_tensor(values) if isinstance(setting, str) else setting * like.new_ones(1)


def _sharing_a_past(windows: Windows, deaths: Tensor, exposure: Tensor) -> dict[int, list[int]]:
    """Group the windows whose data are the first years of a longer window, under that longer window.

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
