"""The mortality of each life of a book: its population's cohorts, under its own rating.

A life of a fractional age is a mixture of lives at the two nearest whole ages, under uniform deaths.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.actuarial.books.cohorts import Cohorts, continued, rated
from mortnet.actuarial.books.portfolio import Portfolio
from mortnet.actuarial.surface import Surface
from mortnet.actuarial.valuation import closed_warning, older_weight, open_group_warnings
from mortnet.errors import warn
from mortnet.notices import Notice
from mortnet.settings.book_terms import BookTerms

MEMBER, SPOUSE = 0, 1


@dataclass(frozen=True)
class RatedMembers:
    """The members of one population, with their levels [member, n] of all its rating factors."""

    lives: Tensor
    levels: Tensor
    weights: Tensor


class Lives:
    """A portfolio's lives on the rates of some surfaces. A spouse has only the common rating."""

    def __init__(self, portfolio: Portfolio, terms: BookTerms, surfaces: Sequence[Surface]) -> None:
        self.portfolio = portfolio
        #: The factor on every spouse's q.
        self.common_percentage = terms.mortality * terms.common.percentage / 100
        #: The factor [life] on each member's q.
        self.percentage = terms.mortality * portfolio.percentage
        #: Each life's cohorts in its population [life, member and spouse, the whole age below and above].
        self.cohort = portfolio.population.new_zeros(len(portfolio), 2, 2)
        self.cohorts = dict[int, Cohorts]()
        self.rated = dict[int, RatedMembers]()
        #: The effects [life, 2] of the members' rating factors on their log hazard, if they have any.
        self.effects: Tensor | None = None
        beyond = torch.zeros_like(portfolio.age)
        for at, own in portfolio.in_population.items():
            beyond[own] = self._place(at, surfaces[at], terms)
            self._rate(at, surfaces[at])
        if len(self.rated) < len(self.cohorts) and any(surface.rating for surface in surfaces):
            text = "the lives that follow a sum of populations are valued without the rating factors"
            warn([Notice("rating_unknown", text, "give the book a column for each name of data.by")])
        #: Whether any member has a rating factor, or a percentage other than the common one.
        self.differ = bool(self.rated) or bool((portfolio.percentage != terms.common.percentage / 100).any())
        older = older_weight(beyond, self._first_q())
        #: The weights of the `cohort`.
        self.weight = torch.stack([1 - older, older], 2)

    def _place(self, at: int, surface: Surface, terms: BookTerms) -> Tensor:
        """Find the cohorts of one population's lives, and return the fractional part of each age."""
        grid = surface.grid(terms.kannisto, single=True)
        own = self.portfolio.in_population[at]
        position = (self.portfolio.age[own] - grid.ages[0]).clamp(max=len(grid.ages) - 1)
        whole = torch.stack([position.floor(), position.ceil()], 1).long()
        cohorts = self.cohorts[at] = Cohorts(surface, grid, terms.day, int(whole.min()), int(whole.max()))
        self.cohort[own] = whole - cohorts.first
        if not grid.is_open and not cohorts.is_closed:
            warn([closed_warning("portfolio", grid)])
        warn(open_group_warnings("portfolio", grid))
        return position.frac()

    def _rate(self, at: int, surface: Surface) -> None:
        """Find the levels and the effects of one population's members."""
        if (rating := surface.rating) is None:
            return
        members = (self.portfolio.population[:, MEMBER] == at).nonzero()[:, 0]
        levels, weights = [], []
        start = 0
        for factor in rating.factors:
            own_levels, own_weights, notices = self.portfolio.levels(factor, members)
            warn(notices)
            levels.append(start + own_levels)
            weights.append(own_weights)
            start += len(factor.levels)
        found = self.rated[at] = RatedMembers(members, torch.cat(levels, 1), torch.cat(weights, 1))
        effects = torch.zeros_like(self.portfolio.age) if self.effects is None else self.effects
        self.effects = effects.index_copy(
            0, members, (rating.effects[:, found.levels] * found.weights).sum(2).T
        )

    @cached_property
    def row(self) -> Tensor:
        """The position of each `cohort` among those of all the populations."""
        sizes = [len(self.cohorts.get(at, ())) for at in range(max(self.cohorts))]
        first_rows = self.cohort.new_tensor([0, *sizes]).cumsum(0)
        return self.cohort + first_rows[self.portfolio.population][..., None]

    @property
    def lowest_factor(self) -> float:
        """The approximate lowest factor on any life's q at the last age. It is at most 1."""
        own = self.percentage
        if self.effects is not None:
            last = torch.cat([each.age_terms(each.years_in_table)[:, -1] for each in self.cohorts.values()])
            own = own * (self.effects[:, 0] + self.effects[:, 1] * last[self.row[:, MEMBER, 0]]).exp()
        return min(1.0, self.common_percentage, own.min().item())

    def _first_q(self) -> Tensor:
        """Return the probability [life, member and spouse] of dying in the first year at the age below."""
        point = PointRates(self, 1)
        below = self.row[:, :, 0]
        q = rated(point.q[:, 0], None, self.common_percentage)[below]
        if not self.differ:
            return q
        return torch.stack([point.members_q(slice(None), 1)[:, 0, 0], q[:, SPOUSE]], 1)


