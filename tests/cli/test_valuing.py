import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymort
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.actuarial.books import makeham, random_book
from tests.report.pages import chart_numbers, unpacked, visible_text
from tests.support import region_table, wandering

BOOK = ["portfolio.path=my book.csv", "portfolio.interest=0.03"]
QUICK = ["deaths.csv", "model=lc", "paths=20", "horizon=3"]


@pytest.fixture(autouse=True)
def files():
    rates = {("a", sex): wandering(1, 9, 15, cohort=0) + 0.4 * k for k, sex in enumerate(("female", "male"))}
    region_table(rates, 1e5, ages=range(55, 100, 5)).drop(columns="region").to_csv("deaths.csv", index=False)
    random_book(6).assign(sex=[*"FM"] * 3).to_csv("my book.csv", index=False)
    makeham(range(55, 111)).to_csv("base.csv", index=False)
    pd.DataFrame({"age": [70, 40], "amount": 1}).to_csv("young.csv", index=False)


def result(name):
    return pd.read_csv(f"results/{name}.csv")


@pytest.mark.may_warn("base_ages", "base_sex", "book_sexes", "few_lives", "held_fixed", "standard_ages")
def test_one_command_values_a_book_on_a_base_table_with_its_capital_and_what_changed(capsys):
    data = mn.read("deaths.csv", by="sex")
    mn.fit("lc", data.select(years=(2000, 2012))).save("old.ckpt")
    pd.DataFrame({"age": [60], "improvement": 0.01}).to_csv("scale.csv", index=False)
    base = ["base_table.path=base.csv", "base_table.year=2010", "base_table.scale=scale.csv"]
    annuity = ["annuity.age=70", "annuity.interest=0.03", "annuity.spouse_age=66"]
    more = [
        "capital.refits=20",
        "compare=old.ckpt",
        "improvements.xtbml=true",
        "standard=who",
        "population=last",
    ]
    assert main([*QUICK, "data.by=sex", *BOOK, *base, *annuity, *more]) == 0, capsys.readouterr().err
    forecast = mn.fit("lc", data).forecast(3, paths=20)
    rebased = forecast.rebased("base.csv", 2010)
    valuation = rebased.valuation("my book.csv", 0.03)
    expected = {
        "portfolio": valuation.to_frame(),
        "portfolio_risks": valuation.risks(),
        "cash_flows": valuation.cash_flows(),
        "annuity": rebased.annuity(70, 0.03, spouse_age=66),
        "life_table": rebased.life_table(),
        "life_expectancy": rebased.life_expectancy(),
        "improvements": forecast.improvements(),
        "standardised": forecast.standardised(),
        "expected_deaths": forecast.expected_deaths(),
    }
    for name, table in expected.items():
        pd.testing.assert_frame_equal(result(name), table, check_dtype=False)
    value = expected["portfolio"]["value"].item()
    assert result("portfolio_lives")["value"].sum() == pytest.approx(value)
    published = mn.basis("base.csv", 2010, "scale.csv").portfolio("my book.csv", 0.03, 2015)
    assert result("scale_portfolio")["value"].item() == pytest.approx(published["value"].item())
    capital = rebased.capital(interest=0.03, portfolio="my book.csv", refits=20)
    assert result("capital")["one_year"].iloc[-1] == pytest.approx(capital["one_year"].item())
    earlier = (
        mn.load("old.ckpt")
        .forecast(3, paths=20)
        .rebased("base.csv", 2010)
        .portfolio("my book.csv", 0.03, 2015)
    )
    np.testing.assert_allclose(
        result("changes").iloc[-1][["before", "after"]].astype(float), [earlier["value"].item(), value]
    )
    page = Path("results/report.html").read_text()
    (charted,) = (each for each in chart_numbers(page)["populations"] if each["name"] == "Males")
    np.testing.assert_allclose(unpacked(charted["causes"][0]["rate"]), rebased["male"].rate[0], rtol=1e-6)
    scale = pymort.MortXML.from_path("results/improvements_male.xml").Tables[0].Values["vals"].unstack()
    assert len(scale) == 41 and scale.columns[0] == 2015
    np.testing.assert_allclose(scale.iloc[:, -1], scale.iloc[:, -2], atol=1e-4)
    assert (
        f"{value:,.0f}" in capsys.readouterr().out
        and f"{value / 1e6:.3f} million" in Path("results/report.html").read_text()
    )


