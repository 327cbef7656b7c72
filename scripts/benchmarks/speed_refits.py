"""The rows of the speed table for what would take many refits: an annuity's influence, and its capital."""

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


def _annuity(file: Path) -> None:
    _fit(file, "auto").forecast().annuity(65, 0.03)


def _capital(file: Path) -> None:
    _forecast(file, "auto").capital(65, 0.03)


def capital(file: Path) -> Iterator[Task]:
    peer = Peer.in_python(
        "one fit and annuity", 0.1, partial(_annuity, file), "the tests compare with refits"
    )
    yield Task("value at risk, auto", partial(_capital, file), None, [peer])
