"""The rows of the speed table for the influence of the data on an annuity, each beside one fit."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import mortnet as mn
from benchmarks.race import Peer, Task

_MODELS = ("auto", "lc", "apci")


@cache
def _data(file: Path) -> mn.MortalityData:
    return mn.read(file, sex="male")


def _fit(file: Path, model: str) -> mn.Fit:
    return mn.fit(model, _data(file))


@cache
def _forecast(file: Path, model: str) -> mn.Forecast:
    return _fit(file, model).forecast()


def _influence(file: Path, model: str) -> None:
    _forecast(file, model).influence(65, 0.03)


def influence(file: Path) -> Iterator[Task]:
    for model in _MODELS:
        peer = Peer.in_python("one fit", 0.2, partial(_fit, file, model), "the tests compare with refits")
        yield Task(f"influence, {model}", partial(_influence, file, model), None, [peer])
