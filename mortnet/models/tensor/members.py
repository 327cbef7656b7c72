"""The settings of each fit in a penalised batch, and the rules by which the fits stop."""

from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from mortnet.models.tensor.components import Components
from mortnet.nn.trend_filter_solver import difference, existing_rows, stencils

#: Each update adds this multiple of the previous factor, so that an update of nearly zero keeps a direction.
#: The multiple is far below the scale of any component that matters.
NUDGE = 1e-8
# The floor of ADAPT's divisor |D b0|, for unit b0: any penalty then keeps such a difference at zero.
_SMALLEST_DIFFERENCE = 1e-12


@dataclass(frozen=True)
class Members:
    """The settings that differ between the fits of a batch. Every field is [member]."""

    window: Tensor
    rank: Tensor
    years: Tensor
    order_age: Tensor
    order_year: Tensor
    penalty_age: Tensor
    penalty_year: Tensor

    def take(self, members: Tensor | slice) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[members] for field in fields(self)})


@dataclass(frozen=True)
class Rules:
    """The settings that all the fits of a batch share."""

    adaptive: bool
    tolerance: float
    #: This also caps the updates of one component in one sweep.
    max_sweeps: int


def bounds(start: Components, members: Members, adaptive: bool) -> tuple[Tensor, Tensor]:
    """Return the penalty's weight [member, component, entry] on each difference, for ages and for years."""
    ages = torch.full_like(members.years, start.age.shape[2])
    return (
        axis_bounds(start.age, members.order_age, ages, members.penalty_age, adaptive),
        axis_bounds(start.year, members.order_year, members.years, members.penalty_year, adaptive),
    )


def axis_bounds(factor: Tensor, order: Tensor, length: Tensor, penalty: Tensor, adaptive: bool) -> Tensor:
    """Return those weights for one `factor` [member, component, entry] of the start."""
    _, rank, size = factor.shape
    bound = (penalty[:, None, None] * existing_rows(order, length, size)).expand_as(factor)
    if not adaptive:
        return bound
    differences = difference(factor.reshape(-1, 1, size), stencils(order.repeat_interleave(rank), factor))
    return bound / differences.view_as(factor).abs().clamp(min=_SMALLEST_DIFFERENCE)
