"""The value of a book of lives.

A life between two whole ages is a mixture of lives at those, with the weights that uniform deaths give. So
the book is summed into cohorts, and into pairs of them for spouses, before any path is drawn.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.actuarial.cohorts import Cohorts
from mortnet.actuarial.idiosyncratic_risk import mixture_quantiles, moments
from mortnet.actuarial.inputs.book import Book
from mortnet.actuarial.inputs.book_places import placed
from mortnet.actuarial.payments import first_year, payment_sums, sizes, within_years
from mortnet.actuarial.surface import Surface, valuation_year
from mortnet.actuarial.valuation import (
    SOLVENCY,
    closed_warning,
    is_closed,
    open_group_warnings,
    with_quantile,
)
from mortnet.data.labelled import SEX, Label
from mortnet.demography.present_values import log_discount
from mortnet.errors import counted, quietly, warn
from mortnet.notices import Notice
from mortnet.settings.options import LEVEL
from mortnet.settings.questions import BookTerms
from mortnet.threads import limit_threads, limit_threads_of_methods

# Cash flows end when less than this share of them is left.
_NEGLIGIBLE = 1e-9
# The lives, or the schedules of payments, that are worked on at once.
_CHUNK = 1000
# Up to this many pairs of a first year and an escalation, lives are summed by those before the years are.
_FEW_KINDS = 200
# The cohorts whose pairs make one matrix product.
_BLOCK = 16
_FEW_LIVES = 20


@limit_threads_of_methods
class Valuation:
    """A valued book of lives. Made by `Forecast.valuation`; each table is worked out when it is asked for."""

    def __init__(
        self, book: Book, terms: BookTerms, by: Sequence[str], surfaces: Mapping[Label, Surface]
    ) -> None:
        tables = list(surfaces.values())
        self._book = book
        self._interest = terms.interest
        self._surface = tables[0]
        #: The year at whose start the book is valued.
        self.year = valuation_year(tables) if terms.year is None else terms.year
        lives = placed(
            book, by, {label: each.data for label, each in surfaces.items()}, self.year, terms.kannisto
        )
        warn(lives.warnings)
        self._population = torch.from_numpy(lives.population)
        self.ages = lives.age[:, 0]
        places = [[value for name, value in zip(by, label, strict=True) if name != SEX] for label in surfaces]
        numbers = {place: number for number, place in enumerate(dict.fromkeys(map(tuple, places)))}
        self._place = [numbers[tuple(place)] for place in places]
        #: Each life's cohorts and their weights [life, member and spouse, the whole age below and above].
        self._cohort = torch.zeros(len(lives.age), 2, 2, dtype=torch.long, device="cpu")
        self._weight = self._cohort.double()
        self._cohorts = dict[int, Cohorts]()
        for at in np.unique(lives.population).tolist():
            self._split(at, tables[at], torch.from_numpy(lives.age), terms.kannisto)

        columns = book.lives
        first = columns["deferred"] + (terms.timing == "arrears") / columns["frequency"]
        schedules = pd.DataFrame(
            {"parts": columns["frequency"], "first": first, "rise": columns["escalation"]}
        )
        number = schedules.groupby([*schedules], sort=False).ngroup().to_numpy().copy()
        distinct = np.empty((number.max() + 1, 3))
        distinct[number] = schedules.to_numpy(dtype=float)
        self._schedule = torch.from_numpy(number)
        self._schedules = torch.from_numpy(distinct)
        self._amount, self._share = (
            torch.from_numpy(columns[name].to_numpy(dtype=float).copy())
            for name in ("amount", "spouse_share")
        )

    def _split(self, population: int, surface: Surface, ages: Tensor, kannisto: bool) -> None:
        grid = surface.grid(kannisto, single=True)
        own = self._population == population
        position = (ages[own] - grid.ages[0]).clamp(max=len(grid.ages) - 1)
        below = position.floor().long()
        above = position.ceil().long()
        beyond = position.frac()
        cohorts = self._cohorts[population] = Cohorts(
            surface, grid, self.year, int(below.min()), int(above.max())
        )
        older = beyond * (1 - cohorts.in_table[below - cohorts.first, 1, 0])
        older = older / (1 - beyond + older)
        self._cohort[own] = torch.stack([below, above], 1) - cohorts.first
        self._weight[own] = torch.stack([1 - older, older], 1)
        if not grid.is_open and not is_closed(cohorts.last_q):
            warn([closed_warning("portfolio", grid)])
        warn(open_group_warnings("portfolio", grid))

    def _years(self, interest: Sequence[float]) -> int:
        force = -log_discount(interest, 0, self._amount).diff()[-1].item()
        shrinking = force - math.log1p(float(self._schedules[:, 2].max()))
        return max(len(interest), *(each.years(shrinking) for each in self._cohorts.values()))

    def _gathered(
        self, lives: Tensor, cells: Tensor, weights: Tensor, size: int, interest: Sequence[float], years: int
    ) -> Tensor:
        """Return the `payment_sums` [year, p, cell] of these lives, given their cells and weights [life,
        n]."""
        schedules, which = self._schedule[lives].unique(return_inverse=True)
        terms = self._schedules[schedules]
        rises, rise = terms[:, 2].unique(return_inverse=True)
        kinds, kind = (first_year(terms).long() * len(rises) + rise).unique(return_inverse=True)
        if len(interest) == 1 and len(kinds) <= _FEW_KINDS:
            # At a flat rate, the payments within a year are worth the same in every year.
            within = within_years(terms, interest, years)[..., 0].transpose(1, 2).flatten(0, 1)[:, which]
            places = (kind[which, None] * size + cells).flatten().expand(len(within), -1)
            summed = weights.new_zeros(len(within), len(kinds) * size)
            summed.scatter_add_(1, places, (within[..., None] * weights).flatten(1))
            by_kind = summed.view(2, 3, -1, size).transpose(1, 2).reshape(-1, 3 * size)
            one_of_each = kind.new_zeros(len(kinds)).scatter_(0, kind, torch.arange(len(kind), device="cpu"))
            return (sizes(terms[one_of_each], interest, years).flatten(0, 1).T @ by_kind).view(years, 3, size)
        keys, order = (which[:, None] * size + cells).flatten().unique(return_inverse=True)
        summed = weights.new_zeros(len(keys)).index_add_(0, order, weights.flatten())
        total = weights.new_zeros(size, 3 * years)
        for start in range(0, len(schedules), _CHUNK):
            own = slice(*torch.searchsorted(keys, keys.new_tensor([start, start + _CHUNK]) * size).tolist())
            sums = payment_sums(terms[start : start + _CHUNK], interest, years).flatten(1)
            places = torch.stack([keys[own] % size, keys[own] // size - start])
            total.addmm_(
                torch.sparse_coo_tensor(
                    places, summed[own], (size, len(sums)), check_invariants=False, device="cpu"
                ),
                sums,
            )
        return total.view(size, 3, years).permute(2, 1, 0).contiguous()

    def _flows(self, interest: Sequence[float]) -> Tensor:
        """Return the value [year, draw] of each year's payments. A spouse's are S2 - S1 S2."""
        years = self._years(interest)
        flows = list[Tensor]()
        worth = self._amount[:, None] * torch.stack([torch.ones_like(self._share), self._share], 1)
        size = {at: each.last - each.first + 1 for at, each in self._cohorts.items()}
        for place in dict.fromkeys(self._place[at] for at in self._cohorts):
            here = [at for at in self._cohorts if self._place[at] == place]
            single = {}
            joint = {}
            for at in here:
                lives, who = ((self._population == at) & (worth > 0)).nonzero().T
                weights = worth[lives, who, None] * self._weight[lives, who]
                single[at] = self._gathered(
                    lives, self._cohort[lives, who], weights, size[at], interest, years
                )
                for other in here:
                    pair = (self._population == self._population.new_tensor([at, other])).all(1)
                    if len(lives := (pair & (worth[:, 1] > 0)).nonzero()[:, 0]):
                        cohort = self._cohort[lives]
                        weight = self._weight[lives]
                        cells = (cohort[:, 0, :, None] * size[other] + cohort[:, 1, None]).flatten(1)
                        weights = worth[lives, 1:] * (weight[:, 0, :, None] * weight[:, 1, None]).flatten(1)
                        sums = self._gathered(lives, cells, weights, size[at] * size[other], interest, years)
                        joint[at, other] = _blocks(sums.unflatten(2, (size[at], size[other])))
            streams = {at: self._cohorts[at].survival() for at in here}
            own = []
            # A cohort counts for as many years after the table's last age as the youngest does.
            for year in range(years):
                now = {at: [part[: years - year] for part in next(stream)] for at, stream in streams.items()}
                value = sum(
                    sums[year, 0, : len(now[at][0])] @ now[at][0]
                    - sums[year, 1, : len(now[at][0])] @ now[at][1]
                    for at, sums in single.items()
                )
                for (at, other), blocks in joint.items():
                    for rows, columns, sums in blocks:
                        if rows.start >= len(now[at][0]):
                            continue
                        both = [part[rows] for part in now[at]], [part[columns] for part in now[other]]
                        value = value - _both(sums[year], *both)
                own.append(value)
            flows.append(torch.stack(torch.broadcast_tensors(*own)))
        return torch.stack(torch.broadcast_tensors(*flows)).sum(0)

    @cached_property
    @limit_threads
    def _discounted(self) -> Tensor:
        return self._flows(self._interest)

    @property
    def draws(self) -> Tensor:
        """The value on the point forecast, and then on each path."""
        return self._discounted.sum(0)

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `portfolio.csv`.

        Its interval holds the risk of the trend, not the chance of the lives.
        """
        values = self.draws[:, None]
        table = pd.DataFrame(self._surface.banded("value", values, subject="the portfolio"))
        return with_quantile(table, values) if self._surface.projection else table

    def cash_flows(self) -> pd.DataFrame:
        """Return the table of `cash_flows.csv`: each year's expected payments, and what they are worth
        today."""
        paid = self._flows((0.0,))
        left = paid[:, 0].flip(0).cumsum(0).flip(0)
        years = max(1, min(int((left > _NEGLIGIBLE * left[0]).sum()), len(self._discounted)))
        # In the last years hardly anyone is alive, and the paths need not lie about the point.
        with quietly():
            columns = self._surface.banded("payments", paid[:years].T)
        return pd.DataFrame(
            {
                "year": self.year + np.arange(years),
                **columns,
                "present_value": self._discounted[:years, 0].numpy(),
            }
        )

    @cached_property
    def _each(self) -> Tensor:
        """The value and the variance [life, 2] on the point forecast."""
        years = self._years(self._interest)
        parts = []
        points = [each.point(years) for each in self._cohorts.values()]
        offset = self._cohort.new_zeros(max(self._cohorts) + 1)
        offset[[*self._cohorts]] = offset.new_tensor([0, *(len(point) for point in points[:-1])]).cumsum(0)
        cohort = self._cohort + offset[self._population][..., None]
        point = torch.cat(points)
        for lives in torch.arange(len(cohort), device="cpu").split(_CHUNK):
            schedules, which = self._schedule[lives].unique(return_inverse=True)
            sums = payment_sums(self._schedules[schedules], self._interest, years)[which]
            mixed = point[cohort[lives, :, 0]].lerp_(
                point[cohort[lives, :, 1]], self._weight[lives, :, 1, None, None]
            )
            parts.append(moments(sums, mixed[:, 0], mixed[:, 1], self._share[lives]))
        return torch.cat(parts) * torch.stack([self._amount, self._amount.square()], 1)

    def lives(self) -> pd.DataFrame:
        """Return the table of `portfolio_lives.csv`: the book's own columns, with each life's `value` and its
        `sd`."""
        table = self._book.table
        (value, variance) = self._each.T.numpy()
        own = {"valued_age": self.ages, "value": value, "sd": np.sqrt(variance)}
        taken = ["line", *own, *table.header]
        header = [
            name if taken.count(name) == 1 else f"{name} ({at})" for at, name in enumerate(table.header, 1)
        ]
        given = table.cells.set_axis(header, axis=1).reset_index(names="line")
        return given.assign(**own)

    def risks(self) -> pd.DataFrame:
        """Return the table of `portfolio_risks.csv`: the spread from the `trend`, from the chance of the
        `lives`, and from `both`.

        The sum over the lives is taken as normal.
        """
        variance = self._each[:, 1]
        # The number of equal lives whose sum would be as near to normal.
        if variance.any() and (lives := float(variance.sum() ** 2 / variance.square().sum())) < _FEW_LIVES:
            warn([_rough_warning(lives)])
        draws = self.draws
        idiosyncratic_sd = float(self._each[:, 1].sum().sqrt())
        rows = []
        paths = draws[min(1, len(draws) - 1) :]
        tail = (1 - (self._surface.level or LEVEL) / 100) / 2
        for risk, centres, spread in (
            ("trend", paths, 0.0),
            ("lives", draws[:1], idiosyncratic_sd),
            ("both", paths, idiosyncratic_sd),
        ):
            ends = mixture_quantiles(centres, spread, centres.new_tensor([tail, 1 - tail, SOLVENCY])).clamp(
                min=0
            )
            rows.append((risk, math.hypot(float(centres.std(correction=0)), spread), *ends.tolist()))
        return pd.DataFrame(rows, columns=["risk", "sd", "lower", "upper", "quantile_995"])

    def __repr__(self) -> str:
        return f"Valuation({len(self.ages):,} lives in {self.year})"


