"""The shock terms of a joint fit. A small population cannot tell a shock from chance, and has its pool's."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.shocks.term import ShockOptions, ShockTerm
from mortnet.adjustments.shocks.years import ENOUGH_DEATHS
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData, reindex, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.data.pooling import group_pools, peer_groups, yearly_deaths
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

    def forward(self, years: Tensor) -> Tensor:
        excess = {int(position): term(years) for position, term in self.each.items()}
        none = torch.zeros_like(next(iter(excess.values())))
        return torch.stack([excess.get(position, none) for position in range(int(self.size))])


def joint_terms(options: ShockOptions, data: Populations) -> list[ShockTerm | None]:
    """Return the shock term of each population, and then that of each group's pool."""
    groups = list(peer_groups(data).values())
    terms: list[ShockTerm | None] = [None] * (len(data) + len(groups))
    if options.shocks == "none" and not options.fading.frequency:
        return terms
    for number, (group, pool) in enumerate(zip(groups, group_pools(data), strict=True)):
        members = [data.members[at] for at in group]
        whole = options.term(pool)
        terms[len(data) + number] = whole
        departures = None if whole is None else _departures(members, pool, whole)
        for row, (at, member) in enumerate(zip(group, members, strict=True)):
            if yearly_deaths(member) >= ENOUGH_DEATHS:
                terms[at] = options.term(member)
            elif whole is not None and departures is not None:
                terms[at] = _borrowed(whole, pool, member, *departures[:, row])
    return terms


def _departures(members: Sequence[MortalityData], pool: MortalityData, term: ShockTerm) -> Floats:
    """Return two arrays [population, year], stacked, for the years in which the pool has an excess.

    The first is the log of each population's usual ratio to the pool. The second is the part of its departure
    from that ratio which its deaths bear out.
    """
    reindexed = [reindex(with_counts(data), pool.axes) for data in members]
    excess = term.at(pool.axes.years).numpy()
    actual, expected = (
        np.array([np.nansum(rates(data) * np.asarray(data.exposure), (0, 1)) for data in reindexed])
        for rates in (lambda data: data.rates, lambda data: pool.rates + 0 * data.rates)
    )
    has_excess = np.asarray(excess.any((0, 1)))
    departures = np.zeros((2, *actual.shape))
    deaths = np.nan_to_num(np.asarray(pool.deaths))
    for year in np.flatnonzero(has_excess & deaths.any((0, 1))):
        baseline = np.flatnonzero(~has_excess[:year])[-_BASELINE_PERIODS:]
        before = actual[:, baseline].sum(1) + 1
        usual = before / (expected[:, baseline].sum(1) + 1)
        gap = np.log((actual[:, year] + 1) / (usual * expected[:, year] + 1))
        sampling_variance = 1 / (usual * expected[:, year] + 1) + 1 / before
        size = np.log(deaths[..., year].sum() / (deaths[..., year] * np.exp(-excess[..., year])).sum())
        between_variance = max(
            np.average(gap**2 - sampling_variance, weights=1 / (sampling_variance + size**2)),
            (_LEAST_SPREAD * size) ** 2,
        )
        departures[..., year] = np.log(usual), gap * between_variance / (between_variance + sampling_variance)
    return departures


def _borrowed(
    term: ShockTerm, pool: MortalityData, data: MortalityData, usual: Floats, departure: Floats
) -> ShockTerm:
    """Return the pool's shock term with one population's departure added, on that population's years."""
    first = pool.axes.years.index(data.axes.years[0])
    years = slice(first, first + len(data.years))
    last = int(np.flatnonzero(years_with_data(data))[-1])
    calendar = term.calendar.new_tensor([data.axes.years[0], data.year_step, last])
    excess = term.at(pool.axes.years) + torch.from_numpy(departure)
    own = ShockTerm(excess[..., years], term.shock_years[years], calendar, term.assumptions)
    if term.filtered is not None:
        own.filtered = (term.filtered + torch.from_numpy(usual + departure))[..., years]
    return own
