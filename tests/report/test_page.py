import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from mortnet.core.registry import built_in
from mortnet.data.labelled import gathered
from mortnet.report.answers import answers
from mortnet.report.assumptions import _shocks, assumptions
from mortnet.report.cohorts import cohort_expectancy
from mortnet.report.findings import Findings, PopulationFindings, Value
from mortnet.report.numbers import number
from mortnet.report.page import render_report
from mortnet.report.plain_warnings import plain_warnings
from mortnet.report.summaries import with_summaries
from mortnet.report.words import round_years, title_words, without_folders
from mortnet.settings.plain_names import plain_name
from tests.actuarial.books import makeham
from tests.report.pages import chart_numbers, unpacked, visible_text
from tests.support import region_table, three_regions, wandering


@pytest.fixture(scope="module")
def total(small):
    return small.all_causes()


@pytest.fixture(scope="module")
def struck(total):
    factor = np.where(total.years >= 2018, 1.25, 1.0)
    data = replace(total, rates=total.rates * factor, deaths=total.deaths * factor)
    return mn.fit("auto", data, shocks=[2018, 2019]).forecast(12, paths=20)


@pytest.fixture(scope="module")
def regions():
    return mn.read(three_regions(1, 8, 12, sexes=True), by=["region", "sex"])


def annuity(forecast):
    return forecast.annuity(65, 0.03)["value"].iloc[0]


def saved(forecast, **options):
    mn.save_report(forecast, "page.html", **options)
    return Path("page.html").read_text()


def test_the_page_opens_with_the_name_the_answer_its_year_and_the_assumptions(total, tmp_path):
    folder = tmp_path / "my client"
    folder.mkdir()
    total.to_frame().to_csv(folder / "north_scheme.csv", index=False)
    words = ["annuity.age=65", "annuity.interest=0.03", "paths=20", "data.ages=50-89"]
    assert main([str(folder / "north_scheme.csv"), *words]) == 0
    text, value = visible_text(Path("results/report.html").read_text()), pd.read_csv("results/annuity.csv")
    opening = ["North scheme", f"Annuity at 65 {value['value'][0]:.3f}", "Valuation year 2020"]
    opening += ["Warnings", "1.8% a year", "2.3% a year", "from a fit", "shock", "Cohort at 65"]
    opening += ["north_scheme.csv"]
    places = [text.index(part) for part in opening]
    assert places == sorted(places)
    assert "my client" not in text and tmp_path.name not in text
    assert "=" not in text[text.index("Warnings") : text.index("What the answer rests on")]
    assert re.findall(r"\w+_\w+|splat", text.replace("north_scheme", "")) == []


def test_the_answers_under_other_fadings_are_those_of_a_forecast_with_them(struck):
    cases, text = assumptions(struck)[1].cases, visible_text(saved(struck))
    for name, shock in {
        "The excess ends at once": {"half_life": 0, "lasting": 0},
        "It halves in 5 years, and 25% stays": {"half_life": 5, "lasting": 0.25},
        "All of it stays": {"lasting": 1},
    }.items():
        other = struck.fit.forecast(12, paths=20, shock=shock)
        assert annuity(struck._point(cases[name])) == pytest.approx(annuity(other), rel=1e-10)
        assert f"{name} {other.life_expectancy(50)['e'].iloc[-1]:.2f}" in text


@pytest.mark.parametrize("model", [mn.models.Auto, mn.models.LocalTrend])
def test_the_answer_under_another_long_run_is_that_of_a_new_fit(total, model):
    base, other = (mn.fit(model(long_run=rate), total).forecast(5, paths=20) for rate in (0.015, 0.02))
    shown = annuity(base._point(assumptions(base)[0].cases["2% a year"]))
    assert shown == pytest.approx(annuity(other), rel=1e-9) and shown > annuity(base) + 0.01


