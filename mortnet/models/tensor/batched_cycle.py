"""The penalised cycle in tensor operations, for a GPU.

Members do not wait for each other. Each has its own current component, so one pass of tensor
operations gives every member one update, whatever its rank, orders, penalties and window.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor, bmm

from mortnet.kernels.batching import nonzero_indices
from mortnet.models.tensor.als import Decomposition
from mortnet.models.tensor.components import Components
from mortnet.models.tensor.contraction import FilledData, SharedData
from mortnet.models.tensor.members import NUDGE, Members, Rules, bounds
from mortnet.nn.trend_filter_solver import TrendFilter

_UPDATES_PER_REPORT = 100
# Finished members stay in the batch until they are this share of it, since dropping them costs a copy.
_IDLE_SHARE = 0.1


def _direction(vector: Tensor, previous: Tensor) -> Tensor:
    """Return the vector at unit length, nudged towards the previous one in case it is zero."""
    vector = vector.add(previous, alpha=NUDGE)
    return vector.div_(torch.linalg.vector_norm(vector, dim=2, keepdim=True).clamp_(min=NUDGE))


@dataclass
class _Turns:
    """Where each member stands in its cycle; every field leads with [member]."""

    member: Tensor
    rank: Tensor
    #: The tolerance as a sum over the entries of one component.
    allowance: Tensor
    active: Tensor
    component: Tensor
    updates: Tensor
    sweeps: Tensor
    #: How far u, v and w, joined, have moved in this turn.
    shift: Tensor
    #: The sum of those moves over the turns of this sweep.
    moved: Tensor
    #: What the last whole sweep moved, as a multiple of what the tolerance allows.
    excess: Tensor


class BatchedCycle:
    """The penalised cycle of one batch of members, in tensor operations."""

    def __init__(self, tensor: Tensor, missing: Tensor, start: Components, members: Members, rules: Rules):
        window = members.window
        self._rules = rules
        self._data = (
            FilledData(tensor, missing, window, start) if missing.any() else SharedData(tensor, window)
        )
        self.running, self._width = start.scale.shape
        self._sizes = causes, ages, _ = [factor.shape[2] for factor in start.tensors[1:]]
        self._smooth_age, self._smooth_year = (
            TrendFilter(order.repeat_interleave(self._width), bound.flatten(0, 1)[:, None])
            for order, bound in zip(
                (members.order_age, members.order_year), bounds(start, members, rules.adaptive), strict=True
            )
        )
        zero = torch.zeros_like(members.rank)
        self._turns = _Turns(
            member=torch.arange(self.running, device=zero.device),
            rank=members.rank,
            allowance=rules.tolerance * (causes + ages + members.years).to(start.scale.dtype),
            active=zero == 0,
            component=zero.clone(),
            updates=zero.clone(),
            sweeps=zero.clone(),
            shift=start.scale.new_zeros(self.running, sum(self._sizes)),
            moved=torch.zeros_like(members.penalty_age),
            excess=torch.zeros_like(members.penalty_age),
        )
        self._set_state(
            start.scale.clone(memory_format=torch.contiguous_format), torch.cat(start.tensors[1:], 2)
        )
        self._result = Decomposition(start.map(torch.zeros_like), zero != 0, zero.clone())

    @staticmethod
    def bytes_each(tensor: Tensor, missing: Tensor, rank: int) -> int:
        _, causes, ages, years = tensor.shape
        floats = (rank + 4) * (ages**2 + years**2) + 4 * causes * (ages + years)
        return (floats + 3 * tensor[0].numel() * bool(missing.any())) * tensor.element_size()

    def advance(self) -> tuple[Tensor, Tensor]:
        """Run some updates.

        Return the mean of |X - fit|^2, and the largest mean absolute change in a member's last sweep.
        """
        for _ in range(_UPDATES_PER_REPORT):
            self._update()
            if not self.running:
                break
        return self._loss(), self._turns.excess.max() * self._rules.tolerance

    @property
    def current(self) -> Decomposition:
        """The members' latest iterates, which are their results once none is running."""
        if not self.running:
            return self._result
        active = nonzero_indices(self._turns.active)
        member = self._turns.member[active]
        pairs = zip(self._result.components.tensors, self._fit.take(active).tensors, strict=True)
        components = Components(*(kept.index_copy(0, member, own) for kept, own in pairs))
        sweeps = self._result.iterations.index_copy(0, member, self._turns.sweeps[active])
        return Decomposition(components, self._result.converged, sweeps)

    def _set_state(self, scale: Tensor, factors: Tensor) -> None:
        """Take scales [member, component] and joined factors as the state, with the views an update needs."""
        self._factors = factors
        self._rows = factors.view(-1, 1, factors.shape[2])
        self._fit = Components(scale, *factors.split(self._sizes, 2))
        self._transposed = [factor.mT for factor in self._fit.tensors[1:]]
        self._first_row = self._width * torch.arange(len(scale), device=scale.device)

    def _update(self) -> None:
        """Update w, u and v of each member's current component once."""
        fit = self._fit
        turns = self._turns
        causes, ages, years = self._transposed
        row = self._first_row + turns.component
        problem = turns.component.add(turns.member, alpha=self._width)
        old = self._rows.index_select(0, row)
        cause, age, year = old.split_with_sizes(self._sizes, 2)

        # Z is never formed: each contraction is that of X less those of the other components.
        others = fit.scale.view(-1).index_fill_(0, row, 0.0).view(-1, 1, self._width)
        by_age = self._data.times_age(age)
        overlap = bmm(age, ages).mul_(others)
        raw = bmm(cause, by_age).sub_(bmm(bmm(cause, causes).mul_(overlap), fit.year))
        year = _direction(self._smooth_year(raw, problem), year)
        year_overlap = bmm(year, years)
        cause = _direction(bmm(year, by_age.mT).sub_(bmm(overlap.mul_(year_overlap), fit.cause)), cause)
        overlap = bmm(cause, causes).mul_(year_overlap).mul_(others)
        raw = bmm(cause, self._data.times_year(year)).sub_(bmm(overlap, fit.age))
        age = _direction(self._smooth_age(raw, problem), age)

        new = torch.cat([cause, age, year], 2)
        self._rows.index_copy_(0, row, new)
        fit.scale.view(-1).index_copy_(0, row, raw.mul_(age).sum((1, 2)))
        self._count(new.sub_(old).squeeze(1))

    def _count(self, step: Tensor) -> None:
        """Apply the two stopping rules, given the step [member, entry] that was just taken."""
        turns = self._turns
        turns.shift += step
        turns.updates += 1
        going_on = (step.abs_().sum(1) > turns.allowance) & (turns.updates < self._rules.max_sweeps)
        turn_over = ~going_on
        turns.moved += turns.shift.abs().sum(1).mul_(turn_over)
        turns.shift *= going_on.to(step.dtype).unsqueeze(1)
        turns.updates *= going_on
        turns.component += turn_over
        swept = turns.component == turns.rank
        if not swept.any():
            return
        turns.excess = torch.where(swept, turns.moved / (turns.allowance * turns.rank), turns.excess)
        turns.moved.masked_fill_(swept, 0.0)
        turns.component.masked_fill_(swept, 0)
        turns.sweeps += swept
        self._data.refill(self._fit, swept)
        converged_now = turns.excess <= 1
        finished = nonzero_indices(
            swept & turns.active & (converged_now | (turns.sweeps >= self._rules.max_sweeps))
        )
        if len(finished):
            self._retire(finished, converged_now[finished])

    def _retire(self, finished: Tensor, converged_now: Tensor) -> None:
        """Store the results of the finished members, and drop them from the batch once enough are idle."""
        turns = self._turns
        member = turns.member[finished]
        for kept, current in zip(self._result.components.tensors, self._fit.tensors, strict=True):
            kept[member] = current[finished]
        exact = (self._smooth_age.exact & self._smooth_year.exact).view(-1, self._width)[member].all(1)
        self._result.converged[member] = converged_now & exact
        self._result.iterations[member] = turns.sweeps[finished]
        turns.active.index_fill_(0, finished, False)
        self.running -= len(member)
        if 0 < self.running <= (1 - _IDLE_SHARE) * len(turns.member):
            left = nonzero_indices(turns.active)
            self._turns = _Turns(*(getattr(turns, field.name)[left] for field in fields(turns)))
            self._set_state(self._fit.scale[left], self._factors[left])
            self._data.keep(left)

    def _loss(self) -> Tensor:
        """Return the mean of |X - fit|^2.

        The square is expanded, so that the fitted tensors are not formed.
        """
        scale, cause, age, year = self._fit.tensors
        gram = (cause @ cause.mT) * (age @ age.mT) * (year @ year.mT)
        loss = self._data.squares() + (scale[:, None] * gram * scale[..., None]).sum((1, 2))
        for r in range(self._width):
            product = cause[:, r, None] @ self._data.times_year(year[:, r, None])
            loss -= 2 * scale[:, r] * (product[:, 0] * age[:, r]).sum(1)
        return loss.mean()
