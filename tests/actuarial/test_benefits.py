"""Each kind of payment against a direct sum over dated cash flows, and who is valued on a date."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortnet as mn
from mortnet.actuarial.books import payments
from tests.actuarial.books import makeham
from tests.nations import nation

Q = makeham().set_index("age")["qx"]
SCALE = pd.DataFrame({"age": [60], "improvement": [0.02]})
INTEREST = {1: 0.05, 3: 0.035, 10: 0.02, 30: 0.04}
INFLATION = {1: 0.09, 2: 0.06, 4: 0.02, 6: 0.005, 20: 0.03}
USUAL = {"deferred": 0, "frequency": 1, "escalation": 0, "cap": 9, "floor": -0.9, "guarantee": 0}
USUAL |= {
    "revaluation": 0,
    "revaluation_cap": 9,
    "revaluation_floor": -0.9,
    "percentage": 100,
    "age_rating": 0,
}


@pytest.fixture(scope="module")
def basis():
    return mn.basis(makeham(), 2020, SCALE)


def growth(curve, time):
    """Return what 1 grows to, with a constant forward rate between the terms and after the last."""
    terms = np.array([0, *curve])
    logs = terms * np.log1p([0, *curve.values()])
    return np.exp(
        np.interp(time, terms, logs) + max(0, time - terms[-1]) * np.diff(logs)[-1] / np.diff(terms)[-1]
    )


def survival(age, later, percentage):
    """Return the chance of living for a time, from the share `later` of 2020 on."""

    def of_whole_age(whole):
        ages = np.arange(whole, 131)
        q = [np.where(Q[ages] < 1, Q[ages] * 0.98 ** (ages - whole + year), 1) for year in (0, 1)]
        rate = (1 - later) * q[0] / (1 - q[0] / 2) + later * q[1] / (1 - q[1] / 2)
        own = np.where(Q[ages] < 1, np.minimum(1, percentage / 100 * rate / (1 + rate / 2)), 1)
        return np.cumprod([1, *(1 - own)])

    below, above = of_whole_age(int(age)), of_whole_age(int(age) + 1)
    weight = age % 1 * below[1] / (1 - age % 1 + age % 1 * below[1])
    return lambda time: sum(
        share * np.interp(time, np.arange(len(alive)), alive)
        for share, alive in ((1 - weight, below), (weight, above))
    )


def dated_flows(life, later=0.0, arrears=False):
    """Return the time and the expected amount of each payment."""
    life = USUAL | {name: value for name, value in life.items() if pd.notna(value)}
    member = survival(life["age"] + life["age_rating"], later, life["percentage"])
    spouse = survival(life.get("spouse_age", 60), later, 100)
    start, parts = life["deferred"], int(life["frequency"])
    first = start + arrears / parts
    size = life["amount"] * (1 + life["revaluation"]) ** start if life["revaluation"] != "inflation" else None
    if size is None:
        limits = ((1 + life[f"revaluation_{end}"]) ** start for end in ("floor", "cap"))
        size = life["amount"] * np.clip(growth(INFLATION, start), *limits)
    flows = []
    for number in range(110 * parts):
        time = first + number / parts
        if number and not number % parts:
            year = int(time + 1e-9)
            rise = np.clip(
                growth(INFLATION, year) / growth(INFLATION, year - 1) - 1, life["floor"], life["cap"]
            )
            size *= 1 + (rise if life["escalation"] == "inflation" else life["escalation"])
        chance = member(start) if number < life["guarantee"] * parts else member(time)
        chance += life.get("spouse_share", 0) * spouse(time) * (1 - member(time))
        flows.append((time, size / parts * chance))
    return np.array(flows).T


def present_value(times, amounts):
    return sum(amount / growth(INTEREST, time) for time, amount in zip(times, amounts, strict=True))


LIVES = [
    {"age": 66.3},
    {"age": 70, "frequency": 12, "escalation": "inflation"},
    {"age": 64.5, "frequency": 4, "escalation": "inflation", "cap": 0.05, "floor": 0.0},
    {"age": 50.2, "deferred": 14.8, "frequency": 12, "revaluation": 0.03, "escalation": 0.02},
    {
        "age": 61,
        "deferred": 3.5,
        "revaluation": "inflation",
        "revaluation_cap": 0.025,
        "escalation": "inflation",
    },
    {
        "age": 58,
        "deferred": 7,
        "revaluation": "inflation",
        "revaluation_floor": 0.02,
        "revaluation_cap": 0.05,
    },
    {"age": 85.7, "frequency": 12, "guarantee": 7.3, "escalation": 0.03},
    {"age": 128, "guarantee": 10},
    {"age": 72.4, "deferred": 2.6, "frequency": 4, "guarantee": 10, "spouse_age": 69.1, "spouse_share": 0.5},
    {"age": 75.5, "percentage": 85, "spouse_age": 80, "spouse_share": 1, "frequency": 12},
    {"age": 90, "percentage": 900},
    {"age": 68.2, "age_rating": -2.5, "spouse_age": 65.5, "spouse_share": 0.6},
]


@pytest.mark.parametrize(("date", "later"), [("2020-01-01", 0), ("2020-04-05", 95 / 366)])
@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize("rows", [LIVES, LIVES[:9]], ids=["life by life", "by cohorts"])
@pytest.mark.parametrize("kinds", [0, 250])
def test_every_kind_of_payment_is_the_sum_of_its_dated_cash_flows(
    basis, date, later, timing, rows, kinds, monkeypatch
):
    monkeypatch.setattr(payments, "_FEW_KINDS", kinds)
    book = pd.DataFrame(rows).assign(amount=np.arange(len(rows)) * 100 + 1000)
    valuation = basis.valuation(book, INTEREST, date=date, timing=timing, inflation=INFLATION)
    flows = [dated_flows(life, later, timing == "arrears") for life in book.to_dict("records")]
    values = [present_value(*each) for each in flows]
    times, amounts = np.hstack(flows)
    assert_allclose(valuation.lives()["value"], values, rtol=1e-10)
    assert valuation.to_frame()["value"].item() == pytest.approx(sum(values), rel=1e-10)
    assert_allclose(
        valuation.cash_flows()["payments"][:50], np.bincount((times + 1e-9).astype(int), amounts)[:50]
    )
    assert valuation.duration == pytest.approx(present_value(times, times * amounts) / sum(values), rel=1e-5)


def test_common_terms_hold_where_a_row_gives_none(basis):
    common = {
        "frequency": 12,
        "cap": 0.04,
        "revaluation": "inflation",
        "guarantee": 5,
        "percentage": 90,
        "age_rating": 1,
    }
    book = pd.DataFrame({"age": [60, 70.5], "amount": 1, "deferred": [5, 0], "frequency": [None, 4]})
    found = basis.valuation(book, INTEREST, inflation=INFLATION, **common).lives()["value"]
    lives = [common | {"escalation": "inflation"} | row.dropna().to_dict() for _, row in book.iterrows()]
    assert_allclose(found, [present_value(*dated_flows(life)) for life in lives])


def test_a_guarantee_runs_from_the_entry_date(basis):
    book = pd.DataFrame({"age": 80, "amount": 1, "frequency": 12, "entry_date": ["2017-01-01", "2001-06-01"]})
    left = book.drop(columns="entry_date").assign(guarantee=[7, 0])
    found = basis.valuation(book, 0.03, guarantee=10)
    assert_allclose(found.lives()["value"], basis.valuation(left, 0.03).lives()["value"])


def test_the_spread_of_a_guaranteed_pension_is_that_of_its_outcomes(basis):
    life = {"age": 85, "amount": 1, "guarantee": 5, "spouse_age": 80, "spouse_share": 0.5}
    years = np.arange(60)
    member, spouse = (-np.diff([survival(age, 0, 100)(time) for time in range(61)]) for age in (85, 80))
    paid = np.cumsum(1.03**-years)
    outcomes = paid[np.maximum(years, 4), None] + 0.5 * (paid - paid[:, None]).clip(min=0)
    variance = member @ outcomes**2 @ spouse - (member @ outcomes @ spouse) ** 2
    assert basis.valuation(pd.DataFrame([life]), 0.03).lives()["sd"].item() == pytest.approx(variance**0.5)


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"guarantee": 10, "deferred": 3, "frequency": 12, "escalation": 0.02},
        {"spouse_age": 61.75, "spouse_share": 0.5, "guarantee": 5},
    ],
)
def test_a_single_annuity_may_have_a_fractional_age_and_a_guarantee(basis, terms):
    expected = [present_value(*dated_flows({"age": age, "amount": 1, **terms})) for age in (65.25, 66)]
    table = basis.annuity([65.25, 66], INTEREST, **terms)
    assert_allclose(table[["age", "value"]].T, [[65.25, 66], expected])


def test_at_a_fractional_age_yearly_survival_is_that_of_uniform_deaths():
    alive = np.interp(np.arange(65.3, 133), np.arange(20, 132), np.cumprod([1, *(1 - Q)]))
    discount = 1.04 ** -np.arange(len(alive))
    basis = mn.basis(makeham(), 2020)
    assert basis.annuity(65.3, 0.04)["value"].item() == pytest.approx(alive @ discount / alive[0])
    assert basis.insurance(65.3, 0.04)["value"].item() == pytest.approx(
        -np.diff(alive) @ discount[1:] / alive[0]
    )
    step = 1e-6
    above, below = (
        mn.basis(makeham().assign(qx=Q.where(Q == 1, 2 * Q * f / (2 - Q + Q * f)).to_numpy()), 2020)
        for f in (1 + step, 1 - step)
    )
    slope = (above.annuity(65.3, 0.04)["value"] - below.annuity(65.3, 0.04)["value"]).item() / (2 * step)
    assert basis.annuity_gradient(65.3, 0.04).query("age < 130")["per_log_rate"].sum() == pytest.approx(
        slope, rel=1e-5
    )


def test_on_paths_each_kind_of_payment_adds_up_over_the_lives():
    forecast = mn.fit("lc", mn.read(nation())).forecast(2, paths=20)
    book = pd.DataFrame([life for life in LIVES if 60 <= life["age"] < 100]).assign(amount=1000)
    book = book.fillna({"escalation": "inflation"}).replace(
        {"escalation": {0.02: "inflation", 0.03: "inflation"}}
    )
    terms = {"date": "2020-10-01", "inflation": INFLATION}
    each = sum(forecast.valuation(book.iloc[[at]], INTEREST, **terms).draws for at in range(len(book)))
    assert_allclose(forecast.valuation(book, INTEREST, **terms).draws, each, rtol=1e-9)
    single = {"guarantee": 10, "deferred": 3, "frequency": 4}
    found = forecast.portfolio(pd.DataFrame([{"age": 70, "amount": 1, **single}]), INTEREST)
    assert_allclose(found, forecast.annuity(70, INTEREST, **single)[[*found]], rtol=1e-9)


def test_the_stresses_and_the_sensitivities_are_values_under_the_other_assumptions():
    data = mn.read(nation())
    forecast = mn.fit(mn.models.LocalTrend(long_run=0.015), data).forecast(2, paths=20)
    book = pd.DataFrame({"age": [65, 80.5], "amount": [3, 1], "deferred": [2, 0], "cap": [0.032, None]})

    def value(on=forecast, interest=0.04, inflation=0.03, **terms):
        return on.portfolio(book, interest, inflation=inflation, revaluation="inflation", **terms)[
            "value"
        ].item()

    refits = [mn.fit(mn.models.LocalTrend(long_run=0.015 + step), data) for step in (-0.005, 0.005)]
    expected = [value(interest=0.035), value(interest=0.045), value(inflation=0.025), value(inflation=0.035)]
    expected += [*(value(fit.forecast(2, paths=20)) for fit in refits), value(percentage=90)]
    table = forecast.valuation(book, 0.04, inflation=0.03, revaluation="inflation").stresses()
    assert_allclose(table["value"][:-1], expected, rtol=1e-8)
    assert_allclose(table["relative"], table["value"] / value() - 1)
    derivatives = forecast.sensitivities(
        interest=0.04, portfolio=book, inflation=0.03, revaluation="inflation"
    )
    slope = (value(inflation=0.030001) - value(inflation=0.029999)) / 2e-6
    assert derivatives.set_index("assumption")["derivative"]["inflation"] == pytest.approx(slope, rel=1e-6)


def test_one_more_year_of_life_adds_a_years_pension_at_no_interest(basis):
    book = pd.DataFrame({"age": [65, 80.5], "amount": [3, 1]})
    assert basis.valuation(book, 0).stresses()["change"].iloc[-1] == pytest.approx(4, rel=1e-3)


RECORDS = """id,date_of_birth,entry_date,exit_date,exit_reason,amount
1,1950-03-31,2010-01-01,,,100
2,1850-01-01,1910-01-01,1930-03-31,death,
3,1951-01-01,2010-01-01,2020-03-31,transfer,100
4,1952-01-01,2010-01-01,2020-04-01,death,200
5,1953-01-01,2020-04-01,,,100
6,1954-01-01,2010-01-01,2015-01-01,retirement,100
6,1954-01-01,2015-01-01,,,300
7,1955-01-01,2010-01-01,2020-03-31,retirement,400
7,1955-01-01,2020-04-01,,,100
8,1956-01-01,2010-01-01,2020-02-01,alive,500
"""


def test_those_who_have_left_by_the_date_are_counted_and_not_valued(basis):
    Path("members.csv").write_text(RECORDS)
    with pytest.warns(mn.MortnetWarning, match="that of 5 members; 1 died, 1 left, 2 yet to join"):
        valuation = basis.valuation("members.csv", 0.03, date=datetime.date(2020, 3, 31))
    lives = valuation.lives()
    assert lives["line"].tolist() == [2, 5, 8, 9, 11] and lives["valued_age"][0] == 70
    assert [*valuation.summary()["members"].values()] == [5, 1, 1, 2, 1]
    plain = basis.portfolio(lives[["date_of_birth", "amount"]], 0.03, date="2020-03-31")
    pd.testing.assert_frame_equal(valuation.to_frame(), plain)


@pytest.mark.may_warn("members_not_valued", "book_columns", "book_sexes")
def test_a_date_long_after_the_extract_draws_a_warning(basis):
    with pytest.warns(mn.MortnetWarning, match="anyone who died since is valued as alive"):
        basis.portfolio(mn.simulate(members=2000, date="2019-03-31"), 0.03, date="2020-01-01")


@pytest.mark.parametrize(
    "text",
    [
        "term,rate\n1,0.05\n3,0.035\n10,0.02\n30,0.04",
        "Gilts\n\nMaturity;Spot rate (%)\n0;5\n1;5,0\n3;3,5\n30;4\n10;2",
        "Tenor,Yield\n12M,5%\n3Y,3.5%\n10 years,2%\n30Y,4%",
    ],
)
def test_a_curve_is_read_from_a_file(basis, text):
    Path("curve.csv").write_text(text)
    assert mn.read_curve("curve.csv").to_dict() == pytest.approx(INTEREST)
    book = pd.DataFrame({"age": [65], "amount": 1})
    found = basis.portfolio(book, "curve.csv", inflation=Path("curve.csv"))
    assert_allclose(found, basis.portfolio(book, INTEREST, inflation=INTEREST))
    assert_allclose(basis.annuity(65, "curve.csv"), basis.annuity(65, INTEREST))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("term,rate\n1,3.1\n2,3.2", "line 2: the rate is not between .* set interest_table.per=100"),
        ("term,rate (%)\n1,0.031\n2,0.032", "in per cent, but the numbers look like fractions"),
        ("term,rate\n1,0.03\n1,0.04", "line 3: the term is repeated"),
        ("term,rate\n1,0.03\n2,", "line 3: the rate is missing"),
        ("year,rate\n2024,0.03\n2025,0.03", "line 2: the term must be from 0 to 300"),
        ("term,forward\n1,0.03\n2,0.03", "name it with interest_table.columns.rate"),
    ],
)
def test_a_curve_that_could_be_misread_is_refused(text, message):
    Path("curve.csv").write_text(text)
    with pytest.raises(mn.MortnetError, match=message):
        mn.read_curve("curve.csv")


@pytest.mark.parametrize(
    ("columns", "terms", "message"),
    [
        ({"escalation": "inflation"}, {}, "give a rate or a curve as portfolio.inflation"),
        (
            {"escalation": "CPI"},
            {"inflation": 0.02},
            "row 1: 'CPI' is an index.*portfolio.labels.escalation.CPI",
        ),
        ({"cap": 0.02, "floor": 0.03}, {"inflation": 0.02}, "row 1: the floor is above the cap"),
        ({"percentage": 0.9}, {}, "row 1: the percentage is not between 5 and 10000; write 90"),
        ({}, {"percentage": 0.9}, "portfolio.percentage must be a number from 5"),
        ({"Guarantee (months)": 12}, {}, "must be in years|terms that are not valued"),
        ({"age_rating": -50}, {}, "row 1: this life after its age rating is younger than the table"),
        ({}, {"date": "2020-03-31", "year": 2021}, "is not in portfolio.year=2021"),
        ({}, {"date": 2020}, "portfolio.date must be a date such as"),
        ({"exit_date": "2019-01-01"}, {}, "it has no member on 1 January 2020: 1 left"),
    ],
)
def test_terms_that_cannot_be_valued_are_refused(basis, columns, terms, message):
    with pytest.raises(mn.MortnetError, match=message):
        basis.portfolio(pd.DataFrame({"age": [65], "amount": 1, **columns}), 0.03, **terms)


def test_inflation_that_no_pension_follows_draws_a_warning(basis):
    with pytest.warns(mn.MortnetWarning, match="no pension of the DataFrame follows the inflation"):
        basis.portfolio(pd.DataFrame({"age": [65], "amount": 1, "escalation": 0.02}), 0.03, inflation=0.03)
