"""Small builders that many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.core.registry import built_in, clone, model_spec

ROOT = Path(__file__).resolve().parents[1]
#: Whether singular vectors have the signs of OpenBLAS, which NumPy's wheels for Linux use. With MKL's signs,
#: several populations get other paths than the pinned ones, from the same distribution.
HAS_PINNED_SIGNS = np.linalg.svd([[3, 1, 2, 5], [1, 4, 1, 2]], full_matrices=False).U[0, 0] < 0
#: Those that are trained on mini-batches, with settings under which that takes a moment.
NETWORKS = {
    "lcconv": {"seeds": 2, "filters": 4, "window": 4, "max_epochs": 3, "validation_years": 0},
    "deep": {"seeds": 2, "layers": 2, "width": 8, "max_epochs": 2, "validation_years": 0},
}
#: The models with a solver that take one population.
SINGLE = [name for name in built_in() if not model_spec(name).needs_several and name not in NETWORKS]
#: The models whose solver is that of `lc`, `m6` or `adapt`, with other terms or penalties.
PRESETS = {
    *("apc", "cbd", "cbdx", "cplat", "gapc", "lc2", "m7", "m7x", "m8", "rh", "splat"),
    *("cpd", "ptd"),
}
#: Settings under which the slowest solvers take a moment.
QUICK_SETTINGS = {
    "adapt": {"rank": 3, "starts": 1},
    "cae": {"seeds": 2, "schedule": "constant", "max_epochs": 100, "tolerance": 1},
    "coherent_spline": {"lambda_age": 1, "lambda_year": 100},
    "common_age_effect": {"max_iterations": 50},
    "cpd": {"rank": 3, "starts": 1},
    "product_ratio": {"rank": 2, "ratio_rank": 1, "extrapolation": "drift"},
    "ptd": {"rank": 3, "starts": 1},
}


def model_cases(names=SINGLE, presets=False, quick=QUICK_SETTINGS):
    """Return the models with which a scenario is crossed, as pytest's parameters.

    The default run takes one model for each solver, with any `quick` settings, and the `PRESETS` only if they
    are asked for. `-m slow` takes the rest, so the two runs together take every model with its defaults.
    """
    cases = []
    for name in names:
        by_default = presets or name not in PRESETS
        if by_default and name in quick:
            cases.append(pytest.param(clone(name, **quick[name]), id=f"quick {name}"))
        is_slow = not by_default or name in quick
        cases.append(pytest.param(clone(name), id=name, marks=[pytest.mark.slow] * is_slow))
    return cases


def slow_unless(values, default):
    """Return the values as pytest's parameters. Those not in `default` run only with `-m slow`."""
    values = list(values)
    assert set(default) <= set(values)
    return [pytest.param(value, marks=[pytest.mark.slow] * (value not in default)) for value in values]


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
    names = ["all"] if causes == 1 else [f"cause {i:0{len(str(causes - 1))}}" for i in range(causes)]
    ages = range(60, 60 + n_ages) if ages is None else ages
    years = range(2000, 2000 + n_years) if years is None else years
    table = pd.MultiIndex.from_product([names, ages, years], names=["cause", "age", "year"]).to_frame(
        index=False
    )
    exposure = np.broadcast_to(exposure, rates.shape)
    return table.assign(deaths=(rates * exposure).ravel(), exposure=exposure.ravel())


def from_rates(rates, **labels):
    return mn.read(tidy(rates, **labels))


def straight_lines(causes=3, ages=6, years=15, tilt=0.1):
    """Log rates [cause, age, year] that are linear in time, and fall more slowly with age by `tilt`."""
    cause, age, year = np.ogrid[:causes, :ages, :years]
    age = age * 5 / max(ages - 1, 5)
    return -7 + 0.5 * cause + 0.3 * age - 0.02 * (1 + 0.5 * cause) * (1 - tilt * age) * year


