"""Deaths and populations that are not on one grid, or not yet exposures or totals."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import mortnet as mn


def table(ages, years, **measures):
    rows = pd.MultiIndex.from_product([ages, years], names=["age", "year"])
    shape = len(ages), len(years)
    return pd.DataFrame(
        {name: np.broadcast_to(v, shape).ravel() for name, v in measures.items()}, rows
    ).reset_index()


def grouped(single, edges, name):
    labels = [f"{a}-{z - 1}" for a, z in pairwise(edges)] + [f"{edges[-1]}+"]
    return table(labels, [2000, 2001], **{name: np.add.reduceat(single, edges)})


@pytest.mark.may_warn("ages_joined")
@pytest.mark.parametrize("seed", range(10))
def test_any_two_groupings_of_ages_meet_in_the_edges_that_they_share(seed):
    random = np.random.default_rng(seed)
    deaths, people = random.integers(1, 9, (40, 2)), random.integers(5000, 9000, (40, 2))
    ours, theirs = (sorted({0, 20, *random.choice(40, 20).tolist()}) for _ in range(2))
    shared = sorted(set(ours) & set(theirs))
    data = mn.read(grouped(deaths, ours, "deaths"), grouped(people, theirs, "exposure"))
    assert data.ages.tolist() == shared
    np.testing.assert_array_equal(data.deaths[0], np.add.reduceat(deaths, shared))
    np.testing.assert_array_equal(data.exposure, np.add.reduceat(people, shared))


@pytest.mark.may_warn("ages_joined")
@pytest.mark.parametrize("seed", range(10))
def test_years_with_their_own_age_groups_and_subtotals_meet_likewise(seed):
    random = np.random.default_rng(seed)
    deaths = random.integers(1, 9, (40, 2))
    each = [sorted({0, 20, *random.choice(40, 20).tolist()}) for _ in range(2)]
    parts = [grouped(deaths, edges, "deaths").query(f"year == {2000 + t}") for t, edges in enumerate(each)]
    rows = pd.concat([*parts, grouped(deaths, [0, 20], "deaths")]).drop_duplicates()
    data = mn.read(rows.assign(exposure=1000 * rows["deaths"]))
    shared = sorted(set(each[0]) & set(each[1]))
    assert data.ages.tolist() == shared
    np.testing.assert_array_equal(data.deaths[0], np.add.reduceat(deaths, shared))


def test_a_coarse_year_that_is_left_out_does_not_coarsen_the_others():
    rows = pd.concat(
        [table(["0", "1+"], [2000], deaths=4.0), table(["0", "1", "2+"], [2001], deaths=2.0)]
    ).assign(exposure=1e4)
    with pytest.warns(mn.MortnetWarning, match=r"joined into 1\+.*data\.years"):
        assert mn.read(rows).deaths[0].tolist() == [[4, 2], [4, 4]]
    assert mn.read(rows, years=2001).ages.tolist() == [0, 1, 2]


def test_rates_are_never_summed_over_ages_or_sexes():
    rates = table(["0", "1", "2+"], [2000], rate=0.01)
    with pytest.raises(mn.MortnetError, match="rates are never joined"):
        mn.read(rates, table(["0-1", "2+"], [2000], exposure=1e4))
    with pytest.raises(mn.MortnetError, match="rates without counts cannot be summed"):
        mn.read(pd.concat([rates.assign(sex="F"), rates.assign(sex="M")]), sex="total")


@pytest.mark.may_warn("sexes_summed")
def test_the_total_of_rates_with_exposures_is_weighted_by_them():
    sexes = [
        table([60], [2000], rate=m, exposure=e).assign(sex=s)
        for s, m, e in (("F", 0.01, 3e3), ("M", 0.03, 1e3))
    ]
    assert mn.read(pd.concat(sexes), sex="total").rates.item() == pytest.approx(0.015)


@pytest.mark.may_warn("sexes_summed")
def test_a_total_is_missing_where_one_sex_is():
    sexes = [
        table([60], [2000, 2001], deaths=d, exposure=1e3).assign(sex=s)
        for s, d in (("F", [1, 2]), ("M", [3, np.nan]))
    ]
    np.testing.assert_array_equal(mn.read(pd.concat(sexes), sex="total").deaths.ravel(), [4, np.nan])


@pytest.mark.may_warn("exposure_derived")
@pytest.mark.parametrize(
    ("moment", "exposure", "alone"),
    [
        ("start", [1100, 1400, 1600], "2002"),
        ("end", [1000, 1100, 1400], "2000"),
        ("middle", [1000, 1200, 1600], None),
    ],
)
def test_exposure_is_the_mean_of_the_first_and_last_count_of_each_year(moment, exposure, alone):
    data = mn.read(
        table([60], [2000, 2001, 2002], deaths=9.0, population=[1000, 1200, 1600]), population_at=moment
    )
    assert data.exposure.ravel().tolist() == exposure
    assert [f"but in {alone} that" in note for note in data.notes] == ([True] if alone else [])


@pytest.mark.may_warn("exposure_derived")
def test_a_count_outside_the_chosen_years_still_serves_them():
    data = mn.read(
        table([60], [2000, 2001], deaths=9.0),
        table([60], ["31.12.2000", "31.12.2001"], population=[1000, 1200]),
        years=2001,
    )
    assert data.exposure.item() == 1100


def test_yearly_exposures_are_summed_into_periods_but_only_matched_with_sampled_years():
    people = table([60], range(2000, 2012), exposure=1000.0 + np.arange(12))
    assert mn.read(table([60], ["2000-2004", "2005-2009"], deaths=9.0), people).exposure.tolist() == [
        [5010, 5035]
    ]
    assert mn.read(table([60], [2000, 2005, 2010], deaths=9.0), people).exposure.tolist() == [
        [1000, 1005, 1010]
    ]


@pytest.mark.may_warn("periods")
@pytest.mark.parametrize(
    ("labels", "years", "step"),
    [(["2000-2005", "2005-2010"], [2000, 2005], 5), (["2000-2002", "2001-2003"], [2001, 2002], 1),
     (["1990/92", "2000/02"], [1991, 2001], 10), (["2000-2004", "2010-2014"], [2000, 2005, 2010], 5)],
)  # fmt: skip
def test_periods_that_share_an_end_overlap_or_lie_apart_get_their_place(labels, years, step):
    data = mn.read(table([60], labels, rate=0.01))
    assert (data.years.tolist(), data.axes.year_step) == (years, step)


def test_exposures_that_name_no_sex_draw_a_warning_beside_deaths_of_several():
    deaths = table([60], [2000], deaths=9.0)
    with pytest.warns(mn.MortnetWarning, match="names no sex, and is taken to be of the sex male"):
        mn.read(
            pd.concat([deaths.assign(sex="F"), deaths.assign(sex="M")]),
            table([60], [2000], exposure=1e3),
            sex="male",
        )


def test_an_exposure_is_never_taken_for_a_count_on_the_day_that_labels_it():
    lived = table([60], ["2000-12-31", "2001-12-31"], exposure=[1000, 1200])
    assert mn.read(table([60], [2000, 2001], deaths=9.0), lived).exposure.tolist() == [[1000, 1200]]


def test_deaths_of_rolling_periods_are_not_set_against_the_exposure_of_one_year():
    with pytest.raises(mn.MortnetError, match="give both for the same spans"):
        mn.read(table([60], ["2000-2002", "2001-2003"], deaths=9.0), table([60], [2001, 2002], exposure=1e3))


@pytest.mark.may_warn("ages_joined")
def test_ages_from_birthday_to_birthday_are_read_and_other_overlaps_refused():
    data = mn.read(table(["0-1", "1-5", "5-10", "10 and over"], [2000], rate=0.01))
    assert (data.ages.tolist(), data.age_widths.tolist()) == ([0, 1, 5, 10], [1, 4, 5, np.inf])
    with pytest.raises(mn.MortnetError, match="overlap"):
        mn.read(table(["0-4", "3-7", "5-9"], [2000], rate=0.01))


@pytest.mark.may_warn("open_qx")
def test_exposures_lose_the_open_group_that_a_life_table_gives_no_rate_for():
    ages = ["60", "61", "62+"]
    data = mn.read(table(ages, [2000], qx=[[0.01], [0.02], [1]]), table(ages, [2000], exposure=1e3))
    assert (data.ages.tolist(), data.exposure.shape) == ([60, 61], (2, 1))
