"""What goes to the loggers: the curves of fits, scores by horizon, and pictures."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from multiprocessing import parent_process
from numbers import Real
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment  # type: ignore[attr-defined]
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor

from mortnet.core.model import Model
from mortnet.errors import MortnetError, quote
from mortnet.kernels.progress import Progress
from mortnet.training.event_file import DirectSummaryWriter

# `val_loss` is a sum over the held-out cells. `deviance/validation` shows it on the scale of training.
_NOT_SHOWN = {"epoch", "val_loss"}
_RESERVED = ("epoch", "step", "train_loss", "val_loss")


class Curves(TensorBoardLogger):
    """The TensorBoard runs under one folder. Fits in the same run carry on one another's curves."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False)
        self.folder = folder
        #: The run that is being written: that folder, or one within it.
        self.run = folder
        self._points: Counter[tuple[Path, str]] = Counter()

    @property
    def log_dir(self) -> str:
        return str(self.run)

    @contextmanager
    def writing_to(self, run: Path) -> Iterator[None]:
        """Write to another run within this context."""
        outer = self.run, self._experiment
        self.run = run
        self._experiment = None
        try:
            yield
        finally:
            inner = self._experiment
            self.run, self._experiment = outer
            if inner is not None:
                inner.close()

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        self._experiment = self._experiment or DirectSummaryWriter(self.log_dir)
        return self._experiment

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        for curve in metrics.keys() - _NOT_SHOWN:
            self.experiment.add_scalar(curve, metrics[curve], self._points[self.run, curve])
            self._points[self.run, curve] += 1

    def save(self) -> None:
        """Save nothing, since there are no hyperparameters to write beside the curves."""

    def finalize(self, status: Any) -> None:
        """Leave the file open for the next fit. A process that Lightning started ends here, so it flushes."""
        if parent_process() is not None:
            self.experiment.flush()


def take_logged(models: Iterable[Model]) -> dict[str, Tensor | float]:
    """Return the values that these models have logged since the last call, each of which must be a number."""
    values: dict[str, Tensor | float] = {}
    for model in models:
        for name, value in model._logged.items():
            if not isinstance(name, str) or name in _RESERVED:
                raise MortnetError(f"{model.name} cannot log under the name {quote(name)}; choose another")
            if isinstance(value, Tensor) and value.numel() == 1:
                values[name] = value.reshape(()).double()
            elif isinstance(value, Real):
                values[name] = float(value)
            else:
                given = (
                    f"a tensor of shape {list(value.shape)}" if isinstance(value, Tensor) else quote(value)
                )
                raise MortnetError(f"{model.name} must log one number as {quote(name)}, not {given}")
        model._logged.clear()
    return values


def log_progress(loggers: Iterable[Logger], progress: Progress, step: int) -> None:
    """Log the figures and the curves of a solver's report."""
    figures = {"loss": progress.loss, "convergence": progress.change, **progress.watched}
    for logger in loggers:
        shown = {
            f"{name}/{progress.stage}": float(value) for name, value in figures.items() if value is not None
        }
        logger.log_metrics(shown, step)
    for curve, values in progress.series.items():
        log_series(loggers, curve, values)


def log_series(loggers: Iterable[Logger], curve: str, values: Mapping[int, float]) -> None:
    """Log a whole curve, whose steps are years or horizons."""
    for logger in loggers:
        for step, value in values.items():
            if isinstance(logger, Curves):
                logger.experiment.add_scalar(curve, value, step)
            else:
                logger.log_metrics({curve: value}, step)


def log_pictures(logger: TensorBoardLogger, pictures: Mapping[str, bytes]) -> None:
    """Log PNG files under their titles, as they are: `add_image` would encode them again."""
    writer = logger.experiment
    if writer.file_writer is None:
        # Lightning has closed it after the fit, and it opens again when it is written to.
        writer.add_text("pictures", ", ".join(pictures))
    for title, content in pictures.items():
        image = Summary.Image(encoded_image_string=content)
        writer.file_writer.add_summary(Summary(value=[Summary.Value(tag=f"fit/{title}", image=image)]))
    writer.flush()
