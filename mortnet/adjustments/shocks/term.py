"""The shock term, which any model can take:

    log m(c, x, t) = model(c, x, t) + excess(c, x, t)

A Kalman filter follows each cause's trend through the years, and splits what a shock year adds to it into a
change of the trend and an excess that is smooth over age. The model is fitted to the deaths less that excess,
so the shock enters neither its slope nor its volatility. After the data, the last year's excess fades.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import astuple, dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.shocks.fading import Fading, FadingOptions
from mortnet.adjustments.shocks.years import check_shock_years, check_shocks, shock_year_mask
from mortnet.core.offsets import offsets_of
from mortnet.core.tensors import death_tensor, exposure_variation, rate_tensor, scaled, with_variation
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.populations import Populations
from mortnet.kernels.age_correlation import matern, positions
from mortnet.kernels.batching import CACHE_BYTES, chunks
from mortnet.kernels.tracking import set_estimate, untracked
from mortnet.nn.kalman import Shocks, kalman_filter
from mortnet.trend.defaults import LONG_RUN_RATE, SHOCK_DAMPING
from mortnet.trend.dynamics import first_state, trend_dynamics

# The filter begins this many periods before a shock.
_BURN_IN = 40
# An excess is estimated for this many years after a shock.
_AFTERMATH = 5
# The share of an excess that is common to all ages, and the length scale over age of the rest.
_COMMON_SHARE = 0.6
_LENGTH_SCALE = 30.0
# The length scale over which neighbouring ages show that an age is off its trend.
_NEARBY = 3.0
# The part of an excess above this, in log rates, fades as a number of deaths. On the log scale, a cause that
# is a thousand times its trend would almost vanish in a year.
_LARGE = 0.5
# As an excess grows between these log rates, the trend becomes too small a part of the rate to be estimated.
_DWARFED = (1.5, 3.0)
# If fewer deaths than this remain after such an excess is removed, they are set to zero.
_NO_DEATH = 0.05
# A half-life of zero is replaced by this many years, to avoid a division by zero.
_SHORTEST_HALF_LIFE = 1e-6


class ShockTerm(torch.nn.Module):
    """The excess mortality of shocks. `forward` gives it [cause, age, year] in log rates, in any years."""

    excess: Tensor  # [cause, age, year]
    #: Checkpoints fix the names of these two buffers. Read them as `shock_years` and `assumptions`.
    struck: Tensor
    assumed: Tensor
    #: The first year, the length of a period, and the last period with data.
    calendar: Tensor
    #: The filter's log rates [cause, age, year], excess included. They are not saved.
    filtered: Tensor | None = None

    def __init__(self, excess: Tensor, struck: Tensor, calendar: Tensor, assumed: Tensor) -> None:
        super().__init__()
        set_estimate(self, "excess", excess)
        for name, part in (("struck", struck), ("calendar", calendar), ("assumed", assumed)):
            self.register_buffer(name, part.clone())

    @property
    def shock_years(self) -> Tensor:
        """The mask [year] of the shock years. Checkpoints hold it under the key `struck`."""
        return self.struck

    @property
    def assumptions(self) -> Tensor:
        """The fields of `fading` as a tensor. Checkpoints hold it under the key `assumed`."""
        return self.assumed

    @property
    def fading(self) -> Fading:
        """The assumptions on how the excess fades, and on future shocks."""
        return Fading(*self.assumptions.tolist())

    @property
    def final_shock_years(self) -> int:
        """The number of shock periods in which the data end."""
        return int(self.shock_years[: int(self.calendar[2]) + 1].flip(0).cumprod(0).sum())

    @property
    def dwarfs_trend(self) -> bool:
        """Whether any excess is so large that `on_top_of` measures it anew."""
        return bool((self.excess > _DWARFED[0]).any())

    def changed(self, options: FadingOptions) -> "ShockTerm":
        """Return a term with the same excess, under other assumptions."""
        assumptions = self.assumptions.new_tensor(astuple(self.fading.changed(options)))
        other = ShockTerm(self.excess, self.shock_years, self.calendar, assumptions)
        other.excess = self.excess
        return other

    def with_fading(self, changes: Mapping[str, Tensor | float]) -> "ShockTerm":
        """Return a term whose excess is fixed at this one's, with other values for some fields of `fading`.

        The values may be tensors with gradients.
        """
        if not changes:
            return self
        values = zip(fields(Fading), self.assumptions, strict=True)
        assumed = torch.stack(
            [changes.get(field.name, value) * value.new_ones(()) for field, value in values]
        )
        other = copy(self)
        other._parameters = {}
        excess = self.excess.detach() if isinstance(self.excess, torch.nn.Parameter) else self.excess
        other._buffers = self._buffers | {"excess": excess, "assumed": assumed}
        return other

    def estimated_from(self, data: MortalityData) -> "ShockTerm":
        """Return the term of other data on the same axes, with the same shock years and assumptions."""
        return _estimated(data, self.shock_years.numpy(), self.fading)

    def forward(self, years: Tensor) -> Tensor:
        first, step, last = self.calendar.tolist()
        half_life, lasting = self.assumptions[:2]
        period = ((torch.as_tensor(years, device=self.excess.device) - first) // step).long()
        ahead = step * (period - last).clamp(min=0).to(self.excess)
        transient = 0.5 ** (ahead / half_life.clamp(min=_SHORTEST_HALF_LIFE))
        excess = self.excess[..., period.clamp(0, last)] * (period >= 0)
        beyond = (excess - _LARGE).clamp(min=0)
        deaths = lasting * beyond + (((1 - lasting) * beyond).expm1() * transient).log1p()
        return (excess - beyond) * (lasting + (1 - lasting) * transient) + deaths

    @untracked()
    def on_top_of(self, fitted: Tensor) -> "ShockTerm":
        """Return the term to add to a model's `fitted` log rates [cause, age, year].

        Models differ by orders of magnitude on the rate of a cause that had no deaths, so an excess that
        dwarfs its trend is measured from the model's own rate.
        """
        share = ((self.excess - _DWARFED[0]) / (_DWARFED[1] - _DWARFED[0])).clamp(0, 1)
        if self.filtered is None or not share.any():
            return self
        excess = self.excess.lerp(self.filtered - fitted, share).where(share > 0, self.excess)
        return ShockTerm(excess, self.shock_years, self.calendar, self.assumptions)

    @untracked()
    def at(self, years: tuple[int, ...]) -> Tensor:
        """Return the excess [cause, age, year] in these calendar years."""
        return self(self.calendar.new_tensor(years))

    def taken_from(self, data: MortalityData) -> MortalityData:
        """Return the data as they would have been without the excess."""
        data = _with_new_causes(data, self.shock_years.numpy())
        kept = (-self.at(data.axes.years)).exp()
        if data.deaths is not None:
            is_none = (kept < np.exp(-_DWARFED[1])) & (death_tensor(data) * kept < _NO_DEATH)
            kept = kept.where(~is_none, 0.0)
        return scaled(data, kept)


@dataclass(frozen=True)
class ShockOptions:
    """The arguments `shocks` and `shock`, checked."""

    shocks: str | tuple[int, ...] | None
    fading: Fading

    @classmethod
    def of(cls, shocks: object, shock: FadingOptions) -> "ShockOptions":
        """Check the user's arguments, and return them as options."""
        return cls(check_shocks(shocks), Fading().changed(shock))

    def by_default(self, shocks: str) -> "ShockOptions":
        """Return the options with a model's default for `shocks`, unless the user gave a value."""
        return replace(self, shocks=self.shocks or shocks)

    def check(self, data: MortalityData | Populations) -> None:
        """Refuse shock years that the data cannot have."""
        check_shock_years(data, self.shocks)

    def term(self, data: MortalityData) -> ShockTerm | None:
        """Estimate the shock term from these data alone. Return None without a past or a future shock."""
        shock_years = shock_year_mask(data, self.shocks or "none")
        if not (shock_years.any() or self.fading.frequency):
            return None
        return _estimated(data, shock_years, self.fading)


