from dataclasses import replace

import numpy as np
import pytest
import torch

import mortnet as mn
from mortnet import limits
from mortnet.data.log_rates import log_rates
from mortnet.forecasting.drawing import Sampling, simulated_rates
from mortnet.models import Auto, LeeCarterSVD
from mortnet.models.auto.combination import combination_weights
from tests.support import from_rates, hmd, poisson_population, wandering


@pytest.fixture(scope="module")
def fit(small):
    return mn.fit("auto", small)


def test_causes_add_up_to_the_forecast_of_the_total_alone_and_in_every_path(fit, small):
    forecast = fit.forecast(30, paths=20)
    total = (
        small.to_frame().groupby(["year", "age"], as_index=False).agg({"deaths": "sum", "exposure": "first"})
    )
    alone = mn.fit("auto", mn.read(total, open_age=True)).forecast(30, paths=20)
    np.testing.assert_allclose(forecast.rate[:-1].sum(0), alone.rate[0], rtol=1e-9)
    sampling = Sampling("fitted", 50, 0, torch.device("cpu"), fit.model.own_hindcasts())
    for rates, whole in simulated_rates(fit.model, small, torch.tensor(forecast.rate[:-1]), sampling):
        np.testing.assert_allclose(rates.sum(0), whole, rtol=1e-12)
    summed = mn.fit(Auto(reconcile=False), small).forecast(30, paths=20)
    assert not np.allclose(summed.rate[-1], alone.rate[0], rtol=1e-3)


def test_each_members_weight_and_skill_are_reported(fit):
    table, summary = fit.tables()["members"], fit.summary()
    members = table.query("member != 'auto'")
    np.testing.assert_allclose(members.groupby(["cause", "horizon"])["weight"].sum(), 1)
    assert summary["members"]["splat"] == {"status": "does not suit the data", "weight": 0, "skill": None}
    assert 0 < summary["members"]["cohort_trend"]["skill"] < 1
    assert max(summary["hindcast_origins"]) == 2018 and not fit.warnings


def test_a_cause_of_which_nobody_dies_has_no_part_in_the_mean_skill(small):
    table = small.to_frame().drop(columns="rate", errors="ignore")
    table.loc[table["cause"] == small.causes[0], "deaths"] = 0
    fit = mn.fit("auto", mn.read(table))
    own = fit.tables()["members"].query("member == 'auto'").groupby("cause")["skill"].mean()
    assert own[small.causes[0]] < -1 and 0 < fit.summary()["skill"] < 1


@pytest.mark.may_warn("truncated")
def test_a_members_error_is_that_of_separate_fits_to_the_years_up_to_each_origin():
    data = from_rates(np.exp(wandering(years=12)), exposure=1e12)
    fit = mn.fit(Auto(members=["local_trend"]), data)
    errors = [
        np.log(mn.fit("local_trend", data.select(years=(2000, origin))).forecast(1, paths=20).rate[..., 0])
        - log_rates(data)[..., origin - 1999]
        for origin in fit.summary()["hindcast_origins"]
    ]
    found = fit.tables()["members"].query("horizon == 1")["log_mse"]
    np.testing.assert_allclose(found, np.exp(np.log(np.square(errors).mean((1, 2))).mean()), rtol=1e-6)


@pytest.mark.may_warn("truncated")
def test_the_member_that_holds_a_simulated_truth_takes_the_weight():
    slopes = np.random.default_rng(0).uniform(-0.06, 0, (1, 12, 1))
    truth = -4 + slopes * np.arange(45)
    fit = mn.fit("auto", poisson_population(truth[..., :40], 1e8, ages=range(30, 90, 5)))
    assert fit.summary()["members"]["lc_svd"]["weight"] > 0.95
    np.testing.assert_allclose(np.log(fit.forecast(5, paths=20).rate), truth[..., 40:], atol=0.01)


def test_weights_stay_nearer_their_prior_the_shorter_the_series_and_the_longer_the_horizon():
    errors = torch.tensor([1.0, 1.3], dtype=torch.float64)[:, None, None, None].expand(2, 4, 1, 10)
    short, long = (combination_weights(errors, torch.ones(2).double(), span)[0, 0] for span in (3, 25))
    assert (short > 0.5).all() and (long > short).all() and (long.diff() < 0).all()
    assert short[-1] < 0.55


