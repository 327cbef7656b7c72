"""A book is read as an administrator writes it, and no column changes its meaning unnoticed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.actuarial.inputs.book import read_book
from mortnet.data.readers.shapes import long_lists
from tests.actuarial.inputs.made_up import AGES, MEN, text, workbook

pytestmark = pytest.mark.may_warn("footer", "totals_left_out", "units")

PLAIN = ["born,amount,escalation", "1950-05-23,1234.5,0.02", "1948-11-04,8000,0.03", "1941-01-02,500,0"]
BOOKS = {
    "currency signs": [
        "born,amount,escalation",
        '1950-05-23,"$1,234.50",2%',
        "1948-11-04,$8000,3 %",
        "1941-01-02,$500,0",
    ],
    "signs after": [
        "Born;Amount;Escalation",
        "23.05.1950;1.234,50 €;2%",
        "04.11.1948;8.000,00 €;3%",
        "02.01.1941;500 €;0",
    ],
    "units in the header": [
        "Date of birth (dd/mm/yyyy),Pension (£ p.a.),Escalation (%)",
        "23/05/1950,1234.5,2",
        "04/11/1948,8000,3",
        "02/01/1941,500,0",
    ],
    "a row of units": [
        "born,amount,escalation",
        "date,EUR,%",
        "19500523,1234.5,2",
        "19481104,8000,3",
        "19410102,500,0",
    ],
    "thousands": [
        "born,amount (£000),escalation",
        "1950-05-23,1.2345,0.02",
        "1948-11-04,8,0.03",
        "1941-01-02,0.5,0",
    ],
    "a total": ["Members at 1 January", "", *PLAIN, "Total,9734.5,"],
    "a total without a word": [*PLAIN, ",9734.5,"],
    "subtotals and a source": [
        *PLAIN[:3],
        "Subtotal,9234.5,",
        PLAIN[3],
        "Grand total,9734.5,",
        "",
        "Source: payroll",
    ],
    "a holder's columns": [
        "Policy no,Holder date of birth,Annual pension,Escalation",
        *(f"{number},{row}" for number, row in zip((7, 3, 9), PLAIN[1:], strict=True)),
    ],
}


@pytest.fixture(scope="module")
def value():
    basis = mn.basis(pd.DataFrame({"age": AGES, "qx": MEN}), 2015)
    return lambda book, **options: basis.valuation(book, 0.03, 2020, **options).lives()["value"].to_numpy()


@pytest.fixture
def expected(value):
    return value(text("plain.csv", *PLAIN))


@pytest.mark.parametrize("name", BOOKS)
def test_each_way_to_write_a_book_gives_the_same_values(value, expected, name):
    np.testing.assert_allclose(value(text("book.csv", *BOOKS[name])), expected, rtol=1e-12)


def test_a_row_above_the_header_tells_the_member_from_the_spouse(value):
    tiers = text("a.csv", "Member,,Spouse,", "Age,Amount,Age,spouse_share", "70,100,65,0.5")
    assert value(tiers) == value(text("b.csv", "age,amount,spouse_age,spouse_share", "70,100,65,0.5"))


def test_a_total_with_the_mean_age_is_no_life(value):
    rows = ["name,age,amount", "A,70,100", "B,72,300", "C,74,200"]
    np.testing.assert_array_equal(value(text("a.csv", *rows, "Total,72,600")), value(text("b.csv", *rows)))
    assert len(value(text("c.csv", *rows, "D,72,600"))) == 4


def test_a_spreadsheet_s_numbers_of_days_are_dates_and_years_are_not(value, expected):
    # The DATE function of a spreadsheet gives these for the three dates.
    rows = [f"{days},{row[11:]}" for days, row in zip((18406, 17841, 14978), PLAIN[1:], strict=True)]
    with pytest.warns(mn.MortnetWarning, match="read as a spreadsheet's numbers of days"):
        np.testing.assert_allclose(value(text("book.csv", PLAIN[0], *rows)), expected, rtol=1e-12)
    with pytest.raises(mn.MortnetError, match="the born is a year"):
        value(text("book.csv", "born,amount", "1950,1"))


def test_the_options_choose_the_sheet_the_rows_the_columns_and_the_order_of_dates(value, expected):
    header = ["Scheme", "Birthday", "Yearly annuity", "Rise"]
    rows = [["A", "11/04/1948", 8000, 3], ["B", "01/01/1950", 1, 0], ["A", "01/02/1941", 500, 0]]
    file = workbook("book.xlsx", {"2019": [header, rows[1]], "2020": [header, *rows]})
    columns = {"date_of_birth": "birthday", "amount": "Yearly annuity", "escalation": "Rise"}
    found = value(file, sheet=2020, columns=columns, where={"Scheme": "A"}, per=100, date_order="month_first")
    np.testing.assert_allclose(found, expected[1:], rtol=1e-12)


@pytest.mark.parametrize("header", ["number", "spouse pension paid", "age at retirement", "valid"])
def test_a_column_that_is_not_plainly_an_identifier_is_told_of(value, header):
    with pytest.warns(mn.MortnetWarning, match=f"takes no account of '{header}'"):
        value(text("book.csv", f"age,amount,{header}", "65,1000,250", "70,1000,100"))


def test_identifiers_draw_no_warning(value):
    rows = ["No,MemberID,Surname,Policy number,age,amount", "1,81,Li,77,65,1000", "2,19,Ng,12,70,1000"]
    assert len(value(text("book.csv", *rows))) == 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["age,amount", "70,$5", "71,£5"], "several currencies"),
        (["age,amount", "70,5%"], "the amount cannot be a percentage"),
        (["age,amount (monthly)", "70,5"], "name it with portfolio.columns.amount"),
        (
            ["age,amount,pension", "70,5,5"],
            "could be the amount column; choose with portfolio.columns.amount",
        ),
        (["age,amount,escalation (%)", "70,5,0.02"], "the numbers look like fractions"),
        (["age,amount", "70,5", "71,6", ",4"], "line 4: the age is missing"),
    ],
)
def test_an_unclear_book_is_refused(value, rows, message):
    with pytest.raises(mn.MortnetError, match=message):
        value(text("book.csv", *rows))


def test_a_monthly_amount_that_the_user_names_draws_a_warning(value):
    with pytest.warns(mn.MortnetWarning, match="is read as the payments of a whole year"):
        value(text("book.csv", "age,monthly pension", "70,5"), columns={"amount": "monthly pension"})


@pytest.mark.may_warn("footer")
@pytest.mark.parametrize(
    ("line", "is_plain"),
    [
        ("5000; Smith ;70;1,5", True),
        ('5000;"Smith; J";70;1', True),
        ('5000; "Smith; J";70;1', False),
        ('5000;"Smith\nJ";70;1', False),
        ("", False),
        (";;;", False),
        ("id;name;age;amount", False),
        ("5000;Smith;70;1;", False),
    ],
)
def test_a_long_list_is_read_as_it_would_be_row_by_row(line, is_plain, monkeypatch):
    rows = [f"{number};Name é{number};{60 + number % 30};{number},25" for number in range(10_000)]
    rows[5000] = line
    Path("book.csv").write_text(
        "\r\n".join(["Our members", "id;name;age;amount", *rows, "", "Source: the scheme"])
    )
    results = []
    plain_rows = long_lists._plain_rows
    monkeypatch.setattr(
        long_lists, "_plain_rows", lambda *given: results.append(plain_rows(*given)) or results[0]
    )
    quick = read_book("book.csv", {}).table
    monkeypatch.setattr(long_lists, "_END", 10**9)
    slow = read_book("book.csv", {}).table
    pd.testing.assert_frame_equal(quick.cells, slow.cells, check_index_type=False)
    assert (quick.header, quick.notes, results[0] is not None) == (slow.header, slow.notes, is_plain)
