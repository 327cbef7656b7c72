import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.data import samples
from tests.data.samples import DEATHS, EXPOSURE, save, who_deaths, who_population

pytestmark = pytest.mark.may_warn("causes_unmatched")


def read(rows=None, people=None, **options):
    save("pop", people or who_population())
    return mn.read(save("deaths", rows or who_deaths()), **{"sex": "male"} | options)


def deaths_of(data, cause):
    return data.deaths[data.causes.index(cause)]


def test_revisions_and_age_formats_make_one_series_in_the_default_groups():
    with pytest.warns(mn.MortnetWarning, match="falls in infectious, respiratory, external"):
        data = read()
    assert (data.causes, data.deaths.tolist()) == (samples.CAUSES, DEATHS.tolist())
    assert any("age formats 0, 2" in step for step in data.preparation)
    np.testing.assert_array_equal(read(causes="all").deaths[0], DEATHS.sum(0))


def test_a_detail_code_is_taken_out_of_the_item_around_it():
    data = read(causes={"lung": ["C33-C34", "09B:B101"], "cancer": ["C00-D48", "09B:B08-B17"]})
    assert (deaths_of(data, "lung") == 7).all()
    np.testing.assert_array_equal(deaths_of(data, "cancer"), DEATHS[0] - 7)
    np.testing.assert_array_equal(deaths_of(data, "other"), DEATHS[1:].sum(0))
    with pytest.raises(mn.MortnetError, match="'09B:B10' may lie only partly in the ICD range of 'lung'"):
        read(causes={"lung": "C33-C34"})


def test_unknown_sex_counts_in_the_total_only():
    rows = who_deaths()
    rows += [[*row[:6], "9", *row[7:]] for row in rows if row[1] == "" and row[6] == "1"]
    total = read(rows, sex="total")
    assert (total.deaths.tolist(), total.exposure.tolist()) == (
        (4 * DEATHS).tolist(),
        (2 * EXPOSURE).tolist(),
    )
    with pytest.warns(mn.MortnetWarning, match=f"left out {DEATHS.sum():,.0f} deaths of unknown sex"):
        np.testing.assert_array_equal(read(rows).deaths, DEATHS)


@pytest.mark.may_warn("unknown_ages")
def test_unknown_ages_are_spread_within_their_cause_and_year_before_ages_are_cut():
    data = read(who_deaths(unknown=500), ages=(50, 85))
    expected = DEATHS.copy()
    expected[1] *= 1 + 500 / DEATHS[1].sum(0)
    np.testing.assert_allclose(data.deaths, expected[:, -8:])
    with pytest.warns(mn.MortnetWarning, match="left out 2,000 deaths of unknown age"):
        np.testing.assert_array_equal(read(who_deaths(unknown=500), unknown_ages="drop").deaths, DEATHS)


def test_a_year_without_population_keeps_its_place_and_is_told():
    with pytest.warns(mn.MortnetWarning, match="no population by age in 1996, 1998"):
        data = read(people=who_population((1995, 1997)))
    assert data.missing.all(axis=(0, 1)).tolist() == [False, True, False]


def test_a_country_is_chosen_by_code_or_by_name():
    rows = who_deaths(years=[1995]) + who_deaths("4280")[1:]
    with pytest.raises(mn.MortnetError, match=r"several countries.*4280, 4290.*data\.country"):
        read(rows)
    with pytest.raises(mn.MortnetError, match="country_codes"):
        read(rows, country="Nowhere")
    Path("country_codes").write_text('country,name\n4280,"Nowhere, North"\n4290,Nowhere\n')
    assert [len(read(rows, country=name).years) for name in ("nowhere", "Nowhere, North", 4280)] == [1, 4, 4]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [(7, "12", "Frmat must be one of"), (9, -1.0, "a count is negative"), (9, "x", "'x' in the column"),
     (11, 5.0, "it has a count in an age column that its Frmat"), (6, "5", "Sex must be one of")],
)  # fmt: skip
def test_a_faulty_row_is_named_by_its_line_in_the_whole_file(column, value, message):
    rows = who_deaths("4280") + who_deaths()[1:]
    line = len(who_deaths()) + 1
    rows[line - 1][column] = value
    with pytest.raises(mn.MortnetError, match=f"deaths, line {line}: {re.escape(message)}"):
        read(rows, country=4290)


def test_repeated_rows_and_causes_above_their_total_are_refused():
    rows = who_deaths()
    with pytest.raises(mn.MortnetError, match="two rows for year 1995, male B00"):
        read([*rows, rows[1]])
    with pytest.raises(mn.MortnetError, match="more than the total in 1995"):
        read([*rows, [*rows[1][:5], "B31", *rows[1][6:]]])


@pytest.mark.may_warn("exposure_derived")
def test_the_portal_s_overlapping_causes_are_refused_and_a_part_of_them_is_told():
    with pytest.raises(mn.MortnetError, match="its causes overlap"):
        mn.read(save("export", samples.portal((*samples.CAUSES, "malignant"))))
    with pytest.warns(mn.MortnetWarning, match="% of all deaths"):
        mn.read(save("export", samples.portal(samples.CAUSES[:2])))


