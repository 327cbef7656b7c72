"""What each life of a book is paid, and how its mortality is rated: its own row, or else the common terms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.book import Book
from mortnet.actuarial.inputs.calendar import decimal_years
from mortnet.data.axes import Floats
from mortnet.errors import MortnetError
from mortnet.notices import Notice
from mortnet.settings.book_terms import INFLATION, BookTerms
from mortnet.settings.days import share_of_year

# These stand for no floor and no cap on a yearly rise.
_UNLIMITED = (-0.9, 9.0)
# A guarantee that ends this near to a payment does not include it.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Benefits:
    """An array [life] for each term. A fixed increase is stored as inflation with an equal floor and cap."""

    amount: Floats
    spouse_share: Floats
    frequency: Floats
    deferred: Floats
    #: The years to the first payment.
    first: Floats
    #: The floor and the cap [life, 2] of each rise in payment, and of the mean yearly rise in deferment.
    escalation: Floats
    revaluation: Floats
    #: How many payments are guaranteed.
    guaranteed: Floats
    #: The factor on the member's probabilities of dying.
    percentage: Floats
    notices: list[Notice]

    @classmethod
    def of(cls, book: Book, terms: BookTerms) -> "Benefits":
        common = terms.common

        def column(name: str, otherwise: float) -> Floats:
            return book.lives[name].fillna(otherwise).to_numpy(dtype=float, copy=True)

        rise = common.escalation
        if rise is None:
            rise = INFLATION if len(terms.inflation) and "escalation" not in book.columns else 0.0
        escalation = _limits(book, terms, "escalation", rise, "")
        revaluation = _limits(book, terms, "revaluation", common.revaluation, "revaluation_")
        frequency = column("frequency", common.frequency)
        deferred = column("deferred", 0)
        guarantee = _years_left(book, terms, column("guarantee", common.guarantee), deferred)
        notices = []
        if len(terms.inflation) and all((own[:, 0] == own[:, 1]).all() for own in (escalation, revaluation)):
            text = f"no pension of {book.table.source} follows the inflation that is given"
            notices.append(Notice("unused_inflation", text, "write inflation in the column escalation"))
        return cls(
            amount=column("amount", np.nan),
            spouse_share=column("spouse_share", 0),
            frequency=frequency,
            deferred=deferred,
            first=deferred + (terms.timing == "arrears") / frequency,
            escalation=escalation,
            revaluation=revaluation,
            guaranteed=np.ceil(guarantee * frequency - _ROUNDING).clip(min=0),
            percentage=column("percentage", common.percentage) / 100,
            notices=notices,
        )


def _limits(book: Book, terms: BookTerms, name: str, otherwise: float | str, prefix: str) -> Floats:
    """Return the floor and the cap [life, 2] of the rise in the column with this name."""
    lives = book.lives
    is_common = lives[name].isna() & ~lives[f"{name}_is_linked"]
    is_linked = (lives[f"{name}_is_linked"] | (is_common & (otherwise == INFLATION))).to_numpy()
    if is_linked.any() and not len(terms.inflation):
        raise MortnetError(f"the {name} follows inflation; give a rate or a curve as portfolio.inflation")
    fixed = lives[name].fillna(0.0 if isinstance(otherwise, str) else otherwise)
    ends = []
    for end, unlimited in zip((f"{prefix}floor", f"{prefix}cap"), _UNLIMITED, strict=True):
        common = getattr(terms.common, end)
        ends.append(np.where(is_linked, lives[end].fillna(unlimited if common is None else common), fixed))
    book.table.refuse(ends[0] > ends[1], f"the {prefix}floor is above the {prefix}cap")
    return np.stack(ends, 1)


def _years_left(book: Book, terms: BookTerms, guarantee: Floats, deferred: Floats) -> Floats:
    """Return the years left of each guarantee. One that is in payment has run since any `entry_date`."""
    if not guarantee.any():
        return guarantee
    began = pd.Series(decimal_years(book.first_entries()))
    gone = (terms.day.year + share_of_year(terms.day) - began).fillna(0).clip(lower=0).to_numpy()
    return np.where(deferred > 0, guarantee, guarantee - gone)
