"""The tensor rows of the speed table, on US males in six causes."""

import warnings
from bisect import bisect_left
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import mortnet as mn
from benchmarks.peers import authors_code, tensorly_errors, why_no_authors_code
from benchmarks.timing import Row, ours, timed
from mortnet.data.log_rates import log_rates

ROWS = ("adapt", "cpd3", "cpd8")

_HELD_OUT = 5
_PENALTIES = np.geomspace(1e-6, 2e-2, 20)
# One grid point from each row and each column, spread over the square.
_SAMPLED = np.array([(_PENALTIES[i], _PENALTIES[(7 * i + 3) % 20]) for i in range(20)])
# The residual norms that the authors' program is known to reach on the benchmark's tensor.
_TARGET_RESIDUAL = {3: 11.5200403417, 8: 1.95793701169}
_TENSORLY_ITERATIONS = 5000


def measure(row: str, file: Path, code: Path | None) -> Iterator[Row]:
    data = mn.read(file)
    training = data.select(years=(0, int(data.years[-1]) - _HELD_OUT))
    return _adapt(data, training, code) if row == "adapt" else _cpd(training, int(row[3:]), code)


def _standard(log_rate: np.ndarray, training: mn.MortalityData) -> np.ndarray:
    observed = log_rates(training)
    return (log_rate - observed.mean()) / observed.std(ddof=1)


def _fitted(fit: mn.Fit) -> np.ndarray:
    return _standard(fit.model._fitted()[0].numpy(), fit.data)


def _tune_penalties(data: mn.MortalityData) -> None:
    model = mn.models.Adapt(rank=3, order_age=1, order_year=1, extrapolation="drift")
    mn.tune(model, data, _HELD_OUT, cv={"folds": 1}, search="published")


def _fit_cpd(training: mn.MortalityData, rank: int) -> mn.Fit:
    return mn.fit(mn.models.CPD(rank=rank), training)


def _adapt(data: mn.MortalityData, training: mn.MortalityData, code: Path | None) -> Iterator[Row]:
    """Our side also finds the starting CPD, scores the 400 fits and refits the best; the peer's does not."""
    row = ours("ADAPT, rank 3, 400 penalties", partial(_tune_penalties, data)) | {"peer": "authors' R"}
    if (reason := why_no_authors_code(code)) or code is None:
        yield row | {"accuracy": reason}
        return
    factors = {factor.name: factor.values.numpy() for factor in _fit_cpd(training, 3).model._factors()}
    start = {"d": factors["scale"], "u": factors["cause"], "v": factors["age"], "w": factors["year"]}
    tensor = _standard(log_rates(training), training)
    seconds, theirs = authors_code(code, tensor=tensor, rank=3, start=start, penalties=_SAMPLED)
    models = (mn.models.Adapt(rank=3, lambda_age=age, lambda_year=year) for age, year in _SAMPLED)
    gap = np.abs(np.array([_fitted(mn.fit(model, training)) for model in models]) - theirs).max()
    yield row | {"peer_cpu_s": seconds.mean() * len(_PENALTIES) ** 2, "accuracy": f"fits differ by {gap:.1e}"}


def _cpd(training: mn.MortalityData, rank: int, code: Path | None) -> Iterator[Row]:
    """mortnet and R run to their own stopping rules; tensorly stops as soon as it reaches the target."""
    tensor, target = _standard(log_rates(training), training), _TARGET_RESIDUAL[rank]
    row = ours(f"CPD, rank {rank}", partial(_fit_cpd, training, rank))
    own = f"residual {np.linalg.norm(tensor - _fitted(_fit_cpd(training, rank))):.4f}"
    if (reason := why_no_authors_code(code)) or code is None:
        yield row | {"peer": "authors' R", "accuracy": reason}
    else:
        seconds, theirs = authors_code(code, tensor=tensor, rank=rank)
        accuracy = f"{own}, peer {np.linalg.norm(tensor - theirs[0]):.4f}"
        yield row | {"peer": "authors' R", "peer_cpu_s": seconds[0], "accuracy": accuracy}
    for peer, line_search in (("tensorly", False), ("tensorly, line search", True)):
        needed = _fewest_iterations(tensor, rank, line_search, target)
        if needed == _TENSORLY_ITERATIONS:
            yield row | {"peer": peer, "accuracy": f"skipped: the peer does not reach {target:.4f}"}
            continue
        spent = timed(partial(tensorly_errors, tensor, rank, needed, line_search)).cpu_seconds
        yield row | {"peer": peer, "peer_cpu_s": spent, "accuracy": f"{own}, peer {target:.4f}"}


def _fewest_iterations(tensor: np.ndarray, rank: int, line_search: bool, target: float) -> int:
    """By bisection, since tensorly's line search does not report an error for every iteration."""
    with warnings.catch_warnings(action="ignore"):
        return bisect_left(
            range(_TENSORLY_ITERATIONS),
            True,
            lo=1,
            key=lambda count: tensorly_errors(tensor, rank, count, line_search)[-1] <= target,
        )
