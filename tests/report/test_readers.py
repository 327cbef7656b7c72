"""Each kind of page leads with what was asked for, and its figures are those of the result files."""

import contextlib
import io
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import mortnet as mn
from mortnet.cli.main import main
from mortnet.report.numbers import amount, count, number
from tests.report.pages import (
    assert_shows,
    chart_numbers,
    figures,
    headings,
    page_table,
    unpacked,
    visible_text,
)
from tests.support import three_regions

BOOK = "experience.revaluation=0.02 portfolio.date=2019-03-31 portfolio.interest=0.03"
COMMANDS = {
    "scheme": f"members.csv reference.path=nation.csv {BOOK} rating=[amount,postcode_band]",
    "scenario": "causes.csv horizon=3 scenario.cause=cancer scenario.change=-0.3 scenario.by=2030",
    "regions": "regions.csv data.by=[region,sex] model=lc horizon=4",
    "projection": "causes.csv model=lc_svd horizon=6 projection.population=last",
    "annuities": "nation.csv annuity.age=[55,60,65,70,75,80,85] annuity.interest=0.03 capital.one_year=true "
    "capital.refits=200 model=lc",
    "backtest": "backtest nation.csv models=[lc,local_trend] horizon=15 interval=observed data.ages=50-89",
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory, small):
    """Gives the page, the printed lines and the tables of one of the commands, which runs once."""
    folder = tmp_path_factory.mktemp("readers")
    mn.simulate(members=3000, date="2019-03-31").to_csv(folder / "members.csv", index=False)
    mn.simulate().all_causes().to_frame().to_csv(folder / "nation.csv", index=False)
    small.to_frame().replace({"cancer": "neoplasms"}).to_csv(folder / "causes.csv", index=False)
    three_regions(1, 8, 12, sexes=True).to_csv(folder / "regions.csv", index=False)
    done = {}

    def run(name):
        if name not in done:
            with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([*COMMANDS[name].split(), "paths=40", f"out={name}"]) == 0
            done[name] = SimpleNamespace(
                folder=folder / name,
                page=(folder / name / "report.html").read_text(),
                labels=[*filter(None, (line[:10].strip() for line in printed.getvalue().splitlines()))],
                table=lambda table: pd.read_csv(folder / name / f"{table}.csv"),
            )
        return done[name]

    return run


def cards(page):
    return [*map(visible_text, re.findall(r'(?s)<div class="answer">(.*?)\n  </div>', page))]


@pytest.mark.parametrize(
    ("name", "on_the_page", "on_the_terminal"),
    [
        (
            "scheme",
            ["What the answer rests on", "Actual against expected deaths", "Rating factors", "Cash flows"],
            ["portfolio", "stresses", "reference", "rating", "payments"],
        ),
        ("scenario", ["The scenario", "What the answer rests on"], ["scenario", "gain", "averted"]),
        ("regions", ["Each population beside the whole", "The populations compared"], ["forecast"]),
        ("projection", ["Numbers of people and of deaths", "What the answer rests on"], ["people"]),
    ],
)
def test_what_was_asked_comes_first_and_the_model_last(runs, name, on_the_page, on_the_terminal):
    run = runs(name)
    found = headings(run.page)
    assert found[: len(on_the_page)] == on_the_page and found[-1] == "The model and its settings"
    assert run.labels[: len(on_the_terminal)] == on_the_terminal
    assert run.labels.index("forecast") < run.labels.index("data") < run.labels.index("model")


def test_a_page_does_not_count_a_references_forecast_years_as_fitted():
    nation = mn.simulate().all_causes()
    scheme = nation.select(years=(2010, 2019), ages=(60, 89))
    fit = mn.fit("lc", scheme, reference=nation.select(years=(1990, 2017)))
    mn.save_report(fit.forecast(3, paths=20), "page.html")
    text = visible_text(Path("page.html").read_text())
    assert "The deaths of 2010\N{EN DASH}2019 set the level" in text
    assert "Fitted to the reference, 1990\N{EN DASH}2017," in text


def test_a_page_has_no_section_that_was_not_asked_for(small):
    mn.save_report(mn.fit("lc_svd", small).forecast(3, paths=20), "page.html")
    usual = ["What the answer rests on", "Life expectancy", "Past and future", "The model and its settings"]
    assert headings(Path("page.html").read_text()) == usual