def fitted_log_rates(fit):
    """[cause, age, year], through the public table."""
    table = fit.fitted()
    shape = len(fit.data.years), len(fit.data.ages), -1
    return np.log(table["rate"].to_numpy().reshape(shape).T[: len(fit.data.causes)])


def poisson_population(log_rates, exposure=1e5, seed=0, **labels):
    """Simulated counts around log rates [cause, age, year]."""
    table = tidy(np.exp(log_rates), exposure, **labels)
    return mn.read(table.assign(deaths=np.random.default_rng(seed).poisson(table["deaths"])))


def wandering(causes=1, ages=12, years=20, seed=0, cohort=0.03):
    """Simulated log rates with a level, two period indices that walk at random, and a cohort effect."""
    random = np.random.default_rng(seed)
    x, born = np.linspace(-1, 1, ages)[:, None], np.arange(years) - np.arange(ages)[:, None] + ages - 1
    level, slope = (random.normal(drift, 0.015, (causes, 1, years)).cumsum(2) for drift in (-0.02, 0.005))
    effect = random.normal(0, cohort, (causes, ages + years - 1))[:, born]
    return -4.5 + 0.05 * ages * x + level + slope * x + effect


def region_table(log_rates, exposure=1e5, seed=0, **labels):
    """Simulated counts around log rates [cause, age, year], by the names or (name, sex) of their regions."""
    random, tables = np.random.default_rng(seed), []
    for label, rates in log_rates.items():
        table = tidy(np.exp(rates), exposure[label] if isinstance(exposure, dict) else exposure, **labels)
        names = (
            {"region": label} if isinstance(label, str) else dict(zip(("region", "sex"), label, strict=True))
        )
        tables.append(table.assign(deaths=random.poisson(table["deaths"]), **names))
    return pd.concat(tables, ignore_index=True)


def three_regions(causes=1, ages=10, years=14, sexes=False):
    """A table of simulated regions that share most of their changes."""
    common = wandering(causes, ages, years, cohort=0)
    rates = {
        name: common + 0.1 * k + 0.3 * (wandering(causes, ages, years, seed=k + 1, cohort=0) - common)
        for k, name in enumerate(("east", "north", "west"))
    }
    if sexes:
        rates = {
            (name, sex): each + 0.4 * (sex == "male")
            for name, each in rates.items()
            for sex in ("female", "male")
        }
    return region_table(rates)


def hmd(shared, country="USA", sex="male", ages=(20, 89), years=(1960, 2000), rounded=True):
    """A shared HMD population, by default with the rounded deaths that the reference results rest on."""
    data = mn.read(shared / "data/hmd" / country / "Deaths_1x1.txt", sex=sex, ages=ages, years=years)
    return mn.read(data.to_frame().round({"deaths": 0}), sex=sex) if rounded else data


def on_each_report(monkeypatch, action):
    """Call it with each `Progress` of any solver, when the callbacks have seen it. For the command too."""

    def hook(plan, *_):
        if plan.progress and not plan.finished:
            action(plan.progress)

    monkeypatch.setattr("mortnet.training.plans.SolverPlan.on_train_batch_end", hook)


def saved_state(path):
    """Return the model's state in a checkpoint that Lightning wrote."""
    saved = torch.load(path, weights_only=True)["state_dict"]
    return {name.removeprefix("model."): part for name, part in saved.items() if name.startswith("model.")}


def with_own(model, **settings):
    """Return the model, given as an instance or a name, with those of the settings that it has."""
    model = clone(model)
    return clone(model, **{key: value for key, value in settings.items() if key in model.spec.defaults})


def assert_sound(fit, horizon=3, **options):
    forecast = fit.forecast(horizon, paths=50, **options)
    for table, point in ((forecast.to_frame(), "rate"), (forecast.life_expectancy(), "e")):
        assert np.isfinite(table[[point, "lower", "upper"]]).all(axis=None)
        assert table.eval(f"0 <= lower <= {point} <= upper and {point} > 0").all()
    assert np.isfinite(fit.fitted()["rate"]).all()
    assert np.isfinite(fit.factors()["value"]).all()
    return forecast
