"""The APCI model against a dense convex program, its formulas in plain loops, and simulated truths."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.integrate import quad

import mortnet as mn
from mortnet.core.windows import Windows
from mortnet.estimation.runners import open_runner
from mortnet.models import APCI
from mortnet.nn.differences import difference_matrix
from mortnet.report.plots import residual_map
from mortnet.training.options import TrainerOptions
from tests.support import assert_sound, fitted_log_rates, from_rates, poisson_population, tidy, wandering

WHOLE = [*range(110), "110+"]


def fit_of(data, **settings):
    return mn.fit(APCI(**settings), data, shocks="none")


def curve(fit, name, axis):
    return fit.factors().query("factor == @name").set_index(axis)["value"]


def lifelike(ages=111, years=30):
    """Simulated log rates [1, age, year] from birth, with a trend that bends and a wave over the cohorts."""
    x, t = np.ogrid[:ages, :years]
    level = np.log(0.01 * np.exp(-2.0 * x) + 1e-4 + 3e-5 * np.exp(0.095 * x))
    fading = np.clip((110 - x) / 60, 0, 1)
    return (level - 0.025 * fading * t + 0.03 * np.sin(t / 6) + 0.04 * np.sin((t - x) / 7) * (x >= 20))[None]


def dense_fit(deaths, exposure, penalties, cohorts):
    """alpha, beta, kappa and gamma from cvxpy, on a design with a row for each cell that has data."""
    (ages, years), (x, t) = deaths.shape, np.nonzero(~np.isnan(deaths))
    sizes = ages, ages, years, ages + years - 1
    curves = alpha, beta, kappa, gamma = [cp.Variable(size) for size in sizes]
    link = np.eye(ages)[x] @ alpha + (np.eye(ages)[x] * (t - (years - 1) / 2)[:, None]) @ beta
    link += np.eye(years)[t] @ kappa + np.eye(sizes[3])[t - x + ages - 1] @ gamma
    dead, crude = deaths[x, t], np.log(np.maximum(deaths[x, t], 0.5) / exposure)
    deviance = 2 * (np.maximum(dead, 0.5) @ cp.exp(link - crude) - dead @ (link - crude))
    rough = sum(
        weight * cp.sum_squares(cp.diff(part, order))
        for weight, part, order in zip(penalties, curves, (3, 3, 2, 3), strict=True)
    )
    rules = [np.vander(np.linspace(-1, 1, years), 2).T @ kappa == 0]
    rules.append(np.vander(np.linspace(-1, 1, sizes[3]), 3).T @ gamma == 0 if cohorts else gamma == 0)
    problem = cp.Problem(cp.Minimize((deviance + rough) / dead.sum()), rules)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return [part.value for part in curves]


@pytest.mark.may_warn("gaps")
@pytest.mark.parametrize(("cohort", "reference"), [("auto", "none"), ("none", "none"), ("auto", 100)])
def test_the_fit_is_that_of_cvxpy_on_a_dense_design(cohort, reference):
    table = poisson_population(wandering(1, 14, 12, cohort=0.1), 1e4).to_frame()
    table.loc[[3, 50], "deaths"], table.loc[[20, 90], "deaths"] = 0, np.nan
    data, powers = mn.read(table), {"level": 3, "slope": 5, "period": 2.5, "cohort": 2}
    smoothing = {f"smoothing_{name}": power for name, power in powers.items()}
    fit = fit_of(data, cohort=cohort, reference_deaths=reference, **smoothing)
    factor = 1 if reference == "none" else np.nansum(data.deaths) / 12 / reference
    penalties = [factor * 10**power for power in powers.values()]
    expected = dense_fit(data.deaths[0], 1e4, penalties, cohort == "auto")
    found = [curve(fit, *names) for names in (("level", "age"), ("slope", "age"), ("year", "year"))]
    found.append(curve(fit, "cohort", "cohort") if cohort == "auto" else 0)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def blend(k, period):
    return 1 - 3 * (k / period) ** 2 + 2 * (k / period) ** 3 if k < period else 0


@pytest.mark.parametrize(("long_run", "stretch"), [(0.015, 1), (-0.01, 0.5), (0.02, 0)])
def test_the_projection_follows_the_formulas_from_the_published_factors(long_run, stretch):
    data = poisson_population(lifelike(), 1e5, ages=WHOLE)
    fit = fit_of(data, long_run=long_run, convergence=stretch, smoothing_period=5)
    beta, gamma, last = curve(fit, "slope", "age"), curve(fit, "cohort", "cohort"), 2029
    kappa, young_kappa = curve(fit, "year", "year"), curve(fit, "young_year", "year")

    def initial(x):
        if x > 100:
            return np.multiply(initial(100), (110 - x) / 10)
        if x < 20:
            return -beta[x] + young_kappa[last - 1] - young_kappa[last], 0
        return -beta[x] + kappa[last - 1] - kappa[last], gamma[last - x - 1] - gamma[last - x]

    starts, expected = [initial(x) for x in range(111)], np.zeros((111, 50))
    for x, k in np.ndindex(expected.shape):
        target, was = long_run * np.interp(x, [85, 110], [1, 0]), x - k - 1
        period = stretch * np.interp(x, [50, 60, 80, 95], [10, 20, 20, 5])
        expected[x, k] = target + (starts[x][0] - target) * blend(k + 1, period)
        if was >= 0:
            period = stretch * np.interp(was, [20, 50, 60, 95, 105, 110], [10, 40, 40, 5, 5, 0])
            expected[x, k] += starts[was][1] * blend(k + 1, period)
    log_rate = fit.model(torch.arange(last, last + 51)).detach()[0]
    np.testing.assert_allclose(-log_rate.diff(), expected, atol=1e-12)
    table = fit.tables()["convergence"]
    np.testing.assert_allclose(table[["initial_age_period", "initial_cohort"]], starts, atol=1e-12)


def test_a_simulated_truth_is_recovered_term_by_term():
    x, t, born = np.arange(40, 90), np.arange(41), np.arange(90)

    def less_polynomial(values, degree):
        at = np.arange(len(values))
        return values - np.polyval(np.polyfit(at, values, degree), at)

    alpha, beta = -10 + 0.09 * x, -0.03 + 0.0002 * x
    kappa, gamma = less_polynomial(0.05 * np.sin(t / 8), 1), less_polynomial(0.06 * np.sin(born / 9), 2)
    truth = alpha[:, None] + beta[:, None] * (t - 20) + kappa + gamma[t - x[:, None] + 89]
    fit = fit_of(poisson_population(truth[None], 3e7, ages=x), reference_deaths="none")
    for name, axis, values, within in (
        ("level", "age", alpha, 0.002),
        ("slope", "age", beta, 0.0002),
        ("year", "year", kappa, 0.002),
        ("cohort", "cohort", gamma, 0.006),
    ):
        np.testing.assert_allclose(curve(fit, name, axis), values, atol=within)


def test_a_large_population_is_smoothed_as_one_of_the_reference_size_and_a_small_one_more():
    rates = np.exp(wandering(1, 20, 25))
    reference = 1e6 * rates.sum() / 25
    small, same, large = (
        fit_of(from_rates(rates, exposure=people), reference_deaths=reference) for people in (1e4, 1e6, 1e8)
    )
    np.testing.assert_allclose(fitted_log_rates(large), fitted_log_rates(same), atol=1e-9)
    assert curve(small, "year", "year").std() < curve(same, "year", "year").std() / 5


def test_other_ages_and_earlier_years_leave_the_adults_alone():
    data = poisson_population(lifelike(), 1e5, ages=WHOLE)
    whole, cut = fit_of(data, window=20), fit_of(data.select(ages=(20, 100), years=(2010, 2029)))
    years = torch.arange(2010, 2070)
    torch.testing.assert_close(whole.model(years)[:, 20:101], cut.model(years), atol=1e-9, rtol=0)
    seen = data.rates[..., :10] > 0
    np.testing.assert_allclose(np.exp(fitted_log_rates(whole))[..., :10][seen], data.rates[..., :10][seen])
    assert whole.summary()["fitted_years"] == [2010, 2029]
    assert curve(whole, "cohort", "cohort").index.tolist() == list(range(1910, 2010))
    assert whole.tables()["residuals"]["year"].min() == 2010


def test_children_and_the_oldest_have_their_own_levels():
    truth = lifelike()
    missed = fitted_log_rates(fit_of(from_rates(np.exp(truth), ages=WHOLE), smoothing_period=4)) - truth
    assert np.abs(missed[0, :20]).max() < 0.01
    assert np.abs(missed[0, 101:].mean(1)).max() < 0.01


def test_an_old_age_with_one_death_or_no_data_takes_after_the_age_before():
    table = tidy(np.exp(lifelike()), 1e4, ages=WHOLE)
    table.loc[table["age"].isin([108, 109, "110+"]), ["deaths", "exposure"]] = 0.0
    table.loc[(table["age"] == 108) & (table["year"] == 2020), ["deaths", "exposure"]] = 1, 0.02
    level = curve(fit_of(mn.read(table)), "level", "age")
    np.testing.assert_allclose(level.loc[108:], level[107], atol=0.05)


def test_windows_on_either_side_of_the_fitted_span_are_the_same_in_a_batch_as_alone():
    data, model = poisson_population(lifelike(), 1e5, ages=WHOLE), APCI(window=15)
    tables = [data.select(years=(2000, last)) for last in (2008, 2029, 2020)]
    with open_runner(TrainerOptions()) as runner:
        fits = runner.train(model, Windows(tables, runner.device), 0)
    for at, table in enumerate(tables):
        alone, years = fit_of(table, window=15), len(table.years)
        np.testing.assert_allclose(fits.in_sample()[at, ..., :years], fitted_log_rates(alone), atol=1e-8)
        np.testing.assert_allclose(fits.project(30)[at], alone.model.project(30).detach(), atol=1e-8)


def test_a_cubic_has_one_penalty_for_each_year_in_single_ages_and_in_groups():
    single = torch.arange(101, dtype=torch.float64)
    # A third difference stands for the middle third of its span, so one step at each end has none.
    for points, covered in ((single, 98), (single[::5], 90), (torch.cat([single[:50:2], single[50::5]]), 93)):
        rows = difference_matrix(points, 3)
        assert float((rows @ points**3).square().sum()) == pytest.approx(6**2 * covered)
        np.testing.assert_allclose(rows @ (points - 30) ** 2, 0, atol=1e-9)


@pytest.mark.may_warn("truncated")
def test_periods_of_five_years_converge_year_by_year_and_have_no_cohorts():
    years = np.arange(1980, 2020, 5)
    rates = np.exp(-5 + 0.4 * np.arange(4)[:, None] - 0.03 * (years - 1980))[None]
    fit = fit_of(from_rates(rates, ages=[f"{age}-{age + 4}" for age in range(60, 80, 5)], years=years))
    fallen = np.cumsum([0.015 + 0.015 * blend(k, 20) for k in range(1, 31)])[4::5]
    np.testing.assert_allclose(fit.forecast(30, paths=20).rate, rates[..., -1:] * np.exp(-fallen), rtol=1e-8)
    assert "gamma" not in fit.summary()["formula"] and "cohorts" in dict(fit.description.notes())


def test_an_open_group_keeps_its_own_rate_and_gains_the_years_that_its_ages_would():
    rates = np.exp(-3 + 0.1 * np.arange(11)[:, None] - 0.02 * np.arange(15))[None]
    rates[0, -1] = 0.25 * np.exp(-0.005 * np.arange(15))
    fit = fit_of(from_rates(rates, ages=[*range(75, 85), "85+"]))
    np.testing.assert_allclose(fitted_log_rates(fit), np.log(rates), atol=1e-8)

    def expectancy(fall):
        def hazard(age):
            return 0.1 * np.exp(0.1 * (age - 85) - fall * max(0, 110 - age) / 25)

        return quad(lambda age: np.exp(-quad(hazard, 85, age)[0]), 85, 130)[0]

    gain = np.log(expectancy(0.015) / expectancy(-0.015)) / 2
    assert fit.tables()["convergence"]["long_run"].iloc[-1] == pytest.approx(gain, rel=1e-3)


def test_a_steep_start_is_warned_of():
    slopes = np.array([0.02, 0.15])[:, None, None]
    with pytest.warns(mn.MortnetWarning, match="over 10% a year in 4 cells, most at .*cause 1"):
        fit_of(from_rates(np.exp(-8 + slopes * np.arange(10)).repeat(4, 1)))


def test_data_outside_its_ages_or_its_window_are_refused():
    with pytest.raises(mn.MortnetError, match="apci needs ages from 20 to 100"):
        fit_of(from_rates(np.exp(wandering()), ages=range(12)))
    table = tidy(np.exp(wandering(2)))
    table.loc[table.eval("cause == 'cause 1' and year > 2011"), "deaths"] = np.nan
    with pytest.raises(mn.MortnetError, match=r"3 of the last 10 years.*cause 1.*model\.window"):
        fit_of(mn.read(table), window=10)


def test_it_draws_its_improvements_and_its_factors():
    description = fit_of(poisson_population(wandering())).description
    assert {"Improvements in 2019", "Factor cohort", "Factor year"} < description.pictures.keys()
    shown = description.plots()["Improvements, fitted and projected"].axes[0].collections[0].get_array()
    assert shown.shape == (12, 59)
    np.testing.assert_allclose(shown[:, -1], 1.5)


@pytest.mark.may_warn("few_deaths")
@pytest.mark.parametrize("country", ["GBR_NP", "ISL"])
def test_a_whole_file_is_forecast_for_a_century(shared, country):
    fit = mn.fit("apci", mn.read(shared / "data/recent" / country / "Deaths_1x1.txt.gz", sex="male"))
    expectancy = assert_sound(fit, 100).life_expectancy(65)["e"].to_numpy()
    assert fit.converged and 2020 in map(int, fit.summary()["shocks"]["years"])
    assert 18 < expectancy[0] < 21 and 26 < expectancy[-1] < 31
    assert (np.diff(expectancy) > 0).all()


@pytest.mark.may_warn("truncated")
def test_the_projected_kappa_gives_the_forecasts_mean_log_rate():
    data = mn.simulate().all_causes().select(ages=(20, 85))
    forecast = mn.fit(APCI(cohort="none"), data, shocks="none").forecast(25, paths=20)
    mean, kappa = forecast.fit.factors().groupby("factor")["value"].mean(), forecast.indices()
    expected = mean["level"] + mean["slope"] * (forecast.years - data.years.mean()) + kappa["value"]
    np.testing.assert_allclose(np.log(forecast.rate[0]).mean(0), expected)
    assert kappa["upper"].isna().all()


def test_the_years_before_the_window_are_neither_scored_nor_mapped():
    data = mn.simulate().all_causes().select(ages=(50, 85))
    whole, cut = (mn.fit(APCI(window=15), each) for each in (data, data.select(years=(2005, 2019))))
    for key in ("log_mse", "explained_variation"):
        assert whole.summary()[key] == pytest.approx(cut.summary()[key])
    rates = whole.model(torch.tensor(data.years)).exp().detach().numpy()
    residuals = residual_map(whole.model, data, rates, "all")[0]
    assert np.isnan(residuals[:, :-15]).all() and np.isfinite(residuals[:, -15:]).all()
