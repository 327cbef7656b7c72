"""Intervals, bootstraps and simulations of the age-period-cohort models, against simulated truths."""

import numpy as np
import pytest
import torch
from scipy import stats

import mortnet as mn
from mortnet.core.registry import clone
from mortnet.kernels.likelihood import Counts
from mortnet.models import GAPC, LeeCarter
from mortnet.models.apc.resampling import deaths_with
from tests.support import fitted_log_rates, from_rates, poisson_population, straight_lines, wandering

pytestmark = pytest.mark.may_warn("truncated")

BORN = np.arange(40) - np.arange(15)[:, None] + 14


def width(forecast):
    return np.log(forecast.upper / forecast.lower)


@pytest.mark.may_warn("implausible_rates")
def test_intervals_hold_the_future_of_a_true_model():
    # Each cause is an independent population, so that one fit makes many trials.
    random, causes = np.random.default_rng(0), 150
    period, cohort = (
        random.normal(-0.02, 0.02, (causes, 1, 40)).cumsum(2),
        random.normal(0, 0.02, (causes, 54)).cumsum(1),
    )
    truth = -6 + 0.1 * np.arange(15)[:, None] + period + cohort[:, BORN]
    forecast = mn.fit("apc", poisson_population(truth[..., :30], exposure=1e8)).forecast(
        10, level=80, paths=400
    )
    inside = (forecast.lower[:-1] < np.exp(truth[..., 30:])) & (np.exp(truth[..., 30:]) < forecast.upper[:-1])
    for ages in (slice(0, 1), slice(10, None)):
        for step in (0, 9):
            assert inside[:, ages, step].mean() == pytest.approx(0.8, abs=0.08)


def test_the_width_is_that_of_a_random_walk_with_an_estimated_drift_over_the_lookback():
    changes = np.random.default_rng(0).normal(-0.02, np.repeat([0.05, 0.01], 15))
    data = from_rates(np.exp(-5 + 0.1 * np.arange(4)[:, None] + changes.cumsum())[None], exposure=1e10)
    for lookback in (30, 12):
        forecast, ahead = (
            mn.fit(LeeCarter(lookback=lookback), data).forecast(5, paths=20_000),
            np.arange(1, 6),
        )
        spread = changes[1 - lookback :].std(ddof=1) * np.sqrt(ahead + ahead**2 / (lookback - 1))
        np.testing.assert_allclose(width(forecast)[0, 0], 2 * 1.96 * spread, rtol=0.03)


def test_causes_that_trade_deaths_leave_the_total_certain():
    swing = np.random.default_rng(0).normal(0, 0.01, 25).cumsum()
    rates = 0.01 * np.stack([1 + swing, 1 - swing])[:, None] * np.ones((4, 1))
    widths = width(mn.fit("lc", from_rates(rates, exposure=1e10)).forecast(5))
    assert widths[-1].max() < 0.1 * widths[0].min()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize(
    ("bootstrap", "dispersion"), [("semiparametric", 1), ("residual", 1), ("residual", 4)]
)
def test_the_replicates_vary_as_the_estimates_of_a_true_model_do(family, bootstrap, dispersion):
    table = poisson_population(straight_lines(1, 30, 30), exposure=1e5).to_frame()
    data = mn.read(table.assign(deaths=dispersion * table["deaths"], exposure=dispersion * table["exposure"]))
    fit = mn.fit(
        GAPC(period=["constant", "linear"], family=family, bootstrap=bootstrap, replicates=300), data
    )
    levels = fit.model.replicate_level[:, 0].numpy()
    spread = np.sqrt(dispersion * (1 / data.deaths[0]).sum(1)) / 30
    assert np.mean(levels.std(0) / spread) == pytest.approx(1, abs=0.1)
    assert np.abs((levels.mean(0) - fit.model.level[0].detach().numpy()) / spread).max() < 0.3


