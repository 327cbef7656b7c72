"""The described layouts, on simulated numbers in each publisher's headers and codes."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pytest

import mortnet as mn
from mortnet.data.readers.layouts.publishers import LAYOUTS
from tests.data.offices import save_sheets
from tests.support import ROOT

pytestmark = pytest.mark.may_warn("exposure_derived", "rows_chosen")

YEARS = (2018, 2019)


def saved(name, header, rows):
    Path(name).write_text("\n".join([header, *rows]), encoding="utf-8")
    return name


def eurostat(name, dimensions, rows):
    lines = ["\t".join([labels, *(f"{value} " for value in values)]) for labels, *values in rows]
    return saved(name, f"{dimensions},geo\\TIME_PERIOD\t2017 \t2018 \t2019 ", lines)


def eurostat_people():
    ages = ("Y_LT1", "Y1", "Y2", "Y_OPEN")
    return eurostat(
        "demo_pjan.tsv", "freq,unit,age,sex", [(f"A,NR,{age},M,AT", 800, 1000, 1400) for age in ages]
    )


@pytest.mark.may_warn("ages_joined", "marks")
def test_eurostat_s_open_age_begins_after_each_year_s_last_age():
    rows = [("Y_LT1", ":", 4, 5), ("Y1", ":", 1, 2), ("Y2", ":", ":", "3 p"), ("Y_OPEN", ":", 30, 40)]
    deaths = eurostat("demo_magec.tsv", "freq,unit,sex,age", [(f"A,NR,M,{age},AT", *n) for age, *n in rows])
    data = mn.read(deaths, eurostat_people())
    assert (data.years.tolist(), data.deaths[0].tolist()) == ([2018, 2019], [[4, 5], [1, 2], [30, 43]])
    assert data.exposure.tolist() == [[1200, 1400], [1200, 1400], [2400, 2800]]


def test_eurostat_s_life_table_is_read_by_its_rates():
    functions = {"DEATHRATE": 0.01, "PROBDEATH": 0.0099, "SURVIVORS": 99000, "LIFEXP": 70}
    rows = [(f"A,{name},F,{age},AT", v, v, v) for name, v in functions.items() for age in ("Y_LT1", "Y_GE1")]
    data = mn.read(eurostat("t.tsv", "freq,indic_de,sex,age", rows))
    assert (data.sex, data.deaths, set(data.rates.flat), set(data.qx.flat)) == (
        "female",
        None,
        {0.01},
        {0.0099},
    )


def test_of_eurostat_s_tree_of_causes_the_chapters_of_residents_are_read():
    chapters = ["A_B", "C00-D48", "D50-D89", "E", "F", "G_H", "I", "J", "K", "L", "M", "N", "R", "V01-Y89"]
    causes = dict.fromkeys(chapters, 2) | {"A-R_V-Y": 28, "C": 1, "I21_I22": 1, "ACC": 1}
    rows = [
        (f"A,NR,M,{age},{cause},{who},AT", *[count * times] * 3)
        for age in ("Y_LT1", "Y_GE1")
        for cause, count in causes.items()
        for who, times in (("TOT_IN", 2), ("TOT_RESID", 1))
    ]
    data = mn.read(
        eurostat("t.tsv", "freq,unit,sex,age,icd10,resid", rows), eurostat_people(), causes="adapt"
    )
    assert (data.deaths[:, 0, 0].sum(), data.deaths[data.causes.index("circulatory"), 0, 0]) == (28, 2)


@pytest.mark.may_warn("places_differ")
@pytest.mark.parametrize(
    ("header", "row"),
    [("DATAFLOW,freq,unit,sex,age,geo,TIME_PERIOD,OBS_VALUE",
      "E:DEMO_MAGEC,A:Annual,NR:Number,M:Males,{0}:{1},AT:Austria,{2},5"),
     ("STRUCTURE_ID,sex,Sex,age,Age class,geo,TIME_PERIOD,Time,OBS_VALUE,Observation value",
      "E:DEMO_MAGEC,M,Males,{0},{1},AT,{2},,5,")],
)  # fmt: skip
def test_sdmx_is_read_with_its_labels_beside_its_codes(header, row):
    ages = {"Y_LT1": "Less than 1 year", "Y_OPEN": "Open-ended age class"}
    deaths = saved("t.csv", header, [row.format(*age, year) for age in ages.items() for year in YEARS])
    data = mn.read(deaths, eurostat_people(), country="AT")
    assert (data.sex, data.rates[0, :, 0].tolist()) == ("male", [5 / 1200, 5 / 3600])


def test_other_sdmx_files_say_their_measure_in_a_column():
    header = "REF_AREA,MEASURE,Measure,AGE,Age,TIME_PERIOD,Time period,OBS_VALUE,Observation value"
    rows = ["AUT,X1,Deaths,Y60,60 years,2019,,9,", "AUT,X2,Population,Y60,60 years,2019,,900,"]
    assert mn.read(saved("t.csv", header, rows), country="AUT").rates.item() == 0.01


def wpp(name, measure, size, places=("Kenya",)):
    header = f"LocID,ISO3_code,Location,Variant,Time,AgeGrp,{measure}Male,{measure}Female,{measure}Total"
    rows = [
        f"{n},{place[:3].upper()},{place},{variant},{year},{age},{size * k},{2 * size * k},{3 * size * k}"
        for n, place in enumerate(places, 404)
        for k, variant in enumerate(("Medium", "High"), 1)
        for year in YEARS
        for age in (60, 61)
    ]
    return saved(name, header, rows)


@pytest.mark.may_warn("projections", "units")
def test_the_un_s_counts_are_thousands_of_the_medium_variant():
    data = mn.read(wpp("d.csv", "Death", 0.5), wpp("e.csv", "Pop", 50), sex="female", country="KEN")
    assert (set(data.deaths.flat), set(data.exposure.flat)) == ({1000}, {100_000})


@pytest.mark.may_warn("projections", "units")
def test_of_a_file_of_all_countries_only_one_counts_towards_the_limits(monkeypatch):
    lines = Path(wpp("d.csv", "Death", 0.5, ("Togo", "Kenya"))).read_text().splitlines()
    other = f"{lines[1]}\n" * 110_000
    Path("d.gz").write_bytes(gzip.compress("\n".join([lines[0], other + lines[9], *lines[10:]]).encode(), 1))
    monkeypatch.setattr("mortnet.limits.LINES", mn.limits.Limit(1000, "lines"))
    assert set(mn.read("d.gz", wpp("e.csv", "Pop", 50), sex="male", country="Kenya").deaths.flat) == {500}
    Path("d.gz").write_bytes(
        gzip.compress(f"{lines[0]}\n{other}{lines[9].replace('2018', 'x')}\n{lines[10]}".encode(), 1)
    )
    with pytest.raises(mn.MortnetError, match="line 110002: 'x' is not a year"):
        mn.read("d.gz", sex="male", country="Kenya")


@pytest.mark.may_warn("projections")
def test_of_the_un_s_workbook_the_estimates_are_read():
    header = ["Index", "Variant", "Region, subregion, country or area *", "Location code", "Year", 0, "1+"]
    sheets = {
        sheet: [
            ["Male central death rates"],
            header,
            *([1, sheet, "Kenya", 404, y + later, 0.04, 0.01] for y in YEARS),
        ]
        for sheet, later in (("Estimates", 0), ("Medium variant", 10))
    }
    data = mn.read(save_sheets(sheets, "t.xlsx"), country=404)
    assert (data.sex, data.years.tolist(), data.rates[0, :, 0].tolist()) == ("male", [*YEARS], [0.04, 0.01])


def gbd(measures=("Deaths", "DALYs")):
    ages = {
        "<28 days": 1e3,
        "1-5 months": 4e3,
        "6-11 months": 5e3,
        "12-23 months": 1e4,
        "2-4 years": 3e4,
        "<5 years": 5e4,
    }
    rows = [
        f"1,{measure},China,Male,{age},{cause},{metric},{year},{value},0,0"
        for measure in measures
        for age, people in ages.items()
        for cause, count in (("Falls", 0), ("Stroke", 40 if age == "<5 years" else 8))
        for metric, value in (("Number", count), ("Percent", 0.5), ("Rate", 1e5 * count / people))
        for year in YEARS
    ]
    return saved(
        "t.csv",
        "measure_id,measure_name,location_name,sex_name,age_name,cause_name,metric_name,year,val,upper,lower",
        rows,
    )


@pytest.mark.may_warn("ages_joined")
def test_gbd_s_zip_gives_deaths_and_their_exposures_in_whole_years_of_age():
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write(gbd())
        archive.writestr("citation.txt", "Simulated")
    data = mn.read("t.zip")
    assert (data.ages.tolist(), data.deaths[:, :, 0].tolist()) == ([0, 1, 2], [[0, 0, 0], [24, 8, 8]])
    np.testing.assert_allclose(data.exposure[:, 0], [1e4, 1e4, 3e4])


def test_gbd_s_other_measures_are_not_taken_for_deaths():
    with pytest.raises(mn.MortnetError, match="its measure_name is DALYs, and not Deaths"):
        mn.read(gbd(["DALYs"]))


def test_the_flat_files_of_destatis_are_read_in_their_old_and_new_form():
    old = "Statistik_Code;Zeit;1_Merkmal_Label;1_Auspraegung_Label;BEV002__Gestorbene__Anzahl"
    new = "statistics_code;time;1_variable_label;1_variable_attribute_label;value;value_variable_label"
    deaths = saved("a.csv", old, ["12613;2019;Altersjahre;60-Jährige;11"])
    rows = [
        f"12411;{year}-12-31;Altersjahre;60-Jährige;{n};Bevölkerungsstand"
        for year, n in zip(YEARS, (1000, 1200), strict=True)
    ]
    data = mn.read(deaths, saved("b.csv", new, rows))
    assert (data.sex, data.rates.item()) == ("total", 0.01)


def test_the_deaths_of_a_life_table_in_long_form_are_not_counts():
    functions = {"Number of survivors at age x (lx)": 99000, "Deaths": 400, "Death probability (qx)": 0.004}
    rows = [f'2019,"Canada, total",1,0 years,Males,{name},{value}' for name, value in functions.items()]
    data = mn.read(saved("t.csv", "REF_DATE,GEO,DGUID,Age group,Sex,Element,VALUE", rows), country="Canada")
    assert (data.deaths, data.qx.item()) == (None, 0.004)


def test_who_s_life_tables_are_read_in_their_old_and_new_form():
    functions = {"nMx - age-specific death rate": 0.01, "lx - number of people left alive at age x": 99000}
    old = [f"{name},&lt;1 year,{v},{2 * v},{3 * v},{4 * v}" for name, v in functions.items()]
    data = mn.read(
        saved("a.csv", ",,2019,2019,2018,2018\nIndicator,Age Group,Male,Female,Male,Female", old),
        sex="female",
    )
    assert data.rates.ravel().tolist() == [0.04, 0.02]
    new = [f"{name},KEN,Kenya,2019,Male,<1 year,{v},0" for name, v in functions.items()]
    header = "Indicator,SpatialDimValueCode,Location,Period,Dim1,Dim2,FactValueNumeric,Value"
    assert mn.read(saved("b.csv", header, new), country="KEN").rates.item() == 0.01


@pytest.mark.may_warn("ages_joined", "units")
def test_who_s_estimates_are_read_by_their_lettered_groups_of_causes():
    def sheet(year):
        return [
            ["Global Health Estimates 2021: Estimated deaths by cause"],
            ["", "", "", "", "Sex", "Both sexes", "Male", "", "", "Female", "", ""],
            ["", "", "", "", "Age group", "Total (all ages)", *["0-28 days", "1-59 months", "5+"] * 2],
            ["Population (thousands)", "", "", "", "", 200, *[1, 9, 90] * 2],
            ["Code", "Cause of death"],
            [0, "", "All Causes", "", "", 60, *[year - 2008] * 6],
            [10, "I.", "Communicable", "", "", 60, *[year - 2008] * 6],
            [20, "", "A.", "Infectious", "", 36, *[6] * 6],
            [30, "", "", "1.", "Tuberculosis", 6, *[1] * 6],
            [380, "", "B.", "Respiratory", "", 24, *[year - 2014] * 6],
        ]

    data = mn.read(save_sheets({f"Global {year}": sheet(year) for year in YEARS}, "t.xlsx"), sex="male")
    assert (data.causes, data.exposure[:, 0].tolist()) == (("Infectious", "Respiratory"), [1e4, 9e4])
    assert data.deaths.tolist() == [[[12, 12], [6, 6]], [[8, 10], [4, 5]]]


def test_the_manual_names_every_layout():
    manual = (ROOT / "docs/data.md").read_text()
    assert [name for name in LAYOUTS if f"`{name}`" not in manual] == []
