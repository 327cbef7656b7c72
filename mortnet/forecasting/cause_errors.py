"""Simulated errors of a forecast by cause, whose intervals hold for each cause and for their total.

The total has the errors that it would have in a table of all causes. Each cause has an index, which is the
error of its deaths at all ages, and a pattern over age around that. What the causes then lack of the total's
error is shared out as in minimum-trace reconciliation (Wickramasuriya, Athanasopoulos and Hyndman 2019), so a
volatile cause takes most of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mortnet.forecasting.calibration import CalibratedErrors, slope_kept
from mortnet.forecasting.dependence import CorrelatedSampler, Stream
from mortnet.kernels.draws import standard_normal, streams
from mortnet.modelling.hindcasts import following

# An index has the variance  walk^2 (1 + h) + slope^2 h^2  after h years. These are the usual walk and slope,
# and the standard deviation of their logs among causes.
_USUAL = (0.01, 0.01)
_SPREAD = 1.0
# The sizes that are tried reach this many of those standard deviations, in this many steps.
_REACH = 3.0
_TRIED = 25
# A coding break is an outlier, so the hindcasts' errors are taken to follow Student's t.
_FREEDOM = 4.0
# An error this many years before the last counts half as much.
_HALF_LIFE = 10.0
# The sizes come from few years, so the intervals are this much wider than they imply.
_MARGIN = 1.25
# The correlation of two causes' indices.
_CORRELATION = 0.4


class _Weights(NamedTuple):
    """One period's random numbers, each [row, pair]."""

    total: Tensor
    patterns: Tensor
    #: The error of each cause that is the same at all ages.
    indices: Tensor
    #: The years since the last data.
    years: int


@dataclass(frozen=True)
class CauseErrors:
    """The errors of the causes and of their total."""

    total: CalibratedErrors
    patterns: CalibratedErrors
    #: The standard deviations [cause] of a year's step in the index, and of its slope.
    walk: Tensor
    slope: Tensor

    @classmethod
    def estimate(
        cls,
        total: CalibratedErrors,
        cells: CalibratedErrors,
        hindcast: Tensor,
        length: Tensor,
        observed: Tensor,
        exposure: Tensor,
    ) -> "CauseErrors":
        """Estimate the indices from the causes' log rates [origin, cause, age, step] and [cause, age, year].

        `cells` are the errors of the causes and then the total, each age on its own.
        """
        causes, ages, _ = observed.shape
        lived = following(exposure, length, hindcast.shape[-1])[:, None]
        outcome = following(observed, length, hindcast.shape[-1])
        actual, expected = (
            (lived * part.exp()).where(~outcome.isnan(), 0.0).sum(2) for part in (outcome, hindcast)
        )
        walk, slope = _index_sizes(actual, expected, length, cells.year_step)

        share = (hindcast[0, ..., 0] + exposure.nan_to_num().mean(1).log()).softmax(1)
        rows = cells.shocks[:, : causes * ages].unflatten(1, (causes, ages))
        centred = (rows - (share * rows).sum(2, keepdim=True)).flatten(1)
        patterns = replace(cells, shocks=centred, extra=cells.extra[:, : causes * ages], index=centred[:0])
        return cls(total, patterns, walk, slope)

    def weights(
        self, steps: int, pairs: int, generator: torch.Generator, sampler: CorrelatedSampler | None
    ) -> Iterator[_Weights]:
        """Yield each coming period's random numbers. The total's are those that it would draw on its own."""
        own = streams([generator.initial_seed(), 1], self.walk.device, 1)[0]
        own_sampler = sampler and replace(sampler, own=own)
        parts = (
            self.total.weights(steps, pairs, generator, sampler),
            self.patterns.weights(steps, pairs, own, own_sampler),
            self._indices(steps, pairs, own, own_sampler),
        )
        for period, (total, patterns, index) in enumerate(zip(*parts, strict=True), self.total.unseen + 1):
            # A change in the long-run improvement is the same for all causes.
            patterns[self.patterns.long_run_row] = total[self.total.long_run_row]
            yield _Weights(total, patterns, index, period * self.total.year_step)

    def _indices(
        self, steps: int, pairs: int, generator: torch.Generator, sampler: CorrelatedSampler | None
    ) -> Iterator[Tensor]:
        def drawn(size: Tensor, step: int | None, stream: Stream) -> Tensor:
            shape = len(size) + 1, pairs
            if sampler is None:
                normal = standard_normal(size, generator, *shape)
            else:
                normal = sampler.mixed(size, sampler.shared(size.device, step, stream), None, *shape)
            return size[:, None] * (_CORRELATION**0.5 * normal[0] + (1 - _CORRELATION) ** 0.5 * normal[1:])

        years = self.total.year_step
        index = drawn(self.walk, None, Stream.CAUSE_START)
        slope = drawn(years * self.slope, None, Stream.CAUSE_SLOPE)
        for period in range(1, self.total.unseen + steps + 1):
            step = period - self.total.unseen - 1
            walk = drawn(years**0.5 * self.walk, step, Stream.CAUSE_WALK)
            index = index + slope_kept(period * years) * slope + walk
            if step >= 0:
                yield index

    def at(self, ages: slice, weights: _Weights, central: Tensor) -> Tensor:
        """Return the errors [cause and total, age, pair] at some ages, around the `central` log rates."""
        total = self.total.rows.T[ages] @ weights.total
        causes = self._pattern_rows[:, ages] @ weights.patterns + weights.indices[:, None]
        share = central[:-1].softmax(0)
        size = _variance(self.walk, self.slope, weights.years).sqrt()[:, None, None]
        covariance_with_total = size * (share * size).lerp((share * size).sum(0), _CORRELATION)
        taken = covariance_with_total / (share * covariance_with_total).sum(0)
        return torch.cat([causes.addcmul_(taken, total - (share * causes).sum(0)), total[None]])

    @cached_property
    def _pattern_rows(self) -> Tensor:
        return self.patterns.rows.T.unflatten(0, (len(self.walk), -1))


def _variance(walk: Tensor, slope: Tensor, years: Tensor | float) -> Tensor:
    return walk.square() * (1 + years) + (slope * years).square()


def _index_sizes(actual: Tensor, expected: Tensor, length: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """Return each cause's walk and slope, from the deaths [origin, cause, step] that the hindcasts met.

    They are the posterior means of their logs.
    """
    known = (actual > 0) & (expected > 0)
    error = (actual / expected).log().where(known, 0.0)
    noise = (1 / expected).where(known, 0.0)
    ahead = step * error.new_ones(error.shape[-1]).cumsum(0)
    years_back = step * (length.max() - length)[:, None] - ahead
    # Forecasts from one origin overlap, so those further ahead add less that is new.
    worth = known * (0.5 ** (years_back.clamp(min=0) / _HALF_LIFE) * step / ahead)[:, None]

    standard = torch.linspace(-_REACH, _REACH, _TRIED, dtype=error.dtype, device=error.device)
    standard = torch.cartesian_prod(standard, standard)
    sizes = error.new_tensor(_USUAL) * (_SPREAD * standard).exp()
    variance = _variance(sizes[:, :1], sizes[:, 1:], ahead)[:, None, None] + noise
    surprise = variance.log() + (_FREEDOM + 1) * (error.square() / variance / _FREEDOM).log1p()
    posterior = (-((worth * surprise).sum((1, 3)) + standard.square().sum(1, keepdim=True)) / 2).softmax(0)
    walk, slope = _MARGIN * (sizes.log().T @ posterior).exp()
    return walk, slope
