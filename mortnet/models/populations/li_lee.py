"""The Poisson Li-Lee model, as the Dutch and Belgian actuaries use it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.batched import BatchedModel, State, stack_state
from mortnet.core.description import Description, Factor
from mortnet.core.pools import group_pools
from mortnet.core.registry import clone
from mortnet.core.tensors import with_variation
from mortnet.core.windows import Windows
from mortnet.data.axes import TOTAL
from mortnet.data.container import FEWEST_YEARS, MortalityData, rates_from, years_with_data
from mortnet.data.pooling import peer_groups, sexes_by_region
from mortnet.data.populations import Populations
from mortnet.kernels.progress import Solver, converted
from mortnet.kernels.scaling import unit
from mortnet.kernels.tracking import with_gradient_of
from mortnet.models.populations.dynamics import FEWEST_JOINT_PAIRS, Autoregression, mean_step, neighbours
from mortnet.models.populations.settings import LiLeeSettings
from mortnet.models.populations.two_indices import TwoIndexDescription, TwoIndices, groups_of

# The common trend is fitted to the years in which populations with this share of the exposure have data.
_QUORUM = 0.75
_TERMS = ("level", "age", "year")


class LiLee(TwoIndices):
    """Li and Lee (2005) with Poisson deaths, for each cause, and for each sex if there are several places.

        log m(i, x, t) = A(x) + B(x) K(t) + alpha(i, x) + beta(i, x) kappa(i, t)

    A, B and K are a Lee-Carter fit to the sum of the populations. A second Lee-Carter model is then fitted to
    each population's deviation from that common trend. K is a random walk with drift, and kappa(t) = c + phi
    kappa(t - 1) + innovation.
    """

    name = "li_lee"
    Settings = LiLeeSettings
    settings: LiLeeSettings
    estimated = (
        "common_level",
        "common_age",
        "common_year",
        "level",
        "age",
        "year",
        "drift",
        "constant",
        "phi",
    )

    #: The common terms are [group, cause, age or year], and the others [population, cause, age or year].
    common_level: Tensor
    common_age: Tensor
    common_year: Tensor
    level: Tensor
    age: Tensor
    year: Tensor

    def _solved(self, batch: Batch) -> Solver[State]:
        data = batch.data
        pools = [
            _with_quorum(pool, data, rows)
            for pool, rows in zip(group_pools(data), peer_groups(data).values(), strict=True)
        ]
        first = self._lee_carter(pools, batch)
        common = yield from converted(first, lambda stage: stage and self._state(batch, stage, None))
        expected = batch.exposure * common.log_rate[groups_of(batch)].exp()
        tables = [
            _one_cause(table, *counts)
            for table, deaths, usual in zip(data.members, batch.deaths.cpu(), expected.cpu(), strict=True)
            for counts in zip(deaths, usual, strict=True)
        ]
        second = self._lee_carter(tables, batch)
        own = yield from converted(second, lambda stage: stage and self._state(batch, common, stage))
        return self._state(batch, common, own)

    def _lee_carter(self, tables: list[MortalityData], batch: Batch) -> Solver["_Stage"]:
        """Fit Lee-Carter to each table. An iterate is a `_Stage`, or None."""
        limits = {key: getattr(self.settings, key) for key in ("tolerance", "max_iterations")}
        model = clone("lc", **limits)
        assert isinstance(model, BatchedModel)
        windows = Windows(tables, batch.device, "points")

        def stage_of(state: State) -> _Stage:
            log_rate = model.view(state).in_sample()
            return _Stage.of(log_rate, windows.present, state["converged"], state["iterations"])

        solver = stack_state(
            model, windows, [model.settings], replace(batch.run, previous=None, is_repeat=False)
        )
        return stage_of((yield from converted(solver, lambda state: state and stage_of(state))))

    def _state(self, batch: Batch, common: "_Stage", own: "_Stage | None") -> State:
        """Return the state of the two stages. Before the second, no population deviates from the trend."""
        data = batch.data
        group = groups_of(batch)
        own = common.zeros_for(group) if own is None else own.by_population(len(data))
        known = torch.stack([common.known[group], batch.windows.present], 1)
        index = torch.stack([common.year[group], own.year], 2)
        drift = mean_step(common.year, common.known[:, None])
        return (
            {f"common_{name}": getattr(common, name) for name in _TERMS}
            | {name: getattr(own, name) for name in _TERMS}
            | self.dynamics(batch, index, known, drift, self._reverting(data, index, known, drift[group]))
            | {
                name: torch.cat([getattr(common, name), getattr(own, name)])
                for name in ("converged", "iterations")
            }
        )

    def _reverting(self, data: Populations, index: Tensor, known: Tensor, drift: Tensor) -> Autoregression:
        """Fit the autoregression of each population's own index, jointly for a region's sexes if so set."""
        alone = Autoregression.by_least_squares(index[:, :, 1], known[:, None, 1])
        pairs = sexes_by_region(data) if len(peer_groups(data)) > 1 else []
        if self.settings.dynamics == "separate" or not pairs:
            return alone
        rows = known.new_tensor(pairs, dtype=torch.long)
        both = neighbours(known[rows].flatten(1, 2).all(1))
        enough = both.sum(1) >= FEWEST_JOINT_PAIRS
        rows = rows[enough]
        both = both[enough]
        walks = (index[:, :, 0].diff() - drift[..., None])[rows].transpose(1, 2)
        joint = Autoregression.given_walks(index[:, :, 1][rows].transpose(1, 2), both[:, None], walks)
        return Autoregression(
            alone.constant.index_put((rows,), joint.constant.mT), alone.phi.index_put((rows,), joint.phi.mT)
        )

    def terms(self, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        group = self.group[rows]
        return (
            self.common_level[group] + self.level[rows],
            torch.stack([self.common_age[group], self.age[rows]], 2),
            torch.stack([self.common_year[group], self.year[rows]], 2),
        )

    def describe(self, data: Populations) -> Description:  # type: ignore[override]
        return _Description(self, data)


@dataclass(frozen=True)
class _Stage:
    """A batch of Lee-Carter fits [table, cause, ...].

    The index sums to zero over the years that are `known` [table, year]. The age effect's squares sum to one,
    and its sum is positive.
    """

    level: Tensor
    age: Tensor
    year: Tensor
    known: Tensor
    converged: Tensor
    iterations: Tensor

    @classmethod
    def of(cls, log_rate: Tensor, known: Tensor, converged: Tensor, iterations: Tensor) -> "_Stage":
        """Recover the parameters from fitted log rates [table, cause, age, year]."""
        weight = known[:, None, None]
        level = (log_rate * weight).sum(3) / weight.sum(3)
        rest = log_rate - level[..., None]
        age = torch.linalg.svd(rest.detach(), full_matrices=False).U[..., 0]
        age = age * torch.ones_like(age[..., :1]).copysign(age.sum(2, keepdim=True))
        if rest.requires_grad:
            # The SVD's own gradient fails at repeated singular values. At rank one, a power step has it.
            age = with_gradient_of(age, unit((rest @ (rest.detach().mT @ age[..., None]))[..., 0]))
        return cls(level, age, (age[..., None] * rest).sum(2), known, converged, iterations)

    @property
    def log_rate(self) -> Tensor:
        return self.level[..., None] + self.age[..., None] * self.year[:, :, None]

    def by_population(self, populations: int) -> "_Stage":
        """Reshape fits of one table for each population and cause to [population, cause, ...]."""
        parts = {name: getattr(self, name)[:, 0].unflatten(0, (populations, -1)) for name in _TERMS}
        return replace(self, **parts)

    def zeros_for(self, tables: Tensor) -> "_Stage":
        """Return unconverged fits that are all zero, with the shapes of the fits at these positions."""
        return _Stage(*(torch.zeros_like(part[tables]) for part in vars(self).values()))


def _with_quorum(pool: MortalityData, data: Populations, rows: list[int]) -> MortalityData:
    """Mask the pool's years in which too few populations have data.

    In those years the common index goes on by its mean step.
    """
    has_data = np.array([years_with_data(data.members[at]) for at in rows])
    sizes = np.array([np.nansum(np.asarray(data.members[at].exposure)) for at in rows]) / has_data.sum(1)
    enough = sizes @ has_data >= _QUORUM * sizes.sum()
    return pool.without_years(~enough) if enough.sum() >= FEWEST_YEARS else pool


def _one_cause(table: MortalityData, deaths: Tensor, expected: Tensor) -> MortalityData:
    """Return a table of one cause's deaths [age, year], with the `expected` deaths as its exposure."""
    axes = replace(table.axes, causes=(TOTAL,))
    dead, usual = (part.numpy(force=True) for part in (deaths[None], expected))
    one = MortalityData(axes, rates_from(dead, usual), dead, usual, table.sex, table.source)
    return with_variation(one, deaths[None] / expected.where(expected > 0, 1.0), expected)


class _Description(TwoIndexDescription):
    model: LiLee
    index_names = ("common_year", "year")

    def factors(self) -> list[Factor]:
        axes = {"level": "age", "age": "age", "year": "year"}
        return [
            Factor(prefix + name, (of, "cause", axis), self.model.get_parameter(prefix + name))
            for prefix, of in (("common_", "group"), ("", "population"))
            for name, axis in axes.items()
        ] + self.dynamics()
