"""An experience against a standard: actual over expected, credibility, and a base table of its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pymort import MortXML
from scipy import stats

import mortnet as mn
from tests.actuarial.experience.records import simulated_records
from tests.nations import AGES, PANDEMIC, base_table, nation, stacked, true_rates

END = "2019-12-31"


@pytest.fixture(scope="module")
def experience():
    return mn.experience(simulated_records(5000), end=END, revaluation=0)


def table_of(year):
    """Return the nation's true q in a year, as a closed table."""
    rates = true_rates([year])[:, 0]
    return pd.DataFrame({"age": AGES, "qx": np.append((rates / (1 + rates / 2))[:-1], 1)})


def expected_by_hand(cells, rates):
    """`rates` is a Series by year and age."""
    own = rates.loc[list(zip(cells["year"], cells["age"], strict=True))].to_numpy()
    return own @ cells["exposure"], own @ cells["exposure_amount"]


def test_expected_deaths_are_exposure_times_the_rates_of_any_standard(experience):
    cells = experience.to_frame()
    data = mn.read(nation())
    fit = mn.fit("lc", data)
    forecast = mn.fit("lc", data.select(years=(1995, 2009))).forecast(10, paths=20)
    scale = pd.DataFrame({"age": [60], "improvement": [0.02]})
    published = pd.merge(pd.DataFrame({"year": range(2010, 2020)}), base_table(), how="cross")
    q = published["qx"] * 0.98 ** (published["year"] - 2014)
    standards = [
        (data, {}, data.to_frame().eval("rate = deaths / exposure")),
        (fit, {}, fit.fitted()),
        (forecast, {}, forecast.to_frame()),
        (base_table(), {}, published.eval("rate = qx / (1 - qx / 2)")),
        (base_table(), {"year": 2014, "scale": scale}, published.assign(rate=q / (1 - q / 2))),
        (mn.basis(base_table(), 2014, scale), {}, published.assign(rate=q / (1 - q / 2))),
    ]
    for standard, options, rates in standards:
        row = experience.actual_expected(standard, **options).iloc[0]
        by_hand = expected_by_hand(cells, rates.set_index(["year", "age"])["rate"])
        assert_allclose(row[["expected", "expected_amount"]].astype(float), by_hand)
        assert row["ratio_amount"] == pytest.approx(cells["deaths_amount"].sum() / by_hand[1])


def test_the_interval_by_lives_is_poissons_exact_one(experience):
    table = experience.actual_expected(base_table(), "age", level=90)
    assert_allclose(stats.poisson.cdf(table["actual"], table["upper"] * table["expected"]), 0.05)
    some = table[table["actual"] > 0]
    assert_allclose(stats.poisson.sf(some["actual"] - 1, some["lower"] * some["expected"]), 0.05)


@pytest.mark.may_warn("late_reporting")
def test_the_interval_by_amounts_covers_the_true_ratio():
    standard = mn.read(nation(people=1e9))
    rows = pd.concat(
        mn.experience(simulated_records(1000, seed, size=0), end=END).actual_expected(standard, level=80)
        for seed in range(100)
    )
    # Three standard errors of a share of 100.
    assert 0.68 <= ((rows["lower_amount"] < 0.8) & (rows["upper_amount"] > 0.8)).mean() <= 0.92
    assert (rows["upper_amount"] - rows["lower_amount"]).mean() > 1.3 * (rows["upper"] - rows["lower"]).mean()


def test_each_sex_follows_its_own_rates_and_never_the_other_sex():
    records = simulated_records(2000).assign(sex=lambda table: np.where(table["id"] % 2, "male", "female"))
    both = mn.experience(records, end=END)
    data = mn.read(
        stacked("sex", {"female": nation(level=0.5, people=1e9), "male": nation(people=1e9)}), by="sex"
    )
    same = both.actual_expected(mn.read(nation(people=1e9)))["expected"]
    assert_allclose(both.actual_expected(data)["expected"], same * [0.5, 1], rtol=1e-3)
    with pytest.raises(mn.MortnetError, match="is male, and some members are female"):
        both.actual_expected(data["male"])


def test_cells_that_the_standard_lacks_are_left_out_with_a_warning(experience):
    with pytest.warns(mn.MortnetWarning, match="left out, as .* has no rates for .* the years 2018, 2019"):
        table = experience.actual_expected(mn.read(nation(range(2000, 2018))), "year")
    assert table["year"].max() == 2017


