"""Several populations as one: their plain sum, and a pool that does not jump where one joins or leaves."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from mortnet.core.tensors import cell_exposure_tensor, death_tensor, exposure_tensor, with_variation
from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData, reindex, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.data.pooling import peer_groups, sex_of_sum
from mortnet.data.populations import Populations

# A chain link is measured over this many periods on either side of a change in the pool's members.
_LINK_PERIODS = 3
# The length scale, in years of age, of the exponential kernel that smooths a link.
_LINK_LENGTH_SCALE = 3.0


def group_pools(data: Populations) -> list[MortalityData]:
    """Return the pooled data of each of the `peer_groups`."""
    groups = peer_groups(data).values()
    return [pooled([data.members[at] for at in group], data.axes, data.source) for group in groups]


def counts_on(members: Sequence[MortalityData], axes: Axes) -> tuple[Tensor, Tensor]:
    """Return deaths and exposures [population, cause, age, year] on these axes.

    A population that has only rates gets implied counts. Counts are zero in missing cells.
    """
    aligned = [reindex(with_counts(data), axes) for data in members]
    return torch.stack([*map(death_tensor, aligned)]), torch.stack([*map(cell_exposure_tensor, aligned)])


def nearest_exposures(members: Sequence[MortalityData], axes: Axes) -> Tensor:
    """Return exposures [population, age, year]. A year without data takes the nearest year that has some."""
    exposures = []
    for data in members:
        known = np.flatnonzero(years_with_data(data))
        nearest = known[np.abs(data.years[known] - np.array(axes.years)[:, None]).argmin(1)]
        exposures.append(exposure_tensor(data)[:, torch.from_numpy(nearest)])
    return torch.stack(exposures)


def exposure_shares(members: Sequence[MortalityData], axes: Axes) -> Tensor:
    """Return each population's share [population, age, year] of the `nearest_exposures`.

    At an age that nobody lived to, the shares are those of all ages together.
    """
    exposure = nearest_exposures(members, axes)
    exposure = exposure.where(exposure.any(0), exposure.sum(1, keepdim=True))
    return exposure / exposure.sum(0)


def summed(members: Sequence[MortalityData], axes: Axes, source: str) -> MortalityData:
    """Sum the populations from the first year that all have. A year that any of them lacks is missing."""
    first = max(data.axes.years[0] for data in members)
    axes = replace(axes, years=tuple(year for year in axes.years if year >= first))
    deaths, exposure = counts_on(members, axes)
    whole = _added_up(members, axes, deaths, exposure, source)
    lacking = [~np.isin(axes.years, data.years[years_with_data(data)]) for data in members]
    return whole.without_years(np.any(lacking, axis=0))


def pooled(members: Sequence[MortalityData], axes: Axes, source: str) -> MortalityData:
    """Pool the populations that have data in each year, without a jump where one joins or leaves.

    At such a change the earlier rates are chain-linked to the level of the later ones. The link is the effect
    of the change, measured against the populations that stay.
    """
    deaths, exposure = counts_on(members, axes)
    present = exposure.any((1, 2)).numpy()
    years = np.flatnonzero(present.any(0))
    runs = np.split(years, np.flatnonzero((present[:, years[1:]] != present[:, years[:-1]]).any(0)) + 1)
    factor = torch.ones_like(deaths[0])
    for before, after in pairwise(runs):
        staying = torch.from_numpy(present[:, before[0]] & present[:, after[0]])
        if not staying.any():
            continue
        old, new = (
            _actual_over_expected(deaths[..., span], exposure[..., span], staying, axes)
            for span in (before[-_LINK_PERIODS:].tolist(), after[:_LINK_PERIODS].tolist())
        )
        is_earlier = torch.from_numpy(np.arange(len(axes.years)) < after[0])
        factor = factor * (new / old)[..., None].where(is_earlier, 1.0)
    return _added_up(members, axes, deaths * factor, exposure, source)


def _rates(deaths: Tensor, exposure: Tensor) -> Tensor:
    """Return the rates of the summed counts [population, ...], which are zero without exposure."""
    total_exposure = exposure.sum(0)
    return deaths.sum(0) / total_exposure.where(total_exposure > 0, 1.0)


def _actual_over_expected(deaths: Tensor, exposure: Tensor, some: Tensor, axes: Axes) -> Tensor:
    """Return the deaths [cause, age] of all populations over those expected at the rates of `some`."""
    points = torch.from_numpy(axes.age_points)
    kernel = (-(points[:, None] - points).abs() / _LINK_LENGTH_SCALE).exp()
    actual = (deaths.sum(0) * exposure[some].any(0)).sum(2) @ kernel
    expected = (exposure.sum(0) * _rates(deaths[some], exposure[some])).sum(2) @ kernel
    return (actual + HALF_A_DEATH) / (expected + HALF_A_DEATH)


def _added_up(
    members: Sequence[MortalityData], axes: Axes, deaths: Tensor, exposure: Tensor, source: str
) -> MortalityData:
    """Add up the populations' counts. One that lacks some causes in a cell takes the others' rates."""
    rates = _rates(deaths, exposure)
    total_exposure = exposure.amax(1).sum(0)
    known_rates = rates.where(exposure.any(0), torch.nan)
    arrays = (part.numpy(force=True) for part in (known_rates, known_rates * total_exposure, total_exposure))
    rate_array, death_array, exposure_array = arrays
    is_simulated = any(data.simulated for data in members)
    whole = MortalityData(
        axes, rate_array, death_array, exposure_array, sex_of_sum(members), source, is_simulated
    )
    return with_variation(whole, rates, total_exposure)
