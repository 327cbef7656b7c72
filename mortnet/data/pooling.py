"""Several populations as one: their plain sum, and a pool that does not jump where one joins or leaves."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mortnet.data.axes import TOTAL, Axes, Floats
from mortnet.data.container import MortalityData, rates_from, reindex, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.data.labelled import SEX, Label, name_of
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.data.populations import Populations
from mortnet.notices import Notice

# A link is measured over this many periods on either side.
_LINK_PERIODS = 3
# The length scale, in years of age, of the exponential kernel that smooths a link.
_LINK_LENGTH_SCALE = 3.0


def peer_groups(data: Populations) -> dict[Label, list[int]]:
    """Return the positions of the populations that share a trend, under the label of their sum.

    Regions or countries do so with those of their sex. With nothing but the sexes, it is these that do.
    """
    whole = (TOTAL,) * len(data.by)
    if SEX not in data.by:
        return {whole: list(range(len(data)))}
    at = data.by.index(SEX)
    groups = dict[Label, list[int]]()
    for position, label in enumerate(data.labels):
        groups.setdefault((*whole[:at], label[at], *whole[at + 1 :]), []).append(position)
    return groups if 1 < len(groups) < len(data) else {whole: list(range(len(data)))}


def reported_sums(data: Populations) -> tuple[dict[Label, list[int]], list[str]]:
    """Return the positions of the parts of each sum that a fit reports, or a notice of why there is none."""
    if len(data) == 1:
        return {}, []
    if reason := unaddable(data, range(len(data))):
        return {}, [Notice("no_sums", f"the populations are not added up, since {reason}")]
    return peer_groups(data) | {(TOTAL,) * len(data.by): list(range(len(data)))}, []


def unaddable(data: Populations, positions: Sequence[int]) -> str | None:
    """Return the reason why these populations cannot be summed, or None if they can."""
    labels, tables = zip(*((data.labels[at], data.members[at]) for at in positions), strict=True)
    for label, table in zip(labels, tables, strict=True):
        if table.exposure is None:
            return f"{name_of(label)} has no exposures"
        if not (data.axes.holds(table.axes) and table.axes.shape[:2] == data.axes.shape[:2]):
            return f"{name_of(label)} has other causes, ages or periods than the rest"
    if max(table.axes.years[0] for table in tables) > min(table.axes.years[-1] for table in tables):
        return "there is no year that all of them have"
    return None


def group_numbers(data: Populations) -> list[int]:
    """Return the position of each population's group among the `peer_groups`."""
    numbers = {at: number for number, group in enumerate(peer_groups(data).values()) for at in group}
    return [numbers[at] for at in range(len(data))]


def group_pools(data: Populations) -> list[MortalityData]:
    """Return the pooled data of each of the `peer_groups`."""
    groups = peer_groups(data).values()
    return [pooled([data.members[at] for at in group], data.axes, data.source) for group in groups]


def sexes_by_region(data: Populations) -> list[tuple[int, int]]:
    """Return the positions of the women and the men of each place that has both."""
    if SEX not in data.by:
        return []
    at = data.by.index(SEX)
    positions = {label: position for position, label in enumerate(data.labels)}
    men = {(*label[:at], "male", *label[at + 1 :]): label for label in positions if label[at] == "female"}
    return [(positions[women], positions[label]) for label, women in men.items() if label in positions]


def counts_on(members: Sequence[MortalityData], axes: Axes) -> tuple[Floats, Floats]:
    """Return deaths and exposures [population, cause, age, year] on these axes.

    They are implied for a population that has only rates, and zero in missing cells.
    """
    aligned = [reindex(with_counts(data), axes) for data in members]
    missing = np.stack([data.missing for data in aligned])
    deaths, exposure = (
        np.stack([getattr(data, name) for data in aligned]) for name in ("deaths", "exposure")
    )
    return np.where(missing, 0.0, deaths), np.where(missing, 0.0, exposure[:, None])


def nearest_exposures(members: Sequence[MortalityData], axes: Axes) -> Floats:
    """Return exposures [population, age, year]. A year without data takes the nearest year that has some."""
    exposures = []
    for data in members:
        known = np.flatnonzero(years_with_data(data))
        nearest = known[np.abs(data.years[known] - np.array(axes.years)[:, None]).argmin(1)]
        exposures.append(np.nan_to_num(np.asarray(data.exposure))[:, nearest])
    return np.stack(exposures)


