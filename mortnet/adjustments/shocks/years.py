"""The years in which mortality rose far above its trend and came back: wars, epidemics, disasters.

They are sought in the total of all causes, which a change in the coding of causes leaves alone: at all ages
together, and in bands of ages.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import numpy as np

from mortnet.data.axes import Floats, Mask, parse_years
from mortnet.data.container import FEWEST_YEARS, MortalityData, rough_weights, years_with_data
from mortnet.data.labelled import attempted
from mortnet.data.medians import MEDIAN_TO_DEVIATION
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, counted, listing, quote
from mortnet.notices import Notice

#: `shocks=auto` takes these for shocks in a real population, unless a new level began in them.
PANDEMIC = (2020, 2021, 2022)

#: Among several populations, one with this many deaths a year can tell a shock of its own from chance.
ENOUGH_DEATHS = 5000
# A shock begins with an excess of `_LEAST_EXCESS` in log rates. It must be `_ONE_YEAR` standard errors in one
# year, or `_TWO_YEARS` standard errors in the mean of two years.
_LEAST_EXCESS = 0.07
_ONE_YEAR = 4.0
_TWO_YEARS = 2.5
# The first ages of the bands. A band is more volatile than all ages are, so its shock must be this large,
# and over within this many years.
_BANDS = (0, 15, 30, 45, 60)
_LEAST_BAND_EXCESS = 0.25
_LONGEST_IN_BAND = 3
# A band is searched if it has risen within three years by this share of what a shock needs.
_LEAST_RISE = 0.7
# The share of a band's rise that one age may have.
_MOST_AT_ONE_AGE = 0.75
# A shock ends when its excess is under `_END_SHARE` of its peak. A jump that lasts more than `_LONGEST` years
# is a new level or a change of trend. So is a jump at the end of the data that has stayed near its peak.
_END_SHARE = 1 / 3
_LONGEST = 7
_PLATEAU_SHARE = 0.75
_PLATEAU_YEARS = 4
# The trend is fitted to this many years without a shock.
_TREND_YEARS = 20
# Its usual error is estimated from up to this many years. With too few of them, a default is used.
_ERROR_YEARS = 30
_FEWEST_ERRORS = 8
_USUAL_ERROR = 0.025
_LEAST_ERROR = 0.01
# A shock that ended longer ago has little bearing on a forecast.
_RECENT = 5
# With fewer years than this before the pandemic, the trend that it is measured against is a guess.
_FEWEST_BEFORE = 5

#: The argument `shocks`.
ShockYears = str | int | Sequence[int | str] | None


@dataclass(frozen=True)
class Episode:
    """The consecutive years of one shock."""

    years: tuple[int, ...]
    #: The largest excess, in log rates.
    peak: float
    #: The first and last age groups of the band that shows it, if all ages together do not.
    ages: tuple[int, int] | None = None

    @property
    def where(self) -> str:
        """The shock's ages in words, with a space before them, or nothing if it struck all ages."""
        return " at ages {}-{}".format(*self.ages) if self.ages else ""

    def __str__(self) -> str:
        return "-".join(map(str, dict.fromkeys([self.years[0], self.years[-1]])))


def check_shocks(value: Any) -> str | tuple[int, ...] | None:
    """Check the argument `shocks`, and return `auto`, `none`, years, or None for the model's default."""
    if value is None or (isinstance(value, str) and value in ("auto", "none")):
        return value
    try:
        return tuple(parse_years("shocks", value)) or "none"
    except MortnetError:
        raise MortnetError(
            f"shocks must be auto, none or years such as 2020-2022, not {quote(value)}"
        ) from None


def check_shock_years(data: MortalityData | Populations, shocks: str | tuple[int, ...] | None) -> None:
    """Refuse given years that cannot be a shock in the data, or in any of several populations."""
    if isinstance(shocks, tuple):
        several = data.items() if isinstance(data, Populations) else [((), data)]
        attempted(several, lambda table: shock_year_mask(table, shocks, whole=True))


