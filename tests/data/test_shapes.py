"""Headers of several rows, marks beside numbers, and tables that hold no deaths by age and year."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.data.offices import save_sheets


def read(text, name="t.csv", **options):
    Path(name).write_text(text, encoding="utf-8")
    return mn.read(name, **options)


BODY = "2018,60,80,9000,60,9100\n2019,60,81,9000,61,9100\n"


@pytest.mark.parametrize(
    "header",
    [",,Males,,Females,\nYear,Age,Deaths,Population,Deaths,Population",
     ",,,Males,,Females\nYear,Age,Deaths,Population,Deaths,Population",
     "Year,Age,Males,,Females,\n,,Deaths,Population,Deaths,Population",
     "Year,Age,Deaths,Population,Deaths,Population\n,,M,M,F,F",
     "year,age,deaths_m,pop_m,deaths_f,pop_f", "Time,Age,DeathMale,PopMale,DeathFemale,PopFemale",
     "Jahr,Alter,Gestorbene männlich,Einwohner männlich,Gestorbene weiblich,Einwohner weiblich"],
)  # fmt: skip
def test_sexes_side_by_side_are_told_apart(header):
    data = read(f"{header}\n{BODY}", sex="female")
    assert (data.deaths.ravel().tolist(), data.exposure.ravel().tolist()) == ([60, 61], [9100, 9100])


def test_a_frame_may_have_several_levels_of_columns():
    columns = pd.MultiIndex.from_product([["Male", "Female"], [2018, 2019]])
    frame = pd.DataFrame([[0.01, 0.02, 0.03, 0.04]], pd.Index([60], name="age"), columns)
    assert mn.read(frame, sex="female", measure="rate").rates.ravel().tolist() == [0.03, 0.04]


@pytest.mark.may_warn("units")
def test_a_row_of_units_is_applied():
    assert read("Year,Age,Deaths,Population\n,years,number,thousands\n2018,60,80,9\n").exposure.item() == 9000


def test_any_other_row_of_the_header_can_be_chosen_from():
    text = "Death rates\nRegion,North,,South,\nage,2018,2019,2018,2019\n60,0.01,0.02,0.03,0.04\n"
    with pytest.raises(mn.MortnetError, match=r"differ in the column 'Region' \(North, South\)"):
        read(text)
    assert read(text, where={"Region": "South"}).rates.ravel().tolist() == [0.03, 0.04]


@pytest.mark.may_warn("rows_chosen")
def test_columns_by_sex_beside_the_total_leave_the_total_as_the_default():
    text = "year,age,deaths,exposure,deaths_male,exposure_male\n2018,60,9,900,5,400\n"
    assert (read(text).deaths.item(), read(text, sex="male").deaths.item()) == (9, 5)


def test_blocks_whose_ages_differ_are_refused():
    with pytest.raises(mn.MortnetError, match="line 5: its blocks are not for the same age"):
        read("Table 2018\nMales,,Females,\nage,qx,age,qx\n60,0.01,60,0.01\n61,0.02,62,0.02\n", sex="male")


@pytest.mark.may_warn("dash")
def test_flags_are_passed_over_and_told_but_a_unit_is_no_flag():
    text = "year,age,deaths,exposure\n2018,60,5 bp,900*\n2018,61,: c,900\n2018,62,-,900\n2019,60,-,900\n"
    with pytest.warns(mn.MortnetWarning, match=r"passed over the marks \*, bp on 2 numbers"):
        data = read(text)
    np.testing.assert_array_equal(data.deaths[0], [[5, np.nan], [np.nan, np.nan], [0, np.nan]])
    with pytest.raises(mn.MortnetError, match="'900k' in the column exposure is not a number"):
        read(text.replace("900*", "900k"))


@pytest.mark.may_warn("no_years")
def test_files_of_one_year_each_are_joined_by_the_years_in_their_names():
    for year in (2018, 2019):
        Path(f"deaths_{year}.csv").write_text(f"age,deaths,population\n60,{year - 2000},900\n")
    assert mn.read(["deaths_2019.csv", "deaths_2018.csv"]).deaths.ravel().tolist() == [18, 19]


@pytest.mark.may_warn("sexes_summed")
def test_sheets_of_each_sex_give_their_total():
    sheets = {
        f"{sex} {measure}": [["age", 2018, 2019], [60, n * size, n * size]]
        for n, sex in enumerate(("Male", "Female"), 1)
        for measure, size in (("deaths", 10), ("population", 1000))
    }
    data = mn.read(save_sheets(sheets, "book.xlsx"), sex="total")
    assert (data.deaths.ravel().tolist(), data.exposure.ravel().tolist()) == ([30, 30], [3000, 3000])


def test_a_fault_in_joined_sheets_is_named_by_its_sheet_and_row():
    sheets = {year: [["age", "qx"], [60, 0.01], [61, q]] for year, q in (("2018", 0.02), ("2019", "oops"))}
    with pytest.raises(mn.MortnetError, match="row 3 of 2019: 'oops'"):
        mn.read(save_sheets(sheets, "book.xlsx"))


@pytest.mark.parametrize(
    ("text", "reason"),
    [("Life expectancy\nage,2018,2019\n0,80.1,80.2\n", "says 'life expectancy' and nothing of deaths"),
     ("year,age,indicator,value\n2018,20,Births,5\n", "its indicator is Births"),
     ("country,year,deaths\nA,2018,5\n", "no header for the age among country, year, deaths"),
     ("age,deaths,exposure\n60,5,900\n", "no header for the year among age, deaths, exposure"),
     ("Country,2018,2019\nAruba,8.1,8.2\n", "no column before them gives the age; it has Aruba"),
     ("year,week,age,deaths\n2018,1,60,5\n2018,2,60,5\n", "also by week"),
     ("a,b\n1,2\n", "found no header.*it begins 'a,b'")],
)  # fmt: skip
def test_a_table_of_something_else_is_refused_with_what_it_holds(text, reason):
    with pytest.raises(mn.MortnetError, match=reason):
        read(text)


def test_a_column_whose_year_is_damaged_is_not_lost_in_silence():
    for header in ("#REF!,2019,2020", "2018,,2020"):
        with pytest.warns(
            mn.MortnetWarning, match=r"under '#REF!' are not read|left out the columns number 3"
        ):
            read(f"Death rates\nage,{header}\n60,0.01,0.02,0.03\n")


@pytest.mark.may_warn("no_years")
def test_the_date_of_an_export_is_not_taken_for_the_year_of_a_table():
    assert read("Exported 2023-01-15\nLife table 2018\nage,qx\n60,0.01\n").years.tolist() == [2018]


def test_an_empty_number_is_not_filled_from_the_row_above_as_a_merged_label_is():
    data = read("year,deaths,exposure,age\n2018,5,900,60\n,,800,61\n")
    np.testing.assert_array_equal(data.deaths.ravel(), [5, np.nan])


@pytest.mark.parametrize("extra", ["male", "persons", "share_female", "pop_male"])
def test_a_further_column_that_names_a_sex_does_not_displace_the_counts(extra):
    assert read(f"year,age,deaths,exposure,{extra}\n2018,60,9,900,1\n").rates.item() == 0.01


@pytest.mark.may_warn("units")
def test_the_per_of_other_languages_makes_no_rate_without_a_number():
    people = pd.DataFrame({"year": [2018, 2019], "age": 60, "exposure": 900})
    assert read("Decessi per età\netà,2018,2019\n60,9,9\n", exposure=people).deaths.sum() == 18
    assert read("Gestorbene je 1000 Einwohner\nAlter,2018,2019\n60,9,9\n").rates.max() == 0.009


@pytest.mark.may_warn("dash", "sex_assumed")
def test_a_dash_under_a_sex_is_zero_in_counts_and_missing_in_rates():
    people = pd.DataFrame({"year": 2018, "age": [60, 61], "exposure": 900})
    text = "Year,Age,Female,Male\n2018,60,{0},{0}\n2018,61,{0},-\n"
    assert read(text.format(9), exposure=people, sex="male").deaths.ravel().tolist() == [9, 0]
    assert read(text.format(0.01), sex="male").missing.ravel().tolist() == [False, True]


def test_a_header_may_hold_a_measure_and_an_age():
    data = read("Year,Deaths 0-4,Deaths 5+,Population 0-4,Population 5+\n2018,1,9,1000,900\n")
    assert (data.ages.tolist(), data.rates.ravel().tolist()) == ([0, 5], [0.001, 0.01])
