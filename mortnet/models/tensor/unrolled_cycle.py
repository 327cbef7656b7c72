"""The penalised cycle of one fit, in operations that autograd can follow.

The authors' stopping rule ends the cycle a few sweeps after the CPD. That is seldom near a fixed point: with
no ridge, components would go on to grow and cancel. So the estimator is this sequence of updates, and its
gradient is that of the sequence. The number of updates and the knots of each are held as they are.

Components have no member axis here, and tensors are [cause, age, year].
"""

import torch
from torch import Tensor

from mortnet.kernels.scaling import unit
from mortnet.models.tensor.components import Components
from mortnet.models.tensor.gradients import Penalty
from mortnet.models.tensor.members import NUDGE, Rules
from mortnet.nn.trend_filter import Knots

#: Autograd keeps a record of each update, so a longer cycle would take too much memory.
MOST_UPDATES = 5000


class _Smoother:
    """The proximal step of one component along one axis, whose knots follow the series that it is given."""

    def __init__(self, penalty: Penalty, component: int) -> None:
        self._order = penalty.order
        self._bound = penalty.bound[component, : -penalty.order - 1]
        self._knots: Knots | None = None

    def __call__(self, series: Tensor) -> Tensor:
        if not len(self._bound):
            return series
        if self._knots is None:
            self._knots = Knots(series, self._bound, self._order)
        else:
            self._knots.follow(series)
        return self._knots.prox(series, self._bound)


def unrolled_cycle(
    start: Components, tensor: Tensor, missing: Tensor, by_age: Penalty, by_year: Penalty, rules: Rules
) -> Components | None:
    """Return the result of the cycle from this start, or None if it takes over `MOST_UPDATES` updates."""
    fit = start
    rank = len(start.scale)
    smoothers = [(_Smoother(by_age, at), _Smoother(by_year, at)) for at in range(rank)]
    allowance = rules.tolerance * sum(tensor.shape)
    has_gaps = bool(missing.any())
    updates = 0
    for _ in range(rules.max_sweeps):
        filled = fit.compose().where(missing, tensor) if has_gaps else tensor
        before_sweep = fit
        for component in range(rank):
            for _ in range(rules.max_sweeps):
                before_update = fit
                fit = _updated(fit, component, filled, *smoothers[component])
                updates += 1
                if updates > MOST_UPDATES:
                    return None
                if not _distance(fit, before_update) > allowance:
                    break
        if not _distance(fit, before_sweep) > allowance * rank:
            break
    return fit


def _updated(
    fit: Components, component: int, tensor: Tensor, smooth_age: _Smoother, smooth_year: _Smoother
) -> Components:
    """Return the fit after one update of a component's year, cause and age factors, in that order."""
    position = torch.tensor([component], device=tensor.device)
    _, cause, age, year = fit.take(component).tensors
    # The tensor less the other components is never formed, which keeps autograd's record small.
    others = fit.scale.index_fill(0, position, 0.0)
    age_overlap = others * (fit.age @ age)
    by_series = tensor.flatten(0, 1)

    raw_year = cause.outer(age).flatten() @ by_series - (age_overlap * (fit.cause @ cause)) @ fit.year
    year = unit(smooth_year(raw_year) + NUDGE * year)
    year_overlap = fit.year @ year
    table = (by_series @ year).view(len(cause), len(age))
    cause = unit(table @ age - (age_overlap * year_overlap) @ fit.cause + NUDGE * cause)
    raw_age = cause @ table - (others * year_overlap * (fit.cause @ cause)) @ fit.age
    age = unit(smooth_age(raw_age) + NUDGE * age)

    pairs = zip(fit.tensors, (raw_age @ age, cause, age, year), strict=True)
    return Components(*(old.index_copy(0, position, new[None]) for old, new in pairs))


@torch.no_grad()
def _distance(fit: Components, other: Components) -> float:
    """Return the sum of the absolute differences between the factors of two fits."""
    pairs = zip(fit.tensors[1:], other.tensors[1:], strict=True)
    return sum(float((one - two).abs().sum()) for one, two in pairs)
