from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn


def write_hmd(name, value, years=("2000", "2001", "2002"), total=lambda female, male: female + male):
    lines = ["Nowhere, simulated", "", "  Year   Age   Female   Male   Total"]
    for year in years:
        lines += [
            f"  {year}  {age}  {value}  {2 * value}  {total(value, 2 * value)}"
            for age in ("0", "1-4", "5-79")
        ]
        lines.append(f"  {year}  80+  {value}  .  {value}")
    Path(name).write_text("\r\n".join(lines))


def test_hmd_exposures_are_found_beside_the_deaths():
    write_hmd("X.Deaths_1x1.txt", 10)
    write_hmd("X.Exposures_1x1.txt", 1000)
    data = mn.read("X.Deaths_1x1.txt", sex="male")
    np.testing.assert_array_equal(data.rates[0, :, 0], [0.01, 0.01, 0.01, np.nan])
    assert (data.causes, data.sex, data.age_widths.tolist()) == (("all",), "male", [1, 4, 75, np.inf])
    with pytest.raises(mn.MortnetError, match=r"data\.sex"):
        mn.read("X.Deaths_1x1.txt")
    with pytest.raises(mn.MortnetError, match="swapped"):
        mn.read("X.Exposures_1x1.txt", "X.Deaths_1x1.txt", sex="male")


def test_hmd_rates_are_known_by_their_numbers_and_periods_keep_their_step():
    write_hmd(
        "file.txt", 0.01, ("1933-1934", "1935-1939", "1940-1944"), lambda female, male: (female + male) / 2
    )
    with pytest.warns(mn.MortnetWarning, match="period from 1933 is shorter"):
        data = mn.read("file.txt", sex="female")
    assert (data.deaths, data.years.tolist(), data.year_step) == (None, [1933, 1935, 1940], 5)


def test_hcd_totals_and_overlapping_ages_are_not_counted_twice():
    rows = [
        f"X,{year},{sex},short,{agf},{cause},{7 * n},{n},{2 * n},{4 * n},{3 * n},{n if agf == 2 else '.'}"
        for year, agf in ((2000, 1), (2001, 2))
        for sex in (1, 2, 3)
        for cause, n in ((0, 3 * sex), (2, sex), (16, 2 * sex))
    ]
    Path("X_d_short_idr.csv").write_text(
        "\n".join(["country,year,sex,list,agf,cause,total,d0,d1,d85p,d85,d90p", *rows])
    )
    rows = [f"X,{year},2,1,300,100,100,100" for year in (2000, 2001)]
    Path("X_e.csv").write_text("\n".join(["country,year,sex,agf,total,e0,e1,e85p", *rows]))
    data = mn.read("X_d_short_idr.csv", sex="female")
    assert (data.causes, data.ages.tolist(), data.notes) == (("external", "neoplasms"), [0, 1, 85], ())
    assert data.deaths[:, :, 1].tolist() == [[4, 8, 16], [2, 4, 8]]


@pytest.mark.parametrize("sex", ["male", "female"])
@pytest.mark.parametrize(
    ("country", "second", "within"), [("USA", "USA_e.csv", 1e-12), ("JPN", "JPN_m_short_idr.csv", 0.008)]
)
def test_hcd_files_give_the_known_tables(shared, sex, country, second, within):
    folder = shared / "data/layouts/hcd"
    table = mn.read(folder / f"{country}_d_short_idr.csv", folder / second, sex=sex).to_frame()
    known = pd.read_csv(shared / f"data/causes/hcd_{country.lower()}_{sex}.csv")
    pd.testing.assert_frame_equal(table.drop(columns="exposure"), known.drop(columns="exposure"))
    np.testing.assert_allclose(table["exposure"], known["exposure"], rtol=within)


@pytest.mark.parametrize(
    ("file", "column"),
    [
        ("AUS.Mx_1x1", "Male"),
        ("JMD_Japan.Deaths_1x1", "Male"),
        ("USA.Deaths_5x1", "Male"),
        ("USA.Deaths_5x5", "Male"),
        ("USA.mltper_5x1", "mx"),
    ],
)
def test_hmd_files_give_the_numbers_that_pandas_reads(shared, file, column):
    path = shared / f"data/layouts/hmd/{file}.txt"
    data = mn.read(path, sex="male")
    expected = pd.read_csv(path, skiprows=2, sep=r"\s+", na_values=".")[column]
    np.testing.assert_allclose((data.deaths if "Deaths" in file else data.rates)[0].T.ravel(), expected)


def test_an_hmd_file_needs_no_title(shared):
    path = shared / "data/layouts/hmd/LUX.Deaths_1x1.title_removed.txt"
    data = mn.read(path, shared / "data/hmd/LUX/Exposures_1x1.txt", sex="male", years=(1960, 2020))
    assert data.deaths[0, 0, 0] == 100.15


@pytest.mark.parametrize(
    ("file", "reason"), [("cMx_1x1", "cohort"), ("Deaths_lexis", "Lexis"), ("Population", "1 January")]
)
def test_hmd_files_that_are_not_period_tables_are_refused_without_their_name_or_title(shared, file, reason):
    lines = (shared / f"data/layouts/hmd/USA.{file}.txt").read_text().splitlines()
    Path("file.txt").write_text("\n".join(lines[2:]))
    with pytest.raises(mn.MortnetError, match=reason):
        mn.read("file.txt", sex="male")
