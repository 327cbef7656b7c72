"""Lightning's Trainers, made from the user's arguments and mortnet's, and kept quiet."""

import inspect
import logging
import signal
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from pickle import PicklingError
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import (  # type: ignore[attr-defined]
    ClusterEnvironment,
    LightningEnvironment,
)
from torch.multiprocessing.spawn import ProcessRaisedException

from mortnet.errors import MortnetError, one_line, quote
from mortnet.settings.options import option
from mortnet.settings.processes import launched_ranks, wants_several
from mortnet.settings.rules import refuse_unknown
from mortnet.training.devices import across_devices
from mortnet.training.plans import SolverPlan, TrainingPlan

#: mortnet's own training arguments, beside those of the Trainer.
OWN_KEYS = ("validation_years", "patience", "batch_size", "tolerance")
#: The arguments that also apply to a solver.
SOLVER_KEYS = (
    *("accelerator", "devices", "strategy", "callbacks", "logger", "default_root_dir", "log_every_n_steps"),
    *("enable_checkpointing", "enable_progress_bar", "enable_model_summary", "profiler", "deterministic"),
)

# Trainers are reused: making one searches all packages for plugins, which takes longer than a small fit.
_IDLE: defaultdict[str, list[Trainer]] = defaultdict(list)


def checked_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Check a Trainer's arguments, and return them with a list for each of `callbacks` and `logger`."""
    refuse_unknown("trainer argument", arguments, [*inspect.signature(Trainer).parameters, *OWN_KEYS])
    checked = {key: option(key, value) if key in OWN_KEYS else value for key, value in arguments.items()}
    for key, kind in (("callbacks", Callback), ("logger", Logger)):
        if isinstance(given := checked.get(key), bool | None):
            if not given:
                checked.pop(key, None)
            continue
        checked[key] = list(given) if isinstance(given, list | tuple) else [given]
        if wrong := [item for item in checked[key] if not isinstance(item, kind)]:
            raise MortnetError(
                f"trainer.{key} takes Lightning's {kind.__name__} objects, not {quote(wrong[0])}"
            )
    return checked


def chosen_device(arguments: Mapping[str, Any]) -> torch.device:
    """Return the device on which Lightning would train with these arguments."""
    keys = arguments.keys() & {"accelerator", "devices", "strategy", "num_nodes"}
    if arguments.get("num_nodes", 1) != 1 and launched_ranks(arguments) is None:
        raise MortnetError("trainer.num_nodes needs a process for each device, from srun or torchrun")
    with _quiet_lightning():
        trainer = _new_trainer(across_devices({key: arguments[key] for key in keys}))
    if trainer.world_size > 1 and not wants_several(arguments):
        raise MortnetError("to train on several devices, give their number as trainer.devices")
    return trainer.strategy.root_device


def run(
    plan: TrainingPlan, arguments: Mapping[str, Any], tables: LightningDataModule | None, resume: Path | None
) -> Trainer:
    """Train on a new Trainer, from the checkpoint `resume` if one is given, and return that Trainer."""
    for callback in arguments["callbacks"]:
        if isinstance(callback, EarlyStopping):
            # The user's one callback serves every fit of a search, and must not remember the last.
            worst = torch.tensor(torch.inf if callback.mode == "min" else -torch.inf, device="cpu")
            callback.best_score = worst
            callback.wait_count = 0
            callback.stopped_epoch = 0
        if isinstance(callback, ModelCheckpoint):
            # It would otherwise skip a fit that ends at the same step as the one before.
            callback._last_global_step_saved = 0
    with _quiet_lightning():
        trainer = _new_trainer(arguments)
        try:
            trainer.fit(plan, datamodule=tables, ckpt_path=resume)
        except (PicklingError, AttributeError) as error:
            if "pickle" not in str(error):
                raise
            raise MortnetError(
                f"several devices need classes that other processes can import: {one_line(error)}"
            ) from error
        except ProcessRaisedException as error:
            kind, _, message = error.msg.strip().splitlines()[-1].partition(": ")
            if not kind.startswith(MortnetError.__module__):
                raise
            raise MortnetError(message) from error
    return trainer


def run_plainly(
    plan: SolverPlan, accelerator: str, callbacks: Sequence[Callback], loggers: list[Logger]
) -> None:
    """Run a solver on a reused Trainer, which serves one fit at a time, and none after one that failed."""
    with _quiet_lightning():
        try:
            trainer = _IDLE[accelerator].pop()
        except IndexError:
            trainer = _new_trainer({"accelerator": accelerator})
        trainer.should_stop = False
        trainer.callbacks = [*callbacks]  # type: ignore[attr-defined]
        trainer.loggers = loggers
        trainer.fit(plan)
    trainer.callbacks = []  # type: ignore[attr-defined]
    trainer.loggers = []
    _IDLE[accelerator].append(trainer)


def _new_trainer(arguments: Mapping[str, Any]) -> Trainer:
    callbacks = arguments.get("callbacks", ())
    plugins = arguments.get("plugins") or []
    plugins = plugins if isinstance(plugins, list) else [plugins]
    # A job of a sweep is one process, even when a cluster's variables suggest more.
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins = [*plugins, LightningEnvironment()]
    chosen = {
        "devices": 1,
        "max_epochs": -1,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
        "enable_model_summary": False,
        "log_every_n_steps": 1,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
        **arguments,
        "logger": arguments.get("logger") or False,
        "plugins": plugins,
    }
    if not isinstance(strategy := chosen.get("strategy", "auto"), str):
        # A strategy belongs to one Trainer, and brings its own accelerator if it has one.
        chosen |= {"strategy": copy(strategy)} | ({"accelerator": "auto"} if strategy.accelerator else {})
    try:
        trainer = Trainer(**chosen)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise MortnetError(f"Lightning refuses the trainer's arguments: {one_line(error)}") from error
    # Signals belong to the caller. Lightning's handler would end a job that submitit means to requeue, and
    # forgets a SIGTERM that comes after a fit's last step. It has no argument that turns this off.
    trainer._signal_connector.register_signal_handlers = _no_handlers  # type: ignore[method-assign]
    return trainer


def _no_handlers() -> None:
    """Do nothing. Unlike a lambda, this function can be sent to another process."""


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence Lightning's banners and advice, and let Ctrl-C reach the caller as it would without it."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        # Lightning turns gradients on, and leaves them so.
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    except SystemExit as error:
        # Lightning answers Ctrl-C by ignoring any further one, and exiting.
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        if on_interrupt is not None:
            signal.signal(signal.SIGINT, on_interrupt)
        raise error.__context__ from None
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
