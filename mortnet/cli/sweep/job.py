"""One job of a sweep, and `job.json`, by which a later run knows whether to do it again."""

import json
import shutil
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from hashlib import sha256
from importlib.resources import files
from pathlib import Path
from typing import Any

from mortnet.cli.arguments import as_typed
from mortnet.cli.job import Job
from mortnet.cli.outcome import Outcome
from mortnet.cli.publishing.ledger import JOB_RECORD
from mortnet.cli.publishing.outputs import recover, retire, staged
from mortnet.cli.publishing.switching import EARLIER
from mortnet.cli.tasks import write_results
from mortnet.core.registry import built_in, model_class, source_digest
from mortnet.files import as_path, check_format, digest_of, locked, noted_inputs, read_bytes, write_atomically
from mortnet.settings import catalogue

_FORMAT = "mortnet sweep job"
FORMAT_VERSION = 1
_LOCK = ".job.lock"


@dataclass(frozen=True)
class JobRecord:
    """The content of `job.json`."""

    #: The run of the sweep that last did the job, or found it done.
    run: str
    overrides: Sequence[str]
    #: Why it failed; empty if it did not.
    error: str = ""
    #: The digest of all that the results depend on.
    fingerprint: str = ""
    #: The digest of all that a score must share with another to be compared with it.
    contest: str = ""
    #: The fields of each `Result`.
    results: Sequence[Mapping[str, Any]] = ()
    warnings: Sequence[str] = ()
    #: The files that it read, and the digests of those that it wrote.
    inputs: Sequence[str] = ()
    outputs: Mapping[str, str] = field(default_factory=dict)


def read_record(folder: Path) -> JobRecord | None:
    """Return a job's record, or None if it is missing or damaged. A later release's record is refused."""
    path = folder / JOB_RECORD
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(content, dict) or "format_version" not in content:
        return None
    check_format(content, _FORMAT, FORMAT_VERSION, path)
    record: Any = content.get("record")
    return JobRecord(**record) if content.get("digest") == _digest(record) else None


def run_job(
    make: Callable[[], Job], folder: Path, blank: JobRecord, explain: Callable[[Exception], str | None]
) -> tuple[JobRecord, Outcome | None]:
    """Do the job unless it is done, and record how it went. There is an outcome only if it was done now.

    `explain` words the errors that a user can mend.
    """
    folder.mkdir(parents=True, exist_ok=True)
    # A cluster may still be running this job for a sweep whose command was killed.
    with locked(folder / _LOCK):
        earlier = read_record(folder)
        inputs = []
        try:
            job = make()
            inputs = job.inputs
            return _run_or_reuse(job, folder, blank, earlier)
        except Exception as error:  # Whatever goes wrong in one job, the others go on.
            if (message := explain(error)) is None:
                traceback.print_exc()
            record = replace(blank, error=message or f"{type(error).__name__}: {error}")
        with staged(folder, inputs) as outputs:
            _write(record, outputs.staging)
            retire(folder.parent, inputs)
        return record, None


def is_done(job: Job) -> bool:
    """Return whether `run_job` would find the job's results, and fit nothing."""
    fingerprint = _fingerprints(job)[0]
    return any(_record_of(fingerprint, place) for place in (job.out, *job.out.glob(f"{EARLIER}/*/")))


def _record_of(fingerprint: str, place: Path) -> JobRecord | None:
    """Return the record in a folder if it has this fingerprint and its files are intact."""
    record = read_record(place)
    if record is None or record.fingerprint != fingerprint:
        return None
    return record if record.outputs == _digests(place, [*record.outputs]) else None