#: The small tables that a page's text may quote. The large ones would hold nearly any number by chance.
QUOTED = (
    *("assumptions", "life_expectancy_summary", "portfolio", "portfolio_risks", "portfolio_stresses"),
    *("cash_flows", "actual_expected_by_age", "annuity", "capital", "scores_by_model"),
)
QUOTED_ROWS = {
    "rating": "age == 75",
    "scenario_gain": "year == 2030 and age == 50",
    "deaths_averted_cumulative": "year == 2030",
    "projection_totals": "year == 2025",
    "projected_deaths": "year == 2025",
    "gaps": "year == 2015",
    "scores": "horizon in [1, 2, 3, 4, 5, 10, 15]",
    "comparisons": "horizon in [1, 2, 3, 4, 5, 10, 15]",
}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_figure_of_a_page_is_in_a_result_file(runs, name):
    run = runs(name)
    tables = [
        run.table(table).query(rows) if rows else run.table(table)
        for table, rows in (dict.fromkeys(QUOTED) | QUOTED_ROWS).items()
        if (run.folder / f"{table}.csv").exists()
    ]
    known = np.concatenate([table.select_dtypes("number").to_numpy(float).ravel() for table in tables])
    if name == "scheme":
        saved = json.loads((run.folder / "valuation.json").read_text())
        amounts = run.table("rating").query("factor == 'amount'")["level"].astype(float)
        known = np.append(known, [saved["duration"], *saved["members"].values(), *amounts])
    if name == "backtest":
        known = np.concatenate([known, 100 * known, 1000 * known])
    # The warnings and the assumptions in words are in summary.json, as are the model's own lines.
    results = re.sub(r'(?s)<ul class="notice".*?</ul>|<details id="model">.*', "", run.page)
    results = re.sub(r"<p>(Death rates go on|The excess deaths|No long-run).*?</p>|<th>.*?</th>", "", results)
    text = re.sub(
        r"\b(95|99\.5|100|20|15|0\.5)%|-30% by|at 3%|at 5%|mortnet [\d.]+", "", visible_text(results)
    )
    # Ages, years and counts of populations are whole numbers without a comma.
    shown = figures(re.sub(r"(?<![\d,.])\d+(?![\d%]|[,.]\d| [mb]illion)", "", text))
    assert len(shown) > 20
    assert [figure for figure, half in shown if not (np.abs(known - figure) <= half).any()] == []


def test_a_schemes_page_has_the_value_the_stresses_and_the_cash_flows_of_its_files(runs):
    run = runs("scheme")
    assert_shows(
        [cards(run.page)[0].split(" Valued")[0].replace("95%", "")], run.table("portfolio").iloc[0][:3]
    )
    stresses = run.table("portfolio_stresses").query("assumption != 'long_run'")[["value", "relative"]]
    assert_shows([row[1] for row in page_table(run.page, "stresses")], stresses.to_numpy().ravel())
    risks = run.table("portfolio_risks")[["lower", "upper"]]
    assert_shows([row[1] for row in page_table(run.page, "risks")], risks.to_numpy().ravel())
    flows = run.table("cash_flows").set_index("year")
    for year, *cells in page_table(run.page, "cash-flows"):
        assert_shows(cells, flows.loc[int(year)])
    np.testing.assert_allclose(chart_numbers(run.page)["cashFlows"]["payments"], flows["payments"])
    cases = run.table("assumptions").query("assumption == 'long_run'")["value"].iloc[[0, 2]]
    np.testing.assert_allclose(
        cases, run.table("portfolio_stresses").query("assumption == 'long_run'")["value"]
    )


def test_actual_against_expected_sums_the_cells_and_has_poissons_exact_interval(runs):
    run = runs("scheme")
    sums = run.table("actual_expected").groupby("sex")[["actual", "expected"]].sum().to_numpy()
    for (_, *cells), (actual, expected) in zip(page_table(run.page, "actual-expected"), sums, strict=True):
        ends = chi2.ppf([0.025, 0.975], [2 * actual, 2 * actual + 2]) / 2
        assert_shows(cells, [actual, expected, actual / expected, *(ends / expected)])
    drawn = chart_numbers(run.page)
    assert [sum(each["bands"]["actual"]) for each in drawn["ratios"]] == pytest.approx(sums[:, 0])
    rating = run.table("rating").query("age == 75")
    np.testing.assert_allclose([x for each in drawn["ratings"] for x in each["ratio"]], rating["ratio"])


def test_a_schemes_page_keeps_to_its_own_ages_and_calls_no_fitted_value_observed(runs):
    run = runs("scheme")
    drawn = chart_numbers(run.page)
    assert drawn["pastIsFitted"] and drawn["youngest"] == 60 and not drawn["hasSplit"]
    assert set(run.table("life_expectancy_summary")["age"]) == {65}
    text = visible_text(run.page)
    assert " at 0" not in text and "weights of the members" not in text.lower() and "++" not in text
    assert not re.search(r"\d{3},\d{3},\d{3}", text)


@pytest.mark.may_warn("book_columns", "members_not_valued")
def test_a_valuation_in_python_leads_its_page_as_the_commands_does(runs):
    run = runs("scheme")
    records = run.folder.parent / "members.csv"
    nation = mn.read(run.folder.parent / "nation.csv")
    fit = mn.fit(
        "auto", mn.experience(records, revaluation=0.02), reference=nation, rating=["amount", "postcode_band"]
    )
    forecast = fit.forecast(paths=40)
    valuation = forecast.valuation(records, 0.03, date="2019-03-31")
    mn.save_report(forecast, "page.html", valuation=valuation)
    page = Path("page.html").read_text()
    assert cards(page) == cards(run.page) and headings(page) == headings(run.page)
    assert page_table(page, "cash-flows") == page_table(run.page, "cash-flows")
    with pytest.raises(mn.MortnetError, match="valuation must be that of this forecast"):
        mn.save_report(fit.forecast(2, paths=20), "page.html", valuation=valuation)


