"""The autoencoders' starting weights, and the fast path's full-batch Adam, which can be saved and resumed."""

from dataclasses import dataclass, replace
from math import pi

import torch
from torch import Tensor

from mortnet.kernels.batching import chunks, nonzero_indices
from mortnet.kernels.gaps import centred_positions
from mortnet.kernels.progress import Progress, Solver
from mortnet.models.autoencoder.fast_network import FastNetwork
from mortnet.models.autoencoder.loss import Images, loss_of
from mortnet.models.autoencoder.schedule import EPSILON, MOMENTUM, ROUND, Schedule, ScheduleState
from mortnet.nn.walk import RandomWalk

# The latent series starts within this of zero, where tanh is nearly linear.
_FIRST_SPAN = 0.3
# The decoder's first weights are multiplied by this.
_FIRST_SHRINKING = 0.1
# A cell's activations take about this many bytes.
_BYTES_PER_CELL = 200
# Batches larger than this fall out of the cache.
_CACHE_BYTES = 8 * 2**20


@dataclass(frozen=True)
class AdamState(ScheduleState):
    """The state from which training continues. Each tensor leads with the member, and is changed in place."""

    parameters: Tensor
    momentum: Tensor
    squares: Tensor
    epochs: Tensor

    @classmethod
    def at(cls, parameters: Tensor) -> "AdamState":
        start = ScheduleState.before_training(parameters[:, 0])
        return cls(
            **start.parts(),
            parameters=parameters,
            momentum=torch.zeros_like(parameters),
            squares=torch.zeros_like(parameters),
            epochs=torch.zeros_like(start.cooled),
        )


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


def batches(images: Images, members: int) -> list[slice]:
    return chunks(members, _BYTES_PER_CELL * images.target[0].numel(), images.target.device, _CACHE_BYTES)


def train(
    network: FastNetwork,
    state: AdamState,
    images: Images,
    window: Tensor,
    strength: Tensor,
    schedule: Schedule,
) -> Solver[None]:
    """Train the members, whose `state` changes in place and is each report's iterate.

    Each member has the images of its `window`, and its own `strength` of the penalty.
    """
    years = images.weight.flatten(1, 2).any(1).sum(1)[window]
    running = _running(state, schedule)
    # Members that are still running have all had the same epochs.
    done = int(state.epochs.max())
    while len(running):
        losses = []
        for batch in batches(images, len(running)):
            own = running[batch]
            seen = images.take(window[own], state.parameters)
            losses.append(_round(network, state, own, seen, strength[own], schedule, done))
        loss = torch.cat(losses)
        fall = schedule.end_round(state, running, loss, years[running])
        running = _running(state, schedule)
        done = done + ROUND
        report = Progress("adam", loss.mean(), fall.max(), len(window) - len(running), len(window))
        yield replace(report, snapshot=state.parts(), iterate=lambda: state)


def _running(state: AdamState, schedule: Schedule) -> Tensor:
    """Return the positions of the members that are still training."""
    return nonzero_indices((state.epochs < schedule.max_epochs) & state.is_training)


def _round(
    network: FastNetwork,
    state: AdamState,
    own: Tensor,
    images: Images,
    strength: Tensor,
    schedule: Schedule,
    done: int,
) -> Tensor:
    """Train the members `own` for one round of epochs, and return their mean loss in it."""
    parameters = state.parameters[own].requires_grad_()
    momentum = state.momentum[own]
    squares = state.squares[own]
    epochs = min(ROUND, schedule.max_epochs - done)
    total = torch.zeros_like(strength)
    memory = schedule.memory
    rate = torch.full_like(parameters[:1], schedule.learning_rate)
    encoding = network.layers(rate)["encoding"][0]
    encoding *= schedule.encoding_share(encoding.shape[2])
    network.drift(rate).mul_(schedule.drift_share)
    cooling = schedule.cooling(state, own, torch.arange(epochs, device=own.device))[..., None].to(rate)
    for epoch, share in enumerate(cooling, start=done + 1):
        with torch.enable_grad():
            loss = loss_of(network.ensemble(parameters), images, strength)
            (gradient,) = torch.autograd.grad(loss.sum(), parameters)
        with torch.no_grad():
            total += loss
            momentum.lerp_(gradient, 1 - MOMENTUM)
            squares.lerp_(gradient.square(), 1 - memory)
            spread = (squares / (1 - memory**epoch)).sqrt_().add_(EPSILON)
            parameters.addcdiv_(momentum * rate * share, spread, value=-1 / (1 - MOMENTUM**epoch))
    state.parameters[own] = parameters.detach()
    state.momentum[own] = momentum
    state.squares[own] = squares
    state.epochs[own] = done + epochs
    return total / epochs