def _rough_warning(lives: float) -> Notice:
    text = (
        "the chance of the lives is taken as normal, which is rough for a book whose risk is that of "
        f"{counted(round(lives), 'equal member')}; rely on its sd, and not on its bounds"
    )
    return Notice("few_lives", text)


def _blocks(sums: Tensor) -> list[tuple[slice, slice, Tensor]]:
    """Return the parts of [year, p, cohort, cohort] that hold payments: few, as spouses have like ages."""
    blocks = []
    paid = sums[:, 0].any(0)
    for start in range(0, len(paid), _BLOCK):
        rows = slice(start, start + _BLOCK)
        if used := paid[rows].any(0).nonzero()[:, 0].tolist():
            columns = slice(used[0], used[-1] + 1)
            blocks.append((rows, columns, sums[:, :, rows, columns]))
    return blocks


def _both(sums: Tensor, first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """Return the value [draw] of the payments [p, cohort, cohort] to pairs of whom both live."""
    sums = sums[:, : len(first[0]), : len(second[0])]
    if not sums[1].any():
        return (first[0] * (sums[0] @ second[0])).sum(0)
    with_alive, with_dying = ((sums[p] @ second[0]).addmm_(sums[p + 1], second[1], alpha=-1) for p in (0, 1))
    return (first[0] * with_alive).addcmul_(first[1], with_dying, value=-1).sum(0)
