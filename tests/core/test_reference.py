"""A small experience against a large population."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.cli.main import main
from tests.support import fitted_log_rates, poisson_population

AGES, YEARS = np.arange(50, 101), np.arange(1990, 2020)
TRUTH = -5.6 + 0.1 * (AGES[:, None] - 50) + np.random.default_rng(0).normal(-0.015, 0.01, 30).cumsum()
EIGHTY = np.log(0.8)


@pytest.fixture(scope="module")
def nation():
    return poisson_population(TRUTH[None], 3e5, ages=[*AGES[:-1], "100+"], years=YEARS)


def scheme(log_ratio=EIGHTY, lives=600, years=8, seed=0):
    """Simulated, at ages 59 to 89 in the last years. `log_ratio` broadcasts to those."""
    truth = TRUTH[None, 9:40, -years:] + log_ratio
    return poisson_population(truth, lives, seed, ages=AGES[9:40], years=YEARS[-years:])


def test_the_forecast_is_the_references_times_the_ratio_at_all_its_ages(nation):
    fit = mn.fit("local_trend", scheme(), reference=nation)
    own, theirs = fit.forecast(20), mn.fit("local_trend", nation).forecast(20)
    ratio = fit.tables()["reference_ratio"]["ratio"].to_numpy()
    np.testing.assert_allclose(own.rate[0], theirs.rate[0] * ratio[:, None])
    np.testing.assert_allclose(ratio, 0.8, atol=0.04)
    np.testing.assert_allclose(own.model(torch.tensor(own.years)).detach().exp(), own.rate)
    assert own.ages.tolist() == AGES.tolist() and not fit.warnings + own.warnings
    assert np.log(own.upper / own.lower)[..., 0].min() > np.log(theirs.upper / theirs.lower)[..., 0].min()
    cells = fit.tables()["actual_expected"]
    assert len(cells) == 31 * 8 and cells["actual"].sum() == scheme().deaths.sum()
    assert cells["fitted"].sum() == pytest.approx(cells["actual"].sum(), rel=0.002)
    assert cells["expected"].sum() == pytest.approx(600 * np.exp(TRUTH[9:40, -8:]).sum(), rel=0.01)


def test_many_deaths_show_a_curve_over_age_and_a_drift_and_few_show_little(nation):
    truth = np.linspace(-0.5, 0, 31)[:, None] - 0.02 * np.arange(-7, 1)
    many, few = (mn.fit("lc", scheme(truth, lives), reference=nation) for lives in (1e5, 0.2))
    np.testing.assert_allclose(fitted_log_rates(many)[0, 9:40, -8:], TRUTH[9:40, -8:] + truth, atol=0.04)
    assert many.model.reference_ratio.volatility > 0
    table = few.tables()["reference_ratio"]
    assert np.ptp(np.log(table["ratio"])) < 0.05 and (table["upper"] > 2.5 * table["lower"]).all()


def test_the_ratio_is_unbiased_and_its_interval_holds_it(nation):
    fits = (mn.fit("lc_svd", scheme(lives=100, seed=seed), reference=nation) for seed in range(60))
    tables = pd.concat([fit.tables()["reference_ratio"].query("age == 75") for fit in fits])
    assert np.log(tables["ratio"] / 0.8).mean() == pytest.approx(0, abs=0.015)
    assert tables.eval("lower < 0.8 < upper").mean() >= 0.9


@pytest.mark.may_warn("gaps")
@pytest.mark.parametrize("model", ["auto", "pspline"])
def test_one_year_later_than_the_reference_is_enough_and_a_checkpoint_keeps_both(nation, model):
    fit = mn.fit(model, scheme(lives=3000, years=1), reference=nation.select(years=(2000, 2017)))
    forecast = fit.forecast(3, paths=50, interval="observed")
    assert forecast.years[0] == 2020 and fit.summary()["reference"]["ratio"] == pytest.approx(0.8, abs=0.06)
    fit.save("model.ckpt")
    pd.testing.assert_frame_equal(
        mn.load("model.ckpt").forecast(3, paths=50, interval="observed").to_frame(), forecast.to_frame()
    )


def test_the_experience_takes_the_references_shock(nation):
    factor = np.where(YEARS == 2019, 1.25, 1)
    struck = replace(nation, rates=nation.rates * factor, deaths=nation.deaths * factor)
    fit = mn.fit("local_trend", scheme(np.log(0.8 * factor[-8:]), 1e4), reference=struck, shock="cmi")
    calm = mn.fit("local_trend", scheme(lives=1e4), reference=nation)
    left = np.log(fit.forecast(10, paths=20).rate / calm.forecast(10, paths=20).rate)[0, 9:40].mean(0)
    np.testing.assert_allclose(left[[0, -1]], [np.log(1.25) / 2, 0], atol=0.04)


def test_a_backtest_sees_neither_ones_future(nation):
    def later(data, change):
        factor = np.where(data.years > 2017, change, 1)
        return replace(data, rates=data.rates * factor, deaths=data.deaths * factor)

    def errors(own, reference):
        return mn.backtest("lc", own, (2015, 2015), 2, reference=reference, paths=50).to_frame()

    pd.testing.assert_frame_equal(
        errors(later(scheme(), 2), later(nation, 3)), found := errors(scheme(), nation)
    )
    pd.testing.assert_frame_equal(errors(scheme(), nation.select(years=(1990, 2015))), found)
    forecast = mn.fit(
        "lc", scheme().select(years=(2012, 2015)), reference=nation.select(years=(1990, 2015))
    ).forecast(2)
    error = np.log(forecast.rate[0, 9:40] / np.maximum(scheme().rates[0, :, 4:6], 0.5 / 600))
    np.testing.assert_allclose(found.query("metric == 'log_mse'")["value"], np.square(error).mean(0))


def test_deaths_that_the_reference_has_no_rate_for_are_told_of(nation):
    with pytest.warns(mn.MortnetWarning, match="lacks the age groups 59, 60, 61 and the years before 2013"):
        fit = mn.fit("lc", scheme(), reference=nation.select(ages=(62, 100), years=(2013, 2019)))
    assert any("the reference lacks" in text for text in fit.summary()["warnings"])
    with pytest.warns(mn.MortnetWarning, match=r"the age group 85\+; reference.close_age=85 gives"):
        mn.fit("lc", mn.read(scheme().to_frame(), open_age=True, close_age=85), reference=nation)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda own, large: (mn.prepare(own, age_groups=[59, 65, 70]), large), "no age group 59-64"),
        (lambda own, large: (own, large.select(years=(1990, 2005))), "ends in 2005"),
        (lambda own, large: (own, large.select(ages=(95, 100))), "no lives at the ages"),
        (lambda own, large: (own, mn.simulate()), "group them alike"),
        (lambda own, large: (replace(own, deaths=None, exposure=None), large), "needs deaths and exposures"),
    ],
)
def test_tables_that_do_not_go_together_are_refused_by_name(nation, change, message):
    own, large = change(scheme(), nation)
    with pytest.raises(mn.MortnetError, match=message):
        mn.fit("lc", own, reference=large)


@pytest.mark.parametrize(
    "task",
    [["forecast", "annuity.age=65", "annuity.interest=0.03"], ["tune", "cv.folds=1"], ["backtest"]],
    ids=lambda task: task[0],
)
def test_the_command_takes_a_reference_with_the_keys_of_data(nation, task, capsys):
    scheme().to_frame().to_csv("scheme.csv", index=False)
    nation.to_frame().to_csv("the nation.csv", index=False)
    words = [*task, "scheme.csv", "model=lc", "horizon=2", "paths=20", "reference.path=the nation.csv"]
    assert main([*words, "reference.ages=55-100", "reference.open_age=true"]) == 0, capsys.readouterr().err
    if task[0] != "backtest":
        assert (
            "% of the" in capsys.readouterr().out
            and "Actual over expected" in Path("results/report.html").read_text()
        )
        assert (
            pd.read_csv("results/forecast.csv")["age"].min() == 55
            and len(pd.read_csv("results/actual_expected.csv")) == 248
        )
    assert main([*words, "reference.age=55"]) == 2 and "unknown key" in capsys.readouterr().err
