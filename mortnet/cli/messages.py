"""What the command prints, and what it says of an error that the user can mend."""

import re
import sys
from collections.abc import Sequence
from typing import TextIO

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from mortnet.cli.config_keys import likely_key
from mortnet.core.registry import model_names
from mortnet.errors import MortnetError, quote
from mortnet.settings.rules import unknown

MENDABLE = (MortnetError, HydraException, OmegaConfBaseException, yaml.YAMLError, OSError)
_EXTRAS = {
    "hydra/launcher/joblib": "joblib",
    "hydra/sweeper/optuna": "optuna",
    "hydra/launcher/submitit_slurm": "submitit",
    "hydra/launcher/submitit_local": "submitit",
}


class Refused(BaseException):
    """An error has been told. Hydra would add a line of its own to an Exception, or carry on after it."""


def say(line: str, stream: TextIO) -> None:
    """Print one line, whatever control characters or foreign letters the user's labels hold."""
    encoding = stream.encoding or "utf-8"
    printable = "".join(character if character.isprintable() else " " for character in line)
    print(printable.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def tell(lines: Sequence[tuple[str, str]], warnings: Sequence[str] = ()) -> None:
    for message in warnings:
        say(f"warning: {message}", sys.stderr)
    for label, text in lines:
        say(f"{label:<10}{text}", sys.stdout)


def tell_error(error: Exception, words: Sequence[str] = ()) -> None:
    """Print an error. The command's `words` show the model whose settings a key may be meant for."""
    say(f"mortnet: error: {_explain(error, words)}", sys.stderr)


def explain_if_mendable(error: Exception) -> str | None:
    return _explain(error) if isinstance(error, MENDABLE) else None


def _explain(error: Exception, words: Sequence[str] = ()) -> str:
    if isinstance(error, MortnetError):
        return str(error)
    if isinstance(error, OverrideParseException):
        return f"cannot understand {quote(error.override)}; special characters need quotes: key=\"'value'\""
    if isinstance(error, MissingConfigException) and (extra := _EXTRAS.get(str(error.missing_cfg_file))):
        kind = str(error.missing_cfg_file).split("/")[1]
        return f"this {kind} is an extra; install it with pip install 'mortnet[{extra}]'"
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return str(
            unknown(group, name, sorted({*error.options, *(model_names() if group == "model" else ())}))
        )
    if isinstance(error, OSError):
        return f"{error.filename or 'cannot go on'}: {str(error.strerror or error).lower()}"
    if isinstance(error, yaml.YAMLError):
        return f"a config is not valid YAML: {' '.join(str(error).split())}"
    first = str(error).strip().splitlines()[0]
    if key := re.match(r"Could not override '([^']*)'", first):
        advice = "--cfg job lists the keys"
        if likely := likely_key(key[1], words):
            advice = f"did you mean {likely}?"
        elif key[1].startswith("model.grid."):
            advice = f"+{key[1]}=... adds an axis"
        elif key[1].startswith("model."):
            advice = f"the chosen model has no such setting; {advice}"
        return f"unknown key {quote(key[1])}; {advice}"
    if sweep := re.match(r"Ambiguous value for argument '(.*)'", first):
        return f"{sweep[1]} has several values; add -m to sweep over them, or write a list as [a,b]"
    return first