def test_on_request_the_page_maps_the_influence_and_says_where_it_lies(total):
    forecast = mn.fit("lc_svd", total).forecast(5, paths=20)
    assert "rests mostly on" not in visible_text(saved(forecast))
    page = saved(forecast, influence=True)
    table = forecast.influence(65)
    pattern = r"rests mostly on the deaths at ages (\d+)(?:-(\d+)| and over) in (.*?), with (\d+)% of the"
    youngest, oldest, years, share = re.search(pattern, visible_text(page)).groups()
    spans = [[*map(int, span.split("-"))] for span in re.split(", | and ", years)]
    named = table["year"].isin([year for span in spans for year in range(span[0], span[-1] + 1)])
    named &= table["age"].between(int(youngest), int(oldest or 200))
    size = table["influence"].abs()
    assert round(100 * size[named].sum() / size.sum()) == int(share) > 50


@pytest.mark.may_warn("truncated")
def test_a_model_without_a_long_run_is_shown_with_faster_improvement_also_in_a_sum(regions):
    forecast = mn.fit("lc_svd", regions).forecast(3, paths=20)
    faster, whole = assumptions(forecast)[0].cases["0.5% a year faster"], forecast["all", "all"]
    np.testing.assert_allclose(whole._point(faster).rate, whole.rate * 0.995 ** np.arange(1, 4))


@pytest.mark.may_warn("table_ends", "truncated")
def test_a_portfolio_of_several_populations_leads_the_page(regions):
    forecast = mn.fit("lc_svd", regions).forecast(3, paths=20)

    def book(one):
        value = 1e9 * one.annuity(62, 0.03).query("region != 'all'")["value"].sum()
        return pd.DataFrame({"year": [2012], "value": value, "lower": 0.9 * value, "upper": 1.1 * value})

    each = {label: PopulationFindings.of(one._first, False) for label, one in forecast.items()}
    values = [Value("portfolio", "six lives", book(forecast), book)]
    findings = Findings(each, forecast.gaps(), [62], values, shared=[("smr", "one further sentence")])
    findings = with_summaries(forecast, findings, {})
    text = visible_text(render_report(forecast, forecast.notices, None, findings, None))
    (answer,), value = answers(forecast, findings), book(forecast)["value"][0]
    slower, _, faster = map(answer.under, assumptions(forecast)[0].cases.values())
    assert slower < value < faster
    assert (
        text.index(f"Value of the portfolio {value / 1e9:.2f} billion")
        < text.index(f"{faster / 1e9:.2f} billion {number(faster / value - 1, '+.1%')}")
        < text.index("One further sentence")
    )


def test_the_other_long_run_rates_of_apci_are_those_of_new_fits(total):
    forecasts = [
        mn.fit(mn.models.APCI(long_run=rate), total).forecast(30, paths=20) for rate in (0.015, 0.02)
    ]
    text = visible_text(saved(forecasts[0]))
    assert f"2% a year {forecasts[1].life_expectancy(int(total.ages[0]))['e'].iloc[-1]:.2f}" in text


@pytest.mark.may_warn("base_ages")
def test_a_base_tables_page_has_its_own_figures_and_the_assumptions_of_the_model(struck):
    rebased = struck.rebased(makeham(range(60, 111)), 2015)
    text = visible_text(saved(rebased))
    assert f"{rebased.life_expectancy(60)['e'].iloc[-1]:.2f}" in text
    assert "runcated" not in text and "die within the year" in text
    assert "applied to a base table" in text and "1.8% a year" in text and "All of it stays" in text


@pytest.mark.may_warn("base_ages", "no_gaps", "truncated")
def test_the_page_of_both_sexes_on_a_base_table_has_each_ones_figure():
    rates = {("a", sex): wandering(1, 8, 12, k) for k, sex in enumerate(("female", "male"))}
    data = mn.read(region_table(rates, 1e5).drop(columns="region"), by="sex")
    tables = {"female": makeham(range(60, 111)), "male": makeham(range(60, 106))}
    rebased = mn.fit("auto", data).forecast(3, paths=20).rebased(tables, 2010)
    text = visible_text(saved(rebased))
    assert all(f"{one.life_expectancy(60)['e'].iloc[-1]:.2f}" in text for _, one in rebased.items())


