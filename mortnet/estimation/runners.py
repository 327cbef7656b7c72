"""Opens the runner that trains models. Lightning takes seconds to import, so it is imported only then."""

from typing import TYPE_CHECKING

from mortnet.core.model import Model
from mortnet.estimation.checkpoint import read_checkpoint
from mortnet.training.options import TrainerOptions

if TYPE_CHECKING:
    from mortnet.training.runner import Runner


def open_runner(options: TrainerOptions) -> "Runner":
    """Return a runner, to be used as a context manager."""
    from mortnet.training.runner import Runner

    return Runner(options, _saved_model)


def _saved_model(path: str) -> Model:
    """Return the fitted model in a checkpoint, as `fit.model` gives it."""
    return read_checkpoint(path).model
