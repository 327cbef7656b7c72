"""The convolutional autoencoder, by default with one latent number a year."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import log
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from mortnet.core.batch import Batch, Run
from mortnet.core.batched import BatchedModel, State, with_calendar
from mortnet.core.description import Description
from mortnet.core.model import Draws, Model, antithetic, no_gradient
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.kernels.batching import chunks
from mortnet.kernels.draws import standard_normal
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Progress, Solver, converted
from mortnet.modelling.saturation import levelling_warnings
from mortnet.models.autoencoder.description import AutoencoderDescription
from mortnet.models.autoencoder.fast_network import FastNetwork
from mortnet.models.autoencoder.loss import Ensemble, Images, loss_of
from mortnet.models.autoencoder.network import Architecture, packed
from mortnet.models.autoencoder.schedule import Schedule, ScheduledAdam
from mortnet.models.autoencoder.settings import AutoencoderSettings
from mortnet.models.autoencoder.training import AdamState, along_trend, batches, random_start, train
from mortnet.nn.autoencoder import ConvAutoencoder
from mortnet.nn.walk import RandomWalk
from mortnet.series.random_walk import departures

# The log-sigmoid keeps rates under 1, so a cell is centred on this at most.
_HIGHEST_CENTRE = log(0.95)
# The output is in units of this many standard deviations, so that it can stay where tanh is nearly straight.
_GAIN = 5
# Decoding holds about this many numbers for each cell, and larger batches fall out of the cache.
_COPIES = 24
_CACHE_BYTES = 32 * 2**20
# No table has more years than this, so a mini-batch of this size has them all.
_ALL_YEARS = 100_000


@dataclass(frozen=True)
class _LearntWalk(RandomWalk):
    """A random walk whose drift was learnt with the network."""

    learnt: Tensor

    @property
    def drift(self) -> Tensor:
        return self.learnt


@dataclass(frozen=True)
class _Members:
    """The networks that are trained for a batch of fits."""

    #: Each window's images, and its mask [window, year] of the years with data.
    images: Images
    present: Tensor
    #: Each network's window [member], and the strength [member] of its penalty.
    window: Tensor
    strength: Tensor

    @property
    def shape(self) -> Sequence[int]:
        """The number of ages and of causes."""
        return self.images.target.shape[1:3]


@dataclass(frozen=True)
class _Trained:
    """Each network's weights [member, parameter], and the outcome [member] of its training."""

    weights: Tensor
    converged: Tensor
    epochs: Tensor


