import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import mortnet as mn
from mortnet.cli.main import main
from tests.data import samples
from tests.processes import python
from tests.report.pages import chart_numbers
from tests.support import ROOT

FORECAST_FILES = {
    "forecast.csv",
    "fitted.csv",
    "life_expectancy.csv",
    "death_distribution.csv",
    "gini.csv",
    "improvements.csv",
    "life_table.csv",
    "decomposition.csv",
    "gradient.csv",
    "dying_of.csv",
    "factors.csv",
    "assumptions.csv",
    "life_expectancy_summary.csv",
    "past_life_expectancy.csv",
    "summary.json",
    "run.yaml",
    "model.ckpt",
    "report.html",
    "tensorboard",
    ".results.json",
}
QUICK = ["model=lc_svd", "horizon=2", "paths=20"]


@pytest.fixture
def file(small):
    small.to_frame().query("cause in ['cancer', 'other']").to_csv("causes.csv", index=False)
    return "causes.csv"


def summary(folder="results"):
    return json.loads(Path(folder, "summary.json").read_text())


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def test_alone_it_forecasts_a_population_that_it_calls_simulated(capsys):
    assert main([]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    assert str(Path("results/report.html")) in printed
    assert [path.name for path in Path().iterdir()] == ["results"]
    assert {path.name for path in Path("results").iterdir()} == FORECAST_FILES | {
        "members.csv",
        "long_run.csv",
    }
    assert list(Path("results/tensorboard").rglob("events.*"))
    page = Path("results/report.html").read_text()
    assert "These data are simulated" in page
    causes = chart_numbers(page)["populations"][0]["causes"]
    assert len(causes) == 7 and all({"rate", "lower", "upper", "residuals"} <= each.keys() for each in causes)
    assert {"model": "auto", "converged": True}.items() <= summary().items()
    assert summary()["forecast"]["calibrated"] and "cohort_trend" in printed
    assert "trend with cohort effects" in page and "cohort_trend" not in page


@pytest.mark.may_warn("truncated")
def test_the_command_gives_the_numbers_of_the_python_calls(file):
    keys = [
        "level=80",
        "jump_off=observed",
        "interval=observed",
        "seed=5",
        "data.ages=55-80",
        "data.years=[2002,2018]",
    ]
    assert main(["forecast", file, "model=cpd", "model.rank=2", "horizon=3", *keys]) == 0
    fit = mn.fit(mn.models.CPD(rank=2), mn.read(file, ages=(55, 80), years=(2002, 2018)), seed=5)
    forecast = fit.forecast(3, level=80, jump_off="observed", interval="observed")
    tables = {
        "forecast": forecast.to_frame(),
        "fitted": fit.fitted(),
        "life_expectancy": forecast.life_expectancy(),
    }
    for name, table in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"results/{name}.csv"), table)
    assert any("truncated" in warning for warning in summary()["warnings"])


def test_a_checkpoint_is_projected_without_the_data_file(file):
    assert main([file, *QUICK, "seed=7", "out=first"]) == 0
    Path(file).unlink()
    assert main(["forecast", "checkpoint=first/model.ckpt", *QUICK[1:], "out=second"]) == 0
    assert Path("first/forecast.csv").read_text() == Path("second/forecast.csv").read_text()


def test_tune_holds_typed_settings_fixed_and_its_best_can_be_reused(file):
    fixed = [
        "model=adapt",
        "model.order_age=1",
        "model.order_year=1",
        "model.lambda_age=1e-5",
        "model.grid.lambda_year=1e-5:1e-3:2",
    ]
    assert main(["tune", file, *fixed, "model.grid.rank=[2,3]", "horizon=2", "cv.folds=2", "out=cv"]) == 0
    assert {path.name for path in Path("cv").iterdir()} == FORECAST_FILES | {
        "cv.csv",
        "best.yaml",
        "indices.csv",
    }
    table, best = pd.read_csv("cv/cv.csv"), yaml.safe_load(Path("cv/best.yaml").read_text())
    assert list(table)[:5] == ["rank", "extrapolation", "lambda_year", "score", "converged"]
    assert (best["format_version"], best["settings"]["rank"]) == (1, table["rank"][0])
    assert main([file, "settings=cv/best.yaml", "horizon=2"]) == 0
    assert Path("results/forecast.csv").read_text() == Path("cv/forecast.csv").read_text()


