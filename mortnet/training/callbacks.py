"""mortnet's callbacks: the end of gradient training, a solver's last checkpoint, and the progress bar."""

import math
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from torch import Tensor

from mortnet.core.model import Model
from mortnet.errors import MortnetError

# The loss has levelled off when this many evaluations lower it by less than this share.
_PATIENCE = 100
_MIN_DECREASE = 1e-11
# The loss must then be within this share of its minimum so far, or else the optimiser is oscillating.
_NEAR = 1e-4


def check_finite(model: Model, loss: Tensor | float, epoch: int) -> float:
    """Return the loss as a number, and refuse one that is not finite."""
    if not math.isfinite(loss := float(loss)):
        raise MortnetError(
            f"the loss of {model.name} is {loss} in epoch {epoch + 1}; "
            "check its starting values and any learning rate"
        )
    return loss


class Convergence(Callback):
    """The rule that stops training at a plateau. It also notes the epoch with the least `val_loss`."""

    def __init__(self) -> None:
        self.reached = False
        self.best_epochs = 0
        self._least = math.inf
        self._last = math.inf
        self._least_held_out = math.inf
        self._stalled = 0

    def on_train_start(self, trainer: Trainer, plan: Any) -> None:
        trainer.should_stop |= self.reached

    def on_train_batch_end(self, trainer: Trainer, plan: Any, *_: Any) -> None:
        loss = check_finite(plan.model, plan.progress.loss, trainer.current_epoch)
        self._stalled = (
            0 if loss + _MIN_DECREASE * abs(loss) < self._least else self._stalled + plan.evaluations
        )
        if not self._stalled:
            self._least = loss
        has_plateaued = self._stalled >= _PATIENCE and loss - self._least <= _NEAR * abs(loss)
        # A line search that leaves the loss unchanged cannot make further progress.
        is_stuck = loss == self._last and _has_line_search(trainer)
        self.reached = has_plateaued or is_stuck
        self._last = loss
        plan.evaluations = 0
        trainer.should_stop |= self.reached

    def on_validation_end(self, trainer: Trainer, plan: Any) -> None:
        if trainer.sanity_checking:
            return
        loss = float(trainer.callback_metrics["val_loss"])
        if loss < self._least_held_out:
            self._least_held_out = loss
            self.best_epochs = trainer.current_epoch + 1

    def state_dict(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if isinstance(value, int | float)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


def _has_line_search(trainer: Trainer) -> bool:
    return bool(trainer.optimizers[0].defaults.get("line_search_fn"))


class FinalCheckpoint(Checkpoint):
    """The callback that leaves a solver's result in the checkpoints that the user's callbacks keep.

    A solver may have no estimate before it ends. A file that was written then would hold no model, and so
    is written again. As a `Checkpoint`, it runs after the user's.
    """

    def __init__(self, savers: Sequence[ModelCheckpoint]) -> None:
        self._savers = savers
        self._known = self._kept()
        self._is_empty = False
        self._empty: set[str] = set()

    def _kept(self) -> set[str]:
        return {saver.best_model_path for saver in self._savers} - {""}

    def on_save_checkpoint(self, trainer: Trainer, plan: Any, checkpoint: dict[str, Any]) -> None:
        self._is_empty = not checkpoint["state_dict"]

    def on_train_batch_end(self, trainer: Trainer, plan: Any, *_: Any) -> None:
        kept = self._kept()
        if self._is_empty:
            self._empty |= kept - self._known
        self._known = kept

    def on_train_end(self, trainer: Trainer, plan: Any) -> None:
        for saver in self._savers if plan.finished else ():
            best = {saver.best_model_path} & self._empty
            for path in best | {saver.last_model_path} - {""}:
                trainer.save_checkpoint(path, weights_only=saver.save_weights_only)


class Bar(Callback):
    """One line on standard error for all the fits of a run, where Lightning's own would draw one for each."""

    def __init__(self) -> None:
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        self.display = Progress(*columns, console=Console(stderr=True))
        self._task = self.display.add_task("starting", total=None)
        #: What the fits are part of, shown before their own stage.
        self.activity = "fit"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the bar as an empty callback, so that the processes that Lightning starts draw nothing."""
        return Callback, ()

    def on_train_batch_end(self, trainer: Trainer, plan: Any, *_: Any) -> None:
        if progress := plan.progress:
            text = f"{self.activity}: {progress.stage}, loss {float(progress.loss):.5g}"
            self.display.update(
                self._task, description=text, completed=int(progress.finished), total=progress.members
            )
