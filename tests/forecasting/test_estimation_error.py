"""`uncertainty=`: paths that include the error of a model's estimated parameters."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import mortnet as mn
from mortnet.cli.main import main
from tests.nations import nation, scheme, stacked
from tests.own_models import CellLine, Gompertz, SharedTrend
from tests.support import tidy

pytestmark = pytest.mark.may_warn("truncated", "few_deaths")

AGES, YEARS, PEOPLE = np.arange(60, 90), np.arange(2000, 2015), 200
METHODS = ["laplace", "bootstrap"]


def true_rates(years):
    return np.exp(-4.5 + 0.1 * (AGES[:, None] - 60) - 0.015 * (np.asarray(years) - 2000))


def small_table(seed=0, people=PEOPLE, factor=1.0):
    """Return simulated deaths that follow Gompertz's law, about 370 a year by default."""
    deaths = np.random.default_rng(seed).poisson(people * factor * true_rates(YEARS))
    return tidy(deaths[None] / people, people, ages=AGES)


def spread(forecast):
    """Return the standard deviation [age, year] of the paths' log rates."""
    return forecast.sample_paths()[:, :, 0].log().std(0).T.numpy()


def glm_errors(fit, years, less=None):
    """Return the standard errors [age, year] of a Poisson regression, of the change since any year `less`."""

    def design(calendar):
        age, year = np.meshgrid(AGES - 60.0, np.asarray(calendar) - 2000.0, indexing="ij")
        return np.stack([np.ones(age.shape), age, year], -1)

    expected = PEOPLE * fit.model(torch.tensor(YEARS * 1.0))[0].exp().detach().numpy()
    covariance = np.linalg.inv(np.einsum("ay,ayi,ayj->ij", expected, design(YEARS), design(YEARS)))
    rows = design(years) - (0 if less is None else design([less]))
    return np.einsum("ayi,ij,ayj->ay", rows, covariance, rows) ** 0.5


def departures(fit, steps, jump_off="fitted", position=0):
    return fit._forecaster.estimation_error.departures(position, steps, jump_off)


@pytest.fixture(scope="module")
def laplace():
    return mn.fit(Gompertz(), mn.read(small_table()), uncertainty="laplace")


def test_laplace_gives_the_paths_the_standard_errors_of_a_poisson_regression(laplace):
    forecast = laplace.forecast(10, paths=20_000)
    expected = glm_errors(laplace, forecast.years)
    np.testing.assert_allclose(departures(laplace, 10).norm(dim=0)[0], expected, rtol=1e-6)
    np.testing.assert_allclose(spread(forecast), expected, rtol=0.03)
    np.testing.assert_array_equal(forecast.rate, mn.fit(Gompertz(), laplace.data).forecast(10).rate)


def test_from_an_observed_jump_off_only_the_error_of_the_change_is_added(laplace):
    expected = glm_errors(laplace, range(2015, 2025), less=2014)
    np.testing.assert_allclose(departures(laplace, 10, "observed").norm(dim=0)[0], expected, rtol=1e-6)


def test_the_bootstrap_of_a_users_model_finds_the_standard_errors_of_a_poisson_regression():
    fit = mn.fit(Gompertz(), mn.read(small_table()), uncertainty="bootstrap", replicates=60)
    forecast = fit.forecast(10, paths=4000)
    # Three standard errors of a standard deviation from 60 refits.
    np.testing.assert_allclose(spread(forecast), glm_errors(fit, forecast.years), rtol=3 / 120**0.5)


# Laplace's approximation holds an ARIMA's coefficients fixed and the bootstrap does not, so here it has none.
@pytest.mark.parametrize(
    "model", ["lc", mn.models.APC(cohort_order=(0, 1, 0)), "cbd"], ids=["lc", "apc", "cbd"]
)
@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_laplace_agrees_with_the_bootstrap_in_spite_of_flat_directions(model, jump_off):
    data = mn.read(nation(range(2000, 2020), ages=range(60, 76), is_open=False))
    fits = (
        mn.fit(model, data, uncertainty="laplace"),
        mn.fit(model, data, uncertainty="bootstrap", replicates=400),
    )
    analytic, resampled = (departures(fit, 8, jump_off).norm(dim=0) for fit in fits)
    np.testing.assert_allclose(analytic, resampled, rtol=4 / 800**0.5)


