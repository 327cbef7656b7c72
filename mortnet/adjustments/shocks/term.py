"""The shock term, which any model can take:

    log m(c, x, t) = model(c, x, t) + excess(c, x, t)

A Kalman filter follows each cause's trend through the years, and splits what a struck year adds to it into a
change of the trend and an excess that is smooth over age. The model is fitted to the deaths less that excess,
so the shock enters neither its slope nor its volatility. After the data, the last year's excess fades.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.shocks.fading import Fading, FadingOptions
from mortnet.adjustments.shocks.years import check_shock_years, check_shocks, shock_year_mask
from mortnet.core.offsets import offsets_of
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.populations import Populations
from mortnet.kernels.age_correlation import matern, positions
from mortnet.kernels.batching import CACHE_BYTES, chunks
from mortnet.kernels.kalman import Shocks, kalman_filter
from mortnet.trend.dynamics import first_state, trend_dynamics

# The filter begins this many periods before a shock, and looks for what is left of it this many years after.
_RUN_UP = 40
_AFTERMATH = 5
# The share of an excess that is common to all ages, and how far the rest reaches over them.
_COMMON = 0.6
_REACH = 30.0
# The trend that an excess is measured against: that of the default model's main member.
_DAMPING = 0.07
_IMPROVEMENT = 0.015
# What an excess has beyond this, in log rates, fades as a number of deaths. On the log scale a cause that is
# a thousand times its trend would be all but gone in a year.
_LARGE = 0.5
# Between these, a trend comes to be so small a part of the rate that its own level hardly matters or shows.
_DWARFED = (1.5, 3.0)
# Fewer deaths than this, left after an excess that dwarfs them, are none.
_NO_DEATH = 0.05


class ShockTerm(torch.nn.Module):
    """`forward` gives the excess [cause, age, year] in log rates, in any calendar years."""

    struck: Tensor  # [year]
    #: The first year, the length of a period, and the last period with data.
    calendar: Tensor
    #: The fields of `Fading`.
    assumed: Tensor
    #: [cause, age, year]: the filter's log rates, excess included. They are not saved.
    filtered: Tensor | None = None

    def __init__(self, excess: Tensor, struck: Tensor, calendar: Tensor, assumed: Tensor) -> None:
        super().__init__()
        self.excess = torch.nn.Parameter(excess.detach().clone())
        for name, part in (("struck", struck), ("calendar", calendar), ("assumed", assumed)):
            self.register_buffer(name, part.clone())

    @property
    def shock_years(self) -> Tensor:
        """The mask [year] of the shock years. Checkpoints hold it under the key `struck`."""
        return self.struck

    @property
    def fading(self) -> Fading:
        return Fading(*self.assumed.tolist())

    def changed(self, options: FadingOptions) -> "ShockTerm":
        """With the same excess, under other assumptions."""
        other = ShockTerm(
            self.excess,
            self.struck,
            self.calendar,
            self.assumed.new_tensor(astuple(self.fading.changed(options))),
        )
        other.excess = self.excess
        return other

    def forward(self, years: Tensor) -> Tensor:
        (first, step, last) = self.calendar.tolist()
        fading = self.fading
        period = ((torch.as_tensor(years, device=self.excess.device) - first) // step).long()
        passing = fading.kept_each(step) ** (period - last).clamp(min=0).to(self.excess)
        excess = self.excess[..., period.clamp(0, last)] * (period >= 0)
        beyond = (excess - _LARGE).clamp(min=0)
        deaths = fading.lasting * beyond + (((1 - fading.lasting) * beyond).expm1() * passing).log1p()
        return (excess - beyond) * (fading.lasting + (1 - fading.lasting) * passing) + deaths

    @torch.no_grad()
    def on_top_of(self, fitted: Tensor) -> "ShockTerm":
        """For a model's log rates [cause, age, year]. Models differ by orders of magnitude on the rate of a
        cause that had no deaths, so an excess that dwarfs its trend is measured from the model's own."""
        share = ((self.excess - _DWARFED[0]) / (_DWARFED[1] - _DWARFED[0])).clamp(0, 1)
        if self.filtered is None or not share.any():
            return self
        excess = self.excess.lerp(self.filtered - fitted, share).where(share > 0, self.excess)
        return ShockTerm(excess, self.struck, self.calendar, self.assumed)

    @torch.no_grad()
    def at(self, years: tuple[int, ...]) -> Tensor:
        return self(self.calendar.new_tensor(years))

    def taken_from(self, data: MortalityData) -> MortalityData:
        """The data as they would have been without the excess."""
        data, kept = _with_new_causes(data, self.struck.numpy()), (-self.at(data.axes.years)).exp().numpy()
        if data.deaths is not None:
            kept = np.where((kept < np.exp(-_DWARFED[1])) & (data.deaths * kept < _NO_DEATH), 0.0, kept)
        deaths = None if data.deaths is None else data.deaths * kept
        qx = None if data.qx is None else np.where((kept == 1).all(0), data.qx, np.nan)
        return replace(data, rates=data.rates * kept, deaths=deaths, qx=qx)