def test_under_another_assumption_a_spouse_of_the_other_sex_moves_too():
    words = ["annuity.age=70", "annuity.interest=0.03", "annuity.spouse_age=60", "title=Müller & Sons, 2015"]
    assert main(["deaths.csv", "model=apci", "paths=20", "horizon=3", "data.by=sex", *words]) == 0
    other = mn.fit(mn.models.APCI(long_run=0.02), mn.read("deaths.csv", by="sex")).forecast(3, paths=20)
    text = visible_text(Path("results/report.html").read_text())
    row = text[text.index("2% a year") :].split()[3:9:2]
    assert row == [f"{value:.3f}" for value in other.annuity(70, 0.03, spouse_age=60)["value"]]
    assert "then 100% to a spouse aged 60" in text and "Mortality forecast Müller & Sons, 2015" in text


def test_the_rule_for_infants_reaches_every_life_expectancy():
    words = ["model=lc_svd", "paths=20", "horizon=2", "data.causes=all", "life_table.infant=half"]
    fit = mn.fit("lc_svd", mn.prepare(mn.simulate(), causes="all"))
    fit.save("old.ckpt")
    assert main([*words, "scenario.cause=all", "scenario.change=-0.1", "compare=old.ckpt"]) == 0
    table, usual = result("life_table").query("age == 0"), fit.forecast(2, paths=20)
    e, before = table["e"].to_numpy(), usual.life_table(2019, infant="half")["e"][0]
    assert (table["a"] == 0.5).all() and abs(e - usual.life_expectancy(0)["e"]).min() > 1e-5
    found = [
        (result("life_expectancy").query("age == 0")[["e", "upper"]], table[["e", "e_upper"]]),
        (result("scenario_gain").query("age == 0")["baseline"], e),
        (result("decomposition")["contribution"].sum(), e[-1] - before),
        (result("changes")["change"], 0),
        (result("changes")["after"][2], usual.life_table(cohort=2020, infant="half")["e"][0]),
    ]
    for values, expected in found:
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-9)
    drawn = chart_numbers(Path("results/report.html").read_text())["populations"][0]["expectancy"]
    assert unpacked(drawn["past"])[0, -1] == np.float32(before)


def test_a_sweep_values_a_book_again_once_it_has_changed():
    words, values = ["-m", *QUICK, "data.sex=male", *BOOK, "seed=0,1"], []
    for amount in (1, 2):
        pd.DataFrame({"age": [70], "amount": amount}).to_csv("my book.csv", index=False)
        assert main(words) == 0
        values.append(result("0/portfolio")["value"].item())
    assert values[1] == pytest.approx(2 * values[0])
    assert json.loads(Path("results/0/summary.json").read_text())["converged"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["portfolio.interest=0.03"], "portfolio.interest needs a file"),
        (BOOK[:1], "needs an interest rate"),
        (BOOK, "line 2: this life is female"),
        (["portfolio.path=young.csv", BOOK[1]], "line 3: this life is younger"),
        (["portfolio.path=young.csv", BOOK[1], "reference.path=deaths.csv"], "line 3: this life is younger"),
        (["life_table.infant=none"], "infant must be"),
        (["portfolio.path=none.csv", BOOK[1]], "none.csv"),
        (["base_table.path=base.csv"], "needs the year"),
        (["base_table.path=base.csv", "base_table.year=1990"], "before the data"),
        (["capital.one_year=true"], "capital is that of a value"),
        (["annuity.age=70", "annuity.interest=0.03", "annuity.joint=true"], "needs annuity.spouse_age"),
    ],
)
def test_a_mistake_is_refused_in_one_line_before_the_fit(words, message, capsys, monkeypatch):
    monkeypatch.setattr(mn, "fit", lambda *_, **__: pytest.fail("it was fitted"))
    assert main([*QUICK, "data.sex=male", *words]) == 2
    assert message in capsys.readouterr().err and not Path("results/forecast.csv").exists()
