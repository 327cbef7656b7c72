"""Gradients through the fits of the age-period-cohort family, against central differences of refits."""

from functools import partial

import numpy as np
import pytest
import torch

import mortnet as mn
from mortnet.core.registry import clone
from mortnet.models import APC, GroupMCP, LeeCarter
from tests.models.apc.test_gapc import PRESETS
from tests.models.real_slopes import ANNUITY, COUNTRIES, forecast_slopes, recent
from tests.models.refit_slopes import mean_change, slopes, with_counts, with_gaps
from tests.support import poisson_population, wandering

pytestmark = pytest.mark.may_warn("gaps", "cohorts_unused", "truncated", "table_ends", "joined_models")

ARIMAS = {"extrapolation": "arima", "cohort_order": "auto"}
OPTIONS = {
    "hunt_villegas": ("rh", {"algorithm": "hunt_villegas"}),
    "binomial": ("lc", {"family": "binomial"}),
    "chosen arimas": ("apc", ARIMAS),
    "moving average": ("apc", {"cohort_order": (0, 1, 1), "lookback": 10}),
    "cohort trend": ("apc", {"cohort_trend": 2, "clip": 2}),
    "weights": ("lc", {"weights": {"year": [2003, 2019], "weight": [0.5, 0]}}),
    "offset": ("cbd", {"offset": {"age": [*range(50, 90)], "offset": [*np.sin(np.arange(40)) / 50]}}),
}
# Refits must be converged much further than by default, for their differences to show a slope.
TIGHT = {"tolerance": 1e-9, "max_sweeps": 20_000}
FEW_TERMS = TIGHT | {"bases": ["constant", "linear", "call:66"]}
YEARS = torch.arange(2020, 2030).double()


@pytest.fixture(scope="module")
def data():
    return poisson_population(wandering(2, 12, 20))


@pytest.mark.parametrize("name", PRESETS)
def test_each_classical_model_has_the_slope_of_its_refits_on_data_with_gaps(data, name):
    gradient, difference = slopes(partial(clone, name), with_gaps(data), "deaths")
    assert gradient == pytest.approx(difference, rel=2e-3)


@pytest.mark.parametrize("moved", ["deaths", "exposure"])
@pytest.mark.parametrize(("name", "settings"), OPTIONS.values(), ids=OPTIONS)
def test_each_option_has_the_slope_of_its_refits(data, name, settings, moved):
    gradient, difference = slopes(partial(clone, name), data, moved, step=1e-3, **settings)
    assert gradient == pytest.approx(difference, rel=0.02)


def test_a_free_cohort_loading_has_the_slope_of_its_refits(data):
    gradient, difference = slopes(partial(clone, "rh"), data, "deaths", cohort="free", tolerance=1e-10)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.may_warn("amounts")
def test_other_deaths_keep_the_arima_orders_that_the_fit_chose():
    own = mn.fit(APC(cohort_order="auto"), poisson_population(wandering(1, 12, 20)))
    waves = 0.2 * np.sin(np.arange(20) - np.arange(12)[:, None])
    other = with_counts(own.data, deaths=own.data.deaths * np.exp(waves))
    chosen_anew = mn.fit(APC(cohort_order="auto"), other).model.projection().arima
    arima = own.model.projection().arima
    assert not torch.equal(arima.order, chosen_anew.order)
    held = APC(cohort_order=arima.order[0].tolist(), cohort_drift=bool(arima.mean_error > 0))
    expected = mn.fit(held, other).model(YEARS)
    torch.testing.assert_close(own.log_rates(YEARS, deaths=other.deaths), expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("weighting", ["equal", "poisson"])
@pytest.mark.parametrize("moved", ["deaths", "exposure", "penalty", "concavity"])
def test_group_mcp_has_the_slope_of_its_refits(data, moved, weighting):
    gradient, difference = slopes(GroupMCP, with_gaps(data), moved, weighting=weighting, **FEW_TERMS)
    assert difference != 0
    assert gradient == pytest.approx(difference, rel=5e-4)


@pytest.mark.parametrize(
    "settings",
    [{"penalty": (0.002, 0.005, 0.01)}, {"penalty": 10}, ARIMAS],
    ids=["staged", "no term", "arimas"],
)
def test_each_form_of_group_mcp_has_the_slope_of_its_refits(data, settings):
    gradient, difference = slopes(GroupMCP, data, "deaths", step=1e-3, **FEW_TERMS, **settings)
    assert gradient == pytest.approx(difference, rel=0.02)


def test_group_mcp_refuses_only_values_that_differ_between_its_minima(data):
    # None of these terms is shrunk, so they can trade a quadratic trend, which the cohorts' ARIMA extends.
    fit = mn.fit(GroupMCP(bases=["constant", "linear"], penalty=2e-4, **TIGHT), data)
    deaths = torch.tensor(data.deaths, requires_grad=True)
    with pytest.raises(mn.MortnetError, match="gapc_mcp cannot be differentiated, since its chosen terms"):
        mean_change(fit.log_rates(YEARS, deaths=deaths)).backward()
    # Least squares with a level keeps the sum of the log rates.
    fit.log_rates(data.axes.years, deaths=deaths).sum().backward()
    torch.testing.assert_close(deaths.grad, 1 / deaths.detach())


@pytest.mark.parametrize("model", [LeeCarter(), APC(), GroupMCP(**FEW_TERMS)], ids=lambda model: model.name)
def test_the_influence_on_an_annuity_is_the_slope_of_refits(data, model):
    gradient, difference = forecast_slopes(model, data, 1e-4)
    assert gradient == pytest.approx(difference, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("country", COUNTRIES)
@pytest.mark.parametrize(
    ("name", "settings"), [*((name, {}) for name in PRESETS), *OPTIONS.values()], ids=[*PRESETS, *OPTIONS]
)
def test_on_real_data_the_family_has_the_slope_of_its_refits(shared, country, name, settings):
    data = recent(shared, country)
    gradient, difference = slopes(partial(clone, name), data, "deaths", step=1e-3, **ANNUITY, **settings)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize("country", COUNTRIES)
@pytest.mark.parametrize("moved", ["deaths", "penalty"])
def test_on_real_data_group_mcp_has_the_slope_of_its_refits(shared, country, moved):
    gradient, difference = slopes(GroupMCP, recent(shared, country), moved, **ANNUITY, **TIGHT)
    assert gradient == pytest.approx(difference, rel=0.02)
