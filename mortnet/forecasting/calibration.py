"""Simulated errors of a forecast of log rates, as large and as dependent as those of its hindcasts.

A series' error after h periods has the variance  size * (start + h + drift * h^2):  a wrong start, a random
walk and a wrong slope. The size differs by cause and is smooth over age. Poisson noise is taken out first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from mortnet.forecasting.dependence import CorrelatedSampler, Stream
from mortnet.kernels.age_correlation import matern, positions
from mortnet.kernels.draws import row_weights, standard_normal
from mortnet.kernels.scaling import unit
from mortnet.modelling.hindcasts import HINDCAST_HORIZON, following

# With fewer expected deaths, the log of a count is far from normal.
_FEWEST_DEATHS = 3.0
# The prior for the size in one year, which decides where noise hides the errors; and its weight, in errors.
_USUAL_SIZE = 0.015**2
_USUAL_WORTH = 2.0
_SIZE_LENGTH_SCALE = 12.0
# A size that noise could hide is at least this many of its standard errors.
_STANDARD_ERRORS = 2.0
# A squared error counts as no more than this many times its variance.
_OUTLIER = 9.0
_ROUNDS = 4
_LEAST_SIZE = 1e-12
# The grid of (start, drift) that is searched, in years, with a penalty on the distance from the usual pair.
_STARTS = tuple(2 ** (k / 2) for k in range(-4, 17))
_DRIFTS = tuple(2 ** (k / 2) for k in range(-12, 1))
_USUAL_SHAPE = (1.0, 0.09)
_SHAPE_PULL = (0.003, 0.1)
# Past errors are a small sample, so they set at most this share of the dependence. The rest is a change
# common to a cause's ages and one that is smooth over them.
_MOST_EMPIRICAL = 0.7
_COMMON = 0.4
_SMOOTH_LENGTH_SCALE = 20.0
_AGE_PATTERNS = 12
_CAUSE_PATTERNS = 20
_NOISE_LENGTH_SCALE = 4.0
# The size is itself uncertain, so each path has its own: errors follow Student's t, with this scale.
_FREEDOM = 5
_T_SCALE = 0.9
# Beyond the hindcasts' horizon, this share of a wrong slope is lost each year.
_SLOPE_FADING = 0.04
# From there on the yearly improvement may also change by this much, in ways that no hindcast has seen.
_LONG_RUN_SD = 0.005
# The index is the part of the error that moves life expectancy. A few overlapping hindcasts measure it
# poorly, so it has a fixed (start, drift) and fixed degrees of freedom. Its size is shrunk towards
# `_INDEX_USUAL`, with the weight `_INDEX_OWN` on its own estimate. These values were chosen by the interval
# score in the countries on which `auto` was designed (docs/benchmarks.md). The usual size was then lowered
# for the coverage of all the countries.
_INDEX_SHAPE = (0.8, 0.095)
_INDEX_FREEDOM = 20
_INDEX_OWN = 0.75
_INDEX_USUAL = 0.017
# The horizon at which two shapes are compared.
_MATCHED = 5
# For several populations: how many origins have their own random numbers, and how many factors are common.
_SLOTS = 26
_FACTORS = 3


@dataclass(frozen=True)
class CalibratedErrors:
    #: [draw, series]: standard normal weights on the rows give one period's shock.
    shocks: Tensor
    #: Such rows for the error of a start that the hindcasts did not have.
    extra: Tensor
    start: float
    drift: float
    year_step: int
    #: The periods without data at the end of the window, through which the error has already grown.
    unseen: int
    #: One row or none: the shock that moves life expectancy, if it is not among the `shocks`.
    index: Tensor
    #: For each of the first `shocks`, which are past errors: a number for its origin and its horizon.
    slots: Tensor

    @classmethod
    def estimate(
        cls,
        hindcast: Tensor,
        length: Tensor,
        observed: Tensor,
        exposure: Tensor | None,
        middle: Tensor,
        step: int,
        first: int = 0,
    ) -> "CalibratedErrors":
        """Estimate the errors from log rates [origin, cause, age, step] and [cause, age, year]; any total
        comes last.

        `first` is the calendar year in which the data begin.
        """
        error = following(observed, length, hindcast.shape[-1]) - hindcast
        known = ~error.isnan()
        noise = torch.zeros_like(error)
        if exposure is not None:
            lived = following(exposure, length, hindcast.shape[-1])[:, None]
            expected = lived * (hindcast + error / 2).exp()
            known = known & (lived * hindcast.exp() >= _FEWEST_DEATHS)
            noise = (1 / expected + 0.5 / expected.square()).where(known, 0.0)
        error = error.where(known, 0.0)
        position = positions(middle)
        size, start, drift = _variances(error, noise, known, position, step)
        signal = size[..., None] * _growth(error, start, drift)
        shocks = (
            _dependence(error, noise, known, signal, hindcast[0, ..., 0], position) * size.sqrt()[..., None]
        )
        rows = shocks.flatten(0, 1).T
        unseen = (~observed.isnan()).flatten(0, 1).any(0).flip(0).long().argmax()
        ahead = torch.arange(error.shape[-1], device=error.device)
        slots = ((first // step + length) % _SLOTS * HINDCAST_HORIZON)[:, None] + ahead
        return cls(rows, rows[:0], start, drift, step, int(unseen), rows[:0], slots[known.any(1).any(1)])

    def with_steady_index(self, total: Tensor, middle: Tensor) -> "CalibratedErrors":
        """Set apart the errors of life expectancy. `total` is the last series' log rates [age]."""
        moves = self.shocks[:, -len(total) :] @ expectancy_weights(total, middle)
        direction = unit(moves)[None]
        loading = direction @ self.shocks
        periods = _MATCHED / self.year_step
        own, usual = (
            start + periods + drift * periods**2
            for start, drift in ((self.start, self.drift), self._index_shape)
        )
        size = moves.norm().clamp(min=_LEAST_SIZE) * (own / usual) ** 0.5
        factor = (own / usual) ** 0.5 * (_INDEX_USUAL * self.year_step**0.5 / size) ** (1 - _INDEX_OWN)
        return replace(self, shocks=self.shocks - direction.T @ loading, index=factor * loading)

    @property
    def _index_shape(self) -> tuple[float, float]:
        return _INDEX_SHAPE[0] / self.year_step, _INDEX_SHAPE[1] * self.year_step

    @property
    def rows(self) -> Tensor:
        return torch.cat([self.shocks, self.extra, torch.ones_like(self.shocks[:1]), self.index])

    @property
    def long_run_row(self) -> int:
        """The position among the `rows` of a change in the long-run improvement."""
        return len(self.shocks) + len(self.extra)

    def weights(
        self, steps: int, pairs: int, generator: torch.Generator, sampler: CorrelatedSampler | None = None
    ) -> Iterator[Tensor]:
        """Yield weights [draw, pair] for each coming period. Times `rows`, they are the pairs' errors."""

        def shock(step: int | None, scale: Tensor, stream: Stream = Stream.SHOCK) -> Tensor:
            if sampler is None:
                return row_weights(self.shocks, generator, pairs, scale)
            # The same past error befalls all the populations, and the patterns follow the common factors.
            shared = sampler.shared(scale.device, step, stream)
            past = standard_normal(scale, shared, _SLOTS * HINDCAST_HORIZON, pairs)[self.slots]
            usual = sampler.mixed(scale, shared, _FACTORS, len(self.shocks) - len(self.slots), pairs)
            return torch.cat([past, usual]) * scale.T

        def index_shock(step: int | None, scale: Tensor, stream: Stream = Stream.INDEX) -> Tensor:
            if sampler is None:
                return row_weights(self.index, generator, pairs, scale)
            shared = sampler.shared(scale.device, step, stream)
            return sampler.mixed(scale, shared, None, len(self.index), pairs) * scale.T

        common = generator if sampler is None else sampler.shared(self.shocks.device, None, Stream.SCALES)
        chi = standard_normal(self.shocks, common, pairs, _FREEDOM).square().mean(1, keepdim=True)
        scale = _T_SCALE * chi.rsqrt()
        extra = row_weights(self.extra, generator, pairs)
        pace = _LONG_RUN_SD * row_weights(self.shocks[:1], common, pairs)
        walked = shock(None, scale * self.start**0.5)
        slope = shock(None, scale * self.drift**0.5, Stream.SLOPE)
        # The index follows Student's t, scaled to variance one. Without an index, nothing is drawn.
        chi = standard_normal(self.shocks, common, pairs, _INDEX_FREEDOM * len(self.index)).square()
        own = ((_INDEX_FREEDOM - 2) / chi.sum(1, keepdim=True)).sqrt()
        (start, drift) = self._index_shape
        index = index_shock(None, own * start**0.5)
        index_slope = index_shock(None, own * drift**0.5, Stream.INDEX_SLOPE)
        for period in range(1, self.unseen + steps + 1):
            beyond = max(0, period * self.year_step - HINDCAST_HORIZON)
            step = period - self.unseen - 1
            kept = slope_kept(period * self.year_step)
            walked = walked + kept * slope + shock(step, scale)
            index = index + kept * index_slope + index_shock(step, own)
            if step >= 0:
                yield torch.cat([walked, extra, beyond * pace, index])


