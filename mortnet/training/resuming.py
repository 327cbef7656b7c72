"""The state from which a killed run resumes: Lightning's checkpoints, and the scores of finished batches."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from mortnet._version import __version__
from mortnet.core.model import Model
from mortnet.core.registry import source_digest
from mortnet.core.windows import Windows
from mortnet.errors import FileError, MortnetError
from mortnet.files import check_format, read_bytes, write_atomically
from mortnet.training.plans import GradientPlan, SolverPlan
from mortnet.training.saved_state import unpack

_FORMAT = "mortnet training state"
FORMAT_VERSION = 2
#: The most work, in seconds, that is lost beyond a single step.
_INTERVAL = 1.0


class Resuming(Callback):
    """The callback that saves one fit's state in a file.

    The last state is always saved, so that the fit is not repeated if a later one is killed.
    """

    def __init__(self, file: Path) -> None:
        self.file = file
        self._saved = time.monotonic()

    def earlier(self) -> Path | None:
        """Return the file if an earlier run has left one, and refuse it if it is damaged."""
        if not self.file.exists():
            return None
        try:
            check_format(
                unpack(read_bytes(self.file), self.file, _FORMAT), _FORMAT, FORMAT_VERSION, self.file
            )
        except MortnetError as error:
            raise FileError(f"{error}; remove it to train from the start") from error
        return self.file

    def on_train_batch_end(self, trainer: Trainer, plan: Any, *_: Any) -> None:
        progress = plan.progress
        if progress and progress.snapshot and (self._due or progress.finished == progress.members):
            self._save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, plan: Any) -> None:
        ends = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        # All processes save together, so the first one's clock decides.
        if isinstance(plan, GradientPlan) and trainer.strategy.broadcast(self._due or ends):
            self._save(trainer)

    def on_exception(self, trainer: Trainer, plan: Any, exception: BaseException) -> None:
        is_user_error = isinstance(exception, MortnetError)
        # Training on mini-batches can resume only at the end of an epoch.
        if type(plan) is GradientPlan and plan.progress and not (plan.mid_step or is_user_error):
            self._save(trainer)

    def on_save_checkpoint(self, trainer: Trainer, plan: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"format": _FORMAT, "format_version": FORMAT_VERSION}

    @property
    def _due(self) -> bool:
        return time.monotonic() - self._saved >= _INTERVAL

    def _save(self, trainer: Trainer) -> None:
        partial = self.file.with_suffix(".partial")
        plan = trainer.lightning_module
        try:
            with plan.without_estimate() if isinstance(plan, SolverPlan) else nullcontext():
                trainer.save_checkpoint(partial, weights_only=False)
            if trainer.is_global_zero:
                partial.replace(self.file)
        except OSError as error:
            raise FileError(f"cannot write {self.file}: {error.strerror}") from error
        self._saved = time.monotonic()


class ResumeFolder:
    """A file for each fit of a run, named by a digest of all its inputs, so that no other fit reads it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files = list[Path]()

    def callback(self, model: Model, windows: Sequence[Windows], *how: object) -> Resuming:
        """Return the callback that saves this fit."""
        return Resuming(self._file(model, windows, how, "ckpt"))

    def result(
        self, model: Model, windows: Windows, how: object, work: Callable[[], Any], *, keep: bool
    ) -> Any:
        """Return the result of `work`, from its file if an earlier run saved one.

        Work that is too quick to be worth a file is done again, and so is any whose file is damaged.
        """
        file = self._file(model, [windows], how, "json")
        started = time.monotonic()
        with suppress(FileNotFoundError, ValueError):
            return json.loads(file.read_bytes())
        result = work()
        if keep and time.monotonic() - started >= _INTERVAL:
            write_atomically(file, json.dumps(result).encode())
        return result

    def _file(self, model: Model, windows: Sequence[Windows], how: object, suffix: str) -> Path:
        axes = [each.axes for each in windows]
        digest = sha256(
            repr((__version__, source_digest(type(model)), model.setting_values, axes, how)).encode()
        )
        for data in (data for each in windows for data in each.data):
            covariates = None if data.covariates is None else data.covariates.values
            for part in (data.rates, data.exposure, covariates):
                digest.update(b"" if part is None else part.tobytes())
        self._files.append(self._folder / f"{model.name}-{digest.hexdigest()[:20]}.{suffix}")
        return self._files[-1]

    def clear(self) -> None:
        """Remove this run's files when it is done. Files of other runs stay."""
        for file in self._files:
            file.unlink(missing_ok=True)
            file.with_suffix(".partial").unlink(missing_ok=True)
        if self._files:
            with suppress(OSError):
                self._folder.rmdir()
