"""The files of data in a folder, and the names of the populations in them."""

import os.path
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import product, takewhile
from pathlib import Path
from typing import Any

from mortnet.errors import MortnetError

# These files mark the output folder of a sweep, a forecast or a backtest.
_RESULTS = {"multirun.yaml", "model.ckpt", "scores_by_origin.csv"}


def every_pattern(choices: list[list[str]]) -> str:
    return " or ".join(pattern for patterns in choices for pattern in patterns)


def pattern_choices(files: object) -> list[list[str]]:
    """Return `data.files` as alternatives, each of which is a list of patterns."""
    listed: list[Any] = files if isinstance(files, list) else [files]
    choices = [choice if isinstance(choice, list) else [choice] for choice in listed]
    if not choices or not all(choice and all(isinstance(one, str) for one in choice) for choice in choices):
        raise MortnetError("data.files must be a pattern such as '*.csv', or a list of them")
    return choices


def matching(folder: Path, choices: list[list[str]]) -> tuple[list[str], list[Path]]:
    """Return the first choice of patterns that matches any files, and those files.

    A pattern sees the folder's own name, and ignores case.
    """

    def refuse(error: OSError) -> None:
        raise error

    names: dict[Path, str] = {}
    seen: set[Path] = set()
    for parent, inner, files in os.walk(folder, onerror=refuse, followlinks=True):
        # Results are not data, and a link may lead back to where it stands.
        if (place := Path(parent).resolve()) in seen or (seen and _RESULTS & set(files)):
            inner.clear()
            continue
        seen.add(place)
        inner[:] = sorted(name for name in inner if not name.startswith("."))
        for path in (Path(parent, name) for name in files if not name.startswith(".")):
            names[path] = (folder.resolve().name / path.relative_to(folder)).as_posix().lower()
    for ending, patterns in product(("", ".gz"), choices):
        wanted = [f"*/{pattern.lower()}{ending}" for pattern in patterns]
        if paths := [
            path for path, name in names.items() if any(fnmatchcase(f"/{name}", one) for one in wanted)
        ]:
            return patterns, sorted(paths)
    raise MortnetError(
        f"no file in {folder} is named like {every_pattern(choices)}; name a file, or set data.files"
    )


def names_of(paths: Sequence[Path]) -> list[str]:
    """Name files by the words in which their paths differ: SWE for SWE/Deaths.txt or SWE.Deaths.txt."""
    if len(paths) == 1:
        return [paths[0].absolute().parent.name]
    words = [re.findall(r"[^\W_]+|[\W_]+", path.absolute().as_posix()) for path in paths]
    start, end = (
        len(list(takewhile(lambda column: len(set(column)) == 1, zip(*each, strict=False))))
        for each in (words, [each[::-1] for each in words])
    )
    return [
        "".join(each[start : len(each) - end]) or path.name for each, path in zip(words, paths, strict=True)
    ]
