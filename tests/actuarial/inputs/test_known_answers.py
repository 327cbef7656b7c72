"""Published life tables as base tables, and small cases whose right results were worked out by others."""

from pathlib import Path

import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main

pytestmark = pytest.mark.may_warn("book_sexes", "footer", "rows_chosen", "select_table", "units")


@pytest.fixture
def cases(shared):
    return shared / "cases/tables"


@pytest.mark.parametrize(
    ("file", "year", "options", "q"),
    [
        ("data/layouts/national/PerLifeTables_F_Hist_TR2023.xlsx", 2020, {}, [0.011265]),
        (
            "data/layouts/national/nationallifetables3yearuk.xlsx",
            2017,
            {"sheet": "2016-2018"},
            [0.012206, 0.007995],
        ),
        ("data/layouts/hmd/USA.fltper_1x1.txt", 2015, {}, [0.00967]),
        ("data/layouts/other_formats/t1501.xml", 2007, {}, [0.016723]),
        (
            "cases/tables/08_base_two_sheets.xlsx",
            2015,
            {"sheet": "Manual workers", "where": {"sex": "male"}},
            [0.01449],
        ),
        ("cases/tables/09_xtbml_three_tables.xml", 2015, {"table": "Healthy annuitant"}, [0.01209]),
        ("cases/tables/09b_xtbml_ultimate_with_duration.xml", 2015, {}, [0.01209]),
        ("cases/tables/10_base_life_table_by_sex.csv", 2015, {}, [0.01209, 0.007271]),
        ("cases/tables/10b_base_exported_with_metadata.csv", 2015, {}, [0.01209]),
        (
            "cases/tables/10c_base_other_column_names.csv",
            2015,
            {"columns": {"qx": "graduated"}},
            [0.01209, 0.007271],
        ),
        ("cases/tables/10d_base_zeros_at_unused_ages.csv", 2015, {}, [0.01209]),
    ],
)
def test_a_base_table_has_its_q_at_65(shared, file, year, options, q):
    assert mn.basis(shared / file, year, **options).life_table().query("age == 65")[
        "q"
    ].tolist() == pytest.approx(q)


def test_the_cases_have_their_values(cases):
    def annuity(file, year, *scale, **options):
        return mn.basis(cases / file, 2015, *scale, **options).annuity(65, 0.03, year=year)["value"].item()

    for column, value in (("qx2015", 15.345), ("qy2015", 17.568)):
        assert annuity("01b_base_two_tables.csv", 2015, columns={"qx": column}) == pytest.approx(
            value, abs=5e-4
        )
    assert annuity("base.csv", 2020, cases / "01c_scale_in_per_cent.csv") == pytest.approx(15.575, abs=5e-4)
    book = cases / "11_book_other_column_names.csv"
    value = mn.basis(cases / "base.csv", 2015).portfolio(
        book, 0.03, 2020, columns={"amount": "Yearly annuity"}
    )
    assert round(value["value"].item()) == 254_669


@pytest.mark.usefixtures("undrawn_charts")
def test_the_command_values_women_on_qy_and_opens_a_standard_s_last_age(cases):
    keys = [f"base_table.path={cases}/01_base_qx_qy.csv", "base_table.year=2015", "annuity.age=65"]
    keys += ["annuity.interest=0.03", f"standard={cases}/02_standard_first_ages.csv"]
    assert main([f"{cases}/nation.csv", "data.sex=female", "model=lc", "paths=20", *keys]) == 0
    assert pd.read_csv("results/annuity.csv")["value"][0] == pytest.approx(18.475, abs=5e-4)
    assert pd.read_csv("results/standardised.csv")["rate"][0] == pytest.approx(0.019733, abs=5e-7)


@pytest.mark.usefixtures("undrawn_charts")
def test_the_report_of_both_sexes_has_the_ages_of_the_base_table(cases):
    pd.read_csv(cases / "01_base_qx_qy.csv")[2:].to_csv("base.csv", index=False)
    keys = ["base_table.path=base.csv", "base_table.year=2015"]
    assert main([f"{cases}/nation.csv", "data.by=sex", "model=lc", "paths=20", *keys]) == 0
    assert "Fitted at 62, last year of data" in Path("results/report.html").read_text()


@pytest.mark.may_warn("causes_total", "exposure_derived")
@pytest.mark.parametrize(
    ("files", "sex", "deaths"),
    [
        (["04_gbd_parent_and_children.csv"], "male", 25_596),
        (["06_sdmx_codes_and_names.csv"], "male", 25_611),
        (["07_deaths_with_notes.csv", "07_population_with_notes.csv"], "male", 22_877),
        (["17_deaths_labels_once.xlsx", "17_population.csv"], "female", 7_408),
    ],
)
def test_the_cases_have_their_deaths(cases, files, sex, deaths):
    assert mn.read(*(cases / name for name in files), sex=sex).deaths.sum() == deaths
