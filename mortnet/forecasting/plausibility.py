"""The notices that a forecast's own numbers give cause for."""

import numpy as np

from mortnet.data.axes import Axes, Floats, Mask
from mortnet.data.container import MortalityData, years_with_data
from mortnet.errors import counted
from mortnet.forecasting.intervals import Interval
from mortnet.notices import Notice

# A yearly death rate that is above both this and all that were observed is a runaway trend.
_IMPLAUSIBLE_RATE = 3.0
#: An interval is absurd if an end is this many times the point, or this small a part of it. The years that
#: a life lasts are far steadier than the chance of a death.
LIFETIME_FACTOR, RISK_FACTOR = 2.0, 100.0
# The factor that is absurd for an upper end that is also an implausible rate.
_IMPLAUSIBLE_FACTOR = 5.0
# With fewer deaths a year, a model's own intervals held the true life expectancy far less often than stated.
_FEW_DEATHS = 1000
# A mean change in log rates, over the ages, that shows in a value.
_REFIT_CHANGE = 0.01
_ADVICE = "use fewer ages, a shorter horizon or another model"
#: The kind of the notice that the life table ends before all have died.
TRUNCATED = "truncated"


def closing_rule(axes: Axes) -> str:
    """Return how a life table on these ages ends, in words."""
    if axes.open_age:
        return f"the last age group, {axes.age_label(-1)}, is open: all die in it (q = 1, L = l/m)"
    end = axes.ages[-1] + int(axes.age_widths[-1])
    return (
        f"the last age group, {axes.age_label(-1)}, is not open: life expectancy is truncated, "
        f"and counts only the years lived before age {end}"
    )


def truncation_warnings(axes: Axes) -> list[Notice]:
    return [] if axes.open_age else [Notice(TRUNCATED, closing_rule(axes))]


def runaway_warnings(data: MortalityData, axes: Axes, rates: Floats) -> list[Notice]:
    """Warn of implausibly high rates in a point forecast [cause and total, age, step] on these axes."""
    high = rates > _highest_rate(data)
    return _in_cells("runaway", "the forecast rate is implausibly high", high, axes, _ADVICE)


def refit_warnings(name: str, shorter: Floats, longer: Floats) -> list[Notice]:
    """Warn if a refit for a longer forecast has other rates [age, step] in the years that both have."""
    if np.abs(np.log(longer / shorter)).mean(0).max() < _REFIT_CHANGE:
        return []
    text = (
        f"this needs years beyond the horizon, for which {name} is fitted anew, so it rests on other rates "
        "than the forecast shows"
    )
    return [Notice("refit", text, "give a horizon that covers it")]


def few_deaths_warnings(data: MortalityData) -> list[Notice]:
    """Warn that a small population's intervals may be too narrow, since they are not calibrated."""
    if data.deaths is None:
        return []
    deaths = np.nansum(data.deaths) / years_with_data(data).sum() / data.year_step
    if deaths >= _FEW_DEATHS:
        return []
    text = (
        f"with {deaths:,.0f} deaths a year, chance sets much of the fitted trend, and intervals that are not "
        "calibrated may be too narrow"
    )
    return [Notice("few_deaths", text, "model=auto suits such data better")]


def band_warnings(
    data: MortalityData, axes: Axes, rates: Interval, expectancy: Interval, interval: str
) -> list[Notice]:
    """Warn of unusable intervals of rates [cause and total, age, step] and of life expectancy [age, step]."""
    highest = _highest_rate(data)
    absurd = np.zeros(rates.point.shape, dtype=bool)
    # One death among few people is a high rate, so those that will be observed can be anything.
    if interval == "underlying":
        widest = np.where(rates.upper > highest, _IMPLAUSIBLE_FACTOR, RISK_FACTOR)
        absurd = (rates.upper > rates.point * widest) & (rates.point <= highest)
    stretched = "the interval of the rate had to be stretched to hold its point"
    return [
        *_in_cells("wide", "the interval of the rate is absurdly wide", absurd, axes, _ADVICE),
        *_in_cells("stretched", stretched, rates.stretched, axes, "it does not have its stated level there"),
        *width_warnings(f"life expectancy at {axes.ages[0]}", expectancy.take(0), LIFETIME_FACTOR),
        *stretch_warnings("life expectancy", expectancy),
    ]


def stretch_warnings(subject: str, band: Interval) -> list[Notice]:
    if not band.stretched.any():
        return []
    text = (
        f"an interval of {subject} had to be stretched to hold its point, and does not have its stated level"
    )
    return [Notice("stretched", text, topic=text)]


def width_warnings(subject: str, band: Interval, factor: float) -> list[Notice]:
    """Warn of the last entry whose interval reaches beyond that `factor` on either side of its point."""
    absurd = np.flatnonzero((band.upper > factor * band.point) | (band.lower < band.point / factor))
    if not len(absurd):
        return []
    point, lower, upper = (float(part[absurd[-1]]) for part in (band.point, band.lower, band.upper))
    finding = f"the interval of {subject} is absurdly wide"
    return [
        Notice("wide", f"{finding}, {lower:.3g} to {upper:.3g} about {point:.3g}", _ADVICE, topic=finding)
    ]


def _highest_rate(data: MortalityData) -> float:
    return max(_IMPLAUSIBLE_RATE, np.nansum(data.rates, axis=0).max())


def _in_cells(kind: str, finding: str, cells: Mask, axes: Axes, advice: str) -> list[Notice]:
    if not cells.any():
        return []
    positions = np.argwhere(cells)
    text = f"{finding} in {counted(len(positions), 'cell')}, first at {axes.cell(*positions[0])}"
    return [Notice(kind, text, advice, topic=finding)]
