"""The age-period-cohort rows of the speed table, on US males aged 20-89 with rounded deaths."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import mortnet as mn
from benchmarks.peers import pystmomo_deviance, stmomo, why_no_stmomo
from benchmarks.timing import Row, ours, timed

_FIRST, _LAST, _END, _HORIZON = 1960, 2000, 2017, 10
_REPLICATES, _PEER_REPLICATES = 500, 50
# The peer's block cross-validation takes minutes for each horizon, so these stand for all ten.
_PEER_HORIZONS = (1, 5, 10)


def read_us_males(file: Path) -> mn.MortalityData:
    data = mn.read(file, sex="male", ages=(20, 89), years=(_FIRST, _END))
    return mn.read(data.to_frame().round({"deaths": 0}))


def _training(data: mn.MortalityData) -> mn.MortalityData:
    return data.select(years=(_FIRST, _LAST))


def _fit(name: str, data: mn.MortalityData, **settings: object) -> mn.Fit:
    return mn.fit({"lc": mn.models.LeeCarter, "rh": mn.models.RenshawHaberman}[name](**settings), data)


def _backtest(data: mn.MortalityData, intervals: bool) -> mn.Backtest:
    return mn.backtest("lc", data, (_LAST, _END - 1), _HORIZON, intervals=intervals)


def _tune(data: mn.MortalityData) -> mn.Tuning:
    return mn.tune("gapc_mcp", data, _HORIZON)


def block(data: mn.MortalityData) -> Iterator[Row]:
    """Our side also fits the chosen models. The peer's time is scaled up by the number of folds."""
    row = ours("Group-MCP block CV, horizons 1-10", partial(_tune, _training(data))) | {
        "peer": "StMoMo, grpreg"
    }
    if reason := why_no_stmomo("cv.grpStMoMo"):
        yield row | {"accuracy": reason}
        return
    table, years = (
        _tune(_training(data)).to_frame().sort_values("penalty", ascending=False),
        _LAST - _FIRST + 1,
    )
    runs = {h: stmomo("block", data, last=_LAST, horizon=h) for h in _PEER_HORIZONS}
    gap = max(np.abs(table[f"score_h{h}"] / curve - 1).max() for h, (_, curve) in runs.items())
    scale = sum(years - h for h in range(1, _HORIZON + 1)) / sum(years - h for h in runs)
    seconds = scale * sum(spent for spent, _ in runs.values())
    yield row | {"peer_cpu_s": seconds, "accuracy": f"curves differ by {gap:.1%} at most"}


def one_fit(name: str, data: mn.MortalityData) -> Iterator[Row]:
    training = _training(data)
    row = ours(f"One fit of {name}", partial(_fit, name, training))
    own = f"deviance {_fit(name, training).summary()['deviance']:.1f}"
    if reason := why_no_stmomo("fit"):
        yield row | {"peer": "StMoMo", "accuracy": reason}
    else:
        seconds, deviance = stmomo(name, data, last=_LAST, repeats=3)
        yield row | {"peer": "StMoMo", "peer_cpu_s": seconds, "accuracy": f"{own}, peer {deviance:.1f}"}
    if name == "rh":
        # pystmomo's Renshaw-Haberman model has a free cohort loading.
        row = ours("One fit of rh, free cohort loading", partial(_fit, name, training, cohort="free"))
        own = f"deviance {_fit(name, training, cohort='free').summary()['deviance']:.1f}"
    if find_spec("pystmomo") is None:
        yield row | {"peer": "pystmomo", "accuracy": "skipped: pystmomo is not installed"}
    else:
        call = partial(pystmomo_deviance, name, training)
        accuracy = f"{own}, peer {call():.1f}"
        yield row | {"peer": "pystmomo", "peer_cpu_s": timed(call).cpu_seconds, "accuracy": accuracy}


def backtest(data: mn.MortalityData) -> Iterator[Row]:
    """The peer makes point forecasts only."""
    peer: Row = {"accuracy": why_no_stmomo("fit")}
    if peer["accuracy"] is None:
        seconds, error = stmomo("backtest", data, last=_LAST, horizon=_HORIZON)
        own = _backtest(data, False).to_frame()["value"][0]
        peer = {"peer_cpu_s": seconds, "accuracy": f"first year's MSE {own:.6f}, peer {error:.6f}"}
    for task, intervals in (("points", False), ("with intervals", True)):
        yield (
            ours(f"lc backtest, 17 origins, {task}", partial(_backtest, data, intervals))
            | {"peer": "StMoMo"}
            | peer
        )


def bootstrap(data: mn.MortalityData) -> Iterator[Row]:
    """Our side also makes the fit that is resampled. The peer's time is scaled up from fewer refits."""
    call = partial(_fit, "lc", _training(data), bootstrap="semiparametric", replicates=_REPLICATES)
    row = ours(f"lc bootstrap, {_REPLICATES} refits", call) | {"peer": "StMoMo"}
    if reason := why_no_stmomo("fit"):
        yield row | {"accuracy": reason}
        return
    seconds, spread = stmomo("bootstrap", data, last=_LAST, replicates=_PEER_REPLICATES)
    own = call().model.get_buffer("replicate_period_index").std(1).mean()
    accuracy = f"mean sd of the index {own:.4f}, peer {spread:.4f}"
    yield row | {"peer_cpu_s": seconds * _REPLICATES / _PEER_REPLICATES, "accuracy": accuracy}


ROWS: dict[str, Callable[[mn.MortalityData], Iterator[Row]]] = {
    "block": block,
    "lc": partial(one_fit, "lc"),
    "rh": partial(one_fit, "rh"),
    "backtest": backtest,
    "bootstrap": bootstrap,
}
