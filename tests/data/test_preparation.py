import re

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.support import from_rates, straight_lines, tidy


@pytest.fixture(scope="module")
def data():
    return mn.simulate()


def test_causes_are_grouped_by_name_or_by_range_and_the_rest_are_other(data):
    cancer, circulatory, *rest = data.deaths
    for causes in ({"big": ["Cancer", "circulatory"]}, {"big": "C00-D48, I00-I99"}):
        grouped = mn.prepare(data, causes=causes)
        assert grouped.causes == ("big", "other")
        np.testing.assert_array_equal(grouped.deaths, [cancer + circulatory, sum(rest)])
        assert grouped.preparation[0] == "the cause big is cancer, circulatory"
    assert mn.prepare(data, causes=["external"]).causes == ("external", "other")
    np.testing.assert_allclose(mn.prepare(data, causes="all").rates[0], data.rates.sum(0))


def test_a_code_goes_to_the_first_range_that_holds_it_and_an_uncoded_cause_is_told():
    table = tidy(np.exp(straight_lines()))
    table["cause"] = table["cause"].map({"cause 0": "C34.1", "cause 1": "Breast (C50)", "cause 2": "gout"})
    with pytest.warns(mn.MortnetWarning, match="no ICD codes are known for gout"):
        grouped = mn.read(table, causes={"lung": "C33-C34", "cancer": "C00-D48"})
    np.testing.assert_allclose(grouped.rates, np.exp(straight_lines())[[1, 0, 2]])


@pytest.mark.parametrize("seed", range(10))
def test_random_groups_of_ages_are_the_sums_that_pandas_makes(data, seed):
    random = np.random.default_rng(seed)
    starts = [0, *sorted(random.choice(data.ages[1:], 6, replace=False).tolist())]
    last = starts[random.integers(1, 7)]
    table = data.to_frame()
    table["age"] = np.minimum(np.array(starts)[np.searchsorted(starts, table["age"], side="right") - 1], last)
    grouped = mn.prepare(data, age_groups=starts, close_age=last)
    pd.testing.assert_frame_equal(
        grouped.to_frame(), table.groupby(["year", "age", "cause"], as_index=False).sum()
    )
    assert grouped.age_widths.tolist() == [*np.diff(grouped.ages), np.inf]


@pytest.mark.may_warn("ages_joined")
def test_ages_are_closed_before_they_are_cut_and_two_grids_can_be_joined(data):
    table = data.to_frame()
    people = mn.prepare(data, close_age=90).to_frame()[["year", "age", "exposure"]].drop_duplicates()
    closed = mn.read(table.drop(columns="exposure"), people, close_age=85, ages=(60, 85))
    np.testing.assert_allclose(closed.rates[:, -1], data.deaths[:, -3:].sum(1) / data.exposure[-3:].sum(0))


def test_rates_alone_are_closed_as_hmd_s_life_table_closes_them(shared):
    file = shared / "data/layouts/hmd/USA.fltper_1x1.txt"
    table = pd.read_csv(file, skiprows=2, sep=r"\s+").query("Age == '85'")
    np.testing.assert_allclose(1 / mn.read(file, close_age=85).rates[0, -1], table["ex"], atol=0.03)


def test_comparability_ratios_take_out_a_simulated_change_of_coding():
    truth = np.exp(straight_lines()[..., :1]).repeat(15, 2)
    coded = truth.copy()
    coded[0, :, :5] *= np.linspace(1.2, 1.7, 6)[:, None]
    coded[:2, :, :10] *= 0.8
    for bridge in ([2005, 2010], {"cause 0": [2005, 2010], "cause 1": 2010}):
        bridged = mn.prepare(from_rates(coded), bridge=bridge)
        np.testing.assert_allclose(bridged.rates, truth)
        np.testing.assert_allclose(bridged.deaths, truth * 1e6)
        assert "1.25 at 2010" in bridged.preparation[1]


def test_a_ratio_equates_the_means_of_two_years_and_a_zero_takes_that_of_all_ages():
    rates = np.array([[[9, 1, 3, 5, 7, 9], [9, 0, 0, 1, 1, 9]]]) / 100
    bridged = mn.prepare(from_rates(rates), bridge=2003).rates[0] * 100
    np.testing.assert_allclose(bridged, [[27, 3, 9, 5, 7, 9], [9 * 7 / 2, 0, 0, 1, 1, 9]])


def test_years_without_weight_keep_their_place(data):
    ignored = mn.prepare(data, ignore_years=["1990-1991", 2019])
    assert data.years[ignored.missing.all(axis=(0, 1))].tolist() == [1990, 1991, 2019]
    assert ignored.missing.sum() == 3 * 6 * 21


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"causes": "adept"}, "did you mean adapt"),
        ({"causes": {"a": "cancr"}}, "no cause 'cancr'; did you mean cancer"),
        ({"causes": {"a": "cancer", "b": "cancer"}}, "in both a and b"),
        ({"causes": {"lung": "C33-C34"}}, "'cancer' may lie only partly"),
        ({"causes": {"eye": "H00-H59"}}, "falls in eye"),
        ({"causes": {"Total": "cancer"}}, "name of the total"),
        ({"causes": {"a": []}}, "not a name"),
        ({"causes": 3}, "must be a preset"),
        ({"age_groups": 3}, "begins at 3, and groups cannot be split"),
        ({"age_groups": [5, 10]}, "must begin at 0"),
        ({"age_groups": [0, 10, 5]}, "rising ages"),
        ({"close_age": 100}, "begins at 100"),
        ({"ignore_years": 2020}, "begins in 2020"),
        ({"ignore_years": "1980-2019"}, "leaves no year"),
        ({"ignore_years": "covid"}, "must be years"),
        ({"bridge": "icd"}, "name the years instead"),
        ({"bridge": 1980}, "needs years with data before it"),
        ({"bridge": {"gout": 1990}}, "unknown cause"),
    ],
)
def test_a_step_that_cannot_be_taken_is_refused(data, option, message):
    with pytest.raises(mn.MortnetError, match=re.escape(message)):
        mn.prepare(data, **option)


def test_a_table_that_stops_short_of_the_end_of_life_is_not_closed(data):
    with pytest.raises(mn.MortnetError, match="stop at 85-89"):
        mn.prepare(data.select(ages=(0, 85)), close_age=80)


@pytest.mark.parametrize("listed", ["short", "interm"])
def test_both_hcd_lists_give_the_known_table_of_six_causes(shared, listed):
    data = mn.read(
        shared / f"data/layouts/hcd/USA_d_{listed}_idr.csv", sex="male", causes="adapt", close_age=85
    )
    known = pd.read_csv(shared / "data/causes/hcd_usa_male_6cause.csv")
    # HCD rounds each of up to 103 x 4 counts to 0.01.
    pd.testing.assert_frame_equal(data.to_frame(), known, atol=0.2, rtol=0)
