"""Turns the arguments of `influence` and `sensitivities` into the quantity that they ask about."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mortnet.actuarial.inputs.curves import with_curve_read
from mortnet.actuarial.quantities import BookValue, ContractValue, Expectancy, Quantity
from mortnet.errors import MortnetError
from mortnet.results.capital import Asked, asked_for
from mortnet.settings.questions import (
    AGE,
    BASIS,
    BASIS_RULE,
    FLAG,
    INSURANCE_TERMS,
    YEAR,
    Contract,
    exact_age,
    optional,
)
from mortnet.settings.rules import Rule, refuse_unknown


def asked_quantity(
    by: tuple[str, ...],
    first_year: int,
    age: object,
    interest: object,
    portfolio: Any,
    kannisto: object,
    terms: Mapping[str, Any],
) -> Quantity:
    """Return the value of the `portfolio` if there is one, or else the value of a contract at `age`.

    Without `interest`, the quantity is life expectancy. The year of valuation is `first_year`, unless the
    `terms` name another.
    """
    has_law = FLAG.check("kannisto", kannisto)
    if portfolio is not None:
        return quantity_of(by, first_year, asked_for(age, interest, portfolio, has_law, terms), has_law)
    if age is None:
        raise MortnetError("give an age for life expectancy, an age and an interest rate, or a portfolio")
    if interest is None:
        whole_age = AGE.check("age", age)
        refuse_unknown("term of a life expectancy", terms, ("year", "basis"))
        year = optional(YEAR, "year", terms.get("year")) or first_year
        basis = BASIS_RULE.check("basis", terms.get("basis", BASIS))
        return Expectancy(by=by, age=whole_age, year=year, basis=basis, kannisto=has_law)
    exact = exact_age("age", age)
    others = dict(terms)
    if Rule(words=("annuity", "insurance")).check("kind", others.pop("kind", "annuity")) == "annuity":
        return quantity_of(by, first_year, asked_for(exact, interest, None, has_law, others), has_law)
    refuse_unknown("term of an insurance", others, INSURANCE_TERMS)
    return quantity_of(
        by, first_year, Contract.of("insurance", exact, with_curve_read(interest), **others), has_law
    )


def quantity_of(by: tuple[str, ...], first_year: int, asked: Asked, kannisto: bool) -> Quantity:
    """Return the value of a contract or of a book, by default at the start of `first_year`."""
    if isinstance(asked, Contract):
        return ContractValue(by=by, contract=replace(asked, year=asked.year or first_year), kannisto=kannisto)
    book, terms = asked
    return BookValue(by=by, book=book, terms=terms.dated(first_year))
