"""Rating factors: their estimates, and the values of the members who have them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mortnet as mn
from mortnet.actuarial.books import each_life
from mortnet.adjustments.reference.likelihood import Counts
from mortnet.training.saved_state import unpack
from tests.actuarial.experience.records import BANDS, simulated_records
from tests.nations import AGES, by_cause, nation, stacked

pytestmark = pytest.mark.may_warn("members_not_valued")
NATION = mn.read(nation(people=2e6), sex="male")
RECORDS = simulated_records(20_000, bands=BANDS)
LIVING = RECORDS[RECORDS["exit_date"].isna()]


def fitted(records=RECORDS, reference=NATION, model="lc", **options):
    return mn.fit(
        model, mn.experience(records, end="2019-12-31", revaluation=0), reference=reference, **options
    )


@pytest.fixture(scope="module")
def fit():
    return fitted(rating=["amount", "band"])


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(41, paths=400)


def test_the_posterior_is_that_of_a_dense_poisson_regression():
    random = np.random.default_rng(0)
    membership = np.hstack([np.eye(3)[[0, 0, 1, 1, 2]], np.eye(2)[[0, 1, 0, 1, 1]]])
    term = np.linspace(-1, 1, 4)
    expected = random.uniform(5, 50, (5, 4, 3))
    deaths = random.poisson(expected).astype(float)
    prior = random.normal(0, 0.2, (17, 9))
    group, age, year = np.indices(deaths.shape).reshape(3, -1)
    design = np.hstack(
        [np.eye(4)[age], np.eye(3)[year], membership[group], membership[group] * term[age, None]]
    )
    design = design @ prior

    def loss(weights):
        fitted = expected.ravel() * np.exp(design @ weights)
        value = fitted.sum() - deaths.ravel() @ design @ weights + weights @ weights / 2
        return value, (fitted - deaths.ravel()) @ design + weights

    best = minimize(loss, np.zeros(9), jac=True, tol=1e-12)
    precision = design.T * (expected.ravel() * np.exp(design @ best.x)) @ design + np.eye(9)
    found = Counts(*map(torch.from_numpy, (deaths, expected, membership, term))).laplace(
        torch.from_numpy(prior)
    )
    assert_allclose(found.weights, best.x, atol=1e-5)
    assert_allclose(found.root @ found.root.T, prior @ np.linalg.inv(precision) @ prior.T, atol=1e-8)
    assert found.evidence == pytest.approx(-best.fun - np.linalg.slogdet(precision)[1] / 2, abs=1e-5)


def test_the_true_effects_lie_within_the_intervals(fit):
    table = fit.tables()["rating"].query("age == 75")
    sizes = table.query("factor == 'amount' and expected > 20")
    truth = np.exp(-0.2 * (np.log(sizes["level"].astype(float)) - 9) - 0.02)
    assert ((sizes["lower"] < truth) & (truth < sizes["upper"])).mean() > 0.8
    assert (sizes["upper"] / sizes["lower"]).median() < 1.15
    north, south = table.query("factor == 'band'")["ratio"]
    assert north / south == pytest.approx(np.exp(0.3), rel=0.05)


def test_the_fitted_deaths_add_up_to_the_actual_ones(fit):
    cells = fit.tables()["actual_expected"]
    levels = fit.tables()["rating"].query("age == 75").groupby("factor")[["actual", "expected"]].sum()
    assert_allclose(levels["actual"], cells["actual"].sum())
    assert_allclose(levels["expected"], cells["fitted"].sum())
    assert cells["fitted"].sum() == pytest.approx(cells["actual"].sum(), rel=0.002)


def test_a_factor_without_an_effect_is_shrunk_to_almost_none():
    table = fitted(simulated_records(20_000, size=0), rating=["amount", "band"]).tables()["rating"]
    assert_allclose(table.query("expected > 100")["ratio"], 1, atol=0.015)


def test_each_member_is_valued_on_their_own_rates(fit, forecast):
    """A pension lies on a size of the table, and the effect is linear in the age up to 100."""
    book = pd.DataFrame({"age": [65, 80], "amount": np.exp([8.0, 10.4]), "band": ["north", "south"]})
    table = fit.tables()["rating"].set_index(["level", "age"])["ratio"]
    expected = []
    for life, size in zip(book.itertuples(), ("2980", "32900"), strict=True):
        young, old = (np.log(table[size, age] * table[life.band, age]) for age in (65, 85))
        ages = np.arange(life.age, 400).clip(max=100)
        rates = forecast.rate[0, ages - AGES[0], ages - life.age]
        surviving = np.where(ages < 100, (1 - rates / 2) / (1 + rates / 2), np.exp(-rates))
        effect = young + (old - young) * (np.minimum(ages, 99.5) - 65) / 20
        alive = np.cumprod([1, *surviving ** np.exp(effect)])
        expected.append(life.amount * alive @ 1.03 ** -np.arange(len(alive)))
    assert_allclose(forecast.valuation(book, 0.03).lives()["value"], expected, rtol=1e-8)


def test_the_value_is_near_the_truth_where_one_ratio_by_lives_is_too_low(forecast):
    """The truth has the national forecast, and a hazard that is level within each year of age."""
    rates = mn.fit("lc", NATION).forecast(80, paths=20).rate[0]
    age = ((pd.Timestamp("2020-01-01") - LIVING["date_of_birth"]).dt.days / 365.25).to_numpy()[:, None]
    ahead = np.arange(80)
    before, after = (rates[(age.astype(int) + ahead + more).clip(max=100) - 60, ahead] for more in (0, 1))
    factor = 0.8 * np.exp(-0.2 * (np.log(LIVING["amount"]) - 9) + LIVING["band"].map(BANDS))
    hazard = factor.to_numpy()[:, None] * (before + age % 1 * (after - before))
    truth = LIVING["amount"] @ np.exp(hazard - hazard.cumsum(1)) @ 1.03**-ahead
    rated = forecast.valuation(RECORDS, 0.03)
    unrated = fitted(rating=[]).forecast(1, paths=20).portfolio(RECORDS.drop(columns="band"), 0.03)
    assert rated.to_frame()["lower"].item() < truth < rated.to_frame()["upper"].item() < 1.04 * truth
    assert unrated["value"].item() < 0.95 * truth
    assert rated.lives()["value"].sum() == pytest.approx(rated.to_frame()["value"].item(), rel=1e-12)


def test_the_paths_of_a_book_are_nearly_the_sum_of_those_of_its_lives(forecast):
    """A life alone has a class of its own, so its paths are exact."""
    book = LIVING.head(30)
    each = sum(forecast.valuation(book.iloc[[at]], 0.03).draws for at in range(len(book)))
    draws = forecast.valuation(book, 0.03).draws
    assert draws[0].item() == pytest.approx(each[0].item(), rel=1e-9)
    assert (draws - each).std() < 0.05 * each.std()


@pytest.mark.may_warn("standard_reference")
def test_the_interval_holds_the_error_of_the_factors():
    """Against a table without risk, one year's survival shows the interval of the level and of the factor."""
    table = pd.DataFrame({"age": AGES, "qx": np.append(0.01 * 1.1 ** (AGES[:-1] - 60), 1)})
    fit = fitted(simulated_records(3000), mn.basis(table, 2015))
    forecast = fit.forecast(1, paths=2000)
    spreads = [
        forecast.valuation(pd.DataFrame({"age": [75], "amount": [size]}), 0.03) for size in (8e3, 1.5e5)
    ]
    usual, large = (float(each.draws.std() / each.draws[0]) for each in spreads)
    assert large > 2 * usual > 0


