"""The entry point: runs Hydra, and turns what the user can mend into a short message."""

import os
import re
import sys
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mortnet._version import __version__
from mortnet.cli.arguments import as_typed, to_hydra, usage
from mortnet.cli.sweep_start import FOLDER
from mortnet.errors import MortnetError, MortnetWarning, quote
from mortnet.settings import catalogue
from mortnet.settings.rules import unknown

if TYPE_CHECKING:
    from mortnet.cli.tasks import Outcome

_USER_ERROR, _INTERRUPTED = 2, 130
_MENDABLE = (MortnetError, HydraException, OmegaConfBaseException, yaml.YAMLError)
_EXTRAS = {
    "hydra/launcher/joblib": "joblib",
    "hydra/launcher/submitit_slurm": "submitit",
    "hydra/launcher/submitit_local": "submitit",
}


class _Refused(BaseException):
    """A run's error has been told. Hydra would add a line of its own to an Exception."""


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if {"-h", "--help"} & set(words):
        print(usage())
        return 0
    if "--version" in words:
        print(f"mortnet {__version__}")
        return 0
    run = uuid.uuid4().hex

    def task(config: DictConfig) -> None:
        _run(config, run)

    FOLDER.set(None)
    try:
        try:
            with _hydra_command_line(to_hydra(words)):
                hydra.main(config_path="pkg://mortnet.conf", config_name="config", version_base="1.3")(task)()
        except Exception as error:
            if FOLDER.get() is None or isinstance(error, (*_MENDABLE, OSError)):
                raise
            # Jobs record their own errors, so the launcher has failed. What was found is still worth a table.
            _end_sweep(run)
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise MortnetError(f"the sweep is unfinished, and goes on if run again: {reason}") from error
        return _end_sweep(run)
    except _Refused:
        return _USER_ERROR
    except (*_MENDABLE, OSError) as error:
        _say(f"mortnet: error: {_explain(error)}", sys.stderr)
        return _USER_ERROR
    except KeyboardInterrupt:
        _say("mortnet: interrupted", sys.stderr)
        return _INTERRUPTED


def _run(config: DictConfig, run: str) -> None:
    """`run` tells this sweep's jobs from those that an earlier one left in the folder."""
    from mortnet.cli.job import Job, make_job
    from mortnet.cli.sweep_job import Record, run_job
    from mortnet.cli.tasks import run_task

    hydra_config = HydraConfig.get()
    overrides = list(hydra_config.overrides.task)

    def make(folder: Path | None) -> Job:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        return make_job(values, overrides, folder, _model_config)

    # Warnings are told with the results, so that an error stands alone.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MortnetWarning)
        if hydra_config.mode != RunMode.MULTIRUN:
            try:
                return _tell(run_task(make(None)))
            except _MENDABLE as error:
                _say(f"mortnet: error: {_explain(error)}", sys.stderr)
                raise _Refused from error
        number = hydra_config.job.num
        folder = Path(hydra_config.sweep.dir) / str(number)
        record, outcome = run_job(partial(make, folder), folder, Record(run, overrides), _explain_if_mendable)
    _say(f"job {number}: {' '.join(as_typed(overrides))}", sys.stdout)
    if record.error:
        _say(f"mortnet: error in job {number}: {record.error}", sys.stderr)
    elif outcome:
        _tell(outcome)
    else:
        _print([("skipped", f"its results in {folder} are up to date")])
    return None


def _end_sweep(run: str) -> int:
    """The exit status, after the table if this was a sweep."""
    if (folder := FOLDER.get()) is None or not folder.is_dir():
        return 0
    from mortnet.cli.sweep_table import merge

    lines, failed = merge(folder, run)
    _print(lines)
    return _USER_ERROR if failed else 0


def _tell(outcome: "Outcome") -> None:
    for message in outcome.warnings:
        _say(f"warning: {message}", sys.stderr)
    _print(outcome.lines)


def _print(lines: Sequence[tuple[str, str]]) -> None:
    for label, text in lines:
        _say(f"{label:<10}{text}", sys.stdout)


def _model_config(name: str) -> Any:
    if not re.fullmatch(r"[\w./-]+", name):
        raise unknown("model", name, catalogue.names("model"))
    return OmegaConf.to_container(hydra.compose("config", [f"model='{name}'"]).model, resolve=True)


def _say(line: str, stream: TextIO) -> None:
    """One line, whatever control characters or foreign letters the user's labels hold."""
    encoding = stream.encoding or "utf-8"
    printable = "".join(character if character.isprintable() else " " for character in line)
    print(printable.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextmanager
def _hydra_command_line(words: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and raises its errors in place of printing them only under this variable."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["mortnet", *words], "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _explain_if_mendable(error: Exception) -> str | None:
    return _explain(error) if isinstance(error, (*_MENDABLE, OSError)) else None


def _explain(error: Exception) -> str:
    if isinstance(error, MortnetError):
        return str(error)
    if isinstance(error, OverrideParseException):
        return f"cannot understand {quote(error.override)}; special characters need quotes: key=\"'value'\""
    if isinstance(error, MissingConfigException) and (extra := _EXTRAS.get(str(error.missing_cfg_file))):
        return f"this launcher is an extra; install it with pip install 'mortnet[{extra}]'"
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return str(unknown(group, name, error.options))
    if isinstance(error, OSError):
        return f"{error.filename or 'cannot go on'}: {str(error.strerror or error).lower()}"
    if isinstance(error, yaml.YAMLError):
        return f"a config is not valid YAML: {' '.join(str(error).split())}"
    first = str(error).strip().splitlines()[0]
    if key := re.match(r"Could not override '([^']*)'", first):
        advice = "--cfg job lists the keys"
        if key[1].startswith("model.grid."):
            advice = f"+{key[1]}=... adds an axis"
        elif key[1].startswith("model."):
            advice = f"the chosen model has no such setting; {advice}"
        return f"unknown key {quote(key[1])}; {advice}"
    if sweep := re.match(r"Ambiguous value for argument '(.*)'", first):
        return f"{sweep[1]} has several values; add -m to sweep over them, or write a list as [a,b]"
    return first
