"""mortnet's public calls beside their peers: one thread, CPU seconds, the same input and accuracy."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from benchmarks import speed_gapc, speed_tensor
from benchmarks.timing import Row

ROWS = (*speed_tensor.ROWS, *speed_gapc.ROWS)


def speed(rows: Sequence[str], causes: Path | None, hmd: Path | None, code: Path | None) -> pd.DataFrame:
    table: list[Row] = []
    for row in rows:
        if row in speed_tensor.ROWS and causes is not None:
            table += speed_tensor.measure(row, causes, code)
        elif row in speed_gapc.ROWS and hmd is not None:
            table += speed_gapc.ROWS[row](speed_gapc.read_us_males(hmd))
        else:
            table.append({"task": row, "accuracy": "skipped: its data file was not given"})
    columns = ["task", "cpu_s", "wall_s_2_threads", "peak_mb", "peer", "peer_cpu_s", "ratio", "accuracy"]
    frame = pd.DataFrame(table, columns=columns)
    return frame.assign(ratio=frame["peer_cpu_s"] / frame["cpu_s"])
