"""`run.yaml`: every key of a run and a digest of each file, from which the task `repeat` runs it again."""

import os
import platform
from collections.abc import Callable, Mapping, Sequence
from contextlib import chdir
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

import mortnet
from mortnet.cli.job import Job
from mortnet.cli.outcome import Outcome
from mortnet.cli.publishing.outputs import Outputs
from mortnet.errors import MortnetError, counted, listing
from mortnet.files import VALUATION, as_path, check_format, digest_of, noted_inputs, noting_inputs, read_bytes
from mortnet.notices import Notice
from mortnet.settings.catalogue import main_config

RUN_RECORD = "run.yaml"
_FORMAT = "mortnet run"
FORMAT_VERSION = 1
_REPEATED = "repeated"
_LIBRARIES = ("torch", "numpy", "pandas")
# The other results hold the seconds that the run took.
_COMPARED = (".csv", ".parquet", ".xml")
_OWN_KEYS = ("task", "data.path", "out")
_PACKAGE = Path(mortnet.__file__).parent


def write_record(job: Job, outputs: Outputs) -> None:
    """Write the record beside the results, which must all be there."""
    inputs = {str(path): digest_of(path) for path in job.inputs if path.is_file()}
    inputs |= {
        path: digest for path, digest in noted_inputs().items() if not Path(path).is_relative_to(_PACKAGE)
    }
    content = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": _versions(),
        "started_in": _relative(Path.cwd(), job.out),
        "overrides": [*job.overrides],
        "inputs": dict(sorted(inputs.items())),
        "results": _result_digests(outputs.staging),
        "keys": {key: value for key, value in job.config.items() if key != "out"},
    }
    outputs.text(RUN_RECORD, yaml.safe_dump(content, sort_keys=False))


def repeat(
    config: Mapping[str, Any],
    typed: Sequence[str],
    run: Callable[[dict[str, Any], Sequence[str]], Outcome],
) -> Outcome:
    """Run a record again if its inputs are as they were, and say whether the results are too.

    Args:
        config: The keys of the command `repeat`, of which it has `typed` some.
        run: Runs a config with its overrides.
    """
    if extra := [key for key in typed if key not in _OWN_KEYS]:
        raise MortnetError(f"repeat takes its keys from the record; leave out {extra[0]}")
    if not isinstance(given := config["data"]["path"], str):
        raise MortnetError(f"repeat needs the {RUN_RECORD} of one run, or its folder")
    path = as_path(given) / RUN_RECORD if as_path(given).is_dir() else as_path(given)
    record = _read_record(path)
    out = as_path(config["out"] if "out" in typed else _REPEATED).absolute()
    if out.resolve() == path.parent.resolve():
        raise MortnetError(f"the results would replace those in {path.parent}; choose another out=")
    with chdir(_folder_with_inputs(record, path)), noting_inputs():
        keys = _with_defaults(record["keys"], main_config()) | {"out": _relative(out, Path.cwd())}
        outcome = run(keys, record["overrides"])
    repeated = _read_record(out / RUN_RECORD)
    sentence, notices = _comparison(record, repeated)
    lines = [line for line in outcome.lines if line[0] != "report"]
    lines += [("repeated", f"{sentence}; see {_relative(out, Path.cwd())}")]
    return replace(outcome, lines=lines, warnings=[*outcome.warnings, *notices])


def _versions() -> dict[str, str]:
    of_libraries = {name: version(name) for name in _LIBRARIES}
    return {"mortnet": mortnet.__version__, "python": platform.python_version(), **of_libraries}


def _relative(path: Path, start: Path) -> str:
    try:
        return os.path.relpath(path, start)
    except ValueError:  # On Windows, the two may be on different drives.
        return str(path.absolute())


def _result_digests(folder: Path) -> dict[str, str]:
    files = (file for file in sorted(folder.iterdir()) if file.suffix in _COMPARED or file.name == VALUATION)
    return {file.name: digest_of(file) for file in files}


def _read_record(path: Path) -> dict[str, Any]:
    text = read_bytes(path)
    try:
        record = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError) as error:
        raise MortnetError(f"{path} is not a {_FORMAT} file") from error
    check_format(record, _FORMAT, FORMAT_VERSION, path)
    kinds = {
        "versions": dict,
        "started_in": str,
        "overrides": list,
        "inputs": dict,
        "results": dict,
        "keys": dict,
    }
    if wrong := [name for name, kind in kinds.items() if not isinstance(record.get(name), kind)]:
        raise MortnetError(f"{path} is damaged: it has no valid {wrong[0]}")
    # A record may come from someone else, and Hydra would import and call whatever this key names.
    if "_target_" in repr(record["keys"].get("trainer")):
        raise MortnetError(
            f"{path} names code to run under trainer; read its overrides, and give them yourself"
        )
    return record


def _folder_with_inputs(record: Mapping[str, Any], path: Path) -> Path:
    """Return the folder that the run was started in, or else this one, if it has the inputs unchanged."""

    def faults(folder: Path) -> list[str]:
        files = {name: folder / as_path(str(name)) for name in record["inputs"]}
        return [
            f"{name} has changed" if file.is_file() else f"{name} is missing"
            for name, file in files.items()
            if not file.is_file() or digest_of(file) != record["inputs"][name]
        ]

    folders = [folder for folder in (path.parent / record["started_in"], Path.cwd()) if folder.is_dir()]
    found, folder = min(((faults(folder), folder) for folder in folders), key=lambda pair: len(pair[0]))
    if found:
        raise MortnetError(f"the run of {path} cannot be repeated: {', '.join(found)}")
    return folder


def _with_defaults(keys: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Add the keys that a later release has brought."""
    filled = {key: value for key, value in defaults.items() if key not in ("defaults", "hydra")} | dict(keys)
    for key, own in keys.items():
        if isinstance(own, dict) and isinstance(defaults.get(key), dict):
            filled[key] = _with_defaults(own, defaults[key])
    return filled


def _comparison(record: Mapping[str, Any], repeated: Mapping[str, Any]) -> tuple[str, list[Notice]]:
    """Say whether the results are those of the record, and warn of any that are not."""
    differing = [
        name for name, digest in record["results"].items() if repeated["results"].get(name) != digest
    ]
    inputs = f"the {counted(len(record['inputs']), 'input')} had not changed"
    if not differing:
        return (
            f"{inputs}, and the {counted(len(record['results']), 'result')} are the same to the last digit",
            [],
        )
    reasons = [
        f"{name} was {own}, and is {repeated['versions'].get(name)}"
        for name, own in record["versions"].items()
        if own != repeated["versions"].get(name)
    ]
    reasons += [f"{name} was not read then" for name in repeated["inputs"] if name not in record["inputs"]]
    reason = "; ".join(reasons) or "another kind of processor may round the last digits differently"
    notice = Notice(
        "not_repeated", f"these results differ from the record's: {listing(differing)} ({reason})"
    )
    return f"{inputs}, but {len(differing)} of the {len(record['results'])} results differ", [notice]
