"""One job of a sweep, and `job.json`, by which a later run knows whether to do it again."""

import json
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from hashlib import file_digest, sha256
from importlib.resources import files
from pathlib import Path
from typing import Any

from mortnet.cli.job import Job
from mortnet.cli.outcome import Outcome
from mortnet.cli.outputs import remove_unfinished
from mortnet.cli.tasks import run_task
from mortnet.files import check_format, read_bytes, write_atomically

_FORMAT = "mortnet sweep job"
FORMAT_VERSION = 1
_NAME = "job.json"


@dataclass(frozen=True)
class Record:
    #: The run of the sweep that last did the job, or found it done.
    run: str
    overrides: Sequence[str]
    #: Why it failed; empty if it did not.
    error: str = ""
    #: Of all that the results depend on, and of all that a score must share with another to be compared.
    fingerprint: str = ""
    contest: str = ""
    #: The fields of each `Result`.
    results: Sequence[Mapping[str, Any]] = ()
    warnings: Sequence[str] = ()
    #: The files that it read, and the digests of those that jobs have written in its folder.
    inputs: Sequence[str] = ()
    outputs: Mapping[str, str] = field(default_factory=dict)


def read_record(folder: Path) -> Record | None:
    """None if there is none, or only a damaged one. That of a later release is refused."""
    path = folder / _NAME
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(content, dict) or "format_version" not in content:
        return None
    check_format(content, _FORMAT, FORMAT_VERSION, path)
    record: Any = content.get("record")
    return Record(**record) if content.get("digest") == _digest(record) else None


def run_job(
    make: Callable[[], Job], folder: Path, blank: Record, explain: Callable[[Exception], str | None]
) -> tuple[Record, Outcome | None]:
    """Do the job unless it is done, and record how it went. There is an outcome only if it was done now.

    `explain` words the errors that a user can mend.
    """
    earlier, outcome = read_record(folder) or blank, None
    try:
        job = make()
        fingerprint, contest = _fingerprints(job)
        if fingerprint == earlier.fingerprint and earlier.outputs == _digests(folder, [*earlier.outputs]):
            record = replace(earlier, run=blank.run, overrides=blank.overrides)
        else:
            remove_unfinished(folder)
            outcome = run_task(job)
            _remove_stale(folder, earlier, outcome.files, job.inputs)
            record = replace(
                blank,
                fingerprint=fingerprint,
                contest=contest,
                results=[asdict(result) for result in outcome.results],
                warnings=outcome.warnings,
                inputs=[str(path) for path in job.inputs],
                outputs=_digests(folder, outcome.files),
            )
    except Exception as error:  # Whatever goes wrong in one job, the others go on.
        if (message := explain(error)) is None:
            traceback.print_exc()
        record = replace(blank, error=message or f"{type(error).__name__}: {error}", outputs=earlier.outputs)
    content = {"format": _FORMAT, "format_version": FORMAT_VERSION, "record": asdict(record)}
    write_atomically(
        folder / _NAME, json.dumps(content | {"digest": _digest(asdict(record))}, indent=1).encode()
    )
    return record, outcome


def _fingerprints(job: Job) -> tuple[str, str]:
    """The data count as they were read, and so with an exposure file that was found unnamed."""
    if job.checkpoint:
        numbers, about = sha256(read_bytes(job.checkpoint)).hexdigest(), ""
    else:
        data = job.data
        arrays = (data.rates, data.deaths, data.exposure, data._dying)
        parts = [None if part is None else sha256(part.tobytes()).hexdigest() for part in arrays]
        numbers, about = (
            _digest([asdict(data._axes), parts]),
            repr((data.source, data.sex, data.notes, data.preparation)),
        )
    scheme = job.backtesting["origins"] if job.task == "backtest" else job.scheme
    contest = _digest([job.task, numbers, job.forecasting["horizon"], scheme])
    return _digest([_code(), repr(replace(job, out=Path(), progress=False)), numbers, about]), contest


@cache
def _code() -> str:
    """Of mortnet itself, whose version does not change with every edit."""
    folders = {Path(str(files(package))) for package in ("mortnet", "mortnet.conf")}
    sources = {
        path for folder in folders for kind in ("py", "yaml", "jinja") for path in folder.rglob(f"*.{kind}")
    }
    return _digest(sorted(sha256(path.read_bytes()).hexdigest() for path in sources))


def _digest(content: object) -> str:
    return sha256(json.dumps(content).encode()).hexdigest()


def _digests(folder: Path, names: Sequence[str]) -> dict[str, str]:
    found = {}
    for path in (folder / name for name in names if Path(name).name == name and (folder / name).is_file()):
        with path.open("rb") as stream:
            found[path.name] = file_digest(stream, "sha256").hexdigest()
    return found


def _remove_stale(folder: Path, earlier: Record, kept: Sequence[str], inputs: Sequence[Path]) -> None:
    """An earlier job's files would pass for this one's. Any that was edited since, or is read now, stays."""
    for name, digest in _digests(folder, [name for name in earlier.outputs if name not in kept]).items():
        if digest == earlier.outputs[name] and not any(map((folder / name).samefile, inputs)):
            (folder / name).unlink()
