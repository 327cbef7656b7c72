"""What a model is given to learn from: one table as tensors, and the run that it is fitted in."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from mortnet.core.data_cache import DataCache, data_cache_of
from mortnet.core.refit_cache import RefitCache
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.populations import Populations


class ModelTrainer(Protocol):
    """What a model that is made of other models may ask of the run that trains it."""

    @property
    def load_model(self) -> Callable[[str], Any]:
        """The function that returns the fitted model in a checkpoint file."""

    def train(self, model: Any, windows: Windows, seed: int) -> Any:
        """Fit a model to each window, and return the `Fits`."""

    def train_jointly(self, model: Any, data: Populations, seed: int) -> Any:
        """Fit a joint model in place, and return it."""

    def forecaster(self, fits: Any, windows: Windows, steps: int, seed: int) -> Any:
        """Return the `Fits` that forecast that many periods, which some models must fit anew."""


@dataclass(frozen=True)
class Run:
    """The circumstances of a fit: its seed, its trainer, and any earlier work that it can use."""

    seed: int = 0
    #: The last `Progress.snapshot` of this fit, if a run was killed in it.
    resumed: Mapping[str, Tensor] = field(default_factory=dict)
    #: The trainer for the parts of a model that is made of others. It is None while a checkpoint loads.
    runner: ModelTrainer | None = None
    #: The work shared with other fits, if their tables differ from this one only in the last year.
    refit_cache: RefitCache | None = None
    #: If a fit is made again from other inputs: the earlier fit, whose discrete choices this one keeps.
    previous: Any = None
    #: Whether the data and the settings have the values that `previous` was fitted to.
    is_repeat: bool = False
    #: Whether only the settings differ from those of `previous`, and the data have no gradients.
    has_same_data: bool = False
    #: Where a solver may keep work for refits of the same data, and find that of the earlier fit.
    data_cache: DataCache | None = None
    #: Whether the solver's state will be passed to `with_gradients`.
    for_gradients: bool = False
    #: While a checkpoint loads: the saved state of each of the model's submodels, by its key.
    submodels: Mapping[str, Any] = field(default_factory=dict)

    def caching_in(self, model: torch.nn.Module) -> "Run":
        """Return the run with the model's own `data_cache`, unless the model is part of one that has it."""
        if self.data_cache is not None or self.refit_cache is not None:
            return self
        return replace(self, data_cache=data_cache_of(model, self.previous if self.has_same_data else None))


@dataclass(frozen=True, eq=False)
class Batch:
    """One table to train on. Its tensors are finite, in float64, and on the device of the fit.

    `deaths`, `exposure`, `log_rate` and `weight` are [cause, age, year]. Data that have only rates get the
    counts whose noise would be as large as theirs. `data` has the labels. For a `JointModel` it is several
    `Populations` on the same years, and those four have a leading axis for them.

    Attributes:
        data: The `MortalityData`, or for a `JointModel` the `Populations`.
        device: The device of the fit, and of the tensors.
        run: The circumstances of the fit, such as its `seed`.
        dtype: The type of the tensors, which is float64 unless the user chose another `precision`.
        examples: The current mini-batch's rows of each of the tensors that `Model.examples` gave.
    """

    data: Any
    device: torch.device
    run: Run = field(default_factory=Run)
    dtype: torch.dtype = torch.float64
    examples: Sequence[Tensor] = ()

    def _with_examples(self, examples: Sequence[Tensor]) -> "Batch":
        """Return the batch for one mini-batch. Unlike `replace`, this keeps the cached tensors."""
        other = copy(self)
        vars(other)["examples"] = examples
        return other

    @cached_property
    def windows(self) -> Windows:
        """The table as `Windows`, with one window for each population."""
        return Windows(self.data.members if self.is_joint else [self.data], self.device)

    @property
    def is_joint(self) -> bool:
        """Whether the batch holds several populations."""
        return isinstance(self.data, Populations)

    def _from_windows(self, stacked: Tensor) -> Tensor:
        """Return a tensor [window, ...] in the batch's type, without that axis unless the fit is joint."""
        return (stacked if self.is_joint else stacked[0]).to(self.dtype)

    @cached_property
    def _counts(self) -> list[Tensor]:
        return [self._from_windows(part) for part in weighted_counts(self.windows)]

    @property
    def deaths(self) -> Tensor:
        """The deaths, which are zero in a missing cell."""
        return self._counts[0]

    @property
    def exposure(self) -> Tensor:
        """The exposure in person-years, which is zero in a missing cell."""
        return self._counts[1]

    @cached_property
    def log_rate(self) -> Tensor:
        """The observed log rates, with half a death in place of none, and a guess in a missing cell."""
        return self._from_windows(self.windows.log_rate)

    @cached_property
    def weight(self) -> Tensor:
        """The weight of each cell: one, or zero where the cell is missing or its year is ignored."""
        return torch.tensor(~self.data.missing, dtype=self.dtype, device=self.device)

    @cached_property
    def ages(self) -> Tensor:
        """The age [age] at which each group begins."""
        return torch.tensor(self.data.axes.ages, dtype=self.dtype, device=self.device)

    @cached_property
    def years(self) -> Tensor:
        """The calendar year [year] in which each period begins."""
        return torch.tensor(self.data.axes.years, dtype=self.dtype, device=self.device)