def slope_kept(years: int) -> float:
    """Return the share of a wrong slope that is left this many years ahead."""
    return (1 - _SLOPE_FADING) ** max(0, years - HINDCAST_HORIZON)


def expectancy_weights(log_rate: Tensor, middle: Tensor) -> Tensor:
    """Return how much life expectancy follows each log rate [age]. The weights sum to one."""
    width = torch.gradient(middle)[0] if len(middle) > 1 else torch.ones_like(middle)
    hazard = log_rate.clamp(max=1).exp() * width
    lived = (hazard / 2 - hazard.cumsum(0)).exp() * width
    weight = hazard * (lived.flip(0).cumsum(0).flip(0) - lived / 2)
    return weight / weight.sum()


def _growth(like: Tensor, start: Tensor | float, drift: Tensor | float) -> Tensor:
    """Return the variance [..., step] at each of the horizons of `like`, for size 1."""
    ahead = torch.arange(1, like.shape[-1] + 1, dtype=like.dtype, device=like.device)
    return start + ahead + drift * ahead.square()


def _variances(
    error: Tensor, noise: Tensor, known: Tensor, position: Tensor, step: int
) -> tuple[Tensor, float, float]:
    """Estimate the size [cause, age], the start and the drift, by Fisher scoring of each in turn."""
    usual = _USUAL_SIZE * step
    near = matern(position, _SIZE_LENGTH_SCALE)
    shapes = error.new_tensor([*product(_STARTS, _DRIFTS)])
    usual_shape = error.new_tensor(_USUAL_SHAPE)
    pull = ((shapes / usual_shape).log().square() * error.new_tensor(_SHAPE_PULL)).sum(1)
    shapes = shapes * error.new_tensor([1 / step, step])
    start, drift = (usual_shape * error.new_tensor([1 / step, step])).tolist()
    growths = _growth(error, shapes[:, :1], shapes[:, 1:])
    growth = _growth(error, start, drift)
    # From above, since the cap on outliers lets the size rise only slowly.
    size = (error.square() / growth).sum((0, 2, 3)) / known.sum((0, 2, 3)).clamp(min=1)
    size = size.clamp(min=_LEAST_SIZE)[:, None].expand(error.shape[1:3])
    # Forecasts from one origin overlap, and so do those of one year.
    worth = 1 / error.shape[-1]
    for _ in range(_ROUNDS):
        variance = size[..., None] * growth + noise
        excess = error.square().minimum(_OUTLIER * variance) - noise
        weight = worth * known * (growth / variance).square()
        sums = [(part.sum((0, 3)) @ near) for part in (weight * excess / growth, weight)]
        prior = _USUAL_WORTH / usual**2
        least = (_STANDARD_ERRORS * sums[1].rsqrt()).clamp(_LEAST_SIZE, usual)
        size = ((sums[0].clamp(min=0) + prior * usual) / (sums[1] + prior)).maximum(least)

        weight = known * (size[..., None] / (size[..., None] * growth + noise)).square()
        total = weight.sum((0, 1, 2))
        seen = ((weight * excess / size[..., None]).sum((0, 1, 2)) / total).nan_to_num().clamp(min=growth / 4)
        share = total * growth.square() / (total * growth.square()).sum().clamp(min=_LEAST_SIZE)
        gap = (seen / growths).log()
        best = ((gap - (gap @ share)[:, None]).square() @ share + pull / len(error) ** 0.5).argmin()
        size = size * (gap[best] @ share).exp()
        growth = growths[best]
        (start, drift) = shapes[best].tolist()
    return size, start, drift


