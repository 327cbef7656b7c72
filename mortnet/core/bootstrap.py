"""How a model's bootstrap is made when its replicates cannot be solved as one batch."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from mortnet.core.model import Model
from mortnet.data.container import MortalityData

#: The prefix of the names of the buffers [replicate, ...] that a bootstrap adds to a fit.
REPLICATE = "replicate_"


class Bootstrapped(ABC):
    """A model with the setting `bootstrap`.

    The model's solver normally fits the replicates as one batch. If a subclass has its own `loss` or `solve`,
    the runner uses these methods to fit each replicate in the same way as the model itself.
    """

    @abstractmethod
    def replicates(self, data: MortalityData, seed: int) -> Iterator[tuple[Model, MortalityData]]:
        """Yield an unfitted model and a resampled table for each replicate. Without a bootstrap, none."""

    @abstractmethod
    def keep_replicates(self, fits: Sequence[Model]) -> None:
        """Store these fits as the model's replicates."""


def replicate_state(model: Model, fits: Sequence[Model]) -> dict[str, Tensor]:
    """Stack the fits' tensors, under the names of the buffers in which the model keeps its replicates."""
    names = [name for name, _ in model.named_buffers(recurse=False) if name.startswith(REPLICATE)]
    return {
        name: torch.stack(
            [torch.as_tensor(getattr(fit, name.removeprefix(REPLICATE)), device="cpu") for fit in fits]
        )
        for name in names
    }
