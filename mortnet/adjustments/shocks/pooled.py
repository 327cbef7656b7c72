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

# Its usual ratio to the pool is that of this many calm periods before.
_CALM = 5
# The populations' excesses differ by at least this share of the pool's.
_LEAST_SPREAD = 0.3


class PopulationShocks(torch.nn.Module):
    """`forward` gives the excess [population, cause, age, year]. After the populations come their pools."""

    #: The number of populations.
    size: Tensor

    def __init__(self, size: Tensor, **state: Tensor) -> None:
        """From its `state_dict`."""
        super().__init__()
        self.register_buffer("size", size.clone())
        parts: dict[str, dict[str, Tensor]] = {}
        for key, part in state.items():
            _, position, name = key.split(".")
            parts.setdefault(position, {})[name] = part
        self.each = torch.nn.ModuleDict({position: ShockTerm(**own) for position, own in parts.items()})

    @classmethod
    def of(cls, terms: Sequence[ShockTerm | None], populations: int) -> "PopulationShocks | None":
        whole = cls(torch.tensor(populations, device="cpu"))
        whole.each.update({str(at): term for at, term in enumerate(terms) if term is not None})
        return whole if len(whole.each) else None

    def term(self, position: int) -> ShockTerm | None:
        return getattr(self.each, str(position), None)

    def forward(self, years: Tensor) -> Tensor:
        found = {int(position): term(years) for position, term in self.each.items()}
        none = torch.zeros_like(next(iter(found.values())))
        return torch.stack([found.get(position, none) for position in range(int(self.size))])


def joint_terms(treatment: ShockOptions, data: Populations) -> list[ShockTerm | None]:
    """That of each population, and then that of each group's pool."""
    groups = list(peer_groups(data).values())
    terms: list[ShockTerm | None] = [None] * (len(data) + len(groups))
    if treatment.shocks == "none" and not treatment.fading.frequency:
        return terms
    for number, (group, pool) in enumerate(zip(groups, group_pools(data), strict=True)):
        members = [data.members[at] for at in group]
        terms[len(data) + number] = whole = treatment.term(pool)
        departures = None if whole is None else _departures(members, pool, whole)
        for row, (at, member) in enumerate(zip(group, members, strict=True)):
            if yearly_deaths(member) >= ENOUGH_DEATHS:
                terms[at] = treatment.term(member)
            elif whole is not None and departures is not None:
                terms[at] = _borrowed(whole, pool, member, *departures[:, row])
    return terms


def _departures(members: Sequence[MortalityData], pool: MortalityData, term: ShockTerm) -> Floats:
    """[2, population, year]: the log of each one's usual ratio to the pool; and in the years with an excess,
    the part of its departure from that ratio which its deaths bear out."""
    laid = [reindex(with_counts(data), pool.axes) for data in members]
    excess = term.at(pool.axes.years).numpy()
    actual, expected = (
        np.array([np.nansum(rates(data) * np.asarray(data.exposure), (0, 1)) for data in laid])
        for rates in (lambda data: data.rates, lambda data: pool.rates + 0 * data.rates)
    )
    felt = np.asarray(excess.any((0, 1)))
    found = np.zeros((2, *actual.shape))
    deaths = np.nan_to_num(np.asarray(pool.deaths))
    for year in np.flatnonzero(felt & deaths.any((0, 1))):
        calm = np.flatnonzero(~felt[:year])[-_CALM:]
        before = actual[:, calm].sum(1) + 1
        usual = before / (expected[:, calm].sum(1) + 1)
        gap = np.log((actual[:, year] + 1) / (usual * expected[:, year] + 1))
        noise = 1 / (usual * expected[:, year] + 1) + 1 / before
        size = np.log(deaths[..., year].sum() / (deaths[..., year] * np.exp(-excess[..., year])).sum())
        spread = max(np.average(gap**2 - noise, weights=1 / (noise + size**2)), (_LEAST_SPREAD * size) ** 2)
        found[..., year] = np.log(usual), gap * spread / (spread + noise)
    return found


def _borrowed(
    term: ShockTerm, pool: MortalityData, data: MortalityData, usual: Floats, departure: Floats
) -> ShockTerm:
    """On the population's own years."""
    first = pool.axes.years.index(data.axes.years[0])
    years = slice(first, first + len(data.years))
    last = int(np.flatnonzero(years_with_data(data))[-1])
    calendar = term.calendar.new_tensor([data.axes.years[0], data.year_step, last])
    excess = term.at(pool.axes.years) + torch.from_numpy(departure)
    own = ShockTerm(excess[..., years], term.shock_years[years], calendar, term.assumed)
    if term.filtered is not None:
        own.filtered = (term.filtered + torch.from_numpy(usual + departure))[..., years]
    return own
