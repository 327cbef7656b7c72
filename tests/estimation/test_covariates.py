"""`covariates=`: drivers of a user's model, with their future values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import mortnet as mn
from mortnet.cli.main import main
from tests.models.refit_slopes import influence_slopes
from tests.nations import stacked
from tests.own_models import Driven, DrivenTogether, Tilted

AGES, YEARS, PEOPLE, EFFECT = np.arange(70, 101), np.arange(2000, 2020), 2e4, 0.8


def smoking(years, phase=0.0):
    return 0.3 + 0.1 * np.sin(np.asarray(years) / 2 + phase)


def drivers(first=2000, last=2060, phase=0.0, change=0.0):
    years = np.arange(first, last + 1)
    return pd.DataFrame({"year": years, "smoking": smoking(years, phase) + change})


def deaths(phase=0.0, years=YEARS):
    """Return simulated deaths that follow Gompertz's law and the effect of smoking."""
    log_rate = -4 + 0.1 * (AGES[:, None] - 70) - 0.01 * (years - 2000) + EFFECT * smoking(years, phase)
    labels = [*map(str, AGES[:-1]), "100+"]
    table = pd.MultiIndex.from_product([labels, years], names=["age", "year"]).to_frame(index=False)
    return table.assign(
        deaths=np.random.default_rng(0).poisson(PEOPLE * np.exp(log_rate)).ravel(), exposure=PEOPLE
    )


def design(years):
    age, year = np.meshgrid(AGES - 70.0, np.asarray(years, float), indexing="ij")
    return np.stack([np.ones(age.shape), age, year - 2000, smoking(year)], -1)


def regression(counts):
    """Return the coefficients of the Poisson regression and their covariance, by NumPy."""
    x, y = design(YEARS).reshape(-1, 4), counts.ravel()
    link = np.log(y / PEOPLE)
    for _ in range(20):
        mean = PEOPLE * np.exp(link)
        covariance = np.linalg.inv(x.T * mean @ x)
        best = covariance @ x.T @ (mean * link + y - mean)
        link = x @ best
    return best, covariance


DATA = mn.read(deaths())
REGIONS = mn.read(stacked("region", {"north": deaths(), "south": deaths(2, YEARS[4:-2])}), by="region")
BY_REGION = stacked("region", {"north": drivers(), "south": drivers(2004, phase=2)})
LOWER = drivers(2025, change=-0.1)


@pytest.fixture(scope="module")
def fit():
    return mn.fit(Driven(), DATA, covariates=drivers())


def test_the_fit_and_its_forecast_are_those_of_a_poisson_regression(fit):
    best, _ = regression(DATA.deaths)
    assert fit.model.effect.item() == pytest.approx(best[3], rel=1e-5)
    assert best[3] == pytest.approx(EFFECT, rel=0.03)
    forecast = fit.forecast(10)
    assert_allclose(np.log(forecast.rate[0]), design(forecast.years) @ best, atol=1e-6)


def test_other_future_values_are_a_scenario_on_the_same_paths(fit):
    baseline, scenario = fit.forecast(10), fit.forecast(10, covariates=LOWER)
    change = np.where(baseline.years < 2025, 0, -0.1 * fit.model.effect.item())
    moved = (scenario.sample_paths() / baseline.sample_paths()).log()
    assert_allclose(moved, np.broadcast_to(change[:, None, None], moved.shape), atol=1e-12)
    gain = scenario.life_expectancy(70)["e"] - baseline.life_expectancy(70)["e"]
    assert_allclose(scenario.gain(70)["gain"], gain, atol=1e-12)
    assert scenario.summary()["scenarios"] == ["covariates as in the DataFrame"]
    assert_allclose(fit.forecast(10).rate, baseline.rate)


@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [("laplace", {}, 1e-4), ("bootstrap", {"replicates": 20}, 3 / 40**0.5)],
)
def test_a_scenario_has_the_error_of_the_estimated_effect(method, options, tolerance):
    fit = mn.fit(Driven(), DATA, covariates=drivers(), uncertainty=method, **options)
    scenario = fit.forecast(6, covariates=LOWER)
    departures = [
        each._forecaster.estimation_error.departures(0, 6, "fitted") for each in (scenario.fit, fit)
    ]
    error = (departures[0] - departures[1])[:, 0, 0, -1].norm().item()
    assert error == pytest.approx(0.1 * regression(DATA.deaths)[1][3, 3] ** 0.5, rel=tolerance)


