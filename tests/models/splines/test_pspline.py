import numpy as np
import pytest

import mortnet as mn
from mortnet.models import PSpline
from tests.models.splines.dense_splines import Dense, basis
from tests.support import fitted_log_rates, from_rates, hmd, poisson_population, tidy, wandering

pytestmark = pytest.mark.may_warn("truncated")

FIXED = {"lambda_age": 3, "lambda_year": 50}


def surface(forecast):
    """Log rates [layer, age, year] over the observed and the forecast years."""
    table = forecast.tables()["surface"]
    return np.log(table["rate"].to_numpy()).reshape(table["year"].nunique(), len(forecast.ages), -1).T


def test_camardas_program_is_matched(shared, reference):
    expected = reference("pspline")
    fit = mn.fit(PSpline(infant="camarda"), hmd(shared, ages=(0, 105), years=(1960, 2016), rounded=False))
    summary, forecast = fit.summary(), fit.forecast(34, paths=20)
    assert np.log(forecast.upper / forecast.lower).max() < 0.5
    assert [summary[key] for key in ("lambda_age", "lambda_year")] == [
        expected["lambda_age"],
        expected["lambda_year"],
    ]
    assert fit.tables()["smoothing"]["bic"].min() == pytest.approx(expected["bic"], rel=1e-7)
    assert summary["n_parameters"] == pytest.approx(expected["effective_dimension"], rel=1e-7)
    cells = fit.tables()["residuals"]
    his = summary["deviance"] + 2 * (cells["deaths"] - cells["expected"]).sum()
    assert his == pytest.approx(expected["deviance"], rel=1e-7)
    np.testing.assert_allclose(fitted_log_rates(fit)[0, :, -1], expected["smooth_log_rate_2016"], atol=1e-3)
    np.testing.assert_allclose(surface(forecast)[0, :, 56], expected["constrained_log_rate_2016"], atol=1e-3)
    np.testing.assert_allclose(
        np.log(forecast.rate[0, :, -1]), expected["constrained_log_rate_2050"], atol=1e-3
    )


