"""A model of several causes as a model of several populations."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.batched import BatchedModel, log_rates_in, with_calendar
from mortnet.core.joint import JointModel
from mortnet.core.windows import Windows
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.kernels.progress import Solver


class AcrossPopulations(JointModel):
    """Each cause is a table whose causes are the populations. The tensors are those of a stack of fits."""

    #: The model of such a table.
    single: type[BatchedModel]

    def tables(self, data: Populations) -> list[MortalityData]:
        raise NotImplementedError

    @property
    def stack(self) -> Any:
        own = dict(self.named_parameters(recurse=False)) | dict(self.named_buffers(recurse=False))
        return self.single(**self.given).view(own)

    def build(self, batch: Batch) -> None:
        """Nothing yet: the shapes follow from the solution."""

    def solve(self, batch: Batch) -> Solver[None]:
        windows = Windows(self.tables(batch.data), batch.device)
        state = yield from self.stack.solve_batch(windows, [self.settings], batch.run)
        self.keep(with_calendar(state, windows))

    def forward(self, years: Tensor) -> Tensor:
        return log_rates_in(self.stack, years).transpose(0, 1)


def as_table(data: Populations, rates: Floats, exposure: Floats | None = None) -> MortalityData:
    """With rates [population, age, year] for its causes."""
    axes = replace(data.axes, causes=tuple(map(str, range(len(data)))))
    deaths = None if exposure is None else np.asarray(rates * exposure)
    return MortalityData(axes, rates, deaths, exposure, data.sex, data.source)
