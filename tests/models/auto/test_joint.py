"""The default model across populations."""

import numpy as np
import pytest
import torch

import mortnet as mn
from mortnet.models.auto.ratios import RatioDynamics, follow_ratios
from tests.support import region_table, wandering

APART = mn.models.Auto(joint=False)
AGES = {"ages": range(30, 90, 5)}


def districts(count, size, seed=0, years=25):
    """Simulated true log rates by district, and a table of them. They share a trend, and differ in level."""
    random, trend = np.random.default_rng(seed), wandering(1, 12, years, seed, cohort=0)
    truth = {
        f"d{k:02}": trend + random.normal(0, 0.12) + random.normal(0, 0.05) * np.linspace(1, 0, 12)[:, None]
        for k in range(count)
    }
    return np.stack([*truth.values()]), region_table(truth, size, seed, **AGES)


def test_small_districts_are_nearer_their_truth_than_alone_and_their_intervals_hold_it():
    errors, inside = [], []
    for seed in range(3):
        truth, table = districts(12, 500, seed)
        data = mn.read(table.query("year < 2020"), by="region")
        joint, apart = (mn.fit(model, data).forecast(5, paths=200) for model in ("auto", APART))
        errors.append([np.mean((np.log(each.rate[:12]) - truth[..., 20:]) ** 2) for each in (joint, apart)])
        inside.append(
            (joint.lower[:12] < np.exp(truth[..., 20:])) & (np.exp(truth[..., 20:]) < joint.upper[:12])
        )
    joint, apart = np.mean(errors, 0)
    assert joint < 0.7 * apart and np.mean(inside) > 0.9


def test_the_smaller_a_population_the_more_it_borrows():
    trend, sizes = wandering(1, 12, 25, cohort=0), {"huge": 1e8, "large": 1e6, "small": 1e3}
    truth = {
        name: trend + 0.5 * (wandering(1, 12, 25, k + 1, cohort=0) - trend) for k, name in enumerate(sizes)
    }
    fit = mn.fit("auto", mn.read(region_table(truth, sizes, **AGES), by="region"))
    huge, large, small = fit.tables()["borrowing"]["own_weight"]
    assert huge > large > small == 0


