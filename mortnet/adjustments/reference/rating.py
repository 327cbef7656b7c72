"""Rating factors: how a member's mortality differs from that of the whole experience.

    hazard of a member = hazard of the experience * exp(the sum over the factors of (b + u(age) c))

b is the effect of the member's level at age 75, and c its change over 20 years of age. The effect of the
pension's size is a line and a smooth curve in its log. A category's effects are independent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mortnet import limits
from mortnet.adjustments.reference.likelihood import Counts, Posterior
from mortnet.data.axes import Axes
from mortnet.data.rating_cells import RatingCells, RatingFactor
from mortnet.kernels.age_correlation import matern

#: The prior standard deviations that a factor's effects may have, in log rates. That of the pension's size is
#: for one standard deviation of its log.
AMOUNT_SDS = (0.0, 0.06, 0.2)
CATEGORY_SDS = (0.02, 0.05, 0.1, 0.2, 0.4)
# The curve in the size, as a share of the line, and its length scale in standard deviations of the log.
_CURVE_SHARE = 0.6
_LENGTH_SCALE = 2.0
# Effects usually narrow with age. The prior mean of c is `_NARROWING` times b, and its standard deviation
# around that mean is `_NARROWING_SD` times that of b.
_NARROWING = -0.2
_NARROWING_SD = 0.6
_PIVOT_AGE = 75.0
_AGE_UNIT = 20.0
# Beyond these ages the effects are level.
_AGES = (55.0, 100.0)

#: Makes the prior of all the effects from each factor's standard deviation.
PriorMaker = Callable[[Sequence[float]], Tensor]


def age_term(ages: Tensor) -> Tensor:
    """Return u at these exact ages."""
    return (ages.clamp(*_AGES) - _PIVOT_AGE) / _AGE_UNIT


@dataclass(frozen=True)
class Rating:
    """The estimated effects of one population's rating factors, as a valuation uses them."""

    factors: tuple[RatingFactor, ...]
    #: b and c [2, level of any factor].
    effects: Tensor
    #: Returns their errors [2, level, path] on the paths of a forecast, if it has any.
    errors: Callable[[], Tensor] | None = None

    def on_draws(self, draws: int) -> Tensor:
        """Return the effects [2, level, draw or 1], on the point forecast and then on each path."""
        point = self.effects[..., None]
        return point if draws == 1 or self.errors is None else torch.cat([point, point + self.errors()], 2)


def split_by_group(whole: Counts, cells: RatingCells, axes: Axes) -> Counts:
    """Share the counts [1, age, year] out among the groups, as the members' own deaths and exposures are.

    Gradients, cuts and hidden years thus reach the groups through the table's cells, labelled by `axes`.
    """
    shape = len(cells.levels), len(axes.ages), len(axes.years)
    limits.POPULATION_CELLS.check(math.prod(shape), "the rating factors make", "use fewer factors or bands")
    is_kept = np.isin(cells.age, axes.ages) & np.isin(cells.year, axes.years)
    places = cells.group, np.searchsorted(axes.ages, cells.age), np.searchsorted(axes.years, cells.year)

    def shares(values: np.ndarray, otherwise: Tensor | float) -> Tensor:
        dense = np.zeros(shape)
        dense[*(place[is_kept] for place in places)] = values[is_kept]
        total = dense.sum(0)
        own = whole.deaths.new_tensor(dense / np.where(total > 0, total, 1))
        return own.where(own.sum(0) > 0, otherwise)

    of_exposure = shares(cells.exposure, 0.0)
    return replace(
        whole,
        deaths=whole.deaths * shares(cells.deaths, of_exposure),
        expected=whole.expected * of_exposure,
        membership=whole.deaths.new_tensor(cells.membership),
    )


