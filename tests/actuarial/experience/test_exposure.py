"""Records become deaths and exposures."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortnet as mn
from tests.actuarial.experience.records import awkward_records, day_by_day

pytestmark = pytest.mark.may_warn("late_reporting", "early_deaths")


@pytest.mark.parametrize(
    ("seed", "start", "end"),
    [(0, "2015-01-01", "2020-12-31"), (1, "2016-02-29", "2020-02-28"), (2, "2017-07-15", "2017-07-15")],
)
def test_the_cells_are_those_of_a_walk_through_the_calendar(seed, start, end):
    records = awkward_records(150, seed)
    expected = day_by_day(records, *map(datetime.date.fromisoformat, (start, end)))
    found = mn.experience(records, start, end).to_frame()
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9)


def test_by_default_the_study_has_all_the_days_of_the_records():
    records = awkward_records(100, 3)
    experience = mn.experience(records)
    assert experience.start == records["entry_date"].min()
    assert experience.end == max(*records["entry_date"], *records["exit_date"].dropna())
    assert experience.to_frame([])["deaths"].item() == (records["exit_reason"] == "death").sum()


def test_two_periods_add_up_to_the_whole_and_so_does_any_grouping():
    records = awkward_records(200, 4).assign(office=lambda table: table["id"] % 3)
    whole = mn.experience(records, "2015-01-01", "2020-12-31")
    parts = [("2015-01-01", "2018-03-31"), ("2018-04-01", "2020-12-31")]
    total = whole.to_frame([]).iloc[0]
    assert_allclose(sum(mn.experience(records, *days).to_frame([]).iloc[0] for days in parts), total)
    for by in ("office", "amount", ["age"], ["office", "sex", "year"]):
        table = whole.to_frame(by)
        assert list(table)[:-4] == ([by] if isinstance(by, str) else by)
        assert_allclose(table[total.index].sum(), total)
    office = mn.experience(records[records["office"] == 1], "2015-01-01", "2020-12-31").to_frame([])
    assert_allclose(whole.to_frame("office").iloc[1, 1:].astype(float), office.iloc[0])


@pytest.mark.parametrize("gap", [0, 1], ids=["on the same day", "on the next day"])
def test_a_life_that_is_cut_into_spells_has_the_same_experience(gap):
    whole = awkward_records(80, 5).dropna()
    whole = whole[whole["exit_date"] > whole["entry_date"] + datetime.timedelta(20)]
    cut = whole["entry_date"] + datetime.timedelta(10)
    first = whole.assign(exit_date=cut, exit_reason="retirement")
    spells = pd.concat([whole.assign(entry_date=cut + datetime.timedelta(gap)), first])
    found = mn.experience(spells)
    pd.testing.assert_frame_equal(found.to_frame(), mn.experience(whole).to_frame())
    assert (found.summary()["people"], found.summary()["rows"]) == (len(whole), 2 * len(whole))


def test_one_sex_and_some_ages_can_be_studied_alone():
    records = awkward_records(100, 6)
    days = "2015-01-01", "2020-12-31"
    expected = mn.experience(records, *days).to_frame().query("sex == 'male' and 66 <= age <= 68")
    found = mn.experience(records, *days, sex="male", ages="66-68").to_frame()
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True))


def test_a_frozen_pension_is_revalued_to_the_end():
    records = pd.DataFrame(
        {
            "date_of_birth": ["1940-01-01", "1941-01-01"],
            "entry_date": "2010-01-01",
            "exit_date": ["2015-12-31", ""],
            "exit_reason": ["death", ""],
            "amount": 100,
        }
    )
    total = mn.experience(records, end="2019-12-31", revaluation=0.03).to_frame([]).iloc[0]
    assert_allclose(total, [1, 16, 100 * 1.03**4, 600 * 1.03**4 + 1000])


def test_ages_and_durations_give_the_cells_of_their_years_of_age():
    """A death at an exact age belongs to the year of age that it ends."""
    records = pd.DataFrame({"entry_age": [60.5, 61.25, 62], "duration": [1.5, 1, 0], "died": [1, 0, 1]})
    expected = {"age": [60, 61, 62], "deaths": [0, 1, 1], "exposure": [0.5, 1.75, 0.25]}
    by_exit_age = records.assign(exit_age=records["entry_age"] + records.pop("duration"))
    for table in (records.assign(duration=[1.5, 1, 0]), by_exit_age):
        pd.testing.assert_frame_equal(mn.experience(table).to_frame(), pd.DataFrame(expected))
    dated = mn.experience(by_exit_age.assign(entry_date="2000-01-01")).to_frame("year")
    assert_allclose(dated[["year", "deaths", "exposure"]], [[2000, 1, 2], [2001, 1, 0.5]])


@pytest.mark.may_warn("duplicates")
def test_the_people_of_sundsvall_have_the_known_exposures_and_gompertz_law(shared):
    experience = mn.experience(shared / "data/members/oldmort.csv.gz")
    about = experience.summary()
    assert (about["rows"], about["people"], about["deaths"]) == (6495, 4603, 1971)
    assert about["exposure"] == pytest.approx(37_824.228, abs=5e-4)
    by_age = experience.to_frame("age").set_index("age").loc[[60, 70, 80]]
    assert_allclose(by_age, [[61, 3151.236], [68, 1685.581], [69, 475.579]], atol=5e-4)
    assert set(experience.to_frame("year")["year"]) <= set(range(1859, 1881))
    law = experience.gompertz().set_index("term")
    assert_allclose(law.loc[["level", "sex=female"], "estimate"], [-3.86893, -0.19531], atol=5e-6)
    assert law.loc["slope", "estimate"] == pytest.approx(0.095933, abs=5e-7)
    assert law.loc["sex=female", "standard_error"] == pytest.approx(0.04558, abs=5e-6)
    assert law.attrs["log_likelihood"] == pytest.approx(-7287.3675, abs=5e-5)


@pytest.mark.may_warn("duplicates")
@pytest.mark.parametrize(
    ("sex", "deaths", "years", "mode", "scale"),
    [("M", 1554, 62_710.94, 86.369, 9.831), ("F", 572, 65_024.86, 92.163, 8.112)],
)
def test_the_canadian_annuitants_have_the_known_exposures_and_gompertz_law(
    shared, sex, deaths, years, mode, scale
):
    couples = pd.read_csv(shared / "data/members/canadian_annuitant_couples.csv.gz")
    died = couples[f"DeathTime{sex}"] > 0
    records = couples.assign(
        died=died, duration=couples[f"DeathTime{sex}"].where(died, couples["AnnuityExpiredM"])
    )
    experience = mn.experience(records, columns={"entry_age": f"EntryAge{sex}"})
    assert_allclose(experience.to_frame([]).iloc[0], [deaths, years], atol=5e-3)
    level, slope = experience.gompertz()["estimate"]
    assert_allclose([60 + (np.log(slope) - level) / slope, 1 / slope], [mode, scale], atol=5e-4)
