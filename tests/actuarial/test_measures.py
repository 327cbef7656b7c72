"""Premature mortality, years of life lost, excess deaths, ratios, gaps and scenarios from tables."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import mortnet as mn
from tests.nations import PANDEMIC, by_cause, nation, stacked, true_rates


@cache
def simulated():
    return mn.fit("lc_svd", mn.simulate()).forecast(12, paths=200)


def rates_in(forecast, year, causes):
    rows = forecast.to_frame().query("year == @year and cause in @causes")
    return rows.groupby("age")["rate"].sum()


def whos_formula(rates):
    surviving = 1.0
    for rate in rates:
        surviving *= 1 - 5 * rate / (1 + 2.5 * rate)
    return 1 - surviving


def test_premature_mortality_is_whos_formula_and_says_which_causes_it_counts():
    with pytest.warns(mn.MortnetWarning, match="counts cancer, circulatory, respiratory.*known as diabetes"):
        row = simulated().premature_mortality(years=2030).iloc[0]
    causes = ["cancer", "circulatory", "respiratory"]
    assert row["probability"] == pytest.approx(whos_formula(rates_in(simulated(), 2030, causes).loc[30:65]))
    past = mn.simulate().to_frame().query("year == 2015 and cause in @causes")
    past = past.assign(rate=past["deaths"] / past["exposure"]).groupby("age", sort=False)["rate"].sum()
    assert row["target"] == pytest.approx(2 / 3 * whos_formula(past.iloc[7:15]))


def test_the_chance_of_a_target_is_the_share_of_the_paths_that_meet_it():
    row = simulated().premature_mortality("cancer", 2030, reduction=0.0).iloc[0]
    reduction = 1 - row["upper"] / row["target"]
    assert simulated().premature_mortality("cancer", 2030, reduction=reduction)["chance"][0] == 0.975
    assert "chance" not in simulated().fit.premature_mortality("cancer")


def test_single_ages_are_joined_by_their_exposures():
    table = nation()
    found = mn.fit("lc", mn.read(table)).forecast(1, paths=20).premature_mortality("all", 2019, ages=(60, 69))
    groups = table.query("year == 2019")[:10].groupby(np.arange(10) // 5)[["deaths", "exposure"]].sum()
    assert found["probability"][0] == pytest.approx(whos_formula(groups["deaths"] / groups["exposure"]))


def test_years_lost_on_a_standard_are_counted_at_the_mean_age_of_death():
    fit = mn.fit("lc", mn.read(nation()))
    standard = pd.DataFrame({"age": [0, 60, 120], "e": [90, 30, 0]})
    people = pd.DataFrame({"age": [70], "population": 1000})
    deaths = fit.expected_deaths(people, 2019)["deaths"]
    assert_allclose(
        fit.years_of_life_lost(people, 2019, standard=standard)["years_lost"], deaths * (30 - 10.5 / 2)
    )


@pytest.mark.parametrize("kannisto", [False, True])
def test_years_lost_in_groups_of_five_are_those_of_single_ages(kannisto):
    single, grouped = (
        mn.fit("lc", mn.read(nation(), age_groups=width)).years_of_life_lost(years=2019, kannisto=kannisto)
        for width in (None, 5)
    )
    assert_allclose(grouped["years_lost"], single["years_lost"], rtol=0.01)


def test_the_ratio_of_a_fit_has_poissons_exact_interval_and_a_forecasts_is_wider():
    fit = mn.fit("lc", mn.read(nation()))
    people = pd.DataFrame({"age": ["60-69", "70-79"], "population": [90_000, 50_000]})
    row = fit.smr(2000, people, 2019).iloc[0]
    assert row["expected"] == pytest.approx(fit.expected_deaths(people, 2019)["deaths"][0])
    assert_allclose(row[["lower", "upper"]], chi2.ppf([0.025, 0.975], [4000, 4002]) / 2 / row["expected"])
    later = fit.forecast(10, paths=200).smr(2000, people, 2029).iloc[0]
    assert later["upper"] / later["lower"] > 1.02 * row["upper"] / row["lower"]
    assert fit.smr(0, people, 2019)["lower"][0] == 0


def test_rates_by_sex_need_the_deaths_of_each():
    fit = mn.fit(
        "lc", mn.read(stacked("sex", {"female": nation(level=0.7), "male": nation(seed=1)}), by="sex")
    )
    people = pd.DataFrame({"age": [70], "female": 1000, "male": 500})
    assert [*fit.smr({"female": 12, "male": 9}, people, 2019)["deaths"]] == [12, 9, 21]
    with pytest.raises(mn.MortnetError, match="give the deaths of each"):
        fit.smr(21, people, 2019)


@cache
def through_pandemic(model="lc"):
    return mn.fit(model, mn.read(by_cause(nation(range(1995, 2023), excess=PANDEMIC))))


@pytest.mark.may_warn("untreated_shock")
def test_excess_deaths_are_those_that_were_simulated_and_the_baseline_is_stated():
    table = through_pandemic().excess_deaths((2020, 2022), paths=200)
    assert [*table] == ["year", "cause", "deaths", "expected", "excess", "lower", "upper"]
    assert table.attrs["baseline"] == "the forecast of lc fitted to 1995-2019"
    data = through_pandemic().data
    baseline = mn.fit("lc", data.select(years=(0, 2019))).forecast(3, paths=20).rate
    assert_allclose(table["expected"], (baseline * data.exposure[:, -3:]).sum(1).T.ravel())
    years = range(2020, 2023)
    truth = ((true_rates(years, excess=PANDEMIC) - true_rates(years)) * data.exposure[:, -3:]).sum(0)
    total = table.query("cause == 'all'")
    assert ((total["lower"] < truth) & (truth < total["upper"]) & (total["lower"] > 0)).all()
    summed = through_pandemic().excess_deaths((2020, 2022), paths=200, cumulative=True)
    assert summed["excess"].iloc[-1] == pytest.approx(total["excess"].sum())


@pytest.mark.may_warn("untreated_shock")
def test_the_baseline_ends_before_the_shock_unless_it_is_told_otherwise():
    assert through_pandemic().excess_deaths(2022, paths=20).attrs["baseline"].endswith("2019")
    assert through_pandemic().excess_deaths(2022, until=2015, paths=20).attrs["baseline"].endswith("2015")


@pytest.mark.may_warn("few_deaths")
def test_the_interval_of_a_small_population_holds_the_chance_of_its_deaths():
    fit = mn.fit(
        "lc", mn.read(nation(people=200, seed=3, years=range(2005, 2020))), reference=mn.read(nation())
    )
    row = fit.excess_deaths(2019).iloc[0]
    assert 1 < (row["upper"] - row["lower"]) / (2 * 1.96 * np.sqrt(row["expected"])) < 1.2


def test_the_parts_of_a_gap_add_up_and_name_the_cause_that_differs():
    causes = by_cause(nation())
    worse = causes.assign(deaths=causes["deaths"] * np.where(causes["cause"] == "heart", 1.3, 1))
    forecast = mn.fit("lc_svd", mn.read(stacked("region", {"a": causes, "b": worse}), by="region")).forecast(
        paths=50
    )
    table = forecast.gap_decomposition("b", 2025).query("region == 'a'")
    parts = table.groupby("cause")["contribution"].sum()
    assert parts.sum() == pytest.approx(forecast.gap("a", "b", years=2025)["gap"][0])
    assert abs(parts["cancer"]) < 1e-9 < parts["heart"]
    assert_allclose(forecast["a"].gap_decomposition(forecast["b"], 2025)["lower"], table["lower"])


def test_two_fits_with_one_seed_do_not_share_their_paths():
    one, other = (mn.fit("lc", mn.read(nation())).forecast(paths=50) for _ in range(2))
    table = one.gap_decomposition(other)
    assert_allclose(table["contribution"], 0, atol=1e-12)
    assert (table["upper"] - table["lower"])[:20].min() > 1e-3


def test_a_target_from_a_base_year_leads_from_today_to_its_share_of_that_year():
    changed = simulated().scenario("cancer", -0.5, by=2029, relative_to=2015)
    fitted = (
        simulated().fit.fitted().query("cause == 'cancer'").pivot(index="age", columns="year", values="rate")
    )
    assert_allclose(rates_in(changed, 2031, ["cancer"]), 0.5 * fitted[2015])
    assert_allclose(rates_in(changed, 2024, ["cancer"]), (fitted[2019] + 0.5 * fitted[2015]) / 2)
    assert_allclose(rates_in(changed, 2024, ["other"]), rates_in(simulated(), 2024, ["other"]))
    assert "relative to 2015" in repr(changed)


@pytest.mark.parametrize(
    ("table", "year", "factors"),
    [
        ({"age": ["50-59", "60-62"], "change": [-0.2, -0.5]}, 2020, {45: 1, 55: 0.8, 60: 0.7, 65: 1}),
        ({"year": [2023, 2025], "change": ["-20%", "-40%"]}, 2021, {0: 0.9, 95: 0.9}),
        ({"year": [2023, 2025], "change": [-0.2, -0.4]}, 2024, {50: 0.7}),
        ({"age": "65+", "year": [2020, 2025], "change (%)": [10, -40]}, 2031, {60: 1, 65: 0.6, 95: 0.6}),
        (
            {"age": ["0-49", "50+"], "2020": [0, 0], "2025": [0, -0.1], "2030": [0, -0.5]},
            2030,
            {5: 1, 70: 0.5},
        ),
    ],
)
def test_a_table_changes_the_ages_and_years_that_it_names(table, year, factors):
    changed = simulated().scenario("cancer", pd.DataFrame(table))
    ratio = rates_in(changed, year, ["cancer"]) / rates_in(simulated(), year, ["cancer"])
    assert_allclose(ratio[[*factors]], [*factors.values()])


def test_a_table_may_differ_by_sex():
    sexes = stacked("sex", {"female": nation(level=0.7), "male": nation(seed=1)})
    forecast = mn.fit("lc", mn.read(sexes, by="sex")).forecast(2, paths=20)
    changed = forecast.scenario("all", pd.DataFrame({"age": ["60+"], "female": -0.1, "male": -0.3}))
    assert_allclose((changed.rate / forecast.rate)[:2].mean((1, 2, 3)), [0.9, 0.7])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.premature_mortality("cancer", ages=(32, 69)), "age groups that begin at 32"),
        (lambda f: f.premature_mortality("cancer", base_year=1950), "premature.base_year sets another"),
        (lambda f: mn.fit("lc", mn.read(nation())).premature_mortality(), "name some with premature.causes"),
        (lambda f: f.dying_of(70, until=30), "must be above the first age"),
        (lambda f: f.fit.excess_deaths(2025), "must be years of the data"),
        (lambda f: f.fit.excess_deaths(2015, until=2015), "excess.until must be before 2015"),
        (lambda f: f.fit.excess_deaths(1981), "no baseline from the years up to 1980"),
        (lambda f: f.smr(5, pd.DataFrame({"age": [60], "population": 1})), "needs the years of its deaths"),
        (lambda f: f.gap_decomposition("male"), "only to another fit or forecast"),
        (lambda f: f.gap_decomposition(mn.fit("lc", mn.read(nation()))), "the same ages and causes"),
        (
            lambda f: f.years_of_life_lost(years=2019, standard=pd.DataFrame({"age": [50], "e": 30})),
            "begins at age 50",
        ),
        (lambda f: f.scenario("cancer", -0.3, relative_to=2025), "must be one of the data"),
        (
            lambda f: f.scenario("cancer", pd.DataFrame({"year": [2030], "change": -30})),
            r"scenario_table\.per=100",
        ),
        (
            lambda f: f.scenario("cancer", pd.DataFrame({"year": [2030], "change": -0.3}), by=2030),
            "leave out scenario.by",
        ),
        (lambda f: f.scenario("cancer", -0.3, sheet=2), "sheet= is for a table"),
    ],
)
def test_what_cannot_be_answered_is_refused(ask, message):
    with pytest.raises(mn.MortnetError, match=message):
        ask(simulated())
