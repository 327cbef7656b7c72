"""Poisson and binomial likelihoods of death counts, in their canonical links."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

# Above this, softplus returns its argument; torch's default of 20 would cost digits.
_LINEAR_SOFTPLUS = 40
#: The limit on the size of a log rate. It only keeps a diverging trend finite, which has its own warning.
LOG_LIMIT = 100.0


@dataclass(frozen=True)
class Counts:
    """Deaths as Poisson(exposure * exp(link)), or if `binomial` as Binomial(exposure, sigmoid(link)).

    All are [member, age, year] and finite. A cell without weight has no deaths and no exposure.
    """

    deaths: Tensor
    exposure: Tensor
    weight: Tensor
    binomial: bool

    def take(self, members: Tensor | slice) -> Self:
        """Return the counts of these members."""
        return replace(
            self, deaths=self.deaths[members], exposure=self.exposure[members], weight=self.weight[members]
        )

    def only(self, cells: Tensor) -> Self:
        """Return the counts with no weight outside these cells."""
        return replace(
            self, deaths=self.deaths * cells, exposure=self.exposure * cells, weight=self.weight * cells
        )

    def link_of(self, share: Tensor) -> Tensor:
        """Return the link at which this share of the exposure dies."""
        return share.logit() if self.binomial else share.log()

    def expected(self, link: Tensor) -> Tensor:
        return self.exposure * (link.sigmoid() if self.binomial else link.exp())

    def variance(self, link: Tensor, expected: Tensor) -> Tensor:
        return expected * (-link).sigmoid() if self.binomial else expected

    def cost(self, link: Tensor, expected: Tensor) -> Tensor:
        """Return the part of minus the log-likelihood that depends on the link, before weighting."""
        total = self.exposure * log1p_exp(link) if self.binomial else expected
        return total.addcmul(self.deaths, link, value=-1)

    def least_cost(self) -> Tensor:
        """Return the cost of a perfect fit."""
        deaths = self.deaths
        exposure = self.exposure.where(self.exposure > 0, 1.0)
        own = -x_log_y(deaths, deaths / exposure)
        if not self.binomial:
            return own + deaths
        return own - x_log_y(self.exposure - deaths, 1 - deaths / exposure)

    def deviance(self, link: Tensor, expected: Tensor | None = None) -> Tensor:
        """Return the deviance of each cell, before weighting. A caller may have the `expected` deaths."""
        excess = self.cost(link, self.expected(link) if expected is None else expected) - self.least_cost()
        # Rounding can take a perfect fit below zero, where a plain clamp would remove its curvature.
        return 2 * (excess - excess.detach().clamp(max=0))

    def residuals(self, link: Tensor) -> Tensor:
        """Return the deviance residuals, whose squares sum to the weighted deviance."""
        squares = self.weight * self.deviance(link)
        # A root has no derivative at zero.
        size = squares.where(squares != 0, 1.0).sqrt() * (squares != 0)
        return size.copysign(self.deaths - self.expected(link))

    def log_likelihood(self, link: Tensor) -> Tensor:
        """Return the weighted log-likelihood [member]."""
        if self.binomial:
            # Rounded, as in StMoMo, so that the figures can be compared with its own.
            trials = self.exposure.round()
            deaths = self.deaths.round()
            constant = (trials + 1).lgamma() - (deaths + 1).lgamma() - (trials - deaths + 1).lgamma()
        else:
            constant = x_log_y(self.deaths, self.exposure) - (self.deaths + 1).lgamma()
        return (self.weight * (constant - self.cost(link, self.expected(link)))).sum((1, 2))


def x_log_y(x: Tensor, y: Tensor) -> Tensor:
    """Return x log y, and zero where x is zero. Unlike torch's `xlogy`, it has finite gradients there."""
    return x.xlogy(y.where(x != 0, 1.0))


def log1p_exp(values: Tensor) -> Tensor:
    """Return log(1 + exp(values)) without overflow."""
    return softplus(values, threshold=_LINEAR_SOFTPLUS)


def initial_exposure(deaths: Tensor, exposure: Tensor) -> Tensor:
    """Return the initial exposure E + D/2. Where that would leave nobody, up to half a person survives."""
    return (exposure + deaths / 2).where(deaths < 2 * exposure, deaths + (deaths / 2).clamp(max=0.5))


def to_rates(log_rate: Tensor) -> Tensor:
    """Return the rates of these log rates, limited so that they stay finite."""
    return log_rate.clamp(-LOG_LIMIT, LOG_LIMIT).exp_()


def log_central_rate(link: Tensor, binomial: bool) -> Tensor:
    """Return the log central death rate at this link.

    With initial exposure E + D/2, a binomial probability q is the central rate q / (1 - q/2).
    """
    return -torch.logaddexp(-link, link.new_tensor(0.5).log()) if binomial else link