def test_covariates_that_end_too_soon_are_refused_by_name():
    fit = mn.fit(Driven(), DATA, covariates=drivers(last=2030))
    with pytest.raises(
        mn.MortnetError, match=r"smoking in the DataFrame ends in 2030, but .* needed up to 2039"
    ):
        fit.forecast(20)
    forecast = fit.forecast(11)
    assert forecast.annuity(70, 0.03, term=10)["value"].item() > 0
    for question in (forecast.annuity, forecast.influence, forecast.sensitivities):
        with pytest.raises(mn.MortnetError, match="ends in 2030, but its values are needed up to 2050"):
            question(70, 0.03)
    with pytest.raises(mn.MortnetError, match="ends in 2026"):
        fit.forecast(10, covariates=drivers(2025, 2026))


def test_a_fit_needs_only_the_past_and_is_saved_with_it(fit):
    mn.fit(Driven(), DATA, covariates=drivers(last=2019)).save("model.ckpt")
    forecast = mn.load("model.ckpt").forecast(5, covariates=drivers(2020), calibrate=True)
    assert forecast.calibrated
    assert_allclose(forecast.upper, fit.forecast(5, calibrate=True).upper)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (None, "test_driven needs the covariate smoking; give a table"),
        (drivers(2003), "has no value of smoking for 2000$"),
        (drivers().query("year != 2010"), "has no value of smoking for 2010$"),
        (drivers().rename(columns={"smoking": "smokers"}), "smoking.*smokers"),
        (drivers().drop(columns="year"), "no header with the column year"),
        (drivers()[["year"]], "each covariate needs a column"),
        (pd.concat([drivers()] * 2), "this year has a row already"),
        (drivers().assign(smoking="much"), "'much' in the column smoking is not a number"),
        (drivers().assign(age="70-89"), "no value of smoking for 2000 at age 90"),
        (drivers().assign(sex="male"), "no rows for both sexes together"),
    ],
)
def test_a_bad_table_is_refused(table, words):
    with pytest.raises(mn.MortnetError, match=words):
        mn.fit(Driven(), DATA, covariates=table)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (drivers(2018, change=0.1), "changes smoking in 2018, which the model was fitted to"),
        (drivers(last=2019), "no values after the data, which end in 2019"),
        (LOWER.rename(columns={"smoking": "income"}), "income"),
        (LOWER.assign(age="70+"), "must have the ages of"),
    ],
)
def test_a_bad_scenario_is_refused(fit, table, words):
    with pytest.raises(mn.MortnetError, match=words):
        fit.forecast(covariates=table)


def test_a_model_that_does_not_use_a_covariate_says_so():
    with pytest.warns(mn.MortnetWarning, match="test_driven takes no notice of income among the covariates"):
        mn.fit(Driven(), DATA, covariates=drivers().assign(income=1.0))
    with pytest.warns(mn.MortnetWarning, match="lc takes no notice of smoking"):
        fit = mn.fit("lc", DATA, covariates=drivers())
    with pytest.raises(mn.MortnetError, match="lc uses no covariates"):
        fit.forecast(covariates=LOWER)
    with pytest.raises(mn.MortnetError, match="the fit was given no covariates"):
        mn.fit("lc", fit.data).forecast(covariates=LOWER)