class PointRates:
    """The lives' survival on the point forecast, over the first `years` years."""

    def __init__(self, lives: Lives, years: int) -> None:
        self._lives = lives
        each = lives.cohorts.values()
        #: The probabilities of dying [row, year] of all the populations' cohorts.
        self.q = torch.cat([cohorts.point(years) for cohorts in each])
        self._reached = torch.cat([cohorts.reached(years) for cohorts in each])
        #: The years after which the q of each row no longer changes.
        self._changing = torch.cat(
            [own.years_in_table - torch.arange(len(own), device="cpu") for own in each]
        )
        self._age_terms = torch.cat([cohorts.age_terms(years) for cohorts in each])

    def members_q(self, chosen: Tensor | slice, years: int) -> Tensor:
        """Return these members' own q [life, the whole age below and above, year]."""
        lives = self._lives
        rows = lives.row[chosen, MEMBER]
        changing = min(years, int(self._changing[rows].max()))
        log_hazard = None
        if lives.effects is not None:
            level, slope = lives.effects[chosen, :, None, None].unbind(1)
            log_hazard = torch.addcmul(level, slope, self._age_terms[:, :changing][rows])
        percentage = lives.percentage[chosen, None, None]
        q = rated(self.q[:, :changing][rows], log_hazard, percentage if (percentage != 1).any() else 1.0)
        return continued(q, years)

    def survival(self, chosen: Tensor, who: int, years: int, factor: float = 1.0) -> tuple[Tensor, Tensor]:
        """Return the shares [life, year] of these members or spouses that begin each year, and die in it.

        `factor` multiplies the members' probabilities of dying.
        """
        lives = self._lives
        rows = lives.row[chosen, who]
        if who == MEMBER and (lives.differ or factor != 1):
            q = rated(self.members_q(chosen, years), None, factor)
            parts = _survival(q, None if self._reached.all() else self._reached[:, :years][rows])
            pairs = [part.unbind(1) for part in parts]
        else:
            pairs = [(part[rows[:, 0], :years], part[rows[:, 1], :years]) for part in self._common]
        older = lives.weight[chosen, who, 1, None]
        alive, dying = (torch.lerp(below, above, older) for below, above in pairs)
        return alive, dying

    @cached_property
    def _common(self) -> tuple[Tensor, Tensor]:
        return _survival(rated(self.q, None, self._lives.common_percentage), self._reached)


def _survival(q: Tensor, reached: Tensor | None) -> tuple[Tensor, Tensor]:
    alive = pad((1 - q[..., :-1]).cumprod(-1), (1, 0), value=1.0)
    alive = alive if reached is None else alive * reached
    return alive, alive * q
