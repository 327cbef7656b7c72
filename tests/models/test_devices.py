"""Every family on a simulated second device."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.core.model import follows_gradient
from mortnet.core.registry import built_in, clone
from mortnet.kernels.batching import BATCH_BYTES, CACHE_BYTES, chunks
from tests.own_models import Gompertz
from tests.second_device import DEVICE, second_device, trainer
from tests.support import NETWORKS, poisson_population, three_regions, wandering

#: A model, its settings, and an axis to search.
CASES = {
    "adapt": ("adapt", {"rank": 2, "extrapolation": "spline"}, {"lambda_age": [1e-4, 1e-3]}),
    "apci": ("apci", {"window": 7}, {"smoothing_period": [6, 7]}),
    "auto": ("auto", {"members": ["cohort_trend", "lc_svd", "pspline"]}, {"long_run": [0.01]}),
    "cae": ("cae", {"seeds": 2, "max_epochs": 5}, {"penalty": [1e-4, 1e-3]}),
    "coda": ("coda", {"validation_years": 2}, {"rank": [1, 2]}),
    "coherent_spline": ("coherent_spline", {"lambda_age": 1, "lambda_year": 100}, {"shape_year": [50]}),
    "gapc_mcp": ("gapc_mcp", {"bases": ["constant", "linear"]}, {"penalty": [0.02, 0.01]}),
    "lc": ("lc", {"bootstrap": "residual", "extrapolation": "arima"}, {"lookback": [5]}),
    "m6": ("m6", {"bootstrap": "semiparametric"}, {"lookback": ["all", 5]}),
    "local_trend": ("local_trend", {"follow_cohorts": True}, {"damping": [0.05]}),
    "mlr": ("mlr", {}, {"structure": [1, 2]}),
    "product_ratio": ("product_ratio", {"rank": 1, "extrapolation": "drift"}, {"ratio_rank": [1]}),
    "by gradient": (Gompertz, {}, {"degree": [1]}),
}
JOINT = {
    "auto": {"members": ["cohort_trend"]},
    "coherent_spline": {"lambda_age": 1, "lambda_year": 100},
    "common_age_effect": {"max_iterations": 20},
    "li_lee": {},
    "product_ratio": {"rank": 1, "ratio_rank": 1, "extrapolation": "drift"},
    "lc": {},
    # Dropout draws other numbers on a real GPU.
    "lcconv": NETWORKS["lcconv"] | {"dropout": (0, 0)},
    "deep": NETWORKS["deep"] | {"dropout": 0},
}


def test_the_cases_cover_every_family():
    def families(names):
        return {built_in()[name][0].split(".")[2] for name in names}

    assert families([*(name for name, *_ in CASES.values() if isinstance(name, str)), *JOINT]) == families(
        built_in()
    )


ONE_MAY_WARN = pytest.mark.may_warn(
    "assumption", "gaps", "jump_off", "not_calibrated", "not_converged", "truncated"
)
SEVERAL_MAY_WARN = pytest.mark.may_warn("few_deaths", "jump_off", "not_converged", "truncated")


def tables_of_one(label, paths=20, replicates=3, **where):
    """Return the tables of a search, a backtest, a scenario and a loaded fit."""
    (name, settings, grid), table = CASES[label], poisson_population(wandering(2, 8, 9)).to_frame()
    table.loc[20, "deaths"] = np.nan
    settings = settings | ({"replicates": replicates} if "bootstrap" in settings else {})
    model, data = clone(name, **settings), mn.read(table)
    shocks = {"shocks": 2006, "shock": {"frequency": 0.1}}
    held = {key: [model.setting_values[key]] for key in model.spec.grid}
    cv = {"folds": 2} if model.spec.cv_schemes[0] == "rolling_origin" else None
    tuning = mn.tune(model, data, 2, grid=held | grid, cv=cv, jump_off="smoothed", **shocks, **where)
    tuning.fit.save("model.ckpt")
    observed = tuning.fit.forecast(3, paths=paths, jump_off="observed", interval="observed")
    loaded = mn.load("model.ckpt", **where).forecast(3, paths=paths, calibrate=True)
    backtest = mn.backtest(model, data, "last", 1, paths=paths, reference=data, **where)
    return [result.to_frame() for result in (tuning, backtest, observed.scenario("cause 0", -0.1), loaded)]


def table_of_several(name, paths=20, **where):
    """Return the forecast of small regions by sex, of which one ends early."""
    table = (
        three_regions(ages=6, years=12, sexes=True)
        .eval("deaths = deaths // 20")
        .eval("exposure = exposure / 20")
    )
    data = mn.read(table.query("region != 'west' or year < 2011"), by=["region", "sex"])
    fit = mn.fit(clone(name, **JOINT[name]), data, shocks=2006, **where)
    return fit.forecast(2, paths=paths, jump_off="observed", interval="observed").to_frame()


@ONE_MAY_WARN
@pytest.mark.parametrize("label", CASES)
def test_a_model_is_tuned_fitted_forecast_and_saved_there_as_on_the_cpu(label):
    with second_device() as ran:
        found = tables_of_one(label, trainer=trainer())
    assert ran["randn"] and ran["poisson"]
    for there, here in zip(found, tables_of_one(label), strict=True):
        pd.testing.assert_frame_equal(there, here, rtol=1e-4)


@SEVERAL_MAY_WARN
@pytest.mark.parametrize("name", JOINT)
def test_several_populations_are_fitted_and_forecast_there_as_on_the_cpu(name):
    with second_device() as ran:
        there = table_of_several(name, trainer=trainer())
    assert ran["randn"] and ran["poisson"]
    # Lightning's logging of an epoch makes tensors on the default device.
    with torch.device("cpu" if follows_gradient(clone(name)) else "meta"):
        here = table_of_several(name)
    pd.testing.assert_frame_equal(there, here, rtol=1e-4)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda there: there + torch.ones(2),
        lambda there: there.view(1, 2) @ there.cpu(),
        lambda there: torch.ones(2)[there.long()],
        lambda there: torch.nn.Parameter(there).detach().numpy(),
        lambda there: torch.randn(2, device=there.device, generator=torch.Generator()),
        lambda there: torch.randn(2, generator=torch.Generator(there.device)),
    ],
)
def test_the_device_refuses_mixed_devices(mistake):
    with second_device():
        there = torch.ones(2).to(DEVICE)
        assert (there * torch.tensor(2.0))[torch.tensor([0])].device == DEVICE
        with pytest.raises((RuntimeError, TypeError), match="device"):
            mistake(there)


def test_a_batch_is_cut_to_the_memory_of_its_device(monkeypatch):
    def count(device, gigabytes=0):
        monkeypatch.setattr(
            torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=gigabytes * 2**30)
        )
        return len(chunks(1024, 2**20, torch.device(device), CACHE_BYTES))

    assert count("cpu") == 2**30 // CACHE_BYTES
    assert count(DEVICE) == 2**30 // BATCH_BYTES
    assert (count("cuda", 80), count("cuda", 1)) == (1, 6)
