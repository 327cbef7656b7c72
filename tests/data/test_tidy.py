import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.support import straight_lines, tidy

TEXT = """\
year,age,cause,deaths,exposure
2000,0,cœur,1234.5,50000.25
2000,0,other,2,50000.25
2000,1-4,cœur,3,200000
2000,1-4,other,0,200000
2000,5+,cœur,5,900000
2000,5+,other,6,900000
2001,0,cœur,7,51000
2001,0,other,8,51000
2001,1-4,cœur,9,210000
2001,1-4,other,10,210000
2001,5+,cœur,11,910000
2001,5+,other,12,910000
"""
DEATHS = [[[1234.5, 7], [3, 9], [5, 11]], [[2, 8], [0, 10], [6, 12]]]
EXPOSURE = [[50000.25, 51000], [200000, 210000], [900000, 910000]]


def read(text=TEXT, saved_as="utf-8", **options):
    Path("table.csv").write_bytes(text.encode(saved_as))
    return mn.read("table.csv", **options)


def assert_is_the_sample(data):
    assert data.causes == ("cœur", "other")
    assert (data.ages.tolist(), data.age_widths.tolist()) == ([0, 1, 5], [1, 4, np.inf])
    assert (data.years.tolist(), data.deaths.tolist(), data.exposure.tolist()) == (
        [2000, 2001],
        DEATHS,
        EXPOSURE,
    )


