"""Jumps in the data that a user should know of before trusting a forecast."""

from dataclasses import dataclass

import numpy as np

from mortnet.adjustments.shocks.years import shock_year_mask
from mortnet.data.axes import Floats, Integers
from mortnet.data.container import MortalityData, rough_weights, years_with_data
from mortnet.data.dispersion import amount_warnings
from mortnet.data.medians import MEDIAN_TO_DEVIATION, row_medians
from mortnet.errors import listing
from mortnet.notices import Notice

# A change is reported when it is both large and far outside the series' usual changes.
_BREAK_SIZE = 0.10
_BREAK_DEVIATIONS = 5.0
_FALL_SIZE = 0.08
_FALL_DEVIATIONS = 4.0
_FEWEST_CHANGES = 8
# Trends and their noise differ between centuries, so the last year is judged against recent ones.
_RECENT_CHANGES = 30
_YEARS_BEFORE = 6
# A jump in the exposures is reported from this size, and this many standard errors of the deaths' change.
_EXPOSURE_JUMP = 0.025
_EXPOSURE_DEVIATIONS = 3.0
# The usual growth of the exposures is their median growth in this many periods on either side.
_NEIGHBOURS = 3
# A break in a cause that is more than this many years old has little bearing on its forecast.
_RECENT_BREAK = 15


@dataclass(frozen=True)
class Jump:
    """A rate that moved by the share `change`, beyond its usual change, from the period before `year`."""

    cause: str
    year: int
    change: float


def suspected_breaks(data: MortalityData) -> list[Jump]:
    """Return the lasting jumps in single causes, such as a change in the coding of causes makes."""
    if not data.axes.by_cause:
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


def coding_break_notes(data: MortalityData) -> list[str]:
    """Name the recent jumps in single causes, except those during a shock or in the year after it."""
    if not (jumps := [jump for jump in suspected_breaks(data) if jump.year > data.years[-1] - _RECENT_BREAK]):
        return []
    shock_years = data.years[shock_year_mask(data, "auto")]
    named = [
        f"{jump.cause} in {jump.year}"
        for jump in jumps
        if jump.year not in (*shock_years, *(shock_years + 1))
    ]
    if not named:
        return []
    text = f"a jump in {listing(named)} may be a change of coding, and not of health"
    return [Notice("coding_break", text, "data.bridge closes it")]


def data_warnings(data: MortalityData) -> list[str]:
    """Warn of what in the data would mislead any model."""
    return [*last_year_warnings(data), *exposure_break_warnings(data), *amount_warnings(data)]


def last_year_warnings(data: MortalityData) -> list[str]:
    """Warn if the last year with data is far below the years before, as when it is incomplete."""
    present = data.years[years_with_data(data)][-_RECENT_CHANGES:]
    if not len(present):
        return []
    recent = data.select(years=(int(present[0]), int(present[-1])))
    excess, deviation = _excess_changes(recent, recent.rates.sum(axis=0))
    if not len(excess):
        return []
    # The fall is measured from the lowest of the years before, since the end of a shock is a fall too.
    fall = np.nancumsum(excess[::-1][:_YEARS_BEFORE]).max()
    if fall > -np.fmax(_FALL_SIZE, _FALL_DEVIATIONS * deviation[-1]):
        return []
    text = f"mortality in the last year, {present[-1]}, is {np.expm1(fall):+.0%} off its trend"
    advice = f"if that year is incomplete, set data.ignore_years={present[-1]}"
    return [Notice("incomplete_year", text, advice)]


def exposure_break_warnings(data: MortalityData) -> list[str]:
    """Warn of a recent jump in the exposures that the deaths do not share, as after a census.

    If the counts of 1 January were revised, the jump in the mean population takes two years.
    """
    if data.deaths is None or data.exposure is None or data.year_step > 1 or data.simulated:
        return []
    years = np.flatnonzero(years_with_data(data))[-_RECENT_CHANGES:]
    deaths = np.nansum(data.deaths[..., years], 0)
    exposure = np.where(data.missing[..., years].all(0), 0.0, data.exposure[:, years])
    whole = (exposure > 0).all(1)
    # Each age counts by its death rate, so that a large cohort that enters the table is no jump.
    rates = deaths[whole].sum(1) / exposure[whole].sum(1)
    deaths = deaths[whole].sum(0)
    exposure = rates @ exposure[whole]
    if len(years) < _FEWEST_CHANGES or not deaths.all():
        return []
    passed = np.diff(years)
    in_exposure, in_deaths = (_detrended(np.diff(np.log(part)), passed) for part in (exposure, deaths))
    # Across years without data, the usual growth is too rough a guide.
    in_exposure[passed > 1] = 0.0
    at = int(np.abs(in_exposure).argmax())
    # The steps of the jump: the largest, and a neighbour that is at least half as large.
    steps = [step for step in (at - 1, at, at + 1) if 0 <= step < len(passed)]
    steps = [
        step for step in steps if in_exposure[step] * np.sign(in_exposure[at]) >= abs(in_exposure[at]) / 2
    ]
    jump = in_exposure[steps].sum()
    sampling_error = np.sqrt(1 / deaths[steps[0]] + 1 / deaths[steps[-1] + 1])
    usual = MEDIAN_TO_DEVIATION * np.median(np.abs(in_exposure))
    if abs(jump) < max(_EXPOSURE_JUMP, _EXPOSURE_DEVIATIONS * sampling_error, _BREAK_DEVIATIONS * usual):
        return []
    # A population that has really grown has as many more deaths.
    if abs(in_deaths[steps].sum() - jump) < max(abs(jump) / 4, 2 * sampling_error):
        return []
    if (year := data.years[years[steps[0] + 1]]) in data.bridged_years:
        return []
    text = (
        f"the exposures have a break in {year}: they jump by {np.expm1(jump):+.1%} and the deaths do not, as "
        "after a census, so the forecast takes that for a change in mortality"
    )
    return [Notice("exposure_break", text, f"revise the earlier exposures, or set data.bridge={year}")]


def _detrended(changes: Floats, years_passed: Integers) -> Floats:
    """Return each change less what the median yearly change of its neighbours would give."""
    yearly = np.pad(changes / years_passed, _NEIGHBOURS, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(yearly, 2 * _NEIGHBOURS + 1)
    return changes - years_passed * row_medians(windows)


def _excess_changes(data: MortalityData, rates: Floats) -> tuple[Floats, Floats]:
    """Return the changes of log rates [age, year] less their median, and their standard errors.

    Each change compares two periods on the ages that both have, at the exposure of the later one. Changes and
    standard errors are NaN where they are unknown.
    """
    weight = rough_weights(data)[:, 1:]
    known = ~np.isnan(rates[:, 1:] + rates[:, :-1])
    before, after = (
        np.where(known, weight * side, 0.0).sum(axis=0) for side in (rates[:, :-1], rates[:, 1:])
    )
    usable = (before > 0) & (after > 0)
    if usable.sum() < _FEWEST_CHANGES:
        return np.empty(0), np.empty(0)
    before = np.where(usable, before, np.nan)
    after = np.where(usable, after, np.nan)
    excess = np.log(after / before)
    excess -= np.nanmedian(excess)
    sampling_error = np.zeros_like(excess) if data.exposure is None else np.sqrt(1 / before + 1 / after)
    return excess, np.maximum(MEDIAN_TO_DEVIATION * np.nanmedian(np.abs(excess)), sampling_error)
