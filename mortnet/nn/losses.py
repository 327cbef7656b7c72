"""Losses of log central death rates, given deaths and exposures.

Each is minus twice a log-likelihood, plus a constant, so penalties and intervals have one scale for them all.
"""

import math
from typing import Literal

import torch
from torch import Tensor

from mortnet.errors import MortnetError
from mortnet.kernels.likelihood import Counts, initial_exposure, log1p_exp, x_log_y

Reduction = Literal["sum", "none"]

# Beyond this log rate, which no table has, the Poisson loss continues the exponential as a line.
_LINEAR_FROM = 15.0
# The logit is infinite at a central rate of 2, so from this log rate on it is continued as a line.
_LINEAR_LOGIT_FROM = math.log(1.99)
# Below this dispersion a difference of log gamma functions loses more digits than Stirling's series does.
_STIRLING_BELOW = 0.01
# The log dispersion is clamped to this size, since a line search may try extreme values.
_LOG_DISPERSION_LIMIT = 30.0


def poisson_deviance(
    log_rate: Tensor, deaths: Tensor, exposure: Tensor, reduction: Reduction = "sum"
) -> Tensor:
    """Return the Poisson deviance 2 sum (D log(D / mu) - D + mu), with mu = exposure * exp(log_rate).

    This is the default `Model.loss`. It stays finite and increasing at extreme log rates, which a line search
    may try. A cell without exposure adds nothing. The term D log D has an infinite derivative at D = 0, so
    its gradient there is set to zero. That term does not depend on any parameter.

    Args:
        log_rate: The log central death rates, with any axes.
        deaths: The deaths, which broadcast to them.
        exposure: The central exposures in person-years, likewise.
        reduction: `sum` gives a scalar, and `none` the loss of each cell.

    Returns:
        The deviance.

    Example:
        >>> deaths = torch.tensor([3.0, 0.0])
        >>> poisson_deviance(torch.zeros(2), deaths, exposure=torch.tensor(3.0)).item()
        6.0
    """
    log_rate, deaths, exposure = _exposed(log_rate, deaths, exposure)
    clamped = log_rate.clamp(max=_LINEAR_FROM)
    expected = exposure * clamped.exp() * (1 + (log_rate - clamped))
    counts = Counts(deaths, exposure, torch.ones_like(deaths), binomial=False)
    return _reduced(counts.deviance(log_rate, expected), reduction)


def binomial_deviance(
    log_rate: Tensor, deaths: Tensor, exposure: Tensor, reduction: Reduction = "sum"
) -> Tensor:
    """Return the binomial deviance 2 sum (D log(D / N q) + (N - D) log((N - D) / (N - N q))).

    As in the age-period-cohort models, the initial exposure is N = exposure + D / 2, and a central rate m
    stands for the probability q = m / (1 + m / 2). Where that would leave nobody, up to half a person
    survives. Zeros are treated as by `poisson_deviance`.

    Args:
        log_rate: The log central death rates, with any axes.
        deaths: The deaths, which broadcast to them.
        exposure: The central exposures in person-years, likewise.
        reduction: `sum` gives a scalar, and `none` the loss of each cell.

    Returns:
        The deviance.

    Example:
        >>> rate = torch.tensor(0.1)
        >>> round(binomial_deviance(rate.log(), torch.tensor(15.0), torch.tensor(100.0)).item(), 2)
        2.17
    """
    log_rate, deaths, exposure = _exposed(log_rate, deaths, exposure)
    clamped = log_rate.clamp(max=_LINEAR_LOGIT_FROM)
    half = clamped.exp() / 2
    logit = clamped - (-half).log1p() + (log_rate - clamped) / (1 - half)
    counts = Counts(deaths, initial_exposure(deaths, exposure), torch.ones_like(deaths), binomial=True)
    return _reduced(counts.deviance(logit), reduction)


