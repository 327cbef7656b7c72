"""mortnet's public calls beside their peers: one thread, CPU seconds, the same input and accuracy."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from benchmarks import (
    speed_cae,
    speed_coda,
    speed_commands,
    speed_gapc,
    speed_populations,
    speed_records,
    speed_refits,
    speed_splines,
    speed_tensor,
    speed_values,
)
from benchmarks.race import COLUMNS, Task, medians, race
from benchmarks.timing import Worker
from mortnet import MortnetError
from mortnet.data.readers.folders import matching
from mortnet.settings.catalogue import group_config

#: The options that name a folder of a peer's code.
CODE = {
    "adapt": "the ADAPT authors' APTD.r and Basic.r",
    "camarda": "Camarda's 2019 supplement",
    "coda": "Shang's R files",
}
_CAUSES, _HMD, _HCD = (
    group_config("experiment", name)["data"]["files"]
    for name in ("adapt_grid", "group_mcp_usa", "coherent_usa")
)
_SWEDEN = ["SWE[./]*fltper_1x1.txt", "SWE_lt_female_death.txt"]
_SWEDISH_DEATHS = ["recent/SWE/Deaths_1x1.txt", "SWE[./]*Deaths_1x1.txt"]
_JAPAN = ["*jpn_male.csv", "JPN_d_short_idr.csv"]

#: Each row's tasks, the names that its data file may have if it needs one, and the code of its peer.
ROWS: dict[str, tuple[Callable[..., Iterator[Task]], list[str], str | None]] = {
    "command": (speed_commands.national, _SWEDISH_DEATHS, None),
    "command-causes": (speed_commands.by_cause, _HCD, None),
    "command-districts": (speed_commands.districts, ["bavarian_districts.csv"], None),
    "command-counties": (speed_commands.counties, [], None),
    "adapt": (speed_tensor.adapt, _CAUSES, "adapt"),
    "searches": (speed_tensor.searches, _CAUSES, None),
    "cpd3": (partial(speed_tensor.cpd, 3), _CAUSES, "adapt"),
    "cpd8": (partial(speed_tensor.cpd, 8), _CAUSES, "adapt"),
    "block": (speed_gapc.block, _HMD, None),
    "block-countries": (speed_gapc.block_by_country, _HMD, None),
    "lc": (speed_gapc.lee_carter, _HMD, None),
    "rh": (speed_gapc.renshaw_haberman, _HMD, None),
    "backtest": (speed_gapc.backtest, _HMD, None),
    "bootstrap": (speed_gapc.bootstrap, _HMD, None),
    "coda": (speed_coda.coda, _SWEDEN, "coda"),
    "pspline": (speed_splines.pspline, _HMD, "camarda"),
    "coherent": (speed_splines.coherent, _HCD, None),
    "cae": (speed_cae.cae, _JAPAN, None),
    "districts": (speed_populations.districts, ["bavarian_districts.csv"], None),
    "backtest-districts": (speed_populations.backtests, ["bavarian_districts.csv"], None),
    "portfolio": (speed_values.portfolio, _HMD, None),
    "projection": (speed_values.projection, _SWEDISH_DEATHS, None),
    "records": (speed_records.records, [], None),
    "command-book": (speed_commands.book, _SWEDISH_DEATHS, None),
    "capital": (speed_values.capital, _HMD, None),
    "capital-auto": (speed_refits.capital, _SWEDISH_DEATHS, None),
    "influence": (speed_refits.influence, _SWEDISH_DEATHS, None),
}


def speed(rows: Sequence[str], folder: Path, code: Mapping[str, Path | None]) -> pd.DataFrame:
    if not folder.is_dir():
        raise MortnetError(f"{folder} is not a folder")
    # For the untimed fits that check accuracy. On a busy machine, threads mostly wait for each other.
    torch.set_num_threads(1)
    table: list[dict[str, Any]] = []
    with Worker() as theirs:
        for row in rows:
            tasks, names, peer = ROWS[row]
            try:
                file = matching(folder, [[name] for name in names])[1][0] if names else folder
            except MortnetError:
                table.append({"task": row, "accuracy": f"skipped: no file like {' or '.join(names)}"})
                continue
            for task in tasks(file, code[peer]) if peer else tasks(file):
                print(f"timing {task.name}", end=": ", file=sys.stderr, flush=True)
                lines = list(race(task, theirs))
                ratios = [f"{line['ratio']:.3g}" for line in lines if "ratio" in line]
                print(", ".join(ratios) or "no peer", file=sys.stderr, flush=True)
                table += lines
    return pd.DataFrame(table + medians(table), columns=COLUMNS)
