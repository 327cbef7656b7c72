"""The analysis of change: each step moves only with its own input, and the steps add up."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortnet as mn
from tests.actuarial.experience.records import simulated_records
from tests.nations import base_table, nation

pytestmark = pytest.mark.may_warn("members_not_valued", "base_level")
RECORDS = simulated_records(3000).drop(columns="band")
CURVE = {1: 0.02, 10: 0.03, 30: 0.04}
STEPS = ["experience", "national_data", "assumptions", "interest"]


@cache
def forecast(study=2018, national=2018, model="lc"):
    experience = mn.experience(RECORDS, end=f"{study}-12-31", revaluation=0)
    reference = mn.read(nation(range(1995, 2020)), sex="male", years=(1995, national))
    return mn.fit(model, experience, reference=reference).forecast(1, paths=20)


def analysis(later, interest=0.03, **terms):
    before = forecast().valuation(RECORDS, 0.03, date="2019-01-01")
    after = later.valuation(RECORDS, interest, date="2020-01-01", **terms)
    table = mn.analysis_of_change(before, after).set_index("step")
    ends = [each.to_frame()["value"].item() for each in (before, after)]
    assert_allclose(table["value"].iloc[[0, -1]], ends)
    assert table["change"].sum() == pytest.approx(ends[1] - ends[0])
    return table


@pytest.mark.parametrize(
    ("step", "fit", "terms"),
    [
        (None, {}, {}),
        ("experience", {"study": 2019}, {}),
        ("national_data", {"national": 2019}, {}),
        ("assumptions", {"model": "lc_svd"}, {}),
        ("assumptions", {}, {"inflation": 0.02}),
        ("interest", {}, {"interest": CURVE}),
    ],
)
def test_one_change_moves_one_step(step, fit, terms):
    table = analysis(forecast(**fit), **terms).loc[STEPS]
    assert [*table.index[table["change"].abs() > 1e-9 * table["value"]]] == ([step] if step else [])


def test_with_everything_changed_each_step_reaches_the_value_of_a_fit_of_its_own():
    table = analysis(forecast(2019, 2019, "lc_svd").rebased(base_table(), 2015), CURVE)
    between = [forecast(), forecast(2019), forecast(2019, 2019)]
    expected = [each.portfolio(RECORDS, 0.03, date="2020-01-01")["value"].item() for each in between]
    assert_allclose(table["value"][["members", "experience", "national_data"]], expected)


def test_a_book_that_does_as_expected_leaves_nothing_to_its_members():
    """On the forward rates of the earlier curves, the survivors' pensions have just the expected value."""
    national = mn.fit("lc", mn.read(nation())).forecast(1, paths=20)
    book = pd.DataFrame({"age": [65, 80], "amount": [1000.0, 500.0]})
    inflation = {1: 0.06, 5: 0.03}
    before = national.valuation(book, CURVE, 2020, inflation=inflation)
    q = national.life_table(2020).set_index("age")["q"][book["age"]].to_numpy()
    survivors = book.assign(age=book["age"] + 1, amount=book["amount"] * (1 - q) * 1.06)
    table = mn.analysis_of_change(before, national.valuation(survivors, 0.05, 2021)).set_index("step")
    opening = table["value"]["opening"]
    assert_allclose(table["change"][["unwinding", "payments"]], [0.02 * (opening - 1500), -1500])
    assert abs(table["change"]["members"]) < 1e-9 * opening


def test_without_a_reference_new_data_are_national():
    book = pd.DataFrame({"age": [70], "amount": [1.0]})
    fits = [
        mn.fit(model, mn.read(nation(), years=(1995, last)))
        for model, last in (("lc", 2017), ("lc", 2019), ("apc", 2019))
    ]
    before, between, after = (fit.forecast(1, paths=20).valuation(book, 0.03, 2020) for fit in fits)
    table = mn.analysis_of_change(before, after).set_index("step")
    assert np.isclose(table["change"][:5], 0).all()
    assert table["value"]["national_data"] == pytest.approx(between.to_frame()["value"].item())


def test_an_earlier_date_is_refused():
    before, after = (forecast().valuation(RECORDS, 0.03, date=day) for day in ("2019-03-31", "2019-01-01"))
    with pytest.raises(mn.MortnetError, match="the earlier valuation is of 2019-03-31, after this one"):
        mn.analysis_of_change(before, after)
