from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson

import mortnet as mn
from mortnet import limits
from mortnet.forecasting.model_projection import ModelProjection
from mortnet.forecasting.projection import KEPT_PATHS
from tests.support import from_rates, straight_lines


@pytest.fixture(scope="module")
def fit(small):
    return mn.fit("lc_svd", small)


@pytest.mark.may_warn("truncated")
def test_the_interval_of_a_random_walk_has_its_textbook_width(monkeypatch):
    monkeypatch.setattr(limits, "PERIODS", replace(limits.PERIODS, most=1500))
    index = np.random.default_rng(0).normal(-0.001, 0.02, 1500).cumsum()
    data = from_rates(np.exp(-4 + index)[None, None], exposure=1e12, years=range(500, 2000))
    forecast, ahead = mn.fit("lc_svd", data).forecast(40, level=80, paths=20_000), np.arange(1, 41)
    expected = norm.ppf(0.9) * 0.02 * np.sqrt(ahead + ahead**2 / 1499)
    np.testing.assert_allclose(np.log(forecast.upper / forecast.rate)[0, 0], expected, rtol=0.1)


@pytest.mark.may_warn("few_deaths", "truncated")
def test_observed_intervals_around_a_known_rate_are_poisson_quantiles():
    exposure = np.linspace(500, 3000, 10)
    fit = mn.fit("lc_svd", from_rates(np.full((1, 2, 10), 0.01), exposure=exposure))
    forecast = fit.forecast(1, level=90, interval="observed", paths=50_000)
    np.testing.assert_allclose(
        [forecast.lower[0, 0, 0], forecast.upper[0, 0, 0]], poisson.ppf([0.05, 0.95], 30) / 3000
    )


@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_the_intervals_cover_simulated_futures(jump_off):
    held = []
    for seed in range(12):
        data = mn.simulate(population=5e6, seed=seed).select(ages=(40, 95))
        forecast = mn.fit("lc_svd", data.select(years=(1980, 2009))).forecast(
            10, interval="observed", jump_off=jump_off
        )
        future = data.rates[..., -10:]
        held.append((forecast.lower[:-1] <= future) & (future <= forecast.upper[:-1]))
    coverage = np.mean(held, axis=(0, 1, 2))
    assert coverage.min() > 0.90
    assert coverage.max() < 0.985


@pytest.mark.may_warn("truncated")
def test_deaths_that_only_move_between_causes_leave_the_total_certain():
    share = 1 / (1 + np.exp(np.random.default_rng(0).normal(0, 0.2, 30).cumsum()))
    rates = np.stack([share, 1 - share])[:, None] * np.array([0.01, 0.02])[:, None]
    forecast = mn.fit("lc_svd", from_rates(rates, exposure=1e12)).forecast(5)
    width = np.log(forecast.upper / forecast.lower)
    assert width[-1].max() < 1e-6 < 0.2 < width[:-1].min()


def test_a_longer_horizon_extends_the_same_forecast_and_a_seed_changes_only_the_interval(fit):
    short, long, other = fit.forecast(3), fit.forecast(8), fit.forecast(3, seed=1)
    np.testing.assert_allclose(short.upper, long.upper[..., :3])
    np.testing.assert_array_equal(short.rate, other.rate)
    assert (short.upper != other.upper).all()


def test_the_tables_have_their_columns_and_the_total(fit):
    forecast = fit.forecast(2)
    assert list(forecast.to_frame()) == ["year", "age", "cause", "rate", "lower", "upper"]
    assert list(forecast.life_expectancy()) == ["year", "age", "e", "lower", "upper"]
    assert list(fit.fitted()) == ["year", "age", "cause", "rate"]
    for table in (forecast.to_frame(), fit.fitted()):
        rates = table.pivot(index=["year", "age"], columns="cause", values="rate")
        pd.testing.assert_series_equal(rates.drop(columns="all").sum(axis=1), rates["all"], check_names=False)
    np.testing.assert_allclose(forecast.life_expectancy(95)["e"], 1 / forecast.rate[-1, -1])


def test_life_expectancy_below_the_first_age_is_refused(fit):
    with pytest.raises(mn.MortnetError, match=r"no age group begins at 0.*50, 55"):
        fit.forecast(1).life_expectancy(age=0)


def test_a_cut_table_says_that_its_life_expectancy_is_truncated(small):
    with pytest.warns(mn.MortnetWarning, match="85-89, is not open.*before age 90"):
        forecast = mn.fit("lc_svd", small.select(ages=(55, 89))).forecast(1)
    assert forecast.life_expectancy(85)["upper"].item() < 5


@pytest.mark.may_warn("truncated")
def test_a_runaway_trend_draws_a_warning():
    fit = mn.fit("lc_svd", from_rates(np.exp(straight_lines() + 0.2 * np.arange(15))))
    with pytest.warns(mn.MortnetWarning, match="implausibly high"):
        assert np.isfinite(fit.forecast(300, paths=20, interval="observed").upper).all()


@pytest.mark.parametrize(
    "options", [{"horizon": 0}, {"level": 0.95}, {"level": 100}, {"jump_off": "last"}, {"seed": -1}]
)
def test_a_wrong_option_is_refused_by_name(fit, options):
    with pytest.raises(mn.MortnetError, match=f"{next(iter(options))} must be"):
        fit.forecast(**options)


def test_observed_intervals_need_exposures(small):
    data = mn.read(small.to_frame().eval("rate = deaths / exposure").drop(columns=["deaths", "exposure"]))
    with pytest.raises(mn.MortnetError, match="needs exposures"):
        mn.fit("lc_svd", data).forecast(interval="observed")


def test_data_that_cannot_be_fitted_are_refused(small):
    table = small.to_frame()
    cases = {
        "2 years with data": small.select(years=(2018, 2019)),
        "0 years with data for the cause 'other'": mn.read(
            table.assign(deaths=table["deaths"].where(table["cause"] != "other"))
        ),
        "no deaths": mn.read(table.assign(deaths=0)),
        "must come from mortnet.read": table,
    }
    for message, data in cases.items():
        with pytest.raises(mn.MortnetError, match=message):
            mn.fit("lc_svd", data)


@pytest.fixture
def draws(monkeypatch):
    made, drawn = [], ModelProjection.draw
    monkeypatch.setattr(ModelProjection, "draw", lambda self: made.append(1) or drawn(self))
    return made


def test_paths_are_drawn_once_for_all_the_tables(fit, draws):
    forecast = fit.forecast(60, paths=20)
    for table in ("life_table", "death_distribution", "improvements", "dying_of", "decomposition"):
        assert len(getattr(forecast, table)())
    forecast.annuity(65, 0.03)
    assert len(draws) == 1


def test_an_earlier_forecast_gives_up_its_paths_to_later_ones_and_draws_the_same_again(
    fit, draws, monkeypatch
):
    first = fit.forecast(5, paths=20)
    paths = first.sample_paths()
    monkeypatch.setattr(KEPT_PATHS, "budget", 8 * 20 * first.rate.size)
    fit.forecast(5, paths=20, seed=1)
    assert first.sample_paths().equal(paths) and len(draws) == 3
