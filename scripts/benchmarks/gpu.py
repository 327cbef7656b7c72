"""The jobs that a GPU could speed up, timed on it and on one core of the CPU. The data are simulated."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import mortnet as mn
from benchmarks.counties import simulated_counties

_TESTS = "tests/models/test_gpu.py"

#: A job takes the accelerator, and whether it is only to warm up, for which a small part of it is enough.
_Job = Callable[[str, bool], object]


@cache
def _nations(count: int) -> mn.Populations:
    """Return nations with Poisson deaths at ages 0 to 99 over 50 years."""
    random = np.random.default_rng(0)
    ages, years = np.arange(100), np.arange(1970, 2020)
    by_age = 0.006 * np.exp(-2.5 * ages) + 1.5e-4 + 4e-5 * np.exp(0.092 * ages)
    trend = np.exp(random.normal(-0.015, 0.01, (count, 1, len(years))).cumsum(2))
    rates = by_age[:, None] * trend
    exposure = np.broadcast_to(3e5 * np.exp(-((ages[:, None] / 80) ** 5)), rates.shape)
    labels = pd.MultiIndex.from_product(
        [[f"nation {number}" for number in range(count)], ages, years], names=["nation", "age", "year"]
    )
    columns = {"deaths": random.poisson(rates * exposure).ravel(), "exposure": exposure.ravel()}
    return mn.read(pd.DataFrame(columns, labels).reset_index(), by="nation")


@cache
def _counties(count: int) -> mn.Populations:
    return mn.read(simulated_counties(count), by=["county", "sex"])


def _one_fit(model: str, accelerator: str, warm_up: bool) -> object:
    return mn.fit(model, _nations(1).members[0], accelerator=accelerator)


def _search(model: str, accelerator: str, warm_up: bool) -> object:
    if warm_up:
        return mn.fit(model, mn.simulate(), accelerator=accelerator)
    return mn.tune(model, mn.simulate(), 5, accelerator=accelerator)


def _network(model: type[mn.Model], batch_size: int, epochs: int, accelerator: str, warm_up: bool) -> object:
    network = model(seeds=1, validation_years=0, batch_size=batch_size, max_epochs=1 if warm_up else epochs)
    return mn.fit(network, _nations(2 if warm_up else 20), accelerator=accelerator)


def _many(
    model: str, data: Callable[[int], mn.Populations], count: int, accelerator: str, warm_up: bool
) -> object:
    return mn.fit(model, data(3 if warm_up else count), accelerator=accelerator)


def _paths(accelerator: str, warm_up: bool) -> object:
    fit = mn.fit("lc", _nations(1).members[0], accelerator=accelerator)
    return fit.forecast(50, paths=100 if warm_up else 20_000).to_frame()


def _capital(accelerator: str, warm_up: bool) -> object:
    fit = mn.fit("auto", _nations(1).members[0], accelerator=accelerator)
    return fit.forecast().capital(65, 0.03, refits=20 if warm_up else 1000, kannisto=True)


JOBS: dict[str, tuple[str, _Job]] = {
    "lc": ("One fit of lc", partial(_one_fit, "lc")),
    "auto": ("One fit of auto", partial(_one_fit, "auto")),
    "search": ("The default search of adapt", partial(_search, "adapt")),
    "lcconv": ("lcconv, 100 epochs in batches of 400", partial(_network, mn.models.LCConv, 400, 100)),
    "deep": ("deep, 2 epochs in batches of 256", partial(_network, mn.models.Deep, 256, 2)),
    "deep-large": ("deep, 10 epochs in batches of 16,384", partial(_network, mn.models.Deep, 16_384, 10)),
    "nations": ("lc on 200 nations", partial(_many, "lc", _nations, 200)),
    "counties": ("auto on 1,000 counties by sex", partial(_many, "auto", _counties, 1000)),
    "capital": ("Value at risk of auto, 1,000 refits", _capital),
    "paths": ("20,000 paths of lc over 50 years", _paths),
}


def _wall_seconds(job: _Job, accelerator: str) -> float:
    """Return the time of one call after a warm-up. Its results end on the CPU, so the GPU has finished."""
    job(accelerator, True)
    start = time.perf_counter()
    job(accelerator, False)
    return time.perf_counter() - start


def run_gpu_tests() -> None:
    """Run the tests that need a GPU. The time of a wrong result is of no use, so a failure is an error."""
    command = [sys.executable, "-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "8", _TESTS]
    if subprocess.run(command, cwd=Path(__file__).parents[2], check=False).returncode:
        raise mn.MortnetError("the GPU tests failed, so nothing was timed")


def gpu(names: Sequence[str]) -> pd.DataFrame:
    """Return the seconds of each job on both devices. Each row is also shown as it comes."""
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}", file=sys.stderr)
    # The tables are made before any clock starts.
    _nations(20), _nations(200), _counties(1000)
    rows = []
    for title, job in map(JOBS.__getitem__, names):
        on_cpu = _wall_seconds(job, "cpu")
        on_gpu = _wall_seconds(job, "gpu")
        print(f"{title}: {on_cpu:.2f} s on the CPU, {on_gpu:.2f} s on the GPU", file=sys.stderr)
        rows.append({"job": title, "cpu_seconds": on_cpu, "gpu_seconds": on_gpu, "speed_up": on_cpu / on_gpu})
    return pd.DataFrame(rows)
