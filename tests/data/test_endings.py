"""Where a table ends: legends and footnotes are left out, and rows of numbers never are."""

from pathlib import Path

import pytest

import mortnet as mn

WIDE = ["Death rates", "Age,2020,2021,2022", "Infant,0.004,0.004,0.003", "1-4 years,0.0002,0.0002,0.0001"]
LONG = [
    "Place,Year,Age,Rate",
    *(f"North Land,{year},{age},0.0{age}" for year in (2020, 2021) for age in (60, 61)),
]
FOOTERS = {
    "repeated labels": ["Notes:", "", "Updated:", "Infant: 1 March 2023", "1-4 years: 1 March 2023"],
    "a legend": ["Symbol legend:", "..,not available for a specific period", "E,use with caution"],
    "numbered footnotes": [
        "Footnotes:",
        '1,"Counts were rounded to 5."',
        '2,"Data for 2022 are preliminary."',
    ],
    "padded footnotes": ['1,"Counts were rounded to 5.",,', "2) Provisional,,,"],
    "a source with commas": ["Source: the office, 2021, 3rd edition, 2022"],
    "a sentence with a year": ["Compiled by the office, 2021"],
    "a copyright": ["© The office"],
}


def read(*lines, **options):
    Path("table.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return mn.read("table.csv", **options)


@pytest.mark.parametrize("table", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize("footer", FOOTERS)
def test_the_text_below_a_table_is_left_out(table, footer):
    with pytest.warns(mn.MortnetWarning, match=f"text below the table, from line {len(table) + 1}"):
        found = read(*table, *FOOTERS[footer])
    assert found.to_frame().equals(read(*table).to_frame())


def test_a_last_row_whose_labels_stand_in_the_row_above_is_data():
    rows = ["Land,99 years,men,0.4,0.5", ",,women,0.3,0.4", ",100+ years,men,0.6,0.7", ",,women,0.5,0.6"]
    data = read("Death rates", ",,,2020,2021", *rows, sex="female")
    assert (data.axes.age_span, data.rates[0, -1].tolist()) == ("99 to 100+", [0.5, 0.6])


@pytest.mark.parametrize(
    ("table", "last", "message"),
    [
        (WIDE, "Five and over,0.01,0.01,0.01", "'Five and over' is not an age"),
        (WIDE, "5-9 years,0.01", "2 fields where the header has 4"),
        (LONG, "North Land,2022,60", "3 fields where the header has 4"),
        (LONG, "North Land,2022,60,n.v.", "'n.v.' in the column Rate is not a number"),
    ],
)
def test_a_last_row_that_cannot_be_read_is_refused_and_not_dropped(table, last, message):
    with pytest.raises(mn.MortnetError, match=message):
        read(*table, last)


def test_a_further_table_with_the_same_years_and_no_ages_is_left_out():
    with pytest.warns(mn.MortnetWarning, match="from line 5: 'Summary"):
        assert read(*WIDE, "Summary,2020,2021,2022", "Life expectancy,80,81,82").axes.age_span == "0 to 1-4"
