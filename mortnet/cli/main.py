"""The entry point: runs Hydra, and turns what the user can mend into a short message."""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mortnet._version import __version__
from mortnet.cli.arguments import to_hydra, usage
from mortnet.errors import MortnetError, MortnetWarning, quote
from mortnet.settings import catalogue
from mortnet.settings.rules import unknown

_USER_ERROR, _INTERRUPTED = 2, 130
_MENDABLE = (MortnetError, HydraException, OmegaConfBaseException, yaml.YAMLError)


class _Refused(BaseException):
    """A run's error has been told. Hydra would add a line of its own to an Exception."""


class _FailedInSweep(Exception):
    """A job's error has been told. Hydra runs the other jobs before it raises this again."""


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if {"-h", "--help"} & set(words):
        print(usage())
        return 0
    if "--version" in words:
        print(f"mortnet {__version__}")
        return 0
    try:
        with _hydra_command_line(to_hydra(words)):
            hydra.main(config_path="pkg://mortnet.conf", config_name="config", version_base="1.3")(_run)()
    except (_Refused, _FailedInSweep):
        return _USER_ERROR
    except (*_MENDABLE, OSError) as error:
        _say(f"mortnet: error: {_explain(error)}", sys.stderr)
        return _USER_ERROR
    except KeyboardInterrupt:
        _say("mortnet: interrupted", sys.stderr)
        return _INTERRUPTED
    return 0


def _run(config: DictConfig) -> None:
    from mortnet.cli.job import make_job
    from mortnet.cli.tasks import run_task

    hydra_config = HydraConfig.get()
    number = hydra_config.job.num if hydra_config.mode == RunMode.MULTIRUN else None
    overrides = list(hydra_config.overrides.task)
    if number is not None:
        _say(f"job {number}: {' '.join(overrides)}", sys.stdout)
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        # Warnings are told with the results, so that an error stands alone.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MortnetWarning)
            lines, messages = run_task(make_job(values, overrides, number, _model_config))
    except _MENDABLE as error:
        place = "" if number is None else f" in job {number}"
        _say(f"mortnet: error{place}: {_explain(error)}", sys.stderr)
        raise (_Refused if number is None else _FailedInSweep) from error
    for message in messages:
        _say(f"warning: {message}", sys.stderr)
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


def _explain(error: Exception) -> str:
    if isinstance(error, MortnetError):
        return str(error)
    if isinstance(error, OverrideParseException):
        return f"cannot understand {quote(error.override)}; special characters need quotes: key=\"'value'\""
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