def test_a_percentage_has_the_credibility_of_the_regulation():
    """The members are there for one whole year of age, so that each has one q."""
    random = np.random.default_rng(0)
    age, amount = random.integers(60, 90, 3000), random.lognormal(9, 1, 3000)
    q = base_table().set_index("age")["qx"][age].to_numpy()
    rate = q / (1 - q / 2)
    died = random.random(3000) < 0.7 * q
    records = pd.DataFrame({"entry_age": age, "duration": 1.0, "died": died, "amount": amount})
    table = mn.experience(records).base_table(base_table())
    needed = 1082 * rate.sum() * (rate @ amount**2) / (rate @ amount) ** 2
    weight = np.sqrt(died.sum() / needed)
    factor = weight * amount[died].sum() / (rate @ amount) + 1 - weight
    found = table.summary().iloc[0][["full_credibility", "credibility", "percentage"]].astype(float)
    assert_allclose(found, [needed, weight, 100 * factor])
    assert_allclose(table.to_frame()["qx"], [*(factor * base_table()["qx"][:-1]), 1])


def test_the_graduation_of_a_portfolio_is_that_of_the_package_wh(shared):
    table = pd.read_csv(shared / "data/members/portfolio_by_age.csv").assign(year=2020)
    graduated = mn.graduate(mn.read(table, open_age=False))
    about = graduated.summary().iloc[0]
    assert about["smoothing"] == pytest.approx(9327, abs=0.5)
    assert about["degrees_of_freedom"] == pytest.approx(6.85, abs=0.005)
    q = graduated.to_frame().set_index("age")["qx"][[50, 70, 94]]
    assert_allclose(np.log(q / (1 - q / 2)), [-6.57458, -4.43448, -1.56270], atol=5e-6)


def test_a_graduation_by_amounts_finds_the_rates_of_the_large_pensions():
    """Weighted by amounts, a hazard of exp(-0.2 z) has the mean exp(-0.2 + 0.02) among the young."""
    table = mn.experience(simulated_records(200_000, years=(2019, 2019)), end=END).base_table().to_frame()
    rate = 0.8 * np.exp(-0.18) * true_rates([2019])[5:25, 0]
    own = table.set_index("age").loc[65:84]
    assert ((own["lower"] < rate / (1 + rate / 2)) & (rate / (1 + rate / 2) < own["upper"])).mean() > 0.8
    assert table["age"].iloc[-1] == 110 and table["qx"].iloc[-1] == 1 and table["qx"].is_monotonic_increasing


@pytest.mark.may_warn("late_reporting", "short_series")
def test_a_base_table_is_free_of_a_pandemic():
    years = (2018, 2022)
    records = simulated_records(150_000, size=0, years=years, excess=PANDEMIC).drop(columns="amount")
    experience = mn.experience(records, end="2022-12-31")
    fit = mn.fit("local_trend", mn.read(nation(range(1985, 2023), 2e6, excess=PANDEMIC)))
    adjusted = experience.base_table(table_of(2019), reference=fit)
    assert adjusted.year == 2019 and adjusted.summary()["ratio"].item() == pytest.approx(0.8, rel=0.025)
    with pytest.warns(mn.MortnetWarning, match="leaves out the pandemic's years 2020, 2021, 2022"):
        assert experience.base_table(table_of(2019)).summary()["ratio"].item() == pytest.approx(
            0.8, rel=0.035
        )
    assert experience.base_table(table_of(2019), ignore_years="none").summary()["ratio"].item() > 0.84


def test_a_saved_table_is_read_back_by_mortnet_and_by_pymort(experience):
    table = experience.base_table(base_table())
    table.save("own.csv")
    table.save("own.xml")
    q = table.to_frame()["qx"]
    assert_allclose(MortXML.from_path("own_male.xml").Tables[0].Values["vals"], q, atol=1e-10)
    for file in ("own.csv", "own_male.xml"):
        assert_allclose(mn.basis(file, table.year).life_table()["q"], q, atol=1e-10)


@pytest.mark.may_warn("standard_reference")
def test_against_a_standard_table_the_forecast_is_that_table_times_the_ratio(experience):
    scale = pd.DataFrame({"age": [60], "improvement": [0.015]})
    basis = mn.basis(table_of(2015), 2015, scale)
    fit = mn.fit("auto", experience, reference=basis)
    fit.save("model.ckpt")
    ratio = fit.tables()["reference_ratio"]
    for each in (fit, mn.load("model.ckpt")):
        forecast = each.forecast(30, paths=2000)
        assert_allclose(forecast.rate[0, :, -1], basis.life_table(2049)["m"] * ratio["ratio"])
    assert ratio["ratio"][15] == pytest.approx(0.8, rel=0.06)
    assert forecast.upper[0, 15, 0] / forecast.rate[0, 15, 0] == pytest.approx(
        ratio["upper"][15] / ratio["ratio"][15], rel=0.005
    )
    assert "amount" in fit.tables()["rating"]["factor"].to_numpy()
