"""Writes a run's results so that a failure leaves the earlier ones as they were."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from pandas.api.types import is_numeric_dtype

from mortnet.data.readers.labels import FORMULA_SIGNS
from mortnet.errors import MortnetError

_STAGING = ".partial-"


@dataclass(frozen=True)
class Outputs:
    #: Where to write the files, which reach `out` when the run has succeeded.
    staging: Path
    #: This run's own folder of curves, written in place so that TensorBoard can follow it.
    curves: Path

    def table(self, name: str, table: pd.DataFrame) -> None:
        safe = {
            str(column): table[column].map(_as_text)
            for column in table
            if not is_numeric_dtype(table[column])
        }
        table.assign(**safe).to_csv(self.staging / name, index=False, lineterminator="\n")

    def names(self) -> list[str]:
        """Of the files written so far."""
        return sorted(file.name for file in self.staging.iterdir())

    def text(self, name: str, text: str) -> None:
        # A file name that is not valid Unicode must not cost the results.
        (self.staging / name).write_text(text, encoding="utf-8", errors="replace")


def _as_text(label: object) -> object:
    """An apostrophe keeps a spreadsheet from running a label as a formula. mortnet's reader drops it."""
    return f"'{label}" if isinstance(label, str) and label.startswith(FORMULA_SIGNS) else label


@contextmanager
def staged(out: Path, inputs: list[Path]) -> Iterator[Outputs]:
    """A place for the results, whose files replace those of `out` at the end, but never the `inputs`."""
    try:
        created = [folder for folder in (out / "tensorboard", out, *out.parents) if not folder.exists()]
        out.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=out))
        curves = (
            out / "tensorboard" / f"{time.strftime('%Y%m%d-%H%M%S')}-{staging.name.removeprefix(_STAGING)}"
        )
        try:
            yield (outputs := Outputs(staging, curves))
            _publish(outputs, out, inputs)
        except BaseException:
            shutil.rmtree(curves, ignore_errors=True)
            raise
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            for folder in created:
                with suppress(OSError):
                    folder.rmdir()
    except OSError as error:
        reason = "it is a file, not a folder" if out.is_file() else str(error.strerror or error).lower()
        raise MortnetError(f"cannot write the results to {out}: {reason}") from error


def remove_unfinished(out: Path) -> None:
    """What runs that were killed had written aside, in a folder that no other run is using."""
    for staging in out.glob(f"{_STAGING}*"):
        shutil.rmtree(staging, ignore_errors=True)


def _publish(outputs: Outputs, out: Path, inputs: list[Path]) -> None:
    """Move every file into `out`, or none: one that is open in a spreadsheet may refuse to be replaced."""
    staging, names = outputs.staging, outputs.names()
    for target in (out / name for name in names):
        if target.is_dir():
            raise MortnetError(f"cannot write {target}: a folder has that name")
        if target.exists() and any(target.samefile(source) for source in inputs):
            raise MortnetError(f"the results would overwrite the data file {target}; choose another out=")
    # The earlier files are copied aside, not moved, so that each name holds a whole file at every moment.
    earlier = staging / "earlier"
    earlier.mkdir()
    replaced = []
    try:
        for name in names:
            if (out / name).exists():
                shutil.copy2(out / name, earlier / name)
            (staging / name).replace(out / name)
            replaced.append(name)
    except BaseException:
        for name in replaced:
            if (earlier / name).exists():
                (earlier / name).replace(out / name)
            else:
                (out / name).unlink()
        raise