def _estimated(data: MortalityData, shock_years: np.ndarray, fading: Fading) -> ShockTerm:
    excess, filtered = _excess(_with_new_causes(data, shock_years), shock_years)
    last = int(np.flatnonzero(years_with_data(data))[-1])
    calendar = excess.new_tensor([data.axes.years[0], data.year_step, last], dtype=torch.long)
    term = ShockTerm(excess, torch.from_numpy(shock_years), calendar, excess.new_tensor(astuple(fading)))
    term.filtered = filtered
    return term


def shock_adjusted(data: MortalityData, term: ShockTerm | None) -> MortalityData:
    """Return the data without the excess of any shock term."""
    return data if term is None else term.taken_from(data)


def _with_new_causes(data: MortalityData, shock_years: np.ndarray) -> MortalityData:
    """Return the data with zero deaths before the start of any cause whose data begin in a shock."""
    has_data = ~data.missing.all(1)
    before = (has_data.cumsum(1) == 0) & shock_years[has_data.argmax(1), None]
    none = before[:, None] & ~data.missing.all(0)
    deaths = None if data.deaths is None else np.where(none, 0.0, data.deaths)
    if not none.any():
        return data
    filled = replace(data, rates=np.where(none, 0.0, data.rates), deaths=deaths)
    return with_variation(filled, rate_tensor(data), exposure_variation(data))


@untracked()
def _excess(data: MortalityData, shock_years: np.ndarray) -> tuple[Tensor, Tensor]:
    """Estimate the excess, and the log rates that include it, [cause, age, year] each.

    No year's estimate rests on a later year.
    """
    windows = Windows([data], torch.device("cpu"))
    step = data.year_step
    deaths, exposure = (part[0] for part in weighted_counts(windows))
    middle = windows.middle
    excess = torch.zeros_like(deaths)
    filtered = torch.zeros_like(deaths)
    if not shock_years.any():
        return excess, filtered
    has_excess = np.convolve(shock_years, np.ones(_AFTERMATH // step + 1))[: len(shock_years)] > 0
    correlation = _COMMON_SHARE + (1 - _COMMON_SHARE) * matern(positions(middle), _LENGTH_SCALE)
    nearby = matern(positions(middle), _NEARBY)
    dynamics = trend_dynamics(middle, step, SHOCK_DAMPING, middle.new_ones(1), assumed=True, cohorts=True)
    is_filtered = np.convolve(has_excess, np.ones(_BURN_IN + 1))[_BURN_IN:] > 0
    spans = np.flatnonzero(np.diff(is_filtered, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in spans.tolist():
        shocks = Shocks(
            shock_years[first:stop].tolist(), has_excess[first:stop].tolist(), correlation, nearby
        )
        for causes in chunks(len(deaths), dynamics.prior.nbytes, deaths.device, CACHE_BYTES):
            counts = deaths[causes, :, first:stop], exposure[causes, :, first:stop]
            start = first_state(*counts, middle, len(dynamics.transition), LONG_RUN_RATE)
            for year, estimates in enumerate(kalman_filter(*counts, start, dynamics, shocks), first):
                if estimates.excess is not None:
                    excess[causes, :, year] = estimates.excess
                    filtered[causes, :, year] = estimates.excess + estimates.state @ dynamics.design.T
    return excess, filtered


def shock_term(model: torch.nn.Module) -> ShockTerm | None:
    """Return a fitted model's shock term, if it has one."""
    return offsets_of(model).get("shock_term")
