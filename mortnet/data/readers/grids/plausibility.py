"""Whether numbers can be death rates per person and year, judged age by age."""

from collections.abc import Mapping

import numpy as np

from mortnet.data.axes import TOTAL, Axes, Floats, Integers, Mask
from mortnet.data.container import rates_from
from mortnet.data.medians import row_medians
from mortnet.data.readers.grids.grid import Grid
from mortnet.data.readers.records import DYING
from mortnet.errors import MortnetError, listing
from mortnet.notices import Notice

# From each age on, a rate above the worst years of war, famine and epidemic in HMD's countries.
_CRISIS = {0: 1.5, 1: 0.5, 5: 0.15, 15: 0.25, 50: 0.35, 60: 0.5, 70: 0.8, 80: 1.2, 90: 2, 95: 10}
# The same ceilings for the median of 12 years or more. Only a group of very ill people exceeds them.
_LASTING = {0: 0.6, 1: 0.15, 5: 0.05, 50: 0.08, 60: 0.15, 70: 0.35, 80: 0.7, 90: 1.2, 95: 10}
_LASTING_YEARS = 12
# A wrong scale shows at many ages, and chance at few.
_SHARE_OF_AGES = 0.25
_FEWEST_CELLS = 5
# An open group is judged as if it reached this age.
_OLD_AGE = 85


def could_be_all_causes(ages: Integers, rates: Floats) -> bool:
    """Return whether most rates lie between a crisis and a Gompertz line well below any on record."""
    within = (rates > 4e-6 * np.exp(0.08 * np.minimum(ages, _OLD_AGE))) & (rates <= _at(_CRISIS, ages))
    return bool(2 * within.sum() > len(within))


def check_rates(main: Grid, second: Grid | None, kept: Axes, trusted: bool) -> list[Notice]:
    """Refuse rates in a wrong unit, unless they are `trusted`, and return warnings for the `kept` ages."""
    axes = main.axes
    rates, exposure = _all_cause_rates(main, second)
    known = ~np.isnan(rates)
    ages = np.array(axes.ages)
    typical = row_medians(rates)
    question = (
        "is it per 1,000 or more? data.per gives the unit, and data.per=1 keeps it as it is"
        if exposure is None
        else "are deaths and exposures swapped, or in different units? data.per=1 keeps them as they are"
    )

    def above(ceiling: Floats) -> Mask:
        if exposure is None:
            return np.asarray(typical > ceiling)
        # Among a handful of lives, any rate can come by chance.
        expected = ceiling * exposure.sum(1, where=known)
        deaths = (rates * exposure).sum(1, where=known)
        return np.asarray((typical > ceiling) & (deaths > expected + 4 * np.sqrt(expected) + 2))

    def widespread(high: Mask) -> bool:
        return bool(high.any() and high.sum() >= _SHARE_OF_AGES * known.any(axis=1).sum())

    def notice(high: Mask) -> Notice:
        at = int(high.argmax())
        rate = f"the typical death rate at age {axes.age_label(at)} is {typical[at]:.4g} per person and year"
        return main.about(Notice("implausible_rates", rate, question))

    crisis = _ceiling(_CRISIS, axes)
    periods = known.sum(axis=1)
    if widespread(impossible := above(crisis)):
        # Counts are stronger evidence than rates, and very ill people can exceed a nation's worst year.
        borderline = exposure is not None and not widespread(above(np.clip(1, crisis, 2 * crisis)))
        if trusted or borderline:
            return [notice(impossible)]
        raise MortnetError(str(notice(impossible)))
    lasting = above(_ceiling(_LASTING, axes)) & (periods * axes.year_step >= _LASTING_YEARS)
    if widespread(lasting) and not trusted:
        return [notice(lasting)]
    if (odd := impossible & (periods >= _FEWEST_CELLS) & np.isin(ages, kept.ages)).any():
        return [notice(odd)]
    high = (rates > crisis[:, None]).sum(axis=0)
    if years := np.array(axes.years)[(high >= _FEWEST_CELLS) & (2 * high > known.sum(axis=0))].tolist():
        text = f"the death rates of {listing(years)} are impossibly high; is their unit another?"
        return [main.about(Notice("implausible_rates", text, topic="implausible_years"))]
    return []


def _at(ceilings: Mapping[int, float], ages: Integers | Floats) -> Floats:
    return np.array(list(ceilings.values()))[np.searchsorted(list(ceilings), ages, side="right") - 1]


def _ceiling(ceilings: Mapping[int, float], axes: Axes) -> Floats:
    """Return the ceiling [age] of each group, which is the higher of those at its two ends."""
    first = np.array(axes.ages)
    last = np.nan_to_num(first + np.array(axes.age_widths) - 1, posinf=_OLD_AGE)
    return np.maximum(_at(ceilings, first), _at(ceilings, last))


def _all_cause_rates(main: Grid, second: Grid | None) -> tuple[Floats, Floats | None]:
    """Return the rates [age, year] of all causes, and the exposure if they are found from counts."""
    holder = second or main
    if "deaths" in main.measures and "exposure" in holder.measures:
        exposure = _on_ages(main.axes, holder, np.fmax.reduce(holder.measures["exposure"], axis=0))
        return rates_from(_total(main, "deaths"), exposure), exposure
    for grid in (main, holder):
        if "rate" in grid.measures:
            return _on_ages(main.axes, grid, _total(grid, "rate")), None
    # A little below the rate, and defined for a q above 1 too.
    return _total(main, DYING) / np.nan_to_num(main.axes.age_widths, posinf=1)[:, None], None


def _total(grid: Grid, measure: str) -> Floats:
    values = grid.measures[measure]
    if TOTAL in grid.axes.causes:
        return np.asarray(values[grid.axes.causes.index(TOTAL)])
    return np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))


def _on_ages(axes: Axes, grid: Grid, values: Floats) -> Floats:
    """Reindex a grid's values [age, year] to these axes, with NaN in the groups that it lacks.

    Two files need agree only at the ages that are kept.
    """
    theirs = dict(zip(zip(grid.axes.ages, grid.axes.age_widths, strict=True), values, strict=True))
    absent = np.full(values.shape[1], np.nan)
    return np.array([theirs.get(group, absent) for group in zip(axes.ages, axes.age_widths, strict=True)])
