"""`forecast.project`: its inputs, its accounts, its sums, and the deaths that a scenario averts."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortnet as mn
from tests.nations import nation, scheme, stacked
from tests.report.pages import visible_text
from tests.results import by_hand

pytestmark = pytest.mark.may_warn("closed")
AGES = np.arange(101)
RATES = 2e-4 + 0.005 * (AGES == 0) + np.exp(0.1 * AGES - 10.5)
FERTILITY = pd.DataFrame({"age": ["20-29", "30-39"], "fertility": [0.09, 0.11]})
MIGRANTS = pd.DataFrame({"age": ["0-19", "20-64", "65+"], "female": [30, 90, -5], "male": [30, 120, -5]})


def stationary(level=1.0, sex=None):
    return mn.demography.LifeTable.from_rates(level * RATES, AGES, [1.0] * 100 + [np.inf], sex)


def table(level=1.0, births=1e5, trend=0.0, noise=0.0, years=range(2000, 2020), sex=None):
    """Return deaths of two causes among people who are stationary at the first rates."""
    years = np.array(years)
    walk = np.random.default_rng(0).normal(trend, noise, len(years)).cumsum()
    cells = pd.MultiIndex.from_product([[*map(str, AGES[:-1]), "100+"], years], names=["age", "year"])
    exposure = np.repeat(births * stationary(level, sex).L.numpy(), len(years))
    deaths = exposure * np.outer(level * RATES, np.exp(walk)).ravel()
    rows = cells.to_frame(index=False).assign(exposure=exposure)
    return stacked(
        "cause", {"cancer": rows.assign(deaths=0.3 * deaths), "heart": rows.assign(deaths=0.7 * deaths)}
    )


def forecast_of(rows, horizon=10, **reading):
    return mn.fit("lc_svd", mn.read(rows, **reading)).forecast(horizon, paths=40)


@cache
def falling():
    return forecast_of(table(trend=-0.02, noise=0.02))


@cache
def regions():
    def sexes(births):
        levels = {"female": 0.8, "male": 1.2}
        return stacked(
            "sex", {sex: table(level, births, -0.02, 0.02, sex=sex) for sex, level in levels.items()}
        )

    return forecast_of(stacked("region", {"north": sexes(1e5), "south": sexes(2e4)}), by=["region", "sex"])


def people(frame, year):
    return frame.loc[frame["year"] == year, "population"].to_numpy()


def test_the_last_exposures_of_a_stationary_population_stay_stationary():
    projection = forecast_of(table(trend=1e-12)).project(births=1e5)
    for year in (2020, 2030):
        assert_allclose(people(projection.to_frame(), year), 1e5 * stationary().L, rtol=1e-8)
    assert_allclose(projection.deaths()["deaths"], [3e4, 7e4, 1e5] * 10, rtol=1e-8)
    lived = stationary().L.numpy()
    assert_allclose(projection.dependency_ratio()["ratio"], lived[65:].sum() / lived[15:65].sum(), rtol=1e-8)
    lost = projection.years_of_life_lost().query("cause == 'all'")
    assert_allclose(lost["years_lost"], 1e5 * stationary().disparity[0], rtol=1e-8)


@pytest.mark.parametrize("reading", [{"age_groups": "abridged"}, {"age_groups": 5, "close_age": 95}])
def test_age_groups_give_nearly_what_single_ages_do(reading):
    rows = table(trend=-0.02)
    rows[["deaths", "exposure"]] *= (
        1 + 0.2 * np.sin(rows["age"].str.rstrip("+").astype(int) / 6)
    ).to_numpy()[:, None]
    single, grouped = (forecast_of(rows, 30, **each).project(births=1e5) for each in ({}, reading))
    assert_allclose(
        grouped.totals()[["population", "deaths"]], single.totals()[["population", "deaths"]], rtol=0.01
    )
    assert grouped.to_frame()["age"].nunique() < 23


def test_a_period_of_five_years_has_its_rates_in_each_year():
    rows = table(trend=1e-12, years=range(1970, 2020, 5))
    rows[["deaths", "exposure"]] *= 5
    rows["year"] = [f"{year}-{year + 4}" for year in rows["year"]]
    projection = forecast_of(rows).project(births=1e5)
    assert [*projection.years] == [*range(2020, 2030)]
    assert_allclose(projection.totals()["population"], 1e5 * stationary().e[0], rtol=1e-8)


def test_a_scheme_starts_from_its_own_members_half_a_year_older():
    fit = mn.fit("lc", mn.read(scheme()), reference=mn.read(nation()))
    members = np.nan_to_num(fit.data.exposure[:, -1])
    a_year_on = by_hand.leslie(fit.fitted().query("year == 2019")["rate"].to_numpy()) @ members
    assert_allclose(people(fit.forecast(1, paths=20).project().to_frame(), 2020), (members + a_year_on) / 2)


def test_the_exposure_of_part_of_a_year_is_not_taken_for_the_people():
    rows = table(trend=1e-12)
    rows.loc[rows["year"] == 2019, ["deaths", "exposure"]] /= 4
    forecast = forecast_of(rows)
    with pytest.warns(mn.MortnetWarning, match="starts from the people of 2018"):
        assert_allclose(people(forecast.project().to_frame(), 2020), 1e5 * stationary().L, rtol=1e-8)
    with pytest.warns(mn.MortnetWarning, match="the deaths expected later may be too few"):
        forecast.expected_deaths(years=2020)


def test_people_are_conserved_on_every_path():
    migrants = MIGRANTS.rename(columns={"female": "migration"}).drop(columns="male")
    projection = falling().project(births=9e4, migration=migrants)
    stocks, deaths = projection.sample_paths()
    assert_allclose(stocks.sum(-1).diff(), 9e4 + 115 - deaths.sum(-1), atol=1e-6)
    assert stocks[:, -1].sum(-1).std() > 1000 and not projection.closed and projection.warnings == ()
    total = projection.deaths().query("cause == 'all'")
    assert_allclose(total[["lower", "upper"]].T, np.quantile(deaths.sum(-1), [0.025, 0.975], axis=0))


def test_a_closed_projection_says_so_and_its_ratio_ends_before_the_unborn_would_work():
    with pytest.warns(mn.MortnetWarning, match="the projection is closed: it has no migration and no births"):
        projection = forecast_of(table(trend=-0.01), 20).project()
    assert projection.closed and "closed" in repr(projection) and projection.summary()["closed"]
    assert projection.dependency_ratio()["year"].max() == 2035


def test_regions_and_sexes_add_up_on_every_path_and_women_bear_the_boys():
    migrants = stacked("region", {"north": MIGRANTS, "south": MIGRANTS})
    projection = regions().project(births=FERTILITY, migration=migrants)
    stocks, deaths = projection.sample_paths()
    totals = projection.totals().set_index(["region", "sex", "year"]).sort_index()
    whole = projection.deaths().query("region == 'all' and sex == 'all' and cause == 'all'")
    assert_allclose(whole[["lower", "upper"]].T, np.quantile(deaths.sum((0, 3)), [0.025, 0.975], axis=0))
    by_age = projection.to_frame().query("region == 'all' and sex == 'all' and year == 2030")
    assert_allclose(by_age["upper"], np.quantile(stocks[:, :, -1].sum(0), 0.975, axis=0))
    assert_allclose(
        totals.loc["all", "male"]["population"],
        totals.loc["north", "male"]["population"] + totals.loc["south", "male"]["population"],
    )
    assert_allclose(totals.loc["south", "male"]["births"], 1.05 * totals.loc["south", "female"]["births"])
    women = projection.to_frame().query("region == 'south' and sex == 'female'")
    mothers = (people(women, 2020) + people(women, 2021)) / 2
    expected = 0.09 * mothers[20:30].sum() + 0.11 * mothers[30:40].sum()
    assert_allclose(totals.loc["south", "female", 2020]["births"], expected / 2.05, rtol=1e-4)
    assert_allclose(totals.loc["all", "all"]["migration"], 2 * 260)


def test_a_sum_on_its_own_is_projected_through_its_parts():
    together = regions().project().deaths().query("region == 'all' and sex == 'male'")
    assert_allclose(
        regions()["all", "male"].project().deaths()[["deaths", "lower"]], together[["deaths", "lower"]]
    )


def test_births_of_both_sexes_are_shared_out():
    births = pd.DataFrame({"region": ["north", "south"], "births": [205_000, 41_000]})
    totals = regions().project(births=births).totals().query("year == 2020")
    assert_allclose(totals["births"][:4], [100_000, 105_000, 20_000, 21_000])
    with pytest.warns(mn.MortnetWarning, match="are all taken as male"):
        regions()["north", "male"].project(births=205_000)


@pytest.mark.parametrize(
    "births",
    [
        [100, 110, 120, 130, 140, 150, 160, 170, 180, 190],
        {2020: 100, 2029: 190},
        pd.Series({2019: 90, 2030: 200}),
        pd.DataFrame({"Year": [2020, 2029], "Births (thousands)": [0.1, 0.19]}),
        pd.DataFrame(
            {"year": [2020, 2020, 2029, 2029], "age": ["15-29", "30-49"] * 2, "births": [40, 60, 90, 100]}
        ),
        "Live births\n\nyear;births\n2020;100\n2029;190\nSource: made up\n",
    ],
)
@pytest.mark.may_warn("footer")
@pytest.mark.filterwarnings("ignore:.*multiplied by 1,000")
def test_births_in_any_form_are_linear_between_their_years(births):
    if isinstance(births, str):
        Path("births.csv").write_text(births)
        births = "births.csv"
    assert_allclose(falling().project(births=births).totals()["births"], np.arange(100, 200, 10))


def test_a_period_holds_in_each_of_its_years_and_the_last_is_held_with_a_warning():
    migrants = pd.DataFrame({"age": "20-29", "year": ["2020-2022", "2023-2025"], "net migration": [100, 400]})
    with pytest.warns(mn.MortnetWarning, match="it ends in 2025, whose numbers are held up to 2029"):
        assert_allclose(falling().project(migration=migrants).totals()["migration"], [100] * 3 + [400] * 7)


def test_fertility_per_thousand_and_by_year_across():
    wide = pd.DataFrame({"age": ["20-29", "30-39"], "2020": [90, 110], "2025": [90, 110], "2030": [90, 110]})
    women = regions()["north", "female"]
    with pytest.raises(mn.MortnetError, match=r"births_table\.per=1000"):
        women.project(births=wide)
    found = women.project(births=wide, births_table={"per": 1000})
    pd.testing.assert_frame_equal(found.totals(), women.project(births=FERTILITY).totals())


def test_a_population_in_groups_keeps_their_numbers_and_may_be_of_a_later_year():
    given = pd.DataFrame({"year": 2023, "age": ["0-14", "15-64", "65+"], "population": [150, 650, 200]})
    projection = falling().project(given)
    start = people(projection.to_frame(), 2023)
    assert projection.years[0] == 2023
    assert_allclose(np.add.reduceat(start, [0, 15, 65]), [150, 650, 200])
    assert (np.diff(start[66:100]) < 0).all()


def test_emigrants_who_are_not_there_draw_a_warning():
    given = pd.DataFrame({"age": [30], "population": 100})
    with pytest.warns(mn.MortnetWarning, match="the emigrants exceed the people"):
        totals = (
            falling().project(given, migration=pd.DataFrame({"age": ["30-49"], "migration": -2000})).totals()
        )
    assert totals["population"].iloc[-1] == 0


@pytest.mark.may_warn("truncated")
def test_those_who_outlive_a_closed_table_are_counted_as_exits_unless_it_is_extended():
    forecast = forecast_of(nation(), ages=(60, 89))
    with pytest.warns(mn.MortnetWarning, match="those who outlive age 89 leave the projection"):
        totals = forecast.project().totals()
    assert_allclose(-np.diff(totals["population"]), (totals["deaths"] + totals["exits"])[:-1])
    extended = forecast.project(kannisto=True)
    assert not extended.totals()["exits"].any() and extended.to_frame()["age"].max() == 110


def test_those_whom_a_scenario_spares_die_later_of_other_causes():
    projection = falling().scenario("cancer", -0.5).project()
    yearly, summed = projection.deaths_averted(), projection.deaths_averted(cumulative=True)
    last = summed[summed["year"] == 2029].set_index("cause")
    spared = people(projection.to_frame(), 2030).sum() - people(falling().project().to_frame(), 2030).sum()
    assert last["averted"]["all"] == pytest.approx(spared)
    assert last["upper"]["heart"] < 0 < last["lower"]["all"] < last["averted"]["cancer"]
    assert_allclose(yearly.groupby("cause", sort=False)["averted"].sum(), last["averted"])
    assert_allclose(yearly["baseline"], falling().project().deaths()["deaths"])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: falling().project(births=FERTILITY), "fertility rates need the women"),
        (lambda: forecast_of(nation()).project(births=100), "births need data from age 0"),
        (lambda: forecast_of(nation()).project().dependency_ratio(), "needs people of all the ages from 15"),
        (lambda: falling().project(births=-1), "the number of births is negative"),
        (lambda: falling().project(births=float("nan")), "births must be a number or a table"),
        (lambda: falling().project(births={2025: 10}), "it begins in 2025, and the projection in 2020"),
        (
            lambda: falling().project(births=FERTILITY.rename(columns={"fertility": "births"})),
            "is called fertility",
        ),
        (
            lambda: falling().project(births=pd.DataFrame({"year": [2020], "n": 1})),
            "births_table.columns.births",
        ),
        (
            lambda: falling().project(births=pd.DataFrame({"year": 2020, "births": [1, 2]})),
            "has a row already",
        ),
        (lambda: falling().project(migration=100), "migration needs ages"),
        (lambda: falling().project(births_table={"sheet": 1}), "births_table is for a file"),
        (
            lambda: falling().project(pd.DataFrame({"year": 2015, "age": [1], "population": 1})),
            "last year is 2015",
        ),
        (lambda: falling().project().deaths_averted(), "deaths are averted by a scenario"),
        (lambda: falling().project(working_ages=(64, 15)), "in rising order"),
        (lambda: regions().project(births=100), "it needs a column region"),
        (
            lambda: regions().project(migration=stacked("region", {"north": MIGRANTS, "east": MIGRANTS})),
            "no rows for south",
        ),
        (
            lambda: regions()["north", "male"].project(
                migration=stacked("region", {"a": MIGRANTS, "b": MIGRANTS})
            ),
            "where.region",
        ),
    ],
)
def test_what_cannot_be_projected_is_refused(ask, message):
    with pytest.raises(mn.MortnetError, match=message):
        ask()


def test_the_pictures_show_the_numbers_of_the_tables():
    projection = regions().project()
    men = people(projection.to_frame().query("region == 'all' and sex == 'male'"), 2025)
    assert_allclose(mn.plots.pyramid(projection, 2025).axes[0].patches[0].get_data().values, -men)
    total = projection.deaths().query("region == 'all' and sex == 'all' and cause == 'all'")["deaths"]
    panel = projection.plot("deaths").axes[0]
    assert_allclose([bar.get_y() + bar.get_height() for bar in panel.containers[-1]], total)
    mn.save_report(regions(), "report.html", projection=projection)
    text = visible_text(Path("report.html").read_text())
    assert f"Deaths in 2029 · All together {round(total.iloc[-1], -2):,.0f}" in text


@pytest.mark.parametrize(
    "country", ["BEL", "DNK", "ESP", "FIN", "GBR_NP", "ISL", "JPN", "LTU", "LUX", "POL", "SWE", "USA"]
)
def test_the_rates_that_followed_give_the_exposures_of_ten_years_later(shared, country):
    """Exposures are the people of mid-year, so each step has the mean of two years' rates."""
    data = mn.read(
        shared / f"data/recent/{country}/Deaths_1x1.txt.gz", sex="total", ages=(60, 110), years=(2009, 2019)
    )
    rates = np.nan_to_num(data.rates[0], nan=1).T
    exposure = np.nan_to_num(data.exposure)
    found = mn.demography.project_population(exposure[:, 0], (rates[1:] + rates[:-1]) / 2, first_age=60)
    assert found.population[-1].sum() == pytest.approx(exposure[10:, -1].sum(), rel=0.02)