def _dependence(
    error: Tensor, noise: Tensor, known: Tensor, signal: Tensor, log_rate: Tensor, position: Tensor
) -> Tensor:
    """Return a unit vector [cause, age, draw] for each series. `signal` is the variance less the noise."""
    near = matern(position, _NOISE_LENGTH_SCALE)
    weight = known * signal / (signal + noise)
    # Each error in its standard deviations, averaged with its neighbours as far as noise makes that needful.
    standard = error / signal.sqrt() * weight
    past = (
        (standard + (1 - weight) * (near @ standard) / (near @ weight).clamp(min=1)).movedim(0, 2).flatten(2)
    )
    past = past[..., known.any(1).any(1).flatten()]
    reliable = (near @ weight).sum((0, 3)) / (near @ known.to(weight)).sum((0, 3)).clamp(min=1)
    share = (_MOST_EMPIRICAL * reliable * (past.square().sum(2) > 0))[..., None]

    values, vectors = torch.linalg.eigh(_COMMON + (1 - _COMMON) * matern(position, _SMOOTH_LENGTH_SCALE))
    by_age = (vectors * values.clamp(min=0).sqrt())[:, -_AGE_PATTERNS:]
    causes = max(1, len(log_rate) - 1)
    which = torch.arange(causes, device=error.device) % _CAUSE_PATTERNS
    usual = (torch.nn.functional.one_hot(which)[:, None, :, None] * by_age[:, None]).flatten(2)
    if len(log_rate) > 1:
        moved = log_rate[:-1].softmax(0) * signal[:-1, :, 0].sqrt()
        usual = torch.cat([usual, (usual * moved[..., None]).sum(0, keepdim=True)])
    return torch.cat([unit(past) * share.sqrt(), unit(usual) * (1 - share).sqrt()], 2)
