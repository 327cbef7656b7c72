"""The convolutional autoencoder, by default with one latent number a year."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import log
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.description import Description
from mortnet.core.model import Draws, antithetic
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.kernels.batching import chunks
from mortnet.kernels.draws import standard_normal
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Progress, Solver
from mortnet.modelling.saturation import levelling_warnings
from mortnet.models.autoencoder.description import AutoencoderDescription
from mortnet.models.autoencoder.fast_network import FastNetwork
from mortnet.models.autoencoder.network import Architecture, Network
from mortnet.models.autoencoder.settings import AutoencoderSettings
from mortnet.models.autoencoder.training import (
    AdamState,
    Images,
    Schedule,
    along_trend,
    batches,
    loss_of,
    random_start,
    train,
)
from mortnet.series.random_walk import RandomWalk, departures

# The log-sigmoid keeps rates under 1, so a cell is centred on this at most.
_HIGHEST_CENTRE = log(0.95)
# The output is in units of this many standard deviations, so that it can stay where tanh is nearly straight.
_GAIN = 5
# Decoding holds about this many numbers for each cell, and larger batches fall out of the cache.
_COPIES = 24
_CACHE_BYTES = 32 * 2**20


@dataclass(frozen=True)
class _LearntWalk(RandomWalk):
    """A random walk whose drift was learnt with the network."""

    learnt: Tensor

    @property
    def drift(self) -> Tensor:
        return self.learnt


class Autoencoder(BatchedModel):
    """Tanaka and Matsuyama (2025). Each year's log rates by age and cause are encoded as one number mu:

        log m(t) = decoder(mu(t)),      mu(t) = encoder(log m(t))

    Both convolve over age only, with filters that the causes share. mu goes on as a random walk with drift.
    Each seed has a network of its own, and the log rates are their mean.

    Beyond the paper, the network may have any `depth`, and mu any `latent_width`. With `walk_steps`, the
    drift is learnt in the same stage as the network, whose loss then has the errors of the forecasts

        log m(t + h) = decoder(mu(t) + h drift),      h = 1, ..., walk_steps
    """

    name = "cae"
    Settings = AutoencoderSettings
    settings: AutoencoderSettings
    resumable = True
    evaluates_stacks = False

    networks: nn.ModuleList
    #: The encoders' input, [age, cause, year]. A decoder's output is scaled, and added to the offset.
    images: Tensor
    offset: Tensor  # [age, cause, 1]
    scale: Tensor  # [1, 1, 1]
    present: Tensor  # [year]
    training_loss: Tensor  # [seed]

    @property
    def architecture(self) -> Architecture:
        return Architecture(self.settings.depth, self.settings.latent_width, self.settings.walk_steps)

    def solve_batch(
        self, windows: Windows, variants: Sequence[AutoencoderSettings], run: Run
    ) -> Solver[State]:
        settings = self.settings
        images = self._images(windows)
        shape = len(variants) * len(windows), settings.seeds
        window = torch.arange(len(windows), device=windows.device).repeat(len(variants))
        each = window.repeat_interleave(settings.seeds)
        strength = images.target.new_tensor([variant.penalty for variant in variants])
        strength = strength.repeat_interleave(len(windows) * settings.seeds)
        # Adam's steps are far coarser than single precision, which is twice as fast.
        network = FastNetwork(images.target.shape[1:3], strength.float(), self.architecture)
        state = (
            AdamState(**run.resumed)
            if run.resumed
            else AdamState.at(self._start(network, images, each, run.seed))
        )
        schedule = Schedule(
            settings.learning_rate, settings.schedule == "plateau", settings.tolerance, settings.max_epochs
        )
        converged = yield from train(network, state, images, each, strength.float(), schedule)

        weights = state.parameters.double()
        network = FastNetwork(images.target.shape[1:3], strength, self.architecture)
        parts = [
            _finished(network, weights[batch], images.take(each[batch], weights), strength[batch])
            for batch in batches(images, len(each))
        ]
        latent, loss = (torch.cat(column) for column in zip(*parts, strict=True))
        if windows.wanted == "tables":
            latent = interpolate(latent, windows.present[each, None], extend=True)[: settings.seeds]
            series = {
                f"latent/seed_{seed}" + (f"_{at}" if len(own) > 1 else ""): dict(
                    zip(windows.axes.years, row, strict=True)
                )
                for seed, own in enumerate(latent.tolist(), start=1)
                for at, row in enumerate(own, start=1)
            }
            yield Progress("trained", loss.mean(), 0.0, len(each), len(each), series=series)
        by_window = {
            "images": images.given,
            "offset": images.offset,
            "scale": images.scale,
            "present": windows.present,
        }
        return {name: part[window] for name, part in by_window.items()} | {
            "weights": weights.unflatten(0, shape),
            "training_loss": loss.view(shape),
            "converged": converged.view(shape).all(1),
            "iterations": state.epochs.view(shape).amax(1),
        }

    def keep(self, state: Mapping[str, Tensor]) -> None:
        """Turn the `weights` [seed, parameter] into networks.

        Without weights they await `load_state_dict`.
        """
        super().keep({name: part for name, part in state.items() if name != "weights"})
        self._buffers.pop("weights", None)
        ages, causes, _ = self.images.shape
        with torch.inference_mode(False):
            blank = self.images.new_zeros(
                len(self.training_loss), FastNetwork((ages, causes), self.images, self.architecture).size
            )
            self.networks = nn.ModuleList(
                Network.unpacked(ages, causes, self.architecture, row) for row in state.get("weights", blank)
            )

    def upgraded(self, state: State, data: MortalityData) -> State:
        images = self._images(Windows([data], state["loss"].device)).given
        kept = {name: part for name, part in state.items() if name not in ("latent", "loss")}
        return kept | {"images": images, "training_loss": state["loss"]}

    def _images(self, windows: Windows) -> Images:
        """Return the windows' log rates as the networks' input and target, scaled as the settings say."""
        target = windows.log_rate.transpose(1, 2).contiguous()
        weight = (~windows.missing & windows.present[:, None, None]).transpose(1, 2).to(target).contiguous()
        if self.settings.scaling == "none":
            return Images(target, target, weight, 0 * target[..., :1], torch.ones_like(target[:, :1, :1, :1]))
        mean = (target * weight).sum(3, keepdim=True) / weight.sum(3, keepdim=True)
        change = (target - mean) * windows.present[:, None, None]
        scale = (
            (change.square() * weight).sum((1, 2, 3), keepdim=True) / weight.sum((1, 2, 3), keepdim=True)
        ).sqrt()
        # What changes only by rounding must not be blown up.
        given = (change / scale).where(scale > 1e-10, 0.0)
        return Images(given, target, weight, mean.clamp(max=_HIGHEST_CENTRE).exp().logit(), _GAIN * scale)

    def _start(self, network: FastNetwork, images: Images, window: Tensor, seed: int) -> Tensor:
        """Return the starting weights [member and seed, parameter].

        A seed starts alike for every penalty and window.
        """
        states = np.random.SeedSequence(seed).generate_state(self.settings.seeds).tolist()
        start = torch.cat([random_start(network, torch.Generator().manual_seed(state)) for state in states])
        start = start.to(window.device).repeat(len(window) // len(start), 1)
        if self.settings.start == "random":
            return start
        parts = batches(images, len(start))
        return torch.cat(
            [along_trend(network, start[part], images.take(window[part], start)) for part in parts]
        )

    def latent(self) -> Tensor:
        """Return the latent numbers [seed and latent number, year], interpolated in years without data."""
        images = self.images.movedim(2, 0)[:, None]
        encoded = torch.cat([cast(Network, network).encoder(images).T for network in self.networks])
        return interpolate(encoded, self.present, extend=True)

    def by_seed(self, latent: Tensor) -> Tensor:
        """Reshape latent numbers [seed and latent number, n] to [seed, latent number, n]."""
        return latent.unflatten(0, (len(self.networks), -1))

    def decoded(self, latent: Tensor) -> Tensor:
        """Return the log rates [seed, cause, age, n] at latent numbers [seed and latent number, n]."""
        pairs = zip(self.networks, self.by_seed(latent), strict=True)
        images = torch.stack([cast(Network, network).decoder(own.T)[:, 0] for network, own in pairs])
        return self._log_rates(images.movedim(1, 3))

    def fast_decoder(self) -> Callable[[Tensor], Tensor]:
        """Return a faster form of `decoded`, for the thousands of latent numbers that paths need."""
        network = FastNetwork(self.images.shape[:2], self.images, self.architecture)
        layers = network.layers(
            torch.stack([cast(Network, each).packed() for each in self.networks]).detach()
        )

        def decode(latent: Tensor) -> Tensor:
            each = self.by_seed(latent)
            parts = chunks(each.shape[2], _COPIES * len(each) * self.offset.nbytes, each.device, _CACHE_BYTES)
            return self._log_rates(torch.cat([network.decode(layers, each[..., part]) for part in parts], 3))

        return decode

    def _log_rates(self, output: Tensor) -> Tensor:
        """Convert the decoders' output [seed, age, cause, n] to log rates."""
        return logsigmoid(self.offset + self.scale * output).transpose(1, 2)

    def walk(self) -> RandomWalk:
        """Return the random walk of the latent numbers."""
        walk = RandomWalk.fit(self.latent(), self.present, self.drift_periods())
        if not self.settings.walk_steps:
            return walk
        drift = torch.cat([network.get_parameter("drift") for network in self.networks])
        return _LearntWalk(walk.index, walk.latest, walk.first, drift[:, None])

    def coming(self, steps: int) -> Tensor:
        """Return the positions [1, step] of the periods after the data."""
        return self.length + torch.arange(steps, device=self.length.device)[None]

    def in_sample(self) -> Tensor:
        return self.decoded(self.latent()).mean(0)

    def project(self, steps: int) -> Tensor:
        return self.decoded(self.walk().expected(self.coming(steps))).mean(0)

    @antithetic
    def sample(self, draws: Draws) -> Iterator[Tensor]:
        """Yield errors from random walks of the latent numbers, passed through the decoders.

        The pairs of paths use the seeds in turn.
        """
        walk = self.walk()
        decode = self.fast_decoder()
        seeds = len(self.networks)
        length = int(self.length)
        changes = self.by_seed(walk.shocks()[:, : length - 1])
        shift = self.scale.new_zeros(())
        if draws.anchor is not None:
            fitted = decode(walk.index).take_along_dim(draws.anchor[None, ..., None], 3)
            shift = fitted.mean(0) - fitted

        def shock() -> Tensor:
            normal = standard_normal(changes, draws.generator, seeds, length - 1, -(-draws.pairs // seeds))
            return (changes @ normal).flatten(0, 1)

        unseen = (length - 1 - walk.last).to(changes)
        drift = shock() / walk.span.sqrt()
        walks = departures(drift, shock, unseen, draws.steps)
        for central, noise in zip(walk.expected(self.coming(draws.steps)).split(1, 1), walks, strict=True):
            error = decode(central + noise) + shift - decode(central).mean(0)
            yield error.movedim(3, 0).flatten(0, 1)[: draws.pairs] * draws.credible

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        return levelling_warnings(self.name, horizon)

    def describe(self, data: MortalityData) -> Description:
        return AutoencoderDescription(self, data)


def _finished(
    network: FastNetwork, weights: Tensor, images: Images, strength: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the latent numbers [member, width, year] and the loss of trained networks.

    The signs of the weights are changed in place, with no effect on the rates, so that each latent number
    falls with the geometric mean over the ages of the total rate.
    """
    layers = network.layers(weights)
    present = images.weight.flatten(1, 2).any(1)
    latent = network.encode(layers, images.given)
    mortality = images.target.logsumexp(2).mean(1) * present
    change = (mortality - mortality.sum(1, keepdim=True) / present.sum(1, keepdim=True)) * present
    sign = torch.ones_like(latent[..., :1]).copysign((latent * change[:, None]).sum(2, keepdim=True))
    weight, intercept = layers["encoding"]
    for part in (weight, intercept[..., None], layers["decoding"][0].mT):
        part *= sign
    if network.architecture.walk_steps:
        network.drift(weights).mul_(sign)
    return latent * sign, loss_of(network, weights, images, strength)