@pytest.mark.may_warn("encoding", "footer")
@pytest.mark.parametrize("seed", range(40))
def test_a_table_in_a_random_dialect_reads_back_the_same(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    delimiter, decimal, thousands = pick(
        (",", ".", ""), (";", ",", "."), (";", ".", "'"), ("\t", ",", " "), ("|", ".", ",")
    )
    ages = pick(
        {}, {"0": "<1", "1-4": "1\u20134 years", "5+": "5 and over"}, {"0": "Under 1 year", "1-4": "1 to 4"}
    )
    header = pick(TEXT.split()[0].split(","), ["YEAR", "Age group", "Cause of death", "Dx", "Population"])
    rows = [
        [year, ages.get(age, age), cause]
        + [f"{float(n):,.2f}".translate({ord(","): thousands, ord("."): decimal}) for n in counts]
        for year, age, cause, *counts in (line.split(",") for line in TEXT.split()[1:])
    ]
    order, cell = random.permutation(5), pick("{}", '"{}"', " {} ")
    lines = [
        delimiter.join(cell.format(row[i]) for i in order) for row in [header, *random.permutation(rows)]
    ]
    lines = [
        *pick([], ["Deaths by age and year", ""]),
        *lines,
        *pick([], [delimiter * 4], ["", "Source: simulated"]),
    ]
    text = pick("\n", "\r\n", "\r").join(lines)
    assert_is_the_sample(read(text, pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")))


def test_frames_workbooks_and_parquet_files_read_like_text():
    read()
    frame = pd.read_csv("table.csv")
    frame.to_excel("table.xlsx", index=False, startrow=2)
    frame.to_parquet("table.parquet")
    for source in (frame, frame.set_index(["year", "age"]), "table.xlsx", "table.parquet"):
        assert_is_the_sample(mn.read(source))


def test_a_workbook_with_two_tables_needs_the_sheet():
    table = tidy(np.exp(straight_lines()))
    with pd.ExcelWriter("book.xlsx") as book:
        table.to_excel(book, sheet_name="men", index=False)
        table[table["year"] > 2004].to_excel(book, sheet_name="women", index=False)
    with pytest.raises(mn.MortnetError, match=r"men, women.*data.sheet"):
        mn.read("book.xlsx")
    assert mn.read("book.xlsx", sheet="women").years[0] == 2005


def test_exposures_may_come_from_a_second_table_on_the_same_grid():
    table = tidy(np.exp(straight_lines()))
    deaths, exposure = table.drop(columns="exposure"), table[["year", "age", "exposure"]].drop_duplicates()
    np.testing.assert_allclose(mn.read(deaths, exposure).rates, np.exp(straight_lines()))
    with pytest.warns(mn.MortnetWarning, match="left out 2000, for which the DataFrame has no exposures"):
        assert mn.read(deaths, exposure[exposure["year"] > 2000]).years[0] == 2001
    with pytest.raises(mn.MortnetError, match=r"different grids.*2000 to 2014, and .* 1950 to 1964"):
        mn.read(deaths, exposure.assign(year=exposure["year"] - 50))
    assert mn.read(deaths, exposure[exposure["year"] > 2000], years="2001-2014").years[0] == 2001


def test_rates_alone_are_enough_and_survive_the_round_trip():
    data = read("year,age,mx,ex\n2000,60,0.01,21\n2001,60,0.02,22\n")
    assert data.deaths is None
    assert mn.read(data.to_frame()).rates.ravel().tolist() == [0.01, 0.02]


def test_other_headers_can_be_named():
    text = TEXT.replace("year,age,cause,deaths", "Jahr,Alter,cause,Tote")
    assert_is_the_sample(read(text, columns={"year": "Jahr", "age": "Alter", "deaths": "Tote"}))
    with pytest.raises(mn.MortnetError, match="no column is called 'Grund'"):
        read(columns={"cause": "Grund"})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "2001,0,other,8",
            "2001,0,other,-8",
            "line 9: negative deaths (-8) at year 2001, age 0, cause 'other'",
        ),
        ("2001,0,other,8", "2000,0,other,8", "two rows for year 2000, age 0, cause 'other' (rows 3 and 9)"),
        ("other,8,", "other,eight,", "line 9: 'eight' in the column deaths is not a number"),
        ("other,8,", "other,1e999,", "line 9: deaths is impossibly large"),
        ("other,8,51000", "other,8,1e-320", "line 9: exposure is impossibly small"),
        ("other,8,51000", "other,8,9", "exposure at year 2001, age 0, cause 'other' differs"),
        ("other,8,51000", "other,8", "line 9: 4 fields where the header has 5"),
        ("other,12,910000", "oth", "line 13: 3 fields"),
        ("2001,0,other", "2001,0,Other", "differ only in case"),
        ("2001,0,other", "2001,0,", "line 9: the cause is empty"),
        ("2001,0,other", "20011,0,other", "'20011' is not a year"),
        ("2001,0,other", "2001,young,other", "'young' is not an age"),
        ("1-4", "04-Jan", "'04-Jan' looks like an age group that a spreadsheet turned into a date"),
        ("1-4", "2024-01-04 00:00:00", "turned into a date"),
        ("1-4", "1-9", "overlap"),
        ("1-4", "1-3", "no age group covers the ages 4 to 4"),
        ("deaths,exposure", "exposure,deaths", "swapped"),
        ("deaths,exposure", "deaths,other", "has counts but no exposures"),
        ("deaths,exposure", "deaths,Dx", "both 'deaths' and 'Dx' could be the deaths column"),
        ("year,", "when,", "found no header"),
    ],
)
def test_a_faulty_table_is_refused_with_the_file_and_the_cause(old, new, message):
    with pytest.raises(mn.MortnetError, match=rf"^table\.csv.*{re.escape(message)}"):
        read(TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"year,age,deaths\n", "no rows"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"\x1f\x8b\x08", "incomplete archive"),
        (b"PK\x03\x04 cut", "incomplete archive or workbook"),
        (b"PAR1 cut", "damaged Parquet"),
        (bytes(range(256)), "not .* text"),
    ],
)
def test_a_file_that_is_no_table_is_refused(content, message):
    Path("file").write_bytes(content)
    with pytest.raises(mn.MortnetError, match=message):
        mn.read("file")


def test_an_ambiguous_mark_is_asked_about_and_not_guessed():
    text = "year;age;deaths;exposure\n2000;60;12;1.500\n"
    with pytest.raises(mn.MortnetError, match=r"line 2: '1\.500'.*data\.decimal"):
        read(text)
    assert read(text, decimal="comma").exposure.item() == 1500


