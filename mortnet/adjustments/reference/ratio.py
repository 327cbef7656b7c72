"""The ratio of a small experience to a model of its reference population:

    deaths(x, t) ~ Poisson(exposure(x, t) reference(x, t) exp(f(x) + g(t)))

f is a level and a curve that is smooth over age, and g a random walk that is zero in the last year of the
experience. Both have normal priors, so each departs from the plain ratio only as far as the deaths bear out.
How rough each is, is chosen by the marginal likelihood. Each cause has its own.
"""

from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor

from mortnet.core.offsets import offsets_of
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData
from mortnet.data.dispersion import amount_per_death
from mortnet.errors import MortnetError
from mortnet.kernels.age_correlation import matern, positions
from mortnet.kernels.draws import standard_normal
from mortnet.kernels.tracking import set_estimate, untracked
from mortnet.nn.implicit import minimiser

# Standard deviations in log rates: of the level, of the curve over age, and of a year's step of the walk.
_LEVEL_SD = 0.35
_CURVE_SDS = (0.03, 0.08, 0.2, 0.4)
_WALK_SDS = (0.0, 0.01, 0.025)
# The length scale of the curve, in years of age.
_LENGTH_SCALE = 30.0
# A rougher prior must raise the log of the marginal likelihood by this much for each rung.
_ROUGHNESS_PENALTY = 0.5
_TOLERANCE = 1e-9
_MAX_STEPS = 100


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

    def __init__(self, by_age: Tensor, by_year: Tensor, **buffers: Tensor) -> None:
        super().__init__()
        set_estimate(self, "by_age", by_age)
        set_estimate(self, "by_year", by_year)
        for name in ("doubt", "volatility", "calendar"):
            self.register_buffer(name, buffers[name].clone())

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
        position = positions(windows.middle)
        # A quasi-Poisson likelihood: amounts of money weigh as much as the deaths behind them.
        amount = amount_per_death(deaths.sum(0).numpy(force=True), expected.sum(0).numpy(force=True))
        deaths = deaths / amount
        expected = expected / amount
        fits = [
            _fit_cause(*counts, position, step)
            for counts in zip(deaths[..., years], expected[..., years], strict=True)
        ]
        by_age, by_year, root, volatility = map(torch.stack, zip(*fits, strict=True))
        before = by_year[:, :1].expand(-1, years.start)
        calendar = windows.length.new_tensor([experience.axes.years[0], step, exposed_years[-1]])
        return cls(
            by_age, torch.cat([before, by_year], 1), doubt=root, volatility=volatility, calendar=calendar
        )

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

        def normal(draws: int) -> Tensor:
            half = standard_normal(root, generator, len(root), draws, (paths + 1) // 2)
            return torch.cat([half, -half], 2)[..., :paths]

        unseen = periods - 1 - int(self.calendar[2])
        error = root @ normal(root.shape[2]) + unseen**0.5 * volatility * normal(1)
        while True:
            error = error + volatility * normal(1)
            yield error


def _fit_cause(
    deaths: Tensor, expected: Tensor, position: Tensor, step: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return f [age], g [year], the root of f's covariance, and g's volatility, from counts [age, year].

    The prior is the one with the best penalised marginal likelihood.
    """
    ages, years = deaths.shape
    values, vectors = torch.linalg.eigh(matern(position, _LENGTH_SCALE))
    shapes = vectors * values.clamp(min=0).sqrt()
    back = deaths.new_ones(years, years).triu()[:, :-1]
    candidates = []
    for (curve_rung, curve), (walk_rung, walk) in product(enumerate(_CURVE_SDS), enumerate(_WALK_SDS)):
        by_age = torch.cat([torch.full_like(shapes[:, :1], _LEVEL_SD), curve * shapes], 1)
        prior = torch.block_diag(by_age, walk * step**0.5 * back)
        weights, root, evidence = _laplace(deaths.detach(), expected.detach(), prior)
        score = evidence - _ROUGHNESS_PENALTY * (curve_rung + walk_rung)
        candidates.append((score, prior, weights, root, walk * step**0.5))
    _, prior, weights, root, volatility = max(candidates, key=lambda each: each[0])

    def loss(weights: Tensor) -> Tensor:
        return -_log_posterior(deaths, expected, prior, weights)

    (weights,) = minimiser(loss, [weights])
    mode = prior @ weights
    return (
        mode[:ages],
        mode[ages:],
        torch.linalg.qr(root[:ages].T, mode="r").R.T,
        deaths.new_tensor(volatility),
    )


def _log_posterior(deaths: Tensor, expected: Tensor, prior: Tensor, weights: Tensor) -> Tensor:
    """Return the log posterior, up to a constant, of the effects `prior @ weights`."""
    by_age, by_year = (prior @ weights).tensor_split([len(deaths)])
    link = by_age[:, None] + by_year
    return (deaths * link - expected * link.exp()).sum() - weights.square().sum() / 2


def _laplace(deaths: Tensor, expected: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the Laplace approximation for effects of the ages and then of the years.

    The effects are `prior` times standard normal weights. The result is the weights' mode, a root of the
    effects' covariance, and the log of the marginal likelihood up to a constant.
    """
    ages = len(deaths)
    weights = prior.new_zeros(prior.shape[1])
    for _ in range(_MAX_STEPS):
        effects = prior @ weights
        link = effects[:ages, None] + effects[ages:]
        fitted = expected * link.exp()
        score = prior.T @ torch.cat([(deaths - fitted).sum(1), (deaths - fitted).sum(0)]) - weights
        information = torch.cat(
            [torch.cat([fitted.sum(1).diag(), fitted], 1), torch.cat([fitted.T, fitted.sum(0).diag()], 1)]
        )
        root = torch.linalg.cholesky(prior.T @ information @ prior + torch.ones_like(weights).diag())
        move = torch.cholesky_solve(score[:, None], root)[:, 0]
        if score @ move < _TOLERANCE:
            evidence = _log_posterior(deaths, expected, prior, weights) - root.diag().log().sum()
            return weights, torch.linalg.solve_triangular(root, prior.T, upper=False).T, float(evidence)
        # No rate moves by more than a factor of e in a step.
        weights = weights + move / (2 * (prior @ move).abs().max()).clamp(min=1)
    raise MortnetError("the ratio to the reference did not converge; check the units of the exposures")


def reference_ratio(model: torch.nn.Module) -> Ratio | None:
    """Return a fitted model's ratio to its reference, if it has one."""
    return offsets_of(model).get("reference_ratio")
