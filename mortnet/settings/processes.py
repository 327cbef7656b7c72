"""Whether a fit is spread over several processes, and which of them this is. Nothing here imports torch."""

import os
from collections.abc import Mapping
from typing import Any

# The variables in which torchrun and Slurm's srun give the number of processes, the rank and the local rank.
_TORCHRUN = ("WORLD_SIZE", "RANK", "LOCAL_RANK")
_SRUN = ("SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
# The names of Slurm's jobs that Lightning too takes for an interactive shell.
_SHELLS = ("bash", "interactive")


def wants_several(trainer: Mapping[str, Any]) -> bool:
    """Return whether these arguments of a Trainer ask for more than one device."""
    devices = trainer.get("devices", 1)
    count = len(devices) if isinstance(devices, list | tuple) else devices
    return trainer.get("num_nodes", 1) != 1 or count not in (1, "1", "auto")


def launched_ranks(trainer: Mapping[str, Any]) -> tuple[int, int] | None:
    """Return this process's global and local rank, if a launcher started one process for each device.

    A job that asks for one device is on its own, whatever a cluster's variables say.
    """
    if wants_several(trainer):
        for count, rank, local in [_TORCHRUN] if _is_slurm_shell() else [_TORCHRUN, _SRUN]:
            if int(os.environ.get(count, 1)) > 1 and rank in os.environ:
                return int(os.environ[rank]), int(os.environ.get(local, 0))
    return None


def _is_slurm_shell() -> bool:
    """Return whether this is an allocation's shell or script, which has srun's variables but runs once."""
    is_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    return is_script or os.environ.get("SLURM_JOB_NAME") in _SHELLS


def is_follower(trainer: Mapping[str, Any]) -> bool:
    """Return whether this process only helps to train, and leaves all writing to the first."""
    ranks = launched_ranks(trainer)
    return ranks is not None and ranks[0] > 0
