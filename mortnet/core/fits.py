"""Many fits of one model, with one interface whether they were solved as a batch or one by one.

Fit `v * windows + w` is variant v of the settings on window w. Log rates have a first axis for the fits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, carried_by_drift, solved_state
from mortnet.core.model import Model, checked_forward, definer, follows_gradient, give_covariates
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.kernels.progress import Solver
from mortnet.kernels.tracking import is_tracking, untracked

#: The settings in which each variant departs from the model.
Variants = Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Stack:
    """One model whose tensors have an axis for the fits."""

    model: BatchedModel
    #: The outcome [fit] of each fit.
    converged: Tensor
    iterations: Tensor
    variants: Variants = ({},)

    def __getitem__(self, fit: int) -> Model:
        one = self.model.view(**self.variants[fit * len(self.variants) // len(self.converged)])
        outcome = {"converged": self.converged, "iterations": self.iterations}
        one.keep(one.one_fit(self.model.tensors | outcome, fit))
        return one

    def to(self, device: torch.device) -> "Stack":
        moved = self.model.view({name: part.to(device) for name, part in self.model.tensors.items()})
        return Stack(moved, self.converged.to(device), self.iterations.to(device), self.variants)

    def with_settings(self, **changes: Any) -> "Stack":
        return replace(self, model=self.model.view(**changes))

    def in_sample(self) -> Tensor:
        return self.model.in_sample()

    def stages(self, steps: int) -> list[tuple["Stack", range]]:
        return [(replace(self, model=stage), own) for stage, own in self.model.stages(steps)]

    def project(self, steps: int) -> Tensor:
        return self.model.project(steps)

    def carried_to(self, year: Tensor, present: Tensor) -> Tensor:
        return self.model.carried_to(year, present)


@dataclass(frozen=True)
class Separate:
    """A separate model for each fit. Only the models' `forward` is used."""

    models: Sequence[Model]
    data: Sequence[MortalityData]
    device: torch.device

    def __getitem__(self, fit: int) -> Model:
        return self.models[fit]

    @property
    def converged(self) -> Tensor:
        return torch.tensor([model.converged for model in self.models], device=self.device)

    def to(self, device: torch.device) -> "Separate":
        return Separate([model.to(device) for model in self.models], self.data, device)

    def with_settings(self, **changes: Any) -> "Separate":
        return replace(self, models=[model.view(**changes) for model in self.models])

    def in_sample(self) -> Tensor:
        parts = [
            self._log_rates(model, data, data.axes.years)
            for model, data in zip(self.models, self.data, strict=True)
        ]
        longest = max(part.shape[-1] for part in parts)
        return torch.stack([pad(part, (0, longest - part.shape[-1])) for part in parts])

    def stages(self, steps: int) -> list[tuple["Separate", range]]:
        each = [model.stages(steps) for model in self.models]
        starts = sorted({own.start for stages in each for _, own in stages})
        return [
            (
                replace(self, models=[stage for stages in each for stage, own in stages if start in own]),
                range(start, stop),
            )
            for start, stop in zip(starts, [*starts[1:], steps], strict=True)
        ]

    def project(self, steps: int) -> Tensor:
        return torch.stack(
            [
                self._log_rates(model, data, data.axes.future(steps * data.year_step).years)
                for model, data in zip(self.models, self.data, strict=True)
            ]
        )

    def carried_to(self, year: Tensor, present: Tensor) -> Tensor:
        return carried_by_drift(self.in_sample(), year, present)

    # A model may cache tensors, and autograd could not later use any that were made in inference mode.
    @torch.inference_mode(False)
    @untracked()
    def _log_rates(self, model: Model, data: MortalityData, years: Sequence[int]) -> Tensor:
        return checked_forward(
            model, torch.tensor(years, dtype=torch.float64, device=self.device), data
        ).double()


Fits = Stack | Separate


def solves_batches(model: Model) -> TypeGuard[BatchedModel]:
    """Return whether a model's fits can be solved as one batch.

    A subclass that builds, solves or scores a table in its own way is fitted table by table.
    """
    is_overridden = follows_gradient(model) or any(
        definer(model, method) is not BatchedModel for method in ("build", "solve")
    )
    return isinstance(model, BatchedModel) and not is_overridden


def _evaluates_stacks(model: Model) -> TypeGuard[BatchedModel]:
    """Return whether a stack of fits can be evaluated at once. A subclass's own `forward` rules that out."""
    return solves_batches(model) and model.evaluates_stacks and definer(model, "forward") is BatchedModel


def solved(model: BatchedModel, windows: Windows, variants: Variants, run: Run) -> Solver[Fits]:
    """Solve each variant of the model on each window, and return the fits on the windows' device."""
    settings = [replace(model.settings, **changes) if changes else model.settings for changes in variants]
    state = yield from solved_state(model, windows, settings, run)
    converged = state.pop("converged")
    iterations = state.pop("iterations")
    stack = Stack(model.view(state), converged, iterations, variants)
    if _evaluates_stacks(model):
        return stack
    tables = [*windows.data] * len(variants)
    models = [give_covariates(stack[fit], table) for fit, table in enumerate(tables)]
    return Separate(models, tables, windows.device)


def as_fits(model: Model, data: MortalityData) -> Fits:
    """Return one fitted model as `Fits` on the CPU."""
    if not _evaluates_stacks(model):
        return Separate([model], [data], torch.device("cpu"))
    with untracked():
        converged = model.length.new_tensor([model.converged]).bool()
        iterations = model.length.new_tensor([model.iterations])
        return Stack(model._stacked(), converged, iterations)


@untracked()
def fitted_log_rates(model: Model, data: MortalityData) -> Tensor:
    """Return a model's fitted log rates [cause, age, year], without any offsets."""
    fitted = as_fits(model, data).in_sample()[0, ..., : len(data.years)]
    return fitted if is_tracking() else fitted.detach()
