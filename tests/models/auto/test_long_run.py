"""The long-run rate that a user states is the one that the forecast ends at, and the way there is smooth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.cli.main import main
from mortnet.trend.defaults import AUTO_LONG_RUN_RATE
from mortnet.trend.priors import USUAL_PRIOR, constants
from tests.nations import AGES, PANDEMIC, base_table, by_cause, nation, stacked, true_rates
from tests.support import three_regions

Auto, LocalTrend = mn.models.Auto, mn.models.LocalTrend
FAR = torch.tensor([2110.0, 2111.0])
BY_AGE = {60: 0.02, 80: 0.01, 100: 0.005}


def final_improvements(fit):
    """Return the yearly falls [cause, age] of the rates, ninety years ahead."""
    return -np.expm1(fit.model(FAR).diff()[..., 0].detach().numpy())


def stated(fit):
    return fit.tables()["long_run"]["long_run"].to_numpy().reshape(len(fit.data.causes), -1)


def with_ripples(years=range(1990, 2020), seed=0, **options):
    """Return a large nation in which each birth year's exposure is wrong by about 3%."""
    table = nation(years, people=2e6, seed=seed, **options)
    born = table["year"] - table["age"].str.rstrip("+").astype(int)
    wrong = np.random.default_rng(seed).normal(0, 0.03, 300)[born - 1800]
    return table.assign(exposure=table["exposure"] * np.exp(wrong))


def steps_by_year(table, column="improvement"):
    """Return the root mean square step between neighbouring ages up to 95, in points."""
    wide = 100 * table.query("age <= 95").pivot(index="age", columns="year", values=column)
    return wide.diff().pow(2).mean() ** 0.5


@pytest.fixture(scope="module")
def data():
    return mn.read(nation())


@pytest.fixture(scope="module")
def causes():
    return mn.read(by_cause(nation()))


@pytest.fixture(scope="module")
def rippled():
    return mn.fit("auto", mn.read(with_ripples()))


@pytest.mark.parametrize("rate", [0.0, 0.01, 0.03])
def test_one_rate_is_reached_at_pension_ages_and_the_table_has_every_age(data, rate):
    fit = mn.fit(Auto(long_run=rate), data)
    found = final_improvements(fit)
    np.testing.assert_allclose(found[0, :21], rate, atol=2e-5)
    np.testing.assert_allclose(found, stated(fit), atol=2e-5)
    assert fit.tables()["long_run"]["age"].tolist() == AGES.tolist()


@pytest.mark.parametrize("kind", [Auto, LocalTrend])
def test_rates_by_age_are_interpolated_and_get_no_taper(data, kind):
    fit = mn.fit(kind(long_run=BY_AGE), data)
    expected = np.interp(AGES, [*BY_AGE], [*BY_AGE.values()])
    np.testing.assert_allclose(stated(fit)[0], expected)
    np.testing.assert_allclose(final_improvements(fit)[0], expected, atol=1e-4)


def test_a_cause_has_its_own_rate_and_the_others_the_usual_one(causes):
    fit = mn.fit(Auto(long_run={"cancer": 0.005}), causes)
    np.testing.assert_allclose(final_improvements(fit)[:, 10], [0.005, AUTO_LONG_RUN_RATE], atol=1e-4)
    np.testing.assert_allclose(final_improvements(fit)[:, :20], stated(fit)[:, :20], atol=1e-4)
    assert not fit.summary()["reconciled"]


def test_the_table_of_the_results_can_be_given_back_and_saved(causes):
    first = mn.fit(Auto(long_run={"cancer": BY_AGE, "default": 0.01}), causes)
    mn.fit(Auto(long_run=first.tables()["long_run"]), causes).save("model.ckpt")
    np.testing.assert_allclose(
        final_improvements(mn.load("model.ckpt")), final_improvements(first), atol=1e-9
    )


def test_there_is_no_table_if_a_member_states_its_own_rate(data):
    assert "long_run" not in mn.fit(Auto(members=["cohort_trend(long_run=0.01)"]), data).tables()


