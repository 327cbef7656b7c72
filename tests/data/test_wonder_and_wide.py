from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.data import samples
from tests.data.samples import DEATHS, EXPOSURE, LABELS, YEARS, save, wide, wonder


@pytest.mark.may_warn("suppressed")
@pytest.mark.parametrize(
    ("hidden", "options", "expected"),
    [(0, {}, 0), (5, {}, np.nan), (0, {"totals": False}, np.nan),
     (0, {"totals": False, "footer": "Show Suppressed: True"}, 0)],
)  # fmt: skip
def test_an_absent_row_is_zero_only_where_the_export_shows_it(hidden, options, expected):
    rows = wonder(**options)
    absent = rows.pop(1)
    if rows[3][0] == "Total":
        rows[3][-2] += hidden - absent[-2]
    data = mn.read(save("export", rows))
    np.testing.assert_array_equal(data.deaths[:, 0, 0], [expected, *DEATHS[1:, 0, 0]])


def test_a_cause_is_known_by_its_code_when_its_label_changes():
    rows = wonder()
    rows[1][5] = "cancer, reworded"
    np.testing.assert_array_equal(mn.read(save("export", rows)).deaths, DEATHS)


def test_a_suppressed_count_is_missing_and_so_is_its_group():
    rows = wonder()
    rows[1][-2] = "Suppressed"
    with pytest.warns(mn.MortnetWarning, match="suppressed"):
        data = mn.read(save("export", rows), causes={"main": "C00-I99"})
    assert (data.causes, data.sex, np.argwhere(data.missing).tolist()) == (
        ("main", "other"),
        "male",
        [[0, 0, 0]],
    )


def test_the_published_wonder_export_adds_up_to_its_own_grand_total(shared):
    data = mn.read(shared / "data/layouts/cdc_wonder/ucd_1999-2020_year_age10_mechanism.txt")
    assert (data.deaths.sum(), data.exposure.sum()) == (926_061, 2_185_588_402)
    assert (data.ages.tolist(), data.age_widths.tolist()) == ([1, 5, 15], [4, 10, 10])


@pytest.mark.parametrize(
    ("parts", "kept"), [((4, 6), ("A00-A09", "A15-B99")), ((4, 1), ("Infections (A00-B99)",))]
)
def test_causes_within_the_codes_of_another_are_not_counted_twice(parts, kept):
    causes = {"Infections (A00-B99)": 10, "A00-A09": parts[0], "A15-B99": parts[1], "C34": 3}
    table = pd.DataFrame(
        {"year": 2000, "age": 60, "cause": list(causes), "deaths": causes.values(), "exposure": 1e4}
    )
    with pytest.warns(mn.MortnetWarning, match="left out as"):
        data = mn.read(table)
    assert (set(data.causes), data.deaths.sum()) == ({*kept, "C34"}, 13)


def frame(values):
    return pd.DataFrame(values, index=LABELS, columns=YEARS)


def test_wide_frames_are_read_either_way_round():
    for turn in (lambda table: table, lambda table: table.T):
        data = mn.read(turn(frame(DEATHS[0])), turn(frame(EXPOSURE)))
        np.testing.assert_array_equal(data.rates[0], DEATHS[0] / EXPOSURE)


@pytest.mark.may_warn("sex_assumed")
def test_a_wide_table_may_have_columns_for_the_cause_and_the_sex():
    parts = {
        (sex, cause): frame(DEATHS[c] * n)
        for n, sex in ((1, "M"), (2, "F"))
        for c, cause in enumerate(samples.CAUSES)
    }
    pd.concat(parts, names=["sex", "cause", "age"]).to_csv("deaths.csv")
    np.testing.assert_array_equal(mn.read("deaths.csv", frame(EXPOSURE), sex="female").deaths, 2 * DEATHS)


def test_r_s_table_has_no_header_over_its_row_names():
    Path("mx.txt").write_text('"X2000" "X2001"\n"60" 0.01 0.02\n"61" 0.03 0.04\n')
    assert mn.read("mx.txt").rates.tolist() == [[[0.01, 0.02], [0.03, 0.04]]]


def test_the_sheet_of_exposures_is_found_by_its_name():
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame(["Simulated"]).to_excel(book, sheet_name="Notes")
        for times, sex in enumerate(("Male", "Female"), 1):
            frame(times * DEATHS[0]).to_excel(book, sheet_name=f"{sex} deaths", startrow=2)
            frame(EXPOSURE + times).to_excel(book, sheet_name=f"{sex} pops")
    data = mn.read("book.xlsx", sex="female")
    np.testing.assert_array_equal(data.rates[0], 2 * DEATHS[0] / (EXPOSURE + 2))
    with pytest.raises(mn.MortnetError, match=r"Male deaths, Female deaths; choose one with data\.sheet"):
        mn.read("book.xlsx")
    with pytest.raises(mn.MortnetError, match=r"sex male and .* for female"):
        mn.read("book.xlsx", sheet="Male deaths", exposure_sheet="Female pops")


@pytest.mark.may_warn("footer")
def test_fractions_are_rates_or_probabilities_only_if_something_says_which():
    values = DEATHS[0] / EXPOSURE
    with pytest.raises(mn.MortnetError, match=r"data\.measure"):
        mn.read(save("table", wide(values, "Table 1")))
    for data in (
        mn.read("table", measure="rate"),
        mn.read(save("table", wide(values, "Central death rates"))),
    ):
        np.testing.assert_allclose(data.rates[0], values, atol=1e-9)
    data = mn.read(save("table", wide(values, "Probabilities of death")))
    np.testing.assert_allclose(1 - np.exp(-5 * data.rates[0, 2:-1]), values[2:-1], atol=1e-9)


def test_a_life_table_without_rates_is_read_by_its_probabilities_and_not_its_counts():
    Path("t.csv").write_text("Year,x,q(x),l(x),d(x),e(x)\n2000,84,0.1,1000,100,6\n2000,85+,1,900,900,5\n")
    with pytest.warns(mn.MortnetWarning, match=r"left out the age 85\+"):
        assert mn.read("t.csv").rates.item() == pytest.approx(100 / 950)


@pytest.mark.parametrize("transposed", [False, True])
def test_an_age_that_became_a_date_is_refused_in_a_wide_table(transposed):
    rows = [
        ["04-Jan" if cell == "1-4" else cell for cell in row] for row in wide(DEATHS[0], "Deaths", transposed)
    ]
    with pytest.raises(mn.MortnetError, match="'04-Jan' looks like an age group that a spreadsheet"):
        mn.read(save("table", rows))


@pytest.mark.may_warn("footer")
def test_the_published_spreadsheets_give_their_own_numbers(shared):
    book, probabilities = sorted((shared / "data/layouts/spreadsheets").iterdir())
    data = mn.read(book, sheet="UK male deaths")
    assert (data.deaths[0, :, 0].sum(), data.exposure[:, -1].sum()) == (322_028, 31_793_606)
    rates = mn.read(probabilities).rates[0]
    np.testing.assert_allclose(rates / (1 + rates / 2), pd.read_csv(probabilities, index_col=0).T)
