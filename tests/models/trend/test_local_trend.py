import numpy as np
import pytest

import mortnet as mn
from mortnet.data.implied_counts import with_counts
from mortnet.models import LocalTrend
from tests.support import from_rates, poisson_population, straight_lines, wandering

pytestmark = pytest.mark.may_warn("truncated")


def ahead(model, data, horizon=5, **options):
    """Of the filter alone."""
    return np.log(
        mn.fit(model, data, shocks="none").forecast(horizon, paths=20, **options).rate[: len(data.causes)]
    )


def factor(fit, name):
    return fit.factors().query("factor == @name")["value"].to_numpy()


def rates_only(data):
    return mn.read(data.to_frame().eval("rate = deaths / exposure").drop(columns=["deaths", "exposure"]))


def test_the_forecast_follows_the_recent_slope_and_bends_towards_the_long_run():
    data = from_rates(np.exp(wandering(cohort=0)[..., :1] - 0.04 * np.arange(40).clip(25)))
    steps = np.diff(ahead(LocalTrend(long_run=0.01), data, 150)).mean((0, 1))
    assert -0.042 < steps[0] < -0.03
    assert steps[-1] == pytest.approx(-0.01, abs=0.003)


@pytest.mark.may_warn("untreated_shock")
def test_a_coding_break_moves_the_level_and_not_the_slope():
    truth = straight_lines(1, 10, 30, tilt=0) + 0.4 * (np.arange(30) >= 22)
    data = poisson_population(truth[..., :25], 1e7)
    np.testing.assert_allclose(ahead("local_trend", data), truth[..., 25:], atol=0.025)


@pytest.mark.may_warn("few_deaths")
def test_where_deaths_are_few_it_beats_a_line_for_each_age():
    truth = straight_lines(1, 30, 25)
    data = poisson_population(truth[..., :20], 5e3)
    own = np.polyfit(np.arange(20), np.log(data.deaths[0].clip(0.5) / 5e3).T, 1)
    lines = np.polyval(own[..., None], np.arange(20, 25))
    assert (
        np.mean((ahead("local_trend", data) - truth[..., 20:]) ** 2)
        < np.mean((lines - truth[..., 20:]) ** 2) / 2
    )


def test_a_rare_cause_leans_on_the_trend_of_the_total():
    data = poisson_population(
        -0.03 * np.arange(10) + np.array([-3, *[-12] * 12])[:, None, None] + np.zeros((5, 1))
    )
    tables = [rows.drop(columns="cause") for _, rows in data.to_frame().groupby("cause")][1:]
    alone = np.concatenate(
        [factor(mn.fit("local_trend", mn.read(table)), "long_run_slope") for table in tables]
    )
    together = factor(mn.fit("local_trend", data), "long_run_slope")[5:]
    assert np.mean((together + 0.03) ** 2) < np.mean((alone + 0.03) ** 2) / 4


def test_each_cause_learns_its_own_volatility_and_agility():
    years = np.arange(50)
    steady = np.random.default_rng(0).normal(-0.02, 0.005, 50).cumsum()
    logs = -4 + np.stack([steady, 0.8 * np.sin(years / 5) - 0.02 * years])[:, None] + np.zeros((8, 1))
    fit = mn.fit("local_trend", poisson_population(logs, 1e7))
    assert factor(fit, "agility")[0] <= 1 < factor(fit, "agility")[1]
    assert np.diff(factor(fit, "volatility")) > 0


def test_a_rise_levels_off_at_the_pace_that_is_set():
    data = from_rates(np.exp(-8 + 0.06 * np.arange(30) + np.zeros((1, 5, 1))))
    steps = np.diff(ahead(LocalTrend(rise_damping=0.1), data, 30)).mean((0, 1))
    assert steps[0] == pytest.approx(0.06 * 0.9**2, rel=0.03)
    np.testing.assert_allclose(steps[1:] / steps[:-1], 0.9, rtol=0.01)


def test_simulated_cohort_effects_are_carried_along_their_diagonals_in_the_first_years():
    truth = wandering(ages=30, years=35, cohort=0.06)
    data = poisson_population(truth[..., :30], 1e6)
    plain, following = (
        (ahead(LocalTrend(follow_cohorts=flag), data) - truth[..., 30:])[0, 5:, :2] for flag in (False, True)
    )
    assert np.diff(following, axis=0).std() < np.diff(plain, axis=0).std() / 2


def test_the_exposure_behind_rates_is_inferred_from_their_noise():
    data = poisson_population(straight_lines(3, 20, 30), 4e4)
    np.testing.assert_allclose(with_counts(rates_only(data)).exposure, 4e4, rtol=0.3)
    np.testing.assert_allclose(ahead("local_trend", rates_only(data)), ahead("local_trend", data), atol=0.03)


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize("exposure", [3e4, 2e5])
def test_the_smoothed_jump_off_is_nearer_the_truth_than_either_other(exposure, counts):
    truth = straight_lines(1, 30, 31, tilt=0)
    # Neither a line nor one component can follow a late change that differs by age.
    truth[..., 26:] += 0.3 * np.cos(np.arange(30) / 5)[:, None]
    data = poisson_population(truth[..., :30], exposure)
    model, data = ("mlr", data) if counts else (mn.models.LeeCarterSVD(), rates_only(data))
    errors = {
        way: np.mean((ahead(model, data, 1, jump_off=way) - truth[..., 30:]) ** 2)
        for way in ("fitted", "observed", "smoothed")
    }
    assert min(errors, key=errors.get) == "smoothed"


def test_with_many_deaths_the_smoothed_jump_off_takes_all_of_a_lasting_misfit():
    truth = straight_lines(1, 8, 31, tilt=0) + 0.2 * (np.arange(31) >= 24)
    data = from_rates(np.exp(truth[..., :30]), exposure=1e9)
    smoothed, observed = (ahead("mlr", data, jump_off=way) for way in ("smoothed", "observed"))
    np.testing.assert_allclose(smoothed, observed, atol=0.003)
    assert np.abs(observed - ahead("mlr", data)).min() > 0.05


@pytest.mark.may_warn("zeros")
@pytest.mark.parametrize("cv", ["rolling_origin", "block"])
def test_tuning_scores_candidates_from_the_smoothed_jump_off(cv):
    data = poisson_population(straight_lines(1, 20, 25), 3e3)
    scores = [
        mn.tune("lc_svd", data, 2, grid={"rank": [1]}, cv=cv, jump_off=way).score
        for way in ("smoothed", "observed")
    ]
    assert scores[0] < 0.85 * scores[1]
