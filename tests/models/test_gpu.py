"""Every family, the gradients and the command on a real GPU.

A GPU has its own random numbers. Point forecasts must match the CPU's, and intervals must be as wide.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.cli.main import main
from mortnet.core.registry import clone
from tests.models.test_devices import (
    CASES,
    JOINT,
    ONE_MAY_WARN,
    SEVERAL_MAY_WARN,
    table_of_several,
    tables_of_one,
)
from tests.nations import PANDEMIC, nation, scheme
from tests.support import NETWORKS, fitted_log_rates, model_cases, poisson_population, wandering, with_own

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")

PATHS = 4000
REPLICATES = 200
GPU = {"accelerator": "gpu"}


def assert_same_forecast(there, here):
    bounds = ["lower", "upper"]
    pd.testing.assert_frame_equal(there.drop(columns=bounds), here.drop(columns=bounds), rtol=1e-4)
    widths = [np.log(table["upper"] / table["lower"]) for table in (there, here)]
    assert (widths[0] / widths[1]).median() == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def data():
    return mn.read(nation(range(1995, 2024), excess=PANDEMIC))


@pytest.mark.may_warn("cohorts_unused", "components", "truncated")
@pytest.mark.parametrize("model", model_cases(presets=True))
def test_every_model_has_the_fit_of_the_cpu(model):
    single_ages = poisson_population(wandering(2, 12, 20))
    there, here = (mn.fit(with_own(model, rank=2), single_ages, **where) for where in (GPU, {}))
    np.testing.assert_allclose(fitted_log_rates(there), fitted_log_rates(here), atol=1e-4)


@ONE_MAY_WARN
@pytest.mark.parametrize("label", CASES)
def test_a_model_is_tuned_fitted_forecast_and_saved_as_on_the_cpu(label):
    search, _, *forecasts = tables_of_one(label, PATHS, REPLICATES, **GPU)
    cpu_search, _, *cpu_forecasts = tables_of_one(label, PATHS, REPLICATES)
    pd.testing.assert_frame_equal(search, cpu_search, rtol=1e-4)
    for there, here in zip(forecasts, cpu_forecasts, strict=True):
        assert_same_forecast(there, here)


@SEVERAL_MAY_WARN
@pytest.mark.parametrize("name", JOINT)
def test_several_populations_are_fitted_and_forecast_as_on_the_cpu(name):
    assert_same_forecast(table_of_several(name, PATHS, **GPU), table_of_several(name, PATHS))


@pytest.mark.parametrize("name", ["auto", "lc", "apci"])
@pytest.mark.parametrize("question", ["influence", "sensitivities"])
def test_derivatives_through_the_fit_are_those_of_the_cpu(data, name, question):
    there, here = (
        getattr(mn.fit(name, data, shocks="auto", **where).forecast(paths=20), question)(65, 0.03)
        for where in (GPU, {})
    )
    pd.testing.assert_frame_equal(there, here, rtol=1e-4, atol=1e-7)


def test_capital_is_that_of_the_cpu(data):
    there, here = (
        mn.fit("auto", data, **where).forecast(paths=PATHS).capital(65, 0.03, refits=1000)
        for where in (GPU, {})
    )
    assert there["value"].item() == pytest.approx(here["value"].item(), rel=1e-6)
    for name in ("one_year", "run_off"):
        error = np.hypot(there[f"{name}_se"], here[f"{name}_se"]).item()
        assert there[name].item() == pytest.approx(here[name].item(), abs=3 * error)


def test_a_scheme_follows_its_reference_as_on_the_cpu(data):
    there, here = (
        mn.fit("auto", mn.read(scheme()), reference=data, **where).forecast(paths=PATHS).to_frame()
        for where in (GPU, {})
    )
    assert_same_forecast(there, here)


@pytest.mark.parametrize("uncertainty", ["laplace", "bootstrap"])
def test_the_error_of_the_parameters_is_as_large_as_on_the_cpu(uncertainty):
    small = mn.read(nation(people=5000))
    there, here = (
        mn.fit("lc", small, uncertainty=uncertainty, **where).forecast(paths=PATHS).to_frame()
        for where in (GPU, {})
    )
    assert_same_forecast(there, here)


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_a_network_trains_in_mixed_precision(name, precision):
    mixed, full = (
        mn.fit(clone(name, **JOINT[name]), mn.read(nation()), trainer=trainer, **GPU).model(
            torch.arange(2020, 2025)
        )
        for trainer in ({"precision": precision}, {})
    )
    assert mixed.dtype == torch.float64
    torch.testing.assert_close(mixed, full, rtol=0, atol=0.05)


@pytest.mark.may_warn("not_converged")
def test_a_prior_is_trained_as_on_the_cpu():
    tables = [mn.read(nation(seed=seed)) for seed in (1, 2)]
    priors = [mn.train_prior(tables, trainer={"max_epochs": 2}, **where) for where in (GPU, {})]
    there, here = (mn.fit(mn.models.Auto(prior=prior), tables[0]).forecast(paths=20) for prior in priors)
    pd.testing.assert_frame_equal(there.to_frame(), here.to_frame(), rtol=1e-4)


def test_the_command_writes_the_results_of_the_cpu():
    nation(range(1995, 2024), excess=PANDEMIC).to_csv("nation.csv", index=False)
    for device in ("gpu", "cpu"):
        value = ["annuity.age=65", "annuity.interest=0.03", "influence=true", f"paths={PATHS}"]
        assert main(["nation.csv", *value, f"trainer.accelerator={device}", f"out={device}"]) == 0
    assert_same_forecast(*(pd.read_csv(Path(device) / "forecast.csv") for device in ("gpu", "cpu")))