def test_two_sexes_are_never_summed():
    table = tidy(np.exp(straight_lines()))
    both = pd.concat([table.assign(gender="F"), table.assign(gender="Men", deaths=2 * table["deaths"])])
    with pytest.raises(mn.MortnetError, match=r"female, male; choose one with data\.sex"):
        mn.read(both)
    np.testing.assert_allclose(mn.read(both, sex="male").rates, 2 * np.exp(straight_lines()))
    with pytest.raises(mn.MortnetError, match="differ in the column 'country'"):
        mn.read(both.rename(columns={"gender": "country"}))


@pytest.mark.may_warn("causes_total")
@pytest.mark.parametrize(
    ("name", "share", "note"), [("All causes", 1, None), ("A00-Y98", 1, "sum of"), ("Total", 2, "50.0%")]
)
def test_a_total_among_the_causes_is_recognised(name, share, note):
    table = tidy(np.exp(straight_lines()))
    total = table.groupby(["year", "age", "exposure"], as_index=False)["deaths"].sum()
    data = mn.read(pd.concat([table, total.assign(cause=name, deaths=share * total["deaths"])]))
    assert data.causes == ("cause 0", "cause 1", "cause 2")
    assert [note in text for text in data.notes] == ([True] if note else [])


def test_absent_years_and_ages_keep_their_place_as_missing_cells():
    table = tidy(np.exp(straight_lines()))
    data = mn.read(table[(table["year"] != 2005) & (table["age"] != 62)])
    assert data.rates.shape == (3, 6, 15)
    assert data.missing.sum() == 3 * (6 + 15 - 1)
    assert data.missing[:, 2].all()


@pytest.mark.parametrize(
    ("ages", "option", "width"),
    [([75, 80, 85], None, np.inf), ([87, 88, 89], None, 1), (["75-79", "80-84", "85-89"], None, 5),
     ([75, 80, 85], False, 5), ([87, 88, 89], True, np.inf)],
)  # fmt: skip
def test_the_last_age_is_open_if_it_is_marked_or_round(ages, option, width):
    assert mn.read(tidy(np.exp(straight_lines(ages=3)), ages=ages), open_age=option).age_widths[-1] == width


@pytest.mark.parametrize("span", [(0, 4), [0, 4], "0-4", range(5)])
def test_a_cut_does_not_open_the_last_age(span):
    assert read(ages=span).age_widths.tolist() == [1, 4]


@pytest.mark.parametrize("span", [(4, 0), "young", [1], (1.5, 3), (200, 300)])
def test_a_span_that_selects_nothing_is_refused(span):
    with pytest.raises(mn.MortnetError, match=r"data\.ages"):
        read(ages=span)


def test_a_span_beyond_the_data_is_told():
    with pytest.warns(mn.MortnetWarning, match="gives the years 2000 to 2001"):
        read(years=(1990, 2001))


@pytest.mark.may_warn("totals_left_out")
def test_totals_over_ages_or_years_are_left_out_with_a_note():
    data = read(TEXT + "2000,All ages,other,8,1150000\nTotal,,,1307.5,\n")
    assert_is_the_sample(data)
    assert [note.split()[-1] for note in data.notes] == ["years", "ages"]


def test_a_guessed_encoding_is_told_and_a_stray_byte_is_refused():
    with pytest.warns(mn.MortnetWarning, match="read as cp1252"):
        read(saved_as="cp1252")
    assert "сердце" in read(TEXT.replace("cœur", "сердце"), "cp1251", encoding="cp1251").causes
    Path("table.csv").write_bytes(TEXT.encode().replace(b"other,8", b"oth\xe9r,8"))
    with pytest.raises(mn.MortnetError, match="line 9: a character is not UTF-8"):
        mn.read("table.csv")


def test_the_decimal_mark_is_judged_on_all_the_counts_when_a_rate_stands_beside_them():
    data = read("year;age;deaths;exposure;rate\n2000;60;1.500;200.000,5;750\n")
    assert (data.deaths.item(), data.exposure.item()) == (1500, 200000.5)


def test_a_column_called_ex_is_the_exposure_if_the_user_says_so():
    data = read("year,age,mx,ex\n2000,60,0.01,2000\n", columns={"exposure": "ex"})
    assert data.deaths.item() == 20
