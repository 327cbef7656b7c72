"""A recent trend for each age and cause, smoothed across ages and damped."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.counts import count_warnings, weighed_counts
from mortnet.core.description import Description, Factor
from mortnet.core.hindcasts import REACH, inner_lengths, mean_log_error, squared_errors
from mortnet.core.long_run import DampedTrend, LongRun
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import log_rates
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Solver
from mortnet.kernels.trend_dynamics import cohort_shift
from mortnet.models.trend.filtering import Trend, follow_last_years, follow_trends
from mortnet.models.trend.settings import LocalTrendSettings

# The values that are tried. The first is the usual one.
_AGILITY = (1.0, 0.4, 2.5)
_RISE_DAMPING = (0.2, 0.05, 0.5)
# Another must lower the log of the hindcasts' error by this much, over the root of their number.
_MARGIN = 0.3


class LocalTrend(BatchedModel):
    """A local linear trend (Harvey 1989) in the Poisson mean of each age, for each cause apart.

        log m(x, t) = level(x, t) + cohort(x, t) + shock(x, t)
        level(x, t) = level(x, t - 1) + slope(x, t - 1) + change
        slope(x, t) = slope(x, t - 1) + damping (long_run(x) - slope(x, t - 1)) + change

    The changes are correlated over age. So the Kalman filter gives a recency-weighted level and slope that
    lean on more years and more ages where deaths are few. Cohort effects, if followed, age with their cohort.
    """

    name = "local_trend"
    Settings = LocalTrendSettings
    settings: LocalTrendSettings
    default_shocks = "auto"
    estimated = ("level", "slope", "long_run_slope", "filtered")
    shared = ("shift",)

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

    @torch.inference_mode()
    def solve_batch(
        self, windows: Windows, variants: Sequence[LocalTrendSettings], run: Run
    ) -> Solver[State]:
        (deaths, exposure), settings, step = weighed_counts(windows), self.settings, windows.axes.year_step
        agility = deaths.new_tensor(_tried(settings.agility, _AGILITY))
        rise = deaths.new_tensor(_tried(settings.rise_damping, _RISE_DAMPING))
        shift, members = cohort_shift(windows.middle, step), {}
        assumptions: dict[str, Any] = {
            "damping": settings.damping,
            "improvement": None if isinstance(settings.long_run, str) else settings.long_run,
            "cohorts": settings.follow_cohorts,
        }
        causes = torch.arange(deaths.shape[1], device=deaths.device)
        common = {
            "shift": shift,
            "converged": windows.length > 0,
            "iterations": torch.ones_like(windows.length),
        }
        has_data = (exposure > 0).any(2, keepdim=True)
        if (len(causes) == 1 or assumptions["improvement"] is not None) and windows.differ_last:
            # As the refits of a value at risk do. Their past is filtered once.
            trend, _ = yield from follow_trends(
                deaths[0], exposure[0], windows.middle, step, agility, **assumptions
            )
            which, damped = self._learn(windows.data, deaths[0], trend, rise, shift)
            last, volatility = follow_last_years(
                deaths, exposure, windows.middle, step, agility[which], **assumptions
            )
            filtered = (trend.level + trend.cohort_effect).movedim(0, -1)[which, causes]
            filtered[..., -1] = last.level + last.cohort_effect
            learnt = {
                "volatility": volatility.sqrt(),
                "agility": agility[which],
                "rise_damping": rise[damped],
            }
            return last.parts() | learnt | {"filtered": filtered, "has_data": has_data} | common
        for longest, alike in _sharing_a_past(windows, deaths, exposure).items():
            trend, volatility = yield from follow_trends(
                deaths[longest], exposure[longest], windows.middle, step, agility, **assumptions
            )
            for window in alike:
                data = windows.data[window]
                (which,), (damped,) = self._learn([data], deaths[window], trend, rise, shift)
                at = len(data.years) - 1, which, causes
                members[window] = trend.at(*at).parts() | {
                    "volatility": volatility[at].sqrt(),
                    "agility": agility[which],
                    "rise_damping": rise[damped],
                    "filtered": (trend.level + trend.cohort_effect)[:, which, causes].movedim(0, -1),
                }
        state = {name: torch.stack([members[i][name] for i in range(len(windows))]) for name in members[0]}
        return state | {"has_data": has_data} | common

    def _learn(
        self, tables: Sequence[MortalityData], deaths: Tensor, trend: Trend, rise: Tensor, shift: Tensor
    ) -> tuple[Tensor, Tensor]:
        """[table, cause]: which agility and which damping of rises gave the best hindcasts. The tables differ
        in their last year at most."""
        data = tables[0]
        tried, lengths = trend.level.shape[1] * len(rise), inner_lengths(data)
        best = deaths.new_zeros(len(tables), len(deaths), dtype=torch.long)
        if tried > 1 and lengths:
            length, steps = best.new_tensor(lengths), data.axes.steps(REACH)
            rises = rise.view(-1, 1, 1, 1, 1, 1)
            forecast = trend.at(length - 1).project(
                steps, data.year_step, self.settings.damping, rises, shift
            )
            forecast = forecast.movedim(2, 0).flatten(0, 1).contiguous()
            for at, table in enumerate(tables):
                observed = torch.from_numpy(log_rates(table)).to(deaths)
                score = (
                    mean_log_error(squared_errors(forecast, length, observed, deaths))
                    .nanmean(-1)
                    .nan_to_num()
                )
                score[1:] += _MARGIN / len(lengths) ** 0.5
                best[at] = score.argmin(0)
        return best // len(rise), best % len(rise)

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
        rate, damping = self.model.settings.long_run, self.model.settings.damping
        if isinstance(rate, str):
            return None
        trend = DampedTrend(self.data, damping, rate)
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
    return values if isinstance(setting, str) else (setting,)


def _sharing_a_past(windows: Windows, deaths: Tensor, exposure: Tensor) -> dict[int, list[int]]:
    """The windows under the longest one that they begin, whose filter passes through theirs."""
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