def test_a_value_is_the_mean_over_an_age_group_and_a_period():
    table = deaths().assign(period=lambda rows: rows["year"] // 5 * 5)
    periods = table.groupby(["age", "period"], as_index=False)[["deaths", "exposure"]].sum()
    data = mn.read(periods.rename(columns={"period": "year"}), age_groups=10)
    rows = pd.MultiIndex.from_product([range(70, 105, 5), range(2000, 2030)], names=["age", "year"])
    given = rows.to_frame().eval("smoking = age / 100 + (year - 2000) ** 2 / 1000")[["smoking"]]
    values = mn.fit(Driven(), data, covariates=given).model.covariate("smoking", torch.tensor([2021.0]))
    assert_allclose(values[:, 0], np.array([0.725, 0.825, 0.925, 1]) + np.mean(np.arange(20, 25) ** 2) / 1000)


@pytest.mark.parametrize("model", [Driven(), DrivenTogether()], ids=["apart", "together"])
def test_each_population_has_its_own_rows_in_the_fit_and_in_a_scenario(model):
    mn.fit(model, REGIONS, covariates=BY_REGION).save("model.ckpt")
    fit = mn.load("model.ckpt")
    effects = [part.item() for name, part in fit.model.named_parameters() if name.endswith("effect")]
    assert_allclose(effects, EFFECT, rtol=0.03)
    lower = drivers(2025, phase=2, change=-0.1).assign(region="south")
    baseline, scenario = fit.forecast(6), fit.forecast(6, covariates=lower)
    assert_allclose(np.log(scenario.rate / baseline.rate)[:2, 0, 0, -1], [0, -0.1 * effects[-1]], atol=1e-12)
    assert_allclose(fit["south"].forecast(6, covariates=lower).rate, scenario["south"].rate)
    assert_allclose(fit["all"].forecast(6, covariates=lower).upper, scenario["all"].upper)


def test_a_population_without_rows_is_named():
    with pytest.raises(mn.MortnetError, match="no rows for south"):
        mn.fit(Driven(), REGIONS, covariates=drivers().assign(region="north"))


def test_the_covariates_are_those_of_the_reference(fit):
    scheme = mn.read(deaths(years=YEARS[-8:]).eval("exposure = 1.25 * exposure"))
    against = mn.fit(Driven(), scheme, reference=DATA, covariates=drivers())
    expected = fit.forecast(8, covariates=LOWER).rate / 1.25
    assert_allclose(against.forecast(8, covariates=LOWER).rate, expected, rtol=0.03)


def test_a_backtest_says_which_models_knew_the_future():
    with pytest.warns(mn.MortnetWarning) as caught:
        result = mn.backtest([Driven(), "lc"], DATA, (2015, 2017), 4, covariates=drivers(last=2019), paths=20)
    known, unused = (str(each.message) for each in caught)
    assert known.startswith("test_driven knew the true future of the covariates")
    assert unused == "lc took no notice of the covariates"
    errors = result.by_horizon("log_mse").mean(axis=1)
    assert errors["test_driven"] < errors["lc"] / 4


def test_tuning_needs_no_future_values(fit):
    tuning = mn.tune(Driven(), DATA, 3, grid={"degree": [1]}, covariates=drivers(last=2019))
    assert_allclose(tuning.fit.fitted()["rate"], fit.fitted()["rate"])


def test_the_gradient_in_the_deaths_is_that_of_the_regression(fit):
    counts = torch.tensor(DATA.deaths, requires_grad=True)
    fit.log_rates([2030], deaths=counts)[0, 5, 0].backward()
    expected = design(YEARS) @ regression(DATA.deaths)[1] @ design([2030])[5, 0]
    assert_allclose(counts.grad[0], expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("model", [Driven(), Tilted(base="test_driven")], ids=["own", "in a submodel"])
@pytest.mark.parametrize("future", [None, LOWER], ids=["baseline", "scenario"])
def test_the_influence_on_an_annuity_is_that_of_refits(model, future):
    def forecast_of(data):
        return mn.fit(model, data, covariates=drivers()).forecast(paths=20, covariates=future)

    influence, difference = influence_slopes(forecast_of, DATA, 70)
    assert influence == pytest.approx(difference, rel=0.005)


def test_the_sensitivities_under_a_scenario_are_those_of_its_values(fit):
    forecast = fit.forecast(paths=20, covariates=LOWER)
    derivative = forecast.sensitivities(70, 0.03).set_index("assumption")["derivative"]
    above, below = (forecast.annuity(70, 0.03 + step)["value"].item() for step in (1e-5, -1e-5))
    assert derivative["interest"] == pytest.approx((above - below) / 2e-5, rel=1e-6)
    above, below = (forecast.scenario("all", s).annuity(70, 0.03)["value"].item() for s in (1e-5, -1e-5))
    assert derivative["mortality_level"] == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_a_scenario_reaches_the_covariates_of_a_submodel_after_loading():
    mn.fit(Tilted(base="test_driven"), DATA, covariates=drivers()).save("model.ckpt")
    fit = mn.load("model.ckpt")
    moved = np.log(fit.forecast(6, covariates=LOWER).rate / fit.forecast(6).rate)
    assert_allclose(moved[..., -1], -0.1 * regression(DATA.deaths)[0][3], rtol=1e-5)


def test_a_model_with_covariates_keeps_the_contract():
    mn.testing.check_model(Driven, covariates=drivers(2008, 2022))


@pytest.mark.usefixtures("undrawn_charts")
def test_the_command_fits_with_a_file_and_takes_a_scenario_beside_the_checkpoint(fit):
    for name, table in {"deaths": deaths(), "drivers": drivers(last=2029), "lower": LOWER}.items():
        table.to_csv(f"{name}.csv", index=False)
    assert main(["deaths.csv", "model=test_driven", "covariates.path=drivers.csv"]) == 0
    assert main(["checkpoint=results/model.ckpt", "covariates.path=lower.csv", "out=lower"]) == 0
    for folder, forecast in {"results": fit.forecast(), "lower": fit.forecast(covariates=LOWER)}.items():
        assert_allclose(pd.read_csv(f"{folder}/forecast.csv")["rate"], forecast.to_frame()["rate"], rtol=1e-5)
    summary = json.loads(Path("lower/summary.json").read_text())
    assert summary["forecast"]["scenarios"] == ["covariates as in lower.csv"]
    assert "Under the scenario: covariates as in lower.csv" in Path("lower/report.html").read_text()
