"""A projection that is moved as another assumption would move it."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from math import log1p

import torch
from torch import Tensor

from mortnet.adjustments.shocks.term import shock_term
from mortnet.forecasting.projection import Projection, Step, WrappedProjection

#: Returns what to add to the log rates [cause, age, step] of a model's projection.
Shift = Callable[[Projection], Tensor | float]


class ShiftedProjection(WrappedProjection):
    """Adds a shift to the log rates of another projection, on the point forecast and on every path."""

    def __init__(self, inner: Projection, shift: Shift) -> None:
        super().__init__(inner)
        self._shift = shift

    @cached_property
    def _factor(self) -> Tensor:
        change = torch.as_tensor(self._shift(self.inner), dtype=torch.float64, device="cpu")
        return change.exp().expand_as(self.inner.point)

    @cached_property
    def point(self) -> Tensor:
        return self.inner.point * self._factor

    def draw(self) -> Iterator[Step]:
        for step, (rates, _) in enumerate(self.inner.paths()):
            moved = rates * self._factor[..., step, None]
            yield moved, moved.sum(0)

    def _around(self, inner: Projection) -> Projection:
        return ShiftedProjection(inner, self._shift)


def other_fading(changes: Mapping[str, Tensor | float], projection: Projection) -> Tensor | float:
    """Return the shift that other values of a shock's `half_life` or `lasting` share give."""
    if (term := shock_term(projection.model)) is None:
        return 0.0
    years = projection.axes.years
    return term.with_fading(changes)(term.calendar.new_tensor(years)) - term.at(years)


def improving_faster(improvement: float, projection: Projection) -> Tensor:
    """Return the shift that a further yearly improvement gives, at every age from the first year ahead."""
    periods = torch.arange(1, projection.steps + 1, dtype=torch.float64, device="cpu")
    return log1p(-improvement) * projection.data.year_step * periods