def test_gradients_pass_through_the_factors(fit, monkeypatch):
    monkeypatch.setattr(each_life, "_MOST_IN_GRAPH", 100)
    book = LIVING.head(700)
    influence = fit.forecast(1, paths=20).influence(interest=0.03, portfolio=book)
    data = mn.experience(RECORDS, end="2019-12-31", revaluation=0).to_data(
        reference=NATION, rating=["amount", "band"]
    )

    def value(step):
        factor = np.exp(step * np.cos(data.ages[:, None] / 7 + data.years))
        moved = type(data)(**vars(data) | {"deaths": data.deaths * factor, "rates": data.rates * factor})
        return (
            mn.fit("lc", moved, reference=NATION).forecast(1, paths=20).portfolio(book, 0.03)["value"].item()
        )

    slope = influence["influence"] @ np.cos(influence["age"] / 7 + influence["year"])
    assert slope == pytest.approx((value(1e-3) - value(-1e-3)) / 2e-3, rel=1e-4)


def test_a_checkpoint_gives_the_same_values_and_holds_no_members_row(fit, forecast):
    fit.save("model.ckpt")
    again = mn.load("model.ckpt").forecast(41, paths=400)
    pd.testing.assert_frame_equal(again.portfolio(RECORDS, 0.03), forecast.portfolio(RECORDS, 0.03))

    def numbers(part):
        if isinstance(part, dict | list | tuple):
            return [
                each for item in (part.values() if isinstance(part, dict) else part) for each in numbers(item)
            ]
        return part.flatten().tolist() if isinstance(part, torch.Tensor) else [part]

    saved = set(numbers(unpack(Path("model.ckpt").read_bytes(), "it", "mortnet checkpoint")))
    with_pence = RECORDS["amount"][RECORDS["amount"] % 1 > 0]
    assert len(saved) > 1000 and saved.isdisjoint({*with_pence, *np.log(with_pence)})


