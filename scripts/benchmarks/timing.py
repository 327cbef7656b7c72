"""Times a call in a process of its own, so that its threads and its peak memory are its own."""

import os
import re
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

_REPEATS = 5

#: Of the speed table.
Row = dict[str, Any]


@dataclass(frozen=True)
class Timing:
    """Medians of several calls, after one that pays for the imports."""

    cpu_seconds: float
    wall_seconds: float
    peak_megabytes: float


def thread_limits(threads: int) -> dict[str, str]:
    return dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))


def timed(
    call: Callable[[], object], threads: int = 1, warm_up: Callable[[], object] | None = None
) -> Timing:
    """With a `warm_up` to pay for the imports, the call is a long one and is made only once."""
    with patch.dict(os.environ, thread_limits(threads)), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, call, warm_up).result()


def ours(task: str, call: Callable[[], object]) -> Row:
    one, two = timed(call), timed(call, threads=2)
    return {
        "task": task,
        "cpu_s": one.cpu_seconds,
        "wall_s_2_threads": two.wall_seconds,
        "peak_mb": one.peak_megabytes,
    }


def _measure(call: Callable[[], object], warm_up: Callable[[], object] | None) -> Timing:
    warnings.simplefilter("ignore")
    (warm_up or call)()
    cpu, wall = [], []
    for _ in range(1 if warm_up else _REPEATS):
        cpu_start, wall_start = time.process_time(), time.perf_counter()
        call()
        cpu.append(time.process_time() - cpu_start)
        wall.append(time.perf_counter() - wall_start)
    return Timing(statistics.median(cpu), statistics.median(wall), _peak_megabytes())


def _peak_megabytes() -> float:
    # On Linux getrusage would report the parent's peak, if that is higher.
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return int(found[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
