import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import NonlinearConstraint, minimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mortnet as mn
from mortnet.cli.main import main
from mortnet.models import CoherentSpline
from mortnet.models.splines import forecast as spline_forecast
from tests.models.splines.dense_splines import Dense, basis
from tests.models.splines.test_pspline import surface
from tests.support import (
    fitted_log_rates,
    from_rates,
    poisson_population,
    slow_unless,
    straight_lines,
    wandering,
)

pytestmark = pytest.mark.may_warn("truncated")

SMALL = {
    "lambda_age": 30,
    "lambda_year": 50,
    "spacing_year": 5,
    "covariance": "paper",
    "overdispersion": False,
}
FILES = [
    f"{name}_{sex}.csv"
    for name in ("hcd_jpn", "hcd_usa", "who_deu", "who_gbr", "who_swe")
    for sex in ("female", "male")
]


@pytest.fixture(scope="module")
def solved():
    """A small problem, our forecast of it, and SciPy's solution under the constraint as the paper has it."""
    data = poisson_population(wandering(causes=2, ages=7, years=10, seed=2), 1e4)
    fit = mn.fit(CoherentSpline(**SMALL), data)
    forecast, deaths = fit.forecast(5, paths=20_000), np.concatenate([data.deaths, data.deaths.sum(0)[None]])
    past, whole = (
        Dense.of(deaths, data.exposure, basis(np.arange(7), 1), basis(np.arange(n), n // 5), [(30, 50)] * 3)
        for n in (10, 15)
    )
    whole = whole.bounded_by(past, past.fit())
    ours = forecast.tables()["coherence"]["multiplier"].to_numpy().reshape(15, 7).T
    summing = whole.summing(~np.isnan(ours))

    def rates(coefficients):
        return np.exp(whole.design @ coefficients)

    constraint = NonlinearConstraint(
        lambda x: summing @ rates(x),
        0,
        0,
        lambda x: summing * rates(x) @ whole.design,
        lambda x, v: whole.design.T * (rates(x) * (v @ summing)) @ whole.design,
    )
    how = {"method": "trust-constr", "constraints": constraint, "options": {"gtol": 1e-7, "xtol": 1e-14}}
    return (
        fit,
        forecast,
        ours,
        whole,
        summing,
        minimize(whole.loss, whole.fit(), jac=True, hess=whole.hessian, **how),
    )


def test_the_solution_and_its_multipliers_are_those_of_an_independent_optimiser(solved):
    _, forecast, ours, whole, _, result = solved
    np.testing.assert_allclose(surface(forecast), whole.log_rates(result.x), atol=1e-6)
    assert np.abs(surface(forecast) - whole.log_rates(whole.fit())).max() > 1e-3
    # Ours are of the constraint over the total's rate.
    theirs = result.v[0] * np.exp(whole.log_rates(result.x)[-1])[~np.isnan(ours)]
    np.testing.assert_allclose(ours[~np.isnan(ours)], theirs, atol=1e-4 * np.abs(theirs).max())


def test_the_covariance_is_the_corner_of_the_inverse_of_the_papers_matrix(solved, monkeypatch):
    fit, forecast, _, whole, summing, result = solved
    size = len(result.x)
    dense = np.linalg.inv(whole.newton_matrix(result.x, summing, result.v[0]))[:size, :size]
    monkeypatch.setattr(
        spline_forecast, "standard_normal", lambda like, _, *shape: torch.eye(size).to(like).view(shape)
    )
    with torch.no_grad():
        extension = spline_forecast.Extension(forecast.model._stacked(), fit.data.axes)
        root = torch.cat(list(extension.coefficient_errors(size, None))).flatten(1).numpy()
    np.testing.assert_allclose(root.T @ root, dense, atol=1e-5 * dense.max())


def test_that_covariance_is_carried_through_to_rates_and_life_expectancy(solved):
    _, forecast, _, whole, summing, result = solved
    size = len(result.x)
    covariance = np.linalg.inv(whole.newton_matrix(result.x, summing, result.v[0]))[:size, :size]
    draws = np.random.default_rng(0).multivariate_normal(result.x, (covariance + covariance.T) / 2, 20_000)
    rates = np.exp(draws @ whole.design.T).reshape(-1, *whole.shape)[..., -1]
    ends = np.diff(np.quantile(rates, [0.025, 0.975], axis=0), axis=0)[0]
    np.testing.assert_allclose((forecast.upper - forecast.lower)[..., -1], ends, rtol=0.04)
    dying = rates[:, -1] / (1 + rates[:, -1] / 2)
    lived = (np.cumprod(1 - dying, axis=1) / (1 - dying) * (1 - dying / 2)).sum(1)
    last = forecast.life_expectancy(60).iloc[-1]
    assert last["upper"] - last["lower"] == pytest.approx(
        np.ptp(np.quantile(lived, [0.025, 0.975])), rel=0.04
    )


def test_without_the_constraint_the_layers_are_the_separate_fits(small):
    apart = mn.fit(CoherentSpline(sum_constraint=False, spacing_year=5), small)
    causes, total = (mn.fit("pspline", data) for data in (small, mn.prepare(small, causes="all")))
    np.testing.assert_allclose(fitted_log_rates(apart), fitted_log_rates(causes), atol=1e-9)
    forecast = apart.forecast(5)
    separate = np.concatenate([surface(fit.forecast(5)) for fit in (causes, total)])
    np.testing.assert_allclose(surface(forecast), separate, atol=1e-7)
    assert forecast.tables()["coherence"]["multiplier"].isna().all()
    assert forecast.summary()["gap_off_grid"] > 1e-3


def test_straight_causes_keep_their_own_slopes_under_a_total_that_looks_straight():
    truth = straight_lines(years=20, tilt=0)
    fit = mn.fit("coherent_spline", from_rates(np.exp(truth), exposure=1e4))
    np.testing.assert_allclose(fitted_log_rates(fit), truth, atol=0.02)


@pytest.mark.may_warn("amounts", "few_deaths", "gaps", "thin_ages", "untreated_shock")
@pytest.mark.parametrize("seed", range(6))
def test_rare_causes_with_zeros_and_gaps_converge_onto_the_constraint(seed):
    random = np.random.default_rng(seed)
    truth = wandering(causes=4, ages=9, years=14, seed=seed) - np.array([0, 4, 8, 12])[:, None, None]
    table = poisson_population(truth, 10 ** random.uniform(2, 6), seed, ages=[0, *range(1, 41, 5)]).to_frame()
    table.loc[random.random(len(table)) < 0.1, "deaths"] = np.nan
    fit = mn.fit("coherent_spline", mn.read(table))
    forecast = fit.forecast(10, paths=20)
    assert fit.converged and forecast.converged
    assert max(fit.summary()["gap_on_grid"], forecast.summary()["gap_on_grid"]) < 1e-12


def test_the_papers_example_is_coherent(shared):
    data = mn.read(shared / "data/causes/hcd_usa_male.csv", ages=(30, 100), sex="male")
    forecast = mn.fit("coherent_spline", mn.prepare(data, causes="coherent_spline")).forecast(22)
    rates, on_grid = np.exp(surface(forecast)), forecast.tables()["coherence"]["multiplier"].notna()
    gap = np.abs(rates[:-1].sum(0) / rates[-1] - 1).T.ravel()
    assert rates.shape == (6, 15, 62) and on_grid[-15:].all() and on_grid.mean() > 0.5
    assert gap[on_grid].max() < 1e-8 and gap.max() < 0.005
    assert forecast.summary()["gap_off_grid"] == pytest.approx(gap.max())


@pytest.mark.may_warn("exposure_break", "thin_ages", "untreated_shock")
@pytest.mark.parametrize(
    "file",
    slow_unless([*FILES, "hcd_usa_male_6cause.csv"], default=["who_deu_female.csv"]),
)
def test_every_table_of_causes_converges_by_default(shared, file):
    fit = mn.fit("coherent_spline", mn.read(shared / "data/causes" / file))
    forecast = fit.forecast(paths=20)
    assert fit.converged and forecast.converged
    assert forecast.summary()["gap_on_grid"] < 1e-8
    assert 75 < forecast.life_expectancy(0)["e"].iloc[-1] < 90


def test_too_many_coefficients_are_refused_by_name(small):
    fit = mn.fit(CoherentSpline(spacing_year=1), small.select(years=(2015, 2019)))
    with pytest.raises(mn.MortnetError, match=r"305 years need 3,684 coefficients.*model\.spacing_year"):
        fit.forecast(300)


def test_the_command_logs_and_reports_the_gap(small, capsys):
    small.select(ages=(50, 70)).to_frame().to_csv("causes.csv", index=False)
    assert main(["forecast", "causes.csv", "model=coherent_spline", "horizon=5", "paths=20"]) == 0
    summary = json.loads(Path("results/summary.json").read_text())["forecast"]
    gaps = pd.read_csv("results/coherence.csv")
    assert gaps["gap"].abs().max() == pytest.approx(summary["gap_off_grid"])
    assert gaps.dropna()["gap"].abs().max() < 1e-12
    events = EventAccumulator(str(next(Path("results/tensorboard").iterdir()))).Reload()
    curve = events.Scalars("gap_off_grid/coherent_forecast")
    assert len(curve) == len(events.Scalars("gap_on_grid/coherent_forecast")) == summary["iterations"] > 1
    assert curve[-1].value == pytest.approx(summary["gap_off_grid"])
    for text in (capsys.readouterr().out, Path("results/report.html").read_text()):
        assert "miss the modelled total" in text and "estimation error only" in text

    assert main(["forecast", "checkpoint=results/model.ckpt", "horizon=5", "paths=20", "out=again"]) == 0
    assert Path("again/forecast.csv").read_text() == Path("results/forecast.csv").read_text()
