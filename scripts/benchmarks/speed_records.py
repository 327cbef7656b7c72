"""The row of the speed table for members' records, beside R's `survival::pyears`."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import pandas as pd

import mortnet as mn
from benchmarks import peers
from benchmarks.race import Peer, Task
from benchmarks.timing import Worker

_MEMBERS, _FIRST_YEAR, _YEARS = 1_000_000, 2010, 10
_START, _END = f"{_FIRST_YEAR}-01-01", f"{_FIRST_YEAR + _YEARS - 1}-12-31"
# Cells with fewer years than this are not compared, since the peer's years of age all have 365.25 days.
_LARGE_CELL = 1000


@cache
def _records() -> pd.DataFrame:
    """Simulated members with what both sides tabulate. Each side has them in memory before it is timed."""
    records = mn.simulate(members=_MEMBERS)[["date_of_birth", "entry_date", "exit_date", "exit_reason"]]
    studied = records[~(records["exit_date"] < _START)]
    return studied.sample(_MEMBERS, replace=True, random_state=0).assign(id=range(_MEMBERS))


def _cells() -> pd.DataFrame:
    return mn.experience(_records(), _START, _END).to_frame()


def _pyears(_: Worker) -> tuple[float, str]:
    seconds, theirs = peers.pyears(_records(), _START, _YEARS)
    both = _cells().merge(theirs, on=["year", "age"], how="outer", suffixes=("", "_peer")).fillna(0)
    large = both[both["exposure"] > _LARGE_CELL]
    worst = (large["exposure"] / large["exposure_peer"] - 1).abs().max()
    total = both["exposure"].sum() / both["exposure_peer"].sum() - 1
    deaths = both["deaths"].sum() - both["deaths_peer"].sum()
    return (
        seconds,
        f"exposures differ by {total:.0e} in all and {worst:.0e} at most, and deaths by {deaths:.0f}",
    )


def records(_: Path) -> Iterator[Task]:
    peer = Peer("survival::pyears", 1, peers.why_no_survival() or _pyears, rounds=3)
    yield Task(f"exposures of {_MEMBERS:,} records over {_YEARS} years", _cells, None, [peer])
