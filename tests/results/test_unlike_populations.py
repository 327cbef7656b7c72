"""Populations that differ in their names or their causes, and one population read as several."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.nations import PANDEMIC, by_cause, nation, stacked

WITH_PROSTATE = (("cancer", 0.25), ("heart", 0.7), ("prostate", 0.05))


@pytest.fixture(autouse=True)
def _charts_left_undrawn(monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)


@pytest.mark.parametrize(
    ("pattern", "sexes"),
    [("{}_{}.csv", ("female", "male")), ("{1}-{0}.csv", ("women", "men")), ("{}{}.csv", ("Females", "Males")),
     ("{} {}.csv", ("Frauen", "Männer"))],
)  # fmt: skip
def test_a_country_keeps_its_whole_name(pattern, sexes):
    countries = ["Armenia", "Germany", "Isle of Man", "Oman", "Romania", "Yemen"]
    Path("data").mkdir()
    for seed, country in enumerate(countries):
        for sex in sexes:
            nation(range(2015, 2020), seed=seed).to_csv(
                Path("data", pattern.format(country, sex)), index=False
            )
    labels = mn.read("data", by=["country", "sex"]).labels
    assert labels == tuple((country, sex) for country in countries for sex in ("female", "male"))


def test_a_cause_with_rows_for_men_only_leaves_the_women_in():
    women, men = by_cause(nation()), by_cause(nation(level=1.4, seed=1), WITH_PROSTATE)
    with pytest.warns(mn.MortnetWarning, match="only the males have rows for prostate"):
        data = mn.read(stacked("sex", {"female": women, "male": men}), by="sex", ages=(60, 69))
    with warnings.catch_warnings(action="ignore", category=mn.MortnetWarning):
        forecast = mn.fit("auto", data).forecast(1, paths=20)
    assert forecast.labels == (("female",), ("male",), ("all",))
    rates = forecast["female"].rate[..., 0]
    assert (rates[2] < 1e-3 * rates[-1]).all()
    assert np.median(rates[-1] / data["female"].rates.sum(0)[:, -1]) == pytest.approx(1, abs=0.05)


def test_a_region_without_the_scenarios_cause_keeps_its_other_results(capsys):
    tables = {"east": by_cause(nation(), WITH_PROSTATE), "west": by_cause(nation(seed=1))}
    stacked("region", tables).to_csv("regions.csv", index=False)
    pd.DataFrame({"region": [*tables], "age": 65, "amount": 100}).to_csv("book.csv", index=False)
    keys = ["scenario.cause=prostate", "scenario.change=-0.3", "annuity.age=65", "annuity.interest=0.03"]
    book = ["portfolio.path=book.csv", "portfolio.interest=0.03"]
    assert main(["regions.csv", "data.by=region", "model=lc", "paths=20", *keys, *book]) == 0
    said = capsys.readouterr().err
    assert "left out west: for the scenario, unknown cause 'prostate'" in said
    assert "unknown population" not in said
    read = {path.stem: pd.read_csv(path) for path in Path("results").glob("*.csv")}
    for name in ("forecast", "life_expectancy", "annuity"):
        assert set(read[name]["region"]) == {"east", "west"}
    assert set(read["scenario_gain"]["region"]) == {"east"}
    expected = 100 * (read["scenario_annuity"]["value"][0] + read["annuity"]["value"][1])
    assert read["scenario_portfolio"]["value"][0] == pytest.approx(expected)


def test_a_region_without_an_annuitys_age_keeps_its_life_expectancy(capsys):
    tables = {"east": nation(), "west": nation(seed=1, ages=range(70, 101))}
    stacked("region", tables).to_csv("regions.csv", index=False)
    keys = ["annuity.age=65", "annuity.interest=0.03", "paths=20"]
    assert main(["regions.csv", "data.by=region", "model=lc", *keys]) == 0
    assert "left out west: for the values, no age group begins" in capsys.readouterr().err
    assert set(pd.read_csv("results/life_expectancy.csv")["region"]) == {"east", "west"}


def test_a_chart_says_whom_it_leaves_out():
    tables = {"east": by_cause(nation(), WITH_PROSTATE), "west": by_cause(nation(seed=1))}
    with pytest.warns(mn.MortnetWarning, match="not added up"):
        forecast = mn.fit("lc", mn.read(stacked("region", tables), by="region")).forecast(2, paths=20)
    with pytest.warns(mn.MortnetWarning, match="left out west: for the chart, unknown cause"):
        mn.plots.rates(forecast, "prostate")


@pytest.mark.parametrize("intervals", [False, True])
def test_a_backtest_says_the_same_of_a_population_alone_and_among_others(intervals):
    tables = {name: nation(range(1995, 2024), 8e4, seed=len(name), excess=PANDEMIC) for name in ("a", "bb")}
    tables["ccc"] = nation(range(1995, 2024), 400)

    def messages(data):
        with warnings.catch_warnings(action="ignore", category=mn.MortnetWarning):
            return mn.backtest("lc", data, (2019, 2022), 1, intervals=intervals, paths=20).windows()

    together = messages(mn.read(stacked("region", tables), by="region"))
    for name, table in tables.items():
        assert (
            messages(mn.read(table))["message"].tolist()
            == together[together["region"] == name]["message"].tolist()
        )
    assert "off its trend" in together.query("region == 'a'")["message"].iloc[-1]


def test_a_header_that_is_a_formula_is_written_as_text():
    stacked("=2+2", {"a": nation(), "b": nation(seed=1)}).to_csv("regions.csv", index=False)
    book = pd.DataFrame({"=2+2": ["a"], "age": 65, "amount": 1, "@note": 1})
    book.to_csv("book.csv", index=False)
    keys = ["portfolio.path=book.csv", "portfolio.interest=0.03", "model=lc", "paths=20"]
    assert main(["regions.csv", "data.by==2+2", *keys]) == 0
    headers = {name for path in Path("results").glob("*.csv") for name in pd.read_csv(path)}
    assert {"'=2+2", "'@note"} <= headers and not any(name[0] in "=@" for name in headers)
    assert main(["inspect", "regions.csv", "data.by==2+2"]) == 0
    assert mn.read("results/data.csv", by="=2+2").labels == (("a",), ("b",))


def test_a_forecast_too_large_over_all_its_populations_is_refused_before_the_fit(capsys, monkeypatch):
    small = nation(range(2015, 2020))
    stacked("region", dict.fromkeys(map(str, range(45)), small)).to_csv("regions.csv", index=False)
    fit = mn.fit("lc_svd", mn.read("regions.csv", by="region"))
    monkeypatch.setattr("mortnet.results.fit.Projector", None)
    monkeypatch.setattr(mn, "fit", None)
    assert main(["regions.csv", "data.by=region", "horizon=300", "paths=100000"]) == 2
    assert "45 populations with horizon=300 and paths=100000 make more than" in capsys.readouterr().err
    with pytest.raises(mn.MortnetError, match="simulated rates, which is mortnet's limit"):
        fit.forecast(300, paths=100_000)