class Autoencoder(BatchedModel):
    """Tanaka and Matsuyama (2025). Each year's log rates by age and cause are encoded as one number mu:

        log m(t) = decoder(mu(t)),      mu(t) = encoder(log m(t))

    Both convolve over age only, with filters that the causes share. mu goes on as a random walk with drift.
    Each seed has a `mortnet.nn.ConvAutoencoder` of its own, and the log rates are their mean.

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

    @property
    def _schedule(self) -> Schedule:
        settings = self.settings
        to_plateau = settings.schedule == "plateau"
        return Schedule(settings.learning_rate, to_plateau, settings.tolerance, settings.max_epochs)

    @property
    def _layers(self) -> list[ConvAutoencoder]:
        return cast("list[ConvAutoencoder]", [*self.networks])

    def solve_batch(
        self, windows: Windows, variants: Sequence[AutoencoderSettings], run: Run
    ) -> Solver[State]:
        members = self._members(windows, variants)
        if self.settings.training == "lightning":
            trained = self._trained_by_lightning(windows, variants, run)
        else:
            trained = yield from self._trained_fast(members, run)
        state, latent = self._state(members, trained)
        if windows.wanted == "tables":
            seeds = self.settings.seeds
            latent = interpolate(latent[:seeds], windows.present[:1, None], extend=True)
            series = _logged_series(latent, windows.axes.years)
            count = len(members.window)
            loss = state["training_loss"].mean()
            yield Progress("trained", loss, 0.0, count, count, series=series, iterate=lambda: state)
        return state

    def with_gradients(self, windows: Windows) -> State:
        raise no_gradient(self.name, "it is a network whose training stops short of a minimum")

    def _members(self, windows: Windows, variants: Sequence[AutoencoderSettings]) -> _Members:
        """Return the networks to train: one for each variant, window and seed, in that order."""
        images = self._images(windows)
        seeds = self.settings.seeds
        window = torch.arange(len(windows), device=windows.device).repeat(len(variants))
        strength = images.target.new_tensor([variant.penalty for variant in variants])
        strength = strength.repeat_interleave(len(windows) * seeds)
        return _Members(images, windows.present, window.repeat_interleave(seeds), strength)

    def _trained_fast(self, members: _Members, run: Run) -> Solver[_Trained]:
        """Train all the networks as one batch."""
        schedule = self._schedule
        # Adam's steps are far coarser than single precision, which is twice as fast.
        strength = members.strength.float()
        network = FastNetwork(members.shape, strength, self.architecture)
        state = (
            AdamState(**run.resumed) if run.resumed else AdamState.at(self._start(network, members, run.seed))
        )

        def outcome(state: AdamState) -> _Trained:
            return _Trained(state.parameters, schedule.converged(state), state.epochs)

        solver = train(network, state, members.images, members.window, strength, schedule)
        yield from converted(solver, lambda state: self._state(members, outcome(state))[0])
        return outcome(state)

    def _trained_by_lightning(
        self, windows: Windows, variants: Sequence[AutoencoderSettings], run: Run
    ) -> _Trained:
        """Train the networks of each variant and window in a Lightning fit of their own."""
        assert run.runner is not None
        models = [
            model
            for variant in variants
            for model in run.runner.train(GradientAutoencoder(**vars(variant)), windows, run.seed).models
        ]
        weights = torch.stack([packed(network) for model in models for network in model.networks]).detach()
        outcomes = windows.length.new_tensor([[model.converged, model.iterations] for model in models])
        converged, epochs = outcomes.repeat_interleave(self.settings.seeds, 0).T
        return _Trained(weights.to(windows.device), converged.bool(), epochs)

    def _state(self, members: _Members, trained: _Trained) -> tuple[State, Tensor]:
        """Return the state of the fits, and the latent numbers [member, width, year]."""
        images = members.images
        weights = trained.weights.to(members.strength, copy=True)
        network = FastNetwork(members.shape, weights, self.architecture)
        parts = [
            _finished(
                network, weights[part], images.take(members.window[part], weights), members.strength[part]
            )
            for part in batches(images, len(weights))
        ]
        latent, loss = (torch.cat(column) for column in zip(*parts, strict=True))
        by_window = {
            "images": images.given,
            "offset": images.offset,
            "scale": images.scale,
            "present": members.present,
        }
        shape = -1, self.settings.seeds
        window = members.window[:: self.settings.seeds]
        state = {name: part[window] for name, part in by_window.items()} | {
            "weights": weights.unflatten(0, shape),
            "training_loss": loss.view(shape),
            "converged": trained.converged.view(shape).all(1),
            "iterations": trained.epochs.view(shape).amax(1),
        }
        return state, latent

    def keep(self, state: Mapping[str, Tensor]) -> None:
        """Turn the `weights` [seed, parameter] into networks.

        A state with images and no weights gives networks that await `load_state_dict`.
        """
        super().keep({name: part for name, part in state.items() if name != "weights"})
        if "images" not in state:
            return
        self._buffers.pop("weights", None)
        shape = self.images.shape[:2]
        with torch.inference_mode(False):
            size = sum(part.numel() for part in self.architecture.blank(shape).parameters())
            weights = state.get("weights", self.images.new_zeros(len(self.training_loss), size))
            self.networks = self._unpacked(shape, weights)

    def upgraded(self, state: State, data: MortalityData) -> State:
        images = self._images(Windows([data], state["loss"].device)).given
        kept = {name: part for name, part in state.items() if name not in ("latent", "loss", "weights")}
        networks = self._unpacked(images.shape[1:3], state["weights"][0]).state_dict(prefix="networks.")
        weights = {name: part[None] for name, part in networks.items()}
        return kept | weights | {"images": images, "training_loss": state["loss"]}

    def _unpacked(self, shape: Sequence[int], weights: Tensor) -> nn.ModuleList:
        """Return the networks for these numbers of ages and causes, from their weights [seed, parameter]."""
        return nn.ModuleList(self.architecture.unpacked(shape, row) for row in weights)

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
        # Scaling must not magnify changes that are only rounding errors.
        given = (change / scale).where(scale > 1e-10, 0.0)
        return Images(given, target, weight, mean.clamp(max=_HIGHEST_CENTRE).exp().logit(), _GAIN * scale)

    def _start(self, network: FastNetwork, members: _Members, seed: int) -> Tensor:
        """Return the starting weights [member and seed, parameter].

        Each seed has the same random draw for every penalty and window.
        """
        images = members.images
        window = members.window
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
        images = self.images.transpose(0, 1)
        encoded = torch.cat([network.encode(images) for network in self._layers])
        return interpolate(encoded, self.present, extend=True)

    def by_seed(self, latent: Tensor) -> Tensor:
        """Reshape latent numbers [seed and latent number, n] to [seed, latent number, n]."""
        return latent.unflatten(0, (len(self.networks), -1))

    def decoded(self, latent: Tensor) -> Tensor:
        """Return the log rates [seed, cause, age, n] at latent numbers [seed and latent number, n]."""
        pairs = zip(self._layers, self.by_seed(latent), strict=True)
        return self._log_rates(torch.stack([network.decode(own).transpose(0, 1) for network, own in pairs]))

    def fast_decoder(self) -> Callable[[Tensor], Tensor]:
        """Return a faster form of `decoded`, for the thousands of latent numbers that paths need."""
        network = FastNetwork(self.images.shape[:2], self.images, self.architecture)
        layers = network.layers(torch.stack([packed(each) for each in self._layers]).detach())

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


class GradientAutoencoder(Autoencoder):
    """The autoencoder as Lightning trains it under `training=lightning`. Its examples are the years.

    It has the fast path's start, loss and schedule, and the same `state_dict`.
    """

    name = Autoencoder.name
    solve = Model.solve

    def build(self, batch: Batch) -> None:
        members = self._members(batch.windows, [self.settings])
        network = FastNetwork(members.shape, members.strength.float(), self.architecture)
        epochs = torch.zeros_like(members.window)
        untrained = _Trained(self._start(network, members, batch.run.seed), epochs.bool(), epochs)
        self.keep(self.one_fit(with_calendar(self._state(members, untrained)[0], batch.windows), 0))
        self.register_buffer("target", members.images.target[0], persistent=False)
        self.register_buffer("weight", members.images.weight[0], persistent=False)
        #: Each network's loss in each step of this epoch, weighted by the step's share of the years.
        self._losses: list[Tensor] = []

    def examples(self, batch: Batch) -> Sequence[Tensor]:
        return [torch.arange(len(batch.years), device=batch.device)]

    def loss(self, batch: Batch) -> Tensor:
        (years,) = batch.examples
        parts = self.images, self.get_buffer("target"), self.get_buffer("weight"), self.offset, self.scale
        images = Images(*(part[None] for part in parts))
        loss = loss_of(
            Ensemble.of(self._layers, self.settings.walk_steps), images, self.settings.penalty, years
        )
        self._losses.append(loss.detach() * len(years) / len(self.present))
        return loss.mean()

    @property
    def trainer_defaults(self) -> Mapping[str, Any]:
        return {"max_epochs": self.settings.max_epochs, "batch_size": _ALL_YEARS, "precision": "32-true"}

    def configure_optimizers(self) -> Any:
        scheduler = ScheduledAdam(self._layers, self._schedule, int(self.present.sum()), self._epoch_loss)
        return [scheduler.optimizer], [scheduler]

    def _epoch_loss(self) -> Tensor:
        """Return each network's loss over the epoch that has just ended, on all the devices together."""
        loss = torch.stack(self._losses).sum(0)
        self._losses.clear()
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.all_reduce(loss)
        return self.training_loss.copy_(loss)


def _logged_series(latent: Tensor, years: Sequence[int]) -> dict[str, dict[int, float]]:
    """Return the latent numbers [seed, width, year] as curves over the years, by their names in the log."""
    series = {}
    for seed, rows in enumerate(latent.tolist(), start=1):
        for position, row in enumerate(rows, start=1):
            suffix = f"_{position}" if len(rows) > 1 else ""
            series[f"latent/seed_{seed}{suffix}"] = dict(zip(years, row, strict=True))
    return series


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
    return latent * sign, loss_of(network.ensemble(weights), images, strength)
