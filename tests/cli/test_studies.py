"""Folders as data, simulated populations, and the papers' studies."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from mortnet.data.log_rates import log_rates
from mortnet.settings import catalogue
from tests.support import poisson_population, wandering

# Ways of training or of searching, which are tested with their models.
NOT_STUDIES = {"cae_paper", "deep_paper", "lcconv_paper", "trend_prior", "block_grid", "rolling_origin_grid"}
QUICK = ["backtest", "models=[lc_svd,mlr,cbdx]", "horizon=2", "origins=last", "intervals=false"]


def write(path, seed, sexes=()):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tables = [poisson_population(wandering(1, 6, seed=seed + i)).to_frame() for i in range(len(sexes) or 1)]
    labelled = [table.assign(sex=sex) for table, sex in zip(tables, sexes, strict=False)]
    pd.concat(labelled or tables).to_csv(path, index=False)


@pytest.fixture
def folder():
    write("my data, 2024/b/${x}{é}'s.csv", 0)
    write("my data, 2024/a.CSV", 1, ["female", "male", "total"])
    write("my data, 2024/.hidden/c.csv", 4)
    return "my data, 2024"


def sweep(out="results"):
    return pd.read_csv(Path(out, "sweep.csv"))


def test_the_best_of_a_single_job_is_named_without_swept_keys(capsys):
    write("one/a.csv", 0)
    assert main([*QUICK, "one"]) == 0
    best = sweep().query("best").iloc[0]
    assert f"job 0, {best['label']}: {best['score']:.4g}" in capsys.readouterr().out


def test_a_folder_is_swept_by_file_and_sex_and_its_models_are_ranked(folder, capsys):
    assert main([*QUICK, folder]) == 0
    assert "3 populations in 2 files like *.csv" in capsys.readouterr().out
    assert sweep()["data.sex"].fillna("").tolist()[::3] == ["female", "male", ""]
    populations = [mn.read(f"{folder}/a.CSV", sex=sex) for sex in ("female", "male")]
    populations.append(mn.read(f"{folder}/b/${{x}}{{é}}'s.csv"))
    errors = np.array(
        [
            mn.backtest(["lc_svd", "mlr", "cbdx"], data, (2017, 2017), 2, intervals=False).by_horizon(
                "log_mse"
            )
            for data in populations
        ]
    )
    ranks = pd.read_csv("results/ranking.csv")
    assert ranks[["label", "ahead", "backtests"]].to_numpy().tolist()[:2] == [
        ["lc_svd", 1, 3],
        ["lc_svd", 2, 3],
    ]
    np.testing.assert_allclose(ranks["mean_rank"], 1 + errors.argsort(1).argsort(1).mean(0).ravel())
    np.testing.assert_allclose(ranks["median_log_mse"], np.median(errors, 0).ravel())

    assert main(["inspect", folder]) == 0
    assert not Path("results/ranking.csv").exists()


@pytest.mark.parametrize(("sex", "expected"), [("total", 1), ("male,total", 2)])
def test_a_sex_that_is_chosen_or_swept_holds_for_a_folder(folder, sex, expected, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    assert main(["inspect", f"data.path='~/{folder}'", "data.files=a.*", f"data.sex={sex}"]) == 0
    assert len(sweep()) == expected
    last = pd.read_csv(f"results/{expected - 1}/data.csv")
    assert last["deaths"].sum() == mn.read(f"{folder}/a.CSV", sex="total").deaths.sum()


def test_results_and_links_within_a_folder_are_not_data_and_a_bad_file_fails_alone(folder, capsys):
    Path(folder, "loop").symlink_to(Path(folder).resolve())
    Path(folder, "notes.csv").write_text("no,table\n")
    for _ in range(2):
        assert main([*QUICK, folder, f"out='{folder}/results'"]) == 2
    assert capsys.readouterr().out.count("skipped") == 3
    assert sweep(f"{folder}/results").groupby("job")["status"].first().tolist() == [*["ok"] * 3, "failed"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["data.files=*.txt"], "no file in my data, 2024 is named like *.txt"),
        (["data.files=a.*,b*"], "named like a.*,b*"),
        (["out='my data, 2024'"], "would be taken for data"),
        (["data.files=[]"], "data.files must be a pattern"),
        (["data.exposure=e.csv"], "exposures are found beside their deaths"),
        (["+data.sexes=male"], "unknown key"),
        (["experiment=group_mcp_usa"], "Deaths_1x1.txt"),
    ],
)
def test_a_folder_that_cannot_be_swept_is_refused_in_one_line(folder, words, message, capsys):
    assert main([folder, *words]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("results").exists()


@pytest.mark.parametrize("name", sorted(set(catalogue.names("experiment")) - NOT_STUDIES))
def test_a_study_without_data_does_not_run_on_a_simulated_population(name, capsys):
    assert main([f"experiment={name}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "needs data" in line


@pytest.mark.may_warn("truncated")
def test_the_last_origin_is_scored_by_the_norm_of_all_held_out_errors(capsys):
    data = poisson_population(wandering(3, 6))
    data.to_frame().to_csv("a.csv", index=False)
    words = ["backtest", "a.csv", "model=lc_svd", "origins=last", "intervals=false"]
    assert main(["-m", *words, "horizon=4"]) == 0
    forecast = mn.fit("lc_svd", data.select(years=(2000, 2015))).forecast(4, paths=20)
    error = np.log(forecast.rate[:-1]) - log_rates(data)[..., -4:]
    assert sweep()["test_norm"][0] == pytest.approx(np.linalg.norm(error))
    assert mn.backtest("lc_svd", data, "last", 17, intervals=False).origins == (2002,)
    assert main([*words, "horizon=18"]) == 2
    assert "under 3 years to train on" in capsys.readouterr().err


def test_a_simulation_takes_the_place_of_the_data_and_says_so(capsys):
    write("a.csv", 0)
    keys = ["simulation.model={name:apc,clip:1}", "simulation.years=8", "simulation.population=1e6", "seed=3"]
    assert main(["inspect", "a.csv", *keys]) == 0
    assert "simulated from apc on a.csv" in capsys.readouterr().out
    expected = mn.fit(mn.models.APC(clip=1), mn.read("a.csv")).simulate(8, population=1e6, seed=3)
    assert pd.read_csv("results/data.csv")["deaths"].equals(expected.to_frame()["deaths"])

    assert main(["inspect", "a.csv", "simulation.model={name:lc,max_iterations:1}"]) == 0
    assert "in the fit to a.csv, lc did not converge" in capsys.readouterr().err
    for key, message in {"years=8": "needs simulation.model", "model=cpd": "no period and cohort"}.items():
        assert main(["inspect", "a.csv", f"simulation.{key}"]) == 2
        assert message in capsys.readouterr().err


@pytest.fixture
def downloads(shared):
    """Under the names that the databases give them."""
    for country in ("USA", "LUX"):
        shutil.copytree(shared / "data/hmd" / country, f"data/{country}/STATS")
    for sex in ("female", "male"):
        shutil.copy(shared / f"data/hmd/SWE/SWE_lt_{sex}_death.txt", f"data/SWE.{sex[0]}ltper_1x1.txt")
    for name in ("USA_d_short_idr.csv", "USA_e.csv"):
        shutil.copy(shared / "data/layouts/hcd" / name, "data")
    return "data"


# Each study as it stands but for these keys, which make it small; and its jobs and rows.
STUDIES = {
    "adapt_grid": (
        "model.rank=3 model.order_age=1 model.order_year=1 model.lambda_age=1e-4 cv.folds=1 paths=20",
        (1, 1),
    ),
    "adapt_comparison": ("tuned=[general_lee_carter] horizon=15", (1, 6)),
    "group_mcp_countries": ("models=[lc,apc] tuned=false intervals=false origins=2015-2016", (4, 8)),
    "group_mcp_usa": ("models=[lc] tuned=false intervals=false", (1, 1)),
    "group_mcp_simulation": ("seed=0,1 simulation.model=apc data.ages=60-69", (2, 14)),
    "coda_sweden": ("models=[{name:coda,weighting:equal}]", (2, 2)),
    "cae_comparison": ("models=[lc_svd]", (2, 2)),
    "coherent_usa": ("model.spacing_year=10 paths=20", (2, 2)),
}


@pytest.mark.parametrize("name", sorted(set(catalogue.names("experiment")) - NOT_STUDIES))
def test_a_study_runs_on_a_folder_of_downloads(downloads, name, capsys, monkeypatch):
    monkeypatch.setattr("mortnet.report.page.render_report", lambda *_: "")
    keys, size = STUDIES[name]
    assert main([downloads, f"experiment={name}", *keys.split()]) == 0, capsys.readouterr().err
    assert (sweep()["job"].nunique(), len(sweep())) == size
    assert set(sweep()["status"]) == {"ok"}
