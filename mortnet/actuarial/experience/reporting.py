"""Signs that deaths are missing from members' records, at the start of a study or at its end."""

import numpy as np

from mortnet.actuarial.inputs.members import Spells
from mortnet.notices import Notice
from mortnet.settings.days import day_of

# The last months lack deaths if they fall below this share of the expected deaths, by this many standard
# deviations. The share allows for summer, whose rate is about nine tenths of the year's.
_LEAST_SHARE = 0.8
_DEVIATIONS = 2.5
_MONTHS = (1, 2, 3, 4, 6, 9, 12, 24)
_YEARS_BEFORE = 3.0
# The first years lack deaths if they have none where this many are expected. The test also needs this many
# deaths in later years.
_MISSED = 10.0
# Some administrators date all deaths at the end of a month.
_SHORTEST_GAP = 0.1
# Mortality rises by about this much for each year of age, in log rates.
_GOMPERTZ_SLOPE = 0.1
_MOST_SAMPLED = 20_000


def reporting_warnings(spells: Spells, start: float, end: float) -> list[Notice]:
    """Warn of too few deaths at either end of the study. The spells are those within it."""
    deaths = spells.death[~np.isnan(spells.death)]
    if not len(deaths):
        return []
    risk = _GompertzRisk(spells)
    return [*_late_warnings(risk, deaths, start, end), *_early_warnings(risk, deaths, start, end)]


class _GompertzRisk:
    """The deaths that Gompertz's law expects in any period, up to a constant, from a sample of the spells."""

    def __init__(self, spells: Spells) -> None:
        rows = slice(None, None, len(spells.entry) // _MOST_SAMPLED + 1)
        self._birth = spells.birth_year[rows] + spells.birthday[0, rows]
        self._ends = np.stack([spells.entry[rows], spells.exit[rows]])

    def between(self, start: float, end: float) -> float:
        entered, left = np.exp(_GOMPERTZ_SLOPE * (self._ends.clip(start, end) - self._birth))
        return float((left - entered).sum())


def _late_warnings(risk: _GompertzRisk, deaths: np.ndarray, start: float, end: float) -> list[Notice]:
    shortfalls = []
    for months in _MONTHS:
        since = end - months / 12
        earlier = max(start, since - _YEARS_BEFORE)
        before = int(((deaths >= earlier) & (deaths < since)).sum())
        if not before or not (risk_before := risk.between(earlier, since)):
            continue
        actual = int((deaths >= since).sum())
        expected = before * risk.between(since, end) / risk_before
        variance = _LEAST_SHARE * expected + (_LEAST_SHARE * expected) ** 2 / before
        if variance and (deviations := (_LEAST_SHARE * expected - actual) / np.sqrt(variance)) > _DEVIATIONS:
            shortfalls.append((deviations, months, actual, expected))
    if not shortfalls:
        return []
    _, months, actual, expected = max(shortfalls)
    period = "last month has" if months == 1 else f"last {months} months have"
    text = (
        f"the study's {period} {actual:,} deaths, where the years before suggest {expected:,.0f}, "
        "as if deaths were reported late"
    )
    return [
        Notice("late_reporting", text, f"experience.end={day_of(end - months / 12)} leaves that time out")
    ]


def _early_warnings(risk: _GompertzRisk, deaths: np.ndarray, start: float, end: float) -> list[Notice]:
    first = deaths.min()
    later = risk.between(first, end)
    if first - start < _SHORTEST_GAP or len(deaths) < _MISSED or not later:
        return []
    missed = len(deaths) * risk.between(start, first) / later
    if missed < _MISSED:
        return []
    year = int(first)
    text = (
        f"the records have no death before {year}, where about {missed:,.0f} are expected, as if those who "
        "died earlier had been removed; that makes mortality look light"
    )
    return [Notice("missing_early_deaths", text, "set experience.start to the day from which they are whole")]