def test_inspect_describes_the_data_and_writes_them(file, capsys):
    table = pd.read_csv(file)
    table.loc[[0, 1, 2], "deaths"] = [0, np.nan, np.nan]
    table.to_csv(file, index=False)
    assert main(["inspect", file]) == 0
    printed = capsys.readouterr().out
    for fact in (
        "2000 to 2019",
        "50-54 to 95+",
        "cancer, other",
        "1 of 400 cells have zero",
        "2 of 400 cells are missing",
    ):
        assert fact in printed
    pd.testing.assert_frame_equal(pd.read_csv("results/data.csv"), table)


@pytest.mark.parametrize(
    "name", ["my data, [2020] (é).csv", "a=b.csv", "${oc.env:HOME}.csv", "it's\\.csv", "007"]
)
def test_any_file_name_needs_no_quoting(file, name):
    Path(file).rename(name)
    assert main(["inspect", name, "out=résultats, 007"]) == 0
    assert Path("résultats, 007/data.csv").is_file()


def test_several_files_are_read_and_prepared_and_inspect_says_how(capsys):
    for name, years in (("icd 9", (1995, 1996)), ("icd, 10", (1997, 1998))):
        samples.save(name, samples.who_deaths(years=years))
    samples.save("people", samples.who_population())
    keys = ["sex=male", "causes={tumours:C00-D48}", "close_age=70", "ignore_years=1995", "bridge=icd"]
    assert main(["inspect", "icd 9", "people", "icd, 10", *(f"data.{key}" for key in keys)]) == 0
    printed = capsys.readouterr().out
    for words in (
        "2: other, tumours",
        "0 to 70+",
        "no weight is given to 1995",
        "ratios over all ages: tumours",
    ):
        assert words in printed


@pytest.mark.draws
def test_labels_stay_text_everywhere(small):
    labels = ["=1+1", "<b>x</b>", "$5 \\frac", "${oc.env:HOME}", "@x", "NA"]
    small.to_frame().replace(dict(zip(small.causes, labels, strict=True))).to_csv("odd.csv", index=False)
    assert main(["tune", "odd.csv", *QUICK, "model.grid.rank=[1,2]"]) == main(["inspect", "odd.csv"]) == 0
    for name in ("forecast", "fitted", "factors", "data"):
        causes = set(pd.read_csv(f"results/{name}.csv", keep_default_na=False)["cause"])
        assert causes - {"all"} == {"'=1+1", "'@x", *labels[1:4], "NA"}
    page = Path("results/report.html").read_text()
    assert "<b>" not in page
    assert "<b>x</b>" in [cause["name"] for cause in chart_numbers(page)["populations"][0]["causes"]]
    assert set(mn.read("results/data.csv").causes) == set(summary()["data"]["causes"]) == set(labels)


def test_a_sweep_gives_each_job_a_folder_and_goes_on_past_a_failure(file, capsys):
    assert main(["-m", file, *QUICK, "model.rank=0,1,2", "out=sweep"]) == 2
    assert "error in job 0: model.rank" in capsys.readouterr().err
    assert [summary(f"sweep/{job}")["rank"] for job in (1, 2)] == [1, 2]
    table = pd.read_csv("sweep/sweep.csv")
    assert table["status"].tolist() == ["failed", "ok", "ok"] and not table["best"].any()


def test_a_users_own_config_is_composed(file):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/two.yaml").write_text("defaults: [lc_svd, _self_]\nrank: 2\n")
    assert main(["--config-dir", "mine", file, "model=two", "horizon=1"]) == 0
    assert summary()["rank"] == 2


@pytest.mark.parametrize(
    "target", ["mortnet.report.page.render_report", "mortnet.estimation.checkpoint.write_atomically"]
)
def test_a_run_that_fails_late_leaves_the_earlier_results_whole(file, monkeypatch, target):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    assert main([file, *QUICK]) == 0
    before = snapshot("results")
    monkeypatch.setattr(target, full_disk)
    assert main([file, *QUICK, "model.rank=2"]) == 2
    assert snapshot("results") == before


