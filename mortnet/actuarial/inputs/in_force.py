"""Which rows of a book are paid on the valuation date, where the book says who joined and who left."""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mortnet.actuarial.inputs.calendar import ONE_DAY_LATER, Days
from mortnet.actuarial.inputs.exits import Outcome
from mortnet.data.axes import Integers, Mask
from mortnet.errors import counted
from mortnet.notices import Notice
from mortnet.settings.days import day_in_words

# A book is out of date if its last movement is older than this many mean gaps between exits, and than this
# many days.
_STALE_GAPS = 10
_STALE_DAYS = 62


class Headcount(NamedTuple):
    """What became of a book's rows on the valuation date."""

    valued: int
    died: int = 0
    left: int = 0
    not_yet_joined: int = 0
    #: Rows that a later one of the same person has replaced.
    earlier_spells: int = 0

    def in_words(self) -> str:
        """Return the counts of the rows that are not valued, which is empty if all are."""
        phrases = ("died", "left", "yet to join", "replaced by a later spell")
        return ", ".join(
            f"{count:,} {words}" for count, words in zip(self[1:], phrases, strict=True) if count
        )


@dataclass(frozen=True)
class Movements:
    """When each row of a book begins and ends, with NaT where it does not say."""

    entry: Days
    exit: Days
    outcome: Integers
    #: The position of the same person's next row, or -1.
    following: Integers

    def on(self, date: datetime.date, is_deferred: Mask) -> tuple[Mask, Headcount]:
        """Return the rows that are in force on a day, and the count of all the rows.

        The entry of a row that `is_deferred` may be the day on which its pension will begin.
        """
        day = np.datetime64(date)
        next_entry = np.append(self.entry, np.datetime64("NaT", "D"))[self.following]
        is_later = (self.entry > day) & ~is_deferred
        has_ended = ~is_later & (self.exit <= day)
        is_replaced = has_ended & (next_entry <= day)
        goes_on = (self.outcome == Outcome.STAYS) | (next_entry <= self.exit + ONE_DAY_LATER)
        is_gone = has_ended & ~is_replaced & ~goes_on
        has_died = is_gone & (self.outcome == Outcome.DIED)
        in_force = ~(is_later | is_replaced | is_gone)
        groups = in_force, has_died, is_gone & ~has_died, is_later, is_replaced
        return in_force, Headcount(*(int(rows.sum()) for rows in groups))

    def notices(self, date: datetime.date, count: Headcount) -> list[Notice]:
        """Say how many rows are not valued, and warn if the book ends well before the day."""
        notices = []
        if others := count.in_words():
            text = (
                f"on {day_in_words(date)}, the value is that of {counted(count.valued, 'member')}; {others}"
            )
            notices.append(Notice("members_not_valued", text))
        exits = self.exit[~np.isnat(self.exit)]
        if len(exits) > 1:
            last = np.fmax.reduce(np.append(self.entry, exits))
            usual_wait = (exits.max() - exits.min()).astype(int) / len(exits)
            if (days := (np.datetime64(date) - last).astype(int)) > max(
                _STALE_DAYS, _STALE_GAPS * usual_wait
            ):
                text = (
                    f"it has no entry or exit in the {days:,} days before {day_in_words(date)}, so "
                    "anyone who died since is valued as alive"
                )
                notices.append(
                    Notice("book_out_of_date", text, "set portfolio.date to the day of the extract")
                )
        return notices
