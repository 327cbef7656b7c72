"""Hydra's word that a sweep begins, and where it writes."""

from contextvars import ContextVar
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

FOLDER: ContextVar[Path | None] = ContextVar("folder of the sweep", default=None)


class SweepStart(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        FOLDER.set(Path(config.hydra.sweep.dir))