def test_a_file_that_cannot_be_replaced_rolls_the_others_back(file, monkeypatch):
    assert main([file, *QUICK]) == 0
    before, replace = snapshot("results"), Path.replace

    def locked(source, target):
        if target == Path("results/report.html"):
            raise PermissionError(13, "Permission denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    assert main([file, *QUICK, "model.rank=2"]) == 2
    assert snapshot("results") == before


MISTAKES = {
    "model=adpt": "did you mean adapt",
    "horizn=3": "unknown key 'horizn'",
    "+horizn=3": "did you mean horizon",
    "horizon=0": "horizon must be",
    "horizon=1,2": "add -m",
    "level=0.95": "level must be",
    "model=cpd model.rank=-1": "model.rank must be",
    "model=cpd model.grid.rank=[0]": "model.rank must be",
    "model.rank=3": "the chosen model has no such setting",
    "model.members=[lc_sdv]": "did you mean lc_svd",
    "model._target_=os.mkdir": "not the class of auto",
    "data.ages=[20": "cannot understand",
    "data.sex=male": "needs a data file",
    "data=3": "group of keys",
    "~model": "cannot be removed",
    "forcast": "did you mean forecast",
    "--horizon": "unknown flag",
    "absent.csv": "cannot read absent.csv",
    "a.csv b.csv c.csv": "cannot read a.csv",
    "causes.csv data.sex=other": "not a sex",
    "causes.csv data.years=2019": "a fit needs 3",
    "causes.csv out=causes.csv": "not a folder",
    "causes.csv checkpoint=model.ckpt": "holds its own data",
    "checkpoint=absent.ckpt": "cannot read absent.ckpt",
    "settings=causes.csv": "not a mortnet settings file",
    "tune causes.csv horizon=15": "need 22 years",
    "tune cv=block": "says nothing of auto",
    "tune cv.folds=0": "folds must be",
    "annuity.age=65": "needs an age and an interest rate",
    "annuity.age=65 annuity.interest=3": "annuity.interest must be",
    "causes.csv annuity.age=20 annuity.interest=0.03": "the table has ages 50 to 95",
    "causes.csv insurance.age=60 insurance.interest=0 insurance.year=1990": "before the data",
    "causes.csv scenario.cause=cancr scenario.change=-0.3": "did you mean cancer",
    "scenario.cause=cancer scenario.change=-30": "scenario.change must be",
    "scenario.cause=cancer scenario.change=-0.3 scenario.by=2010": "must be after 2019",
    "causes.csv life_table.without=[cancer,other]": "must leave some cause",
    "life_table.cohort=1800": "had left the table",
    "data.ages=0-50 kannisto=true": "Kannisto's law needs",
    "causes.age=66": "no age group begins",
    "backtest workbook=true": "is for the tasks forecast and tune",
    "-m out=a,b": "one folder",
    "trainer.accelerator=mps": "no float64",
    "trainer.threads=0": "trainer.threads must be",
    "-m out=causes.csv/x": "not a directory",
}


@pytest.mark.parametrize(("words", "message"), MISTAKES.items())
def test_a_mistake_is_one_line_with_status_2_and_writes_nothing(file, capsys, words, message):
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in Path().iterdir()] == [file]


def test_the_results_never_overwrite_the_data_file(file):
    before = Path(file).rename("data.csv").read_text()
    assert main(["inspect", "data.csv", "data.ages=50-60", "out=."]) == 2
    assert Path("data.csv").read_text() == before


def test_help_inspect_and_every_mistake_answer_without_torch(file):
    others = ("model=apc", "backtest models=[apc,rh]", "backtest origins=1", "tune model=gapc_mcp horizon=50")
    commands = [words.split() for words in ("--help", "--cfg job", f"inspect {file}", *MISTAKES, *others)]
    script = "import sys, mortnet.cli.main as m; from tests import hydra_cache; hydra_cache.install()"
    script += f"; codes = [m.main(words) for words in {commands}]"
    script += "; print(codes[:4], 'torch' in sys.modules)"
    done = python("-c", script, environment={"PYTHONPATH": str(ROOT)})
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == "[0, 0, 0, 2] False"


@pytest.mark.parametrize(
    "words",
    [
        pytest.param(
            ["layouts/hcd/USA_d_short_idr.csv", "layouts/hcd/USA_e.csv", "data.sex=male"],
            marks=pytest.mark.slow,
        ),
        pytest.param(["causes/who_swe_female.csv"], marks=pytest.mark.slow),
        ["causes/who_swe_female.csv", "data.years=2000-2015", "cv.folds=1", "model.grid.rank=[3]"],
    ],
)
def test_real_files_are_tuned_with_the_default_search(shared, words):
    words = [word if "=" in word else str(shared / "data" / word) for word in words]
    assert main(["tune", *words, "model=adapt", "horizon=5"]) == 0
    assert summary()["converged"]
    assert np.isfinite(pd.read_csv("results/forecast.csv")[["rate", "lower", "upper"]]).all(axis=None)
    assert pd.read_csv("results/life_expectancy.csv").query("age == 0")["e"].between(75, 86).all()