@pytest.mark.parametrize("binomial", [False, True])
def test_residuals_turn_back_into_their_deaths(binomial):
    random = np.random.default_rng(0)
    exposure = torch.tensor(10 ** random.uniform(0, 7, (1, 50, 50))).round()
    link = torch.tensor(random.uniform(-7, -0.5, (1, 50, 50)))
    deaths = torch.tensor(
        random.poisson((exposure * link.exp()).numpy() * random.lognormal(0, 0.3, link.shape))
    ).minimum(exposure - 0.5)
    counts = Counts(deaths, exposure, torch.ones_like(link), binomial)
    np.testing.assert_allclose(
        deaths_with(counts, link, counts.residuals(link)), deaths, rtol=1e-5, atol=1e-5
    )
    assert not deaths_with(counts, link, torch.full_like(link, -1e5)).any()


@pytest.mark.may_warn("cohorts_unused", "few_deaths")
@pytest.mark.parametrize("name", ["lc", "splat"])
def test_a_bootstrap_widens_the_intervals_and_honours_the_jump_off(name):
    data = poisson_population(wandering(ages=20), exposure=2000)
    plain, resampled = (mn.fit(clone(name, bootstrap=kind), data) for kind in ("none", "semiparametric"))
    resampled.save("fit.ckpt")
    for jump_off in ("fitted", "observed"):
        one, other = (fit.forecast(5, jump_off=jump_off) for fit in (plain, mn.load("fit.ckpt")))
        np.testing.assert_array_equal(one.rate, other.rate)
        # Variances add, so the refits' share does not depend on the noise of an observed jump-off.
        assert (width(other) ** 2 - width(one) ** 2).mean() > 0.3**2
        assert np.abs(np.log(other.lower * other.upper / other.rate**2) / width(other))[..., 0].mean() < 0.1
    # From an observed jump-off, an error in a replicate's level cancels.
    before = resampled.forecast(5, jump_off="observed")
    resampled.model.replicate_level += torch.linspace(-1, 1, 200)[:, None, None]
    np.testing.assert_allclose(resampled.forecast(5, jump_off="observed").upper, before.upper)
    assert width(resampled.forecast(5)).min() > 1.5


@pytest.mark.may_warn("not_converged")
def test_refits_that_are_cut_short_are_counted():
    with pytest.warns(mn.MortnetWarning, match="5 of 5 bootstrap refits did not converge"):
        mn.fit(
            LeeCarter(bootstrap="residual", replicates=5, max_iterations=1), poisson_population(wandering())
        )


def test_a_simulated_population_follows_its_model():
    fit = mn.fit("apc", poisson_population(wandering(), exposure=np.linspace(2e6, 1e6, 12)[:, None]))
    exact, small = (fit.simulate(200, population=size, seed=4) for size in (1e13, 1e6))
    assert small.simulated and "simulated" in small.source
    assert small.years.tolist() == list(range(2020, 2220))
    np.testing.assert_allclose(small.exposure, np.linspace(2, 1, 12)[:, None].repeat(200, 1) * 1e6 / 18)
    assert np.var(
        (small.deaths - exact.rates * small.exposure) / np.sqrt(exact.rates * small.exposure)
    ) == pytest.approx(1, abs=0.1)
    refit = mn.fit("apc", exact)
    np.testing.assert_allclose(fitted_log_rates(refit), np.log(exact.rates), atol=1e-3)
    for name in ("year", "cohort"):
        given, found = (np.diff(f.factors().set_index("factor").loc[name, "value"]) for f in (fit, refit))
        assert found.std() == pytest.approx(given.std(ddof=1), rel=0.15)
        assert stats.pearsonr(found[1:], found[:-1]).pvalue > 0.01
    assert np.abs(np.log(exact.rates[..., 0]) - fitted_log_rates(fit)[..., -1]).max() < 0.2
    assert not np.array_equal(small.deaths, fit.simulate(200, population=1e6, seed=5).deaths)


def test_only_a_model_with_indices_simulates(small):
    with pytest.raises(mn.MortnetError, match="cpd has no period and cohort indices"):
        mn.fit("cpd", small).simulate()
