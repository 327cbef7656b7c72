from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn

pytestmark = pytest.mark.may_warn("exposure_derived")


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


@pytest.mark.may_warn("periods")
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


def write_causes(listed, code, items):
    """Simulated: item n has n deaths at each age. The exposures have more years and finer ages."""
    counts = {0: sum(range(items + 1))} | {item: item for item in range(1, items + 1)}
    rows = [
        f"X,{year},1,{listed},1,{code.format(item)},{n},{n},{n}"
        for year in (2001, 2002)
        for item, n in counts.items()
    ]
    Path("X_d_idr.csv").write_text("\n".join(["country,year,sex,list,agf,cause,d0,d1,d85p", *rows]))
    rows = [f"{year} {age} 1 {year}0 {year}1" for year in range(2000, 2004) for age in (*range(110), "110+")]
    title = "Nowhere, Exposure to risk (period 1x1)\n\nYear Age Female Male Total"
    Path("Exposures_1x1.txt").write_text("\n".join([title, *rows]))
    return "X_d_idr.csv"


def test_the_current_short_list_is_named_and_takes_hmd_s_exposures_on_its_own_grid():
    with pytest.warns(mn.MortnetWarning, match=r"those of Exposures_1x1\.txt beside it, for Nowhere"):
        data = mn.read(write_causes("short", "S{:03}", 16), sex="male", causes="adapt")
    assert dict(zip(data.causes, data.deaths[:, 0, 0], strict=True)) == {
        "cancer": 2, "circulatory": 24, "external": 16, "infectious": 1, "other": 72, "respiratory": 21,
    }  # fmt: skip
    np.testing.assert_array_equal(data.exposure, np.outer([1, 84, 26], [20010, 20020]))
    Path("Exposures_1x1.txt").rename("X.Exposures_1x1.txt")
    assert mn.read("X_d_idr.csv", sex="male").notes == ()


@pytest.mark.parametrize(
    ("listed", "code", "items"),
    [("interm", "I{:03}", 56), ("interm", "I{:03}", 103), ("long", "L{:03}", 200), ("interm", "{}", 104),
     ("interm", "{}", 56), ("short", "S{:03}", 17), ("short", "{}", 12)],
)  # fmt: skip
def test_an_unknown_list_keeps_its_codes_and_is_grouped_by_them_alone(listed, code, items):
    file = write_causes(listed, code, items)
    assert set(mn.read(file, sex="male").causes) == {code.format(item) for item in range(1, items + 1)}
    with pytest.raises(mn.MortnetError, match="other than the known ones of 16 and 103"):
        mn.read(file, sex="male", causes="adapt")
    with pytest.raises(mn.MortnetError, match="has no cause 'I00-I99'"):
        mn.read(file, sex="male", causes={"heart": "I00-I99"})
    data = mn.read(file, sex="male", causes={"mine": [f"{code.format(2)}-{code.format(4)}", code.format(10)]})
    assert (data.causes, data.deaths[0, 0, 0]) == (("mine", "other"), 19)


def test_the_intermediate_list_of_103_is_grouped():
    data = mn.read(write_causes("interm", "{}", 103), sex="male", causes="adapt")
    assert data.deaths[data.causes.index("cancer"), 0, 0] == sum(range(10, 35))


def test_hmd_s_current_causes_give_the_known_totals(shared):
    files = "layouts/hcd_current/USA_d_short_idr.csv", "recent/USA/Exposures_1x1.txt.gz"
    data = mn.read(*(shared / "data" / file for file in files), sex="male", years=(2018, 2020))
    assert data.deaths.sum((0, 1))[::2].round().tolist() == [1_458_469, 1_769_884]
    assert "neoplasms" in data.causes


def test_groups_of_an_unknown_list_are_not_taken_for_icd_ranges_later():
    data = mn.read(write_causes("interm", "I{:03}", 56), sex="male", causes={"some": "I002-I004"})
    with pytest.raises(mn.MortnetError, match="other than the known ones"):
        mn.prepare(data, causes="adapt")
