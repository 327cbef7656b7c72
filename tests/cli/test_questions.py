import html
import re
import shlex
from pathlib import Path

import pandas as pd

import mortnet as mn
from mortnet.cli.main import main
from tests.report.pages import visible_text


def test_every_question_gets_the_table_of_its_python_call_and_the_report_can_be_run_again(small, capsys):
    table = small.to_frame().query("cause in ['cancer', 'other']").replace({"cancer": "cancer, of any site"})
    table.to_csv("my causes.csv", index=False)
    words = (
        "model=lc_svd horizon=2 paths=20 kannisto=true workbook=true "
        "annuity.age=[60,65] annuity.interest=[0.01,0.02] "
        "insurance.age=50 insurance.interest=0.03 insurance.term=10 life_table.cohort=1960 causes.age=65 "
        "life_table.without=other scenario.change=-0.3 scenario.by=2030"
    )
    assert main(["my causes.csv", *words.split(), "scenario.cause=cancer, of any site"]) == 0
    forecast = mn.fit("lc_svd", mn.read("my causes.csv")).forecast(2, paths=20)
    changed, extended = forecast.scenario("cancer, of any site", -0.3, by=2030), {"kannisto": True}
    tables = {
        "annuity": forecast.annuity([60, 65], [0.01, 0.02], **extended),
        "annuity_gradient": forecast.annuity_gradient(60, [0.01, 0.02], **extended),
        "scenario_insurance": changed.insurance(50, 0.03, term=10, **extended),
        "life_table": forecast.life_table(cohort=1960, without="other", **extended),
        "life_expectancy": forecast.life_expectancy(**extended),
        "scenario": changed.to_frame(),
        "scenario_gain": changed.gain(years=(2020, 2030), **extended),
        "dying_of": forecast.dying_of(65, **extended),
        "decomposition": forecast.decomposition(age=65, **extended),
        "gradient": forecast.life_expectancy_gradient(65, **extended),
    }
    for name, expected in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"results/{name}.csv"), expected)
    assert Path("results/q.xlsx").is_file()
    printed, page = capsys.readouterr().out, Path("results/report.html").read_text()
    gain = tables["scenario_gain"].query("age == 65")["gain"].iloc[-1]
    annuity = tables["annuity"]["value"][1]
    assert f"at 65 in 2020: {annuity:.3f}" in printed and f"Aged 65 {annuity:.3f}" in visible_text(page)
    assert f"{gain:+.2f} years of life expectancy at 65 in 2030" in printed
    assert f"Gain in life expectancy at 65 {gain:+.2f} years" in visible_text(page)

    again = shlex.split(html.unescape(re.search(r"<code>mortnet (.*)</code>", page)[1]))
    assert main([*again, "out=again"]) == 0
    assert Path("again/scenario_annuity.csv").read_text() == Path("results/scenario_annuity.csv").read_text()


def test_a_checkpoint_is_asked_and_an_annuity_that_is_cut_short_is_warned_of(capsys):
    data = mn.simulate().select(ages=(60, 80), years=(2010, 2019)).to_frame().query("cause == 'other'")
    mn.fit("lc_svd", mn.read(data.drop(columns="cause"), open_age=False)).save("model.ckpt")
    assert main(["checkpoint=model.ckpt", "horizon=1", "annuity.age=65", "annuity.interest=0.03"]) == 0
    assert capsys.readouterr().err.count("the annuity stops at age 85") == 1


def test_a_table_that_is_extended_to_110_is_not_called_truncated(capsys):
    words = ["model=lc_svd", "data.ages=60-90", "horizon=1", "paths=20"]
    assert main(words) == 0
    assert "life expectancy is truncated" in capsys.readouterr().err
    assert main([*words, "kannisto=true"]) == 0
    warned = capsys.readouterr().err
    assert "truncated" not in warned and "gini.csv end with the data's last age group" in warned
