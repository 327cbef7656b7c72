import numpy as np
import openpyxl
import pandas as pd
import pytest

import mortnet as mn
from tests.support import from_rates, poisson_population, tidy, wandering

OLD = [*range(80, 95), "95+"]


@pytest.fixture(scope="module")
def forecast():
    """Of two causes at ages 80 to 95+, fitted to 2000-2019."""
    return mn.fit("lc_svd", poisson_population(wandering(2, 16) + 1.5, ages=OLD)).forecast(20, paths=200)


@pytest.fixture(scope="module")
def grouped(small):
    return mn.fit("auto", small).forecast(5, paths=100)


def by_hand(rates, interest):
    """An annuity in advance, from the rates [..., age] that a life meets; the last is open."""
    alive, value, v = 1.0, 0.0, 1 / (1 + interest)
    for k in range(rates.shape[-1] - 1):
        value, alive = value + alive * v**k, alive * (1 - rates[..., k] / (1 + rates[..., k] / 2))
    return value + alive * v ** (rates.shape[-1] - 1) / (1 - v * np.exp(-rates[..., -1]))


def test_period_tables_have_the_life_expectancies_and_intervals_of_the_forecast(forecast, grouped):
    for each in (forecast, grouped):
        table = each.life_table()
        np.testing.assert_allclose(
            table[["e", "e_lower", "e_upper"]], each.life_expectancy()[["e", "lower", "upper"]]
        )
        np.testing.assert_allclose(table["m"], each.rate[-1].T.ravel())
        np.testing.assert_allclose(table.groupby("year")["d"].sum(), 100_000)
        np.testing.assert_allclose(table.groupby("year")["L"].sum(), table.groupby("year")["T"].first())


def test_a_cohort_table_joins_observed_and_forecast_years(forecast):
    table, observed = forecast.life_table(cohort=1935), forecast.fit.data.rates.sum(0)
    expected = [*observed[range(5), range(15, 20)], *forecast.rate[-1, range(5, 16), range(11)]]
    np.testing.assert_allclose(table["m"], expected)
    assert table["year"].tolist() == [*range(2015, 2031)]
    assert table.eval("e_lower < e < e_upper").all()
    assert forecast.life_table(cohort=1915)["age"].iloc[0] == 85
    past = forecast.life_table(cohort=1920)
    pd.testing.assert_frame_equal(past[["m", "e"]], mn.life_table(forecast.fit.data, cohort=1920)[["m", "e"]])


def test_an_annuity_has_the_value_and_the_quantiles_of_its_paths(forecast):
    total = forecast.sample_paths().sum(2).numpy()
    values = by_hand(total[:, range(14), range(2, 16)], 0.03)
    found = forecast.annuity([82, 90], 0.03).iloc[0]
    assert found["value"] == pytest.approx(by_hand(forecast.rate[-1, range(2, 16), range(14)], 0.03))
    np.testing.assert_allclose(
        found[["lower", "upper", "quantile_995"]], np.quantile(values, [0.025, 0.975, 0.995])
    )
    period = forecast.annuity(82, 0.03, basis="period", year=2025)["value"].item()
    assert period == pytest.approx(by_hand(forecast.rate[-1, 2:, 5], 0.03))


def test_a_question_beyond_the_horizon_carries_the_same_paths_further(forecast):
    short = forecast.fit.forecast(2, paths=200)
    pd.testing.assert_frame_equal(short.annuity(80, 0.02), forecast.annuity(80, 0.02))
    pd.testing.assert_frame_equal(short.life_table(2030), forecast.life_table(2030))


@pytest.mark.parametrize(
    "labels", [{"ages": OLD}, {"ages": [*range(20, 95, 5), "95+"], "years": range(1970, 2020, 5)}]
)
def test_under_a_constant_hazard_a_forecast_gives_the_closed_forms(labels):
    forecast = mn.fit("lc_svd", from_rates(np.full((1, 16, 10), 0.02), **labels)).forecast(5, paths=20)
    survival = np.exp(-0.02) / 1.03
    assert forecast.annuity(82, 0.03)["value"].item() == pytest.approx(1 / (1 - survival), rel=1e-5)
    cover = (1 - np.exp(-0.02)) / 1.03 * (1 - survival**20) / (1 - survival)
    assert forecast.insurance(82, 0.03, term=20)["value"].item() == pytest.approx(cover, rel=1e-4)
    assert forecast.life_table(cohort=1935)["e"].iloc[-2] == pytest.approx(50)


