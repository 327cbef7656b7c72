"""The terms on which a book of lives is valued, checked without torch."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from mortnet.errors import MortnetError
from mortnet.settings.days import checked_day
from mortnet.settings.questions import (
    ESCALATIONS,
    FLAG,
    FREQUENCIES,
    GUARANTEES,
    TIMING,
    TIMING_RULE,
    YEAR,
    optional,
    spot_rates,
)
from mortnet.settings.rules import Rule

#: As an escalation or a revaluation, this word follows the curve of inflation.
INFLATION = "inflation"
#: The lower limit is high enough to refuse 0.9, which would otherwise be read as 0.9%.
PERCENTAGES = (5, 10_000)
AGE_RATINGS = (-50, 50)
_RISE = Rule(number=ESCALATIONS, words=(INFLATION,))
_RULES = {
    "escalation": _RISE,
    "revaluation": _RISE,
    **dict.fromkeys(("cap", "floor", "revaluation_cap", "revaluation_floor"), Rule(number=ESCALATIONS)),
    "guarantee": Rule(number=GUARANTEES),
    "frequency": Rule(integer=FREQUENCIES),
    "percentage": Rule(number=PERCENTAGES),
    "age_rating": Rule(number=AGE_RATINGS),
}


@dataclass(frozen=True)
class CommonTerms:
    """The terms for each life whose own row gives none. Each field may also be a column of the book."""

    #: None means `INFLATION` if an inflation curve is given and the book has no such column, and otherwise 0.
    escalation: float | str | None = None
    cap: float | None = None
    floor: float | None = None
    revaluation: float | str = 0.0
    revaluation_cap: float | None = None
    revaluation_floor: float | None = None
    guarantee: float = 0.0
    frequency: int = 1
    percentage: float = 100.0
    age_rating: float = 0.0


#: The names of all the terms but `interest` and `kannisto`.
BOOK_TERMS = ("year", "date", "timing", INFLATION, *(each.name for each in fields(CommonTerms)))


@dataclass(frozen=True)
class BookTerms:
    #: The spot rates for 1, 2, ... years from the valuation date. `inflation` is empty if not given.
    interest: tuple[float, ...]
    inflation: tuple[float, ...]
    #: The day at whose start the book is valued, or None for the first of the forecast.
    date: datetime.date | None
    timing: str
    kannisto: bool
    common: CommonTerms
    #: A further factor on every probability of dying, for a stress.
    mortality: float = 1.0

    @classmethod
    def of(cls, interest: object, kannisto: object, terms: Mapping[str, Any]) -> "BookTerms":
        """Check the `BOOK_TERMS` among `terms`. A term that is None counts as not given."""
        if interest is None:
            raise MortnetError("a portfolio needs an interest rate, as in portfolio.interest=0.03")
        given = {name: terms[name] for name in BOOK_TERMS if terms.get(name) is not None}
        common = {
            name: rule.check(f"portfolio.{name}", given[name])
            for name, rule in _RULES.items()
            if name in given
        }
        return cls(
            spot_rates("portfolio.interest", interest),
            spot_rates("portfolio.inflation", given[INFLATION]) if INFLATION in given else (),
            _valuation_date(given.get("date"), optional(YEAR, "portfolio.year", given.get("year"))),
            TIMING_RULE.check("portfolio.timing", given.get("timing", TIMING)),
            FLAG.check("kannisto", kannisto),
            CommonTerms(**common),
        )

    def dated(self, year: int) -> "BookTerms":
        """Return the terms with a date, which by default is the start of that year."""
        return self if self.date else replace(self, date=datetime.date(year, 1, 1))

    @property
    def day(self) -> datetime.date:
        """The date of terms that are `dated`."""
        assert self.date is not None
        return self.date


def _valuation_date(date: object, year: int | None) -> datetime.date | None:
    if date is None:
        return None if year is None else datetime.date(max(year, datetime.MINYEAR), 1, 1)
    day = checked_day("portfolio.date", date)
    if year not in (None, day.year):
        raise MortnetError(f"portfolio.date={day} is not in portfolio.year={year}; give one of them")
    return day
