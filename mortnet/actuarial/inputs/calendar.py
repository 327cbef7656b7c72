"""Columns of dates as years with a fraction, in which a day is 1/365 of its year, or 1/366 of a leap year."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortnet.data.axes import Floats, Integers, Mask

#: Dates of the type `datetime64[D]`, with NaT for none.
Days = NDArray[np.datetime64]
#: A little more than a day, in years.
ONE_DAY = 1.01 / 365
ONE_DAY_LATER = np.timedelta64(1, "D")
# The days of a year before 1 March, without any 29 February.
_BEFORE_MARCH = 59


def as_days(dates: "pd.Series[pd.Timestamp]") -> Days:
    return dates.to_numpy().astype("datetime64[D]")


def is_leap(years: Integers) -> Mask:
    return (years % 4 == 0) & ((years % 100 != 0) | (years % 400 == 0))


def decimal_years(days: Days) -> Floats:
    """Return the moment at which each day begins, such as 2020.0 for 1 January 2020, or NaN for NaT."""
    calendar, position = _calendar(days)
    year, day = _year_and_day(calendar)
    return np.append(year + day / (365 + is_leap(year)), np.nan)[position]


def birthdays(days: Days) -> tuple[Integers, Floats]:
    """Return the years of birth, and the shares [common and leap year, life] of a year before the birthday.

    Whoever was born on 29 February becomes a year older on 1 March in a common year.
    """
    calendar, position = _calendar(days)
    year, day = _year_and_day(calendar)
    in_leap_year = day + (~is_leap(year) & (day >= _BEFORE_MARCH))
    in_common_year = in_leap_year - (in_leap_year > _BEFORE_MARCH)
    return year[position], np.stack([(in_common_year / 365)[position], (in_leap_year / 366)[position]])


def _calendar(days: Days) -> tuple[Days, Integers]:
    """Return every day from the first date to the last, and each date's position there, or -1 for NaT.

    A million dates fall on a few thousand days, so arithmetic on the days is much faster.
    """
    is_given = ~np.isnat(days)
    numbers = days.view(np.int64)
    given = numbers if is_given.all() else numbers[is_given]
    first, last = (given.min(), given.max()) if len(given) else (0, 0)
    return np.arange(first, last + 1).view("datetime64[D]"), np.where(is_given, numbers - first, -1)


def _year_and_day(days: Days) -> tuple[Integers, Integers]:
    years = days.astype("datetime64[Y]")
    return years.astype(np.int64) + 1970, (days - years).astype(np.int64)
