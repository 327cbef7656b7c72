from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import softmax
from scipy.stats import entropy

import mortnet as mn
from mortnet.cli.main import main
from mortnet.models import CoDa
from mortnet.nn.pca import weighted_components
from tests.support import fitted_log_rates, from_rates, poisson_population, tidy, wandering

KINDS = {"kld": "standard_kld", "jsd": "standard_jsd_simple", "jsd_geometric": "standard_jsd_geometric"}


def sweden(shared, sex):
    return mn.read(shared / f"data/hmd/SWE/SWE_lt_{sex}_death.txt")


def life_table_deaths(rates):
    """[part, year] of single ages, with the survivors last."""
    total = rates.sum(0)
    dying = total / (1 + total / 2)
    alive = np.vstack([np.ones(total.shape[1]), np.cumprod(1 - dying, 0)])
    return np.vstack([*(alive[:-1] * dying * rates / total), alive[-1]])


def by_hand(deaths, kappa, rank, steps):
    weight = (1 - kappa) ** np.arange(deaths.shape[1])[::-1]
    mean = np.log(deaths) @ weight / weight.sum()
    centred = np.log(deaths) - mean[:, None]
    basis = np.linalg.svd(centred * weight)[0][:, :rank]
    scores = basis.T @ centred
    return softmax(mean + basis @ (scores[:, -1] + steps * np.diff(scores).mean(1)))


@pytest.mark.may_warn("zeros")
@pytest.mark.parametrize("sex", ["female", "male"])
@pytest.mark.parametrize(("rank", "key"), [(1, "one_component"), (6, "six_components")])
def test_the_authors_program_is_matched(shared, reference, sex, rank, key):
    data, expected, how = sweden(shared, sex), reference("coda")[sex][key], {"rank": rank, "zeros": 1e-5}
    models = {"equal": CoDa(weighting="equal", **how)}
    if "kappa" in expected:
        models["weighted"] = CoDa(kappa=expected["kappa"], **how)
    result = mn.backtest(models, data, (2010, 2019), 10, intervals=False)
    for metric, name in KINDS.items():
        np.testing.assert_allclose(100 * result.by_horizon(metric).loc["equal"], expected[name], rtol=1e-6)
    if "kappa" in expected:
        np.testing.assert_allclose(
            100 * result.by_horizon("kld").loc["weighted"], expected["weighted_kld"], rtol=0.01
        )
    forecast = mn.fit(CoDa(kappa=0.05, **how), data.select(years=(1751, 2010))).forecast(10, paths=20)
    shares = forecast.death_distribution().query("year == 2020")["share"]
    np.testing.assert_allclose(shares, expected["forecast_2020_kappa_0.05"], rtol=0.01)


@pytest.mark.parametrize(("sex", "published"), [("female", 0.211), ("male", 0.321)])
def test_the_experiment_gives_the_papers_table(shared, reference, sex, published, capsys):
    model = "{name:coda,label:drift_1_by_kld,rank:1,zeros:1e-5,validation_end:2010}"
    file = shared / f"data/hmd/SWE/SWE_lt_{sex}_death.txt"
    assert main([str(file), "experiment=coda_sweden", f"models=[{model}]"]) == 0
    assert 100 * pd.read_csv("results/scores.csv").query("metric == 'kld'")["value"].mean() < 1.02 * published
    theirs = [f"{value:.3f}" for value in reference("coda")[sex]["one_component"]["weighted_kld"]]
    assert " ".join(["published", *theirs, str(published)]) in " ".join(capsys.readouterr().out.split())
    assert f"<td>{theirs[0]}</td>" in Path("results/report.html").read_text()


@pytest.mark.may_warn("truncated")
def test_the_composition_covers_age_and_cause():
    data = poisson_population(wandering(causes=3), 1e6)
    forecast = mn.fit(CoDa(kappa=[0.3, 0.1], rank=2), data).forecast(4)
    table = forecast.death_distribution()
    for year, kappa in ((2020, 0.3), (2021, 0.1), (2023, 0.1)):
        expected = by_hand(life_table_deaths(data.rates), kappa, 2, year - 2019)
        shares = table.query(f"year == {year}")["share"].to_numpy().reshape(12, 4).T
        np.testing.assert_allclose(shares[:3].ravel(), expected[:-1], rtol=1e-9)
        np.testing.assert_allclose(shares[3], shares[:3].sum(0))
    assert table.eval("lower < share < upper").all()


