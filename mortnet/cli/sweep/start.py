"""The start of a sweep: its folder is claimed, and a folder of data is turned into its jobs."""

from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, flag_override

from mortnet.cli.config_keys import check_group
from mortnet.cli.messages import MENDABLE, Refused, tell, tell_error
from mortnet.cli.sweep.folders import check_data_named, sweep_of
from mortnet.data.labelled import SEX
from mortnet.errors import MortnetError
from mortnet.files import is_folder, locked
from mortnet.settings.processes import is_follower

_LOCK = ".sweep.lock"


@dataclass
class Sweep:
    """The folder of a sweep, which the command learns from Hydra and keeps locked until it ends."""

    held: ExitStack
    folder: Path | None = None

    def claim(self, out: Path) -> None:
        """Lock the sweep's folder until the command ends, and refuse one that another sweep holds."""
        out.mkdir(parents=True, exist_ok=True)
        try:
            self.held.enter_context(locked(out / _LOCK, wait=False))
        except TimeoutError:
            raise MortnetError(
                f"another sweep is running in {out}; wait, or choose another out=. "
                f"If none is, remove {out / _LOCK}*"
            ) from None
        self.folder = out


SWEEP: ContextVar[Sweep] = ContextVar("sweep")


class SweepStart(Callback):
    """The callback through which Hydra tells the command that a sweep begins."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        out = Path(config.hydra.sweep.dir)
        try:
            _expand_folder(config, out)
            if not follows(config):
                SWEEP.get().claim(out)
        except MENDABLE as error:
            tell_error(error)
            raise Refused from error


def follows(config: DictConfig) -> bool:
    """Return whether this is one of a launcher's further processes, which write nothing."""
    trainer: Any = config.get("trainer")
    return isinstance(trainer, DictConfig) and is_follower(OmegaConf.to_container(trainer, resolve=True))  # type: ignore[arg-type]


def _expand_folder(config: DictConfig, out: Path) -> None:
    """Replace a folder in `data.path` by an override that sweeps its populations."""
    given: Any = OmegaConf.to_container(config.hydra.overrides.task)
    typed = [override.lstrip("+").partition("=")[0] for override in given]
    # The config has no value for a key that is swept.
    keys = {*typed, *(config.hydra.sweeper.get("params") or ())}
    unresolved: Any = OmegaConf.to_container(config)
    data = unresolved.get("data")
    check_group("data", data)
    check_data_named(data["files"], bool(data["path"] or keys & {"data", "data.path", "checkpoint"}))
    # With a name for its files, a folder is the populations of one fit.
    if isinstance(data["path"], str) and is_folder(config.data.path) and data["by"] in (None, SEX, [SEX]):
        resolved: Any = OmegaConf.to_container(config.data, resolve=True)
        sweep, contents = sweep_of(resolved, "data.sex" in keys, out)
        rest = [override for override, key in zip(given, typed, strict=True) if key != "data.path"]
        with flag_override(config.hydra, "readonly", False):
            config.hydra.overrides.task = [sweep, *rest]
        tell([("folder", contents)])
