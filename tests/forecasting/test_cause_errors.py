"""Intervals by cause, on a simulated population with one steady cause and one volatile one."""

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.nations import nation, true_rates

YEARS = range(1980, 2020)
#: The standard deviation of each cause's yearly change.
STEPS = {"steady": 0.004, "volatile": 0.04}


def population(seed):
    random = np.random.default_rng(seed)
    table = nation(YEARS, people=2e6)
    parts = []
    for cause, step in STEPS.items():
        walk = random.normal(-0.018, step, len(YEARS)).cumsum()
        rates = true_rates([2000]) * np.exp(walk) / 2
        parts.append(table.assign(cause=cause, deaths=random.poisson(rates.ravel() * table["exposure"])))
    return mn.read(pd.concat(parts))


@pytest.mark.may_warn("held_fixed")
@pytest.mark.parametrize("seed", range(3))
def test_each_causes_deaths_have_an_interval_of_about_its_own_true_width(seed):
    table = mn.fit("auto", population(seed), shocks="none").forecast(5).expected_deaths()
    last = table.query("year == 2024").set_index("cause")
    for cause, step in STEPS.items():
        half_width = np.log(last.loc[cause, "upper"] / last.loc[cause, "lower"]) / 2
        assert 1.3 < half_width / (step * 5**0.5) < 5, cause


def test_splitting_a_table_by_cause_leaves_the_interval_of_life_expectancy():
    data = population(0)
    split, whole = (
        mn.fit("auto", each).forecast(30).life_expectancy(60) for each in (data, data.all_causes())
    )
    pd.testing.assert_frame_equal(split, whole, rtol=1e-6)
