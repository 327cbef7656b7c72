"""Forms that publishers' downloads take, written here with made-up numbers."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet import limits
from mortnet.data.readers.formats.archives import BLOCK
from tests.actuarial.inputs.made_up import text, workbook

pytestmark = pytest.mark.may_warn("no_years", "periods", "rows_chosen")


def test_sdmx_may_have_codes_with_names_in_its_headers_and_labels():
    header = (
        "DATAFLOW,MEASURE: Measure,SEX: Sex,AGE: Age,TIME_PERIOD: Time Period,OBS_VALUE,UNIT_MEASURE: Unit"
    )
    rows = [
        f"X:DEATHS(1.0),{measure},1: Males,{age},{year},{count},NUM: Number"
        for measure, count in (("1: Population", 1000), ("4: Deaths", 20))
        for age in ("6574: 65-74", "7599: 75+ years")
        for year in (2018, 2019)
    ]
    data = mn.read(text("sdmx.csv", header, *rows))
    assert (data.sex, data.axes.age_span, data.rates.ravel().tolist()) == ("male", "65-74 to 75+", [0.02] * 4)


def test_a_confidential_cell_of_eurostat_is_missing():
    rows = ["freq,indic_de,sex,age,geo\\TIME_PERIOD\t2018\t2019", "A,DEATHRATE,M,Y60,AA\t0.01\t: @C"]
    rates = mn.read(text("e.tsv", *rows, "A,DEATHRATE,M,Y61,AA\t0.02\t0.03")).rates.ravel()
    np.testing.assert_array_equal(rates, [0.01, np.nan, 0.02, 0.03])


def test_the_corner_of_a_table_names_its_rows():
    rows = [
        ["Deaths by age [demo_magec]"],
        [],
        ["TIME", 2019],
        ["SEX", "Males"],
        [],
        ["GEO/AGE", "60 years", "61 years"],
        ["Aland", 30, 40],
        ["Bland", 50, 60],
    ]
    people = pd.DataFrame({"year": 2019, "age": [60, 61], "exposure": 1000})
    data = mn.read(workbook("old.xlsx", {"Data": rows}), people, country="Bland")
    assert (data.years.tolist(), data.sex, data.deaths.ravel().tolist()) == ([2019], "male", [50, 60])


def test_the_un_s_packages_have_the_sex_in_a_name_and_may_hold_projections():
    wide = [
        "country_code\tcountry\tage\t1990-1995\t1995-2000",
        "9\tAland\t0\t0.02\t0.01",
        "9\tAland\t1\t0.002\t0.001",
    ]
    with pytest.warns(mn.MortnetWarning, match="projections"):
        assert mn.read(text("mxM5.txt", *wide)).sex == "male"
    with pytest.raises(mn.MortnetError, match=r"data.sex=female is not in it"):
        mn.read("mxM5.txt", sex="female")
    long = [f"9,Aland,{year},{age},0.03,0.01,0.02" for year in (2099, 2100) for age in (60, 61)]
    for sex, rate in (("male", 0.03), ("female", 0.01), ("total", 0.02)):
        with pytest.warns(mn.MortnetWarning, match="may go on into its projections"):
            data = mn.read(text("mx1dt.csv", "country_code,name,year,age,mxM,mxF,mxB", *long), sex=sex)
        assert data.rates.ravel().tolist() == [rate] * 4


@pytest.mark.may_warn("projections")
@pytest.mark.parametrize("name", ["wpp.csv", "wpp.csv.gz"])
def test_one_country_is_read_from_a_file_beyond_the_limit_on_files(name, monkeypatch):
    filler = "x" * 2000
    rows = [
        f"{place},Land {place},Medium,{year},Male,{age},0.0{age},{filler}\n"
        for place in range(100, 700)
        for year in (2018, 2019)
        for age in (60, 61)
    ]
    content = "".join(["LocID,Location,Variant,Time,Sex,AgeGrp,mx,Notes\n", *rows]).encode()
    assert len(content) > BLOCK
    Path(name).write_bytes(gzip.compress(content, 1) if name.endswith("gz") else content)
    for limit in ("FILE_SIZE", "TABLE_SIZE"):
        monkeypatch.setattr(limits, limit, limits.Limit(limits.MEGABYTE, "MB"))
    assert mn.read(name, country="Land 699").rates.ravel().tolist() == [0.06, 0.06, 0.061, 0.061]
    with pytest.raises(mn.MortnetError, match=r"more than 1 MB.*; data.country reads one country"):
        mn.read(name)


@pytest.mark.parametrize("label", ["Infant", "In 1st year", "Menores de un año", "under one year"])
def test_infants_have_many_names(label):
    assert mn.read(text("t.csv", "year,age,mx", f"2019,{label},0.004", "2019,1-4,0.0002")).axes.ages == (0, 1)


def test_the_ages_may_stand_after_the_years():
    data = mn.read(text("t.csv", "Death rates", "2018,2019,Age", "0.01,0.02,60", "0.03,0.04,61"))
    assert data.rates[0].tolist() == [[0.01, 0.02], [0.03, 0.04]]


def test_the_unit_years_heads_no_column_of_years():
    header = ["Life tables 2019,,,,", ",Males,,Females,", ",qx,ex,qx,ex", "Age,rate,years,rate,years"]
    file = text("t.csv", *header, "60,0.008,24.0,0.005,28.8", "61,0.009,23.2,0.006,27.9")
    assert mn.read(file, sex="female").qx.ravel().tolist() == [0.005, 0.006]


@pytest.mark.parametrize(
    "title", ["Death rates by generation", "Death rates: age down, year of birth across"]
)
def test_years_of_birth_are_refused_and_a_way_to_count_age_is_not(title):
    rows = ["age,1950,1951", "60,0.01,0.01", "61,0.02,0.02"]
    with pytest.raises(mn.MortnetError, match="years of birth"):
        mn.read(text("t.csv", f'"{title}"', *rows))
    assert mn.read(text("t.csv", "Death rates (by year of birth) by age and year", *rows)).years[0] == 1950


def test_a_table_without_years_is_refused_by_its_headers_and_may_be_given_a_year():
    file = text("t.csv", "idade;vivos;mortes", "0;0;0", "1;0;0", "2;4000;1", "3;4000;2")
    with pytest.raises(mn.MortnetError, match=r"among idade, vivos, mortes.*data\.years=2019"):
        mn.read(file)
    assert mn.read(file, years=2019, columns={"exposure": "vivos"}).deaths.sum() == 3


def test_a_damaged_qx_does_not_stop_the_rates_from_being_read():
    file = text("t.csv", "year;age;mx;qx", "2019;98;0.23;0.21", "2019;99;0.25;0.22", "2019;100+;0.28;100.00")
    with pytest.warns(mn.MortnetWarning, match="so that column is not read"):
        assert mn.read(file, columns={"rate": "mx"}).rates.ravel().tolist() == [0.23, 0.25, 0.28]


@pytest.mark.may_warn("open_qx")
@pytest.mark.parametrize(
    "ages", [["0", "1-4", "5-9", "10-14", "15+"], ["0", "1", "2", "3", "4+"], [*range(80, 101, 5)]]
)
def test_a_life_table_gives_back_the_q_that_was_read_and_says_that_it_is_truncated(ages):
    given = [0.09, 0.2, 0.4, 0.68]
    data = mn.read(pd.DataFrame({"year": 2019, "age": ages, "qx": [*given, 1]}))
    with pytest.warns(mn.MortnetWarning, match="life expectancy is truncated"):
        np.testing.assert_allclose(mn.life_table(data)["q"], given, rtol=1e-9)


def test_regions_1_and_1_point_0_are_two_if_both_have_the_same_cells():
    def regions(*places):
        rows = [f"{name},{year},{age},5,1000" for name, years in places for year in years for age in (60, 61)]
        return mn.read(text("t.csv", "region,year,age,deaths,exposure", *rows), by="region").labels

    assert regions(("1", (2018, 2019)), ("1.0", (2018, 2019))) == (("1",), ("1.0",))
    assert regions(("1", (2018,)), ("1.0", (2019,)), ("2", (2018, 2019))) == (("1",), ("2",))


def test_the_option_table_chooses_among_the_sections_of_data():
    rows = [
        "Death rates",
        "Age,2018,2019",
        "Urban,,",
        "60,0.01,0.02",
        "61,0.03,0.04",
        "Rural,,",
        "60,0.05,0.06",
        "61,0.07,0.08",
    ]
    assert mn.read(text("t.csv", *rows), table="rural").rates.ravel().tolist() == [0.05, 0.06, 0.07, 0.08]
    with pytest.raises(mn.MortnetError, match=r"it holds one table; leave out data.table"):
        mn.read(text("t.csv", *rows[:2], *rows[3:5]), table="rural")
