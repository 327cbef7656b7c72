"""Simulated errors of a forecast of log rates, from the fitted rates and their residuals alone.

A path's error has three parts.

- The fitted log rates go on as a random walk, whose drift is itself uncertain. For a model that is linear
  in its period indices, this is a multivariate random walk of those indices. A model that simulates its
  own terms takes this part over.
- What the model leaves out, the residuals less their Poisson noise, walks on in the same way.
- The starting level is uncertain: by the recent misfit from a fitted jump-off, by the last year's
  Poisson noise from an observed one, and by the smaller of the two from a smoothed one.

Each shock is a random mixture of past changes, so that it has their dependence across ages and causes
with no covariance matrix formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mortnet.kernels.components import unit
from mortnet.kernels.draws import row_weights
from mortnet.kernels.gaps import last_known
from mortnet.series.random_walk import departures

# Changes over several periods measure a walk better than yearly ones, in which passing noise dominates.
_LONGEST_LAG = 5
_PERIODS_PER_LAG = 4
# The misfit at the jump-off is judged from this many recent periods.
_RECENT = 5


@dataclass(frozen=True)
class ErrorModel:
    """Each tensor is [draw, series]: standard normal weights on its rows give one shock."""

    start: Tensor
    step: Tensor
    #: The periods over which the drift was estimated.
    span: int
    #: The periods without data at the end of the window, through which the error has already grown.
    unseen: int

    @classmethod
    def estimate(
        cls, observed: Tensor, fitted: Tensor, deaths: Tensor | None, jump_off: str, *, with_trend: bool
    ) -> "ErrorModel":
        """From log rates, NaN where not observed, and the fitted deaths, each [cause, age, year]."""
        years = (~observed.isnan()).flatten(0, 1).any(0).nonzero()[:, 0]
        window = slice(int(years[0]), int(years[-1]) + 1)
        unseen, span = observed.shape[2] - window.stop, window.stop - window.start - 1
        known, fitted = ~observed[..., window].isnan(), fitted[..., window]
        residual = (observed[..., window] - fitted).where(known, 0.0)
        weight = (fitted.exp() if deaths is None else deaths[..., window]).where(known, 0.0)
        # The variance of a log count is 1/deaths, until zeros, which count as half a death, cap it.
        noise = torch.zeros_like(fitted) if deaths is None else (1 / weight).clamp(max=0.5) * known
        latest = noise.gather(2, last_known(known)[..., -1:].clamp(min=0))

        if jump_off != "observed":
            recent = [part[..., -_RECENT:] for part in (residual, noise, known)]
            misfit = _beyond_noise(*recent)
            if jump_off == "smoothed":
                # It is no further off than the fit, or than the last year's rate would be.
                misfit = misfit.minimum(latest)
            start = unit(recent[0]) * misfit.sqrt()
        else:
            start = unit(residual) * latest.sqrt()
        step = _walk(fitted, residual, noise, known, weight.sum(2, keepdim=True), with_trend)
        return cls(_as_rows(start), _as_rows(step), span, unseen)

    def without_misfit(self, jump_off: str) -> "ErrorModel":
        """With nothing but the Poisson noise of an observed jump-off."""
        return replace(self, start=self.start[: None if jump_off == "observed" else 0], step=self.step[:0])

    @property
    def rows(self) -> Tensor:
        return torch.cat([self.start, self.step])

    def weights(self, steps: int, pairs: int, generator: torch.Generator) -> Iterator[Tensor]:
        """[draw, pair] for each coming period in turn: times `rows`, they are the pairs' errors."""
        shock = partial(row_weights, generator=generator, draws=pairs)
        drift, start = shock(self.step) / self.span**0.5, shock(self.start)
        for walked in departures(drift, partial(shock, self.step), self.unseen, steps):
            yield torch.cat([start.T, walked.T], 1).T


def _as_rows(draws: Tensor) -> Tensor:
    """[draw, series] from [cause, age, draw], with the same covariance and no more draws than series."""
    rows = draws.flatten(0, 1).T
    return torch.linalg.qr(rows, mode="r").R if rows.shape[0] > rows.shape[1] else rows


def _walk(
    fitted: Tensor, residual: Tensor, noise: Tensor, known: Tensor, weight: Tensor, with_trend: bool
) -> Tensor:
    """The past changes [cause, age, draw] that make one period's shock."""
    span = fitted.shape[2] - 1
    lag = max(1, min(_LONGEST_LAG, span // _PERIODS_PER_LAG))
    both, noise = known[..., lag:] & known[..., :-lag], noise[..., lag:] + noise[..., :-lag]
    # A series with no two observations that far apart has only its fitted changes to go by.
    usable = both | ~both.any(2, keepdim=True)
    fitted_change = fitted[..., lag:] - fitted[..., :-lag]
    fitted_change = (fitted_change - _mean(fitted_change, usable)) * usable
    misfit_change = (residual[..., lag:] - residual[..., :-lag]) * both

    # Taking out the drift takes the share lag / span of a random walk's variance with it.
    periods = lag * (1 - lag / span)
    trend = _mean(fitted_change.square(), usable) / periods
    misfit = _beyond_noise(misfit_change, noise, both) / lag
    # A fit of high rank follows the noise where deaths are few. So no series may be more volatile than
    # the observed changes, less their noise, show for it or on average for its cause.
    own = _beyond_noise(fitted_change + misfit_change, noise, both) / periods
    usual = _mean(own.mT, weight.mT)
    if not with_trend:
        return unit(misfit_change) * misfit.minimum(own.maximum(usual)).sqrt()
    variance = (trend + misfit).minimum(own.maximum(usual))
    changes = torch.cat([unit(fitted_change) * trend.sqrt(), unit(misfit_change) * misfit.sqrt()], 2)
    return unit(changes) * variance.sqrt()


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    """Over the last axis; zero where nothing has weight."""
    total = weight.sum(-1, keepdim=True)
    return ((values * weight).sum(-1, keepdim=True) / total).where(total > 0, 0.0)


def _beyond_noise(values: Tensor, noise: Tensor, known: Tensor) -> Tensor:
    return _mean(values.square() - noise, known).clamp(min=0)
