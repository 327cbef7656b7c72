"""A scale's layout, unit and sign are read from its words, and checked against its numbers."""

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.actuarial.inputs.made_up import AGES, MEN, assert_read, rows_of, text, workbook

BASE = pd.DataFrame({"age": AGES, "qx": MEN})
#: The improvements [age, year] of 2016 to 2018, of which the last go on.
RATES = (0.02 - 0.0003 * (AGES - 60))[:, None].round(4) + np.array([0.002, 0.001, 0])
WIDE = rows_of(AGES, *RATES.T)
LONG = [[age, 2016 + k, rate] for age, *rates in WIDE for k, rate in enumerate(rates)]
FLAT = np.repeat(RATES[:, :1], 3, 1)


def in_2020(rates):
    factors = (1 - rates[:, [0, 1, 2, 2, 2]]).prod(1)
    return np.append((MEN * factors)[:-1], 1)


LAYOUTS = {
    "an empty corner": (['"Improvement scale, males",,,', ",2016,2017,2018", *WIDE], RATES),
    "open ends": (["Age,2016,2017,2018+", ["≤ 60", *WIDE[0][1:]], *WIDE[1:]], RATES),
    "the age after the years": (["2016,2017,2018,age", *([*row[1:], row[0]] for row in WIDE)], RATES),
    "years down": ([["Year", *AGES], *([2016 + k, *RATES[:, k]] for k in range(3))], RATES),
    "long": (["Age,Calendar year,Improvement rate", *LONG], RATES),
    "per cent in the header": (["age,improvement (%)", *rows_of(AGES, 100 * RATES[:, 0])], FLAT),
    "per cent in the title": (
        ["Improvements, % a year", "age,2016,2017,2018", *rows_of(AGES, *100 * RATES.T)],
        RATES,
    ),
    "per cent in the cells": (
        ["age,2016,2017,2018", *([age, *(f"{100 * each:.2f}%" for each in rates)] for age, *rates in WIDE)],
        RATES,
    ),
    "groups of ages and years": (
        ["age,2016-2017,2018-2030", "60-79,0.02,0.01", "80+,0.01,0.005"],
        np.where(AGES[:, None] < 80, 1, 0.5) * [0.02, 0.02, 0.01],
    ),
}


@pytest.mark.may_warn("units")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_improvements(layout):
    rows, rates = LAYOUTS[layout]
    assert_read(mn.basis(BASE, 2015, text("s.csv", *rows)), in_2020(rates), 2020)


def test_a_workbook_has_a_sheet_for_each_sex():
    def sheet(sex, rates):
        body = [["", *row] for row in rows_of(AGES, *rates.T)]
        body[0][1] = "≤ 60"
        return [[f"Scale 2015, {sex}"], [], ["", "", "Year"], ["", "Age", 2016, 2017, "2018+"], *body]

    file = workbook("s.xlsx", {"Male": sheet("Males", RATES), "Female": sheet("Females", RATES / 2)})
    assert_read(mn.basis(BASE, 2015, file), {"male": in_2020(RATES), "female": in_2020(RATES / 2)}, 2020)
    assert_read(mn.basis(BASE, 2015, file, scale_sheet="Female"), in_2020(RATES / 2), 2020)


@pytest.mark.parametrize(
    ("header", "factor", "message", "options"),
    [
        ("improvement", 20, "typical improvement is 29% a year", {"scale_per": 20}),
        ("improvement (%)", 1, "the numbers look like fractions", {"scale_per": 1}),
        ("improvement", -1, "nearly all its rates are negative", {"scale_sign": "negative"}),
    ],
)
def test_a_unit_or_sign_that_the_numbers_contradict_is_refused_until_it_is_given(
    header, factor, message, options
):
    scale = pd.DataFrame({"age": AGES, header: factor * RATES[:, 0]})
    with pytest.raises(mn.MortnetError, match=f"{message}.*base_table.{next(iter(options))}="):
        mn.basis(BASE, 2015, scale)
    assert_read(mn.basis(BASE, 2015, scale, **options), in_2020(FLAT), 2020)


def test_reduction_factors_are_not_taken_for_improvements():
    with pytest.raises(mn.MortnetError, match="its numbers are factors near 1"):
        mn.basis(BASE, 2015, pd.DataFrame({"age": AGES, "improvement factor": 1 - RATES[:, 0]}))


def test_one_negative_rate_for_all_ages_is_applied_with_a_warning():
    with pytest.warns(mn.MortnetWarning, match="mortality would rise"):
        basis = mn.basis(BASE, 2015, pd.DataFrame({"age": [60], "improvement": -0.01}))
    assert_read(basis, in_2020(np.full(RATES.shape, -0.01)), 2020)