def test_kappa_is_where_the_validation_error_is_least():
    data = poisson_population(wandering(years=40, cohort=0), 1e5)
    deaths, fit = life_table_deaths(data.rates), mn.fit(CoDa(rank=1, validation_years=5), data)

    def error(kappa, steps):
        pairs = [
            (deaths[:, n + steps - 1], by_hand(deaths[:, :n], kappa, 1, steps)) for n in range(35, 41 - steps)
        ]
        return np.mean([entropy(seen, made) + entropy(made, seen) for seen, made in pairs]) / 2

    for steps, kappa in enumerate(fit.summary()["kappa"], start=1):
        curve = fit.tables()["kappa"].query(f"horizon == {steps}")
        np.testing.assert_allclose(curve["score"], [error(each, steps) for each in curve["kappa"]], rtol=1e-7)
        near = minimize_scalar(error, bounds=(max(0.005, kappa / 1.3), min(0.65, 1.3 * kappa)), args=(steps,))
        assert error(kappa, steps) < 1.005 * min(near.fun, curve["score"].min())
    assert steps == 5


def test_validation_ends_where_it_is_told_to():
    data = poisson_population(wandering(years=30), 1e6)
    held, short = mn.fit(CoDa(validation_end=2022), data), mn.fit("coda", data.select(years=(2000, 2022)))
    assert held.summary()["kappa"] == short.summary()["kappa"] != mn.fit("coda", data).summary()["kappa"]
    with pytest.warns(mn.MortnetWarning, match="too few years to choose kappa on, so it is 0.005"):
        mn.fit(CoDa(validation_end=1990), data)


@pytest.mark.parametrize(
    ("scales", "rank"), [([9, 1, 0.5], 1), ([9, 8, 1], 2), ([9, 8, 7], 3), ([9, 3, 0.01], 1)]
)
@pytest.mark.parametrize("parts", [8, 50])
def test_the_eigenvalue_ratio_stops_at_the_steepest_fall_among_large_ones(scales, rank, parts):
    random = np.random.default_rng(0)
    years = np.linalg.qr(np.column_stack([np.ones(30), random.normal(size=(30, 3))]))[0][:, 1:]
    table = torch.tensor(np.linalg.qr(random.normal(size=(parts, 3)))[0] * scales @ years.T)
    found = weighted_components(table[None], torch.tensor([0]), torch.full((1, 30), 1 / 30).double(), None)
    np.testing.assert_allclose(found.scores[0].norm(dim=1), scales[:rank])


@pytest.mark.may_warn("truncated")
def test_each_horizon_jumps_off_from_its_own_residual():
    data = poisson_population(wandering(), 1e6)
    both, first, second = (
        mn.fit(CoDa(kappa=kappa), data).forecast(3, jump_off="observed").rate
        for kappa in ([0.3, 0.02], 0.3, 0.02)
    )
    np.testing.assert_allclose(both, np.concatenate([first[..., :1], second[..., 1:]], 2))


def test_grouped_ages_and_the_open_rate_come_back_from_the_distribution():
    ages = [0, 1, *range(5, 101, 5)]
    level = np.log(2e-5 * np.exp(0.1 * np.array(ages)) + 0.01 * (np.array(ages) == 0))
    truth = (level[:, None] - 0.01 * np.arange(25))[None]
    fit = mn.fit(CoDa(rank=3), from_rates(np.exp(truth[..., :20]), ages=ages))
    np.testing.assert_allclose(fitted_log_rates(fit), truth[..., :20], atol=1e-4)
    np.testing.assert_allclose(np.log(fit.forecast(5).rate), truth[..., 20:], atol=0.02)


