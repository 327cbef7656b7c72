"""Full-batch Adam for a batch of autoencoders, in rounds after each of which it can be saved and resumed."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from math import pi

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mortnet.kernels.batching import chunks, nonzero_indices
from mortnet.kernels.gaps import centred_positions
from mortnet.kernels.progress import Progress, Solver
from mortnet.models.autoencoder.fast_network import FastNetwork, root
from mortnet.series.random_walk import RandomWalk

#: The number of epochs between two checks of the loss.
ROUND = 50
# The learning rate falls to nothing over this many rounds, once the loss has levelled off.
_COOLING_ROUNDS = 2
# On fewer years the loss goes on falling as they are learnt by heart, so the tolerance grows in proportion.
_ENOUGH_YEARS = 20
_MOMENTUM = 0.9
_EPSILON = 1e-8
# The decay of Adam's mean of squared gradients: the usual one, and a faster one for a few hundred epochs.
_LONG_MEMORY = 0.999
_SHORT_MEMORY = 0.99
# Adam moves every weight alike, so the latent number's many would saturate it. They move like this many.
_ENCODING_WEIGHTS = 16
# A drift is a small share of the latent numbers' range, and so takes smaller steps.
_DRIFT_RATE = 0.25
# The latent series starts within this of zero, where tanh is nearly linear.
_FIRST_SPAN = 0.3
# The decoder's first weights are multiplied by this.
_FIRST_SHRINKING = 0.1
# A cell's activations take about this many bytes.
_BYTES_PER_CELL = 200
# Batches larger than this fall out of the cache.
_CACHE_BYTES = 8 * 2**20


@dataclass(frozen=True)
class Images:
    """The training data, [window, age, cause, year]. The fit is logsigmoid(offset + scale * output)."""

    given: Tensor
    target: Tensor
    #: The weight is one where a cell counts, and else zero.
    weight: Tensor
    #: The offset and the scale are the same in all years.
    offset: Tensor
    scale: Tensor

    def take(self, windows: Tensor, like: Tensor) -> "Images":
        return Images(*(getattr(self, field.name)[windows].to(like) for field in fields(self)))


@dataclass(frozen=True)
class Schedule:
    learning_rate: float
    #: Whether to stop a member soon after a round has lowered its loss by less than `tolerance` of it.
    to_plateau: bool
    tolerance: float
    max_epochs: int


@dataclass(frozen=True)
class AdamState:
    """The state from which training continues. Each tensor leads with the member, and is changed in place."""

    parameters: Tensor
    momentum: Tensor
    squares: Tensor
    epochs: Tensor
    #: The mean loss over the last round, and whether it was level with the round before.
    loss: Tensor
    level: Tensor
    #: The rounds done since the loss first was level.
    cooled: Tensor

    @classmethod
    def at(cls, parameters: Tensor) -> "AdamState":
        none = parameters.new_zeros(len(parameters), dtype=torch.long)
        moments = torch.zeros_like(parameters), torch.zeros_like(parameters)
        return cls(
            parameters, *moments, none, torch.full_like(parameters[:, 0], torch.inf), none > 0, none.clone()
        )

    def parts(self) -> Mapping[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def random_start(network: FastNetwork, generator: torch.Generator) -> Tensor:
    """Draw one member's parameters as torch.nn does, uniform within the inverse root of a layer's inputs."""
    parameters = 2 * torch.rand(1, network.size, generator=generator, dtype=torch.float32, device="cpu") - 1
    for name, (weight, intercept) in network.layers(parameters).items():
        # For a transposed convolution torch counts the outputs.
        inputs = weight[0, :, 0] if name in network.up else weight[0, 0]
        weight /= inputs.numel() ** 0.5
        intercept /= inputs.numel() ** 0.5
    network.drift(parameters).zero_()
    return parameters


def along_trend(network: FastNetwork, parameters: Tensor, images: Images) -> Tensor:
    """Return parameters whose latent number follows the features' trend, and whose decoder is nearly flat.

    Any further latent numbers follow ever faster waves over time. Any drift is that of the start.
    """
    parameters = parameters.clone()
    present = images.weight.flatten(1, 2).any(1)
    layers = network.layers(parameters)
    time = centred_positions(present, parameters)[..., None]
    first = time.amin(1, keepdim=True)
    last = time.amax(1, keepdim=True)
    waves = torch.arange(2, network.architecture.latent_width + 1, device=time.device)
    time = torch.cat([time, (pi * waves * (time - first) / (last - first)).cos() * present[..., None]], 2)
    features = network.features(layers, images.given)
    mean = (features * present[:, None]).sum(2, keepdim=True) / present.sum(1)[:, None, None]
    direction = ((features - mean) @ time).mT
    amplitude = (direction @ (features - mean) * present[:, None]).abs().amax(2, keepdim=True)
    # Features that do not change but for rounding give no direction.
    weight = (_FIRST_SPAN * direction / amplitude).where(amplitude > 1e-6, 0.0)
    layers["encoding"][0].copy_(weight)
    layers["encoding"][1].copy_(-(weight @ mean)[..., 0])
    if network.architecture.walk_steps:
        network.drift(parameters).copy_(RandomWalk.fit(network.encode(layers, images.given), present).drift)
    for part in (*layers["decoding"], *(layers[name][1] for name in network.up)):
        part *= _FIRST_SHRINKING
    return parameters


def loss_of(network: FastNetwork, parameters: Tensor, images: Images, strength: Tensor) -> Tensor:
    """Return the loss [member] of the paper's equation 9.

    It is the sum over the years of the norm of the errors, plus the penalty.

    If the walk is learnt in the same stage, the loss adds the same sum for the walk's forecasts from every
    year, as a mean over the steps.
    """
    layers = network.layers(parameters)
    latent = network.encode(layers, images.given)
    steps = network.architecture.walk_steps

    def misfit(numbers: Tensor, years: slice, weight: Tensor) -> Tensor:
        fitted = logsigmoid(images.offset.addcmul(images.scale, network.decode(layers, numbers)))
        return root(((fitted - images.target[..., years]) * weight).square().sum((1, 2))).sum(1)

    loss = misfit(latent, slice(None), images.weight) + strength * network.penalty(parameters)
    for step in range(1, min(steps + 1, latent.shape[2])):
        weight = images.weight[..., step:] * images.weight[..., :-step].amax((1, 2), keepdim=True)
        walked = latent[..., :-step] + step * network.drift(parameters)
        loss = loss + misfit(walked, slice(step, None), weight) / steps
    return loss


def batches(images: Images, members: int) -> list[slice]:
    return chunks(members, _BYTES_PER_CELL * images.target[0].numel(), images.target.device, _CACHE_BYTES)


def train(
    network: FastNetwork,
    state: AdamState,
    images: Images,
    window: Tensor,
    strength: Tensor,
    schedule: Schedule,
) -> Solver[Tensor]:
    """Train the members, and return whether each converged.

    Each member has the images of its `window`, and its own `strength` of the penalty.
    """
    years = images.weight.flatten(1, 2).any(1).sum(1)[window].to(state.loss)
    tolerance = schedule.tolerance * (_ENOUGH_YEARS / years).clamp(min=1)
    running = nonzero_indices(_is_running(state, schedule))
    # Members that are still running have all had the same epochs.
    done = int(state.epochs.max())
    while len(running):
        before = state.loss[running]
        for batch in batches(images, len(running)):
            own = running[batch]
            seen = images.take(window[own], state.parameters)
            _round(network, state, own, seen, strength[own], schedule, done)
        loss = state.loss[running]
        fall = (1 - loss / before).where(before > 0, 0.0)
        state.cooled[running] += state.level[running] & schedule.to_plateau
        state.level[running] = (fall < tolerance[running]) | (state.cooled[running] > 0)
        running = nonzero_indices(_is_running(state, schedule))
        done = done + ROUND
        report = Progress("adam", loss.mean(), fall.max(), len(window) - len(running), len(window))
        yield replace(report, snapshot=state.parts())
    whole = state.cooled >= _COOLING_ROUNDS if schedule.to_plateau else state.level
    return whole & state.loss.isfinite()


def _is_running(state: AdamState, schedule: Schedule) -> Tensor:
    """Mark the members that are still training."""
    return (state.epochs < schedule.max_epochs) & (state.cooled < _COOLING_ROUNDS) & ~state.loss.isnan()


def _round(
    network: FastNetwork,
    state: AdamState,
    own: Tensor,
    images: Images,
    strength: Tensor,
    schedule: Schedule,
    done: int,
) -> None:
    """Train the members `own` for one round of epochs, and update their state in place."""
    parameters = state.parameters[own].requires_grad_()
    momentum = state.momentum[own]
    squares = state.squares[own]
    epochs = min(ROUND, schedule.max_epochs - done)
    total = torch.zeros_like(strength)
    memory = _SHORT_MEMORY if schedule.to_plateau else _LONG_MEMORY
    rate = torch.full_like(parameters[:1], schedule.learning_rate)
    cooling = parameters.new_ones(epochs, 1, 1)
    if schedule.to_plateau:
        encoding = network.layers(rate)["encoding"][0]
        encoding *= min(1, _ENCODING_WEIGHTS / encoding.shape[2])
        network.drift(rate).mul_(_DRIFT_RATE)
        passed = state.cooled[own] + torch.arange(epochs, device=own.device)[:, None] / ROUND
        cooling = ((1 + (pi * passed * state.level[own] / _COOLING_ROUNDS).cos()) / 2)[..., None].to(rate)
    for epoch, share in enumerate(cooling, start=done + 1):
        with torch.enable_grad():
            loss = loss_of(network, parameters, images, strength)
            (gradient,) = torch.autograd.grad(loss.sum(), parameters)
        with torch.no_grad():
            total += loss
            momentum.lerp_(gradient, 1 - _MOMENTUM)
            squares.lerp_(gradient.square(), 1 - memory)
            spread = (squares / (1 - memory**epoch)).sqrt_().add_(_EPSILON)
            parameters.addcdiv_(momentum * rate * share, spread, value=-1 / (1 - _MOMENTUM**epoch))
    state.parameters[own] = parameters.detach()
    state.momentum[own] = momentum
    state.squares[own] = squares
    state.epochs[own] = done + epochs
    state.loss[own] = total / epochs
