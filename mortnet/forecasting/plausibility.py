"""What a forecast's numbers give reason to doubt, as warnings."""

import numpy as np

from mortnet.data.axes import Axes, Floats
from mortnet.data.container import MortalityData, years_with_data
from mortnet.errors import counted
from mortnet.forecasting.intervals import Interval

# A yearly death rate that is above both this and all that were observed is a runaway trend.
_IMPLAUSIBLE_RATE = 3.0
# An interval is absurd if an end is this many times the point, or this small a part of it. The years that
# a life lasts are far steadier than the chance of a death.
LIFETIME_FACTOR = 2.0
RISK_FACTOR = 100.0
# The same for an upper end that is an implausible rate.
_IMPLAUSIBLE_FACTOR = 5.0
# With fewer deaths a year, a model's own intervals held the true life expectancy far less often than stated.
_FEW_DEATHS = 1000
# A mean change in log rates, over the ages, that shows in a value.
_REFIT_CHANGE = 0.01
_ADVICE = "use fewer ages, a shorter horizon or another model"


def runaway_warnings(data: MortalityData, axes: Axes, rates: Floats) -> list[str]:
    """Of the point forecast [cause and total, age, step] on these axes."""
    return _in_cells("the forecast rate is implausibly high", rates > _highest_rate(data), axes, _ADVICE)


def refit_warnings(name: str, shorter: Floats, longer: Floats) -> list[str]:
    """Warn if a refit for a longer forecast has other rates [age, step] in the years that both have."""
    if np.abs(np.log(longer / shorter)).mean(0).max() < _REFIT_CHANGE:
        return []
    return [
        f"this needs years beyond the horizon, for which {name} is fitted anew, so it rests on other rates "
        "than the forecast shows; give a horizon that covers it"
    ]


def few_deaths_warnings(data: MortalityData) -> list[str]:
    """For intervals that are not calibrated."""
    if data.deaths is None:
        return []
    deaths = np.nansum(data.deaths) / years_with_data(data).sum() / data.year_step
    if deaths >= _FEW_DEATHS:
        return []
    return [
        f"with {deaths:,.0f} deaths a year, chance sets much of the fitted trend, and intervals that are not "
        "calibrated may be too narrow; model=auto suits such data better"
    ]


def band_warnings(
    data: MortalityData, axes: Axes, rates: Interval, expectancy: Interval, interval: str
) -> list[str]:
    """Of the intervals of rates [cause and total, age, step] and of life expectancy [age, step]."""
    highest = _highest_rate(data)
    absurd = np.zeros(rates.point.shape, dtype=bool)
    # One death among few people is a high rate, so those that will be observed can be anything.
    if interval == "underlying":
        absurd = rates.upper > rates.point * np.where(rates.upper > highest, _IMPLAUSIBLE_FACTOR, RISK_FACTOR)
    return [
        *_in_cells(
            "the interval of the rate is absurdly wide", absurd & (rates.point <= highest), axes, _ADVICE
        ),
        *_in_cells(
            "the interval of the rate had to be stretched to hold its point",
            rates.stretched,
            axes,
            "it does not have its stated level there",
        ),
        *width_warnings(f"life expectancy at {axes.ages[0]}", expectancy.take(0), LIFETIME_FACTOR),
        *stretch_warnings("life expectancy", expectancy),
    ]


def stretch_warnings(subject: str, band: Interval) -> list[str]:
    if not band.stretched.any():
        return []
    return [
        f"an interval of {subject} had to be stretched to hold its point, and does not have its stated level"
    ]


def width_warnings(subject: str, band: Interval, factor: float) -> list[str]:
    """Of the last entry whose interval reaches beyond that `factor` on either side of its point."""
    absurd = np.flatnonzero((band.upper > factor * band.point) | (band.lower < band.point / factor))
    if not len(absurd):
        return []
    point, lower, upper = (float(part[absurd[-1]]) for part in (band.point, band.lower, band.upper))
    return [
        f"the interval of {subject} is absurdly wide, {lower:.3g} to {upper:.3g} about {point:.3g}; {_ADVICE}"
    ]


def _highest_rate(data: MortalityData) -> float:
    return max(_IMPLAUSIBLE_RATE, np.nansum(data.rates, axis=0).max())


def _in_cells(finding: str, cells: np.ndarray, axes: Axes, advice: str) -> list[str]:
    if not len(found := np.argwhere(cells)):
        return []
    return [f"{finding} in {counted(len(found), 'cell')}, first at {axes.cell(*found[0])}; {advice}"]
