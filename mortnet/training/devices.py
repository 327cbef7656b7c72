"""The Trainer's arguments for one device, and for Lightning's DDP over several."""

import atexit
import gc
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch.plugins.environments import (  # type: ignore[attr-defined]
    ClusterEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from mortnet.settings.processes import launched_ranks, wants_several

DEVICE_KEYS = ("devices", "num_nodes", "strategy")


def on_one_device(arguments: Mapping[str, Any], device: torch.device) -> dict[str, Any]:
    """Return the Trainer's arguments for a fit that has no mini-batches to share out."""
    if not wants_several(arguments):
        return dict(arguments)
    others = {key: value for key, value in arguments.items() if key not in (*DEVICE_KEYS, "sync_batchnorm")}
    return others | {"devices": 1 if device.index is None else [device.index]}


def across_devices(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the Trainer's arguments for training on all the devices that the user has asked for.

    Without a launcher, Lightning starts the processes for each fit, and hands back the weights.
    """
    if not wants_several(arguments):
        return dict(arguments)
    plugins = arguments.get("plugins") or []
    launched = launched_ranks(arguments) is not None
    plugins = plugins if isinstance(plugins, list) else [plugins]
    if launched and not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        # Requeuing is left to the launcher that submitted the job.
        elastic = TorchElasticEnvironment() if TorchElasticEnvironment.detect() else None
        plugins = [*plugins, elastic or SLURMEnvironment(auto_requeue=False)]
    strategy = arguments.get("strategy", "auto")
    if strategy in ("auto", "ddp"):
        # Lightning's plain "ddp" would start the whole program again, with all that it reads and writes.
        strategy = "ddp" if launched else "ddp_spawn"
    return {**arguments, "plugins": plugins, "strategy": strategy, "use_distributed_sampler": False}


def leave_process_group_at_exit() -> None:
    """Make sure that this process destroys its process group before Python shuts down.

    Lightning does so for NCCL alone. A thread of Gloo that frees its last tensor during the shutdown aborts
    the process, and a fit that had succeeded is then lost.
    """
    atexit.unregister(_destroy_process_group)
    atexit.register(_destroy_process_group)


def _destroy_process_group() -> None:
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    # The threads end with the last reference to the group, which DDP's wrapper holds in a cycle.
    gc.collect()
