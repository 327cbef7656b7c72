"""The ratio of a small experience to a model of its reference population:

    deaths(x, t) ~ Poisson(exposure(x, t) reference(x, t) exp(f(x) + g(t)))

f is a level and a curve that is smooth over age, and g a random walk that is zero in the last year of the
experience. Both have normal priors, so each departs from the plain ratio only as far as the deaths support.
The marginal likelihood chooses their roughness. Each cause has its own f and g. Any rating factors are
estimated together with f and g, and then give each member's hazard as a multiple of the experience's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from mortnet.adjustments.reference import rating
from mortnet.adjustments.reference.likelihood import Counts
from mortnet.core.offsets import offsets_of
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData
from mortnet.data.dispersion import amount_per_death
from mortnet.data.rating_cells import RatingCells
from mortnet.errors import MortnetError
from mortnet.kernels.age_correlation import matern, positions
from mortnet.kernels.draws import standard_normal
from mortnet.kernels.tracking import set_estimate, untracked

# Standard deviations in log rates: of the level, of the curve over age, and of a year's step of the walk.
_LEVEL_SD = 0.35
_CURVE_SDS = (0.03, 0.08, 0.2, 0.4)
_WALK_SDS = (0.0, 0.01, 0.025)
# The length scale of the curve, in years of age.
_LENGTH_SCALE = 30.0
# A rougher prior must raise the log of the marginal likelihood by this much for each step in those lists.
_ROUGHNESS_PENALTY = 0.5


class Ratio(torch.nn.Module):
    """The ratio to the reference. `forward` gives its log [cause, age, year] in any calendar years."""

    by_age: Tensor  # [cause, age]
    by_year: Tensor  # [cause, year]
    #: Checkpoints fix the name of this buffer. Read it as `covariance_root`.
    doubt: Tensor
    #: The standard deviation [cause] of a period's step of `by_year`.
    volatility: Tensor
    #: The first year, the length of a period, and the last period of the experience.
    calendar: Tensor
    #: With rating factors: their effects [2, level], and a root [2, level, draw] on the draws of `by_age`.
    rating_effects: Tensor | None
    rating_root: Tensor | None

    def __init__(self, by_age: Tensor, by_year: Tensor, **buffers: Tensor) -> None:
        super().__init__()
        set_estimate(self, "by_age", by_age)
        set_estimate(self, "by_year", by_year)
        for name in ("doubt", "volatility", "calendar"):
            self.register_buffer(name, buffers[name].clone())
        for name in ("rating_effects", "rating_root"):
            self.register_buffer(name, None)
            if name in buffers:
                set_estimate(self, name, buffers[name], is_parameter=False)

    @property
    def covariance_root(self) -> Tensor:
        """A root [cause, age, draw] of the posterior covariance of `by_age`.

        Standard normal weights on the draws give an error of `by_age`.
        """
        return self.doubt

    @classmethod
    @untracked()
    def estimate(cls, experience: MortalityData, reference: Tensor) -> "Ratio":
        """Estimate an experience's ratio to the `reference` log rates [cause, age, year] on the same axes."""
        windows = Windows([experience], reference.device)
        deaths, exposure = (part[0] for part in weighted_counts(windows))
        if not len(exposed_years := exposure.sum((0, 1)).nonzero()[:, 0].tolist()):
            raise MortnetError(f"{experience.source} has no lives up to {experience.years[-1]}")
        years = slice(exposed_years[0], exposed_years[-1] + 1)
        step = experience.year_step
        expected = exposure * reference.exp()
        # A quasi-Poisson likelihood: amounts of money weigh as much as the deaths behind them.
        amount = amount_per_death(deaths.sum(0).numpy(force=True), expected.sum(0).numpy(force=True))
        no_levels = deaths.new_zeros(1, 0)
        each_cause = [
            Counts(*counts, no_levels, rating.age_term(windows.middle))
            for counts in zip(
                deaths[:, None, :, years] / amount, expected[:, None, :, years] / amount, strict=True
            )
        ]
        if (cells := experience.rating_cells) is not None:
            axes = replace(experience.axes, years=experience.axes.years[years])
            each_cause = [rating.split_by_group(counts, cells, axes) for counts in each_cause]
        fits = [_fit_cause(counts, positions(windows.middle), step, cells) for counts in each_cause]
        found = _CauseFit(*map(torch.stack, zip(*fits, strict=True)))
        before = found.by_year[:, :1].expand(-1, years.start)
        calendar = windows.length.new_tensor([experience.axes.years[0], step, exposed_years[-1]])
        buffers = {"doubt": found.root, "volatility": found.volatility, "calendar": calendar}
        if cells is not None:
            buffers |= {"rating_effects": found.by_level[0], "rating_root": found.level_root[0]}
        return cls(found.by_age, torch.cat([before, found.by_year], 1), **buffers)

    def forward(self, years: Tensor) -> Tensor:
        first, step, last = self.calendar.tolist()
        period = ((torch.as_tensor(years, device=self.calendar.device) - first) // step).long()
        return self.by_age[..., None] + self.by_year[:, None, period.clamp(0, last)]

    def errors(
        self, periods: int, paths: int, generator: torch.Generator, device: torch.device
    ) -> Iterator[Tensor]:
        """Yield errors [cause, age, path] of the log ratio, for each period after the first `periods`."""
        root = self.covariance_root.to(device)
        volatility = self.volatility.to(device)[:, None, None]
        normal = partial(_antithetic_normals, root, generator, paths)
        unseen = periods - 1 - int(self.calendar[2])
        error = root @ normal(root.shape[2]) + unseen**0.5 * volatility * normal(1)
        while True:
            error = error + volatility * normal(1)
            yield error

    def rating_errors(self, paths: int, generator: torch.Generator, device: torch.device) -> Tensor:
        """Return the errors [2, level, path] of the rating factors, on the draws of `errors`."""
        assert self.rating_root is not None
        root = self.covariance_root.to(device)
        return self.rating_root @ _antithetic_normals(root, generator, paths, root.shape[2])[0].cpu()


def _antithetic_normals(root: Tensor, generator: torch.Generator, paths: int, draws: int) -> Tensor:
    """Draw standard normals [cause, draw, path], the second half of the paths with the opposite sign."""
    half = standard_normal(root, generator, len(root), draws, (paths + 1) // 2)
    return torch.cat([half, -half], 2)[..., :paths]


class _CauseFit(NamedTuple):
    by_age: Tensor
    by_year: Tensor
    by_level: Tensor
    #: Roots of the covariance of `by_age` and of `by_level`, on the same draws.
    root: Tensor
    level_root: Tensor
    volatility: Tensor


def _fit_cause(counts: Counts, position: Tensor, step: int, cells: RatingCells | None) -> _CauseFit:
    """Fit one cause, under the prior of f and g that has the best penalised marginal likelihood."""
    years = counts.deaths.shape[2]
    values, vectors = torch.linalg.eigh(matern(position, _LENGTH_SCALE))
    shapes = vectors * values.clamp(min=0).sqrt()
    back = shapes.new_ones(years, years).triu()[:, :-1]
    units = [] if cells is None else rating.unit_priors(cells, shapes)

    def prior_at(curve: float, walk: float, sds: Sequence[float]) -> Tensor:
        by_age = torch.cat([torch.full_like(shapes[:, :1], _LEVEL_SD), curve * shapes], 1)
        of_factors = [rating.rating_prior(units, sds)] if units else []
        return torch.block_diag(by_age, walk * step**0.5 * back, *of_factors)

    widest = [] if cells is None else rating.widest_sds(cells.factors)
    candidates = []
    for (curve_index, curve), (walk_index, walk) in product(enumerate(_CURVE_SDS), enumerate(_WALK_SDS)):
        found = counts.laplace(prior_at(curve, walk, widest))
        candidates.append(
            (found.evidence - _ROUGHNESS_PENALTY * (curve_index + walk_index), found, curve, walk)
        )
    _, found, curve, walk = max(candidates, key=lambda each: each[0])
    if cells is None:
        effects, root = found.prior @ counts.mode(found), found.root
    else:
        effects, root = rating.rated_posterior(counts, cells, partial(prior_at, curve, walk))
    of_ages, _, of_levels = counts.split(root)
    joint = torch.linalg.qr(torch.cat([of_ages, of_levels.flatten(0, 1)]).T, mode="r").R.T
    of_ages, of_levels = joint[: len(of_ages)], joint[len(of_ages) :].unflatten(0, of_levels.shape[:2])
    return _CauseFit(*counts.split(effects), of_ages, of_levels, shapes.new_tensor(walk * step**0.5))


def reference_ratio(model: torch.nn.Module) -> Ratio | None:
    """Return a fitted model's ratio to its reference, if it has one."""
    return offsets_of(model).get("reference_ratio")
