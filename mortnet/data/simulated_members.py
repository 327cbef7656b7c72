"""A simulated extract of a pension scheme's members. None of them is a real person."""

import datetime

import numpy as np
import pandas as pd

from mortnet.data.axes import Floats
from mortnet.errors import MortnetError

#: How each identifier begins.
SIMULATED_ID = "simulated-"
_LAST_DAY = datetime.date(2019, 12, 31)
_START = datetime.date(2008, 1, 1)
_FIRST_DAY = np.datetime64(_START)
_DAYS_A_YEAR = 365.25
_MONTH = 30
# The share of the members who are there on the first day. The others retire later.
_AT_FIRST = 0.65
_INCREASE = 0.02
_TRANSFERS = 0.003
# Effects on the log rate: the scheme against its nation, men against the scheme, the postcode bands, and one
# standard deviation of the log pension at age 75.
_LEVEL = -0.1
_MALE = 0.2
_BANDS = {"A": -0.12, "B": -0.04, "C": 0.04, "D": 0.12}
_SIZE = -0.18


def simulated_members(
    count: int, day: datetime.date, ages: Floats, years: Floats, hazard: Floats, random: np.random.Generator
) -> pd.DataFrame:
    """Return the extract of a day, in a nation with this all-cause `hazard` [age, year] at exact `ages`.

    All the lives are drawn up to the last day, so that extracts of two days have the same people.
    """
    days = (_LAST_DAY - _START).days + 1
    is_early = random.random(count) < _AT_FIRST
    entry = np.where(is_early, 0, random.integers(0, days, count))
    entry_age = np.where(is_early, random.triangular(60, 62, 98, count), random.uniform(60, 66, count))
    birth = entry - np.rint(entry_age * _DAYS_A_YEAR).astype(int)
    is_male = random.random(count) < 0.55
    size = random.standard_normal(count)
    band = random.integers(0, len(_BANDS), count)
    risk = _LEVEL + np.where(is_male, _MALE, -_MALE) + np.array([*_BANDS.values()])[band]

    # A member dies when the hazard that has built up passes an exponential draw.
    left = random.exponential(size=count)
    death = np.full(count, np.inf)
    log_hazard = np.log(hazard)
    for start in range(0, days, _MONTH):
        since = np.maximum(entry, start)
        length = (start + _MONTH - since).clip(min=0)
        age = (start + _MONTH / 2 - birth) / _DAYS_A_YEAR
        year = (_START + datetime.timedelta(start)).year
        national = _extended(age, ages, log_hazard[:, np.searchsorted(years, year)])
        daily = np.exp(national + risk + _SIZE * size * np.interp(age, (55, 105), (1.67, 0))) / _DAYS_A_YEAR
        dies = (left > 0) & (left <= daily * length)
        death[dies] = (since + left / daily)[dies]
        left -= daily * length
    transfer = entry + random.exponential(_DAYS_A_YEAR / _TRANSFERS, count)

    today = (day - _START).days
    exit = np.floor(np.minimum(death, transfer))
    has_left = exit <= today
    seen = np.where(has_left, exit, today).astype(int)
    amount = np.exp(8.5 + 0.4 * is_male + 0.9 * size) * (1 + _INCREASE) ** (seen / _DAYS_A_YEAR)
    extract = pd.DataFrame(
        {
            "id": [f"{SIMULATED_ID}{number}" for number in range(1, count + 1)],
            "sex": np.where(is_male, "male", "female"),
            "date_of_birth": _FIRST_DAY + birth,
            "entry_date": _FIRST_DAY + entry,
            "exit_date": np.where(has_left, _FIRST_DAY + seen, np.datetime64("NaT", "D")),
            "exit_reason": np.where(has_left, np.where(death <= transfer, "death", "transfer"), ""),
            "amount": amount.round(2),
            "postcode_band": np.array([*_BANDS])[band],
        }
    )
    return extract[entry <= today].reset_index(drop=True)


def _extended(age: Floats, ages: Floats, log_hazard: Floats) -> Floats:
    """Interpolate a log hazard, and carry its last slope on beyond the last age."""
    slope = (log_hazard[-1] - log_hazard[-2]) / (ages[-1] - ages[-2])
    return np.interp(age, ages, log_hazard) + slope * (age - ages[-1]).clip(min=0)


def checked_extract_day(day: datetime.date | None) -> datetime.date:
    if day is not None and not _START < day <= _LAST_DAY:
        raise MortnetError(
            f"the date of a simulated extract must be after {_FIRST_DAY} and up to {_LAST_DAY}"
        )
    return day or _LAST_DAY
