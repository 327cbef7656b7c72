"""The contract between a model and the rest of mortnet."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from mortnet.kernels.progress import Solver
from mortnet.models.windows import Windows
from mortnet.settings.model_spec import model_spec

Settings = TypeVar("Settings")


@dataclass(frozen=True)
class Factor:
    """One fitted array of a model, with its axes named from component, cause, age and year."""

    name: str
    axes: tuple[str, ...]
    values: Tensor


class Model(torch.nn.Module, ABC, Generic[Settings]):
    """A batch of fits. Member `v * len(windows) + w` is variant v of the settings on window w.

    A model holds its fitted state in buffers, which `_keep` creates. It gives log central death rates;
    jump-off, intervals, totals and export are the same for all models and are done elsewhere.
    """

    #: Its config is `conf/model/<name>.yaml`.
    name: ClassVar[str]
    #: A frozen dataclass with one field for each setting of that config.
    _settings_type: ClassVar[type]
    #: The settings that may differ between the variants of one batch.
    _batched: ClassVar[frozenset[str]] = frozenset()
    #: The settings that only `_project` reads, so that all their values share one fit.
    _projection_only: ClassVar[frozenset[str]] = frozenset()

    #: [member] each.
    converged: Tensor
    iterations: Tensor

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        spec = model_spec(self.name)
        self._given = spec.check(settings)
        self._values = dict(spec.defaults) | self._given
        self.settings: Settings = self._settings_type(**self._values)

    @abstractmethod
    def _solve(self, windows: Windows, variants: Sequence[Settings], seed: int) -> Solver[None]:
        """Fit every member, yielding now and then. `_keep` the state, `converged` and `iterations`."""

    @abstractmethod
    def _fitted(self) -> Tensor:
        """Log rates [member, cause, age, year]; those beyond a member's window mean nothing."""

    @abstractmethod
    def _project(self, steps: int, settings: Settings) -> Tensor:
        """Log rates [member, cause, age, step] for the periods after each member's own window."""

    @abstractmethod
    def _factors(self) -> list[Factor]:
        """The first member's fitted arrays."""

    def _summary(self) -> dict[str, Any]:
        """What `summary.json` should say of the first member, beyond what it says of every model."""
        return {}

    def _warnings(self) -> list[str]:
        """What the user should know of the first member's fit."""
        return []

    def _keep(self, state: Mapping[str, Tensor]) -> None:
        # Solvers run in inference mode, whose tensors autograd could not use later.
        with torch.inference_mode(False):
            for name, tensor in state.items():
                self.register_buffer(name, tensor.clone())

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r}" for key, value in self._values.items())


def rank_warnings(asked: int | str, used: int) -> list[str]:
    if isinstance(asked, int) and used < asked:
        return [f"these data have room for rank {used} at most, which is used in place of rank {asked}"]
    return []
