from pathlib import Path

import pandas as pd
import pytest

import mortnet as mn

CELLS = [(year, age) for year in (2000, 2001, 2002) for age in ("0", "1-79", "80+")]


def hmd(name, title, value):
    rows = [f"{year} {age} {value} {value} {2 * value}" for year, age in CELLS]
    Path(name).write_text("\n".join([title, "", "Year Age Female Male Total", *rows]))
    return name


def tidy(name, **columns):
    pd.DataFrame(CELLS, columns=["year", "age"]).assign(**columns).to_csv(name, index=False)
    return name


def test_hmd_files_are_named_by_their_title_and_another_country_is_pointed_out():
    deaths = hmd("d.txt", "Atlantis, North, Deaths (period 1x1), \tLast modified: 1 May", 10)
    own = hmd("e.txt", "Atlantis, North, Exposure to risk (period 1x1)", 1000)
    data = mn.read(deaths, own, sex="male")
    assert (data.source, data.notes) == ("d.txt (Atlantis, North)", ())
    other = hmd("f.txt", "Lemuria, Exposure to risk (period 1x1)", 1000)
    with pytest.warns(mn.MortnetWarning, match="'Atlantis, North', but f.txt for 'Lemuria'"):
        mn.read(deaths, other, sex="male")


def test_a_column_that_names_another_country_is_pointed_out():
    deaths = tidy("d.csv", country="Atlantis", deaths=10)
    with pytest.warns(mn.MortnetWarning, match="'Atlantis', but e.csv for 'Lemuria'"):
        mn.read(deaths, tidy("e.csv", country="Lemuria", exposure=1000))


def test_joined_files_of_two_countries_are_named_after_neither():
    first = tidy("a.csv", country="Atlantis", cause="cancer", rate=0.01)
    second = tidy("b.csv", country="Lemuria", cause="heart", rate=0.02)
    with pytest.warns(mn.MortnetWarning, match="'Atlantis', but b.csv for 'Lemuria'"):
        assert mn.read([first, second]).source == "a.csv + b.csv"


@pytest.mark.parametrize("place", [{"country": "ATLANTIS"}, {"country": ""}, {"country_code": "ATL"}, {}])
def test_another_spelling_a_code_or_no_name_is_no_mismatch(place):
    data = mn.read(tidy("d.csv", country="Atlantis", deaths=10), tidy("e.csv", exposure=1000, **place))
    assert (data.source, data.notes) == ("d.csv (Atlantis)", ())


def test_the_chosen_country_names_the_data():
    both = pd.concat(pd.read_csv(tidy("a.csv", country=name, rate=0.01)) for name in ("Atlantis", "Lemuria"))
    both.to_csv("a.csv", index=False)
    assert mn.read("a.csv", country="lemuria").source == "a.csv (Lemuria)"


@pytest.mark.parametrize("name", ["\x1b[31mAtlantis", "A" * 500])
def test_a_name_that_cannot_be_shown_is_left_out(name):
    assert mn.read(tidy("a.csv", country=name, rate=0.01)).source == "a.csv"