def shock_year_mask(data: MortalityData, shocks: str | tuple[int, ...], *, whole: bool = False) -> Mask:
    """Return the mask [year] of the shock years.

    Years that the user gives must be in `whole` data, but may lie beyond the data of a fold.
    """
    present = years_with_data(data)
    years = data.years
    # An excess is measured against at least two years before it.
    possible = present & (present.cumsum() > 2)
    if isinstance(shocks, str):
        if shocks == "none":
            return np.zeros_like(present)
        detected, level_shifts = _jumps(data) if data.year_step == 1 else ([], [])
        detected = detected + _in_bands(data)
        is_shock = np.isin(years, [year for episode in detected for year in episode.years])
        pandemic = _pandemic_periods(data)
        # Against a trend that its own first years have raised, the rest of a pandemic would be a deficit.
        if possible[pandemic].all() and not {*level_shifts} & {*PANDEMIC}:
            is_shock |= pandemic
        return possible & is_shock
    holds = (years[:, None] <= shocks) & (years[:, None] + data.year_step > shocks)
    if whole and len(wrong := np.array(shocks)[~holds[possible].any(0)]):
        raise MortnetError(
            f"shocks names {listing(wrong.tolist())}, but a shock must be a year with data of {data.source} "
            f"({years[0]}-{years[-1]}), after two others"
        )
    return possible & holds.any(1)


def _pandemic_periods(data: MortalityData) -> Mask:
    """Return the periods [year] with data that hold a year of the pandemic. Simulated data have none."""
    holds = (data.years <= PANDEMIC[-1]) & (data.years + data.year_step > PANDEMIC[0])
    return holds & years_with_data(data) & (not data.simulated)


def episodes(data: MortalityData) -> list[Episode]:
    """Return the shocks that are detected in the data, without assuming any in the years of the pandemic."""
    found = _jumps(data)[0]
    for episode in sorted(_in_bands(data), key=lambda episode: -episode.peak):
        if not any({*episode.years} & {*other.years} for other in found):
            found.append(episode)
    return sorted(found, key=lambda episode: episode.years)


def _in_bands(data: MortalityData) -> list[Episode]:
    """Return the shocks that each band of ages shows in yearly data."""
    band = np.searchsorted(_BANDS, data.ages, side="right")
    if data.year_step > 1 or band[0] == band[-1]:
        return []
    found = []
    for number in np.unique(band):
        first, last = data.ages[band == number][[0, -1]].tolist()
        shocks = _in_band(data.select(ages=(first, last)))
        found += [replace(episode, ages=(first, last)) for episode in shocks]
    return found


def _in_band(band: MortalityData) -> list[Episode]:
    """Return a band's shocks. A jump at a single age is ignored, as it is more likely a typing error."""
    _, index, sampling_error = _mortality_index(band)
    rises = index - np.minimum.reduce([np.pad(index, (lag, 0), "edge")[: len(index)] for lag in (1, 2, 3)])
    # Most bands have no large rise, and need not be searched year by year.
    if not (rises > _LEAST_RISE * np.maximum(_LEAST_BAND_EXCESS, _TWO_YEARS * sampling_error)).any():
        return []
    shocks = []
    for episode in _jumps(band, _LEAST_BAND_EXCESS)[0]:
        if len(episode.years) > _LONGEST_IN_BAND:
            continue
        at = band.axes.years.index(episode.years[0])
        rise = np.nansum(band.rates[..., at] - band.rates[..., at - 1], 0) * rough_weights(band)[:, at]
        if len(rise) == 1 or np.nanmax(rise) <= _MOST_AT_ONE_AGE * np.nansum(rise.clip(0)):
            shocks.append(episode)
    return shocks


def _jumps(data: MortalityData, least: float = _LEAST_EXCESS) -> tuple[list[Episode], list[int]]:
    """Return the shocks, and the years in which a jump to a new level began."""
    years, index, sampling_error = _mortality_index(data)
    shocks = []
    baseline_years = list(range(FEWEST_YEARS))
    errors = list[float]()
    at = FEWEST_YEARS
    new_level = 0
    level_shifts = []
    while at < len(years):
        ahead = slice(at, at + _LONGEST + 1)
        baseline = baseline_years[-_TREND_YEARS:]
        excess = index[ahead] - _trend(years[baseline], index[baseline], years[ahead])
        usual = (
            MEDIAN_TO_DEVIATION * median(errors[-_ERROR_YEARS:])
            if len(errors) >= _FEWEST_ERRORS
            else _USUAL_ERROR
        )
        error = max(usual, sampling_error[at], _LEAST_ERROR) * np.sqrt(years[at] - years[at - 1])
        pair = excess[:2].mean() if len(excess) > 1 and excess[0] > _END_SHARE * excess[1] else 0.0
        if at >= new_level and (
            excess[0] > max(least, _ONE_YEAR * error) or pair > max(least, _TWO_YEARS * error)
        ):
            if length := _shock_length(excess):
                shocks.append(Episode(tuple(years[at : at + length].tolist()), float(excess[:length].max())))
                at += length
                continue
            new_level = at + _LONGEST
            level_shifts.append(int(years[at]))
        errors.append(abs(excess[0]))
        baseline_years.append(at)
        at += 1
    return shocks, level_shifts


