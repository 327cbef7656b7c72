"""The shock term, on simulated shocks laid over a known trend, and on real ones."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.adjustments.shocks.years import episodes, shock_year_mask
from mortnet.cli.main import main
from tests.own_models import Gompertz
from tests.support import fitted_log_rates, poisson_population

pytestmark = pytest.mark.may_warn("truncated")

YEARS = np.arange(1980, 2020)


def population(*factors, first=2017, causes=1, seed=0):
    """Simulated, with the rates from the year `first` on multiplied by these factors in turn."""
    walk = np.random.default_rng(seed).normal(-0.015, 0.008, 40).cumsum()
    truth = -5 + 0.2 * np.arange(12)[:, None] + walk + 0.3 * np.arange(causes)[:, None, None]
    calm, factor = poisson_population(truth, 2e6, seed, ages=range(40, 64, 2), years=YEARS), np.ones(40)
    factor[first - 1980 :][: len(factors)] = factors
    return replace(calm, rates=calm.rates * factor, deaths=calm.deaths * factor)


def log_forecast(model, data, horizon=20, **options):
    return np.log(mn.fit(model, data, **options).forecast(horizon, paths=20).rate)


@pytest.mark.parametrize(
    ("factors", "first", "found"),
    [
        ((), 2000, []),
        ((1.3,), 2000, ["2000"]),
        ((1.14, 1.2, 1.09), 2017, ["2017-2019"]),
        ((1.25, 0.93, 0.96), 2010, ["2010"]),
        ((1.3, 1.4, 1.3, 1.5, 1.3), 1995, ["1995-1999"]),
        ((1.2,) * 20, 2000, []),
        ((1.2,) * 5, 2015, []),
        (tuple(1.025 ** np.arange(1, 11)), 2010, []),
    ],
    ids=["calm", "one year", "unfinished", "with a dip", "a war", "an old break", "a recent break", "a turn"],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_passing_shock_is_told_from_a_break_a_dip_and_a_turn(factors, first, found, seed):
    assert [str(episode) for episode in episodes(population(*factors, first=first, seed=seed))] == found


def test_deaths_that_move_between_causes_are_no_shock():
    data = population(causes=2)
    moved = np.array([1, -1])[:, None, None] * data.deaths[:1] * (YEARS >= 2018)
    assert not episodes(
        replace(data, deaths=data.deaths + moved, rates=(data.deaths + moved) / data.exposure)
    )


def test_the_excess_is_found_for_each_cause_and_age_with_its_deaths():
    calm, shape = population(causes=2), np.array([np.linspace(0.1, 0.5, 12), np.zeros(12)])[..., None]
    factor = np.exp(shape * (YEARS == 2012))
    data = replace(calm, rates=calm.rates * factor, deaths=calm.deaths * factor)
    fit = mn.fit("local_trend", data)
    table = fit.tables()["excess"].query("year == 2012")
    found = table.pivot(index="cause", columns="age", values="excess").drop("all")
    np.testing.assert_allclose(np.log1p(found), shape[..., 0], atol=0.035)
    assert fit.summary()["shocks"]["excess_deaths"]["2012"] == pytest.approx(
        (data.deaths - calm.deaths).sum(), rel=0.15
    )
    np.testing.assert_allclose(fitted_log_rates(fit)[..., 32], np.log(data.rates[..., 32]), atol=0.03)
    assert "Excess mortality" in mn.plots.model(fit)


@pytest.mark.may_warn("untreated_shock")
@pytest.mark.parametrize("model", ["auto", "lc_svd", Gompertz()], ids=["auto", "lc_svd", "by gradient"])
def test_a_shock_reaches_neither_the_far_forecast_nor_its_interval(model):
    def forecast(data, **options):
        return mn.fit(model, data, **options).forecast(20).life_expectancy(40).iloc[-1]

    shocked = population(1.14, 1.2, 1.15)
    calm, treated, raw = (
        forecast(population()),
        forecast(shocked, shocks="auto"),
        forecast(shocked, shocks="none"),
    )
    assert abs(treated["e"] - calm["e"]) < abs(raw["e"] - calm["e"]) / 2
    assert treated["upper"] - treated["lower"] < 1.3 * (calm["upper"] - calm["lower"])


@pytest.mark.parametrize(
    ("shock", "kept", "lasting"),
    [
        ("cmi", 0.5, 0),
        ("ag2024", 0.75, 0),
        ("ag2026", 0.95, 0.25),
        ({"half_life": 0.5, "lasting": 0.4}, 0.25, 0.4),
        ({"preset": "ag2024", "lasting": 1}, 0.75, 1),
    ],
)
def test_the_last_excess_fades_by_the_formula(shock, kept, lasting):
    fit = mn.fit("lc_svd", population(1.1, 1.2, 1.2), shocks="2017-2019")
    trend, faded = (fit.forecast(8, paths=20, shock=each) for each in ({"half_life": 0, "lasting": 0}, shock))
    last = np.log1p(fit.tables()["excess"].query("year == 2019")["excess"].to_numpy())
    np.testing.assert_allclose(
        np.log(faded.rate / trend.rate)[0], np.outer(last, lasting + (1 - lasting) * kept ** np.arange(1, 9))
    )
    np.testing.assert_allclose(faded.model(torch.tensor(faded.years)).detach().exp(), faded.rate)


@pytest.mark.may_warn("zeros")
@pytest.mark.parametrize("before", [0, np.nan], ids=["zeros", "no rows"])
@pytest.mark.parametrize("model", ["auto", "lc_svd", "lc"])
def test_a_cause_that_exists_only_in_the_shock_fades(model, before):
    table = population(causes=2).to_frame()
    new = table["cause"] == "cause 0"
    table.loc[new, "deaths"] = np.where(
        table.loc[new, "year"] >= 2017, 0.3 * table.loc[new, "deaths"], before
    )
    data = mn.read(table)
    forecast = mn.fit(model, data, shocks="auto").forecast(50, paths=100)
    share = forecast.rate[0] / data.rates[0, :, -1:]
    assert (share[:, 0] > 0.3).all() and (share[:, 0] < 0.7).all()
    assert (forecast.upper[0, :, 15:] < 0.01 * data.rates[0, :, -1:]).all()


@pytest.mark.parametrize("model", ["auto", "pspline", Gompertz()], ids=["auto", "pspline", "by gradient"])
def test_a_checkpoint_keeps_the_term_and_its_assumptions(model):
    fit = mn.fit(model, population(1.2, 1.2, 1.2), shocks=[2017, 2018, 2019], shock={"half_life": 4})
    fit.save("model.ckpt")
    forecast = fit.forecast(5, paths=20)
    pd.testing.assert_frame_equal(mn.load("model.ckpt").forecast(5, paths=20).to_frame(), forecast.to_frame())
    np.testing.assert_allclose(forecast.model(torch.tensor(forecast.years)).detach().exp(), forecast.rate)


def test_folds_and_origins_find_their_shocks_in_their_own_years():
    data = population(1.2, 1.25, 1.1, first=2015)
    forecast = log_forecast("lc_svd", data.select(years=(1980, 2016)), 3, shocks="auto")
    error = forecast - np.log(data.rates[..., -3:])
    tuning = mn.tune("lc_svd", data, 3, grid={"rank": [1]}, cv={"folds": 1}, shocks="auto")
    backtest = mn.backtest("lc_svd", data, "last", 3, shocks="auto", paths=20)
    assert tuning.score == pytest.approx(np.linalg.norm(error)) and "excess" in tuning.fit.tables()
    np.testing.assert_allclose(backtest.by_horizon("log_mse").iloc[0], np.square(error).mean((0, 1)))


def test_future_shocks_are_as_frequent_and_as_large_as_asked_and_leave_the_point():
    fit, shock = mn.fit("lc_svd", population()), {"frequency": 0.1, "size": 0.3, "half_life": 0, "lasting": 0}
    plain, struck = fit.forecast(5, paths=4000), fit.forecast(5, paths=4000, shock=shock)
    added = (struck.sample_paths() / plain.sample_paths()).log()[..., 0, 0].numpy()
    assert (added > 1e-12).mean() == pytest.approx(0.1, rel=0.08) and added.sum() / (
        added > 1e-12
    ).sum() == pytest.approx(0.3, rel=0.08)
    np.testing.assert_array_equal(struck.rate, plain.rate)
    assert (
        struck.insurance(40, 0.03, term=5)["quantile_995"][0]
        > 1.15 * plain.insurance(40, 0.03, term=5)["quantile_995"][0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shocks": "yes"}, "auto, none or years"),
        ({"shocks": [2030]}, "names 2030"),
        ({"shocks": 1981}, "after two others"),
        ({"shock": "uk"}, "cmi or"),
        ({"shock": {"lasting": 2}}, "0 to 1"),
        ({"shock": {"halflife": 2}}, "half_life"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.fit("lc_svd", population(), **options)


def test_the_command_writes_the_excess_and_a_checkpoint_takes_other_assumptions(capsys):
    population(1.2, 1.2, 1.2).to_frame().to_csv("rates.csv", index=False)
    assert main(["rates.csv", "model=lc", "shocks=2017-2019", "shock.preset=cmi", "paths=20"]) == 0
    assert "kept out of the trend: 2017-2019" in capsys.readouterr().out
    assert list(pd.read_csv("results/excess.csv")) == ["year", "age", "cause", "excess", "excess_deaths"]
    assert main(["checkpoint=results/model.ckpt", "shock.lasting=1", "out=lasting", "paths=20"]) == 0
    assert "100% of it lasts" in capsys.readouterr().out
    assert json.loads(Path("lasting/summary.json").read_text())["forecast"]["shock"]["half_life"] == 1
    ratio = pd.read_csv("lasting/forecast.csv")["rate"] / pd.read_csv("results/forecast.csv")["rate"]
    assert ratio.iloc[-1] == pytest.approx(1.2, abs=0.05)


def test_wars_and_epidemics_are_found_in_any_period(shared):
    def found(country):
        data = mn.read(shared / "data/recent" / country / "Deaths_1x1.txt.gz", sex="male")
        return {year for episode in episodes(data) for year in episode.years}

    assert {1773, 1809, 1918, 2020} <= (sweden := found("SWE")) and not sweden & {*range(1925, 2020)}
    assert {1918, 1936, 1937, 1938, 2020} <= found("ESP")


@pytest.mark.parametrize(("country", "sex"), [("ISL", "female"), ("POL", "male")])
def test_a_whole_file_draws_no_warning_and_its_rates_rise_to_a_plateau(shared, country, sex):
    data = mn.read(shared / "data/recent" / country / "Deaths_1x1.txt.gz", sex=sex)
    fit = mn.fit("auto", data)
    forecast = fit.forecast(60, paths=200)
    assert not fit.warnings + forecast.warnings and "nobody lived to" in fit.summary()["notes"][0]
    assert (np.diff(forecast.rate[0, 80:], axis=0) > 0).all()
    assert (forecast.rate[0, -1] > 0.55).all() and (forecast.rate[0, -1] < 0.9).all()
    values = [forecast.annuity(65, 0.03, kannisto=extended)["value"][0] for extended in (False, True)]
    assert values[0] == pytest.approx(values[1], rel=0.003)


@pytest.mark.parametrize(
    ("factors", "struck"), [((), [2020, 2021, 2022]), ((1.2,) * 5, [])], ids=["calm", "a new level"]
)
def test_the_pandemic_years_are_struck_unless_a_new_level_began_in_them(factors, struck):
    table = population(*factors, first=2015).to_frame()
    data = mn.read(table.assign(year=table["year"] + 5))
    assert data.years[shock_year_mask(data, "auto")].tolist() == struck


@pytest.mark.may_warn("short_series")
def test_two_calm_years_before_the_pandemic_are_enough_for_a_term_and_an_interval():
    table = population(1.2, 1.25, 1.1, first=2017).select(years=(2015, 2019)).to_frame()
    fit = mn.fit("lc_svd", mn.read(table.assign(year=table["year"] + 3)), shocks="auto")
    forecast, truth = fit.forecast(10), log_forecast("lc_svd", population(), 10)
    assert fit.summary()["shocks"]["years"] == [2020, 2021, 2022]
    assert np.abs(np.log(forecast.rate) - truth)[..., -1].mean() < 0.15
    assert (forecast.upper > 1.01 * forecast.lower)[..., -1].all()


def with_young_adults(factors):
    """Return a simulated nation at all ages, whose deaths at 20-34 are multiplied in its last years."""
    ages = np.arange(90)
    truth = np.log(4e-4 + 3e-5 * np.exp(0.095 * ages))[:, None] - 0.015 * np.arange(40)
    data = poisson_population(truth[None], 2e5, ages=ages, years=YEARS)
    factor = np.ones_like(data.rates)
    factor[:, 20:35, 40 - len(factors) :] = factors
    return replace(data, rates=data.rates * factor, deaths=data.deaths * factor)


@pytest.mark.may_warn("truncated")
def test_a_shock_at_some_ages_only_is_found_and_fades():
    tripled = with_young_adults([3])
    assert [(str(episode), episode.ages) for episode in episodes(tripled)] == [("2019", (15, 29))]
    left = np.exp(log_forecast("auto", tripled, 10) - log_forecast("auto", with_young_adults([1]), 10))[
        0, :, -1
    ]
    assert left[20:45].max() < 1.25
    np.testing.assert_allclose(left[50:], 1, atol=0.03)


def test_a_lasting_rise_at_some_ages_and_a_single_wrong_cell_are_no_shocks():
    assert not episodes(with_young_adults([1.6] * 6))
    data = with_young_adults([1])
    factor = np.ones_like(data.rates)
    factor[0, 22, -1] = 10
    assert not episodes(replace(data, rates=data.rates * factor, deaths=data.deaths * factor))


def test_the_baseline_does_not_bend_in_the_year_that_a_shock_has_ended():
    data = population(1.2, 1.25, 1.15, 1.0, first=2016)
    excess = mn.fit("auto", data, shocks="2016-2018").tables()["excess"].groupby("year")["excess"].mean()
    assert excess[2018] == pytest.approx(0.15, abs=0.03) and abs(excess[2019]) < 0.01
