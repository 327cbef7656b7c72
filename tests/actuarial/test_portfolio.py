import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifeActuary import annuities, life_2heads
from lifeActuary.mortality_table import MortalityTable

import mortnet as mn
from tests.actuarial.books import makeham, random_book
from tests.support import region_table, wandering

MONTHLY, RISING = {"frequency": 12}, {"escalation": 0.02}


@pytest.fixture(scope="module")
def table():
    return mn.basis(makeham(), 2020)


@pytest.fixture(scope="module")
def forecast():
    return mn.fit("lc_svd", mn.simulate().select(ages=(50, 95))).forecast(5, paths=40)


@pytest.fixture(scope="module")
def regions():
    rates = {
        (region, sex): wandering(1, 9, 15, k, cohort=0) + 2 + 0.4 * (sex == "male")
        for k, region in enumerate("ab")
        for sex in ("female", "male")
    }
    data = mn.read(region_table(rates, 1e5, ages=range(55, 100, 5)), by=["region", "sex"])
    return mn.fit("auto", data).forecast(3, paths=20)


@pytest.mark.parametrize(
    ("terms", "value"),
    [
        ({}, 13.549790),
        (MONTHLY, 13.085951),
        (MONTHLY | {"within_year": "constant_force"}, 13.083467),
        (RISING, 16.540361),
        (MONTHLY | RISING | {"escalates": "each_payment"}, 16.078345),
        (MONTHLY | RISING, 15.934960),
        ({"spouse_age": 62, "joint": True}, 12.128319),
        (MONTHLY | {"spouse_age": 62, "joint": True}, 11.662656),
        ({"spouse_age": 62}, 15.807528),
    ],
)
def test_the_known_annuities_on_makehams_law(table, terms, value):
    assert table.annuity(65, 0.05, **terms)["value"].item() == pytest.approx(value, abs=6e-7)


def test_a_book_has_the_values_of_the_package_lifeactuary(table):
    theirs = MortalityTable(data_type="q", mt=[20, *makeham()["qx"]])
    book = pd.DataFrame(
        [
            (71.3, 0, 0, 1, None, 0),
            (58, 0.03, 7, 1, None, 0),
            (60, 0, 2.5, 12, None, 0),
            (70, 0, 0, 4, 64, 1),
            (66.5, 0, 0, 1, 61.25, 1),
        ],
        columns=["age", "escalation", "deferred", "frequency", "spouse_age", "spouse_share"],
    )
    alive = {age: np.array([theirs.npx(age, years) for years in range(58)]) for age in (71.3, 66.5, 61.25)}
    discount = 1.04 ** -np.arange(58.0)
    expected = [
        # At fractional ages its annuities do not pay at whole years, so its survival is summed here.
        alive[71.3] @ discount,
        annuities.t_aax(theirs, 58, i=4, g=3, m=1, defer=7),
        annuities.t_aax(theirs, 60, i=4, m=12, defer=2.5),
        life_2heads.aaxy(theirs, theirs, 70, 64, i=4, m=4, status="last-survivor"),
        (1 - (1 - alive[66.5]) * (1 - alive[61.25])) @ discount,
    ]
    np.testing.assert_allclose(
        table.valuation(book.assign(amount=1), 0.04).lives()["value"], expected, rtol=1e-7
    )


