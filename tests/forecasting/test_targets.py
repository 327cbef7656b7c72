"""Scenarios that are relative to today."""

import numpy as np
import pytest

import mortnet as mn
from tests.nations import PANDEMIC, by_cause, nation
from tests.results import by_hand


@pytest.fixture(scope="module")
def after_pandemic():
    data = mn.read(by_cause(nation(range(1995, 2022), excess=PANDEMIC)))
    return mn.fit("lc", data, shocks="auto").forecast(10, paths=100)


def test_a_target_has_no_interval_and_its_gain_has_the_forecasts():
    forecast = mn.fit("lc", mn.read(nation())).forecast(10, paths=200)
    changed = forecast.scenario("all", -0.4, by=2025, relative_to="today")
    target, baseline = (each.life_expectancy(60).iloc[-1] for each in (changed, forecast))
    gain = changed.gain(60).iloc[-1]
    today = forecast.fit.fitted().query("year == 2019")["rate"].to_numpy()
    np.testing.assert_allclose(target[["lower", "e", "upper"]], by_hand.expectancy(0.6 * today))
    np.testing.assert_allclose(gain[["lower", "upper"]], target["e"] - baseline[["upper", "lower"]])


def test_a_target_leaves_the_other_causes_their_paths_and_has_no_value_at_risk():
    forecast = mn.fit("lc", mn.read(by_cause(nation()))).forecast(5, paths=50)
    changed = forecast.scenario("cancer", -0.6, relative_to="today").scenario("all", -0.1)
    paths, before = changed.sample_paths().numpy(), forecast.sample_paths().numpy()
    np.testing.assert_allclose(paths[:, :, 1], 0.9 * before[:, :, 1])
    assert np.ptp(paths[:, :, 0], axis=0).max() == 0
    capital = forecast.scenario("all", -0.6, relative_to="today").capital(65, 0.03, refits=20)
    np.testing.assert_allclose(capital[["one_year", "run_off"]], 0, atol=1e-12)


def test_a_target_from_a_year_of_shock_says_so(after_pandemic):
    with pytest.warns(mn.MortnetWarning, match=r"rates of 2021, which a shock has moved \+2\d%"):
        changed = after_pandemic.scenario("heart", -0.6, relative_to="today")
    assert any("today_without_shock" in message for message in changed.warnings)


def test_a_target_can_start_without_the_shock(after_pandemic):
    changed = after_pandemic.scenario("all", -0.5, relative_to="today_without_shock")
    usual = mn.read(nation(range(1995, 2022), people=1e9)).rates[0, :, -1]
    assert np.median(changed.rate[-1, :, 0] / usual) == pytest.approx(0.5, rel=0.02)


def test_a_cut_that_the_forecast_overtakes_is_called_a_loss():
    forecast = mn.fit("lc", mn.read(nation())).forecast(20, paths=20)
    with pytest.warns(mn.MortnetWarning, match="the cut is a loss"):
        assert forecast.scenario("all", -0.05, relative_to="today").gain(60)["gain"].iloc[-1] < 0


@pytest.mark.filterwarnings("ignore::mortnet.MortnetWarning")
def test_the_gain_from_a_target_for_us_males(shared):
    data = mn.read(shared / "data/recent/USA/Deaths_1x1.txt.gz", sex="male", years=(1980, 2023))
    changed = mn.fit("auto", data).forecast(27).scenario("all", -0.3, by=2030, relative_to="today")
    np.testing.assert_allclose(changed.gain(0).iloc[-1][["lower", "upper"]], [-4.55, 3.11], atol=0.3)
