"""Where and how fits are run. This module does not import Lightning, which takes seconds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from mortnet.errors import MortnetError, quote
from mortnet.files import FilePath
from mortnet.settings.options import NO_FLOAT64, option


@dataclass(frozen=True)
class TrainerOptions:
    """The arguments of `mortnet.fit` that have these names."""

    accelerator: str = "cpu"
    log_dir: FilePath | None = None
    progress: bool = False
    resume_dir: FilePath | None = None
    trainer: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.trainer, Mapping | None):
            raise MortnetError(
                f"trainer must be a mapping of a Trainer's arguments, not {quote(self.trainer)}"
            )

    def device(self) -> torch.device:
        """Return the device that these options choose."""
        arguments = self.trainer or {}
        if isinstance(accelerator := arguments.get("accelerator", self.accelerator), str):
            accelerator = _device_type(option("accelerator", accelerator))
        if isinstance(accelerator, str) and not arguments.keys() & {"devices", "strategy", "num_nodes"}:
            return torch.device("cuda", 0) if accelerator == "cuda" else torch.device("cpu")
        from mortnet.training.trainer import chosen_device

        return chosen_device({**arguments, "accelerator": accelerator})


def _device_type(accelerator: str) -> str:
    if accelerator != "cpu" and torch.cuda.is_available():
        return "cuda"
    if accelerator == "gpu" and torch.backends.mps.is_available():
        raise MortnetError(NO_FLOAT64)
    if accelerator in ("gpu", "cuda"):
        raise MortnetError(
            f"trainer.accelerator={accelerator} needs a CUDA GPU, and torch finds none; use cpu"
        )
    return "cpu"
