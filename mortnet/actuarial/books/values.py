"""The value of a book under its terms, on the point forecast and on every path."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from scipy.optimize import brentq
from torch import Tensor

from mortnet.actuarial.books.each_life import EachLife
from mortnet.actuarial.books.grouped import Grouped
from mortnet.actuarial.books.lives import MEMBER, Lives, PointRates
from mortnet.actuarial.books.payments import Payments, revaluation, yearly_inflation
from mortnet.actuarial.books.portfolio import Portfolio
from mortnet.actuarial.inputs.book import Book
from mortnet.actuarial.surface import Surface, valuation_year
from mortnet.data.labelled import Label
from mortnet.demography.present_values import log_discount
from mortnet.errors import warn
from mortnet.settings.book_terms import BookTerms

# A book's mean life expectancy is estimated from a sample of at most this many members.
_MOST_SAMPLED = 1000
_LOWEST_STRESS_FACTOR = 0.2


class BookValues:
    """The tensors behind a `Valuation`. They are differentiable in the rates, interest and inflation."""

    def __init__(
        self, book: Book, terms: BookTerms, by: Sequence[str], surfaces: Mapping[Label, Surface]
    ) -> None:
        tables = [*surfaces.values()]
        self.terms = terms.dated(valuation_year(tables))
        self.portfolio = portfolio = Portfolio.of(book, self.terms, by, surfaces)
        warn(portfolio.placed.warnings)
        self._lives = Lives(portfolio, self.terms, tables)
        self._amount = portfolio.amount
        if portfolio.revaluation.any():
            self._amount = self._amount * revaluation(
                portfolio.deferred, portfolio.revaluation, terms.inflation
            )

    @cached_property
    def discounted(self) -> Tensor:
        """The `flows` at the interest of the terms."""
        return self.flows(self.terms.interest)

    @cached_property
    def paid(self) -> Tensor:
        """The `flows` at no interest, which are the expected payments."""
        return self.flows((0.0,))

    @property
    def is_worked_out(self) -> bool:
        return "discounted" in vars(self)

    @property
    def draws(self) -> Tensor:
        """The value on the point forecast, and then on each path."""
        return self.discounted.sum(0)

    def flows(self, interest: Sequence[float]) -> Tensor:
        """Return the value [year, draw] of each year's payments.

        If the members' ratings differ, the point forecast is valued life by life. Each year of a path is then
        that exact value, times the ratio of the path to the point forecast for the risk classes.
        """
        payments = self._payments(interest)
        if not self._lives.differ:
            return self._grouped.flows(*payments)
        point = EachLife(self._lives, self._amount, *payments).flows()[:, None]
        if all(cohorts.draws == 1 for cohorts in self._lives.cohorts.values()):
            return point
        grouped = self._grouped.flows(*payments)
        return point * (grouped / grouped[:, :1]).where(grouped[:, :1] > 0, 1.0)

    @cached_property
    def each(self) -> Tensor:
        """Each life's value and variance [life, 2] on the point forecast."""
        return EachLife(self._lives, self._amount, *self._payments(self.terms.interest)).moments()

    def factor_for_a_year_of_life(self) -> float | None:
        """Return the factor on q that adds a year to the members' expectation of life, weighted by amounts.

        It is None if no factor can, as when the table soon ends.
        """
        lives = torch.arange(0, len(self._amount), len(self._amount) // _MOST_SAMPLED + 1, device="cpu")
        weight = self._amount[lives] + 1e-300
        years = self._years(self.terms.interest)
        point = PointRates(self._lives, years)

        def expectation(factor: float) -> float:
            alive, dying = point.survival(lives, MEMBER, years, factor)
            return float(weight @ (alive - dying / 2).sum(1) / weight.sum())

        wanted = expectation(1.0) + 1
        if expectation(_LOWEST_STRESS_FACTOR) < wanted:
            return None
        return float(
            brentq(lambda factor: expectation(factor) - wanted, _LOWEST_STRESS_FACTOR, 1.0, xtol=1e-6)
        )

    @cached_property
    def _grouped(self) -> Grouped:
        return Grouped(self._lives, self._amount)

    def _payments(self, interest: Sequence[float]) -> tuple[Payments, Payments | None]:
        """Return the payments for life, and any that are guaranteed."""
        terms = interest, self.terms.inflation, self._years(interest)
        guarantees = self.portfolio.guarantees
        for_life = Payments(self.portfolio.schedules, *terms)
        guaranteed = Payments(guarantees, *terms) if guarantees else None
        return for_life, guaranteed

    def _years(self, interest: Sequence[float]) -> int:
        """Return the number of years after which all payments are negligible."""
        portfolio = self.portfolio
        force = -log_discount(interest, 0, self._amount).diff()[-1].item()
        inflation = yearly_inflation(self.terms.inflation, len(self.terms.inflation) + 1, self._amount)[-1]
        _, floor, cap = portfolio.schedules.kinds.T
        net_force = force - math.log1p(inflation.clamp(floor, cap).max().item())
        lowest_factor = self._lives.lowest_factor
        years = [cohorts.years(net_force, lowest_factor) for cohorts in self._lives.cohorts.values()]
        return max(len(interest), *years, portfolio.guarantees.last_year if portfolio.guarantees else 0)
