"""A future whose point forecast is moved, as another assumption would move it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.rebasing import CarriedFuture
from mortnet.data.axes import Floats
from mortnet.forecasting.future import Future
from mortnet.forecasting.point import with_total
from mortnet.forecasting.sums import SumFuture

#: What to add to the log rates [cause, age, step] of one population's future.
Shift = Callable[[Future], Tensor | float]


def shifted(source: Future, shift: Shift) -> Future:
    """A sum follows its parts, each with its own shift, and a base table the model's own rates."""

    def further(horizon: int) -> Future:
        return shifted(source.further(horizon), shift)

    if isinstance(source, SumFuture):
        return replace(source, further=further, parts=tuple(shifted(part, shift) for part in source.parts))
    if isinstance(source, CarriedFuture):
        return replace(source, further=further, origin=shifted(source.origin, shift))
    return _Shifted(
        source.model,
        source.data,
        source.steps,
        source.drawing,
        further,
        source.is_refit,
        source.scenarios,
        source=source,
        move=shift,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Shifted(Future):
    source: Future
    move: Shift

    @cached_property
    @torch.no_grad()
    def baseline(self) -> Floats:
        rates = self.source.baseline[: len(self.data.causes)] * np.exp(np.asarray(self.move(self.source)))
        return with_total(torch.from_numpy(rates), self.data).numpy()