def test_the_error_is_added_to_the_walk_of_a_model_that_has_one():
    data = mn.read(nation(people=3000))
    fit = mn.fit("lc", data, uncertainty="laplace")
    plain, wider = (spread(each.forecast(3, paths=20_000)) for each in (mn.fit("lc", data), fit))
    added = departures(fit, 3).norm(dim=0)[0].numpy()
    assert (added > 0.2 * plain).all()
    np.testing.assert_allclose(wider, np.hypot(plain, added), rtol=0.03)


def test_a_straight_trend_that_the_data_refute_keeps_its_walk():
    walk = np.exp(np.random.default_rng(1).normal(0, 0.03, len(YEARS)).cumsum())
    data = mn.read(small_table(people=1e5, factor=walk))
    fit = mn.fit(Gompertz(), data, uncertainty="laplace")
    plain, wider = (spread(each.forecast(10, paths=20_000)) for each in (mn.fit(Gompertz(), data), fit))
    added = departures(fit, 10).norm(dim=0)[0].numpy()
    assert np.median(plain / added) > 5
    np.testing.assert_allclose(wider, np.hypot(plain, added), rtol=0.03)


def test_calibrated_paths_get_nothing_added_and_say_so():
    data = mn.read(nation())
    with pytest.warns(mn.MortnetWarning, match="so nothing is added for them; calibrate=false"):
        forecast = mn.fit("lc", data, uncertainty="bootstrap").forecast(3, calibrate=True)
    np.testing.assert_array_equal(forecast.upper, mn.fit("lc", data).forecast(3, calibrate=True).upper)


@pytest.mark.parametrize(
    "model",
    [
        mn.models.PSpline(lambda_age=10, lambda_year=100),
        mn.models.LeeCarter(bootstrap="residual", replicates=20),
    ],
    ids=lambda model: model.name,
)
def test_paths_that_hold_the_error_of_their_estimates_do_not_get_it_twice(model):
    data = mn.read(nation())
    plain, asked = (mn.fit(model, data, uncertainty=each).forecast(3) for each in (None, "laplace"))
    np.testing.assert_array_equal(asked.upper, plain.upper)


class Penalised(Gompertz):
    def loss(self, batch):
        return super().loss(batch) + 1e4 * self.coefficients[2].square().sum()


class WithPrior(Penalised):
    def negative_log_likelihood(self, batch):
        return self.loss(batch) / 2


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Penalised(), "Penalised, since its loss is not known to be a negative log likelihood"),
        (CellLine(), "CellLine, since its loss"),
        ("lc_svd", "lc_svd, since its solver maximises no likelihood"),
        ("auto", "auto, since its solver"),
    ],
)
def test_laplace_refuses_a_model_without_a_likelihood_by_name(model, reason):
    with pytest.raises(mn.MortnetError, match=f"{reason}.*; use uncertainty=bootstrap"):
        mn.fit(model, mn.read(small_table()), uncertainty="laplace")


def test_a_model_with_its_own_loss_can_state_its_likelihood():
    fit = mn.fit(WithPrior(), mn.read(small_table()), uncertainty="laplace")
    yearly_change = departures(fit, 2).diff()[:, 0, 0, 0].norm()
    from_data = glm_errors(fit, [2001], less=2000)[0, 0]
    assert yearly_change == pytest.approx((from_data**-2 + 1e4 * 30**2) ** -0.5, rel=1e-6)


