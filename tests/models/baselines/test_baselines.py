import cvxpy as cp
import numpy as np
import pytest

import mortnet as mn
from mortnet.models import MultinomialLogit, ProductRatio
from tests.support import fitted_log_rates, from_rates, poisson_population, straight_lines, tidy, wandering

pytestmark = pytest.mark.may_warn("truncated")


@pytest.mark.may_warn("few_deaths", "implausible_rates")
@pytest.mark.parametrize("at_risk", ["initial", "central"])
@pytest.mark.parametrize("structure", [1, 2, 3, 4])
def test_mlr_is_the_maximum_that_a_convex_solver_finds(structure, at_risk):
    data = poisson_population(wandering(causes=3, ages=4, years=12) + 2, 300)
    ages, time = np.repeat(np.eye(4), 15, axis=0), np.tile(np.arange(15) / 10 - 0.5, 4)[:, None]
    design = np.hstack([ages, time] if structure == 1 else [ages * time**power for power in range(structure)])
    past, deaths = np.tile(np.arange(15) < 12, 4), data.deaths.reshape(3, -1).T
    trials = data.exposure.ravel() + deaths.sum(1) / 2 * (at_risk == "initial")
    coefficients = cp.Variable((design.shape[1], 3))
    link = design[past] @ coefficients
    cost = trials @ cp.log_sum_exp(cp.hstack([link, np.zeros((48, 1))]), axis=1) - cp.sum(
        cp.multiply(deaths, link)
    )
    cp.Problem(cp.Minimize(cost / 100)).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
    )
    odds = np.exp(design @ coefficients.value)
    chances = odds / (1 + odds.sum(1, keepdims=True))
    rates = chances / (1 - chances.sum(1, keepdims=True) / 2 * (at_risk == "initial"))

    fit = mn.fit(MultinomialLogit(structure=structure, at_risk=at_risk), data)
    ours = np.concatenate([fitted_log_rates(fit), np.log(fit.forecast(3).rate[:3])], 2)
    np.testing.assert_allclose(ours, np.log(rates).T.reshape(3, 4, 15), atol=1e-4)
    seen = np.column_stack([deaths, trials - deaths.sum(1)])
    deviance = 2 * (cost.value + (seen * np.log(seen / trials[:, None])).sum())
    assert fit.summary()["deviance"] == pytest.approx(deviance, rel=1e-7)
    assert fit.summary()["n_parameters"] == coefficients.size


@pytest.mark.may_warn("implausible_rates")
@pytest.mark.parametrize("structure", [1, 2, 3, 4])
@pytest.mark.parametrize("years", [3, 15])
def test_mlr_converges_on_zeros_gaps_and_cells_without_survivors(structure, years):
    truth = wandering(causes=3, ages=8, years=years) + np.array([4, 0, -5])[:, None, None]
    table = poisson_population(truth, np.geomspace(3000, 0.5, 8)[:, None]).to_frame()
    table.loc[table.eval("age == 67 and year == 2001"), "deaths"] = 2
    table.loc[[4, 17], "deaths"] = np.nan
    if structure > years:
        with pytest.raises(mn.MortnetError, match=r"structure=4 needs as many years.* has 3"):
            mn.fit(MultinomialLogit(structure=structure), mn.read(table))
        return
    with pytest.warns(mn.MortnetWarning) as caught:
        fit = mn.fit(MultinomialLogit(structure=structure), mn.read(table))
    assert fit.converged and np.isfinite(fit.forecast(2).upper).all()
    assert all(
        any(words in str(w.message) for w in caught) for words in ("no survivor", "too few years have deaths")
    )


def test_product_ratio_fits_the_truncated_svd_of_each_surface():
    truth = wandering(causes=3)

    def truncated(surface, rank):
        level = surface.mean(1, keepdims=True)
        left = np.linalg.svd(surface - level)[0][:, :rank]
        return level + left @ left.T @ (surface - level)

    ratios = np.array([truncated(ratio, 2) for ratio in truth - truth.mean(0)])
    fit = mn.fit(ProductRatio(rank=3, ratio_rank=2), from_rates(np.exp(truth)))
    np.testing.assert_allclose(
        fitted_log_rates(fit), truncated(truth.mean(0), 3) + ratios - ratios.mean(0), atol=1e-9
    )


def test_the_causes_of_product_ratio_come_to_share_the_products_trend():
    truth = straight_lines(years=30) + np.random.default_rng(0).normal(0, 0.02, (3, 6, 30))
    model = ProductRatio(extrapolation="drift")
    ahead = np.log(mn.fit(model, from_rates(np.exp(truth))).forecast(200, paths=20).rate[:3])
    product, ratios = truth.mean(0), ahead - ahead.mean(0)
    np.testing.assert_allclose(
        ahead.mean(0)[:, -1], product[:, -1] + 200 * np.diff(product).mean(1), atol=1e-8
    )
    away = np.abs(ratios - (truth - product).mean(2, keepdims=True))[[0, 2]].mean((0, 1))
    assert away[0] > 0.1 and (np.diff(away[::40]) < 0).all() and away[-1] < away[0] / 2


def test_cells_that_are_interpolated_are_counted():
    table = tidy(np.exp(wandering()))
    table.loc[(table["year"] == 2005) | (table.index == 3), "deaths"] = np.nan
    for name in ("product_ratio", "coda"):
        with pytest.warns(mn.MortnetWarning, match="13 cells.*interpolated over time stand in for the 1 in"):
            mn.fit(name, mn.read(table))
