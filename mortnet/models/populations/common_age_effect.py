"""The common age effect model, by Poisson likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.batched import State
from mortnet.core.description import Description, Factor
from mortnet.data.container import FEWEST_YEARS
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.data.pooling import peer_groups
from mortnet.data.populations import Populations
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Progress, Solver, converted, finished
from mortnet.kernels.scaling import unit
from mortnet.kernels.tracking import is_tracking, with_gradient_of
from mortnet.models.populations.dynamics import Autoregression, mean_step
from mortnet.models.populations.optimality import differentiable_maximum
from mortnet.models.populations.settings import CommonAgeEffectSettings
from mortnet.models.populations.two_indices import TwoIndexDescription, TwoIndices, groups_of
from mortnet.nn.losses import poisson_deviance

# This ridge keeps a block positive definite where the data do not determine it.
_RIDGE = 1e-9
_ROUNDS_PER_REPORT = 20
# No log rate moves by more than this in a step.
_LONGEST_STEP = 1.0
# The Hessian's flat directions are flat only at the maximum itself, so gradients need this tolerance.
_GRADIENT_TOLERANCE = 1e-10


class CommonAgeEffect(TwoIndices):
    """The common age effect model of Kleinow (2015), as Enchev, Kleinow and Cairns (2017) fit it.

    It is fitted to each cause, and to each sex if there are several places.

        log m(i, x, t) = alpha(i, x) + beta1(x) kappa1(i, t) + beta2(x) kappa2(i, t)

    In each year kappa2 sums to zero over the populations. The kappa1 are random walks with one drift, and
    each kappa2 is an autoregression about its mean. The betas have length one, and are orthogonal when each
    age is weighted by its deaths.
    """

    name = "common_age_effect"
    Settings = CommonAgeEffectSettings
    settings: CommonAgeEffectSettings
    estimated = ("level", "age", "year", "drift", "constant", "phi")

    level: Tensor  # [population, cause, age]
    age: Tensor  # [group, cause, 2, age]
    year: Tensor  # [population, cause, 2, year]

    def _solved(self, batch: Batch) -> Solver[State]:
        groups = peer_groups(batch.data).values()
        counts = [_with_pseudo_deaths(batch.deaths[rows], batch.exposure[rows]) for rows in groups]
        plain = [(deaths.detach(), exposure.detach()) for deaths, exposure in counts]
        if batch.run.is_repeat:
            fits = [batch.run.previous._fit_of(at, *each) for at, each in enumerate(plain)]
        else:
            fits = [_Fit.start(*each) for each in plain]
            for fit in fits:
                yield from converted(fit.maximise(self.settings), lambda _: self._state(batch, fits))
        if is_tracking():
            fits = [fit.with_gradients(*each, self.settings) for fit, each in zip(fits, counts, strict=True)]
        return self._state(batch, fits)

    def _fit_of(self, group: int, deaths: Tensor, exposure: Tensor) -> "_Fit":
        """Return the solver's fit of one group of peers, given the counts that it was fitted to."""
        rows = self.group == group
        level, loading, index = (
            part.detach() for part in (self.level[rows], self.age[group], self.year[rows])
        )
        fit = _Fit(deaths, exposure, level, loading, index, self.converged, self.iterations)
        return replace(fit, index=index * fit.known)

    def _state(self, batch: Batch, fits: Sequence["_Fit"]) -> State:
        """Return the state of the model, from a fit for each group of peers."""
        known = batch.windows.present
        populations, causes, _, years = batch.deaths.shape
        level = torch.zeros_like(batch.deaths[..., 0])
        index = batch.deaths.new_zeros(populations, causes, 2, years)
        drifts = []
        for rows, fit in zip(peer_groups(batch.data).values(), fits, strict=True):
            level[rows] = fit.level
            index[rows] = interpolate(fit.index, known[rows, None, None], extend=True)
            weight = (known[rows].sum(1, keepdim=True) - 1).to(level)
            drifts.append((weight * mean_step(fit.index[:, :, 0], known[rows, None])).sum(0) / weight.sum())
        reverting = Autoregression.by_least_squares(index[:, :, 1], known[:, None], about_mean=True)
        outcomes = [(fit.converged, fit.iterations) for fit in fits]
        converged, iterations = groups_of(batch).new_tensor(outcomes).T
        return (
            {"level": level, "age": torch.stack([fit.loading for fit in fits]), "year": index}
            | self.dynamics(batch, index, known[:, None].expand(-1, 2, -1), torch.stack(drifts), reverting)
            | {"converged": converged, "iterations": iterations}
        )

    def terms(self, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        return self.level[rows], self.age[self.group[rows]], self.year[rows]

    def describe(self, data: Populations) -> Description:  # type: ignore[override]
        return _Description(self, data)


def _with_pseudo_deaths(deaths: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
    """Add pseudo-deaths to counts [population, cause, age, year], so that the likelihood has a maximum.

    An age with deaths in too few years, or a year with deaths at too few ages, gets half a death more. That
    is spread over its cells at the rates of all the populations.
    """
    lived = exposure.sum((0, 3))
    usual = interpolate(((deaths.sum((0, 3)) + HALF_A_DEATH) / lived.clamp(min=1)).log(), lived > 0).exp()
    cells = (exposure > 0).any(2, keepdim=True).expand_as(deaths).to(deaths)
    added = sum(
        HALF_A_DEATH
        * cells
        * ((deaths > 0).sum(axis, keepdim=True) < min(FEWEST_YEARS, deaths.shape[axis]))
        / cells.sum(axis, keepdim=True).clamp(min=1)
        for axis in (2, 3)
    )
    return deaths + added, exposure + added / usual[..., None]


@dataclass
class _Fit:
    """The fit of one group of peers, by alternating Newton steps for all the indices and for all the ages."""

    deaths: Tensor
    exposure: Tensor
    level: Tensor  # [population, cause, age]
    loading: Tensor  # [cause, 2, age]
    index: Tensor  # [population, cause, 2, year]
    converged: bool = False
    iterations: int = 0

    @classmethod
    def start(cls, deaths: Tensor, exposure: Tensor) -> "_Fit":
        """Return starting values.

        The loadings are the leading age patterns of the pool, and of each population's deviation from it.
        """
        level = (deaths.sum(3) / exposure.sum(3)).log()
        expected = exposure * level.exp()[..., None]
        common = ((deaths.sum(0) + 1) / (expected.sum(0) + 1)).log()
        own = ((deaths + 5) / (expected * common.exp() + 5)).log().permute(1, 2, 0, 3).flatten(2)
        first, second = (torch.linalg.eigh(part @ part.mT).eigenvectors[..., -1] for part in (common, own))
        index = deaths.new_zeros(*deaths.shape[:2], 2, deaths.shape[3])
        index[:, :, 0] = (first[..., None] * common).sum(1)
        fit = cls(deaths, exposure, level, torch.stack([first, second], 1), index)
        fit.identify()
        return fit

    @property
    def known(self) -> Tensor:
        """The mask [population, cause, 1, year] of the years with data."""
        return (self.exposure > 0).any(2, keepdim=True)

    def expected(self) -> Tensor:
        return self.exposure * (self.level[..., None] + self.loading.mT @ self.index).exp()

    def maximise(self, settings: CommonAgeEffectSettings) -> Solver[None]:
        """Maximise the likelihood in place. The iterate is the fit itself."""
        while not self.converged and self.iterations < settings.max_iterations:
            decrement = self.step_indices() + self.step_ages()
            self.identify()
            self.iterations += 1
            if self.iterations % _ROUNDS_PER_REPORT == 0 or self.iterations == settings.max_iterations:
                fitted = self.expected()
                deviance = poisson_deviance(torch.zeros_like(fitted), self.deaths, fitted)
                self.converged = bool(decrement <= settings.tolerance)
                done = int(self.converged)
                yield Progress("common_age_effect", deviance, decrement, done, iterate=lambda: self)

    def with_gradients(self, deaths: Tensor, exposure: Tensor, settings: CommonAgeEffectSettings) -> "_Fit":
        """Return this maximum as a differentiable function of its counts."""
        exact = replace(self, converged=False, iterations=0)
        finished(exact.maximise(replace(settings, tolerance=_GRADIENT_TOLERANCE)))
        maximum = differentiable_maximum(deaths, exposure, exact.level, exact.loading, exact.index)
        tracked = _Fit(deaths, exposure, *maximum)
        tracked.identify()
        solution = self.level, self.loading, self.index
        level, loading, index = map(
            with_gradient_of, solution, (tracked.level, tracked.loading, tracked.index)
        )
        return replace(self, level=level, loading=loading, index=index)

    def step_indices(self) -> Tensor:
        """Take a Newton step in each year's two indices, and return the gain that it promises.

        A Lagrange multiplier keeps the sum of the second index.
        """
        fitted = self.expected()
        score = (self.loading @ (self.deaths - fitted)).mT[..., None]
        information = torch.einsum("cjx,ckx,pcxt->pctjk", self.loading, self.loading, fitted)
        inverse = _inverse(information) * self.known.mT[..., None]
        free = inverse @ score
        second = inverse[..., 1:]
        multiplier = free[..., 1:, :].sum(0) / second[..., 1:, :].sum(0).clamp(
            min=torch.finfo(score.dtype).tiny
        )
        step = (free - second * multiplier)[..., 0].mT
        longest = (self.loading.mT @ step).abs().amax((0, 2))
        self.index = self.index + step * (_LONGEST_STEP / longest).clamp(max=1)[:, None]
        return (step * score[..., 0].mT).sum()

    def step_ages(self) -> Tensor:
        """Take a Newton step in each age's two loadings and its levels, and return the gain that it promises.

        The levels are eliminated first.
        """
        fitted = self.expected()
        residual = self.deaths - fitted
        size = fitted.sum(3, keepdim=True)
        cross = fitted @ self.index.mT
        gain = residual.sum(3, keepdim=True)
        information = torch.einsum("pcjt,pckt,pcxt->cxjk", self.index, self.index, fitted)
        information = information - torch.einsum("pcxj,pcxk->cxjk", cross / size, cross)
        score = (residual @ self.index.mT - cross * gain / size).sum(0)
        step = (_inverse(information) @ score[..., None])[..., 0]
        level = (gain - (cross * step).sum(3, keepdim=True)) / size
        share = (_LONGEST_STEP / ((level + step @ self.index) * self.known).abs().amax((0, 3))).clamp(max=1)
        self.level = self.level + share * level[..., 0]
        self.loading = self.loading + (share[..., None] * step).mT
        return (step * score).sum() + (gain.square() / size).sum()

    def identify(self) -> None:
        """Impose the model's constraints without changing the rates.

        The first index sums to zero over the years, and so does the second if all the populations have the
        same years.
        """
        first, second = self.loading.unbind(1)
        walk, reverting = self.index.unbind(2)
        weighted = self.deaths.sum((0, 3)) * unit(first)
        along = (second * weighted).sum(1, keepdim=True) / (unit(first) * weighted).sum(1, keepdim=True)
        walk = walk * first.norm(dim=1, keepdim=True) + along * reverting
        second = second - along * unit(first)
        self.loading = torch.stack([unit(first), unit(second)], 1)
        index = torch.stack([walk, reverting * second.norm(dim=1, keepdim=True)], 2)
        sign = torch.ones_like(self.loading[..., :1]).copysign(self.loading.sum(2, keepdim=True))
        self.loading = self.loading * sign
        index = index * sign
        known = self.known
        mean = (index * known).sum(3, keepdim=True) / known.sum(3, keepdim=True)
        mean[:, :, 1] *= (known == known[:1]).all()
        self.level = self.level + (self.loading.mT @ mean)[..., 0]
        self.index = (index - mean) * known


def _inverse(information: Tensor) -> Tensor:
    """Invert matrices [..., 2, 2], with a small ridge."""
    size = information.diagonal(0, -2, -1).sum(-1)[..., None, None]
    return torch.linalg.inv_ex(information + _RIDGE * (1 + size) * information.new_ones(2).diag()).inverse


class _Description(TwoIndexDescription):
    model: CommonAgeEffect

    def factors(self) -> list[Factor]:
        model = self.model
        return [
            Factor("level", ("population", "cause", "age"), model.level),
            *(Factor(f"age_{k + 1}", ("group", "cause", "age"), model.age[:, :, k]) for k in range(2)),
            *(
                Factor(f"year_{k + 1}", ("population", "cause", "year"), model.year[:, :, k])
                for k in range(2)
            ),
            *self.dynamics(),
        ]
