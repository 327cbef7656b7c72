"""The command with `data.by`."""

import json
from pathlib import Path

import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.processes import python
from tests.support import three_regions

QUICK = ["horizon=2", "paths=20"]


@pytest.fixture
def table():
    table = three_regions(2, 8, 12, sexes=True).replace({"east": "<b>east</b>"})
    table.to_csv("regions.csv", index=False)
    return table


@pytest.mark.may_warn("table_ends", "truncated")
@pytest.mark.draws
def test_every_output_carries_the_populations_and_the_report_compares_them(table, capsys):
    words = "data.by=[region,sex] model=li_lee annuity.age=62 annuity.interest=0.03"
    words += " scenario.cause=all scenario.change=-0.1"
    assert main(["regions.csv", *words.split(), *QUICK]) == 0
    for file in Path("results").glob("*.csv"):
        assert pd.read_csv(file).columns[:2].tolist() == ["region", "sex"], file
    forecast = mn.load("results/model.ckpt").forecast(2, paths=20)
    for name, expected in {
        "forecast": forecast.to_frame(),
        "annuity": forecast.annuity(62, 0.03),
        "gaps": forecast.gaps(),
    }.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"results/{name}.csv"), expected, check_dtype=False)
    page, printed = Path("results/report.html").read_text(), capsys.readouterr().out
    whole = forecast["all", "all"].life_expectancy(60)["e"].iloc[-1]
    assert f"all, all: {whole:.2f}" in printed and f"<td>{whole:.2f} <span" in page
    assert "&lt;b&gt;east" in page and "<b>east" not in page and "The populations compared" in page
    assert len(json.loads(Path("results/summary.json").read_text())["populations"]) == 6
    assert main(["checkpoint=results/model.ckpt", "out=again", *QUICK]) == 0
    assert Path("again/forecast.csv").read_text() == Path("results/forecast.csv").read_text()


@pytest.mark.parametrize(
    ("words", "file"),
    [
        (["inspect"], "data"),
        (["tune", "model=lc_svd", "model.grid.rank=[1,2]", "cv.folds=1"], "forecast"),
        (["backtest", "models=[lc,li_lee]", "origins=2008-2010"], "scores"),
        (["-m", "backtest", "model=lc,li_lee", "origins=last"], "1/windows"),
    ],
)
def test_every_task_takes_them(table, words, file):
    assert main([*words, "regions.csv", "data.by=region", "data.sex=male", *QUICK]) == 0
    assert set(pd.read_csv(f"results/{file}.csv")["region"]) >= {"<b>east</b>", "north", "west"}


def test_with_data_by_a_folder_is_one_fit_and_in_a_sweep_each_file_has_both_sexes(table):
    Path("folder").mkdir()
    for name in ("north", "west"):
        table[table["region"] == name].drop(columns="region").to_csv(f"folder/{name}.csv", index=False)
    assert main(["folder", "data.by=[place,sex]", "model=lc", *QUICK]) == 0
    assert set(pd.read_csv("results/forecast.csv")["place"]) == {"north", "west", "all"}
    assert main(["-m", "folder", "data.by=sex", "model=lc", "out=swept", *QUICK]) == 0
    assert len(pd.read_csv("swept/sweep.csv")) == 2
    assert set(pd.read_csv("swept/1/forecast.csv")["sex"]) == {"female", "male", "all"}


def test_a_reference_is_read_by_sex_if_the_data_are(table):
    nation = table[table.pop("region") == "north"]
    nation.to_csv("nation.csv", index=False)
    nation.query("year > 2008").eval("deaths = deaths / 2").to_csv("scheme.csv", index=False)
    assert main(["scheme.csv", "data.by=sex", "reference.path=nation.csv", "model=lc", *QUICK]) == 0
    ratio = pd.read_csv("results/reference_ratio.csv").groupby("sex")["ratio"].mean()
    assert ratio.tolist() == pytest.approx([0.5, 0.5], abs=0.02)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model=li_lee data.sex=male data.country=north", "two or more populations"),
        ("data.by=[region,sex] annuity.age=20 annuity.interest=0.03", "no age group begins"),
        ("data.by=[region,sex] shocks=1990", "shocks names 1990"),
    ],
)
def test_a_mistake_is_refused_before_torch_is_imported(table, words, message):
    script = (
        "import sys; from mortnet.cli.main import main; print(main(sys.argv[1:]), 'torch' in sys.modules)"
    )
    done = python("-c", script, "regions.csv", *words.split())
    assert done.stdout.split() == ["2", "False"] and message in done.stderr
