"""Reading members' records: their spellings, what is refused, and what draws a warning."""

from pathlib import Path

import pandas as pd
import pytest

import mortnet as mn
from tests.actuarial.experience.records import simulated_records

HEADER = "id,sex,date_of_birth,entry_date,exit_date,exit_reason,amount"
ROWS = [
    "1,M,1940-03-25,2010-01-01,2015-06-07,death,1200.5",
    "2,F,1945-11-02,2012-04-01,,,800",
    "3,F,1950-07-13,2015-08-01,2018-02-03,transfer,15000",
]


def read(*rows, header=HEADER, **options):
    Path("members.csv").write_text("\n".join([header, *rows]) + "\n")
    return mn.experience("members.csv", **options)


@pytest.mark.parametrize(
    ("header", "rows", "options"),
    [
        pytest.param(
            "Extract of 3 February 2018\n\n"
            "Member No;Gender;DOB;Pension start date;Date of exit;Status;Annual pension",
            [
                "1;Male;25/03/1940;01/01/2010;07/06/2015;Deceased;£1.200,50",
                "2;Female;02/11/1945;01/04/2012;-;Retired;£800,00",
                "3;Female;13/07/1950;01/08/2015;03/02/2018;Transferred out;£15.000,00",
                "Total;;;;;;£17.000,50",
            ],
            {},
            marks=pytest.mark.may_warn("totals_left_out"),
            id="the day first, which only the births show",
        ),
        pytest.param(
            "id,sex,born,entry,exit,died,pension",
            [
                "1,M,25-Mar-1940,20100101,20150607,1,1200.5",
                "2,F,2-Nov-1945,20120401,,0,800",
                "3,F,13-Jul-1950,20150801,20180203,0,15000",
            ],
            {},
            id="1 and 0 for died",
        ),
        pytest.param(
            "id,sex,dob,entry_date,date of death,exit_date,amount",
            [
                "1,M,1940-03-25,2010-01-01,2015-06-07,,1200.5",
                "2,F,1945-11-02,2012-04-01,,,800",
                "3,F,1950-07-13,2015-08-01,2019-01-01,2018-02-03,15000",
            ],
            {},
            id="a death after leaving is none",
        ),
        pytest.param(
            "Ref,sex,Geboren,Von,Bis,Grund,Rente",
            [row.replace("death", "T").replace("transfer", "A") for row in ROWS],
            {
                "columns": {"date_of_birth": "Geboren", "entry_date": "Von", "exit_date": "Bis"}
                | {"exit_reason": "Grund", "amount": "Rente"},
                "labels": {"exit_reason": {"T": "death", "A": "left"}},
            },
            id="named columns and codes",
        ),
    ],
)
def test_other_spellings_give_the_same_experience(header, rows, options):
    pd.testing.assert_frame_equal(read(*rows, header=header, **options).to_frame(), read(*ROWS).to_frame())


@pytest.mark.parametrize("ending", ["xlsx", "parquet"])
def test_a_workbook_and_a_parquet_file_give_the_same_experience(ending):
    expected = read(*ROWS).to_frame()
    table = pd.read_csv("members.csv", parse_dates=["date_of_birth", "entry_date", "exit_date"])
    (table.to_excel if ending == "xlsx" else table.to_parquet)(f"members.{ending}", index=False)
    pd.testing.assert_frame_equal(mn.experience(f"members.{ending}").to_frame(), expected)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("4,M,1940-01-01,2012-01-02,2012-01-01,death,1", "the exit is before the entry"),
        ("4,M,2013-01-01,2012-01-01,,,1", "the entry is before the birth"),
        ("4,M,1840-01-01,2012-01-01,,,1", "this member is older than 130"),
        ("4,M,1886-01-01,2012-01-01,,,1", "this member has no exit, and would be older than 130"),
        ("4,M,,2012-01-01,,,1", "the date_of_birth is missing"),
        ("4,M,1940-01-01,,,,1", "the entry_date is missing"),
        ("4,M,1940-01-01,2012-01-01,,,", "the amount is missing"),
        ("4,M,1940-01-01,2012-01-01,,,-5", "the amount is negative"),
        ("4,M,1940-02-30,2012-01-01,,,1", "the date_of_birth is no day of the calendar"),
        ("4,M,1940-01-01,2012-01-01,,death,1", "the column 'exit_reason' says .* there is no date of exit"),
        ("4,M,1940-01-01,2012-01-01,2013-01-01,,1", "it has an exit and no exit_reason"),
        (
            "4,M,1940-01-01,2012-01-01,2013-01-01,D,1",
            "'D' is no known reason of exit; 'data.labels.exit_reason.D=",
        ),
        ("4,M,1940-01-01,2012-01-01,2013-01-01,2,1", "'2' is no known reason of exit"),
        ("4,M,1940-01-01,2012-01-01,2013-01-01,spouse death,1", "'spouse death' is no known reason"),
        ("4,X,1940-01-01,2012-01-01,,,1", "'X' is not a sex"),
        ("1,M,1940-03-25,2016-01-01,,,1", "this spell begins after the same member's death"),
    ],
)
def test_an_impossible_row_is_refused_by_its_line(row, message):
    with pytest.raises(mn.MortnetError, match=f"members.csv, line 5: {message}"):
        read(*ROWS, row).to_frame()


