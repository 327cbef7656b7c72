import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.forecasting.calibration import CalibratedErrors
from tests.support import from_rates, poisson_population, wandering

pytestmark = pytest.mark.may_warn("truncated")

MIDDLE = torch.arange(60, 80, dtype=torch.float64)


def estimate(truth, exposure=None, seed=0):
    """From hindcasts that hold simulated log rates [cause, age, year] where they were."""
    length, seen = torch.arange(5, truth.shape[2], 2).flip(0), truth
    if exposure:
        seen = np.log(np.random.default_rng(seed).poisson(exposure * np.exp(truth)) / exposure)
        exposure = torch.full(truth.shape[1:], exposure, dtype=torch.float64)
    hindcast = torch.from_numpy(truth)[..., length - 1].movedim(2, 0)[..., None].repeat(1, 1, 1, 10)
    return CalibratedErrors.estimate(hindcast, length, torch.from_numpy(seen), exposure, MIDDLE, 1)


def paths(errors, steps=10):
    """[step, series, path]."""
    weights = errors.weights(steps, 2000, torch.Generator().manual_seed(0))
    half = torch.stack([errors.rows.T @ each for each in weights])
    return torch.cat([half, -half], 2)


@pytest.mark.parametrize("exposure", [None, 1e5])
@pytest.mark.parametrize("size", [0.03, 0.1])
def test_the_paths_hold_a_simulated_walk_as_often_as_they_claim(size, exposure):
    random = np.random.default_rng(0)
    truth = -4 + random.normal(0, size, (1, 20, 120)).cumsum(2)
    reach = paths(estimate(truth, exposure)).abs().flatten(1).numpy()
    for step in (1, 5, 10):
        outcomes = np.abs(random.normal(0, size * step**0.5, 20_000))
        held = [np.mean(outcomes < np.quantile(reach[step - 1], level)) for level in (0.8, 0.95)]
        assert 0.72 < held[0] < 0.88 and 0.93 < held[1] < 0.995


def test_the_paths_keep_the_dependence_between_causes_ages_and_years():
    steps = np.random.default_rng(0).normal(0, 0.03, (2, 1, 80)).cumsum(2)
    causes = -4 + np.concatenate([steps[:1], -steps[:1], steps[1:]]) + np.zeros((20, 1))
    drawn = paths(estimate(np.concatenate([causes, np.log(np.exp(causes).sum(0, keepdims=True))]))).view(
        10, 4, 20, -1
    )
    related = [
        np.corrcoef(drawn[4, 0, 0], other)[0, 1]
        for other in (drawn[4, 0, 19], drawn[4, 1, 0], drawn[4, 2, 0], drawn[5, 0, 0])
    ]
    assert related[0] > 0.8 and related[1] < -0.6 and abs(related[2]) < 0.35 and related[3] > 0.85


def test_rates_and_life_expectancies_of_simulated_populations_are_held():
    scores = [
        mn.backtest(
            "auto",
            poisson_population(wandering(years=30, seed=seed), seed=seed),
            (2024, 2024),
            5,
            level=80,
            interval="observed",
            paths=200,
        ).to_frame()
        for seed in range(16)
    ]
    for metric in ("coverage", "e_coverage"):
        assert 0.7 < np.mean([table.groupby("metric")["value"].mean()[metric] for table in scores]) < 0.92


def test_on_request_the_narrow_intervals_of_a_spline_are_widened_around_the_same_point():
    data = poisson_population(wandering(years=25), 1e7)
    result = [
        mn.backtest("pspline", data, (2016, 2018), 5, interval="observed", paths=200, calibrate=flag)
        .to_frame()
        .groupby("metric")["value"]
        .mean()
        for flag in ("auto", True)
    ]
    assert result[0]["log_mse"] == result[1]["log_mse"]
    assert result[0]["coverage"] < 0.85 < result[1]["coverage"]


def test_a_forecast_says_whether_it_is_calibrated(small):
    auto, other = mn.fit("auto", small), mn.fit("lc_svd", small)
    flags = [
        fit.forecast(2, paths=20, calibrate=flag).calibrated
        for fit in (auto, other)
        for flag in ("auto", True, False)
    ]
    assert flags == [True, True, False, False, True, False]
    with pytest.raises(mn.MortnetError, match="calibrate must be auto or true or false"):
        auto.forecast(calibrate="yes")


@pytest.mark.parametrize("model", ["auto", "lc_svd"])
def test_too_few_years_to_calibrate_on_are_warned_of(model):
    data = from_rates(np.exp(wandering(years=6)))
    with pytest.warns(mn.MortnetWarning, match="not calibrated"):
        assert not mn.fit(model, data.select(years=(2000, 2003))).forecast(calibrate=True).calibrated
    with pytest.warns(mn.MortnetWarning, match="too few years for calibrated intervals at origins 2003$"):
        mn.backtest(model, data, (2003, 2004), 1, calibrate=True, paths=20)


def test_an_offset_need_reach_no_further_than_the_forecast():
    data = poisson_population(wandering(ages=4, years=9))
    cells = pd.MultiIndex.from_product([range(2000, 2010), data.ages], names=["year", "age"]).to_frame(
        index=False
    )
    plain, offset = (
        mn.fit(mn.models.LeeCarter(**given), data).forecast(1, calibrate=True)
        for given in ({}, {"offset": cells.assign(offset=-1.0)})
    )
    np.testing.assert_allclose(offset.upper, plain.upper, rtol=1e-3)


def test_the_default_models_interval_of_life_expectancy_is_steadier_than_its_hindcasts_alone_make_it():
    def widths(seed):
        fit = mn.fit("auto", poisson_population(wandering(ages=12, years=25, seed=seed), 1e6))
        for steady in (True, False):
            fit.model.steady.fill_(steady)
            yield np.ptp(fit.forecast(20, paths=2000).life_expectancy(60)[["lower", "upper"]].iloc[-1])

    steadied, own = np.log([[*widths(seed)] for seed in range(8)]).std(0)
    assert steadied < 0.85 * own


def test_the_stated_error_of_the_high_quantile_is_its_spread_over_seeds():
    fit = mn.fit("auto", poisson_population(wandering(ages=12, years=25), 1e6))
    tables = [fit.forecast(10, seed=seed).annuity(60, 0.03, term=10) for seed in range(30)]
    stated = np.mean([table.attrs["quantile_995_error"] for table in tables])
    assert np.std([table["quantile_995"][0] for table in tables]) == pytest.approx(stated, rel=0.4)
