"""The rows of the speed table for whole commands, each beside Python's import of Lightning."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.counties import simulated_counties
from benchmarks.race import Peer, Task
from benchmarks.speed_values import LIVES, simulated_book
from benchmarks.timing import Call

# The command may take this many times as long as the import: for one population, and for the districts.
_MOST, _MOST_FOR_DISTRICTS = 1.6, 4
_MOST_FOR_BOOK = 1.25
_COUNTIES = 3100


def _python(*words: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([sys.executable, *words], check=True, cwd=scratch, capture_output=True)


def _forecast(file: Path, *keys: str) -> Call:
    return partial(_python, "-m", "mortnet", "forecast", str(file.resolve()), *keys)


def _command(name: str, call: Call, most: float = _MOST) -> Task:
    peer = Peer.in_python("import lightning", 1 / most, partial(_python, "-c", "import lightning"), "")
    return Task(name, call, None, [peer])


def national(file: Path) -> Iterator[Task]:
    keys = "data.sex=male", "horizon=50", "annuity.age=65", "annuity.interest=0.03"
    yield _command("The command, all causes", _forecast(file, *keys))


def book(file: Path) -> Iterator[Task]:
    """Yield the command with a book of lives, beside the same command with one annuity."""
    annuity = _forecast(file, "data.sex=male", "annuity.age=65", "annuity.interest=0.03")
    with tempfile.TemporaryDirectory() as folder:
        simulated_book(LIVES).round(3).to_csv(path := Path(folder, "book.csv"), index=False)
        call = _forecast(file, "data.sex=male", f"portfolio.path={path}", "portfolio.interest=0.03")
        peer = Peer.in_python("with one annuity", 1 / _MOST_FOR_BOOK, annuity, "")
        yield Task(f"The command, a book of {LIVES:,} lives", call, None, [peer])


def by_cause(file: Path) -> Iterator[Task]:
    yield _command("The command, by cause", _forecast(file, "data.sex=male", "horizon=20"))


def districts(file: Path) -> Iterator[Task]:
    yield _command(
        "The command, districts by sex", _forecast(file, "data.by=[region,sex]"), _MOST_FOR_DISTRICTS
    )


def counties(_: Path) -> Iterator[Task]:
    """Yield the command on simulated counties, with a tenth of them as the usual size."""
    with tempfile.TemporaryDirectory() as folder:
        calls = []
        for count in (_COUNTIES // 10, _COUNTIES):
            file = Path(folder, f"{count}.csv")
            simulated_counties(count).to_csv(file, index=False)
            calls.append(_forecast(file, "data.by=[county,sex]"))
        yield Task(f"The command, {_COUNTIES // 10} simulated counties by sex", calls[0], calls[1])
