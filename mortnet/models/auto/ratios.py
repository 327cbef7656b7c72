"""A Kalman filter that estimates each population's ratio to its pool:

    deaths(x, t) ~ Poisson(exposure(x, t) pool(x, t) exp(lasting(x, t) + passing(x, t)))

Both parts are smooth over age, and narrow at the oldest ages. The lasting part is a random walk with a damped
slope, and slowly reverts to zero. The sexes of a region are filtered together, since their ratios are alike.

How far a population strays is its activity, a factor on all the standard deviations below. Each of a few
values counts by its marginal likelihood, and by how common it is among the populations. The sizes were chosen
by the errors from origins before those that docs/benchmarks.md reports.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.kernels.batching import CACHE_BYTES, chunks
from mortnet.trend.age_dynamics import AgeCovariance
from mortnet.trend.dynamics import slope_basis

_ACTIVITY = (0.4, 1.0, 2.5, 6.0)
_FIRST = AgeCovariance(0.1, 0.12, 20, 0.04)
_WALK = AgeCovariance(0.002, 0.006, 15)
_PASSING = AgeCovariance(0.01, 0.015, 15)
_SLOPE = AgeCovariance(0.001, 0.0005, 15)
# The share of the lasting part, of the passing one and of the slope that outlasts a year.
_PERSISTENCE = (0.985, 0.8, 0.9)
# The number of age patterns in the passing part and in the slope.
_PATTERNS = (5, 3)
# The correlation between the ratios of a region's two sexes.
_BETWEEN_SEXES = 0.7
#: The standard deviation of a log rate about the smooth ratio.
ROUGHNESS = 0.025
_KNOT_SPACING = 9.0
# Between these ages the ratios narrow to this share.
_NARROWING = (55.0, 95.0)
_NARROWEST = 0.2
_FEW_DEATHS = 20.0
_LEAST_DEATHS = 1e-9
# The first year is linearised this many times, since the prior may be far off.
_FIRST_ROUNDS = 3
_MIXING_ROUNDS = 20
# A year's update works on about this many arrays of the size of a covariance.
_COPIES = 8


@dataclass(frozen=True)
class RatioDynamics:
    """The state space model of one region's ratios, at activity 1."""

    transition: Tensor  # [state, state]
    #: The two maps that in turn take a state to log ratios: [sex and knot, state] and
    #: [sex and age, sex and knot].
    at_knots: Tensor
    basis: Tensor
    #: The covariance of the first state, and of one period's changes.
    prior: Tensor
    change: Tensor

    @classmethod
    def of(cls, middle: Tensor, step: int, sexes: int) -> "RatioDynamics":
        knots, basis = slope_basis(middle, _KNOT_SPACING)
        old = ((middle - _NARROWING[0]) / (_NARROWING[1] - _NARROWING[0])).clamp(0, 1)
        passing, slope = (
            _leading(spread.matrix(knots), count)
            for spread, count in zip((_PASSING, _SLOPE), _PATTERNS, strict=True)
        )
        ones = [part.new_ones(part.shape[-1]).diag() for part in (knots, passing, slope)]
        persistence = [share**step for share in _PERSISTENCE]
        transition = torch.block_diag(*(share * one for share, one in zip(persistence, ones, strict=True)))
        transition[: len(knots), -slope.shape[1] :] = step * slope
        renewed = [(1 - share**2) * one for share, one in zip(persistence[1:], ones[1:], strict=True)]
        apart = middle.new_ones(sexes).diag()
        alike = _BETWEEN_SEXES + (1 - _BETWEEN_SEXES) * apart
        parts = (
            (apart, transition),
            (apart, torch.cat([ones[0], passing, 0 * slope], 1)),
            (apart, basis * (1 - (1 - _NARROWEST) * old)[:, None]),
            (alike, torch.block_diag(_FIRST.matrix(knots), *ones[1:])),
            (alike, torch.block_diag(step * _WALK.matrix(knots), *renewed)),
        )
        return cls(*(torch.kron(outer, inner.contiguous()) for outer, inner in parts))

    @property
    def slopes(self) -> Tensor:
        """The positions of the states that move others."""
        return (self.transition != self.transition.diagonal().diag()).any(0).nonzero()[:, 0]

    @property
    def design(self) -> Tensor:
        return self.basis @ self.at_knots


def _leading(covariance: Tensor, count: int) -> Tensor:
    """Return the `count` leading patterns of a covariance."""
    return covariance_root(covariance)[:, -count:]


def covariance_root(covariance: Tensor) -> Tensor:
    """Return a root [..., variable, draw] of a covariance, which may be singular.

    The largest pattern is last.
    """
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp(min=0).sqrt()[..., None, :]


@dataclass(frozen=True)
class Ratios:
    """The filtered ratios of some regions."""

    #: The log ratios [region, sex, age, time], as filtered after each year and then as forecast.
    log_ratio: Tensor
    #: The covariance [region, state, state] of the last year's state.
    covariance: Tensor
    activity: Tensor  # [region]


