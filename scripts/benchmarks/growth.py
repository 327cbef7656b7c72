"""How time and memory grow when a table has ten times as many causes."""

import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mortnet as mn
from benchmarks.timing import timed

_TIMES = 10
_TASKS = ("read", "lc_svd", "lc", "coda", "adapt")


def enlarged(data: mn.MortalityData) -> pd.DataFrame:
    """Simulated copies of each cause, with Poisson deaths about its own and the same total rate."""
    table, random = data.to_frame(), np.random.default_rng(0)
    return pd.concat(
        table.assign(
            cause=table["cause"] + f" copy {copy}",
            deaths=random.poisson(table["deaths"]),
            exposure=_TIMES * table["exposure"],
        )
        for copy in range(_TIMES)
    )


def _run(task: str, file: Path) -> None:
    data = mn.read(file)
    if task != "read":
        mn.fit(task, data).forecast()


def _warm_up(task: str) -> None:
    if task != "read":
        mn.fit("lc_svd", mn.simulate())


def growth(files: Sequence[Path], reading: Mapping[str, Any], only: Sequence[str] = ()) -> pd.DataFrame:
    """Of reading the first file, and of reading, fitting and forecasting it with each model."""
    data, rows = mn.read(files[0], **reading), []
    with tempfile.TemporaryDirectory() as folder:
        sizes = Path(folder, "1.csv"), Path(folder, "10.csv")
        for table, file in zip((data.to_frame(), enlarged(data)), sizes, strict=True):
            table.to_csv(file, index=False)
        for task in only or _TASKS:
            small, large = (
                timed(partial(_run, task, file), warm_up=partial(_warm_up, task)) for file in sizes
            )
            seconds = small.cpu_seconds, large.cpu_seconds
            rows.append((task, *seconds, seconds[1] / seconds[0], small.peak_megabytes, large.peak_megabytes))
    return pd.DataFrame(rows, columns=["task", "cpu_s", "cpu_s_x10", "growth", "peak_mb", "peak_mb_x10"])