def test_payments_that_begin_within_a_year_are_those_of_a_sum_over_each_one(table):
    life = {
        "age": 60,
        "amount": 1,
        "deferred": 2.7,
        "frequency": 4,
        "escalation": 0.03,
        "spouse_age": 55,
        "spouse_share": 0.6,
    }
    curve, alive = [0.01, 0.02, 0.025, 0.03, 0.032], np.append(1, (1 - makeham()["qx"]).cumprod())
    time = 2.7 + np.arange(400) / 4
    member, spouse = (
        np.interp(age - 20 + time, np.arange(len(alive)), alive) / alive[age - 20] for age in (60, 55)
    )
    known = -np.arange(6) * np.log1p([0, *curve])
    discount = np.exp(np.interp(time, [*range(6), 205], [*known, known[5] + 200 * (known[5] - known[4])]))
    paid = 1.03 ** (np.arange(400) // 4) / 4 * (member + 0.6 * spouse * (1 - member))
    valuation = table.valuation(pd.DataFrame([life]), curve)
    assert valuation.to_frame()["value"].item() == pytest.approx(paid @ discount, rel=1e-10)
    np.testing.assert_allclose(
        valuation.cash_flows()["payments"][:50], np.bincount(time.astype(int), paid)[:50], rtol=1e-10
    )


@pytest.mark.may_warn("table_ends", "truncated")
@pytest.mark.parametrize("options", [{}, {"kannisto": True, "timing": "arrears"}])
@pytest.mark.parametrize("last_age", [95, 90])
def test_a_book_is_the_sum_of_its_lives_valued_singly(options, last_age):
    forecast = mn.fit("lc_svd", mn.simulate().select(ages=(50, last_age))).forecast(5, paths=40)
    book, curve = random_book(8), [0.02, 0.03, 0.025]
    singly = pd.concat(
        forecast.annuity(interest=curve, **options, **life)
        for life in book.drop(columns="amount").to_dict("records")
    )
    valuation = forecast.valuation(book, curve, **options)
    np.testing.assert_allclose(
        valuation.lives()["value"], book["amount"] * singly["value"].to_numpy(), rtol=1e-8
    )
    assert valuation.to_frame()["value"].item() == pytest.approx(
        book["amount"] @ singly["value"].to_numpy(), rel=1e-8
    )
    assert valuation.cash_flows()["present_value"].sum() == pytest.approx(
        valuation.to_frame()["value"].item(), rel=1e-8
    )
    one = forecast.portfolio(book[:1], curve, **options)
    assert [*one] == ["value", "lower", "upper", "quantile_995"]
    np.testing.assert_allclose(one, book["amount"][0] * singly[[*one]][:1], rtol=1e-8)


def test_each_life_follows_its_own_population_and_its_spouse_the_other_sex(regions):
    book = random_book(4).assign(region=[*"abab"], sex=["F", "F", "male", "1"], spouse_share=0.5)
    singly = [
        regions.annuity(interest=0.03, **life.drop(["amount", "region", "sex"]).to_dict())
        .query(f"region == '{life.region}' and sex == '{sex}'")["value"]
        .item()
        for (_, life), sex in zip(book.iterrows(), ["female", "female", "male", "male"], strict=True)
    ]
    assert regions.portfolio(book, 0.03)["value"].item() == pytest.approx(book["amount"] @ singly, rel=1e-8)
    couple = (
        regions["a", "male"].annuity(70, 0.03, spouse_age=66, spouse=regions["a", "female"])["value"].item()
    )
    assert regions.annuity(70, 0.03, spouse_age=66)["value"][1] == couple
    with pytest.warns(mn.MortnetWarning, match="spouses are valued on the same male rates"):
        assert regions["a", "male"].annuity(70, 0.03, spouse_age=66)["value"].item() < couple


def test_a_population_that_the_forecast_lacks_is_refused_and_a_missing_column_is_told_of(regions):
    book = pd.DataFrame({"age": 70, "amount": 1, "sex": ["m", "f"], "region": ["a", "c"]})
    with pytest.raises(mn.MortnetError, match="row 2: there is no population 'c, female'"):
        regions.portfolio(book, 0.03)
    with pytest.raises(mn.MortnetError, match="row 2: this life is female, and the rates are male"):
        regions["a", "male"].portfolio(book, 0.03)
    with pytest.warns(mn.MortnetWarning, match="no column region"):
        value = regions.portfolio(book.drop(columns="region"), 0.03)["value"].item()
    assert value == pytest.approx(regions.annuity(70, 0.03).query("region == 'all'")["value"][:2].sum())


def test_the_chance_of_individual_lives_is_that_of_simulated_deaths(table):
    random, alive = np.random.default_rng(0), np.append(1, (1 - makeham()["qx"]).cumprod())
    member, spouse = (
        random.random((100_000, 1)) < alive[age - 20 :][:60] / alive[age - 20] for age in (70, 66)
    )
    paid = (member + 0.5 * (spouse & ~member)) @ 1.03 ** -np.arange(60.0)
    book = pd.DataFrame({"age": [70] * 400, "amount": 10, "spouse_age": 66, "spouse_share": 0.5})
    valuation = table.valuation(book, 0.03)
    assert valuation.lives()["sd"][0] == pytest.approx(10 * paid.std(), rel=0.01)
    lives = valuation.risks().set_index("risk").loc["lives"]
    assert lives["upper"] - lives["lower"] == pytest.approx(2 * 1.96 * 200 * paid.std(), rel=0.01)


@pytest.mark.may_warn("few_lives")
def test_the_trend_does_not_diversify_and_the_lives_do(forecast):
    small, large = (
        forecast.valuation(pd.concat([random_book(5)] * times), 0.03).risks().set_index("risk")
        for times in (1, 100)
    )
    np.testing.assert_allclose((large["sd"] / small["sd"])[:2], [100, 10], rtol=1e-9)
    assert large.loc["both", "upper"] > large["upper"][:2].max()


def read(table, text, **options):
    Path("book.csv").write_text(text)
    return table.valuation("book.csv", 0.03, 2020, **options).lives()


@pytest.mark.parametrize(
    "born", ["3 Apr 1950", "03-APR-1950", "April 3, 1950", "3rd April 1950", "03apr1950"]
)
def test_a_month_may_be_written_in_words(table, born):
    lives = read(table, f'born,amount\n"{born}",1\n1950-04-03,1\n')
    assert lives["valued_age"][0] == lives["valued_age"][1] == pytest.approx(69.75, abs=0.01)


def test_a_book_may_be_written_as_people_write_it(table):
    plain = read(
        table,
        "age,amount,escalation,frequency,spouse_age,spouse_share\n70,1200.5,0.025,12,65,0.5\n59.5,300,0,1,,\n",
    )
    text = "Members\n\nID;DOB;Pension;Escalation;Frequency;Spouse DOB;Spouse share\n"
    text += "A;01.01.1950;1.200,50;2,5%;Monthly;1955-01-01;50 %\nB;02.07.1960;300;;;;\nC;31.12.1960;0;;;;\n"
    written = read(table, text)
    np.testing.assert_allclose(written["value"][:2], plain["value"], rtol=1e-12)
    assert [*written["line"]] == [4, 5, 6] and [*written["ID"]] == [*"ABC"]
    frame = pd.DataFrame({"date of birth": pd.to_datetime(["1960-07-02"]), "amount": 300})
    frame.to_excel("book.xlsx", index=False)
    for source in (frame, "book.xlsx"):
        assert table.portfolio(source, 0.03, 2020)["value"].item() == pytest.approx(plain["value"][1])


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("age", "", "the age is missing"),
        ("age", "old", "'old' in the column age is not a number"),
        ("age", "12", "this life is younger than the table"),
        ("amount", "-5", "the amount is negative"),
        ("amount", "n/a", "the amount is missing"),
        ("sex", "x", "'x' is not a sex"),
        ("escalation", "2", "the escalation is not between"),
        ("frequency", "2.5", "the frequency is not a whole number"),
        ("spouse_age", "", "there is a spouse_share"),
        ("spouse_share", "", "the spouse_share is missing"),
        ("spouse_share", "50", "the spouse_share is not between"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(table, column, cell, message):
    book = pd.read_csv(
        io.StringIO(
            "age,amount,sex,escalation,frequency,spouse_age,spouse_share\n" + "70,1,m,0,1,65,1\n" * 3
        ),
        dtype=str,
    )
    book.loc[1, column] = cell
    with pytest.raises(mn.MortnetError, match=f"book.csv, line 3: {message}"):
        read(table, book.to_csv(index=False))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("born,amount\n03/04/1950,1\n", "line 2: the born could begin with its day or its month"),
        ("born,amount\n13/04/1950,1\n04/13/1950,1\n", "could begin with its day or its month"),
        ("born,amount\n13/04/50,1\n", "line 2: the born is not a date"),
        ("born,amount\n3 Foo 1950,1\n", "line 2: the born is not a date"),
        ("born,amount\n1950-02-30,1\n", "no day of the calendar"),
        ("born,amount\n2050-02-03,1\n", "after the valuation date"),
        ("name,age,amount\nA,70,1\nB,,\n", "line 3: the age is missing"),
        ("name,age,amount\nA,70,1\nB\n", "line 3: 1 fields"),
        ("age,amount\n", "no rows"),
        ("age,sum\n70,1\n", "no header with the column amount among age, sum; name it with portfolio.col"),
    ],
)
def test_no_row_is_guessed_or_dropped(table, text, message):
    with pytest.raises(mn.MortnetError, match=message):
        read(table, text)


def test_a_column_that_plays_no_part_is_told_of(table):
    with pytest.warns(mn.MortnetWarning, match="takes no account of 'escalaton'$"):
        read(table, "member id,age,amount,escalaton\n1,70,1,0.02\n")


@pytest.mark.may_warn("book_columns")
def test_the_books_own_columns_are_kept_under_distinct_names(table):
    lives = read(table, "id,id,value,age,amount\na,b,7,70,1\n")
    assert lives.columns.is_unique and [*lives.iloc[0, :4]] == [2, "a", "b", "7"]
