"""One sweep of group descent: the age level, each period term in turn, and the cohort index.

The member is the last axis, so that one matrix product serves the batch. Ages run from the oldest, so that a
cell's cohort is the sum of its two positions.

An index k is held as y = k sqrt(sum f^2 / n), with the sum over a year's weighted ages. If a is the overlap
of the term with a constant, its mean is then a.y, and the centred term's mean square is |y|^2 - (a.y)^2.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.nn.group_mcp import FirmThreshold


@dataclass(frozen=True)
class _Batch:
    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{field.name: function(getattr(self, field.name)) for field in fields(self)})


@dataclass(frozen=True)
class Cells(_Batch):
    """Sums over the cells that have weight. The inverse of an empty sum is zero."""

    weight: Tensor  # [age, year, member]
    per_cell: Tensor  # [member]
    per_age: Tensor  # [age, member]
    per_cohort: Tensor  # [cohort, member]
    cohort_share: Tensor  # [cohort, member]
    cohort_root_size: Tensor  # sqrt(K), [member]
    #: A group whose root mean square move is less than this has converged: [member].
    least_move: Tensor

    def cohort_size(self, index: Tensor) -> Tensor:
        return index.square().mul_(self.cohort_share).sum(0).sqrt_()


@dataclass(frozen=True)
class Terms(_Batch):
    """The scales and overlaps of the period terms, one for each age function."""

    per_scale: Tensor  # k / y, [term, year, member]
    overlap: Tensor  # a, [term, year, member]
    #: This is 1 / (1 - |a|^2), or zero for a constant function: [term, member].
    per_rest: Tensor
    root_size: Tensor  # sqrt(K), [term, member]

    def mean(self, index: Tensor) -> Tensor:
        return (self.overlap * index).sum(1)

    def size(self, index: Tensor) -> Tensor:
        """Return the root mean square of the centred terms."""
        return (index.square().sum(1) - self.mean(index).square()).clamp_(min=0).sqrt_()


@dataclass(frozen=True)
class DescentState(_Batch):
    """A point on the path, which is changed in place."""

    residual: Tensor  # [age, year, member], times the weight
    level: Tensor  # [age, member]
    index: Tensor  # y, [term, year, member]
    cohort: Tensor  # [cohort, member]
    #: The groups [term and then cohort, member] that have ever left zero, which are the ones swept.
    admitted: Tensor
    sweeps: Tensor  # [member]
    converged: Tensor  # [member]
    #: The latest sweep's largest move [member], as a share of the values' spread. `tolerance` tests it.
    change: Tensor


def products(rows: Tensor, cells: Tensor) -> Tensor:
    """Multiply rows [row, first] by cells [first, year, member], giving [row, year, member]."""
    return (rows @ cells.flatten(1)).view(len(rows), *cells.shape[1:])


def inverse(values: Tensor) -> Tensor:
    """Return the reciprocal of each positive value, and zero for the others."""
    return values.reciprocal().where(values > 0, 0.0)


def term_cosines(basis: Tensor, weight: Tensor) -> Tensor:
    """Return the cosines [term, term, year, member] between the age functions.

    They are taken over each year's weighted ages.
    """
    gram = products((basis[:, None] * basis).flatten(0, 1), weight).unflatten(0, (len(basis), len(basis)))
    per_length = inverse(gram.diagonal().permute(2, 0, 1)).sqrt()
    return gram * per_length * per_length[:, None]


class Diagonals:
    """Sums cells [age, year, member] to [cohort, member], by shifting each year to its cohorts."""

    def __init__(self, like: Tensor) -> None:
        ages, years, members = like.shape
        self._by_year = like.new_zeros(years, ages + years - 1, members)
        self._cells = self._by_year.as_strided(like.shape, (members, (ages + years) * members, 1))

    def __call__(self, cells: Tensor) -> Tensor:
        self._cells.copy_(cells)
        return self._by_year.sum(0)


class TermSweep:
    """Updates each period term in turn on the products f'r, and the residual once.

    The arrays are so small that the number of operations sets the time. So all views are made beforehand,
    and each index has its term's mean as one more row, which the same operations then carry along.
    """

    def __init__(
        self,
        state: DescentState,
        cells: Cells,
        terms: Terms,
        basis: Tensor,
        weight: Tensor,
        threshold: Tensor,
        concavity: float,
    ) -> None:
        """Prepare the views.

        `weight` is the cells' own, or one for all members. `threshold` is [term, member].
        """
        self._state = state
        self._cells = cells
        self._terms = terms
        self._basis = basis
        count, years, members = state.index.shape
        self._gain = terms.per_scale * cells.per_cell
        self._with_constant = pad(basis.T, (0, 1), value=-1.0)
        self._index = torch.cat([state.index, terms.mean(state.index)[:, None]], 1)
        self._gradient = torch.empty_like(self._index)
        self._change = torch.empty_like(self._index)
        self._moves = basis.new_empty(count + 1, years, members)
        self._ones = basis.new_ones(years + 1)
        self._signs = pad(basis.new_ones(years), (0, 1), value=-1.0)

        # Centring a term hands its mean back to the residual, which the last row keeps count of.
        cosines = pad(term_cosines(basis, weight), (0, 0, 0, 1), value=1.0)
        rest = terms.per_rest[:, None]
        to_shift = torch.cat([terms.overlap * rest, -1 - rest * terms.mean(terms.overlap)[:, None]], 1)
        self._turns = list(
            zip(
                self._gradient,
                to_shift,
                pad(terms.overlap, (0, 0, 0, 1), value=1.0),
                [FirmThreshold(each, concavity) for each in threshold],
                self._change,
                [self._gradient[j + 1 :] for j in range(count)],
                [cosines[j, j + 1 :] for j in range(count)],
                strict=True,
            )
        )

    def __call__(self, running: Tensor) -> Tensor:
        """Update the terms of the `running` members, and return each member's largest move [member]."""
        state = self._state
        index = self._index
        self._gradient.copy_(index)[:, :-1].addcmul_(products(self._basis, state.residual), self._gain)
        torch.neg(index, out=self._change)
        for gradient, to_shift, overlap, kept_share, change, later, cosines in self._turns:
            target = gradient.addcmul_(overlap, torch.mv((gradient * to_shift).t(), self._ones))
            per_size = torch.mv((target * target).t(), self._signs).abs_().rsqrt_()
            change.addcmul_(target, kept_share(per_size))
            later.addcmul_(cosines, change, value=-1)
        change = self._change.mul_(running)
        index.add_(change)
        mean = change[:, -1].sum(0)
        state.level.sub_(mean)
        torch.mul(change[:, :-1], self._terms.per_scale, out=self._moves[:-1])
        self._moves[-1] = mean
        state.residual.addcmul_(self._cells.weight, products(self._with_constant, self._moves), value=-1)
        return (self._signs @ change.square_()).amax(0).clamp_(min=0).sqrt_()

    @property
    def index(self) -> Tensor:
        return self._index[:, :-1]


