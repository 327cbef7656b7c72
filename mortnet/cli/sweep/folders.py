"""A folder as data: each population in it is a job of a sweep."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mortnet
from mortnet.cli.arguments import quoted_path
from mortnet.cli.free_keys import with_own_words
from mortnet.cli.member_keys import for_tables
from mortnet.data.readers.folders import every_pattern, matching, pattern_choices
from mortnet.errors import MortnetError, MortnetWarning, SeveralSexesError, counted, listing
from mortnet.files import as_path
from mortnet.settings import catalogue

# Hydra sweeps each key apart, so a file and its sex travel as one value.
_POPULATION = re.compile(r"data=\{path:(.*?)(?:,sex:(\w+))?\}", re.DOTALL)


def check_data_named(files: object, named: bool) -> None:
    """Refuse to run on the simulated population if the config says which files it wants."""
    if not named and files != catalogue.main_config()["data"]["files"]:
        raise MortnetError(
            f"this run needs data; name a file, or a folder with {every_pattern(pattern_choices(files))}"
        )


def sweep_of(data: Mapping[str, Any], sex_is_swept: bool, out: Path) -> tuple[str, str]:
    """Return the override that sweeps the folder `data.path`, and a line that says what the folder holds."""
    reading = for_tables(with_own_words(data))
    folder = as_path(reading.pop("path"))
    choices = pattern_choices(reading.pop("files"))
    if reading.pop("exposure") is not None:
        raise MortnetError(
            f"{folder} is a folder, in which exposures are found beside their deaths; name none"
        )
    if out.resolve() == folder.resolve():
        raise MortnetError(f"results in {folder} itself would be taken for data; choose another out=")
    patterns, paths = matching(folder, choices)
    values = []
    for path in paths:
        both = not (sex_is_swept or reading["sex"] or reading["by"]) and _has_several_sexes(path, reading)
        sexes = (",sex:female", ",sex:male") if both else ("",)
        values += [f"{{path:{quoted_path(str(path))}{sex}}}" for sex in sexes]
    contents = (
        f"{counted(len(values), 'population')} in {counted(len(paths), 'file')} like {listing(patterns)}"
    )
    return f"data={','.join(values)}", f"{folder}: {contents}"


def spelled_out(overrides: Sequence[str]) -> list[str]:
    """Return a job's overrides, with its population as the keys that a user would type."""
    words = []
    for override in overrides:
        if match := _POPULATION.fullmatch(override):
            words += [f"data.path={match[1]}", *([f"data.sex={match[2]}"] if match[2] else [])]
        else:
            words.append(override)
    return words


def _has_several_sexes(path: Path, reading: Mapping[str, Any]) -> bool:
    """Return whether a file holds several sexes. Any other fault of the file is for its job to record."""
    try:
        with warnings.catch_warnings(action="ignore", category=MortnetWarning):
            mortnet.read(path, **reading)
    except MortnetError as error:
        return isinstance(error, SeveralSexesError)
    return False
