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

Where deaths are few, a variance less its Poisson noise is mostly the error of that subtraction, and can be a
thousand times the true one. So a series gets more than an ordinary variance only if that is significant, and
a population whose noise would hide an ordinary walk of all its rates is taken to have one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mortnet.kernels.draws import row_weights
from mortnet.kernels.gaps import last_known
from mortnet.kernels.scaling import unit
from mortnet.series.random_walk import departures

# Changes over several periods measure a walk better than yearly ones, in which passing noise dominates.
_LONGEST_LAG = 5
_PERIODS_PER_LAG = 4
# The misfit at the jump-off is judged from this many recent periods.
_RECENT = 5
# The largest variances accepted without significant evidence: of a year's change, and of the jump-off.
_ORDINARY_STEP = 0.03**2
_ORDINARY_START = 0.15**2
# The significance level of that evidence is about exp(-this).
_PROOF = 6.0
# The variance of a year's change in all rates together, which this many deaths a year can show unaided.
_COMMON_STEP = 0.02**2
_ENOUGH_DEATHS = 5000


@dataclass(frozen=True)
class ErrorModel:
    """The errors of a forecast. Standard normal weights on the rows [draw, series] give one shock."""

    start: Tensor
    step: Tensor
    #: The periods over which the drift was estimated.
    span: int
    #: The periods without data at the end of the window, through which the error has already grown.
    unseen: int
    #: [cause, age]: what a model's own errors are multiplied by, below 1 where its fit has followed noise.
    credible: Tensor

    @classmethod
    def estimate(
        cls,
        observed: Tensor,
        fitted: Tensor,
        exposure: Tensor,
        jump_off: str,
        year_step: int,
        *,
        counted: bool,
        with_trend: bool,
    ) -> "ErrorModel":
        """Estimate the errors from log rates [cause, age, year], NaN where not observed, with any total last.

        If deaths were not `counted`, the `exposure` [age, year] is an implied one and only judges proof.
        """
        years = (~observed.isnan()).flatten(0, 1).any(0).nonzero()[:, 0]
        window = slice(int(years[0]), int(years[-1]) + 1)
        unseen = observed.shape[2] - window.stop
        span = window.stop - window.start - 1
        known = ~observed[..., window].isnan()
        fitted = fitted[..., window]
        residual = (observed[..., window] - fitted).where(known, 0.0)
        deaths = fitted.exp() * exposure[:, window]
        # The variance of a log count is 1/deaths, until zeros, which count as half a death, cap it.
        noise = (1 / deaths).clamp(max=0.5).where(known & counted, 0.0)
        # However few the deaths, that over the lesser of the observed and the fitted ones bounds it.
        bound = (1 / (deaths * residual.clamp(max=0).exp())).where(known, 0.0)
        residuals = _Noisy(residual, noise, bound, known)
        weight = (deaths if counted else fitted.exp()).where(known, 0.0).sum(2, keepdim=True)
        step, trend, credible = _walk(fitted, residuals, weight, _ORDINARY_STEP * year_step, with_trend)
        if counted:
            shown = step if with_trend else torch.cat([step, trend], 2)
            step = torch.cat([step, _hidden_walk(shown, weight, len(years), year_step)], 2)
        return cls(_as_rows(_start(residuals, jump_off)), _as_rows(step), span, unseen, credible)

    def without_misfit(self, jump_off: str) -> "ErrorModel":
        """Return the errors with nothing but the Poisson noise of an observed jump-off."""
        start = self.start[: None if jump_off == "observed" else 0]
        return replace(self, start=start, step=self.step[:0])

    def with_share(self, share: float, jump_off: str) -> "ErrorModel":
        """Return the errors with this share of their variance. A jump-off from the data keeps its noise."""
        start = self.start * share**0.5 if jump_off == "fitted" else self.start
        return replace(self, start=start, step=self.step * share**0.5)

    @property
    def rows(self) -> Tensor:
        return torch.cat([self.start, self.step])

    def weights(self, steps: int, pairs: int, generator: torch.Generator) -> Iterator[Tensor]:
        """Yield weights [draw, pair] for each coming period. Times `rows`, they are the pairs' errors."""
        shock = partial(row_weights, generator=generator, draws=pairs)
        drift = shock(self.step) / self.span**0.5
        start = shock(self.start)
        for walked in departures(drift, partial(shock, self.step), self.unseen, steps):
            yield torch.cat([start.T, walked.T], 1).T