@pytest.mark.parametrize("sex", ["male", pytest.param("female", marks=pytest.mark.slow)])
def test_the_swedish_bulk_files_give_the_known_table(shared, sex):
    folder = shared / "data/layouts/who_bulk"
    data = mn.read([*folder.glob("*_sweden")], folder / "mort_pop.zip", sex=sex)
    known = pd.read_csv(shared / f"data/causes/who_swe_{sex}.csv")
    # That table leaves AIDS, the codes B184 and B185 of ICD-9, among the other causes.
    rows = pd.read_csv(folder / "Morticd9_sweden", dtype={"Cause": str})
    rows = rows[rows["Cause"].isin(["B184", "B185"]) & (rows["Sex"] == 1 + (sex == "female"))]
    by_year = rows.groupby("Year")[[f"Deaths{number}" for number in range(2, 26)]].sum()
    aids = np.add.reduceat(by_year.to_numpy(int), [samples.WHO_AGES.index(age) for age in data.ages], axis=1)
    for cause, sign in (("infectious", 1), ("other", -1)):
        known.loc[known["year"].isin(by_year.index) & (known["cause"] == cause), "deaths"] += (
            sign * aids.ravel()
        )
    pd.testing.assert_frame_equal(data.to_frame(), known, check_dtype=False)
    if sex == "male":
        young = data.select(ages=(25, 49), years=(1995, 1997))
        assert deaths_of(young, "infectious").sum(0).tolist() == [114, 97, 46]
    assert data.icd_revisions == (1969, 1987, 1997)


def test_a_zipped_part_gives_the_sums_that_pandas_makes(shared):
    file = shared / "data/layouts/who_bulk/morticd10_part6.zip"
    rows = pd.read_csv(file, dtype={"Cause": str, "List": str, "SubDiv": str}).query(
        "Country == 4290 and Sex == 2"
    )
    data = mn.read(file, country="Sweden", sex="female", causes="cae")
    infections = rows[rows["Cause"].str.match(r"[AB]\d")].groupby("Year")["Deaths1"].sum()
    np.testing.assert_allclose(deaths_of(data, "infectious").sum(0), infections)
    np.testing.assert_allclose(data.deaths.sum((0, 1)), rows.query("Cause == 'AAA'")["Deaths1"])


@pytest.mark.may_warn("ages_joined", "exposure_derived", "unknown_ages")
def test_the_portal_s_rates_and_its_population_file_give_the_same_data(shared):
    deaths, people = sorted((shared / "data/layouts/who_portal").iterdir())
    alone, both = (mn.read(deaths, second, sex="male") for second in (None, people))
    np.testing.assert_allclose(alone.exposure, both.exposure, rtol=1e-7)
    totals = pd.read_csv(deaths, skiprows=7, index_col=False).query(
        "Sex == 'Male' and `Age Group` == '[All]'"
    )
    np.testing.assert_allclose(both.deaths.sum(1), totals.pivot_table("Number", "Indicator Name", "Year"))


def read_codes(name, codes, **options):
    """One simulated year, with so many deaths at each age."""
    rows = [
        ["4290", "", "", "1995", name, code, "1", "02", *samples.who_counts(np.full(len(samples.AGES), n), 2)]
        for code, n in codes.items()
    ]
    data = read([who_deaths()[0], *rows], **options)
    return dict(zip(data.causes, data.deaths[:, 0, 0], strict=True))


@pytest.mark.may_warn("causes_total")
def test_aids_is_infectious_in_icd_9_unless_its_item_is_named():
    codes = {"B00": 60.0, "B01": 5.0, "B18": 20.0, "B181": 9.0, "B184": 7.0, "B185": 1.0}
    assert read_codes("09B", codes) == {"infectious": 13, "other": 47}
    assert read_codes("09B", codes, causes="chapters") == {"infectious": 13, "endocrine": 12, "other": 35}
    assert read_codes("09B", codes, causes={"mine": "09B:B18"}) == {"mine": 20, "other": 40}


@pytest.mark.may_warn("causes_total")
@pytest.mark.parametrize(
    ("name", "total", "accident", "suicide"),
    [("07A", "A000", "A147", "A148"), ("08A", "A000", "A146", "A147"), ("09B", "B00", "B53", "B54")],
)
def test_subtotals_of_external_causes_are_counted_once(name, total, accident, suicide):
    counts = {"CH17": 30.0, "S47": 20.0, accident: 20.0, suicide: 10.0}
    for codes in (
        ["CH17"],
        ["CH17", "S47"],
        ["S47", suicide],
        ["CH17", suicide],
        ["S47", accident, suicide],
        counts,
    ):
        given = {total: 100.0} | {code: counts[code] for code in codes}
        assert read_codes(name, given) == {"external": 30, "other": 70}
    with pytest.warns(mn.MortnetWarning, match="CH17 replaces absent items"):
        read_codes(name, {total: 100.0, "CH17": 30.0})
