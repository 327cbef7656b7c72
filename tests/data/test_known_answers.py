"""Files as the offices published them, against the figures that they state; and small cases of each fault."""

import numpy as np
import pytest

import mortnet as mn

pytestmark = pytest.mark.may_warn("dash", "exposure_derived", "periods")

DESTATIS = "national/destatis_12613-0003_deaths.csv national/destatis_12411-0005_population.csv"
EUROSTAT = "07_eurostat_deaths.tsv 07_eurostat_population.tsv"


def read(folder, files, **options):
    return mn.read(*(folder / name for name in files.split()), **options)


@pytest.mark.may_warn("ages_joined", "encoding", "footer")
@pytest.mark.parametrize(
    ("files", "options", "deaths", "exposure"),
    [(DESTATIS, {"sex": "total", "years": 2019, "population_at": "middle"}, 939_520, 83_166_711),
     # The mean of 83,019,213 and 83,166,711.
     (DESTATIS, {"sex": "total", "years": 2019}, 939_520, 83_092_962),
     ("national/scb_deaths.csv national/scb_population.csv", {"sex": "male", "years": 2022},
      47_502, 5_298_324),
     ("other_formats/EWMaleData.rda", {"years": 2011}, 234_229, 27_573_708),
     ("cdc_wonder/by_race_tidied.tsv", {"sex": "male", "years": 2019, "where": {"Race": "White"}},
      23_297, None)],
)  # fmt: skip
def test_published_counts_add_up_to_their_stated_totals(shared, files, options, deaths, exposure):
    data = read(shared / "data/layouts", files, **options)
    assert round(data.deaths.sum()) == deaths
    assert exposure in (None, round(data.exposure.sum()))


@pytest.mark.may_warn("ages_joined", "footer", "sex_assumed")
def test_destatis_s_male_deaths_are_not_set_against_its_population_of_both_sexes(shared):
    with pytest.raises(
        mn.MortnetError, match=r"population\.csv: data\.sex=male is not in it; it holds total"
    ):
        read(shared / "data/layouts", DESTATIS, sex="male")
    people = mn.simulate().select(years=2019).to_frame()[["year", "age", "exposure"]].drop_duplicates()
    data = mn.read(shared / "data/layouts" / DESTATIS.split()[0], people, sex="male", years=2019, per=1)
    assert data.deaths.sum() == pytest.approx(465_885)


@pytest.mark.may_warn("projections")
@pytest.mark.parametrize(
    ("file", "options", "array", "age", "value"),
    [("national/PerLifeTables_F_Hist_TR2023.xlsx", {"years": 2020}, "qx", 65, 0.011265),
     ("un_wpp/mxM.txt.gz", {"years": 2015, "country": "Kenya"}, "rates", 0, 0.04206836),
     ("other_formats/t1501.xml", {"years": 2007}, "qx", 65, 0.016723)],
)  # fmt: skip
def test_published_rates_are_read_to_the_last_digit(shared, file, options, array, age, value):
    assert getattr(read(shared / "data/layouts", file, **options), array).ravel()[age].round(8) == value


def test_ons_s_sheets_are_joined_by_their_middle_years_and_give_its_life_expectancy(shared):
    data = read(shared / "data/layouts", "national/nationallifetables3yearuk.xlsx", sex="male")
    assert (data.years.tolist(), data.rates[0, 0, -2]) == ([*range(1981, 2019)], 0.00421)
    assert mn.life_table(data, 2017)["e"].iloc[0] == pytest.approx(79.25, abs=0.005)


def test_exposures_from_hmd_s_populations_are_near_its_own(shared):
    folder = shared / "data/layouts/hmd"
    ours, theirs = (
        read(folder, f"USA.Deaths_5x1.txt {people}", sex="male", ages=(1, 80)).exposure
        for people in ("USA.Population.txt", "USA.Exposures_5x1.txt")
    )
    assert np.abs(ours / theirs - 1).mean() < 0.002


@pytest.mark.may_warn("age_format", "marks", "projections", "sexes_summed", "totals_left_out", "units")
@pytest.mark.parametrize(
    ("files", "options", "ages", "first_rate", "deaths"),
    [("01b_life_table_commutation.csv", {}, "0 to 4", 0.0050125, None),
     ("06_wpp_mxM.txt", {"country": "Aland"}, "0 to 10-14", 0.03, None),
     (EUROSTAT, {"sex": "male", "country": "AA"}, "0 to 3+", 0.004, 948),
     ("07b_sdmx_deaths.csv 07b_sdmx_population.csv", {"columns": {"year": "TIME_PERIOD",
      "deaths": "OBS_VALUE"}}, "0 to 3+", 0.004, 948),
     ("08_two_races.csv", {"where": {"Race": "Group A"}}, "65-74 to 75-84", 0.01, 3400),
     ("08b_empty_sex_column.csv", {}, "65-74 to 75-84", 0.01, 3400),
     ("08c_male_female_only.csv", {"sex": "total", "ages": 65}, "65-74 to 65-74", 0.01, 1800),
     ("09_german_deaths.csv 09_german_population.csv", {"sex": "male"}, "0 to 2+", 0.004, 943),
     ("10_statcan.csv", {}, "0 to 5+", 0.0042, None),
     ("10c_census_qx.csv", {}, "0 to 2", 0.008 / 0.996, None),
     ("10d_rates_flagged_year.csv", {}, "60 to 61", 0.009, None),
     ("11_sheet_per_year.xlsx", {"sex": "male"}, "0 to 2", 0.004, None),
     ("13_hmd_country.zip", {"sex": "male"}, "107 to 110+", 4 / 9, 8),
     ("14_who_format_NS.csv 14_pop.csv", {"sex": "male", "country": 9999}, "0 to 90+", 0.0005, 175),
     ("15_gbd.csv", {}, "60-64 to 65-69", 0.0006, 780),
     ("16_stmomo.rda", {}, "60 to 61", 80 / 9000, 170),
     ("16_table.dta", {}, "60 to 61", 80 / 9000, 170)],
)  # fmt: skip
def test_each_case_is_read(shared, files, options, ages, first_rate, deaths):
    data = read(shared / "cases", files, **options)
    assert (data.axes.age_span, data.rates[0, 0, 0]) == (ages, pytest.approx(first_rate, rel=1e-5))
    assert deaths == (None if data.deaths is None else data.deaths[..., 0].sum())


@pytest.mark.parametrize(
    ("file", "reason"),
    [
        ("10b_scale_first_age.csv", "changes in mortality"),
        ("10e_wonder_no_age.txt", "add Year and an age group"),
    ],
)
def test_a_case_without_deaths_by_age_and_year_is_refused_with_the_reason(shared, file, reason):
    with pytest.raises(mn.MortnetError, match=reason):
        read(shared / "cases", file)
