"""The rates that will be observed: the underlying ones, with the Poisson noise of counting deaths."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from mortnet.data.container import MortalityData
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.forecasting.drawing import Sampling
from mortnet.forecasting.point import latest_exposure
from mortnet.forecasting.projection import Projection, Step, WrappedProjection
from mortnet.kernels.batching import blocks
from mortnet.kernels.draws import poisson, streams


class CountedProjection(WrappedProjection):
    """Adds the noise of counting deaths among the `people`, with the exposure of their last year."""

    def __init__(self, inner: Projection, people: MortalityData, sampling: Sampling) -> None:
        super().__init__(inner)
        self._people = people
        self._sampling = sampling

    @property
    def point(self) -> Tensor:
        return self.inner.point

    def draw(self) -> Iterator[Step]:
        device = self._sampling.device
        exposure = latest_exposure(self._people).to(device)
        underlying = self.inner.paths(keep=False)
        for _, steps in self.model.stages(self.steps):
            generator = streams(self._sampling.deaths_seed, device)[1]
            for rates, _ in islice(underlying, len(steps)):
                counted, total = _counted(rates.to(device, copy=True), exposure, generator)
                yield counted.cpu(), total.cpu()

    def _around(self, inner: Projection) -> Projection:
        return CountedProjection(inner, self._people, self._sampling)


def _counted(rates: Tensor, exposure: Tensor, generator: torch.Generator) -> Step:
    """Turn rates [cause, age, path] in place into what Poisson counts would show, and add their total."""
    # With no death in an open last group, its 1/m would be infinite.
    least = (HALF_A_DEATH / exposure[-1]).minimum(rates[:, -1].sum(0))
    for block in (rates[causes] for causes in blocks(rates, 0)):
        block.copy_((poisson(block * exposure, generator) / exposure).where(exposure > 0, block))
    total = rates.sum(0)
    total[-1] = total[-1].maximum(least)
    return rates, total