def unit_priors(cells: RatingCells, like: Tensor) -> list[Tensor]:
    """Return each factor's root [level, weight] of the prior covariance of b, at unit standard deviation.

    The effects have a mean of zero over the exposure, so they leave the experience's level to f.
    """
    exposure = np.bincount(cells.group, cells.exposure, len(cells.levels)) @ cells.membership
    roots = []
    for factor, own in zip(cells.factors, cells.slices, strict=True):
        share = like.new_tensor(exposure[own] / exposure[own].sum())
        root = torch.ones_like(share).diag()
        if factor.is_amount:
            root = _smooth_in_size(like.new_tensor(factor.levels), share)
        roots.append(root - share @ root)
    return roots


def _smooth_in_size(log_size: Tensor, share: Tensor) -> Tensor:
    centred = log_size - share @ log_size
    # Pensions that hardly differ tell nothing of larger differences, however they are scaled.
    standard = centred / (share @ centred.square()).sqrt().clamp(min=0.5)
    values, vectors = torch.linalg.eigh(matern(standard, _LENGTH_SCALE))
    return torch.cat([standard[:, None], _CURVE_SHARE * vectors * values.clamp(min=0).sqrt()], 1)


def rating_prior(units: Sequence[Tensor], sds: Sequence[float]) -> Tensor:
    """Return a root of the prior covariance of every b and then every c."""
    level = torch.block_diag(*(sd * unit for unit, sd in zip(units, sds, strict=True)))
    return torch.kron(level.new_tensor([[1.0, 0.0], [_NARROWING, _NARROWING_SD]]), level)


def widest_sds(factors: Sequence[RatingFactor]) -> list[float]:
    return [AMOUNT_SDS[-1] if factor.is_amount else CATEGORY_SDS[-2] for factor in factors]


def rated_posterior(counts: Counts, cells: RatingCells, prior_at: PriorMaker) -> tuple[Tensor, Tensor]:
    """Return the effects and a root of their covariance, with each factor shrunk as the deaths require.

    A category takes the standard deviation with the best marginal likelihood. The posterior is averaged over
    those of the pension's size, since whether size matters at all moves a value by several per cent.
    """
    sds = widest_sds(cells.factors)

    def posterior_at(position: int, sd: float) -> Posterior:
        return counts.laplace(prior_at([*sds[:position], sd, *sds[position + 1 :]]))

    for position, factor in enumerate(cells.factors):
        if not factor.is_amount:
            sds[position] = max(CATEGORY_SDS, key=lambda sd: posterior_at(position, sd).evidence)
    sizes = [position for position, factor in enumerate(cells.factors) if factor.is_amount]
    found = [posterior_at(sizes[0], sd) for sd in AMOUNT_SDS] if sizes else [counts.laplace(prior_at(sds))]
    effects, root = _averaged(counts, found)
    return _with_mean_of_one(counts, effects, cells.slices[0]), root


def _averaged(counts: Counts, found: Sequence[Posterior]) -> tuple[Tensor, Tensor]:
    """Return the mean and a root of the covariance of a mixture of posteriors, weighted by their evidence."""
    modes = [counts.mode(each) for each in found]
    probability = torch.stack(
        [counts.evidence(each.prior, mode) for each, mode in zip(found, modes, strict=True)]
    )
    probability = probability.softmax(0)
    means = torch.stack([each.prior @ mode for each, mode in zip(found, modes, strict=True)])
    mean = probability @ means
    roots = [
        own.sqrt() * torch.cat([each.root, offset[:, None]], 1)
        for each, own, offset in zip(found, probability.detach(), (means - mean).detach(), strict=True)
    ]
    return mean, torch.cat(roots, 1)


def _with_mean_of_one(counts: Counts, effects: Tensor, first_factor: slice) -> Tensor:
    """Move a constant from the factors to f, so that the experience's own rates give all its deaths."""
    by_age, by_year, by_level = counts.split(effects)
    unrated = (counts.expected * (by_age[:, None] + by_year).exp()).sum()
    shift = ((counts.expected * counts.link(effects).exp()).sum() / unrated).log()
    moved = torch.zeros_like(by_level)
    moved[0, first_factor] = 1
    return torch.cat([by_age + shift, by_year, (by_level - shift * moved).flatten()])
