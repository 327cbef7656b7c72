"""mortnet's public calls beside their peers: one thread, CPU seconds, the same input and accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from benchmarks import speed_cae, speed_coda, speed_gapc, speed_splines, speed_tensor
from benchmarks.timing import Row

ROWS = (*speed_tensor.ROWS, *speed_gapc.ROWS, "pspline", "coherent", "coda", "cae")


@dataclass(frozen=True)
class Inputs:
    """The data files and the folders of the peers' code."""

    file: Path | None
    hmd: Path | None
    hcd: Path | None
    japan: Path | None
    sweden: Path | None
    coda_code: Path | None
    adapt_code: Path | None
    camarda_code: Path | None


def speed(rows: Sequence[str], given: Inputs) -> pd.DataFrame:
    table: list[Row] = []
    for row in rows:
        if row in speed_tensor.ROWS and given.file:
            table += speed_tensor.measure(row, given.file, given.adapt_code)
        elif row in speed_gapc.ROWS and given.hmd:
            table += speed_gapc.ROWS[row](speed_gapc.read_us_males(given.hmd))
        elif row == "pspline" and given.hmd:
            table += speed_splines.pspline(given.hmd, given.camarda_code)
        elif row == "coherent" and given.hcd:
            table += speed_splines.coherent(given.hcd)
        elif row == "coda" and given.sweden:
            table += speed_coda.coda(given.sweden, given.coda_code)
        elif row == "cae" and given.japan:
            table += speed_cae.cae(given.japan)
        else:
            table.append({"task": row, "accuracy": "skipped: its data file was not given"})
    columns = ["task", "cpu_s", "wall_s_2_threads", "peak_mb", "peer", "peer_cpu_s", "ratio", "accuracy"]
    frame = pd.DataFrame(table, columns=columns)
    return frame.assign(ratio=frame["peer_cpu_s"] / frame["cpu_s"])
