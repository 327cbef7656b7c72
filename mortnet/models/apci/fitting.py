"""Fits the curves of the APCI model to windows of data: for the adults, the young, and the oldest ages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mortnet.core.batched import State
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import FEWEST_YEARS
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.kernels.batching import chunks
from mortnet.kernels.progress import Solver, converted
from mortnet.modelling.counts import thin_series
from mortnet.models.apci.convergence import NO_IMPROVEMENT, long_run_shares
from mortnet.models.apci.newton import Problem, fit_curves, trend_surface
from mortnet.models.apci.settings import APCISettings, adult_ages
from mortnet.models.apci.smoothing import Basis, age_basis, index_basis

# A step holds about this many matrices of the size of its system.
_COPIES = 8
# Above the fitted ages, each level is shrunk towards the previous age's with the weight of this many deaths.
_PRIOR_DEATHS = 25.0


@dataclass(frozen=True)
class _Recent:
    """The last periods of each window. Shorter ones are padded at their start, so that all end together."""

    deaths: Tensor  # [window, cause, age, year] each
    exposure: Tensor
    inside: Tensor  # [window, year]: false on the padding
    time: Tensor  # [window, year]: years from the middle
    spans: list[int]
    ages: Tensor
    step: int

    @classmethod
    def of(cls, windows: Windows, periods: int) -> "_Recent":
        spans = [min(periods, len(data.years)) for data in windows.data]
        step = windows.axes.year_step
        back = torch.arange(-max(spans), 0, device=windows.device)
        year = windows.length[:, None] + back
        inside = year >= 0
        deaths, exposure = (
            part.take_along_dim(year.clamp(min=0)[:, None, None], 3) * inside[:, None, None]
            for part in weighted_counts(windows)
        )
        time = step * (back + (inside.sum(1, keepdim=True).to(deaths) + 1) / 2) * inside
        ages = torch.from_numpy(windows.axes.age_points).to(deaths)
        return cls(deaths, exposure, inside, time, spans, ages, step)

    def with_pseudo_deaths(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the deaths, the exposures and the mean log rates [window, cause, age].

        An age whose trend could otherwise diverge gets half a death more.
        """
        thin, usual = thin_series(self.deaths, self.exposure, FEWEST_YEARS)
        inside = self.inside[:, None, None].to(usual)
        added = thin * inside * HALF_A_DEATH / inside.sum(3, keepdim=True)
        return self.deaths + added, self.exposure + added / usual.exp(), usual[..., 0]

    def size_factor(self, adults: slice, reference: float | str) -> Tensor:
        """Return the factor [window, cause] by which the penalties are raised for a large population."""
        years = self.step * (self.exposure[:, :, adults] > 0).any(2).sum(2).clamp(min=1)
        deaths = self.deaths[:, :, adults].sum((2, 3)) / years
        return torch.ones_like(deaths) if isinstance(reference, str) else (deaths / reference).clamp(min=1)


def fit_windows(windows: Windows, variants: Sequence[APCISettings]) -> Solver[State]:
    """Fit each variant to each window, and return the state of `APCI`."""
    settings = variants[0]
    axes = windows.axes
    count = len(windows)
    recent = _Recent.of(windows, settings.periods(axes.year_step))
    adults = adult_ages(axes)
    factor = recent.size_factor(adults, settings.reference_deaths)
    points = recent.ages[adults]
    # An open group's rate and trend do not continue the curves of the ages before it.
    by_age = age_basis(points, sum(map(math.isfinite, axes.age_widths[adults])), count)
    by_year = index_basis(recent.spans, recent.step, 2, points)
    by_cohort = absent = Basis(points.new_zeros(count, 0, 0), 0)
    if settings.has_cohorts(axes):
        by_cohort = index_basis([span + len(points) - 1 for span in recent.spans], 1, 3, points)
    young = None
    if first := adults.start:
        # No smooth curve passes through the rates of infants and children, so their levels are free.
        levels, slopes = (age_basis(recent.ages[:first], smoothed, count) for smoothed in (0, first))
        solver = _fit_ages(recent, slice(first), (levels, slopes, by_year, absent), factor, variants)
        young = yield from converted(solver, lambda _: None)
    state = partial(_state, windows, recent, factor, young)
    solver = _fit_ages(recent, adults, (by_age, by_age, by_year, by_cohort), factor, variants)
    return state((yield from converted(solver, lambda curves: curves and state(curves))))


