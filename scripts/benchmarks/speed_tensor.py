"""The tensor rows of the speed table, on US males in six causes."""

import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import mortnet as mn
from benchmarks.growth import TIMES
from benchmarks.peers import authors_code, tensorly_errors, why_no_authors_code
from benchmarks.race import Peer, Task
from mortnet.core.fits import fitted_log_rates
from mortnet.data.log_rates import log_rates

_HELD_OUT = 5
_PENALTIES = np.geomspace(1e-6, 2e-2, 20)
# One grid point from each row and each column, spread over the square.
_SAMPLED = np.array([(_PENALTIES[i], _PENALTIES[(7 * i + 3) % 20]) for i in range(20)])
# The residual norms that the authors' program is known to reach on the benchmark's tensor.
_TARGET_RESIDUAL = {3: 11.5200403417, 8: 1.95793701169}
_MOST_ITERATIONS = 5000


def _read(file: Path) -> tuple[mn.MortalityData, mn.MortalityData]:
    """The whole, and the training years."""
    data = mn.read(file, sex="male", causes="adapt", close_age=85)
    return data, data.select(years=(0, int(data.years[-1]) - _HELD_OUT))


def _standard(log_rate: np.ndarray, training: mn.MortalityData) -> np.ndarray:
    observed = log_rates(training)
    return (log_rate - observed.mean()) / observed.std(ddof=1)


def _fitted(fit: mn.Fit) -> np.ndarray:
    return _standard(fitted_log_rates(fit.model, fit.data).numpy(), fit.data)


def _tune_penalties(data: mn.MortalityData, times: int = 1) -> None:
    model = mn.models.Adapt(rank=3, order_age=1, order_year=1, extrapolation="drift")
    grid = {"lambda_age": np.geomspace(_PENALTIES[0], _PENALTIES[-1], times * len(_PENALTIES)).tolist()}
    mn.tune(model, data, _HELD_OUT, grid=grid, cv={"folds": 1}, search="published")


def _fit_cpd(training: mn.MortalityData, rank: int, **settings: Any) -> mn.Fit:
    return mn.fit(mn.models.CPD(rank=rank, **settings), training)


def adapt(file: Path, code: Path | None) -> Iterator[Task]:
    """Our side also finds the starting CPD, scores the 400 fits and refits the best; the peer's does not."""
    data, training = _read(file)
    factors = {
        factor.name: factor.values.detach().numpy() for factor in _fit_cpd(training, 3).description.factors()
    }
    start = {"d": factors["scale"], "u": factors["cause"], "v": factors["age"], "w": factors["year"]}
    models = (mn.models.Adapt(rank=3, lambda_age=age, lambda_year=year) for age, year in _SAMPLED)
    own = np.array([_fitted(mn.fit(model, training)) for model in models])

    def theirs(_: object) -> tuple[float, str]:
        tensor = _standard(log_rates(training), training)
        seconds, fits = authors_code(code, tensor=tensor, rank=3, start=start, penalties=_SAMPLED)
        return seconds.mean() * len(_PENALTIES) ** 2, f"fits differ by {np.abs(own - fits).max():.1e}"

    call, peer = (
        partial(_tune_penalties, data),
        Peer("authors' R", 1000, why_no_authors_code(code) or theirs, 3),
    )
    yield Task("ADAPT, rank 3, 400 penalties", call, partial(call, TIMES), [peer])


def _best_score(settings: dict[str, Any], search: str, data: mn.MortalityData) -> float:
    return float(mn.tune(mn.models.Adapt(**settings), data, 5, search=search).score)


def searches(file: Path) -> Iterator[Task]:
    """Yield the default search, and the published grid at one rank and one pair of orders."""
    data = _read(file)[0]
    yield Task("ADAPT, the default search", partial(_best_score, {}, "coarse_to_fine", data), None)
    settings = {"rank": 8, "order_age": 1, "order_year": 1}
    yield Task(
        "ADAPT, 2,000 fits of the published grid", partial(_best_score, settings, "published", data), None
    )


def cpd(rank: int, file: Path, code: Path | None) -> Iterator[Task]:
    """First with each side stopped at the iteration that reaches R's residual; then with ours converged."""
    training, target = _read(file)[1], _TARGET_RESIDUAL[rank]
    tensor, fit = _standard(log_rates(training), training), partial(_fit_cpd, training, rank)

    def residual(iterations: int = _MOST_ITERATIONS) -> float:
        return float(np.linalg.norm(tensor - _fitted(fit(cpd_max_iterations=iterations))))

    def tensorly(line_search: bool, own: float, ratio: float | None) -> Peer:
        name = "tensorly" + ", line search" * line_search
        if find_spec("tensorly") is None:
            return Peer(name, ratio, "skipped: tensorly is not installed")
        needed = _fewest(lambda count: tensorly_errors(tensor, rank, count, line_search)[-1] <= target)
        if needed == _MOST_ITERATIONS:
            return Peer(name, ratio, f"skipped: the peer does not reach {target:.4f}")
        call = partial(tensorly_errors, tensor, rank, needed, line_search)
        return Peer.in_python(name, ratio, call, f"residual {own:.4f}, peer {call()[-1]:.4f}")

    def authors(_: object) -> tuple[float, str]:
        seconds, fits = authors_code(code, tensor=tensor, rank=rank)
        return seconds[0], f"residual {residual():.4f}, peer {np.linalg.norm(tensor - fits[0]):.4f}"

    needed = _fewest(lambda count: residual(count) <= target)
    peers = [tensorly(False, residual(needed), 2), tensorly(True, residual(needed), None)]
    yield Task(f"CPD, rank {rank}, to R's residual", partial(fit, cpd_max_iterations=needed), None, peers)
    peers = [Peer("authors' R", 200, why_no_authors_code(code) or authors), tensorly(False, residual(), None)]
    larger = partial(fit, starts=TIMES * mn.models.CPD().settings.starts)
    yield Task(f"CPD, rank {rank}, converged", fit, larger, peers)


def _fewest(enough: Callable[[int], bool]) -> int:
    """Iterations, by bisection, since tensorly's line search does not report an error for every one."""
    with warnings.catch_warnings(action="ignore"):
        most = next((2**power for power in range(13) if enough(2**power)), _MOST_ITERATIONS)
        return bisect_left(range(most), True, lo=most // 2 + 1, key=enough)
