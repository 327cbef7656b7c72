import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import mortnet as mn
from tests.support import region_table, three_regions, wandering


def factor(fit, name, **labels):
    rows = fit.factors().query("factor == @name")
    for key, value in labels.items():
        rows = rows[rows[key] == value]
    return rows["value"].to_numpy()


@pytest.mark.may_warn("few_deaths", "slow_gap", "truncated")
def test_it_matches_rs_gnm_on_seven_countries(shared, reference):
    known = reference("li_lee")
    files = [shared / "data/hmd" / country / "Deaths_1x1.txt" for country in known["populations"]]
    data = mn.read(files, by="country", sex="male", ages=(0, 90), years=(1970, 2018))
    with pytest.warns(mn.MortnetWarning, match="GBR_NP: phi is 0.994"):
        fit = mn.fit("li_lee", data)
    deviance, forecast = (
        fit.tables()["statistics"].set_index("country")["deviance"],
        fit.forecast(20, paths=20),
    )
    for ours, theirs in (
        ("common_level", "A"),
        ("common_age", "B"),
        ("common_year", "K"),
        ("drift", "drift"),
    ):
        np.testing.assert_allclose(factor(fit, ours), known["common"][theirs], atol=1e-6)
    for country, own in known["populations"].items():
        assert deviance[country] == pytest.approx(own["deviance"], rel=1e-6)
        for ours, theirs in (("level", "alpha"), ("age", "beta"), ("year", "kappa")):
            np.testing.assert_allclose(factor(fit, ours, country=country), own[theirs], atol=1e-5)
        assert factor(fit, "phi", country=country) == pytest.approx(own["ar1"]["phi"], abs=1e-6)
        for year, rates in (own["fitted_rates"] | {"2038": own["forecast_2038"]}).items():
            found = forecast[country].model(torch.tensor([int(year)]))[0, list(map(int, rates)), 0]
            np.testing.assert_allclose(found.detach(), np.log(list(rates.values())), atol=1e-5)


@pytest.fixture(scope="module")
def both_sexes():
    """Simulated from the model, with innovations that the sexes and the trend share."""
    random, level, rates = np.random.default_rng(0), wandering(1, 8, 1, cohort=0), {}
    shared = random.normal(size=40)
    walks = {
        sex: (0.02 * (shared + 0.5 * random.normal(size=40)) - 0.02).cumsum() for sex in ("female", "male")
    }
    for region in "abc":
        own = random.normal(size=40)
        for sex, walk in walks.items():
            index = [0.0]
            for change in 0.02 * (own + 0.5 * shared + 0.5 * random.normal(size=40)):
                index.append(0.7 * index[-1] + change)
            rates[region, sex] = level + walk + np.linspace(1.5, -0.5, 8)[:, None] * np.array(index[1:])
    return mn.read(region_table(rates, 1e8, years=range(1980, 2020)), by=["region", "sex"])


def test_a_places_four_indices_have_the_maximum_of_their_joint_likelihood(both_sexes):
    fit, sexes = mn.fit("li_lee", both_sexes), ("female", "male")
    walk = np.stack([factor(fit, "common_year", sex=sex) for sex in sexes])
    own = np.stack([factor(fit, "year", region="b", sex=sex) for sex in sexes])

    def innovations(values):
        drift, constant, phi = values.reshape(3, 2, 1)
        return np.concatenate([np.diff(walk) - drift, own[:, 1:] - constant - phi * own[:, :-1]])

    best = minimize(
        lambda values: np.linalg.slogdet(innovations(values) @ innovations(values).T)[1],
        np.zeros(6),
        tol=1e-10,
    )
    ours = np.concatenate(
        [factor(fit, "drift"), *(factor(fit, name, region="b") for name in ("constant", "phi"))]
    )
    np.testing.assert_allclose(ours, best.x, atol=1e-5)
    separate = factor(mn.fit(mn.models.LiLee(dynamics="separate"), both_sexes), "phi", region="b")
    np.testing.assert_allclose(separate, [np.polyfit(index[:-1], index[1:], 1)[0] for index in own])
    assert np.abs(separate - ours[4:]).min() > 1e-3


@pytest.mark.may_warn("truncated")
def test_next_years_paths_have_the_covariance_of_the_past_innovations(both_sexes):
    fit = mn.fit("li_lee", both_sexes)
    drawn = fit.forecast(1, paths=4000).sample_paths()[:, :, 0, 0, 0].log()
    past = []
    for region, sex in both_sexes:
        common = {name: factor(fit, name, sex=sex) for name in ("common_age", "common_year", "drift")}
        own = {name: factor(fit, name, region=region, sex=sex) for name in ("age", "year", "constant", "phi")}
        surprise = own["year"][1:] - own["constant"] - own["phi"] * own["year"][:-1]
        past.append(
            common["common_age"][0] * (np.diff(common["common_year"]) - common["drift"])
            + own["age"][0] * surprise
        )
    np.testing.assert_allclose(np.corrcoef(drawn), np.corrcoef(past), atol=0.06)
    np.testing.assert_allclose(drawn.std(1), np.std(past, 1), rtol=0.07)


def test_an_index_that_does_not_revert_is_held_and_its_gap_stays_bounded():
    base = wandering(1, 8, 30, cohort=0)
    data = mn.read(region_table({"a": base, "b": base + 1e-3 * np.arange(30) ** 1.7}, 1e8), by="region")
    with pytest.warns(mn.MortnetWarning, match="does not revert, so phi is held at model.persistence=0.995"):
        model = mn.fit("li_lee", data).model
    gap = model(torch.tensor([2029, 2129])).diff(dim=0)[0, 0].mean(0)
    assert 0 < gap[1] < gap[0]


def test_the_common_index_goes_on_by_its_mean_step_where_only_one_has_data():
    data = mn.read(three_regions(years=20).query("region == 'east' or year < 2017"), by="region")
    fit = mn.fit("li_lee", data)
    np.testing.assert_allclose(np.diff(factor(fit, "common_year"))[-3:], factor(fit, "drift").item())
    last = fit.fitted().query("region == 'east' and year == 2019")["rate"]
    np.testing.assert_allclose(last, data["east"].rates[0, :, -1], rtol=0.1)
