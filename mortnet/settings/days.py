"""Days of the calendar: as arguments, and as years with a fraction."""

import datetime
import re
from calendar import isleap

from mortnet.errors import MortnetError, quote

Day = str | datetime.date
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


def checked_day(name: str, value: object) -> datetime.date:
    """Return the day that an argument names: a date, or text such as 2024-03-31."""
    if match := re.fullmatch(r"(\d{4})-(\d\d?)-(\d\d?)(?:[ T].*)?", str(value).strip()):
        try:
            return datetime.date(*map(int, match.groups()))
        except ValueError as error:
            raise MortnetError(f"{name}={value} is no day of the calendar") from error
    raise MortnetError(f"{name} must be a date such as 2024-03-31, not {quote(value)}")


def days_in(year: int) -> int:
    return 365 + isleap(year)


def share_of_year(day: datetime.date) -> float:
    """Return the share of its year that has passed when a day begins."""
    return (day.timetuple().tm_yday - 1) / days_in(day.year)


def day_of(moment: float) -> datetime.date:
    """Return the day that holds a moment, which is a year with a fraction."""
    year = int(moment)
    return datetime.date(year, 1, 1) + datetime.timedelta(int(moment % 1 * days_in(year) + 1e-6))


def years_between(earlier: datetime.date, later: datetime.date) -> float:
    """Return the years from one day to another, which are whole on each anniversary."""
    if (earlier.month, earlier.day) == (later.month, later.day):
        return float(later.year - earlier.year)
    return later.year - earlier.year + share_of_year(later) - share_of_year(earlier)


def day_in_words(day: datetime.date) -> str:
    """Return a day as in "31 March 2024"."""
    return f"{day.day} {_MONTHS[day.month - 1]} {day.year}"
