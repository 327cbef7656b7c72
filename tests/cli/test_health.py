"""The command's projection and public-health measures, against the Python calls."""

import json
from pathlib import Path

import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.nations import stacked
from tests.report.pages import assert_shows, page_table

pytestmark = pytest.mark.may_warn("closed", "premature_causes", "held_fixed")
QUICK = ["causes.csv", "data.by=sex", "model=lc_svd", "paths=20", "horizon=11"]


@pytest.fixture(autouse=True)
def _files():
    sexes = {
        sex: mn.simulate(seed=seed).select(years=(2005, 2019)).to_frame()
        for seed, sex in enumerate(("female", "male"))
    }
    stacked("sex", sexes).to_csv("causes.csv", index=False)
    Path("fertility rates.csv").write_text("age;ASFR\n20-29;90\n30-39;110\n")
    Path("migrants.csv").write_text("age,female,male\n0-19,300,300\n20-64,900,1200\n")
    Path("changes.csv").write_text("age,year,change\n30-69,2025,-0.1\n30-69,2030,-0.3\n")
    Path("town.csv").write_text("age,female,male\n0-64,9000,9000\n65+,2000,1500\n")
    Path("standard.csv").write_text("age,e\n0,88\n50,40\n100,3\n")


def run(capsys, *words, status=0):
    code = main([*words])
    out, err = capsys.readouterr()
    assert code == status, err
    return out + err


def assert_written(tables):
    for name, table in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"results/{name}.csv"), table, check_dtype=False, obj=name)


def test_a_projection_under_a_scenario_is_that_of_the_python_calls_and_can_be_repeated(capsys):
    keys = [
        "projection.births=fertility rates.csv",
        "births_table.per=1000",
        "projection.migration=migrants.csv",
    ]
    said = run(
        capsys,
        *QUICK,
        *keys,
        "scenario.cause=cancer",
        "scenario.change=changes.csv",
        "years_lost=standard.csv",
    )
    forecast = mn.fit("lc_svd", mn.read("causes.csv", by="sex")).forecast(11, paths=20)
    inputs = {"births": "fertility rates.csv", "migration": "migrants.csv", "births_table": {"per": 1000}}
    projection, changed = (
        each.project(**inputs) for each in (forecast, forecast.scenario("cancer", "changes.csv"))
    )
    averted = changed.deaths_averted(cumulative=True)
    assert_written(
        {
            "projection": projection.to_frame(),
            "projection_totals": projection.totals(),
            "projected_deaths": projection.deaths(),
            "dependency_ratio": projection.dependency_ratio(),
            "years_lost": projection.years_of_life_lost("standard.csv"),
            "deaths_averted": changed.deaths_averted(),
            "deaths_averted_cumulative": averted,
        }
    )
    line = f"all: deaths up to 2030: {averted['averted'].iloc[-1]:,.0f}"
    page = Path("results/report.html").read_text()
    assert line in said and "People by age" in page
    assert_shows(page_table(page, "deaths-averted")[-1][1:], averted.iloc[-1][["averted", "lower", "upper"]])
    assert json.loads(Path("results/summary.json").read_text())["projection"]["closed"] is False
    assert "the same to the last digit" in run(capsys, "repeat", "results")
    Path("migrants.csv").write_text("age,female,male\n0-19,1,1\n")
    assert "migrants.csv" in run(capsys, "repeat", "results", status=2)


def test_the_measures_are_those_of_the_python_calls(capsys):
    keys = [
        "premature.causes=ncd",
        "excess.years=2018-2019",
        "causes.age=30",
        "causes.until=70",
        "causes.against=male",
    ]
    keys += ["population=town.csv", "smr.deaths={female:80,male:95}", "smr.years=2019", "years_lost=own"]
    said = run(
        capsys, *QUICK, *keys, "scenario.cause=cancer", "scenario.change=-0.5", "scenario.relative_to=2015"
    )
    fit = mn.fit("lc_svd", mn.read("causes.csv", by="sex"))
    forecast = fit.forecast(11, paths=20)
    assert_written(
        {
            "premature_mortality": forecast.premature_mortality(),
            "scenario_premature_mortality": forecast.scenario(
                "cancer", -0.5, relative_to=2015
            ).premature_mortality(),
            "excess_deaths": fit.excess_deaths((2018, 2019), paths=20),
            "dying_of": forecast.dying_of(30, until=70),
            "gap_decomposition": forecast.gap_decomposition("male", age=30),
            "smr": forecast.smr({"female": 80, "male": 95}, "town.csv", 2019),
            "years_lost": forecast.years_of_life_lost("town.csv"),
        }
    )
    assert "against the forecast of lc_svd fitted to 2005-2017" in said and "the chance of" in said


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["years_lost=own"], "years_lost needs people"),
        (["smr.deaths=5"], "a file of those people as population="),
        (["births_table.per=1000"], "births_table.per needs a file, projection.births"),
        (["projection.births=missing.csv"], "cannot read missing.csv"),
        (["projection.births=fertility rates.csv"], "births_table.per=1000"),
        (["excess.years=2020-2022"], "excess.years must be years of the data"),
        (["causes.against=men"], "unknown population"),
        (["causes.until=72"], "no age group begins at until=72"),
        (["premature.ages=30-71"], "premature.ages needs age groups"),
        (["backtest", "projection.population=last"], "projection is for the tasks forecast and tune"),
    ],
)
def test_a_mistake_is_refused_before_the_fit(capsys, monkeypatch, words, message):
    monkeypatch.setattr(mn, "fit", None, raising=False)
    task = [words.pop(0)] if words[0] == "backtest" else []
    assert message in run(capsys, *task, *QUICK, *words, status=2)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["migrants.csv", "migration_table.decimal=point"], "net migration, for projection.migration="),
        (["fertility rates.csv", "data.per=1000"], "ages 20 to 30; 0.09 to 0.11"),
        (["changes.csv"], "a scenario's changes, for scenario.change="),
        (["years_lost=standard.csv", "population=last"], "ages 0 to 100; 3 to 88"),
        (["projection.migration=migrants.csv"], "by sex; 300 to 1,200"),
    ],
)
def test_inspect_says_how_each_table_is_read(capsys, words, said):
    assert said in run(capsys, "inspect", *words)


def test_a_sweep_has_a_column_of_the_deaths_averted(capsys):
    run(
        capsys,
        "-m",
        *QUICK,
        "projection.population=last",
        "scenario.cause=cancer",
        "scenario.change=-0.1,-0.2",
    )
    averted = pd.read_csv("results/1/deaths_averted_cumulative.csv")["averted"].iloc[-1]
    assert pd.read_csv("results/sweep.csv")["deaths_averted"].max() == pytest.approx(averted)