def test_the_assumption_leaves_the_trends_view_of_the_past_alone(data):
    low, high = (mn.fit(LocalTrend(long_run=rate, agility=1), data).model for rate in (0.0, 0.03))
    assert torch.equal(low.filtered, high.filtered) and torch.equal(low.slope, high.slope)


def test_the_sensitivity_to_stated_rates_is_that_of_moving_them_all(data):
    def forecast(change):
        rates = {age: rate + change for age, rate in BY_AGE.items()}
        return mn.fit(Auto(long_run=rates), data).forecast(paths=20)

    lower, higher = (forecast(change).annuity(65, 0.03)["value"].item() for change in (-1e-4, 1e-4))
    table = forecast(0).sensitivities(65, 0.03).set_index("assumption")
    assert table.loc["long_run", "derivative"] == pytest.approx((higher - lower) / 2e-4, rel=1e-3)


def test_the_command_takes_rates_by_cause_and_age_for_several_populations():
    stacked("sex", {"female": by_cause(nation()), "male": by_cause(nation(seed=1))}).to_csv(
        "in.csv", index=False
    )
    words = ["in.csv", "data.by=sex", "model.long_run={cancer:{60:0.02,90:0},heart:0.01}", "paths=20"]
    assert main([*words, "annuity.age=65", "annuity.interest=0.03"]) == 0
    table = pd.read_csv("results/long_run.csv").set_index(["cause", "age"])["long_run"]
    assert [table["cancer", 75], table["heart", 70]] == pytest.approx([0.01, 0.01])
    assert "0.5% a year faster" in Path("results/report.html").read_text()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({}, "states no rate"),
        ({60: 1.5}, "at age 60 must be a number from -0.1 to 0.1"),
        ({60.5: 0.01}, "not a whole number"),
        ({60: 0.01, "60": 0.02}, "two rates for one age"),
        ({"cancre": 0.01}, "unknown cause in model.long_run 'cancre'"),
        (pd.DataFrame({"age": [60], "rate": [0.01]}), "unknown column"),
        ("mine", "own"),
    ],
)
def test_a_wrong_statement_is_refused_by_its_fault(causes, value, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.fit(Auto(long_run=value), causes)


def test_a_prior_brings_its_own_long_run_rate_unless_one_is_given(data):
    assert Auto().settings.long_run == constants(USUAL_PRIOR)["long_run"]
    assert Auto(prior="learnt_1", long_run=0.02).settings.long_run == 0.02
    mn.fit(Auto(prior="learnt_1"), data).save("model.ckpt")
    assert mn.load("model.ckpt").settings["long_run"] == 0.015


@pytest.mark.parametrize("pace", [0.0, 0.03])
def test_a_steady_population_is_forecast_nearer_its_own_pace_than_the_assumed_one_at_first(pace):
    table = nation(range(1960, 2020), people=1e6)
    rates = true_rates([2000]) * np.exp(
        np.random.default_rng(0).normal(0, 0.015, 60) - pace * np.arange(-50, 10)
    )
    deaths = np.random.default_rng(1).poisson(rates.ravel() * table["exposure"])
    log_rate = mn.fit("auto", mn.read(table.assign(deaths=deaths))).model(torch.tensor([2020.0, 2025.0]))
    found = -log_rate[0, :20].diff().mean().item() / 5
    assert abs(found - pace) < abs(found - AUTO_LONG_RUN_RATE)


def test_ripples_serve_the_first_year_and_are_gone_from_the_fifth(rippled):
    outcome = mn.read(with_ripples(range(1990, 2021))).rates[0, :30, -1]
    forecast = rippled.forecast(30, paths=20)
    assert np.diff(np.log(forecast.rate[0, :30, 0] / outcome)).std() < np.diff(np.log(outcome)).std() / 2
    steps = steps_by_year(forecast.improvements())
    assert steps[2020] > 2 and steps.loc[2024:].max() < 0.3


def test_past_improvements_are_smooth_and_add_up_to_the_fitted_change(rippled):
    table = rippled.forecast(paths=20).improvements((2000, 2019))
    assert steps_by_year(table).max() < 0.3
    fall = np.log1p(-table.query("age < 80")["improvement"]).sum() / 20
    assert fall == pytest.approx(np.diff(np.log(true_rates([1999, 2019])[:20])).mean(), abs=0.02)


def test_a_smooth_base_table_stays_smooth_when_it_is_carried_forward(rippled):
    rebased = rippled.forecast(10, paths=20).rebased(base_table(), 2005)
    q = rebased.life_table(2029).query("age < 90")["q"]
    assert np.diff(np.log(q), 2).std() < 0.005
    np.testing.assert_allclose(rebased.life_table(2005)["q"], base_table()["qx"], rtol=1e-9)


@pytest.mark.may_warn("base_sex")
@pytest.mark.parametrize("view", ["own", "sum", "base table"])
def test_improvements_are_split_into_the_trend_and_the_fading_of_a_shock(view):
    tables = {
        sex: nation(range(1995, 2023), seed=seed, excess=PANDEMIC)
        for seed, sex in enumerate(["female", "male"])
    }
    fit = mn.fit("auto", mn.read(stacked("sex", tables), by="sex"))

    def improvements(**options):
        forecast = fit.forecast(paths=20, **options)
        one = forecast.sum() if view == "sum" else forecast["male"]
        return (one.rebased(base_table(), 2015) if view == "base table" else one).improvements((2020, 2030))

    table = improvements().query("age == 70").set_index("year")
    np.testing.assert_allclose(table["trend"] + table["shock"], table["improvement"])
    assert table["shock"][2020] == pytest.approx(-np.expm1(PANDEMIC[2020]), abs=0.03)
    assert table["shock"][2023] > 0.02 and table["trend"].between(0, 0.03).all()
    # An excess that stays does not fade, so the improvement is the trend's.
    staying = improvements(shock={"lasting": 1}).query("age == 70 and year > 2022")
    np.testing.assert_allclose(staying["improvement"], table["trend"].loc[2023:], atol=3e-4)


@pytest.mark.may_warn("table_ends", "truncated")
@pytest.mark.parametrize("by_sex", [False, True])
def test_a_refit_at_another_long_run_rate_runs_no_filter_again(small, by_sex, monkeypatch):
    data = small.all_causes()
    if by_sex:
        data = mn.read(three_regions(1, 8, 12, sexes=True).query("region == 'east'"), by="sex")
    step = 1e-4
    values = [
        mn.fit(mn.models.Auto(long_run=0.018 + change), data).forecast(3, paths=20).annuity(62, 0.03)["value"]
        for change in (-step, step)
    ]
    forecast = mn.fit("auto", data).forecast(3, paths=20)
    monkeypatch.delattr("mortnet.trend.filtering.kalman_filter")
    found = forecast.sensitivities(62, 0.03).query("assumption == 'long_run'")["derivative"]
    np.testing.assert_allclose(found, (values[1] - values[0]) / (2 * step), rtol=1e-4)


def test_a_model_that_is_fitted_again_to_other_data_filters_them(small):
    data = small.all_causes()
    other = replace(data, rates=1.1 * data.rates, deaths=1.1 * data.deaths)
    model = mn.fit("auto", data).model
    years = torch.tensor([2025])
    assert torch.equal(mn.fit(model, other).model(years), mn.fit("auto", other).model(years))


@pytest.mark.may_warn("truncated")
def test_the_assumed_rate_leaves_the_weights_alone_so_that_a_higher_one_raises_an_annuity():
    data = mn.simulate().select(ages=(55, 95))
    fits = [mn.fit(Auto(long_run=rate), data) for rate in (0.018, 0.025, 0.03)]
    values = [fit.forecast(3, paths=20).annuity(65, 0.03, kannisto=True)["value"].item() for fit in fits]
    assert all(torch.equal(fit.model.weight, fits[0].model.weight) for fit in fits)
    assert values[0] < values[1] < values[2]
