"""The Poisson likelihood of an experience against its reference, and Laplace's approximation to a posterior.

    log(deaths / expected) = f(age) + g(year) + the sum over a group's levels of (b + u(age) c)

The effects are one vector: f, g, every level's b, and every level's c. Without rating factors there is one
group and no level.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mortnet.errors import MortnetError
from mortnet.nn.implicit import minimiser

_TOLERANCE = 1e-9
_MAX_STEPS = 100


class Posterior(NamedTuple):
    """A normal posterior of effects that are `prior` times standard normal weights."""

    prior: Tensor
    #: The mode of the weights.
    weights: Tensor
    #: A root [effect, draw] of the covariance of the effects.
    root: Tensor
    #: The log of the marginal likelihood, up to a constant.
    evidence: float


@dataclass(frozen=True)
class Counts:
    """The actual and expected deaths of each group of members, with the design of the rating factors."""

    deaths: Tensor  # [group, age, year]
    expected: Tensor  # [group, age, year]
    #: Ones [group, level] where a group has a level of a rating factor.
    membership: Tensor
    #: u [age].
    age_term: Tensor

    def split(self, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return f [age, ...], g [year, ...], and b and c [2, level, ...]."""
        _, ages, years = self.deaths.shape
        by_age, by_year, by_level = effects.tensor_split([ages, ages + years])
        return by_age, by_year, by_level.unflatten(0, (2, self.membership.shape[1]))

    def link(self, effects: Tensor) -> Tensor:
        """Return the log ratio [group, age, year] of the fitted deaths to the expected ones."""
        by_age, by_year, by_level = self.split(effects)
        level, slope = by_level @ self.membership.T
        return (by_age + level[:, None] + slope[:, None] * self.age_term)[..., None] + by_year

    def log_posterior(self, prior: Tensor, weights: Tensor) -> Tensor:
        """Return the log posterior, up to a constant, of the effects `prior @ weights`."""
        link = self.link(prior @ weights)
        return (self.deaths * link - self.expected * link.exp()).sum() - weights.square().sum() / 2

    def laplace(self, prior: Tensor) -> Posterior:
        """Find the posterior by Newton's method. It carries no gradients."""
        counts = replace(self, deaths=self.deaths.detach(), expected=self.expected.detach())
        weights = prior.new_zeros(prior.shape[1])
        for _ in range(_MAX_STEPS):
            fitted = counts.expected * counts.link(prior @ weights).exp()
            score = prior.T @ counts._sums(counts.deaths - fitted) - weights
            root = counts._precision_root(prior, fitted)
            move = torch.cholesky_solve(score[:, None], root)[:, 0]
            if score @ move < _TOLERANCE:
                evidence = counts.log_posterior(prior, weights) - root.diag().log().sum()
                spread = torch.linalg.solve_triangular(root, prior.T, upper=False).T
                return Posterior(prior, weights, spread, float(evidence))
            # No effect moves by more than a half in a step.
            weights = weights + move / (2 * (prior @ move).abs().max()).clamp(min=1)
        raise MortnetError("the ratio to the reference did not converge; check the units of the exposures")

    def mode(self, found: Posterior) -> Tensor:
        """Return the mode of the weights that `laplace` found, as a differentiable function of the counts."""
        return minimiser(lambda weights: -self.log_posterior(found.prior, weights), [found.weights])[0]

    def evidence(self, prior: Tensor, mode: Tensor) -> Tensor:
        """Return the `Posterior.evidence`, as a differentiable function of the counts and the mode."""
        fitted = self.expected * self.link(prior @ mode).exp()
        return self.log_posterior(prior, mode) - self._precision_root(prior, fitted).diag().log().sum()

    def _sums(self, cells: Tensor) -> Tensor:
        """Return the sum [effect] of the values [group, age, year] in the cells that each effect bears on."""
        by_age = cells.sum(2)
        by_level = self._powers @ by_age.T @ self.membership
        return torch.cat([by_age.sum(0), cells.sum((0, 1)), by_level.flatten()])

    @property
    def _powers(self) -> Tensor:
        """What b and c are multiplied by [2, age]."""
        return torch.stack([torch.ones_like(self.age_term), self.age_term])

    def _precision_root(self, prior: Tensor, fitted: Tensor) -> Tensor:
        """Return the Cholesky factor of the weights' precision, at these fitted deaths."""
        powers = self._powers
        membership = self.membership
        cells = fitted.sum(0)
        by_age = fitted.sum(2)
        with_age = (powers[:, None] * (membership.T @ by_age)).flatten(0, 1)
        with_year = (membership.T @ torch.einsum("pa,gay->pgy", powers, fitted)).flatten(0, 1)
        pairs = torch.einsum("pa,qa,ga->pqg", powers, powers, by_age)
        with_level = (membership.T * pairs[:, :, None]) @ membership
        information = torch.cat(
            [
                torch.cat([cells.sum(1).diag(), cells, with_age.T], 1),
                torch.cat([cells.T, cells.sum(0).diag(), with_year.T], 1),
                torch.cat([with_age, with_year, with_level.transpose(1, 2).flatten(0, 1).flatten(1)], 1),
            ]
        )
        return torch.linalg.cholesky(prior.T @ information @ prior + prior.new_ones(prior.shape[1]).diag())
