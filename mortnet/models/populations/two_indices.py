"""The base of Li-Lee and the common age effect: one index is a random walk, and one reverts to a mean."""

from collections.abc import Iterator
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.batched import State
from mortnet.core.description import Description, Factor
from mortnet.core.gradients import solved_anew
from mortnet.core.joint import JointModel
from mortnet.core.model import Draws, antithetic
from mortnet.core.pools import counts_on
from mortnet.data.labelled import gathered
from mortnet.data.pooling import group_numbers
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.kernels.draws import standard_normal
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.progress import Solver
from mortnet.models.populations.dynamics import Autoregression, last_year, neighbours
from mortnet.models.populations.settings import TwoIndexSettings
from mortnet.notices import Notice

# With a yearly autoregressive coefficient above this, an index takes over a century to decay by 90%.
_SLOW = 0.98


class TwoIndices(JointModel):
    """A joint model with one index that is a random walk and one that is an autoregression.

        log m(i, x, t) = level(i, x) + loading(i, 1, x) walk(i, t) + loading(i, 2, x) reverting(i, t)

    The walk has the drift of the population's group. The innovations of all the indices are jointly normal,
    with the covariance of the past ones.
    """

    settings: TwoIndexSettings

    #: The number [population] of each population's group of peers.
    group: Tensor
    drift: Tensor  # [group, cause]
    constant: Tensor  # [population, cause] each
    phi: Tensor
    #: The last period [population, 2] in which each index is known.
    last: Tensor
    #: A root [population, cause, 2, year] of the covariance of one period's innovations.
    innovations: Tensor
    #: Checkpoints hold `drift_covariance_root` under this name, which therefore cannot change.
    drift_doubt: Tensor
    #: The first year, and the length of a period.
    calendar: Tensor

    @property
    def drift_covariance_root(self) -> Tensor:
        """A root [group, cause, year] of the covariance of the drifts' estimation errors."""
        return self.drift_doubt

    def terms(self, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Return the level [population, cause, age], loadings [..., 2, age] and indices [..., 2, year]."""
        raise NotImplementedError

    def build(self, batch: Batch) -> None:
        """Make no tensors yet, since their shapes follow from the solution."""

    def _solved(self, batch: Batch) -> Solver[State]:
        """Fit the model and return its state, which is differentiable while gradients are tracked."""
        raise NotImplementedError

    def solve(self, batch: Batch) -> Solver[None]:
        return self._keep_result(self._solved(batch))

    def refit(self, batch: Batch) -> Self:
        return solved_anew(self, batch)

    def dynamics(
        self, batch: Batch, index: Tensor, known: Tensor, drift: Tensor, reverting: Autoregression
    ) -> State:
        """Return the state that forecasts and paths need, from the fitted indices.

        `index` is [population, cause, 2, year], and `known` [population, 2, year] marks where it was
        estimated.
        """
        group = groups_of(batch)
        step = batch.data.year_step
        reverting = reverting.bounded(index[:, :, 1], known[:, None, 1], self.settings.persistence**step)
        both = neighbours(known)[:, None]
        steps = index[:, :, 0].diff() - drift[group][..., None]
        past = torch.stack([steps, reverting.innovations(index[:, :, 1])], 2) * both
        count = both.sum(-1, keepdim=True).clamp(min=1)
        shares = torch.nn.functional.one_hot(group).to(past) / group.bincount()
        return {
            "group": group,
            "drift": drift,
            "constant": reverting.constant,
            "phi": reverting.phi,
            "last": last_year(known),
            "innovations": past / count.to(past).sqrt(),
            "drift_doubt": torch.einsum("pg,pcy->gcy", shares, (past / count)[:, :, 0]),
            "calendar": group.new_tensor([batch.data.axes.years[0], step]),
        }

    def forward(self, years: Tensor) -> Tensor:
        return self._rows(slice(None), torch.as_tensor(years, device=self.group.device))

    def log_rates_of(self, population: int, years: Tensor) -> Tensor:
        return self._rows(slice(population, population + 1), years)[0]

    def _rows(self, rows: slice, years: Tensor) -> Tensor:
        period = ((years - self.calendar[0]) // self.calendar[1]).long()
        if (period < 0).any():
            raise MortnetError(
                f"{self.name} has no rates before {int(self.calendar[0])}, where its data begin"
            )
        level, loading, _ = self.terms(rows)
        return level[..., None] + loading.mT @ self.indices_in(rows, period)

    def indices_in(self, rows: slice, period: Tensor) -> Tensor:
        """Return the fitted or forecast indices [population, cause, 2, period].

        Periods count from the first.
        """
        index = self.terms(rows)[2]
        since = period.minimum(self.last[rows, None, :, None])
        walk, reverting = index.take_along_dim(since, -1).unbind(2)
        walked, reverted = (period - since).unbind(2)
        phi = self.phi[rows, :, None]
        limit = self.constant[rows, :, None] / (1 - phi)
        walk = walk + self.drift[self.group[rows], :, None] * walked
        reverting = limit + phi**reverted * (reverting - limit)
        return torch.stack([walk, reverting], 2)

    @antithetic
    def sample_of(self, population: int, draws: Draws) -> Iterator[Tensor]:
        """Yield a population's errors.

        All populations draw the same weights for each year, from the first year that any index lacks.
        """
        past = self.innovations[population]
        generator = draws.shared or draws.generator
        loading = self.terms(slice(population, population + 1))[1][0]
        last = self.last[population, :, None]

        def weights() -> Tensor:
            return standard_normal(past, generator, past.shape[-1], draws.pairs)

        slope = self.drift_covariance_root[self.group[population]] @ weights()
        slope = torch.stack([slope, 0 * slope], 1)
        persistence = torch.nn.functional.pad(self.phi[population, :, None], (1, 0), value=1.0)
        error = torch.zeros_like(slope)
        first = (draws.data.axes.years[-1] - int(self.calendar[0])) // draws.data.year_step + 1
        for period in range(min(first, int(self.last.min()) + 1), first + draws.steps):
            error = (persistence[..., None] * error + slope + past @ weights()) * (period > last)
            if period >= first:
                yield (loading.mT @ error).movedim(2, 0) * draws.credible


def groups_of(batch: Batch) -> Tensor:
    """Return the number [population] of each population's group of peers."""
    return torch.tensor(group_numbers(batch.data), device=batch.device)


class TwoIndexDescription(Description):
    model: TwoIndices
    data: Populations
    #: The names of the two indices among the factors.
    index_names = ("year_1", "year_2")

    def indices(self, steps: int) -> list[Factor]:
        ahead = len(self.data.years) + torch.arange(steps, device=self.model.group.device)
        both = self.model.indices_in(slice(None), ahead).unbind(2)
        return [
            Factor(name, ("population", "cause", "year"), each, sd=sd)
            for name, each, sd in zip(self.index_names, both, self._sd(ahead), strict=True)
        ]

    def _sd(self, period: Tensor) -> tuple[Tensor, Tensor]:
        """Return the standard deviations [population, cause, period] of the walk and the reverting index."""
        model = self.model
        walked, reverted = (period - model.last[:, None, :, None]).unbind(2)
        walk, reverting = model.innovations.square().sum(-1, keepdim=True).unbind(2)
        drift = model.drift_covariance_root[model.group].square().sum(-1, keepdim=True)
        persistence = model.phi[..., None] ** 2
        walk_variance = walk * walked + drift * walked**2
        reverting_variance = reverting * (1 - persistence**reverted) / (1 - persistence)
        return walk_variance.sqrt(), reverting_variance.sqrt()

    def dynamics(self) -> list[Factor]:
        model = self.model
        return [
            Factor("drift", ("group", "cause"), model.drift),
            Factor("constant", ("population", "cause"), model.constant),
            Factor("phi", ("population", "cause"), model.phi),
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        counts = counts_on(self.data.members, self.data.axes)
        deaths, exposure = (part.flatten(0, 1) for part in counts)
        used = Counts(deaths, exposure, (exposure > 0).to(deaths), binomial=False)
        link = self.model(self.model.calendar.new_tensor(self.data.axes.years)).flatten(0, 1) * used.weight
        columns = {
            "deviance": (used.weight * used.deviance(link)).sum((1, 2)),
            "loglik": used.log_likelihood(link),
            "n_cells": used.weight.sum((1, 2)).long(),
        }
        rows = [(*label, cause) for label in self.data for cause in self.data.causes]
        table = pd.DataFrame(rows, columns=[*self.data.by, "cause"])
        return {"statistics": table.assign(**{name: part.numpy() for name, part in columns.items()})}

    def summary(self) -> dict[str, Any]:
        table = self.tables()["statistics"]
        return {name: float(table[name].sum()) for name in ("deviance", "loglik")}

    def _reversion_warnings(self, phi: float) -> list[Notice]:
        """Warn if a population with this phi returns to the common trend very slowly, or not at all."""
        step = self.data.year_step
        most = self.model.settings.persistence
        if phi >= most**step and most > _SLOW:
            held = "its own index does not revert, so phi is held at"
            text = f"{held} model.persistence={most:g}"
            return [Notice("slow_gap", text, plain=f"{held} {most:g}", topic="no_reversion")]
        if phi > _SLOW**step:
            text = f"phi is {phi:.3f}, so its gap to the others takes over a century to settle"
            return [Notice("slow_gap", text)]
        return []

    def warnings(self) -> list[str]:
        largest = self.model.phi.abs().amax(1).tolist()
        return [*gathered(zip(self.data.labels, map(self._reversion_warnings, largest), strict=True))]