@pytest.mark.may_warn("not_converged")
def test_laplace_refuses_a_fit_that_is_at_no_maximum():
    class Slow(Gompertz):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    fit = mn.fit(Slow(), mn.read(small_table()), uncertainty="laplace", trainer={"max_epochs": 3})
    with pytest.raises(mn.MortnetError, match="Slow, since its fit stopped short of a maximum"):
        fit.forecast()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"uncertainty": "bayes"}, "uncertainty must be laplace or bootstrap"),
        ({"uncertainty": "bootstrap", "replicates": 2}, "replicates must be a whole number from 10"),
        ({"replicates": 50}, "needs uncertainty=bootstrap"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(mn.MortnetError, match=words):
        mn.fit("lc", mn.read(small_table()), **options)


def test_refits_that_fail_are_left_out_with_a_warning():
    @mn.register("test_fussy")
    class Fussy(mn.models.LeeCarter):
        def solve(self, batch):
            if batch.deaths.sum() % 5 == (total + 1) % 5:
                raise mn.MortnetError("an unlucky total")
            yield from super().solve(batch)

    data = mn.read(nation())
    total = round(data.deaths.sum())
    with pytest.warns(mn.MortnetWarning, match=r"\d of 20 bootstrap refits failed.*an unlucky total"):
        mn.fit(Fussy(), data, uncertainty="bootstrap", replicates=20).forecast(2)


@pytest.mark.parametrize("method", METHODS)
def test_the_paths_are_the_same_after_loading_and_under_a_longer_horizon(method):
    fit = mn.fit("lc", mn.read(scheme()), reference=mn.read(nation(people=3000)), uncertainty=method)
    fit.save("model.ckpt")
    paths = fit.forecast(3).sample_paths()
    torch.testing.assert_close(mn.load("model.ckpt").forecast(3).sample_paths(), paths)
    torch.testing.assert_close(fit.forecast(12).sample_paths()[:, :3], paths)


@pytest.mark.may_warn("zeros")
def test_rates_without_counts_are_resampled_by_their_implied_counts():
    table = small_table(people=5000)
    rates = mn.read(table.assign(rate=table["deaths"] / 5000).drop(columns=["deaths", "exposure"]))
    counted, implied = (
        departures(mn.fit("lc_svd", data, uncertainty="bootstrap"), 1).norm(dim=0).mean().item()
        for data in (mn.read(table), rates)
    )
    assert implied == pytest.approx(counted, rel=0.15)


def regions():
    south = small_table(1)
    return mn.read(
        stacked("region", {"north": small_table(), "south": south[south["year"] > 2002]}), by="region"
    )


def test_populations_that_are_fitted_apart_have_independent_errors():
    paths = mn.fit(Gompertz(), regions(), uncertainty="laplace").forecast(5, paths=8000).sample_paths()
    assert abs(np.corrcoef(paths[:, :, -1, 0, 15].log())[0, 1]) < 3 / 4000**0.5


@pytest.mark.parametrize(("method", "options"), [("laplace", {}), ("bootstrap", {"replicates": 10})])
def test_populations_that_share_a_slope_share_its_error_on_each_path(method, options):
    fit = mn.fit(SharedTrend(), regions(), uncertainty=method, **options)
    change = fit.forecast(5).sample_paths().log().diff(dim=2)
    assert change[0, :, 0].std(0).min() > 1e-3
    torch.testing.assert_close(change[0], change[1])


def test_a_backtest_scores_the_wider_intervals():
    data = mn.read(nation(people=3000))
    plain, wider = (
        mn.backtest("cbd", data, (2015, 2016), 1, paths=8000, uncertainty=each) for each in (None, "laplace")
    )
    # The score of intervals that hold every outcome is their width.
    assert plain.by_horizon("e_coverage").loc["cbd", 1] == 1
    before, after = (each.by_horizon("e_interval_score").loc["cbd", 1] for each in (plain, wider))
    assert after > 1.05 * before


@pytest.mark.usefixtures("undrawn_charts")
def test_the_command_takes_the_key_and_its_checkpoint_keeps_it():
    nation(people=3000).to_csv("deaths.csv", index=False)
    assert main(["deaths.csv", "model=lc", "horizon=3", "uncertainty=bootstrap", "replicates=20"]) == 0
    assert json.loads(Path("results/summary.json").read_text())["forecast"]["uncertainty"] == "bootstrap"
    fit = mn.fit("lc", mn.read("deaths.csv"), uncertainty="bootstrap", replicates=20)
    np.testing.assert_allclose(mn.load("results/model.ckpt").forecast(3).upper, fit.forecast(3).upper)


def coverage(method, tables):
    """Return the share of true rates in the next ten years that lie within their 95% intervals."""
    shares = []
    for seed in range(tables):
        forecast = mn.fit(Gompertz(), mn.read(small_table(seed)), uncertainty=method, seed=seed).forecast(10)
        truth = true_rates(forecast.years)
        shares.append(np.mean((forecast.lower[0] <= truth) & (truth <= forecast.upper[0])))
    return np.mean(shares)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover_the_truth_on_200_simulated_small_tables(method):
    share = coverage(method, 200)
    print(f"{method} covers {share:.1%}")
    assert 0.92 <= share <= 0.98