@pytest.mark.parametrize("kannisto", [False, True])
def test_cohort_and_past_life_expectancy_are_those_of_the_life_tables(struck, kannisto):
    table = struck.life_table(cohort=2025 - 65, kannisto=kannisto)
    row = table.set_index("age").loc[65]
    expected = {"e": row["e"], "lower": row["e_lower"], "upper": row["e_upper"]}
    assert cohort_expectancy(struck._first, [2020, 2025], [50, 65], kannisto)[2025, 65] == pytest.approx(
        expected
    )
    page = saved(struck, kannisto=kannisto)
    assert "{e:.2f} {lower:.2f} to {upper:.2f}".format(**expected) in visible_text(page)
    drawn = unpacked(chart_numbers(page)["populations"][0]["expectancy"]["past"])[3]
    past = mn.life_table(struck.fit.data, kannisto=kannisto).query("age == 65")["e"]
    np.testing.assert_allclose(drawn, past, rtol=1e-6)


def test_a_cohort_whose_paths_are_too_many_has_its_figure_alone(struck, monkeypatch):
    whole = cohort_expectancy(struck._first, [2020], [50, 65], False)
    monkeypatch.setattr("mortnet.report.cohorts._MOST_IF_YOUNGER", 0)
    cut = cohort_expectancy(struck._first, [2020], [50, 65], False)
    assert cut[2020, 50] == pytest.approx({"e": whole[2020, 50]["e"]}) and "lower" in cut[2020, 65]
    assert "too long to simulate" in visible_text(saved(struck))


def test_the_map_has_the_improvements_of_the_table_at_each_groups_middle_age(total):
    forecast = mn.fit("lc_svd", total).forecast(4, paths=20, jump_off="observed")
    table = forecast.improvements((total.years[1], forecast.years[-1]))
    expected = table.pivot(index="age", columns="year", values="improvement")
    middle = np.minimum(total.ages + 2, expected.index[-1])
    drawn = unpacked(chart_numbers(saved(forecast))["populations"][0]["causes"][0]["improvement"])
    np.testing.assert_allclose(drawn, expected.loc[middle], atol=1e-6)


@pytest.mark.may_warn("truncated")
def test_populations_with_other_shock_years_are_told_apart():
    table = three_regions(1, 8, 12)
    last = {name: 2009 + (at == 0) for at, name in enumerate(table["region"].unique())}
    struck = table["year"].between(2009, table["region"].map(last))
    forecasts = {
        (name,): mn.fit(
            "lc_svd", mn.read(own.drop(columns="region")), shocks=[*range(2009, last[name] + 1)]
        ).forecast(2, paths=20)
        for name, own in table.assign(deaths=table["deaths"] * (1 + struck / 2)).groupby("region", sort=False)
    }
    first, second, third = last
    assert (
        f"2009 for {second} and {third}; 2009\N{EN DASH}2010 for {first}."
        in _shocks({label: one._first for label, one in forecasts.items()}).words
    )


@pytest.mark.parametrize(
    ("warning", "plain"),
    [
        (
            mn.Notice("not_converged", "lc did not converge", "raise model.max_iterations"),
            "Lee-Carter did not converge.",
        ),
        (
            mn.Notice("truncated", "kannisto=true extends it", plain="Kannisto's law extends it"),
            "Kannisto's law extends it.",
        ),
        ("data.csv has gaps; they get no weight", "data.csv has gaps; they get no weight."),
        (
            gathered(
                ((name,), [mn.Notice("short", "the year is short", "set data.ignore_years=2020")])
                for name in ("east", "west", "north", "south")
            )[0],
            "east: the year is short (and similarly west; north; and 1 more).",
        ),
    ],
)
def test_a_warning_on_the_page_names_no_key(warning, plain):
    assert plain_warnings([warning], ["lc"]) == [plain]


