"""One model's fit to one batch, as a differentiable function of the batch and the model's settings.

A solver's fit gets its gradients from the model's `with_gradients`, or from autograd if the solver is a
filter. Any model that minimises its `loss` gets them from that loss, and needs no code of its own.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.fits import solves_batches
from mortnet.core.model import Model, build_on, definer, follows_gradient, no_gradient, without_gradients
from mortnet.core.submodels import submodels_of
from mortnet.core.tensors import detached
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.errors import listing, warn
from mortnet.kernels.progress import finished
from mortnet.kernels.tracking import is_tracking, tracking
from mortnet.nn.implicit import Jacobian, root
from mortnet.notices import Notice

# A fit is at its minimum if Newton's method promises less than this share of the loss, or than this amount.
_STATIONARY_SHARE = 1e-4
_STATIONARY_FALL = 1e-8
# The deaths are raised by this factor, to find what else a model's `build` derives from them.
_PROBE_FACTOR = 1.1


def fitted_again(model: Model, batch: Batch) -> Model:
    """Return the fit to the batch, given an earlier fit of the `model` whose settings may be tensors.

    While gradients are tracked, the result is differentiable in the batch and in those settings.
    """
    if definer(model, "refit") is not Model and not follows_gradient(model):
        return model.refit(batch)
    if solves_batches(model):
        return solved_anew(model, batch)
    if not is_tracking():
        return _trained(model, batch)
    if not follows_gradient(model) and definer(model, "loss") is Model:
        raise no_gradient(model.name, "it has a solver, and no loss that the solver minimises")
    return _through_loss(model, batch)


def solved_anew(model: Any, batch: Batch) -> Any:
    """Return an unfitted copy of the model after its solver has fitted it to the batch."""
    fresh = model.cloned()
    build_on(fresh, batch)
    finished(fresh.solve(batch))
    return fresh.eval()


def _through_loss(model: Model, batch: Batch) -> Model:
    """Return the fit that minimises the model's loss, with parameters that are implicit functions."""
    if definer(model, "examples") is not Model and model.examples(plain_batch(batch)) is not None:
        raise no_gradient(model.name, "it is trained on mini-batches, and stops short of a minimum")
    with tracking(False):
        fit = deepcopy(batch.run.previous) if batch.run.is_repeat else _trained(model, batch)
    fit._change({}, model.given)
    _link_to_data(fit, model, batch)

    solution = [part for part in fit.parameters() if part.requires_grad]
    places = [
        (module, name, position)
        for module in fit.modules()
        for name, part in module._parameters.items()
        for position, parameter in enumerate(solution)
        if part is parameter
    ]
    loss = fit.loss(batch)
    gradient = torch.autograd.grad(loss, solution, create_graph=True, materialize_grads=True)
    hessian = Jacobian(gradient, solution, is_symmetric=True)
    _check_is_minimum(fit, loss, gradient, hessian)
    parameters = root(lambda *_: gradient, solution, hessian.solve)
    for module, name, position in places:
        module._parameters[name] = parameters[position]  # type: ignore[assignment]
    return fit


def _check_is_minimum(fit: Model, loss: Tensor, gradient: Sequence[Tensor], hessian: Jacobian) -> None:
    """Refuse a fit whose loss a step of Newton's method would still lower."""
    slopes = [part.detach() for part in gradient]
    steps = hessian.solve(*slopes)
    fall = abs(sum(float((slope * step).sum()) for slope, step in zip(slopes, steps, strict=True))) / 2
    if not fall <= _STATIONARY_SHARE * abs(loss.item()) + _STATIONARY_FALL:
        raise no_gradient(fit.name, "its training stopped short of a minimum of its loss")


def _trained(model: Model, batch: Batch) -> Model:
    """Train the model on the batch's numbers, as the first fit was trained."""
    runner = batch.run.runner
    assert runner is not None
    unfitted = without_gradients(model).cloned()
    data = plain_batch(batch).data
    if batch.is_joint:
        return runner.train_jointly(unfitted, data, batch.run.seed)
    return runner.train(unfitted, Windows([data], batch.device, "points"), batch.run.seed)[0]


def _link_to_data(fit: Model, model: Model, batch: Batch) -> None:
    """Give the fit's constants the gradients that they have when `build` derives them from the batch.

    Warn of any constant that `build` derives from the data outside autograd.
    """
    try:
        built = _built(model, batch)
    except RuntimeError:
        # A `build` that converts tensors to NumPy fails on tensors that have gradients.
        with tracking(False):
            built = _built(without_gradients(model), plain_batch(batch))
    with tracking(False):
        probe = dict(constants_of(_built(without_gradients(model), plain_batch(batch, _PROBE_FACTOR))))
    made = dict(constants_of(built))
    # A submodel has linked all that its own rates depend on.
    inner = tuple(f"{path}." for path in submodels_of(fit))
    _link_settings(fit, built, inner)
    held = []
    for path, value in constants_of(fit):
        if isinstance(linked := made.get(path), Tensor) and linked.grad_fn is not None:
            _store(fit, path, value + (linked - linked.detach()))
        elif path.startswith(inner):
            continue
        elif path in made and path in probe and not _is_equal(made[path], probe[path]):
            held.append(path)
    if held:
        text = (
            f"the gradients of {fit.name} hold {listing(held)} fixed, which its build derives from the data "
            "outside autograd"
        )
        warn([Notice("held_fixed", text, "compute buffers from the batch's tensors with torch")])


def _link_settings(fit: Model, built: Model, prefixes: tuple[str, ...]) -> None:
    """Give the models under these paths the settings, perhaps tensors, that they have in the `built` one."""
    linked = dict(built.named_modules())
    for path, part in fit.named_modules():
        if f"{path}.".startswith(prefixes) and isinstance(other := linked.get(path), Model):
            vars(part).update(given=other.given, settings=other.settings)


def _built(model: Model, batch: Batch) -> Model:
    fresh = model.cloned()
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(batch.run.seed)
        build_on(fresh, batch)
    return fresh


def constants_of(model: Model) -> Iterator[tuple[str, Any]]:
    """Yield the path and the value of each number or array of a model that training does not change."""
    for prefix, module in list(model.named_modules()):
        frozen = {name: part for name, part in module._parameters.items() if not _is_trained(part)}
        for name, value in (vars(module) | module._buffers | frozen).items():
            is_real = isinstance(value, Tensor) and value.is_floating_point()
            if is_real or isinstance(value, float | np.ndarray):
                yield f"{prefix}.{name}".removeprefix("."), value


def _is_trained(parameter: Tensor | None) -> bool:
    return parameter is not None and parameter.requires_grad


def _store(model: Model, path: str, value: Tensor) -> None:
    """Put a tensor with a history in the place of a buffer, a frozen parameter or a plain attribute."""
    prefix, _, name = path.rpartition(".")
    module = model.get_submodule(prefix)
    module._parameters.pop(name, None)
    vars(module).pop(name, None)
    module._buffers[name] = value


def _is_equal(one: Any, other: Any) -> bool:
    first, second = (part.numpy(force=True) if isinstance(part, Tensor) else part for part in (one, other))
    return np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind == "f")


def plain_batch(batch: Batch, factor: float = 1.0) -> Batch:
    """Return the batch without gradients, and with its deaths multiplied by the factor."""

    def plain(table: MortalityData) -> MortalityData:
        deaths = None if table.deaths is None else factor * table.deaths
        return replace(detached(table), rates=factor * table.rates, deaths=deaths)

    data = batch.data
    if batch.is_joint:
        return replace(batch, data=replace(data, members=tuple(map(plain, data.members))))
    return replace(batch, data=plain(data))
