"""Training on mini-batches, whose order and dropout follow from the seed and the epoch alone.

A resumed run therefore ends at the same weights, and several processes take the steps that one would.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from statistics import fmean
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.model import Model
from mortnet.errors import MortnetError, counted
from mortnet.kernels.progress import Progress
from mortnet.training.callbacks import check_finite
from mortnet.training.data_module import TableDataModule
from mortnet.training.logging import take_logged
from mortnet.training.plans import GradientPlan, seed_generators

# The epochs are divided into this many parts. The loss has levelled off if the last two have similar means.
_PARTS = 5


class MiniBatchDataModule(TableDataModule):
    """A table's examples in mini-batches, with any held-out years as one batch."""

    def __init__(self, tables: TableDataModule, examples: Sequence[Tensor], size: int) -> None:
        # Other processes are sent a copy, and have no use for the runner.
        super().__init__(replace(tables.training, run=replace(tables.training.run, runner=None)))
        self.validation = [replace(part, run=self.training.run) for part in tables.validation]
        if len({len(part) for part in examples}) != 1 or not len(examples[0]):
            raise MortnetError("a model's examples must be tensors with equally many rows, and at least one")
        self._examples = examples
        self._size = size

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        self.training = replace(self.training, device=device)
        self.validation = [replace(part, device=device) for part in self.validation]
        self._examples = [part.to(device) for part in self._examples]

    def train_dataloader(self) -> Any:
        assert self.trainer is not None
        return _Epoch(self.training, self._examples, self._size, self.trainer)


@dataclass(frozen=True)
class _Step:
    batch: Batch
    #: The weight of this process's mean loss, so that the mean over the processes equals that over all rows.
    weight: float


class _Epoch:
    """The examples in a random order, in steps of nearly equal size, of which each process takes its part."""

    def __init__(self, batch: Batch, examples: Sequence[Tensor], size: int, trainer: Trainer) -> None:
        self._batch = batch
        self._examples = examples
        self._size = size
        self._trainer = trainer
        if (least := len(examples[0]) // len(self)) < trainer.world_size:
            raise MortnetError(
                f"a step has {counted(least, 'example')}, too few for {trainer.world_size} devices; "
                "raise the batch size or use fewer devices"
            )

    def __len__(self) -> int:
        return -(-len(self._examples[0]) // self._size)

    def __iter__(self) -> Iterator[_Step]:
        trainer = self._trainer
        random = np.random.default_rng([self._batch.run.seed, self._trainer.current_epoch])
        order = torch.from_numpy(random.permutation(len(self._examples[0]))).to(self._batch.device)
        for rows in order.tensor_split(len(self)):
            own = rows[trainer.global_rank :: trainer.world_size]
            examples = [part.index_select(0, own) for part in self._examples]
            yield _Step(self._batch._with_examples(examples), len(own) * trainer.world_size / len(rows))


@runtime_checkable
class EndingScheduler(Protocol):
    """A scheduler of the learning rate that also says when training is over, and whether it converged."""

    @property
    def finished(self) -> bool: ...

    @property
    def converged(self) -> bool: ...


@dataclass
class LossHistory:
    """The losses of a training run, and how it ended."""

    #: The mean loss of each epoch, and any deviance of the held-out years after it.
    losses: list[float] = field(default_factory=list)
    held_out: list[float] = field(default_factory=list)
    #: The squared error of the held-out log rates after each epoch.
    held_out_errors: list[float] = field(default_factory=list)
    #: Whether a callback ended the training, and whether that was an `EarlyStopping`.
    stopped: bool = False
    stopped_early: bool = False
    #: Whether an `EndingScheduler` found convergence, or None if there is none.
    schedule_converged: bool | None = None

    @property
    def best_epochs(self) -> int:
        return int(np.argmin(np.nan_to_num(self.held_out, nan=math.inf))) + 1 if self.held_out else 0

    def converged(self, tolerance: float) -> bool:
        """Return whether the last epochs gained nothing on the held-out years, or little on the others."""
        if self.stopped_early or not (part := len(self.losses) // _PARTS):
            return self.stopped_early
        before = fmean(self.losses[-2 * part : -part])
        last = fmean(self.losses[-part:])
        is_level = self.schedule_converged
        if is_level is None:
            is_level = abs(before - last) <= tolerance * abs(last)
        return 0 < self.best_epochs <= len(self.losses) - part or is_level


class MiniBatchPlan(GradientPlan):
    """Gradient training in which an epoch is one pass through the model's examples.

    It logs the epoch's mean loss as `train_loss`, the means of the model's own values, and `val_loss`.
    """

    def __init__(self, model: Model, seed: int) -> None:
        super().__init__(model)
        self.seed = seed
        self.record = LossHistory()
        self._losses: list[Tensor] = []

    def on_train_start(self) -> None:
        super().on_train_start()
        self.trainer.should_stop |= self.record.stopped

    def on_train_epoch_start(self) -> None:
        seed = np.random.SeedSequence([self.seed, self.current_epoch, self.global_rank]).generate_state(1)
        seed_generators(int(seed[0]), self.device)

    def training_step(self, step: _Step, *_: Any) -> Tensor:  # type: ignore[override]
        loss = self.checked_loss(step.batch) * step.weight
        self._losses.append(loss.detach())
        if own := take_logged(self._models):
            self.log_dict(
                own, batch_size=len(step.batch.examples[0]), on_step=False, on_epoch=True, sync_dist=True
            )
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        if self.trainer.is_last_batch:
            loss = self.trainer.strategy.reduce(torch.stack(self._losses).mean())
            self.record.losses.append(check_finite(self.model, loss, self.current_epoch))
            epochs = max(self.trainer.max_epochs or 0, self.current_epoch + 1)
            self.progress = Progress("gradient", loss, None, self.current_epoch + 1, epochs)
            self._losses = []
            self.log("train_loss", loss, batch_size=1, on_step=False, on_epoch=True, prog_bar=True)
            for config in self.trainer.lr_scheduler_configs:
                if isinstance(config.scheduler, EndingScheduler):
                    self.record.schedule_converged = config.scheduler.converged
                    self.trainer.should_stop |= config.scheduler.finished

    def on_validation_end(self) -> None:
        if not self.trainer.sanity_checking:
            self.record.held_out.append(float(self.trainer.callback_metrics["val_loss"]))
            assert self.held_out_error is not None
            self.record.held_out_errors.append(float(self.held_out_error))

    def on_train_end(self) -> None:
        self._note_any_stop()

    def _note_any_stop(self) -> None:
        if self._trainer is not None and self.trainer.should_stop:
            watching = self.trainer.early_stopping_callbacks
            self.record.stopped = True
            self.record.stopped_early |= any(callback.stopped_epoch for callback in watching)

    # As part of the state, the record is resumed, and comes back from other processes.
    def get_extra_state(self) -> dict[str, Any]:
        self._note_any_stop()
        return asdict(self.record)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.record = LossHistory(**state)
