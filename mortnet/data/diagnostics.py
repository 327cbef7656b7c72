"""Jumps in the data that a user should know of before trusting a forecast."""

from dataclasses import dataclass

import numpy as np

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData

# A change is reported when it is both large and far outside the series' usual changes.
_BREAK_SIZE, _BREAK_DEVIATIONS = 0.10, 5.0
_SHOCK_SIZE, _SHOCK_DEVIATIONS = 0.05, 4.0
_FEWEST_CHANGES = 8
_MEDIAN_TO_DEVIATION = 1.4826
# Trends and their noise differ between centuries, so the last year is judged against recent ones.
_RECENT_CHANGES = 30


@dataclass(frozen=True)
class Jump:
    """A rate that moved by the share `change`, beyond its usual change, from the period before `year`."""

    cause: str
    year: int
    change: float


def suspected_breaks(data: MortalityData) -> list[Jump]:
    """Lasting jumps in one cause, as a change in the coding of causes makes them."""
    if not data._axes.by_cause:
        return []
    jumps = []
    for position, cause in enumerate(data.causes):
        excess, deviation = _excess_changes(data, data.rates[position])
        for step in np.flatnonzero(np.abs(excess) > np.maximum(_BREAK_SIZE, _BREAK_DEVIATIONS * deviation)):
            # An epidemic year jumps and falls back.
            neighbours = excess[max(step - 1, 0) : step + 2] / excess[step]
            if not (neighbours < -0.5).any():
                jumps.append(Jump(cause, int(data.years[step + 1]), float(np.expm1(excess[step]))))
    return jumps


def last_year_warnings(data: MortalityData) -> list[str]:
    recent = data.select(years=(int(data.years[-_RECENT_CHANGES:][0]), int(data.years[-1])))
    excess, deviation = _excess_changes(recent, recent.rates.sum(axis=0))
    if not len(excess) or not abs(excess[-1]) > max(_SHOCK_SIZE, _SHOCK_DEVIATIONS * deviation[-1]):
        return []
    return [
        f"mortality in the last year, {data.years[-1]}, is {np.expm1(excess[-1]):+.0%} off its trend, "
        "and will set the jump-off and the drift; "
        f"data.years={data.years[0]}-{data.years[-2]} leaves it out"
    ]


def _excess_changes(data: MortalityData, rates: Floats) -> tuple[Floats, Floats]:
    """Changes of log rates [age, year] less their median, and their standard errors; NaN where unknown.

    Each change compares two periods on the ages that both have, at the exposure of the later one.
    """
    if data.exposure is None:
        # A rough survival curve keeps the noisy top ages from ruling.
        weight = np.minimum(data.age_widths, 5)[:, None] * np.exp(-((data.ages[:, None] / 85) ** 8))
    else:
        weight = data.exposure[:, 1:]
    known = ~np.isnan(rates[:, 1:] + rates[:, :-1])
    before, after = (
        np.where(known, weight * side, 0.0).sum(axis=0) for side in (rates[:, :-1], rates[:, 1:])
    )
    usable = (before > 0) & (after > 0)
    if usable.sum() < _FEWEST_CHANGES:
        return np.empty(0), np.empty(0)
    before, after = np.where(usable, before, np.nan), np.where(usable, after, np.nan)
    excess = np.log(after / before)
    excess -= np.nanmedian(excess)
    chance = np.zeros_like(excess) if data.exposure is None else np.sqrt(1 / before + 1 / after)
    return excess, np.maximum(_MEDIAN_TO_DEVIATION * np.nanmedian(np.abs(excess)), chance)