def test_a_ratio_is_the_posterior_mean_of_dense_normal_algebra(monkeypatch):
    monkeypatch.setattr("mortnet.models.auto.ratios._ACTIVITY", (1.5,))
    # Ratios so near 1 that the Poisson likelihood is normal, to 1e-8.
    dynamics, years = RatioDynamics.of(torch.arange(30.5, 90, 10, dtype=torch.float64), 1, 2), 5
    ratio = 2e-4 * torch.randn(2, 6, years, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = torch.full_like(ratio, 1e9)
    found = follow_ratios((expected * ratio.exp())[None], expected[None], dynamics, 0).log_ratio[0, ..., -1]
    move, design = dynamics.transition.numpy(), dynamics.design.numpy()
    states = [1.5**2 * dynamics.prior.numpy()]
    for _ in range(years - 1):
        states.append(move @ states[-1] @ move.T + 1.5**2 * dynamics.change.numpy())

    def between(later, earlier):
        return (
            between(earlier, later).T
            if later < earlier
            else design @ np.linalg.matrix_power(move, later - earlier) @ states[earlier] @ design.T
        )

    covariance = np.block([[between(i, j) for j in range(years)] for i in range(years)])
    seen = np.linalg.solve(
        covariance + 0.025**2 * np.eye(len(covariance)), ratio.flatten(0, 1).T.flatten().numpy()
    )
    np.testing.assert_allclose(found.flatten(), (covariance @ seen)[-12:], atol=1e-7)


def test_gaps_come_to_rest_where_separate_fits_would_drift_apart():
    base, time = wandering(1, 12, 30, cohort=0), np.arange(30)
    data = mn.read(
        region_table({"fast": base - 0.02 * time, "slow": base + 0.01 * time}, 1e7, **AGES), by="region"
    )
    joint, apart = (
        mn.fit(mn.models.Auto(long_run="own", joint=joint), data)
        .model(torch.tensor([2029, 2034, 2104, 2129]))
        .diff(dim=0)[0, 0]
        .mean(0)
        .detach()
        .numpy()
        for joint in (True, False)
    )
    assert joint[1] == pytest.approx(apart[1], abs=0.03)
    assert joint[3] == pytest.approx(joint[2], abs=1e-3) and joint[3] < joint[0] + 0.75 < apart[3] - 1


def test_sexes_that_converge_do_not_cross_and_a_cause_that_kills_more_women_goes_on_doing_so():
    base, closing = wandering(2, 12, 30, cohort=0), 0.02 * (33 - np.arange(30))
    rates = {("a", "female"): base, ("a", "male"): base + np.array([1.0, -0.5])[:, None, None] * closing}
    data = mn.read(region_table(rates, 1e7, **AGES).drop(columns="region"), by="sex")
    joint, apart = (
        np.diff(np.log(mn.fit(model, data).forecast(60, paths=20).rate[:2]), axis=0)[0]
        for model in ("auto", APART)
    )
    assert (apart[0] < 0).any() and (joint[0] > 0).all() and (joint[1] < 0).all()


def test_a_small_district_has_its_pools_shock_and_its_own_part_of_it():
    trend, size = wandering(1, 12, 23, cohort=0), np.linspace(0, 0.4, 9)
    struck = np.isin(np.arange(23), (18, 19))
    table = region_table({f"d{k}": trend + each * struck for k, each in enumerate(size)}, 1e4, **AGES)
    fit = mn.fit(
        "auto", mn.read(table.query("year < 2020"), by="region"), shock={"half_life": 0, "lasting": 0}
    )
    excess = np.log1p(fit.tables()["excess"].query("year >= 2018").groupby("region")["excess"].mean())
    np.testing.assert_allclose(excess - excess.mean(), size - 0.2, atol=0.08)
    assert excess.mean() == pytest.approx(0.2, abs=0.07)
    assert np.ptp(np.log(fit.forecast(3, paths=20).rate[:9]).mean((1, 2, 3))) < 0.08


def test_the_causes_of_small_districts_add_up_to_the_forecast_of_their_total():
    trend = wandering(3, 12, 20, cohort=0) - 1
    data = mn.read(
        region_table(
            {name: trend + 0.2 * k * np.array([1, 0, -1])[:, None, None] for k, name in enumerate("abcd")},
            3e3,
            **AGES,
        ),
        by="region",
    )
    by_cause, total = (
        mn.fit("auto", each).forecast(10, paths=20).rate for each in (data, mn.prepare(data, causes="all"))
    )
    np.testing.assert_allclose(by_cause[:4, -1], total[:4, 0], rtol=1e-6)
    ratio = np.log(by_cause[3, :3] / by_cause[0, :3]).mean((1, 2))
    assert ratio[0] > 0.35 and abs(ratio[1]) < 0.15 and ratio[2] < -0.35


@pytest.mark.slow
def test_the_sexes_of_japan_do_not_cross(shared):
    data = mn.read(shared / "data/recent/JPN/Deaths_1x1.txt.gz", by="sex")
    female, male, _ = mn.fit("auto", data).forecast(100, paths=20).rate[..., 1:]
    assert (male > female).all()


@pytest.mark.may_warn("zeros")
def test_the_bavarian_districts_gain_on_separate_fits_and_are_covered(shared):
    data = mn.read(shared / "data/populations/bavarian_districts.csv.gz", by="region", sex="male")
    data = data.select(region=[region for (region,) in data.labels[::2]])
    scores = mn.backtest({"joint": "auto", "apart": APART}, data, "last", 5, interval="observed", paths=200)
    deviance, coverage = (
        scores.by_horizon(metric).mean(axis=1) for metric in ("poisson_deviance", "coverage")
    )
    assert deviance["joint"] < 0.88 * deviance["apart"] and 0.92 < coverage["joint"] < 0.98