def _run_or_reuse(
    job: Job, folder: Path, blank: JobRecord, earlier: JobRecord | None
) -> tuple[JobRecord, Outcome | None]:
    fingerprint, contest = _fingerprints(job)

    def done_in(place: Path) -> JobRecord | None:
        stored = _record_of(fingerprint, place)
        return stored and replace(stored, run=blank.run, overrides=blank.overrides)

    recover(folder)
    if record := done_in(folder):
        _write(record, folder)
        return record, None
    of_another = earlier is not None and as_typed(earlier.overrides) != as_typed(blank.overrides)
    with staged(folder, job.inputs, archive=of_another) as outputs:
        for place in sorted(folder.glob(f"{EARLIER}/*/")):
            if record := done_in(place):
                for name in record.outputs:
                    shutil.copy2(place / name, outputs.staging)
                outcome = None
                break
        else:
            outcome = write_results(job, outputs)
            record = replace(
                blank,
                fingerprint=fingerprint,
                contest=contest,
                results=[asdict(result) for result in outcome.results],
                warnings=outcome.warnings,
                inputs=[str(path) for path in job.inputs],
                outputs=_digests(outputs.staging, outputs.names()),
            )
        _write(record, outputs.staging)
        # An earlier sweep's table says nothing of these results.
        retire(folder.parent, job.inputs)
    return record, outcome and replace(outcome, lines=[*outputs.notes, *outcome.lines])


def _write(record: JobRecord, folder: Path) -> None:
    content = {"format": _FORMAT, "format_version": FORMAT_VERSION, "record": asdict(record)}
    text = json.dumps(content | {"digest": _digest(asdict(record))}, indent=1)
    write_atomically(folder / JOB_RECORD, text.encode())


def _fingerprints(job: Job) -> tuple[str, str]:
    """Return the digests `fingerprint` and `contest` of a job's record.

    The data count as they were read, and so with an exposure file that was found without being named.
    """
    if job.checkpoint:
        numbers = sha256(read_bytes(job.checkpoint)).hexdigest()
        about = ""
    elif job.task == "experience":
        about = repr((job.experience, job.reference))
        numbers = _digest(sorted(noted_inputs().values()))
    else:
        data = job.data
        given = [data, job.panel.reference] if job.reference else [data]
        tables = [table for each in given for table in getattr(each, "members", [each])]
        arrays = [part for each in tables for part in (each.rates, each.deaths, each.exposure, each.qx)]
        parts = [None if part is None else sha256(part.tobytes()).hexdigest() for part in arrays]
        numbers = _digest([asdict(data.axes), parts])
        about = repr((data.source, data.sex, data.notes, data.preparation, getattr(data, "labels", ())))
    scheme = job.backtesting["origins"] if job.task == "backtest" else job.scheme
    contest = _digest([job.task, numbers, job.forecasting["horizon"], scheme])
    specs = [entry.spec for entry in (*job.models, *([job.generator.model] if job.generator else ()))]
    others = [source_digest(model_class(spec.name)) for spec in specs if spec.name not in built_in()]
    others += [digest_of(as_path(file)) for file in (*job.setting_files, job.covariate_file) if file]
    # The tables of members' records lack their amounts, and those of a standard table its future.
    others += [digest_of(path) for path in job.inputs if job.experience or "year" in job.referring]
    return _digest([_code(), others, repr(replace(job, out=Path(), progress=False)), numbers, about]), contest


@cache
def _code() -> str:
    """Return a digest of mortnet's own source, since its version does not change with every edit."""
    folders = {Path(str(files("mortnet"))), catalogue.FOLDER}
    kinds = ("py", "yaml", "jinja", "js", "css")
    sources = {path for folder in folders for kind in kinds for path in folder.rglob(f"*.{kind}")}
    return _digest(sorted(sha256(path.read_bytes()).hexdigest() for path in sources))


def _digest(content: object) -> str:
    return sha256(json.dumps(content).encode()).hexdigest()


def _digests(folder: Path, names: Sequence[str]) -> dict[str, str]:
    present = (name for name in names if Path(name).name == name and (folder / name).is_file())
    return {name: digest_of(folder / name) for name in present}