def test_a_closed_table_warns_that_it_cuts_an_annuity_short_unless_it_is_extended(forecast, recwarn):
    cut = mn.fit("lc_svd", forecast.fit.data.select(ages=(80, 89))).forecast(2, paths=20)
    recwarn.clear()
    extended, term = cut.annuity(80, 0.03, kannisto=True), cut.annuity(80, 0.03, term=10)
    assert not recwarn
    with pytest.warns(mn.MortnetWarning, match="stops at age 90"):
        pd.testing.assert_frame_equal(cut.annuity(80, 0.03), term)
    assert extended["value"].item() > term["value"].item() + 0.5
    assert cut.life_expectancy(kannisto=True)["age"].max() == 110


def test_truncated_life_expectancy_counts_the_years_before_that_age(grouped):
    table = grouped.life_table(2024)
    lived = table.query("60 <= age < 80")["L"].sum() / table.query("age == 60")["l"].item()
    assert grouped.life_expectancy(60, until=80)["e"].iloc[-1] == pytest.approx(lived)


def test_a_scenario_is_phased_in_and_leaves_the_other_causes_and_ages_alone(forecast):
    changed = forecast.scenario("Cause 1", -0.3, by=2029, ages=(80, 89))
    factor = np.ones((2, 16, 20))
    factor[1, :10] = 1 - 0.3 * np.minimum(np.arange(1, 21) / 10, 1)
    for part in ("rate", "lower", "upper"):
        np.testing.assert_allclose(getattr(changed, part)[:2], getattr(forecast, part)[:2] * factor)
    np.testing.assert_allclose(changed.rate[2], changed.rate[:2].sum(0))
    today = forecast.scenario("cause 1", -0.3, by=2029, relative_to="today")
    fitted = forecast.fit.fitted().query("year == 2019 and cause == 'cause 1'")["rate"]
    np.testing.assert_allclose(today.rate[1, :, 9:].T, np.tile(0.7 * fitted, (11, 1)))


def test_a_gain_is_taken_path_by_path_and_scenarios_add_up(forecast):
    half = forecast.scenario("cause 0", -0.5)
    gain, old, new = half.gain(80), forecast.life_expectancy(80), half.life_expectancy(80)
    np.testing.assert_allclose(gain["gain"], new["e"] - old["e"])
    assert gain.eval("0 < lower < gain < upper").all()
    both = half.scenario("cause 1", -0.5)
    np.testing.assert_allclose(both.annuity(80, 0.03), forecast.scenario("all", -0.5).annuity(80, 0.03))


@pytest.mark.parametrize("which", [{}, {"cohort": 1945}])
def test_in_single_ages_deleting_a_cause_is_the_scenario_that_removes_it(forecast, which):
    deleted = forecast.life_table(without="cause 0", **which)[["e", "e_lower"]]
    removed = forecast.scenario("cause 0", -1).life_table(**which)[["e", "e_lower"]]
    # Chiang's a is off 1/2 by about m / 12, which shortens no life by more than m^2 / 12 of it.
    np.testing.assert_allclose(deleted, removed, rtol=forecast.rate[-1].max() ** 2 / 12)


def test_cancer_and_neoplasms_name_each_other(grouped):
    pd.testing.assert_frame_equal(*(grouped.life_table(without=name) for name in ("Neoplasms", "cancer")))


@pytest.mark.parametrize("kannisto", [False, True])
def test_all_die_of_some_cause_and_the_parts_of_a_change_add_up_to_it(grouped, kannisto):
    chances = grouped.dying_of(65, kannisto=kannisto)
    np.testing.assert_allclose(chances.groupby("year")["probability"].sum(), 1)
    e = grouped.life_table((2005, 2024), kannisto=kannisto).query("age == 65").set_index("year")["e"]
    for before, after in [(2005, 2024), (2024, 2010), (2021, 2021)]:
        parts = grouped.decomposition(before, after, age=65, kannisto=kannisto)
        assert parts["contribution"].sum() == pytest.approx(e[after] - e[before])


def test_a_change_in_one_cell_is_put_down_to_that_cause_and_age():
    rates = np.full((2, 16, 3), 0.03)
    rates[1, 4, 2] = 0.01
    parts = mn.fit(mn.models.LeeCarterSVD(), from_rates(rates, ages=OLD)).decomposition()
    assert parts.query("abs(contribution) > 1e-9")[["age", "cause"]].to_numpy().tolist() == [[84, "cause 1"]]