def test_an_open_group_alone_is_refused():
    with pytest.raises(mn.MortnetError, match=r"all die at 85\+"):
        mn.fit("coda", mn.read(tidy(np.full((1, 1, 9), 0.2), ages=["85+"])))


@pytest.mark.may_warn("truncated")
def test_intervals_take_the_scores_recent_errors_not_their_old_ones():
    shocks = np.random.default_rng(0).normal(size=120) * np.repeat([0.1, 0.01], 60)
    shocks[:60] -= shocks[:60].mean()
    data = from_rates(np.exp(-6 + 0.1 * np.arange(8)[:, None] + shocks.cumsum())[None], exposure=1e9)
    recent, whole = (
        mn.fit(model, data).forecast(1, paths=4000) for model in (CoDa(kappa=0.05), CoDa(weighting="equal"))
    )
    assert np.log(recent.upper / recent.rate).max() < 0.03
    np.testing.assert_allclose(np.log(whole.upper / whole.rate), np.quantile(np.abs(shocks), 0.95), rtol=0.15)


@pytest.mark.may_warn("unscored", "zeros")
@pytest.mark.parametrize(("country", "ages"), [("SWE", (0, 110)), ("USA", (20, 89)), ("ISL", (0, 110))])
def test_forty_years_forecast_about_as_well_as_lee_carter_or_better(shared, country, ages):
    data = mn.read(
        shared / "data/hmd" / country / "Deaths_1x1.txt", sex="male", ages=ages, years=(1970, 2017)
    )
    result = mn.backtest(["coda", "lc_svd"], data, (2009, 2011), 5, paths=20)
    assert set(result.windows()["status"]) == {"ok"}
    errors = result.by_horizon("kld").mean(axis=1)
    assert errors["coda"] < 1.1 * errors["lc_svd"]


def test_a_life_tables_own_probabilities_survive_a_checkpoint():
    table = tidy(np.exp(wandering()))
    table = (
        table.eval("mx = deaths / exposure")
        .eval("qx = 0.9 * mx")
        .assign(lx=1)[["year", "age", "mx", "qx", "lx"]]
    )
    fit = mn.fit(CoDa(rank=13, weighting="equal"), mn.read(table))
    dying = table["qx"].to_numpy().reshape(1, 12, 20)
    np.testing.assert_allclose(np.exp(fitted_log_rates(fit)), dying / (1 - dying / 2), rtol=1e-4)
    fit.save("model.ckpt")
    np.testing.assert_array_equal(
        fitted_log_rates(mn.fit(fit.model, mn.load("model.ckpt").data)), fitted_log_rates(fit)
    )
    with pytest.raises(mn.MortnetError, match="qx is above 1 at year 2000, age 60"):
        mn.read(table.eval("qx = 1000 * qx"))


@pytest.mark.may_warn("high_rates", "zeros")
def test_the_last_survivors_noise_does_not_take_up_the_components():
    truth = (-10 + 0.09 * np.arange(70, 105)[:, None] - 0.015 * np.arange(40))[None]
    exposure = np.geomspace(1e5, 0.3, 35)[:, None]
    data = poisson_population(truth[..., :30], exposure, ages=range(70, 105))
    with pytest.warns(mn.MortnetWarning, match=r"from age 89 on, a year has under 10 deaths"):
        pooled, raw = (
            mn.fit(CoDa(weighting="equal", rank=1, fewest_deaths=least), data) for least in (10, 0)
        )
    misses = [np.abs(np.log(fit.forecast(10).rate) - truth[..., 30:])[0, :10].mean() for fit in (pooled, raw)]
    assert misses[0] < 0.1 < misses[1] / 2


@pytest.mark.may_warn("components")
def test_components_that_miss_the_long_run_change_draw_a_warning(shared):
    data = mn.read(shared / "data/hmd/JPN/Deaths_1x1.txt", sex="female", ages=(20, 89), years=(1960, 2007))
    warned = [
        any("hold only 27% of the change" in message for message in mn.fit(model, data).warnings)
        for model in (CoDa(), CoDa(kappa=0.02))
    ]
    assert warned == [True, False]
