"""Small builders that many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd

import mortnet as mn

ROOT = Path(__file__).resolve().parents[1]


def finish(solver):
    """Run a solver to its end and return its result."""
    while True:
        try:
            next(solver)
        except StopIteration as end:
            return end.value


def tidy(rates, exposure=1e6, ages=None, years=None):
    """A table from rates [cause, age, year]."""
    causes, n_ages, n_years = rates.shape
    names = ["all"] if causes == 1 else [f"cause {i}" for i in range(causes)]
    ages = range(60, 60 + n_ages) if ages is None else ages
    years = range(2000, 2000 + n_years) if years is None else years
    table = pd.MultiIndex.from_product([names, ages, years], names=["cause", "age", "year"]).to_frame(
        index=False
    )
    exposure = np.broadcast_to(exposure, rates.shape)
    return table.assign(deaths=(rates * exposure).ravel(), exposure=exposure.ravel())


def from_rates(rates, **labels):
    return mn.read(tidy(rates, **labels))


def straight_lines(causes=3, ages=6, years=15):
    """Log rates [cause, age, year] that are exactly linear in time."""
    cause, age, year = np.ogrid[:causes, :ages, :years]
    return -7 + 0.5 * cause + 0.3 * age - 0.02 * (1 + 0.5 * cause) * (1 - 0.1 * age) * year


def fitted_log_rates(fit):
    """[cause, age, year], through the public table."""
    table = fit.fitted()
    shape = len(fit.data.years), len(fit.data.ages), -1
    return np.log(table["rate"].to_numpy().reshape(shape).T[: len(fit.data.causes)])