@pytest.mark.may_warn("amounts")
@pytest.mark.parametrize(
    ("ages", "middles", "segments"),
    [(range(60, 72), range(60, 72), 2), ([1, 5, 10, 20, 30, 50, 55], [2.5, 7, 14.5, 24.5, 39.5, 52, 57], 6)],
)
@pytest.mark.parametrize("covariance", ["paper", "bounded"])
def test_the_fit_its_forecast_and_its_intervals_equal_dense_algebra(ages, middles, segments, covariance):
    rough = np.random.default_rng(1).normal(0, 0.05, (1, len(ages), 15))
    data = poisson_population(wandering(ages=len(ages), years=15) + rough, ages=ages)
    fit = mn.fit(PSpline(**FIXED, covariance=covariance), data)
    forecast, age = fit.forecast(6, paths=20_000), basis(np.array(middles), segments)
    past, whole = (
        Dense.of(data.deaths, data.exposure, age, basis(np.arange(n), n // 5), [FIXED.values()])
        for n in (15, 21)
    )
    first = past.fit()
    np.testing.assert_allclose(fitted_log_rates(fit), past.log_rates(first), atol=1e-7)
    dimension = np.trace(np.linalg.solve(past.hessian(first), past.information(first)))
    assert fit.summary()["n_parameters"] == pytest.approx(dimension)

    whole = whole.bounded_by(past, first)
    joint, dispersion = whole.fit(), fit.summary()["deviance"] / (data.rates.size - dimension)
    np.testing.assert_allclose(surface(forecast), whole.log_rates(joint), atol=1e-6)
    hessian, slope = whole.hessian(joint), whole.slopes @ joint
    if covariance == "bounded":
        uniform = (whole.high - whole.low) ** 2 / 12 * max(1, np.divide(*whole.design.shape))
        slack = np.minimum(dispersion / uniform, whole.kappa) * (whole.low <= slope) * (slope <= whole.high)
        hessian += whole.slopes.T * slack @ whole.slopes
    variance = np.diag(whole.design @ np.linalg.solve(hessian, whole.design.T))
    assert dispersion > 2
    error = np.sqrt(dispersion * variance).reshape(whole.shape)[..., 15:]
    np.testing.assert_allclose(np.log(forecast.upper / forecast.rate), 1.96 * error, rtol=0.04)


def test_the_search_leaves_its_grid_and_ends_at_the_least_bic():
    data, edge = poisson_population(wandering(ages=20, cohort=0), 1e6), {"lambda_year": [1e6, 1e7]}
    chosen = ("lambda_age", "lambda_year")
    held, widened = (mn.fit(PSpline(**edge, widen=widen), data) for widen in (False, True))
    assert held.summary()["lambda_year"] == 1e6 and len(held.tables()["smoothing"]) == 10
    pair, table = [widened.summary()[key] for key in chosen], widened.tables()["smoothing"]
    assert pair[0] > 1 and pair[1] < 1e5
    for factors in ((1, 1), (0.1, 1), (1, 0.1), (1, 10)):
        lambdas = dict(zip(chosen, np.multiply(pair, factors), strict=True))
        alone = mn.fit(PSpline(**lambdas), data).summary()
        bic = alone["deviance"] + np.log(400) * alone["n_parameters"]
        assert bic > table["bic"].min() - 1e-3
        same = np.isclose(table[list(chosen)], list(lambdas.values())).all(1)
        assert table.loc[same, "bic"].item() == pytest.approx(bic, abs=0.01)


def test_each_cause_is_fitted_as_it_would_be_alone(small):
    table = small.to_frame()
    together, alone = (
        mn.fit("pspline", small),
        mn.fit("pspline", mn.read(table[table["cause"] == small.causes[2]])),
    )
    np.testing.assert_allclose(together.forecast(5).rate[2], alone.forecast(5).rate[0], rtol=1e-7)


def test_infants_are_free_of_the_curve_over_age():
    truth = wandering(ages=21, cohort=0) - 2
    truth[:, 0] += 3
    data = poisson_population(truth, 1e7, ages=range(21))
    free, none = (fitted_log_rates(mn.fit(PSpline(infant=infant), data)) for infant in ("free", "none"))
    assert np.abs(free - truth).max() < 0.05 < 0.3 < np.abs(none - truth).max()


def test_the_bounds_stop_a_late_turn_from_running_on():
    years = np.arange(30)
    data = from_rates(np.exp(-5 - 0.02 * years + 0.07 * np.maximum(years - 25, 0)) * np.ones((1, 6, 1)))
    bounded, free = (
        mn.fit(model, data) for model in (PSpline(), PSpline(shape_age="none", shape_year="none"))
    )
    slopes = [np.diff(np.log(fit.forecast(20).rate[0, 0]))[-1] for fit in (bounded, free)]
    upper = bounded.factors().query("factor == 'year_slope_upper'")["value"].iloc[0]
    assert slopes[0] == pytest.approx(upper, abs=2e-3) and upper < -0.015 and slopes[1] > 0.04
    assert set(free.factors()["factor"]) == {"lambda_age", "lambda_year", "dispersion"}


@pytest.mark.may_warn("implausible_rates")
def test_intervals_hold_a_simulated_straight_truth_at_their_level():
    truth = -5 + 0.1 * np.arange(8)[:, None] - 0.02 * np.arange(21) + np.zeros((60, 1, 1))
    model = PSpline(lambda_age=1e8, lambda_year=1e8, shape_age="none", shape_year="none")
    forecast = mn.fit(model, poisson_population(truth[..., :20], 1e4)).forecast(1, level=80)
    inside = (forecast.lower[:-1] < np.exp(truth[..., 20:])) & (np.exp(truth[..., 20:]) < forecast.upper[:-1])
    assert 0.72 < inside.mean() < 0.9


def test_an_observed_jump_off_has_the_noise_of_its_own_count():
    fit = mn.fit(PSpline(lambda_age=1e8, lambda_year=1e8), poisson_population(wandering(cohort=0), 1e4))
    forecast = fit.forecast(1, jump_off="observed", paths=4000)
    expected = fit.tables()["residuals"].query("year == 2019")["expected"]
    np.testing.assert_allclose(np.log(forecast.upper / forecast.rate).ravel(), 1.96 / expected**0.5, rtol=0.1)


def test_a_series_with_one_late_death_is_tempered_and_named():
    table = tidy(np.exp(wandering(ages=6)), ages=[0, 1, 5, 10, 15, 20])
    table.loc[table["age"] == 0, "deaths"] = 1.0 * (table["year"] == 2019)
    with pytest.warns(mn.MortnetWarning, match="at ages 0 too few years have deaths.* 1 row of"):
        fit = mn.fit("pspline", mn.read(table))
    assert fit.converged
    assert fit.tables()["residuals"].query("age == 0")["expected"].max() < 0.5


def test_tuning_and_backtests_score_the_forecast_that_a_fit_gives():
    data = poisson_population(wandering(years=22))
    tuning = mn.tune(PSpline(**FIXED), data, 3, grid={"shape_year": [10, 90]}, cv={"folds": 2})
    row = tuning.to_frame().set_index("shape_year").loc[90]
    model = PSpline(**FIXED, shape_year=90)
    miss = np.log(mn.fit(model, data.select(years=(2000, 2018))).forecast(3).rate / data.rates[..., -3:])
    assert row["score_2018"] == pytest.approx(np.linalg.norm(miss))
    scores = mn.backtest(model, data, (2018, 2020), 3, paths=20).by_origin()
    errors = scores.query("origin == 2018 and metric == 'log_mse'")["value"]
    np.testing.assert_allclose(errors, (miss**2).mean((0, 1)))


def test_a_forecast_that_is_cut_short_says_so():
    fit = mn.fit(PSpline(**FIXED, max_iterations=3), poisson_population(wandering(), 1e6))
    with pytest.warns(mn.MortnetWarning, match="the forecast of pspline did not converge.*max_iterations"):
        forecast = fit.forecast(30)
    assert fit.converged and not forecast.converged and not forecast.summary()["converged"]
