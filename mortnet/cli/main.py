"""The entry point: runs Hydra, and turns what the user can mend into a short message."""

import math
import os
import re
import sys
import uuid
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mortnet._version import __version__
from mortnet.cli.arguments import as_typed, to_hydra
from mortnet.cli.messages import MENDABLE, Refused, explain_if_mendable, say, tell, tell_error
from mortnet.cli.model_configs import store_models
from mortnet.cli.sweep.folders import spelled_out
from mortnet.cli.sweep.start import SWEEP, Sweep, follows
from mortnet.cli.usage import usage
from mortnet.core import registry
from mortnet.errors import MortnetError, MortnetWarning
from mortnet.files import noting_inputs
from mortnet.settings.rules import unknown

_USER_ERROR = 2
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if {"-h", "--help"} & set(words):
        print(usage())
        return 0
    if "--version" in words:
        print(f"mortnet {__version__}")
        return 0
    run = uuid.uuid4().hex
    registered = dict(registry.REGISTERED)

    def task(config: DictConfig) -> float | None:
        # A launcher's worker has not run the script that registered them.
        for name, cls in registered.items():
            registry.register(name)(cls)
        return _run(config, run)

    SWEEP.set(sweep := Sweep(ExitStack()))
    try:
        try:
            overrides = to_hydra(words)
            store_models(overrides, only_named=arguments is None)
            with _hydra_command_line(overrides):
                hydra.main(config_path="pkg://mortnet.conf", config_name="config", version_base="1.3")(task)()
        except Exception as error:
            if sweep.folder is None or isinstance(error, MENDABLE):
                raise
            # Jobs record their own errors, so the launcher has failed. What was found is still worth a table.
            _end_sweep(sweep.folder, run, finished=False)
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise MortnetError(
                f"the sweep is unfinished; once this cause is mended, it goes on if run again: {reason}"
            ) from error
        return _end_sweep(sweep.folder, run, finished=True)
    except Refused:
        return _USER_ERROR
    except MENDABLE as error:
        tell_error(error, words)
        return _USER_ERROR
    except KeyboardInterrupt:
        say("mortnet: interrupted", sys.stderr)
        return _INTERRUPTED
    finally:
        sweep.held.close()


def _run(config: DictConfig, run: str) -> float | None:
    """Run one job, and return its score for a sweeper that optimises it.

    `run` tells this sweep's jobs from those that an earlier one left in the folder.
    """
    from mortnet.cli.job import Job, make_job
    from mortnet.cli.outcome import Outcome
    from mortnet.cli.run_record import repeat
    from mortnet.cli.sweep.job import JobRecord, is_done, run_job
    from mortnet.cli.tasks import follow, run_task

    hydra_config = HydraConfig.get()
    overrides = spelled_out(hydra_config.overrides.task)

    def values() -> Any:
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)

    def make(folder: Path | None) -> Job:
        return make_job(values(), overrides, folder, _model_config)

    def run_one() -> Outcome:
        if config.task != "repeat":
            return run_task(make(None))
        typed = [override.lstrip("+").partition("=")[0] for override in overrides]
        return repeat(
            values(), typed, lambda keys, words: run_task(make_job(keys, words, None, _model_config))
        )

    # Warnings are told with the results, so that an error stands alone.
    with warnings.catch_warnings(), noting_inputs():
        warnings.simplefilter("ignore", MortnetWarning)
        swept = hydra_config.mode == RunMode.MULTIRUN
        if follows(config):
            job = make(Path(hydra_config.sweep.dir) / str(hydra_config.job.num) if swept else None)
            if not (swept and is_done(job)):
                follow(job)
            return None
        if not swept:
            try:
                done = run_one()
                tell(done.lines, done.warnings)
                return _least(result.score for result in done.results)
            except MENDABLE as error:
                tell_error(error)
                raise Refused from error
        number = hydra_config.job.num
        folder = Path(hydra_config.sweep.dir) / str(number)
        record, outcome = run_job(
            partial(make, folder), folder, JobRecord(run, overrides), explain_if_mendable
        )
    say(f"job {number}: {' '.join(as_typed(overrides))}", sys.stdout)
    if record.error:
        say(f"mortnet: error in job {number}: {record.error}", sys.stderr)
    elif outcome:
        tell(outcome.lines, outcome.warnings)
    else:
        tell([("skipped", f"its results in {folder} are up to date")])
    return math.inf if record.error else _least(result.get("score") for result in record.results)


def _least(scores: Iterable[float | None]) -> float | None:
    return min((score for score in scores if score is not None), default=None)


def _end_sweep(folder: Path | None, run: str, *, finished: bool) -> int:
    """Write the table if this was a sweep, and return the exit status."""
    if folder is None:
        return 0
    from mortnet.cli.sweep.table import merge

    lines, failed = merge(folder, run, finished=finished)
    tell(lines)
    return _USER_ERROR if failed else 0


def _model_config(name: str) -> Any:
    if not re.fullmatch(r"[\w./-]+", name):
        raise unknown("model", name, registry.model_names())
    store_models([name], only_named=True)
    return OmegaConf.to_container(hydra.compose("config", [f"model='{name}'"]).model, resolve=True)


@contextmanager
def _hydra_command_line(words: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and raises its errors in place of printing them only under this variable."""
    argv = sys.argv
    full_error = os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = ["mortnet", *words]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error
