"""A command on a busy machine: a copy for each core, with no thread setting, beside one on one thread."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.timing import cpu_clock

_ROUNDS = 3
_SETTINGS = ("OMP_", "MKL_", "OPENBLAS_", "GOMP_", "KMP_")
_QUESTIONS = ("horizon=50", "annuity.age=65", "annuity.interest=0.03")
_SCRIPT = (
    "import sys, mortnet as mn; data = mn.read(sys.argv[1], sex=sys.argv[2] or None); "
    "mn.fit('auto', data).forecast(50).annuity(65, 0.03)"
)


def busy(files: Sequence[Path], reading: Mapping[str, Any]) -> pd.DataFrame:
    """Return each copy's CPU and wall time, as multiples of the one copy's, in the median of some rounds."""
    unset = {name: value for name, value in os.environ.items() if not name.startswith(_SETTINGS)}
    copies, rows = os.cpu_count() or 1, []
    for file in files:
        path, sex = str(file.resolve()), reading["sex"]
        programs = {
            "command": ["-m", "mortnet", "forecast", path, f"data.sex={sex or 'null'}", *_QUESTIONS],
            "library": ["-c", _SCRIPT, path, sex or ""],
        }
        for _ in range(_ROUNDS):
            for program, words in programs.items():
                cpu, wall = _seconds(words, unset | {"OMP_NUM_THREADS": "1"}, 1)
                busy_cpu, busy_wall = _seconds(words, unset, copies)
                rows.append((file.name, program, copies, wall, busy_cpu / cpu, busy_wall / wall))
    table = pd.DataFrame(rows, columns=["file", "program", "copies", "alone_s", "cpu_ratio", "wall_ratio"])
    return table.groupby(["file", "program"], as_index=False).median()


def _seconds(words: Sequence[str], environment: Mapping[str, str], copies: int) -> tuple[float, float]:
    """Run copies of Python at once. Return their mean CPU time, and the wall time until all have ended."""
    with tempfile.TemporaryDirectory() as scratch:
        folders = [tempfile.mkdtemp(dir=scratch) for _ in range(copies)]
        cpu, wall = cpu_clock(), time.perf_counter()
        running = [
            subprocess.Popen(
                [sys.executable, "-W", "ignore", *words],
                cwd=folder,
                env=environment,
                stdout=subprocess.DEVNULL,
            )
            for folder in folders
        ]
        for process in running:
            if process.wait():
                raise subprocess.CalledProcessError(process.returncode, process.args)
        return (cpu_clock() - cpu) / copies, time.perf_counter() - wall