@pytest.mark.may_warn("truncated")
def test_populations_that_the_charts_have_no_room_for_are_owned_up_to(regions, monkeypatch):
    monkeypatch.setattr("mortnet.report.chart_data._MOST_CELLS", 500)
    page = saved(mn.fit("lc_svd", regions).forecast(3, paths=20))
    names = [each["name"] for each in chart_numbers(page)["populations"]]
    assert names[0] == "All together" and len(names) == 4 and "room here for 4 of the populations." in page


def test_a_sweep_carries_the_answers_that_were_asked_for(small):
    small.to_frame().to_csv("causes.csv", index=False)
    words = "model=lc_svd paths=20 horizon=3 annuity.age=60,65 annuity.interest=0.03 insurance.age=[60,70]"
    words += " insurance.interest=0.03 scenario.cause=cancer scenario.change=-0.3 scenario.by=2030"
    assert main(["-m", "causes.csv", *words.split()]) == 0
    for job, row in pd.read_csv("results/sweep.csv").iterrows():
        value, cover, changed, gain = (
            pd.read_csv(f"results/{job}/{name}.csv")
            for name in ("annuity", "insurance", "scenario_annuity", "scenario_gain")
        )
        expected = {
            "annuity": value["value"][0],
            "annuity_quantile_995": value["quantile_995"][0],
            "insurance_70_lower": cover["lower"][1],
            "scenario_annuity": changed["value"][0],
            "gain": gain.query("age == 50 and year == 2030")["gain"].item(),
        }
        assert row[[*expected]].to_dict() == pytest.approx(expected)


def test_a_sweep_of_both_sexes_carries_each_ones_answer():
    three_regions(1, 8, 12, sexes=True).query("region == 'east'").to_csv("east.csv", index=False)
    words = "data.by=sex model=lc_svd paths=20 horizon=2 annuity.age=62 annuity.interest=0.02,0.03"
    assert main(["-m", "east.csv", *words.split()]) == 0
    row, values = pd.read_csv("results/sweep.csv").iloc[1], pd.read_csv("results/1/annuity.csv")["value"]
    assert row[["annuity[female]", "annuity[male]", "annuity"]].tolist() == pytest.approx(values.tolist())


def test_every_model_has_a_plain_name():
    assert [name for name in built_in() if plain_name(name) == name] == []


def test_a_table_has_round_years_between_its_first_and_last():
    assert round_years(range(2024, 2034)) == [2024, 2025, 2030, 2033]
    assert round_years(range(2024, 2064)) == [2024, 2030, 2040, 2050, 2060, 2063]


@pytest.mark.parametrize(
    ("source", "sex", "title"),
    [
        ("Deaths_1x1.txt.gz (Iceland)", "male", "Iceland, males"),
        ("Deaths_1x1.txt (England (civilian)) (female)", "female", "England (civilian), females"),
        ("our_scheme.csv", None, "Our scheme"),
    ],
)
def test_the_title_names_the_population(source, sex, title):
    assert title_words(source, sex) == title


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("data.path=/home/ann/my files/a.csv", "data.path=a.csv"),
        ("data.path=[/data/a.csv,~/b/c.csv]", "data.path=[a.csv,c.csv]"),
        (r"checkpoint=C:\Users\ann\model.ckpt", "checkpoint=model.ckpt"),
        ("data.path=/home/ann/HMD/", "data.path=HMD/"),
        ("data.path=~/a.csv", "data.path=~/a.csv"),
        ("hydra/launcher=joblib data/a.csv 15.9 +/- 0.1 L = l/m a / b / c", None),
    ],
)
def test_a_full_path_is_cut_to_its_name_and_other_slashes_stay(text, shown):
    assert without_folders(text) == (shown or text)
