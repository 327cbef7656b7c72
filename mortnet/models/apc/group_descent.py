"""Group descent for an age-period-cohort regression under the minimax concave penalty (MCP).

With n cells, residual r, and g_j the centred contribution of a group with K_j free coefficients, it minimises

    sum(weight r^2) / (2 n) + sum_j MCP(rms(g_j); penalty sqrt(K_j), concavity)

by Breheny and Huang's (2015) method. A group is the period index of one age function, or the cohort index;
the age level is not penalised. Arrays are laid out as `group_sweep` describes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import torch
from torch import Tensor

from mortnet.kernels import batching
from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.scaling import unit
from mortnet.models.apc.group_sweep import (
    Cells,
    CohortSweep,
    DescentState,
    Diagonals,
    Terms,
    TermSweep,
    inverse,
    products,
    sweep_level,
    term_cosines,
)
from mortnet.models.apc.predictor import Predictor

#: An age function that explains all but this share of a constant is constant itself.
CONSTANT = 1e-10
# Members that have converged are frozen, and leave once the rest are this share of the batch.
_COMPACT_AT = 0.7
# Groups that are nearly collinear can trade places for thousands of sweeps and leave the fit as it is. After
# this many at one penalty, which full tables seldom need, only the fit must converge, and not each group.
_PATIENCE = 200


class GroupDescent:
    """Solves the penalised regression of `values` [member, age, year] on age functions [term, age].

    `weight` has the shape of the values. A weight that is not boolean has a mean of one over the cells that
    have any.
    """

    def __init__(
        self,
        values: Tensor,
        weight: Tensor,
        functions: Tensor,
        *,
        cohorts: bool,
        concavity: float,
        tolerance: float,
    ) -> None:
        values = values.flip(1)
        weight = weight.flip(1)
        self._functions = functions
        self._basis = unit(functions).flip(1)
        self._concavity = concavity
        self._has_cohorts = cohorts
        self._tolerance = tolerance
        # Members that differ only in which whole years they see share their Gram matrices.
        anywhere = weight.amax(0)
        alike = bool((weight == anywhere * weight.any(1, keepdim=True)).all())
        self._shared_weight = anywhere[..., None].to(values) if alike else None

        self._values = values.where(weight > 0, 0.0).permute(1, 2, 0).contiguous()
        weight = weight.permute(1, 2, 0).to(values).contiguous()
        per_cell = inverse(weight.sum((0, 1)))
        self._per_weight = inverse(weight)
        mean = (self._values * weight).sum((0, 1)) * per_cell
        spread = ((self._values - mean) * weight.sqrt()).norm(dim=(0, 1)) * per_cell.sqrt()
        self._cohort_sums = Diagonals(weight)
        in_cohort = self._cohort_sums(weight)
        self._cells = Cells(
            weight=weight,
            per_cell=per_cell,
            per_age=inverse(weight.sum(1)),
            per_cohort=inverse(in_cohort),
            cohort_share=in_cohort * per_cell,
            cohort_root_size=((in_cohort > 0).sum(0) - 1).clamp(min=1).to(values).sqrt(),
            # Constant values have no spread, and would wait for their rounding errors to vanish.
            least_move=tolerance * spread.clamp(min=1e-6),
        )
        per_scale = inverse(products(self._basis.square(), weight) * per_cell).sqrt()
        overlap = products(self._basis, weight) * per_cell * per_scale
        rest = 1 - overlap.square().sum(1)
        constant = rest <= CONSTANT
        size = ((per_scale > 0).sum(1) - constant.long()).clamp(min=1).to(values)
        self._terms = Terms(per_scale, overlap, inverse(rest * ~constant), size.sqrt())

    def start(self) -> DescentState:
        """Return the state of a fit that has only the age level."""
        level = (self._values * self._cells.weight).sum(1) * self._cells.per_age
        count = self._cells.per_cell
        return DescentState(
            (self._values - level[:, None]) * self._cells.weight,
            level,
            torch.zeros_like(self._terms.overlap),
            torch.zeros_like(self._cells.per_cohort),
            count.new_zeros(len(self._basis) + 1, len(count), dtype=torch.bool),
            torch.zeros_like(count, dtype=torch.long),
            torch.ones_like(count, dtype=torch.bool),
            torch.zeros_like(count),
        )

    def descend(self, state: DescentState, penalty: float, budget: Tensor) -> None:
        """Cycle over the admitted groups until they converge, admit all that would move, and repeat.

        A member that uses up its `budget` of sweeps has not converged, and goes no further along the path.
        """
        limits = torch.stack([state.sweeps + _PATIENCE, state.sweeps + budget])
        pending = state.admitted.any(0) & state.converged
        cycle = self._compiled_cycle if batching.on_host(pending.device) else self._cycle
        while True:
            while pending.any():
                cycle(state, pending, limits, penalty)
            new = self._would_move(state, penalty) & ~state.admitted & state.converged
            state.admitted.logical_or_(new)
            pending = new.any(0)
            if not pending.any():
                break

    def predictor(self, state: DescentState) -> Predictor:
        """Return the state as a predictor with a leading member axis, for the age functions as given."""
        index = state.index * self._terms.per_scale * inverse(self._functions.norm(dim=1))[:, None, None]
        cohort = state.cohort if self._has_cohorts else state.cohort[:0]
        ones = state.level.new_ones(1, len(state.level))
        return Predictor(
            state.level.T.flip(1), self._functions[None], index.permute(2, 0, 1), ones, cohort.T.clone()
        )

    def squares(self, state: DescentState) -> Tensor:
        """Return the weighted sum [member] of the squared residuals."""
        return (state.residual.square() * self._per_weight).sum((0, 1))

    def sizes(self, state: DescentState) -> Tensor:
        """Return the root mean square [member, group] of each term and, last, of the cohort index."""
        return torch.cat([self._terms.size(state.index), self._cells.cohort_size(state.cohort)[None]]).T

    def _would_move(self, state: DescentState, penalty: float) -> Tensor:
        """Mark the groups [group, member] that would leave zero at this penalty."""
        cells = self._cells
        terms = self._terms
        plain = products(self._basis, state.residual).mul_(terms.per_scale).mul_(cells.per_cell)
        size = terms.size(plain.addcmul(terms.overlap, (terms.mean(plain) * terms.per_rest)[:, None]))
        means = self._cohort_sums(state.residual) * cells.per_cohort
        cohort = cells.cohort_size(means) > penalty * cells.cohort_root_size
        return torch.cat([size > penalty * terms.root_size, cohort[None] & self._has_cohorts])

    def _compiled_cycle(self, state: DescentState, pending: Tensor, limits: Tensor, penalty: float) -> None:
        """Sweep the pending members until all have converged."""
        # Importing the compiler takes a moment, which other models need not wait for.
        from mortnet.models.apc.group_compiled import settle

        members = nonzero_indices(pending)
        used = nonzero_indices(state.admitted[:-1, members].any(1))
        weight = self._cells.weight if self._shared_weight is None else self._shared_weight
        parts = (state, self._cells, self._terms)
        cosines = term_cosines(self._basis[used], weight)
        numbers = {"penalty": penalty, "concavity": self._concavity, "tolerance": self._tolerance}
        settle(members, parts, self._basis, cosines, used, limits, **numbers)
        pending.zero_()

    def _cycle(self, whole: DescentState, pending: Tensor, limits: Tensor, penalty: float) -> None:
        """Sweep the pending members until enough have converged that a smaller batch pays."""
        members = nonzero_indices(pending)
        used = nonzero_indices(whole.admitted[:-1, members].any(1))

        def take(tensor: Tensor) -> Tensor:
            if len(members) == tensor.shape[-1]:
                return tensor
            return tensor.gather(-1, members.expand(*tensor.shape[:-1], -1))

        state = replace(whole, index=whole.index[used]).map(take)
        cells = self._cells.map(take)
        terms = self._terms.map(lambda tensor: take(tensor[used]))
        weight = cells.weight if self._shared_weight is None else self._shared_weight
        thresholds = (penalty * terms.root_size).where(state.admitted[used], inf)
        period = TermSweep(state, cells, terms, self._basis[used], weight, thresholds, self._concavity)
        steps: list[Callable[[Tensor], Tensor]] = [partial(sweep_level, state, cells)]
        if len(used):
            steps.append(period)
        if state.admitted[-1].any():
            threshold = (penalty * cells.cohort_root_size).where(state.admitted[-1], inf)
            steps.append(CohortSweep(state, cells, threshold, self._concavity))

        running = take(pending)
        patience, last = take(limits)
        per_move = self._tolerance / cells.least_move
        last_move = state.change / per_move
        while True:
            is_slow = state.sweeps >= patience
            left, slow = torch.stack([running, is_slow & running]).sum(1).tolist()
            if left <= _COMPACT_AT * len(members):
                break
            before = state.residual.clone() if slow else None
            factor = running.to(per_move)
            move = torch.stack([step(factor) for step in steps]).amax(0)
            if before is not None:
                net = (before.sub_(state.residual).square_().sum((0, 1)) * cells.per_cell).sqrt()
                move = net.where(is_slow, move)
            state.sweeps.add_(running)
            last_move = move.where(running, last_move)
            moving = running & (move > cells.least_move)
            spent = state.sweeps >= last
            state.converged.logical_and_(~(moving & spent))
            running = moving & ~spent
        whole.change[members] = last_move * per_move
        whole.index[used[:, None], :, members] = period.index.mT
        if len(members) < len(pending):
            for name in ("residual", "level", "cohort", "sweeps", "converged"):
                part = getattr(state, name)
                getattr(whole, name).scatter_(-1, members.expand_as(part), part)
        pending[members] = running
