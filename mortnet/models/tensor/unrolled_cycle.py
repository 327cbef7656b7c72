"""The penalised cycle of one fit, in operations that autograd can follow.

The authors' stopping rule ends the cycle a few sweeps after the CPD. That is seldom near a fixed point: with
no ridge, components would go on to grow and cancel. So the estimator is this sequence of updates, and its
gradient is that of the sequence. The number of updates and the knots of each are held as they are.

Components have no member axis here, and tensors are [cause, age, year].
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mortnet.kernels.scaling import unit
from mortnet.models.tensor.components import Components
from mortnet.models.tensor.gradients import Penalty, Prox
from mortnet.models.tensor.members import NUDGE, Rules
from mortnet.nn.trend_filter import Knots


def unrolled_cycle(
    start: Components, tensor: Tensor, missing: Tensor, by_age: Penalty, by_year: Penalty, rules: Rules
) -> Components:
    """Return the result of the cycle from this start."""
    rank = len(start.scale)
    smoothers = [(_Smoother(by_age.order), _Smoother(by_year.order)) for _ in range(rank)]
    allowance = rules.tolerance * sum(tensor.shape)
    has_gaps = bool(missing.any())

    def sweep(tensor: Tensor, age_bound: Tensor, year_bound: Tensor, *parts: Tensor) -> Sequence[Tensor]:
        fit = Components(*parts)
        filled = fit.compose().where(missing, tensor) if has_gaps else tensor
        for component, (over_age, over_year) in enumerate(smoothers):
            smooth_age = partial(over_age, bound=age_bound[component])
            smooth_year = partial(over_year, bound=year_bound[component])
            for _ in range(rules.max_sweeps):
                before = fit
                fit = _updated(fit, component, filled, smooth_age, smooth_year)
                if not _distance(fit, before) > allowance:
                    break
        return fit.tensors

    fit = start
    for _ in range(rules.max_sweeps):
        before = fit
        fit = Components(*_Recomputed.apply(sweep, tensor, by_age.bound, by_year.bound, *fit.tensors))
        if not _distance(fit, before) > allowance * rank:
            break
    return fit


class _Recomputed(torch.autograd.Function):
    """Keeps only a function's inputs, and runs it again for the gradient. Memory then holds one sweep.

    torch's own checkpointing needs the same operations in both runs, which a warm start does not give.
    """

    @staticmethod
    def forward(context: Any, function: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Any:
        context.function = function
        context.save_for_backward(*inputs)
        return function(*inputs)

    @staticmethod
    @once_differentiable
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [part.detach().requires_grad_() for part in context.saved_tensors]
        with torch.enable_grad():
            outputs = context.function(*inputs)
        return None, *torch.autograd.grad(outputs, inputs, cotangents, allow_unused=True)


class _Smoother:
    """The proximal step of one component along one axis, whose knots follow the series that it is given."""

    def __init__(self, order: int) -> None:
        self._order = order
        self._knots: Knots | None = None

    def __call__(self, series: Tensor, bound: Tensor) -> Tensor:
        """Return the step under these padded weights [entry], whose values are the same in every call."""
        bound = bound[: -self._order - 1]
        if not len(bound):
            return series
        if self._knots is None:
            self._knots = Knots(series, bound, self._order)
        else:
            self._knots.follow(series)
        return self._knots.prox(series, bound)


def _updated(
    fit: Components, component: int, tensor: Tensor, smooth_age: Prox, smooth_year: Prox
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
