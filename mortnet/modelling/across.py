"""Turns a model of several causes into a model of several populations."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.batched import BatchedModel, log_rates_in, stack_state
from mortnet.core.joint import JointModel
from mortnet.core.windows import Windows
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.kernels.progress import Solver


class AcrossPopulations(JointModel):
    """A joint model that treats the populations as the causes of a table, with one such table for each cause.

    Its tensors are those of a stack of fits, one for each table.
    """

    #: The model that is fitted to each of those tables.
    single: type[BatchedModel]

    def tables(self, data: Populations) -> list[MortalityData]:
        """Return a table for each cause, in which the populations take the place of the causes."""
        raise NotImplementedError

    @property
    def stack(self) -> Any:
        """Return the single model as a stack of fits that shares this model's tensors."""
        own = dict(self.named_parameters(recurse=False)) | dict(self.named_buffers(recurse=False))
        return self.single(**self.given).view(own)

    def build(self, batch: Batch) -> None:
        """Make no tensors yet, since their shapes follow from the solution."""

    def solve(self, batch: Batch) -> Solver[None]:
        windows = Windows(self.tables(batch.data), batch.device)
        earlier = batch.run.previous
        run = replace(batch.run, previous=None if earlier is None else self._stack_of(earlier))
        return self._keep_result(stack_state(self.stack, windows, [self.settings], run))

    def _stack_of(self, earlier: Self) -> BatchedModel:
        """Return an earlier fit as a stack, without the tensors that this model has made for its solver."""
        stack = earlier.stack
        for name in self._buffers:
            del stack._buffers[name]
        stack.converged = earlier.converged
        stack.iterations = earlier.iterations
        return stack

    def forward(self, years: Tensor) -> Tensor:
        return log_rates_in(self.stack, years).transpose(0, 1)


def as_table(data: Populations, rates: Floats, exposure: Floats | None = None) -> MortalityData:
    """Return a table whose causes are the populations, from rates [population, age, year]."""
    axes = replace(data.axes, causes=tuple(map(str, range(len(data)))))
    deaths = None if exposure is None else np.asarray(rates * exposure)
    return MortalityData(axes, rates, deaths, exposure, data.sex, data.source)
