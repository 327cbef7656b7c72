"""Intervals of a simulated pension scheme of 20,000 lives, and the warnings of intervals that go wrong."""

import warnings

import numpy as np
import pytest

import mortnet as mn
from mortnet.forecasting.intervals import Interval
from mortnet.forecasting.plausibility import band_warnings
from tests.support import from_rates, poisson_population, tidy

pytestmark = pytest.mark.may_warn("truncated")

AGES = np.arange(55, 100)
LIVES = np.exp(-(((AGES - 55) / 22) ** 2))[:, None]
LOG_RATES = (-5.6 + 0.105 * (AGES[:, None] - 55) - 0.015 * np.arange(18))[None]


def scheme(seed, lives=20_000):
    return poisson_population(LOG_RATES[..., :8], LIVES * lives / LIVES.sum(), seed, ages=AGES)


def with_an_offset():
    nation = tidy(np.exp(LOG_RATES), 1, ages=AGES)
    return mn.models.GAPC(period=[], offset=nation[["year", "age"]].assign(offset=np.log(nation["deaths"])))


@pytest.mark.may_warn("few_deaths", "zeros")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", [with_an_offset, mn.models.LeeCarter, mn.models.LeeCarterSVD])
def test_a_small_table_gets_an_interval_of_a_few_years_and_is_called_small(model, seed):
    forecast = mn.fit(model(), scheme(seed)).forecast(10)
    last = forecast.life_expectancy().query("age == 55").iloc[-1]
    assert last["e"] - 5 < last["lower"] < last["e"] - 0.5 < last["e"] + 0.5 < last["upper"] < last["e"] + 5
    assert (forecast.upper < 20 * forecast.rate).all()
    assert any("deaths a year, chance sets much" in message for message in forecast.warnings)


@pytest.mark.may_warn("few_deaths")
def test_the_interval_around_a_true_offset_holds_the_true_life_expectancy():
    truth = mn.life_table(from_rates(np.exp(LOG_RATES), ages=AGES), 2017)["e"][0]
    for seed in range(10):
        found = mn.fit(with_an_offset(), scheme(seed)).forecast(10, paths=200).life_expectancy()
        last = found.query("age == 55").iloc[-1]
        assert last["lower"] < truth < last["upper"]


def test_a_large_table_draws_no_warning_of_its_intervals():
    forecast = mn.fit("lc", scheme(0, lives=2e6)).forecast(10)
    with warnings.catch_warnings(action="error"):
        forecast.annuity(65, 0.03, term=20)
    assert [message for message in forecast.warnings if "interval" in message] == []


@pytest.mark.may_warn("table_ends", "untreated_shock", "wide")
def test_proven_volatility_is_kept_and_its_absurd_intervals_are_warned_of():
    swings = np.random.default_rng(0).normal(0, 0.8, 12).cumsum()
    data = poisson_population(LOG_RATES[..., :12] - 2 + swings - swings[-1], 1e7, ages=AGES)
    forecast = mn.fit("lc_svd", data).forecast(30)
    for subject in ("the rate", "life expectancy at 55"):
        assert any(f"interval of {subject} is absurdly wide" in message for message in forecast.warnings)
    with pytest.warns(mn.MortnetWarning, match="interval of the annuity is absurdly wide"):
        forecast.annuity(65, 0.03)


def test_an_interval_that_misses_its_point_is_stretched_and_warned_of(small):
    axes, ones = small.axes.with_total(), np.ones((7, 10, 20))
    upper = 0.02 * ones
    upper[1, 2, 3] = 0.009
    rates = Interval.holding(0.01 * ones, 0.005 * ones, upper)
    expectancy = Interval.holding(ones[0], 0.9 * ones[0], 1.1 * ones[0])
    (message,) = band_warnings(small, axes, rates, expectancy, "underlying")
    assert rates.upper[1, 2, 3] == 0.01
    assert f"stretched to hold its point in 1 cell, first at {axes.cell(1, 2, 3)}" in message