def follow_ratios(deaths: Tensor, expected: Tensor, dynamics: RatioDynamics, steps: int) -> Ratios:
    """Filter and forecast the ratios of `deaths` to `expected` deaths, each [region, sex, age, year].

    No death is expected in a cell without data.
    """
    shape = deaths.shape[:3]
    activity = deaths.new_tensor(_ACTIVITY)
    parts = [
        _filter(deaths[part].flatten(1, 2), expected[part].flatten(1, 2), dynamics, activity)
        for part in chunks(
            len(deaths), _COPIES * len(activity) * dynamics.prior.nbytes, deaths.device, CACHE_BYTES
        )
    ]
    states, covariance, evidence = (torch.cat(column, 1) for column in zip(*parts, strict=True))
    common = torch.ones_like(activity)[:, None]
    for _ in range(_MIXING_ROUNDS):
        weight = (evidence + common.log()).softmax(0)
        common = weight.sum(1, keepdim=True) + 0.5
    path = [(weight[..., None, None] * states).sum(0)]
    for _ in range(steps):
        path.append(dynamics.transition @ path[-1][..., -1:])
    gap = states[..., -1:] - path[0][..., -1:]
    return Ratios(
        (dynamics.design @ torch.cat(path, 2)).view(*shape, -1),
        (weight[..., None, None] * (covariance + gap * gap.mT)).sum(0),
        (activity.log() @ weight).exp(),
    )


def _filter(
    deaths: Tensor, expected: Tensor, dynamics: RatioDynamics, activity: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the filter for each [activity, region].

    Return the states [..., state, year], the last covariance, and the log of the marginal likelihood. The
    update is made at the knots, so its cost hardly depends on the number of ages.
    """
    move = dynamics.transition
    read = dynamics.at_knots
    basis = dynamics.basis
    scale = activity.square()[:, None, None, None]
    design = dynamics.design
    state = deaths.new_zeros(len(activity), len(deaths), len(move), 1)
    covariance = (scale * dynamics.prior).repeat(1, len(deaths), 1, 1)
    evidence = state[..., 0, 0]
    states = []
    change = scale * dynamics.change
    persistence = move.diagonal()
    slopes = dynamics.slopes
    push = (move - persistence.diag())[:, slopes]
    one = deaths.new_ones(len(read)).diag()
    pairs = (basis[:, :, None] * basis[:, None]).flatten(1)
    for year, (dead, usual) in enumerate(zip(deaths.unbind(2), expected.unbind(2), strict=True)):
        if year:
            state = (state.mT @ move.T).mT
            # The transition is diagonal but for the slopes' few columns, so it is not multiplied out.
            pushed = covariance[..., slopes]
            pushed = (persistence[:, None] * pushed + push @ pushed[..., slopes, :] / 2).flatten(0, 1)
            covariance.mul_(persistence[:, None] * persistence).add_(change)
            both = push.expand_as(pushed)
            covariance.flatten(0, 1).baddbmm_(torch.cat([pushed, both], 2), torch.cat([both, pushed], 2).mT)
        spread = covariance @ read.T
        link = state[..., 0] @ design.T
        variance = read @ spread
        mode = link
        for _ in range(1 if year else _FIRST_ROUNDS):
            target, precision = _linearised(dead, usual, mode)
            information = (precision @ pairs).unflatten(-1, one.shape)
            factors = torch.linalg.lu_factor_ex((information @ variance).add_(one))[:2]
            pull = torch.linalg.lu_solve(*factors, ((precision * (target - link)) @ basis)[..., None])
            mode = link + (variance @ pull)[..., 0] @ basis.T
        state = state + spread @ pull
        gain = torch.linalg.lu_solve(*factors, information)
        gained = (spread @ (gain + gain.mT)).flatten(0, 1)
        covariance.flatten(0, 1).baddbmm_(gained, spread.flatten(0, 1).mT, alpha=-0.5)
        fitted = usual * mode.exp()
        ratio = (dead / fitted.clamp(min=_LEAST_DEATHS)).where(dead > 0, 1.0)
        misfit = (dead * ratio.log() - dead + fitted) / (1 + ROUGHNESS**2 * dead)
        size = factors[0].diagonal(0, -2, -1).abs().log().sum(-1)
        evidence = evidence - misfit.sum(-1) - ((pull.mT @ variance @ pull)[..., 0, 0] + size) / 2
        states.append(state)
    return torch.cat(states, -1), covariance, evidence


def _linearised(deaths: Tensor, expected: Tensor, log_ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the precision of a normal approximation to the Poisson likelihood.

    Where the deaths are many or far from the fit, the likelihood is expanded halfway to them.
    """
    fitted = (expected * log_ratio.exp()).clamp(min=_LEAST_DEATHS)
    pull = fitted + (deaths - fitted).square() / (fitted + 1)
    point = fitted.lerp(deaths.expand_as(fitted), pull / (_FEW_DEATHS + pull) / 2)
    target = log_ratio + (point / fitted).log() + (deaths - point) / point
    return target, (expected > 0) / (1 / point + ROUGHNESS**2)
