"""Multinomial logistic regression on polynomials in time, by Newton's method.

Each age is a small problem of its own. A slope that all ages share is found from the Schur complement of
their levels.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.progress import Progress, Solver
from mortnet.nn.implicit import root

# Armijo's condition: a step must deliver this share of the fall that the gradient promises.
_ARMIJO_SHARE = 1e-4
# A step may be halved this often to meet that condition.
_HALVINGS = 40


@dataclass(frozen=True)
class Multinomial:
    """A batch of deaths and survivors, with a weak prior that pulls some log odds towards a given value."""

    #: The deaths and whether they are known, each [member, age, cause, year]. Where a cause is not known, the
    #: cell holds only the other causes and the survivors.
    deaths: Tensor
    known: Tensor
    #: The prior counts as this many deaths [member, age, cause, year] at these log odds
    #: [member, age, cause, 1].
    prior_deaths: Tensor
    prior_log_odds: Tensor
    survivors: Tensor  # [member, age, 1, year]
    powers: Tensor  # [member, 1, power, year]

    def take(self, members: Tensor | slice) -> "Multinomial":
        return Multinomial(*(getattr(self, field.name)[members] for field in fields(self)))

    @property
    def at_risk(self) -> Tensor:
        return self.survivors + self.deaths.sum(2, keepdim=True)

    def probabilities(self, link: Tensor) -> Tensor:
        odds = link.exp().where(self.known, 0.0)
        return odds / (1 + odds.sum(2, keepdim=True))

    def prior_expected(self, link: Tensor) -> Tensor:
        """Return the deaths that the prior's exposure expects at this link."""
        return (self.prior_deaths * (link - self.prior_log_odds).exp()).where(self.prior_deaths > 0, 0.0)

    def deviance(self, link: Tensor) -> Tensor:
        """Return the deviance [member], without the prior."""
        dying = self.probabilities(link)
        expected = self.at_risk * torch.cat([dying, 1 - dying.sum(2, keepdim=True)], 2)
        seen = torch.cat([self.deaths, self.survivors], 2)
        return 2 * (seen * (seen / expected).log()).where(seen > 0, 0.0).sum((1, 2, 3))


def fit_multinomial(
    outcomes: Multinomial, start: Tensor, shared_slope: bool, tolerance: float, max_iterations: int
) -> Solver[tuple[Tensor, Tensor, Tensor]]:
    """Return the coefficients [member, age, cause, power], whether each member converged, and its steps."""
    coefficients = start.clone()
    running = torch.arange(len(start), device=start.device)
    converged = running < 0
    iterations = torch.zeros_like(running)

    def current() -> tuple[Tensor, Tensor, Tensor]:
        return coefficients, converged, iterations

    for iteration in range(1, max_iterations + 1):
        link = coefficients[running] @ outcomes.powers
        step, fall = _newton_step(outcomes, link, shared_slope)
        done = fall <= tolerance**2
        length = torch.ones_like(fall)
        for _ in range(_HALVINGS):
            trial = length[:, None, None, None] * step
            good = done | (_change(outcomes, link, trial @ outcomes.powers) <= -_ARMIJO_SHARE * length * fall)
            if good.all():
                break
            length = length.where(good, length / 2)
        coefficients[running] += trial.where(good[:, None, None, None], 0.0)
        converged[running] = done
        iterations[running] = iteration
        going = nonzero_indices(good & ~done)
        loss = outcomes.deviance(link).mean()
        left = len(going)
        change = fall.abs().max().sqrt()
        yield Progress("multinomial", loss, change, len(start) - left, len(start), iterate=current)
        if not left:
            break
        running = running[going]
        outcomes = outcomes.take(going)
    return current()


def with_gradients(outcomes: Multinomial, coefficients: Tensor, shared_slope: bool) -> Tensor:
    """Return the best coefficients [member, age, cause, power], made differentiable in the outcomes."""
    with torch.no_grad():
        _, hessian = _derivatives(outcomes, coefficients @ outcomes.powers)

    def slope(point: Tensor) -> list[Tensor]:
        return [-_derivatives(outcomes, point @ outcomes.powers)[0]]

    return root(slope, [coefficients], lambda cotangent: [_solved(hessian, cotangent, shared_slope)])[0]


def _newton_step(outcomes: Multinomial, link: Tensor, shared_slope: bool) -> tuple[Tensor, Tensor]:
    """Return Newton's step, and its squared length in standard errors."""
    ascent, hessian = _derivatives(outcomes, link)
    step = _solved(hessian, ascent, shared_slope)
    return step, (step * ascent).sum((1, 2, 3))


def _derivatives(outcomes: Multinomial, link: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log-likelihood's gradient [member, age, cause, power], and minus each age's Hessian.

    The Hessian's rows and columns are by power and then by cause.
    """
    probabilities = outcomes.probabilities(link)
    prior_expected = outcomes.prior_expected(link)
    powers = outcomes.powers
    expected = outcomes.at_risk * probabilities
    ascent = powers @ (outcomes.deaths + outcomes.prior_deaths - expected - prior_expected).mT
    spread = (powers[:, :, :, None] * probabilities[:, :, None]).flatten(2, 3)
    own = (powers[:, :, :, None] * powers[:, :, None]).flatten(2, 3) @ (expected + prior_expected).mT
    own = torch.diag_embed(own.unflatten(2, 2 * powers.shape[2:3])).transpose(3, 4).flatten(4).flatten(2, 3)
    return ascent.mT, own - (spread * outcomes.at_risk) @ spread.mT


def _solved(hessian: Tensor, vector: Tensor, shared_slope: bool) -> Tensor:
    """Apply the inverse Hessian to a vector [member, age, cause, power], with any slope that ages share."""
    _, ages, causes, _ = vector.shape
    right = vector.mT.flatten(2)[..., None]
    if shared_slope:
        level = slice(causes)
        slope = slice(causes, None)
        both = torch.cat([hessian[..., level, slope], right[..., level, :]], 3)
        solved = torch.linalg.solve_ex(hessian[..., level, level], both).result
        rest = (
            torch.cat([hessian[..., slope, slope], right[..., slope, :]], 3)
            - hessian[..., slope, level] @ solved
        )
        common = torch.linalg.solve_ex(*rest.sum(1, keepdim=True).tensor_split([causes], 3)).result
        step = torch.cat([solved[..., -1:] - solved[..., :-1] @ common, common.expand(-1, ages, -1, -1)], 2)
    else:
        step = torch.linalg.solve_ex(hessian, right).result
    return step.unflatten(2, (-1, causes))[..., 0].mT


def _change(outcomes: Multinomial, link: Tensor, moved: Tensor) -> Tensor:
    """Return the change in minus the log-likelihood, without the rounding of a difference of two values."""
    growth = moved.expm1().where(outcomes.known | (outcomes.prior_deaths > 0), 0.0)
    total = outcomes.at_risk * (outcomes.probabilities(link) * growth).sum(2, keepdim=True).log1p()
    own = outcomes.prior_expected(link) * growth - (outcomes.deaths + outcomes.prior_deaths) * moved
    return total.sum((1, 2, 3)) + own.sum((1, 2, 3))
