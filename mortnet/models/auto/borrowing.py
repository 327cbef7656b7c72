"""How the default model fits several populations: their pool, then its sexes, then each sex's regions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet import limits
from mortnet.core.batch import Batch, Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.pools import group_pools, pooled
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.pooling import group_numbers, sexes_by_region
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.kernels.progress import Solver
from mortnet.kernels.tracking import untracked
from mortnet.models.auto.coherence import CONVERGENCE_YEARS, converged_gaps, smooth, without_crossover
from mortnet.models.auto.old_ages import graduated, is_all_cause, old_ages
from mortnet.models.auto.ratios import RatioDynamics, Ratios, covariance_root, follow_ratios

# A population's evidence is its deaths times this power of its activity.
_POWER = 3.0
# A population's own forecast has half the weight when its yearly evidence is this large.
_HALF_WEIGHT = 40_000.0
# That forecast's detail at an age has half the weight when five years' evidence there is this large.
_HALF_DETAIL = 30_000.0
# However far a region strays, its own forecast begins to count only between these yearly deaths.
_OWN_SIZE = (1000.0, 3000.0)
# An own forecast with less weight than this is not made at all.
_LEAST_WEIGHT = 0.1
# If the own forecast has more weight than this, its own past errors set the population's paths.
_OWN_PATHS = 0.5
# The pool's rate in a cell is its observed one, with this many more deaths at the fitted one.
_FITTED_DEATHS = 300.0
_RECENT = 5


@dataclass(frozen=True)
class _Level:
    """The fit of one level of the hierarchy: some populations, each relative to its pool."""

    #: The log rates [population, cause, age, time], in the data's years and then until the gaps converge.
    log_rate: Tensor
    #: The weight [population] of each one's own forecast of the total.
    weight: Tensor
    #: The own models that were fitted, by the population's position.
    own: dict[int, BatchedModel]
    #: The ratios of the total, and then those of any causes relative to the total's.
    ratios: list[Ratios]
    #: The region and the group of each population: [population, 2].
    place: Tensor
    dynamics: RatioDynamics


class Borrowing:
    """Fits the `single` model to the pool of a batch's populations, and a gap to that pool for each."""

    def __init__(self, single: BatchedModel, batch: Batch, run: Run) -> None:
        self._single = single
        self._run = run
        self._batch = batch
        self._data: Populations = batch.data
        self._axes = self._data.axes
        self._middle = batch.windows.middle
        self._length = len(self._axes.years)
        self._steps = self._axes.steps(CONVERGENCE_YEARS)
        self._years = batch.years.new_tensor(self._axes.years + self._axes.future(CONVERGENCE_YEARS).years)

    def solve(self) -> Solver[tuple[Any, State]]:
        """Return the model of the whole pool, and the other tensors of a `JointAuto`."""
        data = self._data
        cells = len(data) * len(data.causes) * len(data.ages) * len(self._years)
        limits.POPULATION_CELLS.check(
            cells, f"with {CONVERGENCE_YEARS} years of gaps, auto would keep", "group causes or ages"
        )
        pools = group_pools(data)
        whole = _whole(pools, data)
        earlier = self._run.previous
        model = yield from self._fit(whole, earlier and earlier.pool)
        top = self._over_time(model)[None]
        if len(pools) == 1:
            pool_rates = top
            pool_models = {0: model}
        else:
            sexes = yield from self._level(pools, [whole], top, [0] * len(pools), self._sexes_of(pools))
            pool_rates = sexes.log_rate
            pool_models = sexes.own
        level = yield from self._level(
            list(data.members), pools, pool_rates, group_numbers(data), sexes_by_region(data)
        )

        log_rate = torch.cat([level.log_rate, pool_rates])
        own = level.own | {len(data) + number: each for number, each in pool_models.items()}
        places = {row: at for at, row in enumerate(own)}
        made = self._batch.windows.length.new_tensor([places.get(row, -1) for row in range(len(log_rate))])
        regional = len(pools) > 1 or not sexes_by_region(data)
        state = {
            name: torch.stack([each.get_buffer(name) for each in own.values()])
            for name in ("hindcast", "hindcast_length", "status")
        }
        first = torch.stack([each.first_year - model.first_year for each in own.values()])[:, None]
        length = state["hindcast_length"]
        state["hindcast_length"] = (length + first // data.year_step) * (length > 0)
        return model, state | {
            "gap": log_rate - top,
            "own": made,
            "own_weight": level.weight,
            "activity": level.ratios[0].activity[level.place[:, 0]],
            "follower": (made[: len(data)] < 0) | ((level.weight < _OWN_PATHS) & regional),
            "place": level.place,
            "ratio_doubt": covariance_root(torch.stack([each.covariance for each in level.ratios], 1)),
            "ratio_activity": torch.stack([each.activity for each in level.ratios], 1),
            "ratio_transition": level.dynamics.transition,
            "ratio_change": covariance_root(level.dynamics.change),
            "ratio_design": level.dynamics.design.unflatten(0, (-1, len(self._middle))),
            "converged": made.new_ones((), dtype=torch.bool),
            "iterations": made.new_ones(()),
        }

    @staticmethod
    def _sexes_of(pools: list[MortalityData]) -> list[tuple[int, int]]:
        """Return the positions of the female and the male pool as one pair, if both exist."""
        sexes = [pool.sex for pool in pools]
        return [(sexes.index("female"), sexes.index("male"))] if {"female", "male"} <= set(sexes) else []

    def _fit(self, data: MortalityData, earlier: BatchedModel | None = None) -> Solver[BatchedModel]:
        model = self._single.cloned()
        run = replace(self._run, previous=earlier)
        yield from model.solve(Batch(data, self._batch.device, run))
        return model

    @untracked()
    def _over_time(self, model: BatchedModel) -> Tensor:
        """Return a model's log rates in the data's years and until the gaps converge."""
        return model(self._years.clamp(min=int(model.first_year)))

    def _level(
        self,
        members: list[MortalityData],
        pools: list[MortalityData],
        pool_rates: Tensor,
        group_of: list[int],
        pairs: list[tuple[int, int]],
    ) -> Solver[_Level]:
        """Fit the gaps between `members` and their pools.

        `pairs` are the positions of the women and the men of each region. If they share one pool, they are
        that pool's sexes.
        """
        sexes = bool(pairs) and len(pools) == 1
        past = slice(self._length)
        deaths, exposure = map(_with_total, self._counts(members), ("sum", "amax"))
        pool_deaths, pool_exposure = map(_with_total, self._counts(pools), ("sum", "amax"))
        base = _with_total(pool_rates, "logsumexp")
        usual = (pool_deaths + _FITTED_DEATHS) / (pool_exposure + _FITTED_DEATHS / base[..., past].exp())
        base = base[group_of]
        expected = exposure * usual[group_of]

        place = deaths.new_tensor(_places(group_of, [] if sexes else pairs), dtype=torch.long)
        dynamics = RatioDynamics.of(self._middle, self._axes.year_step, len(pools))
        ratios, gap = self._ratios(deaths, expected, place, dynamics)
        activity = torch.stack([each.activity[place[:, 0]] for each in ratios], 1)
        # A cause that one of them lacks is evidence too.
        evidence = _recent(deaths.maximum(expected)) * activity[..., None, None] ** _POWER
        yearly = evidence.sum(2, keepdim=True) / (_RECENT * self._axes.year_step)
        weight = ((yearly / (yearly + _HALF_WEIGHT) - _LEAST_WEIGHT) / (1 - _LEAST_WEIGHT)).clamp(min=0)
        detail = evidence / (evidence + _HALF_DETAIL)
        if not sexes:
            size = _recent(deaths[:, :1]).sum(2, keepdim=True) / (_RECENT * self._axes.year_step)
            weight = weight * ((size - _OWN_SIZE[0]) / (_OWN_SIZE[1] - _OWN_SIZE[0])).clamp(0, 1)

        own = {}
        for at in range(len(members)) if sexes else weight[:, 0].flatten().nonzero().flatten().tolist():
            years = members[at].years[years_with_data(members[at])]
            try:
                own[at] = yield from self._fit(members[at].select(years=(int(years[0]), int(years[-1]))))
            except MortnetError:
                # No member suits its own table, as with too few years. It then follows its pool.
                weight = weight.index_fill(0, place.new_tensor([at]), 0.0)
                continue
            alone = _with_total(self._over_time(own[at])[None], "logsumexp")[0] - base[at]
            departure = (alone - gap[at]) * (self._years >= int(years[0]))
            broad = smooth(departure, self._middle)
            gap[at] += weight[at] * broad + detail[at] * (departure - broad)
            if sexes:
                # The sexes die of other causes, so one says little of the other's.
                gap[at, 1:] = alone[1:]
        last = self._length - 1
        gap = torch.cat(
            [gap[..., :last], converged_gaps(gap[..., last:], self._middle, self._axes.year_step)], -1
        )
        # A population's own forecast has been graduated already.
        ungraduated = _reconciled(base + gap)
        log_rate = self._graduated(ungraduated.clone(), pools, pool_deaths[:, 0], group_of).lerp(
            ungraduated, weight[:, :1]
        )
        if pairs:
            rows = place.new_tensor(pairs)
            future = slice(self._length, None)
            ahead = _with_total(log_rate[rows.flatten()][..., future], "logsumexp").unflatten(0, rows.shape)
            ahead = without_crossover(ahead, deaths[rows], exposure[rows], self._middle)
            log_rate[rows.flatten(), ..., future] = _reconciled(ahead.flatten(0, 1))
        return _Level(log_rate, weight[:, 0].flatten(), own, ratios, place, dynamics)

    def _counts(self, members: list[MortalityData]) -> tuple[Tensor, Tensor]:
        return weighted_counts(Windows(members, self._batch.device))

    def _ratios(
        self, deaths: Tensor, expected: Tensor, place: Tensor, dynamics: RatioDynamics
    ) -> tuple[list[Ratios], Tensor]:
        """Filter the ratios of the total and of each cause.

        Return them, and the log ratios [population, total and causes, age, time] that they add up to.
        """
        region, sex = place.T
        shape = int(region.max()) + 1, len(dynamics.basis) // len(self._middle), *deaths.shape[2:]
        ratios_by_layer = []
        log_ratios = list[Tensor]()
        for dead, usual in zip(deaths.unbind(1), expected.unbind(1), strict=True):
            total = log_ratios[0] if log_ratios else torch.zeros_like(self._years)
            counts = (dead, usual * total[..., : self._length].exp())
            by_region = [part.new_zeros(shape).index_put_((region, sex), part) for part in counts]
            ratios_by_layer.append(follow_ratios(by_region[0], by_region[1], dynamics, self._steps))
            log_ratios.append(total + ratios_by_layer[-1].log_ratio[region, sex])
        return ratios_by_layer, torch.stack(log_ratios, 1)

    def _graduated(
        self, log_rate: Tensor, pools: list[MortalityData], deaths: Tensor, group_of: list[int]
    ) -> Tensor:
        """Graduate the oldest ages, each weighted by its pool's `deaths` [pool, age, year]."""
        for number, pool in enumerate(pools):
            if is_all_cause(pool):
                rows = np.flatnonzero(np.array(group_of) == number).tolist()
                recent_deaths = _recent(deaths[number, None, None])[0, 0] / (_RECENT * pool.year_step)
                log_rate[rows] = graduated(log_rate[rows], recent_deaths, *old_ages(pool, self._middle))
        return log_rate


def whole_pool(batch: Batch) -> Batch:
    """Return the batch of the pool of all the populations."""
    return replace(batch, data=_whole(group_pools(batch.data), batch.data))


def _whole(pools: list[MortalityData], data: Populations) -> MortalityData:
    return pools[0] if len(pools) == 1 else pooled(pools, data.axes, data.source)


def _with_total(values: Tensor, how: str) -> Tensor:
    """Put the total before the causes of [population, cause, ...], unless there is only one cause."""
    return torch.cat([getattr(values, how)(1, keepdim=True), values], 1) if values.shape[1] > 1 else values


def _reconciled(log_rate: Tensor) -> Tensor:
    """Return the causes of [population, total and causes, ...], scaled to add up to the total."""
    return log_rate[:, 1:].log_softmax(1) + log_rate[:, :1] if log_rate.shape[1] > 1 else log_rate


def _recent(deaths: Tensor) -> Tensor:
    """Sum the deaths over each population's own last periods with data, as [population, layer, age, 1]."""
    known = deaths.sum((1, 2), keepdim=True) > 0
    return (deaths * (known.flip(-1).cumsum(-1).flip(-1) <= _RECENT)).sum(-1, keepdim=True)


def _places(group_of: list[int], pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Return each population's region and group. One without a partner is a region of its own."""
    partner = dict(pairs)
    regions = dict[int, int]()
    return [
        (regions.setdefault(partner.get(at, at), len(regions)), group) for at, group in enumerate(group_of)
    ]