@pytest.mark.may_warn("book_sexes")
def test_records_follow_the_sexes_the_age_groups_and_the_total_of_their_reference():
    records = RECORDS.assign(sex=np.where(RECORDS["id"] % 2, "male", "female"))
    table = stacked("sex", {sex: by_cause(nation(people=2e6)) for sex in ("female", "male")})
    fit = fitted(records, mn.read(table, by="sex", age_groups=5, close_age=90))
    assert fit.data.labels == (("female",), ("male",)) and fit.data.causes == ("all",)
    assert np.nansum(fit.data.deaths) == (records["exit_reason"] == "death").sum()
    assert_allclose([own["reference"]["ratio"] for own in fit.summary()["populations"]], 0.8, rtol=0.05)


def test_a_category_that_the_experience_lacks_has_the_mean_with_a_warning(forecast):
    book = LIVING.head(20)
    with pytest.warns(mn.MortnetWarning, match="no band 'east', so 20 members have its mean"):
        unknown = forecast.portfolio(book.assign(band="east"), 0.03)["value"].item()
    with pytest.warns(mn.MortnetWarning, match="it has no column band"):
        assert forecast.portfolio(book.drop(columns="band"), 0.03)["value"].item() == unknown
    north, south = (forecast.portfolio(book.assign(band=band), 0.03)["value"].item() for band in BANDS)
    assert north < unknown < south


def test_unrevalued_amounts_draw_a_warning():
    with pytest.warns(mn.MortnetWarning, match="small pensions look deadlier"):
        mn.fit("lc", mn.experience(RECORDS.head(500), end="2019-12-31"), reference=NATION)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rating": ["id"]}, "'id' has 20,000 categories"),
        ({"rating": ["bnd"]}, "did you mean band"),
        ({"rating": "sex"}, "sex is no rating factor"),
        ({"rating": "amount", "reference": None}, "estimated against a reference"),
    ],
)
def test_what_is_no_rating_factor_is_refused(options, message):
    with pytest.raises(mn.MortnetError, match=message):
        fitted(**options)


def test_a_table_that_is_summed_already_has_no_rating_factors():
    with pytest.raises(mn.MortnetError, match="rating factors need members' records"):
        mn.fit("lc", NATION, reference=NATION, rating=["amount"])


@pytest.mark.may_warn("zeros")
def test_a_search_keeps_the_factors_and_a_backtest_takes_records():
    experience = mn.experience(RECORDS.head(3000), end="2019-12-31", revaluation=0)
    tuning = mn.tune("lc_svd", experience, 2, grid={"rank": [1]}, reference=NATION, rating="band")
    assert set(tuning.fit.tables()["rating"]["level"]) == set(BANDS)
    assert len(mn.backtest(["lc"], experience, origins=[2016, 2017], horizon=2, reference=NATION).to_frame())
