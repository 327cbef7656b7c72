"""The shock terms of a joint fit. A small population has too few deaths for its own, and uses its pool's."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.shocks.term import ShockOptions, ShockTerm
from mortnet.adjustments.shocks.years import ENOUGH_DEATHS
from mortnet.core.pools import counts_on, group_pools
from mortnet.core.tensors import death_tensor, rate_tensor
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.pooling import peer_groups, yearly_deaths
from mortnet.data.populations import Populations

# A population's usual ratio to the pool is that of this many earlier periods without an excess.
_BASELINE_PERIODS = 5
# The populations' excesses differ by at least this share of the pool's.
_LEAST_SPREAD = 0.3


class PopulationShocks(torch.nn.Module):
    """The shock terms of the populations of a joint fit, followed by those of their pools.

    `forward` gives the populations' excess [population, cause, age, year].
    """

    #: The number of populations.
    size: Tensor

    def __init__(self, size: Tensor, **state: Tensor) -> None:
        """Rebuild the terms from the entries of a `state_dict`."""
        super().__init__()
        self.register_buffer("size", size.clone())
        parts: dict[str, dict[str, Tensor]] = {}
        for key, part in state.items():
            _, position, name = key.split(".")
            parts.setdefault(position, {})[name] = part
        self.each = torch.nn.ModuleDict({position: ShockTerm(**own) for position, own in parts.items()})

    @classmethod
    def of(cls, terms: Sequence[ShockTerm | None], populations: int) -> "PopulationShocks | None":
        """Collect the terms of that many populations and of their pools. Return None if none has a term."""
        whole = cls(torch.tensor(populations, device="cpu"))
        whole.each.update({str(at): term for at, term in enumerate(terms) if term is not None})
        return whole if len(whole.each) else None

    def term(self, position: int) -> ShockTerm | None:
        """Return the shock term at this position, if there is one."""
        return getattr(self.each, str(position), None)

    @property
    def terms(self) -> list[ShockTerm | None]:
        """The term at each position, for all the populations and up to the last pool that has one."""
        count = max(int(self.size), *(int(position) + 1 for position in self.each))
        return [self.term(position) for position in range(count)]

    def forward(self, years: Tensor) -> Tensor:
        excess = {int(position): term(years) for position, term in self.each.items()}
        none = torch.zeros_like(next(iter(excess.values())))
        return torch.stack([excess.get(position, none) for position in range(int(self.size))])


def joint_terms(options: ShockOptions, data: Populations) -> list[ShockTerm | None]:
    """Return the shock term of each population, and then that of each group's pool."""
    if options.shocks == "none" and not options.fading.frequency:
        return [None] * (len(data) + len(peer_groups(data)))
    return _terms(data, lambda _, table: options.term(table))


def joint_terms_like(shocks: PopulationShocks, data: Populations) -> list[ShockTerm | None]:
    """Return the `joint_terms` of other data on the same axes, with the shock years that `shocks` have."""

    def own_term(position: int, table: MortalityData) -> ShockTerm | None:
        term = shocks.term(position)
        return term and term.estimated_from(table)

    return _terms(data, own_term)


def _terms(
    data: Populations, own_term: Callable[[int, MortalityData], ShockTerm | None]
) -> list[ShockTerm | None]:
    """Return the terms, given a function that estimates the one at a position from its own table."""
    groups = list(peer_groups(data).values())
    terms: list[ShockTerm | None] = [None] * (len(data) + len(groups))
    for number, (group, pool) in enumerate(zip(groups, group_pools(data), strict=True)):
        members = [data.members[at] for at in group]
        pool_term = own_term(len(data) + number, pool)
        terms[len(data) + number] = pool_term
        departures = None if pool_term is None else _departures(members, pool, pool_term)
        for row, (at, member) in enumerate(zip(group, members, strict=True)):
            if yearly_deaths(member) >= ENOUGH_DEATHS:
                terms[at] = own_term(at, member)
            elif pool_term is not None and departures is not None:
                terms[at] = _borrowed(pool_term, pool, member, *departures[:, row])
    return terms


def _departures(members: Sequence[MortalityData], pool: MortalityData, term: ShockTerm) -> Tensor:
    """Return two tensors [population, year], stacked, for the years in which the pool has an excess.

    The first is the log of each population's usual ratio to the pool. The second is the part of its departure
    from that ratio which its deaths support.
    """
    deaths, exposure = counts_on(members, pool.axes)
    actual = deaths.sum((1, 2))
    expected = (exposure * rate_tensor(pool)).sum((1, 2))
    excess = term.at(pool.axes.years)
    has_excess = excess.any((0, 1))
    pool_deaths = death_tensor(pool)
    departures = actual.new_zeros(2, *actual.shape)
    for year in (has_excess & pool_deaths.any((0, 1))).nonzero()[:, 0].tolist():
        baseline = (~has_excess[:year]).nonzero()[-_BASELINE_PERIODS:, 0]
        before = actual[:, baseline].sum(1) + 1
        usual = before / (expected[:, baseline].sum(1) + 1)
        gap = ((actual[:, year] + 1) / (usual * expected[:, year] + 1)).log()
        sampling_variance = 1 / (usual * expected[:, year] + 1) + 1 / before
        year_deaths = pool_deaths[..., year]
        size = (year_deaths.sum() / (year_deaths * (-excess[..., year]).exp()).sum()).log()
        weight = 1 / (sampling_variance + size**2)
        spread = (weight * (gap**2 - sampling_variance)).sum() / weight.sum()
        between_variance = spread.maximum((_LEAST_SPREAD * size) ** 2)
        departures[0, :, year] = usual.log()
        departures[1, :, year] = gap * between_variance / (between_variance + sampling_variance)
    return departures


def _borrowed(
    term: ShockTerm, pool: MortalityData, data: MortalityData, usual: Tensor, departure: Tensor
) -> ShockTerm:
    """Return the pool's shock term with one population's departure added, on that population's years."""
    first = pool.axes.years.index(data.axes.years[0])
    years = slice(first, first + len(data.years))
    last = int(np.flatnonzero(years_with_data(data))[-1])
    calendar = term.calendar.new_tensor([data.axes.years[0], data.year_step, last])
    excess = term.at(pool.axes.years) + departure
    own = ShockTerm(excess[..., years], term.shock_years[years], calendar, term.assumptions)
    if term.filtered is not None:
        own.filtered = (term.filtered + usual + departure)[..., years]
    return own
