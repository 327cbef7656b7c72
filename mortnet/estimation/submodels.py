"""`mortnet.submodel`: one model as a part of another."""

from dataclasses import replace
from hashlib import sha256
from typing import Any

import torch

from mortnet.core.batch import Batch, Run
from mortnet.core.gradients import fitted_again, plain_batch
from mortnet.core.joint import IndependentFits
from mortnet.core.model import Model, without_gradients
from mortnet.core.registry import clone
from mortnet.errors import MortnetError
from mortnet.estimation.batches import Context
from mortnet.estimation.checkpoint import load_model
from mortnet.estimation.estimate import estimate, fits_jointly, suited_to
from mortnet.estimation.panel import Panel, as_populations
from mortnet.estimation.runners import open_runner
from mortnet.kernels.tracking import is_tracking, tracking
from mortnet.settings.rules import Rule
from mortnet.threads import limit_threads
from mortnet.training.options import TrainerOptions


@limit_threads
def submodel(model: str | Model, batch: Batch, *, refine: bool = False) -> Model:
    """Fit a model to the batch in its own way, and return it, to be a submodule of your model.

    Call it in `build`. The submodel is saved with your model, and loading does not fit it again.

    Args:
        model: A name, or an instance with its settings.
        batch: The argument of `build`. In a `JointModel`, the result has an axis for the populations.
        refine: Whether its parameters are then trained with your own. By default they are frozen. Your
            loss then takes the place of the submodel's own, and so of any penalty that smoothed it.

    Example:
        >>> class Tilted(mortnet.Model):
        ...     def build(self, batch):
        ...         self.base = mortnet.submodel("cbd", batch)
        ...         self.tilt = torch.nn.Parameter(torch.zeros_like(batch.ages))
        ...     def forward(self, years):
        ...         return self.base(years) + self.tilt[:, None]
    """
    if not isinstance(batch, Batch):
        raise MortnetError("submodel takes the batch that build is given, as in submodel('lc', batch)")
    model = clone(model)
    refine = Rule(flag=True).check("refine", refine)
    if not fits_jointly(model, as_populations(batch.data)) and batch.is_joint:
        tables = batch.data.items()
        return IndependentFits(
            {label: submodel(model, replace(batch, data=one), refine=refine) for label, one in tables}
        )
    with tracking(False):
        fit = _fitted(without_gradients(model).cloned(), plain_batch(batch))
    if is_tracking():
        return _with_gradients(fit, model, batch)
    _freeze(fit, batch, refine)
    return fit.to(batch.device, batch.dtype)


def _fitted(model: Model, batch: Batch) -> Model:
    """Return the fit to the batch, from the checkpoint that is being loaded if that holds it."""
    key = sha256(repr((model.name, model.setting_values)).encode() + batch.data.rates.tobytes()).hexdigest()
    if key in batch.run.submodels:
        unfitted = model.jointly() if batch.is_joint else model
        assert unfitted is not None
        fit = load_model(unfitted, batch.run.submodels[key], batch.data, batch.run.seed)
    else:
        panel = suited_to(model, Panel.of(batch.data))
        with open_runner(TrainerOptions(batch.device.type)) as runner:
            fit = estimate(model, [panel], Context(runner, batch.run.seed))[0].model
    if fit.for_horizon(1) is not None:
        raise MortnetError(f"{model.name} cannot be a submodel, since it is fitted anew for each horizon")
    fit._submodel_key = key
    return fit


def _freeze(fit: Model, batch: Batch, refine: bool) -> None:
    """Freeze all the parameters or, with `refine`, only those that do not affect the fitted rates."""
    parameters = [part for part in fit.parameters() if part.requires_grad]
    slopes: tuple[torch.Tensor | None, ...] = (None,) * len(parameters)
    if refine:
        with torch.enable_grad():
            total = fit(batch.years.to("cpu", torch.float64)).sum()
        if not total.requires_grad:
            raise MortnetError(f"{fit.name} cannot be refined, since no parameter moves its fitted rates")
        slopes = torch.autograd.grad(total, parameters, allow_unused=True)
    for part, slope in zip(parameters, slopes, strict=True):
        part.requires_grad_(slope is not None)


def _with_gradients(fit: Model, model: Model, batch: Batch) -> Model:
    """Return the fit with its tensors as buffers, differentiable in the batch and the model's settings."""
    tensors: dict[str, Any] = {
        key: value for key, value in model.given.items() if isinstance(value, torch.Tensor)
    }
    run = Run(batch.run.seed, previous=fit, is_repeat=True)
    linked = fitted_again(fit.view(**tensors), replace(batch, run=run))
    for module in linked.modules():
        module._buffers |= module._parameters
        module._parameters = {}
    return linked
