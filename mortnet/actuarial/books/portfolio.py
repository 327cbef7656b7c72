"""The parts of a book's valuation that depend on neither the death rates nor the interest."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.books.payments import Schedules
from mortnet.actuarial.inputs.book import Book
from mortnet.actuarial.inputs.book_places import Placed, placed
from mortnet.actuarial.inputs.categories import categories
from mortnet.actuarial.surface import Surface
from mortnet.data.labelled import SEX, Label
from mortnet.data.rating_cells import RatingFactor
from mortnet.data.readers.selection import column_called
from mortnet.errors import counted, listing, quote
from mortnet.notices import Notice
from mortnet.settings.book_terms import BookTerms

#: A cache of each book's latest portfolio, with its key. Stresses and refits value the same portfolio again.
_LATEST = WeakKeyDictionary[Book, tuple[Hashable, "Portfolio"]]()


class Portfolio:
    """The lives that are in force, as tensors with a row for each."""

    def __init__(self, lives: Placed, places: Sequence[Label]) -> None:
        """`places` are the populations' labels without their sex. Spouses are in the same place."""
        benefits = lives.benefits
        self.placed = lives
        self.places = places
        self.population = torch.from_numpy(lives.population)
        self.age = torch.from_numpy(lives.rated_age)
        self.amount = torch.from_numpy(benefits.amount)
        self.share = torch.from_numpy(benefits.spouse_share)
        self.deferred = torch.from_numpy(benefits.deferred)
        self.revaluation = torch.from_numpy(benefits.revaluation)
        self.percentage = torch.from_numpy(benefits.percentage)
        terms = benefits.frequency, benefits.first, benefits.escalation
        self.schedules = Schedules.of(*terms)
        #: The payments that are made whether or not the member lives, once the pension has begun.
        self.guarantees = Schedules.of(*terms, benefits.guaranteed) if benefits.guaranteed.any() else None
        self.has_guarantee = torch.from_numpy(benefits.guaranteed > 0)

    @classmethod
    def of(
        cls, book: Book, terms: BookTerms, by: Sequence[str], surfaces: Mapping[Label, Surface]
    ) -> "Portfolio":
        tables = {label: surface.data for label, surface in surfaces.items()}
        ratings = (surface.rating for surface in surfaces.values() if surface.rating)
        factors = tuple(dict.fromkeys(factor.name for rating in ratings for factor in rating.factors))
        grids = tuple(
            (label, each.axes.ages, each.axes.age_widths, each.sex) for label, each in tables.items()
        )
        benefits = replace(terms, interest=(), inflation=(0.0,) * bool(len(terms.inflation)), mortality=1.0)
        key = benefits, tuple(by), grids, factors
        if (latest := _LATEST.get(book)) is None or latest[0] != key:
            places = [
                tuple(own for name, own in zip(by, label, strict=True) if name != SEX) for label in tables
            ]
            latest = _LATEST[book] = key, cls(placed(replace(book), by, tables, terms, factors), places)
        return latest[1]

    def __len__(self) -> int:
        return len(self.amount)

    @cached_property
    def in_population(self) -> dict[int, tuple[Tensor, Tensor]]:
        """Each population's lives, as their rows and whether each is the member (0) or the spouse (1)."""
        return {at: tuple((self.population == at).nonzero().T) for at in self.population.unique().tolist()}

    def levels(self, factor: RatingFactor, lives: Tensor) -> tuple[Tensor, Tensor, list[Notice]]:
        """Return the levels [life, n] of a rating factor that these lives have, and their weights.

        An amount lies between two sizes. A life whose category the experience lacks has no weight in any.
        """
        last = len(factor.levels) - 1
        if factor.is_amount:
            log_amount = np.log(self.amount[lives].numpy().clip(min=1e-300))
            position = torch.from_numpy(np.interp(log_amount, np.array(factor.levels), np.arange(last + 1)))
            below = position.long()
            beyond = position - below
            return (
                torch.stack([below, (below + 1).clamp(max=last)], 1),
                torch.stack([1 - beyond, beyond], 1),
                [],
            )
        table = self.placed.book.table
        if column_called(table, factor.name) is None:
            text = f"it has no column {factor.name}, so its lives have the experience's mean for that factor"
            none = lives.new_zeros(len(lives), 1)
            return none, none.double(), [table.about(Notice("rating_unknown", text))]
        codes, labels = categories(table, factor.name)
        own = torch.from_numpy(codes)[lives]
        level = own.new_tensor(
            [factor.levels.index(each) if each in factor.levels else -1 for each in labels]
        )[own]
        notices = []
        if new := [quote(labels[code]) for code in own[level < 0].unique().tolist()]:
            text = (
                f"the experience has no {factor.name} {listing(new)}, so "
                f"{counted(int((level < 0).sum()), 'member')} have its mean for that factor"
            )
            notices.append(table.about(Notice("rating_unknown", text)))
        return level.clamp(min=0)[:, None], (level >= 0).double()[:, None], notices
