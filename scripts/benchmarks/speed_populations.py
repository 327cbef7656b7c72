"""The districts' rows of the speed table: the default model on all of them, and backtests."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

import mortnet as mn
from benchmarks.growth import TIMES
from benchmarks.race import Peer, Task

_HORIZON = 10


def _run(data: mn.Populations, horizon: int) -> None:
    fit = mn.fit("auto", data)
    if horizon:
        fit.forecast(horizon)


def _copies(data: mn.Populations) -> mn.Populations:
    table = data.to_frame()
    copies = (table.assign(region=table["region"] + f" {copy}") for copy in range(TIMES))
    return mn.read(pd.concat(copies), by=data.by)


def districts(file: Path) -> Iterator[Task]:
    data = mn.read(file, by=["region", "sex"])
    larger = _copies(data)
    for name, horizon in (("fit", 0), ("fit and forecast", _HORIZON)):
        yield Task(
            f"auto, {len(data)} populations, {name}",
            partial(_run, data, horizon),
            partial(_run, larger, horizon),
        )


def _backtest(parts: Sequence[mn.Populations | mn.MortalityData]) -> None:
    for data in parts:
        mn.backtest("lc", data, horizon=5)


def backtests(file: Path) -> Iterator[Task]:
    """Yield backtests of two districts' men, and of all the districts'. Their sum is scored too."""
    men = mn.read(file, by="region", sex="male")
    for data in (men.select(region=[region for (region,) in men.labels[:2]]), men):
        peer = Peer.in_python("one backtest each", 1, partial(_backtest, data.members), "")
        yield Task(f"lc backtest, {len(data)} populations", partial(_backtest, [data]), None, [peer])