def recent_episodes(data: MortalityData) -> list[Episode]:
    """Return the shocks that are detected in the last few years of yearly data."""
    if data.year_step > 1 or not (present := data.years[years_with_data(data)]).size:
        return []
    recent = data.select(years=(int(present[-_ERROR_YEARS - _TREND_YEARS :][0]), int(present[-1])))
    return [episode for episode in episodes(recent)[-1:] if episode.years[-1] > present[-1] - _RECENT]


def shock_warnings(data: MortalityData, is_shock: Mask | None = None) -> list[str]:
    """Warn of a recent shock that is left in the trend. `is_shock` [year] marks the treated years."""
    present = years_with_data(data)
    pandemic = _pandemic_periods(data)
    treated = set() if is_shock is None else set(data.years[is_shock].tolist())
    before = int(present[: pandemic.argmax()].sum())
    if pandemic.any() and before < max(2, _FEWEST_BEFORE / data.year_step):
        text = (
            f"the data have {counted(before * data.year_step, 'year')} before the pandemic of 2020-2022, so "
            "trend and pandemic cannot be told apart"
        )
        advice = "add earlier years, or set the data against a longer series with reference.path"
        return [Notice("short_series", text, advice)]

    def untreated(finding: str, topic: str) -> Notice:
        text = f"{finding}, which moves the forecast and widens its intervals"
        return Notice("untreated_shock", text, "shocks=auto treats that as a passing shock", topic=topic)

    if data.year_step > 1:
        recent = data.years[pandemic & (data.years >= data.years[present].max(initial=0) - _RECENT)]
        return [
            untreated(
                f"the period {year}-{year + data.year_step - 1} holds years of the pandemic",
                "pandemic_period",
            )
            for year in recent[-1:]
            if year not in treated
        ]
    return [
        untreated(
            f"mortality{episode.where} in {episode} was up to {np.expm1(episode.peak):+.0%} off its trend",
            "recent_shock",
        )
        for episode in recent_episodes(data)
        if not treated & set(episode.years)
    ]


def _shock_length(excess: Floats) -> int:
    """Return the length of the shock that begins with the first of these years, or zero if none does."""
    peak = np.maximum.accumulate(excess)
    if (over := np.flatnonzero(excess < _END_SHARE * peak)).size:
        return int(over[0])
    holds = (
        len(excess) >= _PLATEAU_YEARS
        and excess[-_PLATEAU_YEARS:].min() > _PLATEAU_SHARE * excess[-_PLATEAU_YEARS:][0]
        and excess[-1] > _PLATEAU_SHARE * peak[-1]
    )
    return 0 if holds or len(excess) > _LONGEST else len(excess)


def _trend(years: Floats, index: Floats, at: Floats) -> Floats:
    """Return the trend in the years `at`: a drift from a level in which each year counts half the next."""
    third = max(1, len(years) // 3)
    slope = (index[-third:].mean() - index[:third].mean()) / (years[-third:].mean() - years[:third].mean())
    level = np.average(index - slope * (years - years[-1]), weights=0.5 ** np.arange(len(years))[::-1])
    return level + slope * (at - years[-1])


def _mortality_index(data: MortalityData) -> tuple[Any, Floats, Floats]:
    """Return the years with deaths, the log of the total rate in them, and each year's sampling error.

    Each year is set against the one before on the ages that both have, at the exposure of the later one.
    """
    # A missing cause counts as zero: either it has no deaths yet, or it is missing in only a few cells.
    total = np.where(data.missing.all(0), np.nan, np.nansum(data.rates, 0))
    kept = np.nansum(total, 0) > 0
    total = total[:, kept]
    weight = rough_weights(data)[:, kept][:, 1:]
    known = ~np.isnan(total[:, 1:] + total[:, :-1])
    before, after = (np.where(known, weight * side, 0.0).sum(0) for side in (total[:, :-1], total[:, 1:]))
    usable = (before > 0) & (after > 0)
    change = np.log(np.divide(after, before, out=np.ones_like(after), where=usable))
    sampling_error = np.zeros_like(change) if data.exposure is None else np.sqrt(1.5 / np.maximum(before, 1))
    return data.years[kept], np.append(0, change.cumsum()), np.append(0, sampling_error)