@pytest.mark.may_warn("closed")
def test_a_scenario_is_drawn_up_to_its_target_year_under_the_name_that_the_charts_use(runs):
    run = runs("scenario")
    gains = run.table("scenario_gain").query("age == 50")
    averted = run.table("deaths_averted_cumulative").iloc[-1]
    gain_card, averted_card = cards(run.page)
    assert gain_card.startswith(f"Gain in life expectancy at 50 {gains['gain'].iloc[-1]:+.2f} years")
    assert_shows([averted_card.split(" From")[0].replace("95%", "")], averted[["averted", "lower", "upper"]])
    drawn = chart_numbers(run.page)
    (population,) = drawn["populations"]
    assert population["gain"]["years"][-1] == population["averted"]["year"][-1] == averted["year"] == 2030
    np.testing.assert_allclose(unpacked(population["gain"]["gain"])[0], gains["gain"], rtol=1e-6)
    assert drawn["chosen"]["cause"] == "Neoplasms" and "Scenario: Neoplasms -30% by 2030" in run.page

    longer = mn.load(run.folder / "model.ckpt").forecast(11, paths=40).scenario("cancer", -0.3, by=2030)
    expected = longer.project().deaths_averted(cumulative=True).iloc[-1]
    assert averted["averted"] == pytest.approx(expected["averted"], rel=1e-12)


def test_a_scenario_on_rates_alone_has_its_gain_and_no_deaths(small):
    rates = mn.read(small.to_frame().eval("rate = deaths / exposure").drop(columns=["deaths", "exposure"]))
    mn.save_report(mn.fit("lc_svd", rates).forecast(3, paths=20).scenario("cancer", 0.3), "page.html")
    (card,) = cards(Path("page.html").read_text())
    assert card.startswith("Gain in life expectancy at 50 -")


def test_a_scenario_that_raises_mortality_has_extra_deaths(small):
    mn.save_report(mn.fit("lc_svd", small).forecast(3, paths=20).scenario("cancer", 0.3), "page.html")
    assert re.match(r"Extra deaths [\d,]+ 95% interval [\d,]+ to", cards(Path("page.html").read_text())[1])


def test_each_region_is_set_beside_the_sum_of_its_own_sex(runs):
    run = runs("regions")
    drawn = chart_numbers(run.page)
    names = [each["name"] for each in drawn["populations"]]
    wholes = {
        each["name"]: names[each["whole"]] for each in drawn["populations"] if each["whole"] is not None
    }
    assert len(wholes) == 6 and wholes["West, males"] == "All males"
    assert names[drawn["chosen"]["population"]] in wholes
    west = drawn["populations"][names.index("West, males")]["expectancy"]
    past = run.table("past_life_expectancy").query("region == 'west' and sex == 'male'")
    np.testing.assert_allclose(unpacked(west["past"]).T.ravel(), past["e"], rtol=1e-6)


def test_every_age_that_was_asked_for_is_on_the_page(runs):
    run = runs("annuities")
    text = visible_text(run.page)
    assert all(f"Aged {row.age} {row.value:.3f}" in text for row in run.table("annuity").itertuples())
    assert "annuity.csv" not in text and f"{run.table('capital')['one_year'].iloc[-1]:.1%}" in text


def test_a_backtest_says_who_won_whether_by_chance_and_whether_the_intervals_held(runs):
    run = runs("backtest")
    means = run.table("scores").pivot_table("value", "model", "metric", aggfunc="mean").sort_values("log_mse")
    ranking = run.table("scores_by_model")
    np.testing.assert_allclose(ranking[["log_mse", "coverage"]], means[["log_mse", "coverage"]])
    text = visible_text(run.page)
    questions = [
        "Which model won?",
        "By more than chance?",
        "Did the intervals hold?",
        "Years ahead Mean 1 2 3 4 5 10 15",
    ]
    assert sorted(questions, key=text.index) == questions
    assert (
        f"held {means['coverage'].iloc[0]:.0%} of the rates" in text and "truncated life expectancy" in text
    )
    assert_shows([row[1] for row in page_table(run.page, "log_mse")], 1000 * means["log_mse"])
    assert run.labels[:4] == ["best", "chance", "intervals", "errors"]


@pytest.mark.parametrize(
    ("written", "text"),
    [
        (number(-0.001, "+.2f"), "0.00"),
        (number(-0.001), "0.00"),
        (amount(1_764_515_346), "1.765 billion"),
        (amount(-532_119, 1_764_515_346, signed=True), "-0.001 billion"),
        (amount(734_375), "734,400"),
        (amount(12.3456), "12.35"),
        (count(12.3456), "12"),
    ],
)
def test_a_number_has_no_negative_zero_and_no_more_digits_than_it_needs(written, text):
    assert written == text