@dataclass(frozen=True)
class _Noisy:
    """Values [cause, age, n] with the variance of their Poisson noise, and a `bound` on that variance."""

    values: Tensor
    noise: Tensor
    bound: Tensor
    known: Tensor

    def last(self, periods: int) -> "_Noisy":
        return _Noisy(*(part[..., -periods:] for part in (self.values, self.noise, self.bound, self.known)))

    def changes(self, lag: int) -> "_Noisy":
        both = self.known[..., lag:] & self.known[..., :-lag]
        noise, bound = ((part[..., lag:] + part[..., :-lag]) * both for part in (self.noise, self.bound))
        return _Noisy((self.values[..., lag:] - self.values[..., :-lag]) * both, noise, bound, both)

    def beyond_noise(self) -> Tensor:
        return _mean(self.values.square() - self.noise, self.known).clamp(min=0)

    def noise_limit(self) -> Tensor:
        """Return how large noise alone can make `beyond_noise`, by the Laurent-Massart bound."""
        count = self.known.sum(-1, keepdim=True)
        spread = self.bound.norm(dim=-1, keepdim=True) * _PROOF**0.5
        spread = spread + self.bound.amax(-1, keepdim=True) * _PROOF
        return (_mean(self.bound - self.noise, self.known) + 2 * spread / count).where(count > 0, torch.inf)


def _thresholded_variance(variance: Tensor, noise_limit: Tensor, ordinary: float) -> Tensor:
    """Cut a variance to the `ordinary` one up to the `noise_limit`, and keep it whole from twice that on."""
    return variance.minimum((variance * (variance / noise_limit - 1).clamp(0, 1)).clamp(min=ordinary))


def _as_rows(draws: Tensor) -> Tensor:
    """Turn [cause, age, draw] into [draw, series], with the same covariance and no more draws than series."""
    rows = draws.flatten(0, 1).T
    return torch.linalg.qr(rows, mode="r").R if rows.shape[0] > rows.shape[1] else rows


def _start(residuals: _Noisy, jump_off: str) -> Tensor:
    """Return the past residuals [cause, age, draw] that make the error of the starting level."""
    latest = residuals.noise.gather(2, last_known(residuals.known)[..., -1:].clamp(min=0))
    if jump_off == "observed":
        return unit(residuals.values) * latest.sqrt()
    recent = residuals.last(_RECENT)
    misfit = _thresholded_variance(recent.beyond_noise(), recent.noise_limit(), _ORDINARY_START)
    if jump_off == "smoothed":
        # It is no further off than the fit, or than the last year's rate would be.
        misfit = misfit.minimum(latest)
    return unit(recent.values) * misfit.sqrt()


def _walk(
    fitted: Tensor, residuals: _Noisy, weight: Tensor, ordinary: float, with_trend: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the past changes [cause, age, draw] that make one period's shock, those of the fitted rates
    alone, and the share [cause, age] of the latter that is credible."""
    span = fitted.shape[2] - 1
    lag = max(1, min(_LONGEST_LAG, span // _PERIODS_PER_LAG))
    changes = residuals.changes(lag)
    # A series with no two observations that far apart has only its fitted changes to go by.
    usable = changes.known | ~changes.known.any(2, keepdim=True)
    fitted_change = fitted[..., lag:] - fitted[..., :-lag]
    fitted_change = (fitted_change - _mean(fitted_change, usable)) * usable

    # Taking out the drift takes the share lag / span of a random walk's variance with it.
    periods = lag * (1 - lag / span)
    trend = _mean(fitted_change.square(), usable) / periods
    misfit = changes.beyond_noise() / lag
    # A fit of high rank follows the noise where deaths are few. So no series may be more volatile than
    # the observed changes, less their noise, show for it or on average for its cause.
    own = replace(changes, values=fitted_change + changes.values).beyond_noise() / periods
    most = own.maximum(_mean(own.mT, weight.mT))
    thresholded = partial(
        _thresholded_variance, noise_limit=changes.noise_limit() / periods, ordinary=ordinary
    )
    credible = (thresholded(trend) / trend).where(trend > 0, 1.0).sqrt()
    of_trend = unit(fitted_change) * trend.sqrt()
    if with_trend:
        both = torch.cat([of_trend, unit(changes.values) * misfit.sqrt()], 2)
        step = unit(both) * thresholded((trend + misfit).minimum(most)).sqrt()
    else:
        step = unit(changes.values) * thresholded(misfit.minimum(most)).sqrt()
    return step, of_trend * credible, credible[..., 0]


def _hidden_walk(shown: Tensor, deaths: Tensor, periods: int, year_step: int) -> Tensor:
    """Return what a small population's shocks lack of an ordinary change in all its rates.

    The result is one draw [cause, age, 1] for all series alike, or none. The shocks are `shown` [cause, age,
    draw], and `deaths` are [cause, age, 1].
    """
    hidden = (periods / deaths[-1].sum() - 1 / _ENOUGH_DEATHS).clamp(max=_COMMON_STEP * year_step)
    lacking = hidden - _mean(shown[-1].T, deaths[-1].T).square().sum()
    return lacking.sqrt().expand_as(deaths) if lacking > 0 else deaths[..., :0]


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    """Return the weighted mean over the last axis, and zero where nothing has weight."""
    total = weight.sum(-1, keepdim=True)
    return ((values * weight).sum(-1, keepdim=True) / total).where(total > 0, 0.0)