@dataclass(frozen=True)
class ShockOptions:
    """The arguments `shocks` and `shock`, checked."""

    shocks: str | tuple[int, ...] | None
    fading: Fading

    @classmethod
    def of(cls, shocks: object, shock: FadingOptions) -> "ShockOptions":
        return cls(check_shocks(shocks), Fading().changed(shock))

    def by_default(self, shocks: str) -> "ShockOptions":
        return replace(self, shocks=self.shocks or shocks)

    def check(self, data: MortalityData | Populations) -> None:
        check_shock_years(data, self.shocks)

    def term(self, data: MortalityData) -> ShockTerm | None:
        """Estimated from these data alone. None if there is neither a past shock nor a future one."""
        struck = shock_year_mask(data, self.shocks or "none")
        if not (struck.any() or self.fading.frequency):
            return None
        excess, filtered = _excess(_with_new_causes(data, struck), struck)
        calendar = data.axes.years[0], data.year_step, int(np.flatnonzero(years_with_data(data))[-1])
        assumed = excess.new_tensor(astuple(self.fading))
        term = ShockTerm(
            excess, torch.from_numpy(struck), excess.new_tensor(calendar, dtype=torch.long), assumed
        )
        term.filtered = filtered
        return term


def shock_adjusted(data: MortalityData, term: ShockTerm | None) -> MortalityData:
    return data if term is None else term.taken_from(data)


def _with_new_causes(data: MortalityData, struck: np.ndarray) -> MortalityData:
    """A cause whose data begin in a shock had no deaths before it."""
    has_data = ~data.missing.all(1)
    before = (has_data.cumsum(1) == 0) & struck[has_data.argmax(1), None]
    none = before[:, None] & ~data.missing.all(0)
    deaths = None if data.deaths is None else np.where(none, 0.0, data.deaths)
    return replace(data, rates=np.where(none, 0.0, data.rates), deaths=deaths) if none.any() else data


@torch.no_grad()
def _excess(data: MortalityData, struck: np.ndarray) -> tuple[Tensor, Tensor]:
    """With the log rates that include it, [cause, age, year] each. No year's rests on a later one."""
    windows = Windows([data], torch.device("cpu"))
    step = data.year_step
    (deaths, exposure) = (part[0] for part in weighted_counts(windows))
    middle = windows.middle
    excess = torch.zeros_like(deaths)
    filtered = torch.zeros_like(deaths)
    if not struck.any():
        return excess, filtered
    felt = np.convolve(struck, np.ones(_AFTERMATH // step + 1))[: len(struck)] > 0
    correlation = _COMMON + (1 - _COMMON) * matern(positions(middle), _REACH)
    dynamics = trend_dynamics(middle, step, _DAMPING, middle.new_ones(1), assumed=True, cohorts=True)
    followed = np.convolve(felt, np.ones(_RUN_UP + 1))[_RUN_UP:] > 0
    for first, stop in np.flatnonzero(np.diff(followed, prepend=False, append=False)).reshape(-1, 2).tolist():
        shocks = Shocks(struck[first:stop].tolist(), felt[first:stop].tolist(), correlation)
        for causes in chunks(len(deaths), dynamics.prior.nbytes, deaths.device, CACHE_BYTES):
            counts = deaths[causes, :, first:stop], exposure[causes, :, first:stop]
            start = first_state(*counts, middle, len(dynamics.transition), _IMPROVEMENT)
            for year, known in enumerate(kalman_filter(*counts, start, dynamics, shocks), first):
                if known.excess is not None:
                    excess[causes, :, year] = known.excess
                    filtered[causes, :, year] = known.excess + known.state @ dynamics.design.T
    return excess, filtered


def shock_term(model: torch.nn.Module) -> ShockTerm | None:
    """Return a fitted model's shock term, if it has one."""
    return offsets_of(model).get("shock_term")
