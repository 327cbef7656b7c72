"""A scheme against its nation, where that meets the other features."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.nations import nation, scheme, stacked

COMMAND = ["scheme.csv", "reference.path=nation.csv", "model=lc", "paths=20"]


@pytest.fixture(scope="module")
def reference():
    return mn.read(nation())


@pytest.fixture
def files(monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)
    nation().to_csv("nation.csv", index=False)
    scheme().to_csv("scheme.csv", index=False)


def in_amounts(table, unit, seed=0):
    """Weigh the deaths and the exposures by pensions, which are lognormal with a mean of `unit`."""
    random = np.random.default_rng(seed)
    deaths = [unit * random.lognormal(-0.32, 0.8, count).sum() for count in table["deaths"]]
    return table.assign(deaths=deaths, exposure=unit * table["exposure"])


def test_the_command_expects_the_schemes_own_deaths_and_says_that_its_people_are_held(files, capsys):
    assert main([*COMMAND, "population=last"]) == 0
    recent = scheme().query("year >= 2017")["deaths"].sum() / 3
    assert pd.read_csv("results/expected_deaths.csv")["deaths"][0] == pytest.approx(recent, rel=0.1)
    assert "hold the population of 2019 fixed up to 2029" in capsys.readouterr().err


def test_last_names_the_datas_own_people_in_python_too(reference):
    forecast = mn.fit("lc", reference).forecast(1, paths=20)
    pd.testing.assert_frame_equal(forecast.expected_deaths("last"), forecast.expected_deaths())


def test_people_without_years_are_held_fixed_with_a_warning(reference):
    people = pd.DataFrame({"age": [70, 71], "population": [500, 400]})
    with pytest.warns(mn.MortnetWarning, match="fixed up to 2024"):
        mn.fit("lc", reference).forecast(5, paths=20).expected_deaths(people)


def test_years_before_a_scheme_began_have_no_expected_deaths(reference):
    fit = mn.fit("lc", mn.read(scheme()), reference=reference)
    assert fit.expected_deaths()["year"].tolist() == [*range(2010, 2020)]
    with pytest.raises(mn.MortnetError, match="no exposures in 2005"):
        fit.expected_deaths(years=2005)


def test_the_summary_gives_each_table_its_own_ages_and_years(files, capsys):
    assert main(COMMAND) == 0
    summary = json.loads(Path("results/summary.json").read_text())
    own, nations = summary["data"], summary["reference"]
    assert (own["ages"], own["years"], own["missing_cells"]) == ([65, 94], [2010, 2019], 0)
    assert (nations["source"], nations["ages"], nations["years"]) == ("nation.csv", [60, 100], [1995, 2019])
    capsys.readouterr()
    assert main(["checkpoint=results/model.ckpt", "paths=20", "out=again"]) == 0
    assert "years     2010 to 2019" in capsys.readouterr().out


def test_the_summary_of_several_schemes_has_their_own_ages_and_years(reference):
    tables = {"a": scheme(), "b": scheme(years=range(2008, 2016), ages=range(62, 90))}
    summary = mn.fit("lc", mn.read(stacked("fund", tables), by="fund"), reference=reference).summary()
    assert (summary["data"]["ages"], summary["data"]["years"]) == ([62, 94], [2008, 2019])
    assert summary["populations"][1]["data"]["years"] == [2008, 2015]


@pytest.mark.parametrize("unit", [12_000, 12])
@pytest.mark.parametrize("years", [range(2010, 2020), [2019]])
def test_amounts_weigh_as_much_as_the_deaths_behind_them(reference, unit, years):
    held = []
    for seed in range(15):
        table = in_amounts(scheme(people=500, years=years, seed=seed), unit, seed)
        with pytest.warns(mn.MortnetWarning, match="taken for amounts"):
            fit = mn.fit("lc", mn.read(table), reference=reference)
        ratio = fit.tables()["reference_ratio"].query("65 <= age <= 94")
        held.append(((ratio["lower"] < 0.8) & (ratio["upper"] > 0.8)).mean())
    # Of 15 intervals at 95%, three or more miss once in 28 trials.
    assert np.mean(held) > 0.8


def test_amounts_without_a_reference_draw_a_warning():
    with pytest.warns(mn.MortnetWarning, match="as amounts of money would"):
        mn.fit("lc", mn.read(in_amounts(nation(people=2000), 12_000)))


@pytest.mark.parametrize("people", [20, 2000, 2e7])
def test_counts_of_any_size_are_not_taken_for_amounts(reference, people):
    for seed in range(10):
        assert mn.fit("lc", mn.read(scheme(people=people, seed=seed)), reference=reference).warnings == ()


@pytest.mark.parametrize("oldest", [95, 100, 107])
def test_a_schemes_oldest_age_is_a_single_one(oldest):
    whole = mn.read(nation(people=2e9, ages=range(60, 111)))
    table = scheme(people=2e6, ages=range(65, oldest + 1))
    assert table.query(f"age == '{oldest}'")["deaths"].sum() > 0
    fit = mn.fit("lc", mn.read(table), reference=whole)
    assert fit.summary()["reference"]["actual"] == table["deaths"].sum()


def test_a_bare_last_age_that_holds_many_ages_stays_open(reference):
    table = scheme(ages=range(65, 101)).astype({"age": int})
    closed = table.assign(age=table["age"].clip(upper=90)).groupby(["year", "age"], as_index=False).sum()
    with pytest.warns(mn.MortnetWarning, match="reference.close_age=90"):
        mn.fit("lc", mn.read(closed), reference=reference)


def test_too_few_deaths_at_the_top_ages_draw_a_warning(reference):
    table = scheme(people=10_000)
    table.loc[table["age"].astype(int) >= 90, "deaths"] //= 2
    with pytest.warns(mn.MortnetWarning, match="if deaths at the top ages go unreported"):
        mn.fit("lc", mn.read(table), reference=reference)


def test_a_refusal_tells_two_dataframes_apart(reference):
    grouped = mn.prepare(mn.read(scheme()), age_groups=5)
    with pytest.raises(
        mn.MortnetError, match=r"the reference \(the DataFrame\) has no age group 65-69, as the data"
    ):
        mn.fit("lc", grouped, reference=reference)


def test_strong_cohort_effects_in_a_large_nation_are_not_taken_for_amounts():
    table = nation(people=1e7)
    born = table["year"] - table["age"].str.rstrip("+").astype(int)
    effects = np.random.default_rng(0).lognormal(0, 0.08, 2020)
    assert mn.fit("lc", mn.read(table.assign(deaths=table["deaths"] * effects[born]))).warnings == ()