class CohortSweep:
    """Updates the cohort index and the residual."""

    def __init__(self, state: DescentState, cells: Cells, threshold: Tensor, concavity: float) -> None:
        self._state = state
        self._cells = cells
        self._sums = Diagonals(state.residual)
        self._kept_share = FirmThreshold(threshold, concavity)

    def __call__(self, running: Tensor) -> Tensor:
        """Update the cohort index of the `running` members, and return the size [member] of each move."""
        state = self._state
        cells = self._cells
        target = state.cohort.addcmul(self._sums(state.residual), cells.per_cohort)
        kept = self._kept_share(cells.cohort_size(target).reciprocal_())
        change = target.mul_(kept).sub_(state.cohort).mul_(running)
        state.cohort.add_(change)
        by_cell = change.as_strided(state.residual.shape, (len(running), len(running), 1))
        state.residual.addcmul_(cells.weight, by_cell, value=-1)
        return cells.cohort_size(change)


def sweep_level(state: DescentState, cells: Cells, running: Tensor) -> Tensor:
    """Update the age level of the `running` members, and return the size [member] of each move."""
    level = state.residual.sum(1).mul_(cells.per_age).mul_(running)
    state.level.add_(level)
    state.residual.addcmul_(cells.weight, level[:, None], value=-1)
    return level.square_().mean(0).sqrt_()