@pytest.mark.parametrize("kannisto", [False, True])
@pytest.mark.parametrize(("cause", "age"), [("cancer", 65), ("other", 85), ("circulatory", 95)])
def test_gradients_agree_with_finite_differences(grouped, cause, age, kannisto):
    def slope(measure):
        up, down = (measure(grouped.scenario(cause, step, ages=age)) for step in (1e-5, -1e-5))
        return (up - down) / 2e-5

    cell = f"cause == '{cause}' and age == {age}"
    found = grouped.life_expectancy_gradient(60, kannisto=kannisto).query(cell).iloc[0]
    assert found["per_log_rate"] == pytest.approx(
        slope(lambda each: each.life_expectancy(60, kannisto=kannisto)["e"].iloc[-1]), rel=1e-5, abs=1e-9
    )
    assert found["per_log_rate"] == pytest.approx(
        found["per_rate"] * grouped.to_frame().query(cell)["rate"].iloc[-1]
    )
    terms = {"term": 32, "frequency": 12, "kannisto": kannisto}
    found = grouped.annuity_gradient(65, 0.03, **terms).query(cell)["per_log_rate"].item()
    assert found == pytest.approx(
        slope(lambda each: each.annuity(65, 0.03, **terms)["value"].item()), rel=1e-5, abs=1e-9
    )


def test_a_fit_answers_from_its_fitted_rates_without_intervals(forecast):
    fit = forecast.fit
    fitted = fit.fitted().query("cause == 'all'")["rate"].to_numpy()
    np.testing.assert_allclose(fit.life_table()["m"], fitted)
    assert fit.annuity(80, 0.03, basis="period").to_dict("records") == [
        {"year": 2019, "age": 80, "value": pytest.approx(by_hand(fitted[-16:], 0.03))}
    ]
    with pytest.raises(
        mn.MortnetError, match="needs the year 2020, and the data end in 2019; use a forecast"
    ):
        fit.annuity(80, 0.03)


@pytest.mark.may_warn("gaps")
def test_observed_rates_with_a_gap_are_refused_by_name_and_a_forecast_fills_it():
    table = tidy(np.exp(wandering(1, 16) + 2), ages=OLD)
    table.loc[(table["age"] == 84) & (table["year"] == 2005), "deaths"] = np.nan
    data = mn.read(table)
    with pytest.raises(mn.MortnetError, match="no life table for 2005: age 84 has no rate"):
        mn.life_table(data)
    assert mn.life_table(data, until=84).notna().all(axis=None)
    assert mn.fit("lc_svd", data).forecast(1, paths=20).life_table(2005).notna().all(axis=None)


def test_the_workbook_holds_q_by_single_age_and_year_and_its_labels_are_text(small):
    small.to_frame().to_csv("=cmd().csv", index=False)
    forecast = mn.fit("lc_svd", mn.read("=cmd().csv", open_age=True)).forecast(3, paths=20)
    forecast.save_q("q.xlsx", kannisto=True)
    sheets = pd.read_excel("q.xlsx", sheet_name=None, index_col=0, engine="calamine")
    q = sheets["q"]
    assert (list(q.index), list(q.columns)) == ([*range(50, 111)], [2020, 2021, 2022])
    assert 1 - (1 - q.loc[60:64, 2021]).prod() == pytest.approx(
        forecast.life_table(2021).query("age == 60")["q"].item()
    )
    assert (q.loc[110] == 1).all() and (sheets["q_lower"] < sheets["q_upper"]).iloc[:-1].all(axis=None)
    cell = openpyxl.load_workbook("q.xlsx")["about"]["B1"]
    assert (cell.value, cell.data_type) == ("=cmd().csv", "s")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda each: each.annuity(80, 3), "annuity.interest must be"),
        (lambda each: each.annuity(80, float("nan")), "annuity.interest must be"),
        (lambda each: each.annuity(79, 0.03), "the table has ages 80 to 95"),
        (lambda each: each.annuity(80, 0.03, year=2400), "more than 300 years"),
        (lambda each: each.annuity_gradient(80, 0.03, trem=3), "did you mean term"),
        (lambda each: each.life_table(2020, cohort=1940), "not for both"),
        (lambda each: each.life_table(1990), "before the data"),
        (lambda each: each.life_expectancy(85, until=85), "must be above"),
        (lambda each: each.life_table(without="all"), "must leave some cause"),
        (lambda each: each.scenario("all", -1), "lives would never end"),
        (lambda each: each.scenario("cause 7", -0.1), "unknown cause"),
        (lambda each: each.gain(), "a gain is that of a scenario"),
        (lambda each: each.save_q("."), "cannot write"),
    ],
)
def test_a_question_without_an_answer_is_refused_with_its_cause(forecast, ask, message):
    with pytest.raises(mn.MortnetError, match=message):
        ask(forecast)


