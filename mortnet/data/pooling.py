"""Which populations belong together, and how large each one is."""

from collections.abc import Sequence

import numpy as np

from mortnet.data.axes import TOTAL, Axes, Floats
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.data.labelled import SEX, Label, name_of
from mortnet.data.populations import Populations
from mortnet.notices import Notice


def peer_groups(data: Populations) -> dict[Label, list[int]]:
    """Return the positions of the populations that share a trend, under the label of their sum.

    Regions or countries share a trend with the others of their sex. If the populations are only the two
    sexes, the sexes share one.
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
    if not set.intersection(*({*table.years[years_with_data(table)]} for table in tables)):
        return "there is no year that all of them have"
    return None


def group_numbers(data: Populations) -> list[int]:
    """Return the position of each population's group among the `peer_groups`."""
    numbers = {at: number for number, group in enumerate(peer_groups(data).values()) for at in group}
    return [numbers[at] for at in range(len(data))]


def sexes_by_region(data: Populations) -> list[tuple[int, int]]:
    """Return the positions of the women and the men of each place that has both."""
    if SEX not in data.by:
        return []
    at = data.by.index(SEX)
    positions = {label: position for position, label in enumerate(data.labels)}
    men = {(*label[:at], "male", *label[at + 1 :]): label for label in positions if label[at] == "female"}
    return [(positions[women], positions[label]) for label, women in men.items() if label in positions]


def held_exposure(data: MortalityData, axes: Axes) -> Floats:
    """Return a population's exposure [age, year] in these years. Later years repeat the last exposure."""
    exposure = np.nan_to_num(np.asarray(data.exposure))
    period = (np.array(axes.years) - data.axes.years[0]) // data.year_step
    return exposure[:, period.clip(0, np.flatnonzero(exposure.any(0))[-1])]


def last_exposure_share(data: MortalityData) -> float:
    """Return the last period's exposure over the previous one's. For part of a year it is well below 1."""
    totals = np.trim_zeros(np.nansum(np.asarray(data.exposure), 0), "b")
    return float(totals[-1] / totals[-2]) if len(totals) > 1 and totals[-2] else 1.0


def sex_of_sum(members: Sequence[MortalityData]) -> str | None:
    """Return the sex of the populations together: their own, `total` if they differ, or None if unknown."""
    sexes = {data.sex for data in members}
    if len(sexes) == 1:
        return sexes.pop()
    return None if None in sexes else "total"


def yearly_deaths(data: MortalityData, periods: int = 10) -> float:
    """Return the mean number of deaths a year in the last periods that have data."""
    each = np.nansum(np.asarray(with_counts(data).deaths), (0, 1))[years_with_data(data)]
    return float(each[-periods:].mean()) / data.year_step