def _state(
    windows: Windows, recent: _Recent, factor: Tensor, young: list[Tensor] | None, adult: list[Tensor]
) -> State:
    """Return the state of `APCI`, from the results of `_fit_ages` for the young and for the adults."""
    axes = windows.axes
    level, slope, period, cohort, converged, iterations = adult
    variants = len(level) // len(windows)
    time = recent.time.repeat(variants, 1)
    oldest = trend_surface(slope, period, cohort, time[:, None])[:, :, -1]
    level = torch.cat([level, *_old_levels(recent, adult_ages(axes).stop, level[..., -1], oldest)], 2)
    young_slope = slope[..., :0]
    young_period = period[..., :0]
    if young:
        young_level, young_slope, young_period, _, young_converged, steps = young
        level = torch.cat([young_level, level], 2)
        converged = converged & young_converged
        iterations = iterations.maximum(steps)
    earlier = max(0, len(axes.years) - max(recent.spans))
    return {
        "level": level,
        "slope": slope,
        "period_index": period,
        "cohort_index": cohort,
        "young_slope": young_slope,
        "young_period_index": young_period,
        "size_factor": factor.repeat(variants, 1),
        "time": time,
        "earlier": windows.log_rate[..., :earlier].repeat(variants, 1, 1, 1),
        "ages": recent.ages,
        "long_run_share": long_run_shares(recent.ages, axes.ages[-1] if axes.open_age else None),
        "converged": converged.all(1),
        "iterations": iterations.amax(1),
    }


def _fit_ages(
    recent: _Recent, ages: slice, bases: Sequence[Basis], factor: Tensor, variants: Sequence[APCISettings]
) -> Solver[list[Tensor]]:
    """Run `fit_curves` on these ages, and return its results as [fit, cause, ...]."""
    deaths, exposure, usual = (part[:, :, ages].flatten(0, 1) for part in recent.with_pseudo_deaths())
    penalties = torch.stack([_penalty(bases, variant, factor) for variant in variants]).flatten(0, 2)
    causes = factor.shape[1]
    solutions = []
    tables = torch.arange(len(deaths), device=deaths.device).repeat(len(variants))
    limits = variants[0].tolerance, variants[0].max_iterations

    def by_fit(batches: Sequence[list[Tensor]]) -> list[Tensor]:
        return [torch.cat(parts).unflatten(0, (-1, causes)) for parts in zip(*batches, strict=True)]

    def whole_iterate(curves: list[Tensor]) -> list[Tensor] | None:
        return by_fit([curves]) if len(curves[0]) == len(tables) else None

    for batch in chunks(len(tables), _COPIES * penalties.shape[1] * penalties[0].nbytes, deaths.device):
        table = tables[batch]
        window = tables[batch] // causes
        columns = [basis.columns[window] for basis in bases]
        problem = Problem(deaths[table], exposure[table], recent.time[window], columns, penalties[batch])
        solutions.append((yield from converted(fit_curves(problem, usual[table], *limits), whole_iterate)))
    return by_fit(solutions)


def _penalty(bases: Sequence[Basis], settings: APCISettings, factor: Tensor) -> Tensor:
    """Return the penalty on each coefficient, [window, cause, coefficient]."""
    powers = (
        settings.smoothing_level,
        settings.smoothing_slope,
        settings.smoothing_period,
        settings.smoothing_cohort,
    )
    parts = [
        10**power
        * factor[..., None]
        * (torch.arange(basis.columns.shape[2], device=factor.device) < basis.penalised)
        for basis, power in zip(bases, powers, strict=True)
    ]
    return torch.cat(parts, 2)


def old_age_shares(ages: Tensor, adults: int) -> Tensor:
    """Return the share of the oldest adult age's changes that each later age follows.

    The first `adults` ages are the fitted ones.
    """
    return ((NO_IMPROVEMENT - ages[adults:]) / (NO_IMPROVEMENT - ages[adults - 1]).clamp(min=1)).clamp(0, 1)


def _old_levels(recent: _Recent, first: int, level: Tensor, changes: Tensor) -> list[Tensor]:
    """Return the level [fit, cause, 1] of each age from the position `first` on.

    `level` [fit, cause] and `changes` [fit, cause, year] belong to the age before. Each level is estimated
    from its own deaths, and shrunk towards the level of the age before it.
    """
    repeats = len(level) // len(recent.deaths)
    levels = []
    deaths, exposure = (
        part[:, :, first:].repeat(repeats, 1, 1, 1) for part in (recent.deaths, recent.exposure)
    )
    lived = (exposure * (old_age_shares(recent.ages, first)[:, None] * changes[:, :, None]).exp()).sum(3)
    for dead, exposed in zip(deaths.sum(3).unbind(2), lived.unbind(2), strict=True):
        level = level + ((dead + _PRIOR_DEATHS) / (exposed * level.exp() + _PRIOR_DEATHS)).log()
        levels.append(level[..., None])
    return levels
