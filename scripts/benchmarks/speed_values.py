"""The rows of the speed table for a book, a projection and the value at risk, beside mortnet's own calls."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import mortnet as mn
from benchmarks.growth import TIMES
from benchmarks.race import Peer, Task

LIVES, _REFITS, _INTEREST = 100_000, 1000, 0.03
_PROJECTED_YEARS = 50


@cache
def _forecast(file: Path, model: str, last_age: int) -> mn.Forecast:
    data = mn.read(file, sex="male", ages=(20, last_age), years=(1960, 2000))
    return mn.fit(model, data).forecast()


@cache
def simulated_book(lives: int) -> pd.DataFrame:
    """Simulated members, half of them with a spouse's pension."""
    random = np.random.default_rng(0)
    age = random.uniform(50, 100, lives)
    columns = {
        "amount": random.lognormal(9, 1, lives),
        "deferred": np.maximum(0, 65 - age),
        "escalation": random.choice([0, 0.02, 0.03], lives),
        "frequency": random.choice([1, 12], lives),
        "spouse_age": age + random.uniform(-8, 8, lives),
        "spouse_share": random.choice([0, 0.5], lives),
    }
    return pd.DataFrame({"age": age, **columns})


def _asked(file: Path, first: bool) -> mn.Forecast:
    """The first question to a forecast draws its paths, which are kept for the next."""
    forecast = _forecast(file, "auto", 110)
    return forecast.fit.forecast(1) if first else forecast


def _portfolio(file: Path, lives: int, first: bool) -> None:
    _asked(file, first).portfolio(simulated_book(lives), _INTEREST)


def _annuity(file: Path, first: bool) -> None:
    _asked(file, first).annuity(65, _INTEREST)


def portfolio(file: Path) -> Iterator[Task]:
    for first, name in ((True, "first question"), (False, "paths already drawn")):
        annuity = partial(_annuity, file, first)
        peer = Peer.in_python("one annuity", 0.1, annuity, "the tests compare their values")
        calls = [partial(_portfolio, file, lives, first) for lives in (LIVES, TIMES * LIVES)]
        yield Task(f"portfolio, {LIVES:,} lives, {name}", calls[0], calls[1], [peer])


@cache
def _long_forecast(file: Path) -> mn.Forecast:
    return mn.fit("auto", mn.read(file, sex="male")).forecast(_PROJECTED_YEARS)


def _project(file: Path) -> None:
    _long_forecast(file).project(births=60_000)


def _life_expectancies(file: Path) -> None:
    # With `until` they are worked out on the paths anew, where the whole table's were kept by the forecast.
    _long_forecast(file).life_expectancy(until=110)


def projection(file: Path) -> Iterator[Task]:
    expectancies = partial(_life_expectancies, file)
    peer = Peer.in_python("life expectancies", 0.5, expectancies, "the tests compare it with a Leslie matrix")
    yield Task(f"population projection, {_PROJECTED_YEARS} years", partial(_project, file), None, [peer])


def _capital(file: Path, model: str, refits: int) -> None:
    _forecast(file, model, 89).capital(70, _INTEREST, refits=refits)


def _fit(file: Path, model: str) -> None:
    mn.fit(model, _forecast(file, model, 89).fit.data)


def capital(file: Path) -> Iterator[Task]:
    for model in ("lc", "local_trend"):
        fit = partial(_fit, file, model)
        peer = Peer(
            f"{_REFITS:,} single fits",
            20,
            lambda worker, fit=fit: (_REFITS * worker.cpu_seconds(fit), "the tests compare their values"),  # type: ignore[misc]
            rounds=3,
        )
        calls = [partial(_capital, file, model, refits) for refits in (_REFITS, TIMES * _REFITS)]
        yield Task(f"value at risk, {model}", calls[0], calls[1], [peer])