def test_a_life_that_ends_within_the_data_is_valued_beside_one_that_does_not(forecast):
    alone = [forecast.annuity(age, 0.03, year=2015) for age in (94, 80)]
    together = forecast.annuity([94, 80], 0.03, year=2015)
    pd.testing.assert_frame_equal(together, pd.concat(alone, ignore_index=True))


def test_questions_beyond_the_horizon_share_one_longer_forecast(monkeypatch):
    forecast = mn.fit("lc_svd", mn.simulate()).forecast(2, paths=20)
    first = forecast.annuity(65, 0.03)
    monkeypatch.setattr(
        "mortnet.forecasting.projector.Projector._project", lambda *_: pytest.fail("it was made again")
    )
    assert forecast.annuity(65, 0.03).equals(first)
    assert forecast.scenario("cancer", -0.3).annuity(65, 0.03)["value"][0] > first["value"][0]


def with_an_empty_top(counts=True):
    """Two causes at ages 95 to 106+. In 2001 the last death is at 102, and nobody is 104 or 106."""
    table = tidy(np.full((2, 12, 3), 0.2), exposure=100.0, ages=[*range(95, 106), "106+"])
    top = (table["year"] == 2001) & table["age"].isin([103, 104, 105, "106+"])
    table.loc[top, "deaths"] = 0.0
    table.loc[top & table["age"].isin([104, "106+"]), "exposure"] = 0.0
    rates = table.assign(rate=table["deaths"] / table["exposure"])[["year", "age", "cause", "rate"]]
    return mn.read(table if counts else rates)


@pytest.mark.may_warn("closed_early")
@pytest.mark.parametrize("counts", [True, False])
def test_an_observed_table_is_closed_at_its_last_deaths_with_a_warning(counts):
    data = with_an_empty_top(counts)
    with pytest.warns(mn.MortnetWarning, match=r"closed at 102\+ for 2001$"):
        table = mn.life_table(data)
    assert table.groupby("year")["age"].max().tolist() == [106, 102, 106]
    pd.testing.assert_frame_equal(table.query("year == 2000"), mn.life_table(data, 2000))
    last = table.query("year == 2001").iloc[-1]
    # With counts, 40 deaths in 300 years lived. Without, the survivors of age 102 live through age 103.
    expected = 300 / 40 if counts else (-np.expm1(-0.4) / 0.4 + np.exp(-0.4)) / -np.expm1(-0.4)
    assert (last["q"], last["e"]) == (1, pytest.approx(expected))
    assert mn.life_table(data, 2001, without="cause 0")["e"].iloc[-1] == pytest.approx(2 * expected)
    assert mn.life_table(data, 2001, until=104)["q"].iloc[-1] == 0


def test_an_observed_cohort_is_closed_where_it_died_out():
    table = tidy(np.full((1, 6, 8), 0.5), exposure=10.0, ages=[*range(100, 105), "105+"])
    table.loc[table["age"].isin([104, "105+"]), ["deaths", "exposure"]] = 0.0
    with pytest.warns(mn.MortnetWarning, match=r"closed at 103\+ for 1900"):
        found = mn.life_table(mn.read(table), cohort=1900)
    assert found[["year", "age", "e"]].iloc[-1].tolist() == [2003, 103, 2]


@pytest.mark.may_warn("closed_early")
@pytest.mark.parametrize("country", ["ISL", "SWE"])
def test_every_year_of_an_uncut_file_has_the_life_expectancy_of_the_file_closed_at_95(shared, country):
    path = next((shared / "data/recent" / country).glob("Deaths_1x1.txt*"))
    tables = (mn.life_table(mn.read(path, sex="male", close_age=age), (1990, 2020)) for age in (None, 95))
    np.testing.assert_allclose(*(table.query("age == 0")["e"] for table in tables), atol=0.1)
