"""Adam's learning rates for the autoencoders, and the rule that ends each one's training.

The fast path reads a `Schedule` itself. Lightning is given the same one as torch's Adam with a scheduler.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from math import pi
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler

from mortnet.nn.autoencoder import ConvAutoencoder

#: The number of epochs between two checks of the loss.
ROUND = 50
#: Adam's usual constants.
MOMENTUM = 0.9
EPSILON = 1e-8
# The decay of Adam's mean of squared gradients: the usual one, and a faster one for a few hundred epochs.
_LONG_MEMORY = 0.999
_SHORT_MEMORY = 0.99
# The learning rate falls to nothing over this many rounds, once the loss has levelled off.
_COOLING_ROUNDS = 2
# With fewer years the loss keeps falling through overfitting, so the tolerance is raised in proportion.
_ENOUGH_YEARS = 20
# Adam moves all weights equally, so the encoder's many affine weights would saturate its tanh. Their learning
# rate is scaled down to have the effect of this many weights.
_ENCODING_WEIGHTS = 16
# A drift is a small share of the latent numbers' range, and so takes smaller steps.
_DRIFT_RATE = 0.25


@dataclass(frozen=True)
class ScheduleState:
    """How far each member has come in its schedule. The tensors [member] are changed in place."""

    #: The mean loss over the last round, and whether it was level with the round before.
    loss: Tensor
    level: Tensor
    #: The rounds done since the loss first was level.
    cooled: Tensor

    @staticmethod
    def before_training(like: Tensor) -> "ScheduleState":
        """Return the state of as many untrained members as `like` [member] has."""
        none = torch.zeros_like(like, dtype=torch.long)
        return ScheduleState(torch.full_like(like, torch.inf), none > 0, none)

    @property
    def is_training(self) -> Tensor:
        """The mask of the members that have neither ended their schedule nor diverged."""
        return (self.cooled < _COOLING_ROUNDS) & ~self.loss.isnan()

    def parts(self) -> Mapping[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True)
class Schedule:
    learning_rate: float
    #: Whether to stop a member soon after a round has lowered its loss by less than `tolerance` of it.
    to_plateau: bool
    tolerance: float
    max_epochs: int

    @property
    def memory(self) -> float:
        """The decay of Adam's mean of squared gradients."""
        return _SHORT_MEMORY if self.to_plateau else _LONG_MEMORY

    def encoding_share(self, features: int) -> float:
        """Return the share of the learning rate for the weight that maps the features to a latent number."""
        return min(1, _ENCODING_WEIGHTS / features) if self.to_plateau else 1

    @property
    def drift_share(self) -> float:
        """The share of the learning rate for a learnt drift."""
        return _DRIFT_RATE if self.to_plateau else 1

    def cooling(self, state: ScheduleState, members: Tensor, epochs: Tensor) -> Tensor:
        """Return the share [epoch, member] of the learning rate in these epochs of the current round."""
        passed = state.cooled[members] + epochs[:, None] / ROUND
        is_cooling = state.level[members] & self.to_plateau
        return (1 + (pi * passed * is_cooling / _COOLING_ROUNDS).cos()) / 2

    def end_round(self, state: ScheduleState, members: Tensor, loss: Tensor, years: Tensor) -> Tensor:
        """Record these members' mean `loss` over a round, and return the share by which it fell.

        `years` has the number of years with data of each of these members.
        """
        before = state.loss[members]
        fall = (1 - loss / before).where(before > 0, 0.0)
        tolerance = self.tolerance * (_ENOUGH_YEARS / years.to(loss)).clamp(min=1)
        state.loss[members] = loss
        state.cooled[members] += state.level[members] & self.to_plateau
        state.level[members] = (fall < tolerance) | (state.cooled[members] > 0)
        return fall

    def converged(self, state: ScheduleState) -> Tensor:
        """Return whether each member has ended its schedule with a level loss."""
        whole = state.cooled >= _COOLING_ROUNDS if self.to_plateau else state.level
        return whole & state.loss.isfinite()


class ScheduledAdam(LRScheduler):
    """The scheduler that makes torch's Adam follow a `Schedule` for each of the networks.

    The optimiser is for the mean of the networks' losses. `epoch_loss` returns each network's loss in the
    epoch that has just ended, and `years` is the number of years with data.
    """

    def __init__(
        self,
        networks: Sequence[ConvAutoencoder],
        schedule: Schedule,
        years: int,
        epoch_loss: Callable[[], Tensor],
    ) -> None:
        self._schedule = schedule
        self._epoch_loss = epoch_loss
        self._members = torch.arange(len(networks), device="cpu")
        self._years = torch.full_like(self._members, years)
        self._total = torch.zeros_like(self._members, dtype=torch.float64)
        self._state = ScheduleState.before_training(self._total)
        groups = [
            {"params": parts, "lr": schedule.learning_rate * share, "member": member}
            for member, network in enumerate(networks)
            for share, parts in _by_share(network, schedule).items()
        ]
        # The mean divides each network's gradient by their number, and so must Adam's epsilon.
        betas = MOMENTUM, schedule.memory
        super().__init__(torch.optim.Adam(groups, betas=betas, eps=EPSILON / len(networks)))

    @property
    def finished(self) -> bool:
        """Whether every network has ended its schedule."""
        return not self._state.is_training.any()

    @property
    def converged(self) -> bool:
        return bool(self._schedule.converged(self._state).all())

    def step(self, epoch: int | None = None) -> None:
        """Note the epoch that has ended, and set the next one's rates. torch also calls it at the start."""
        if done := self.last_epoch + 1:
            self._total += self._epoch_loss().to(self._total)
            if done % ROUND == 0:
                training = self._members[self._state.is_training]
                loss = self._total[training] / ROUND
                self._schedule.end_round(self._state, training, loss, self._years[training])
                self._total.zero_()
        super().step()

    def get_lr(self) -> list[float | Tensor]:
        epoch = self._members.new_tensor([self.last_epoch % ROUND])
        shares = (
            self._schedule.cooling(self._state, self._members, epoch)[0] * self._state.is_training
        ).tolist()
        return [group["initial_lr"] * shares[group["member"]] for group in self.optimizer.param_groups]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch, "total": self._total, "state": dict(self._state.parts())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]
        self._total = state_dict["total"]
        self._state = ScheduleState(**state_dict["state"])


def _by_share(network: ConvAutoencoder, schedule: Schedule) -> dict[float, list[Tensor]]:
    """Return a network's parameters, grouped by their share of the learning rate."""
    encoding = next(layer for layer in network.encoder if isinstance(layer, torch.nn.Linear))
    shares = {
        id(encoding.weight): schedule.encoding_share(encoding.in_features),
        id(network.drift): schedule.drift_share,
    }
    groups: dict[float, list[Tensor]] = {}
    for part in network.parameters():
        groups.setdefault(shares.get(id(part), 1), []).append(part)
    return groups
