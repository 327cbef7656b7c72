"""What a checkpoint of format 1 or 2 holds of `auto`: its log rates, without the members that made them."""

import torch
from torch import Tensor

from mortnet.core.batched import State

#: The name of the submodule, with the dot that follows it in a `state_dict`.
PREFIX = "saved."
_NAMES = ("filtered", "projected")


class SavedForecast(torch.nn.Module):
    """The fitted log rates [cause, age, year] and the forecast [cause, age, step] of an earlier release."""

    def __init__(self, filtered: Tensor, projected: Tensor) -> None:
        super().__init__()
        self.filtered = torch.nn.Parameter(filtered.detach().clone())
        self.projected = torch.nn.Parameter(projected.detach().clone())


def with_saved_forecast(state: State) -> State:
    """Return the state of an `Auto`, with any log rates of an earlier format moved to their submodule."""
    return {PREFIX + name if name in _NAMES else name: part for name, part in state.items()}