def negative_binomial_loss(
    log_rate: Tensor,
    deaths: Tensor,
    exposure: Tensor,
    dispersion: Tensor | float,
    reduction: Reduction = "sum",
) -> Tensor:
    """Return the negative binomial loss 2 sum (log Poisson(D; D) - log NB(D; mu, phi)).

    The deaths have the mean mu = exposure * exp(log_rate) and the variance mu + phi mu^2. The loss keeps
    every term in phi, so phi can be learnt. It becomes `poisson_deviance` as phi goes to zero, and treats
    zeros in the same way.

    Args:
        log_rate: The log central death rates, with any axes.
        deaths: The deaths, which broadcast to them.
        exposure: The central exposures in person-years, likewise.
        dispersion: phi, which is positive: a number, or a tensor that broadcasts to the rates.
        reduction: `sum` gives a scalar, and `none` the loss of each cell.

    Returns:
        The loss.

    Example:
        >>> loss = negative_binomial_loss(torch.zeros(1), torch.zeros(1), torch.ones(1), dispersion=1)
        >>> round(loss.item(), 3)
        1.386
    """
    if not isinstance(dispersion, Tensor):
        dispersion = log_rate.new_full((), _positive(dispersion))
    log_rate, deaths, exposure = _exposed(log_rate, deaths, exposure)
    has_exposure = exposure > 0
    log_excess = log_rate + (dispersion * exposure.where(has_exposure, 1.0)).log()
    spread = (deaths + 1 / dispersion) * log1p_exp(log_excess) - _log_rising(deaths, dispersion)
    cells = _log_ratio_term(log_rate, deaths, exposure) - deaths + spread * has_exposure
    return 2 * _reduced(cells, reduction)


class NegativeBinomialLoss(torch.nn.Module):
    """`negative_binomial_loss` with a dispersion that is learnt, through the parameter `log_dispersion`.

    Args:
        dispersion: The dispersion to start from.
        shape: The shape of the dispersions, which broadcasts to the rates: `(ages, 1)` gives each age one.

    Example:
        >>> loss = NegativeBinomialLoss(dispersion=1.0)
        >>> round(loss(torch.zeros(1), deaths=torch.zeros(1), exposure=torch.ones(1)).item(), 3)
        1.386
    """

    def __init__(self, dispersion: float = 0.01, shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.log_dispersion = torch.nn.Parameter(torch.full(shape, math.log(_positive(dispersion))))

    @property
    def dispersion(self) -> Tensor:
        """The dispersion phi, by which the variance of the deaths is mu + phi mu^2."""
        return self.log_dispersion.clamp(-_LOG_DISPERSION_LIMIT, _LOG_DISPERSION_LIMIT).exp()

    def forward(
        self, log_rate: Tensor, deaths: Tensor, exposure: Tensor, reduction: Reduction = "sum"
    ) -> Tensor:
        """Return `negative_binomial_loss` at the current dispersion."""
        return negative_binomial_loss(
            log_rate, deaths, exposure, self.dispersion.to(log_rate.dtype), reduction
        )


def _exposed(log_rate: Tensor, deaths: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the three arguments with zeros in the cells without exposure, where they may be NaN."""
    has_exposure = exposure > 0
    return (
        log_rate.where(has_exposure, 0.0),
        deaths.where(has_exposure, 0.0),
        exposure.where(has_exposure, 0.0),
    )


def _log_ratio_term(log_rate: Tensor, deaths: Tensor, exposure: Tensor) -> Tensor:
    """Return D log(D / mu), in two terms so that its derivative in both D and the rate is right at D = 0."""
    return x_log_y(deaths, deaths / exposure.where(exposure > 0, 1.0)) - deaths * log_rate


def _log_rising(deaths: Tensor, dispersion: Tensor) -> Tensor:
    """Return log Gamma(D + r) - log Gamma(r) - D log r, with r = 1 / dispersion."""
    size = 1 / dispersion
    exact = (deaths + size).lgamma() - size.lgamma() - deaths * size.log()
    large = size.where(dispersion < _STIRLING_BELOW, 1 / _STIRLING_BELOW)
    series = (deaths + large - 0.5) * (deaths / large).log1p() - deaths
    series = series + _stirling_remainder(deaths + large) - _stirling_remainder(large)
    return series.where(dispersion < _STIRLING_BELOW, exact)


def _stirling_remainder(argument: Tensor) -> Tensor:
    inverse = 1 / argument
    return inverse / 12 - inverse**3 / 360


def _positive(dispersion: float) -> float:
    if not dispersion > 0:
        raise MortnetError(f"the dispersion must be positive, not {dispersion}")
    return dispersion


def _reduced(cells: Tensor, reduction: Reduction) -> Tensor:
    if reduction not in ("sum", "none"):
        raise MortnetError(f"the reduction must be sum or none, not {reduction!r}")
    return cells.sum() if reduction == "sum" else cells
