"""Where a run writes its results: aside at first, and into their folder once it has succeeded."""

import shutil
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from mortnet.cli.describe import Lines
from mortnet.cli.publishing.ledger import Replacement
from mortnet.cli.publishing.switching import STAGING, Staging
from mortnet.errors import FileError
from mortnet.files import locked

_FOLDER_LOCK = ".publishing.lock"
_RUN_LOCK = "running.lock"


@dataclass(frozen=True)
class Outputs:
    """The files of a run that is under way."""

    #: Where to write the files, which reach `out` when the run has succeeded.
    staging: Path
    #: This run's own folder of curves, written in place so that TensorBoard can follow it.
    curves: Path
    #: What became of an earlier run's files. It is filled in once the new ones have reached `out`.
    notes: Lines = field(default_factory=list)

    def names(self) -> list[str]:
        """Return the names of the files written so far."""
        return sorted(file.name for file in self.staging.iterdir())

    def text(self, name: str, text: str) -> None:
        """Write a text file of this name."""
        # A file name that is not valid Unicode must not cost the results.
        (self.staging / name).write_text(text, encoding="utf-8", errors="replace")


@contextmanager
def staged(
    out: Path, inputs: Sequence[Path], *, beside: bool = False, archive: bool = False
) -> Iterator[Outputs]:
    """Yield a place for results that then replace those in `out`, or stand `beside` them.

    The `inputs` are never touched.

    With `archive`, the earlier results are kept even if each of them is replaced.
    """
    try:
        with ExitStack() as stack:
            created = [folder for folder in (out / "tensorboard", out, *out.parents) if not folder.exists()]
            stack.callback(_remove_empty, created)
            out.mkdir(parents=True, exist_ok=True)
            staging = Staging(out, f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:8]}")
            stack.callback(_finish, staging)
            with locked(out / _FOLDER_LOCK):
                _settle_abandoned(out)
                staging.new.mkdir(parents=True)
                stack.enter_context(locked(staging.folder / _RUN_LOCK))
            outputs = Outputs(staging.new, out / "tensorboard" / staging.run)
            try:
                yield outputs
                with locked(out / _FOLDER_LOCK):
                    _settle_abandoned(out)
                    plan = Replacement.plan(staging, inputs, beside=beside, archive=archive)
                    staging.switch(plan.retired, plan.archived)
            except BaseException:
                shutil.rmtree(outputs.curves, ignore_errors=True)
                raise
            outputs.notes.extend(plan.notes)
    except OSError as error:
        reason = "it is a file, not a folder" if out.is_file() else str(error.strerror or error).lower()
        raise FileError(f"cannot write the results to {out}: {reason}") from error


def retire(out: Path, inputs: Sequence[Path]) -> Lines:
    """Move a folder's results out of the way, as they no longer hold, and return the lines that say so."""
    with staged(out, inputs) as outputs:
        pass
    return outputs.notes


def recover(out: Path) -> None:
    """Leave real files in a folder in which a run was killed."""
    with locked(out / _FOLDER_LOCK):
        _settle_abandoned(out)


def _settle_abandoned(out: Path) -> None:
    """Finish or undo what runs that were killed had begun. A run that lives holds its lock."""
    for folder in filter(Path.is_dir, out.glob(f"{STAGING}*")):
        with suppress(TimeoutError):
            with locked(folder / _RUN_LOCK, wait=False):
                staging = Staging(out, folder.name.removeprefix(STAGING))
                staging.settle()
            staging.remove()


def _finish(staging: Staging) -> None:
    with locked(staging.out / _FOLDER_LOCK):
        staging.remove()


def _remove_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