@pytest.mark.may_warn("member_left_out")
@pytest.mark.parametrize("fault", ["raises", "not finite", "unsettled"])
def test_a_member_that_fails_is_left_out_with_a_warning_that_a_checkpoint_keeps(monkeypatch, small, fault):
    without = mn.fit(Auto(members=["cohort_trend", "agile_trend", "steady_trend", "local_trend"]), small)
    solve = LeeCarterSVD.solve_batch

    def faulty(model, *arguments):
        state = yield from solve(model, *arguments)
        if fault == "raises":
            raise torch.linalg.LinAlgError("singular")
        spoilt = (
            {"level": state["level"] * np.nan}
            if fault == "not finite"
            else {"converged": ~state["converged"]}
        )
        return state | spoilt

    monkeypatch.setattr(LeeCarterSVD, "solve_batch", faulty)
    mn.fit("auto", small).save("model.ckpt")
    with pytest.warns(
        mn.MortnetWarning,
        match=r"member lc_svd (broke down \((singular|.* not finite)\)|did not converge), and is left out",
    ):
        loaded = mn.load("model.ckpt")
    np.testing.assert_array_equal(loaded.forecast(paths=20).rate, without.forecast(paths=20).rate)
    with pytest.raises(mn.MortnetError, match=r"no member left .*: lc_svd"):
        mn.fit(Auto(members="lc_svd"), small)


@pytest.mark.parametrize("error", [RuntimeError("out of memory"), MemoryError(), TimeoutError()])
def test_a_fault_of_the_machine_drops_no_member_and_no_window(monkeypatch, small, error):
    def faulty(*_):
        raise error

    monkeypatch.setattr(LeeCarterSVD, "solve_batch", faulty)
    with pytest.raises(type(error)):
        mn.fit("auto", small)
    for tuned in (False, True):
        with pytest.raises(type(error)):
            mn.backtest("lc_svd", small, (2015, 2016), 2, tuned=tuned)


@pytest.mark.may_warn("truncated")
def test_any_model_can_be_a_member_and_one_that_does_not_suit_is_warned_of(small):
    with pytest.warns(mn.MortnetWarning, match="member apc does not suit the data"):
        fit = mn.fit(
            Auto(members=["pspline", "coda", "cae", "apc"]), small.select(ages=(70, 85), years=(2012, 2019))
        )
    assert [about["weight"] > 0 for about in fit.summary()["members"].values()] == [True, True, True, False]
    assert np.isfinite(fit.forecast(50, paths=20).upper).all()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ([], r"model\.members must be a list"),
        (["lc", "lc"], r"model\.members must be a list"),
        ([3], "a member must be a model or a model's name, not 3"),
        (["auto"], "unknown member"),
        ("lc_sdv", "unknown member"),
    ],
)
def test_a_wrong_list_of_members_is_refused(members, message):
    with pytest.raises(mn.MortnetError, match=message):
        Auto(members=members)


@pytest.mark.may_warn("gaps")
def test_a_total_with_gaps_is_not_reconciled_with(small):
    table = small.to_frame()
    table.loc[(table["cause"] == small.causes[0]) & (table["year"] > 2010), "deaths"] = np.nan
    fit = mn.fit("auto", mn.read(table))
    assert not fit.summary()["reconciled"]
    assert any("the total is their sum" in message for message in fit.warnings)


@pytest.mark.may_warn("truncated", "untreated_shock")
@pytest.mark.parametrize("seed", range(3))
def test_fifty_years_on_the_forecast_is_as_smooth_over_age_and_a_rising_cause_has_not_exploded(seed):
    logs = wandering(causes=2, ages=30, years=15, seed=seed, cohort=0)
    logs[0] += -2.5 + 0.1 * np.arange(15)
    data = poisson_population(logs, 2e4, seed)
    ours, plain = (np.log(mn.fit(name, data).forecast(50, paths=20).rate) for name in ("auto", "lc_svd"))
    assert (ours[0, :, -1] - ours[0, :, 0]).max() < 1.2 < 4 < (plain[0, :, -1] - plain[0, :, 0]).max()
    first, last, theirs = (np.diff(part, 2).std() for part in (ours[..., 0], ours[..., -1], plain[..., -1]))
    assert last < 1.1 * first < theirs / 3


def test_on_real_data_it_is_well_ahead_of_the_papers_best(shared):
    data = hmd(shared, "DNK", years=(1960, 2015))
    scores = mn.backtest(["auto", "splat", "coda"], data, (2003, 2005), intervals=False).to_frame()
    errors = scores.query("metric == 'log_mse' and horizon == 10").set_index("model")["value"]
    assert errors["auto"] < 0.85 * errors.drop("auto").min()


def test_a_table_whose_longest_forecast_would_pass_the_limit_is_refused(small, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", replace(limits.CELLS, most=10_000))
    with pytest.raises(mn.MortnetError, match=r"auto keeps 300 years .* model=local_trend"):
        mn.fit("auto", small)


def test_a_long_past_is_fitted_as_the_main_trend_fits_it():
    data = poisson_population(wandering(1, 6, 110), 1e5, years=range(1800, 1910))
    whole, alone = (mn.fit(model, data, shocks="none") for model in (Auto(), Auto(members=["cohort_trend"])))
    gap = (
        np.abs(np.log(whole.fitted()["rate"] / alone.fitted()["rate"])).groupby(whole.fitted()["year"]).max()
    )
    assert gap.loc[:1834].max() < 1e-12 < gap.loc[1835:].min() and gap.max() < 0.1