def test_a_status_of_1_is_not_taken_for_a_death():
    rows = [row.replace("death", "1").replace("transfer", "0") for row in ROWS]
    with pytest.raises(mn.MortnetError, match="'1' is no known reason"):
        read(*rows, header=HEADER.replace("exit_reason", "status"))


def test_a_widow_may_keep_the_identifier_of_a_member_who_died():
    assert read(*ROWS, "1,F,1944-01-01,2015-06-08,,,600").summary()["people"] == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2019-01-01", "end": "2018-01-01"}, "would begin on 2019-01-01, after its last day"),
        ({"start": "2000-01-01", "end": "2001-01-01"}, "it has no member between 2000-01-01 and 2001-01-01"),
        ({"end": "31/12/2018"}, "experience.end must be a date such as"),
        ({"end": "2018-02-30"}, "no day of the calendar"),
        ({"revaluation": 2.5}, "experience.revaluation must be a number from -0.2 to 0.2"),
        ({"colums": {}}, "did you mean columns"),
    ],
)
def test_a_study_that_cannot_be_is_refused(options, message):
    with pytest.raises(mn.MortnetError, match=message):
        read(*ROWS, **options)


@pytest.mark.parametrize(
    "row",
    [ROWS[1], ROWS[1].replace("2,F", "9,F"), "2,F,1945-11-02,2014-01-01,,,50"],
    ids=["same", "renumbered", "overlap"],
)
def test_a_duplicate_is_counted_and_draws_a_warning(row):
    with pytest.warns(mn.MortnetWarning, match="1 row may be duplicates, the first in line 5"):
        experience = read(*ROWS, row)
    assert experience.summary()["exposure"] > read(*ROWS).summary()["exposure"] + 4


@pytest.mark.parametrize("seed", range(5))
def test_whole_records_draw_no_warning(seed):
    assert mn.experience(simulated_records(20_000, seed), end="2019-12-31").warnings == ()


def test_among_many_members_only_more_repeats_than_by_chance_draw_a_warning():
    records = simulated_records(20_000)
    records["amount"] = records["amount"].round(-2)
    assert records.duplicated(["date_of_birth", "exit_date", "amount"]).any()
    assert mn.experience(records).warnings == ()
    with pytest.warns(mn.MortnetWarning, match="may be duplicates"):
        mn.experience(pd.concat([records, records.head(100).assign(id=range(100))]))


def test_deaths_that_are_not_yet_reported_draw_a_warning_whose_advice_ends_it():
    records = simulated_records(20_000)
    unreported = (records["exit_date"] > "2019-09-30") & (records["id"] % 4 > 0)
    records.loc[unreported, ["exit_date", "exit_reason"]] = pd.NaT, ""
    with pytest.warns(mn.MortnetWarning, match="last 3 months .* reported late") as caught:
        mn.experience(records, end="2019-12-31")
    end = caught[0].message.notice.advice.split()[0].removeprefix("experience.end=")
    assert mn.experience(records, end=end).warnings == ()


def test_an_extract_without_its_early_deaths_draws_a_warning():
    records = simulated_records(5000)
    kept = records[~(records["exit_date"] < "2013-01-01")]
    with pytest.warns(mn.MortnetWarning, match="no death before 2013"):
        mn.experience(kept)
    assert mn.experience(kept, "2013-01-01").warnings == ()


def test_amounts_that_were_cleared_at_death_draw_a_warning():
    records = simulated_records(500)
    with pytest.warns(mn.MortnetWarning, match="100% of those who died have an amount of 0"):
        mn.experience(records.assign(amount=records["amount"].where(records["exit_date"].isna(), 0)))


def test_simulated_extracts_of_two_days_have_the_same_people():
    earlier, later = (mn.simulate(members=500, date=day, seed=1) for day in ("2015-03-31", "2016-03-31"))
    days = {"end": "2015-03-31", "revaluation": 0.02}
    tables = [mn.experience(each, **days) for each in (earlier, later)]
    assert tables[0].simulated and len(earlier) < len(later) < 500
    lives = [each.to_frame()[["sex", "year", "age", "deaths", "exposure"]] for each in tables]
    pd.testing.assert_frame_equal(*lives)


def test_rows_without_any_number_are_members_and_a_dated_remark_is_not():
    rows = ["A1,1940-03-25,2010-01-01,2015-06-07,death", "A2,1945-11-02,2012-04-01,,"]
    header = "id,date_of_birth,entry_date,exit_date,exit_reason"
    assert read(*rows, header=header).summary()["rows"] == 2
    with pytest.warns(mn.MortnetWarning, match="left out the text below the table"):
        assert read(*rows, "", "Extracted,2016-01-01,,,", header=header).summary()["rows"] == 2


def test_records_without_a_death_draw_a_warning():
    records = simulated_records(500)
    with pytest.warns(mn.MortnetWarning, match="the study has no death"):
        mn.experience(records[records["exit_date"].isna()], end="2019-12-31")


def test_one_late_death_is_no_sign_that_earlier_ones_are_missing():
    rows = ["1,M,1920-03-25,2000-01-01,2015-06-07,death,1", "2,M,1950-11-02,2015-07-01,,,2"]
    assert read(*rows).warnings == ()