def held_exposure(data: MortalityData, axes: Axes) -> Floats:
    """Return a population's exposure [age, year] in these years. After its last with any, that is held."""
    exposure = np.nan_to_num(np.asarray(data.exposure))
    period = (np.array(axes.years) - data.axes.years[0]) // data.year_step
    return exposure[:, period.clip(0, np.flatnonzero(exposure.any(0))[-1])]


def exposure_shares(members: Sequence[MortalityData], axes: Axes) -> Floats:
    """Return each population's share [population, age, year] of the `nearest_exposures`.

    At an age that nobody lived to, the shares are those of all ages together.
    """
    exposure = nearest_exposures(members, axes)
    exposure = np.where(exposure.any(0), exposure, exposure.sum(1, keepdims=True))
    return exposure / exposure.sum(0)


def summed(members: Sequence[MortalityData], axes: Axes, source: str) -> MortalityData:
    """Sum the populations from the first year that all have. A year that any of them lacks is missing."""
    first = max(data.axes.years[0] for data in members)
    axes = replace(axes, years=tuple(year for year in axes.years if year >= first))
    whole = _added_up(members, axes, *counts_on(members, axes), source)
    lacking = [~np.isin(axes.years, data.years[years_with_data(data)]) for data in members]
    return whole.without_years(np.any(lacking, axis=0))


def pooled(members: Sequence[MortalityData], axes: Axes, source: str) -> MortalityData:
    """Pool the populations that have data in each year, without a jump where one joins or leaves.

    At such a change the earlier rates are chain-linked to the level of the later ones. The link is the effect
    of the change, measured against the populations that stay.
    """
    deaths, exposure = counts_on(members, axes)
    whole = _added_up(members, axes, deaths, exposure, source)
    present = np.asarray(exposure.any((1, 2)))
    years = np.flatnonzero(present.any(0))
    runs = np.split(years, np.flatnonzero((present[:, years[1:]] != present[:, years[:-1]]).any(0)) + 1)
    factor = np.ones(axes.shape)
    for before, after in pairwise(runs):
        staying = present[:, before[0]] & present[:, after[0]]
        old, new = (
            _actual_over_expected(deaths[..., span], exposure[..., span], staying, axes)
            for span in (before[-_LINK_PERIODS:], after[:_LINK_PERIODS])
        )
        factor[..., : after[0]] *= (new / old)[..., None] if staying.any() else 1.0
    return replace(whole, rates=whole.rates * factor, deaths=np.asarray(whole.deaths) * factor)


def _actual_over_expected(deaths: Floats, exposure: Floats, some: np.ndarray, axes: Axes) -> Floats:
    """Return the deaths [cause, age] of all populations over those expected at the rates of `some`."""
    rate = rates_from(deaths[some].sum(0), exposure[some].sum(0))
    kernel = np.exp(-np.abs(axes.age_points[:, None] - axes.age_points) / _LINK_LENGTH_SCALE)
    actual, expected = (
        np.nansum(part, 2) @ kernel for part in (deaths.sum(0) + 0 * rate, exposure.sum(0) * rate)
    )
    return (actual + HALF_A_DEATH) / (expected + HALF_A_DEATH)


def _added_up(
    members: Sequence[MortalityData], axes: Axes, deaths: Floats, exposure: Floats, source: str
) -> MortalityData:
    """Add up the populations' counts. One that lacks some causes in a cell takes the others' rates."""
    rates = rates_from(deaths.sum(0), exposure.sum(0))
    lived = exposure.max(1).sum(0)
    sexes = {data.sex for data in members}
    sex = sexes.pop() if len(sexes) == 1 else None if None in sexes else "total"
    return MortalityData(
        axes, rates, rates * lived, lived, sex, source, any(data.simulated for data in members)
    )


def yearly_deaths(data: MortalityData, periods: int = 10) -> float:
    """Return the mean number of deaths a year in the last periods that have data."""
    each = np.nansum(np.asarray(with_counts(data).deaths), (0, 1))[years_with_data(data)]
    return float(each[-periods:].mean()) / data.year_step
