import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from hydra import compose, initialize_config_module
from hydra.errors import MissingConfigException
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import mortnet as mn
from mortnet.cli.main import main
from mortnet.cli.messages import explain_if_mendable
from tests.processes import python
from tests.support import ROOT, poisson_population, wandering

BACKTEST = ["-m", "backtest", "model=lc_svd", "horizon=2", "origins=2015-2017", "intervals=false"]


@pytest.fixture(autouse=True)
def _populations():
    for seed, name in enumerate(("a.csv", "b.csv")):
        poisson_population(wandering(2, 6, seed=seed)).to_frame().to_csv(name, index=False)


def table(folder="results"):
    return pd.read_csv(Path(folder, "sweep.csv"))


def skipped(capsys, *words):
    """Whether each job of the sweep was."""
    capsys.readouterr()
    assert main([*BACKTEST, *words]) == 0
    return ["\nskipped" in job for job in f"\n{capsys.readouterr().out}".split("\njob ")[1:]]


def test_a_sweep_ends_with_one_table_the_best_of_each_population_and_hparams():
    assert main([*BACKTEST, "data.path=a.csv,b.csv", "model.rank=1,2"]) == 0
    found = table()
    assert found[["job", "data.path", "model.rank", "group"]].to_numpy().tolist() == [
        [0, "a.csv", 1, 1],
        [1, "a.csv", 2, 1],
        [2, "b.csv", 1, 2],
        [3, "b.csv", 2, 2],
    ]
    alone = mn.backtest(
        mn.models.LeeCarterSVD(rank=2), mn.read("b.csv"), (2015, 2017), 2, intervals=False
    ).to_frame()
    assert found["score"][3] == pytest.approx(alone.query("metric == 'log_mse'")["value"].mean())
    for group, rows in found.groupby("group"):
        best = rows.loc[rows["score"].idxmin()]
        assert best["best"] and rows["best"].sum() == 1
        assert mn.load_settings(f"results/best_{group}.yaml").settings.rank == best["model.rank"]
    events = EventAccumulator("results/tensorboard/sweep/job 3 row 3").Reload()
    (content,) = events.PluginTagToContent("hparams").values()
    hparams = parse_session_start_info_plugin_data(content).hparams
    assert (hparams["model.rank"].number_value, hparams["data.path"].string_value) == (2, "b.csv")
    assert events.Scalars("score")[0].value == pytest.approx(found["score"][3])

    assert main([*BACKTEST, "a.csv", "model.rank=1,2"]) == 0
    assert table()["job"].tolist() == [0, 1]
    assert [path.name for path in Path("results").glob("best*")] == ["best.yaml"]


def test_a_sweep_of_tunings_finds_what_one_tuning_of_the_whole_grid_does():
    words = ["-m", "tune", "a.csv", "model=lc_svd", "model.grid.rank=[1,2]", "horizon=2", "paths=20"]
    assert main([*words, "model.extrapolation=drift,linear"]) == 0
    whole = mn.tune(
        "lc_svd", mn.read("a.csv"), 2, grid={"rank": [1, 2], "extrapolation": ["drift", "linear"]}
    )
    best = table().query("best").iloc[0]
    assert (best["chosen.rank"], best["score"]) == (whole.best["rank"], pytest.approx(whole.score))
    assert mn.load_settings("results/best.yaml").settings == whole.fit.model.settings

    assert main([*BACKTEST, "a.csv"]) == 0
    assert not Path("results/0/cv.csv").exists()


def test_a_job_is_done_again_only_if_its_data_settings_code_or_results_have_changed(capsys, monkeypatch):
    words = "data.path=a.csv,b.csv"
    assert skipped(capsys, words) == [False, False]
    before = Path("results/sweep.csv").read_text()
    assert skipped(capsys, words) == [True, True]
    assert Path("results/sweep.csv").read_text() == before
    pd.read_csv("b.csv").eval("deaths = deaths + 1").to_csv("b.csv", index=False)
    assert skipped(capsys, words) == [True, False]
    Path("results/0/scores.csv").write_text("edited")
    assert skipped(capsys, words) == [False, True]
    Path("results/1/job.json").write_text(
        Path("results/1/job.json").read_text().replace('"score": 0', '"score": 1')
    )
    assert skipped(capsys, words) == [True, False]
    assert skipped(capsys, words, "seed=1") == [False, False]
    monkeypatch.setattr("mortnet.cli.sweep.job._code", lambda: "another release")
    assert skipped(capsys, words, "seed=1") == [False, False]


@pytest.mark.may_warn("not_converged")
def test_a_change_in_a_pretrained_network_is_seen(capsys):
    words = "a.csv", "model=lcconv", "model.pretrained=saved.ckpt", "model.fine_tune=none", "model.seeds=1"
    for seed in (0, 1):
        network = mn.models.LCConv(seeds=1, max_epochs=2, validation_years=0)
        mn.fit(network, mn.read("b.csv"), seed=seed).save("saved.ckpt")
        assert [*skipped(capsys, *words), *skipped(capsys, *words)] == [False, True]


def test_a_change_in_an_exposure_file_that_was_never_named_is_seen(shared, capsys):
    for name in ("Deaths_1x1.txt", "Exposures_1x1.txt"):
        shutil.copy(shared / "data/hmd/LUX" / name, name)
    words = "Deaths_1x1.txt", "data.sex=male", "data.ages=60-70", "data.years=2000-2019"
    assert [*skipped(capsys, *words), *skipped(capsys, *words)] == [False, True]
    shutil.copy(shared / "data/hmd/ISL/Exposures_1x1.txt", "other.txt")
    title = Path("Exposures_1x1.txt").read_text().splitlines(keepends=True)[0]
    Path("Exposures_1x1.txt").write_text(title + Path("other.txt").read_text().split("\n", 1)[1])
    assert skipped(capsys, *words) == [False]


def test_a_job_that_crashes_is_recorded_in_place_of_its_old_score_and_is_tried_again(capsys, monkeypatch):
    assert skipped(capsys, "a.csv", "model.rank=1,2") == [False, False]
    backtest = mn.backtest
    with monkeypatch.context() as patch:
        patch.setattr(
            mn,
            "backtest",
            lambda models, *rest, **options: (
                1 / (models["lc_svd"].settings.rank - 3),
                backtest(models, *rest, **options),
            )[1],
        )
        assert main([*BACKTEST, "a.csv", "model.rank=3,4"]) == 2
    assert table()["status"].tolist() == ["failed", "ok"] and table()["score"].isna().tolist() == [
        True,
        False,
    ]
    assert "ZeroDivisionError" in table()["message"][0] and not Path("results/0/scores.csv").exists()
    assert skipped(capsys, "a.csv", "model.rank=3,4") == [False, True]


def test_records_of_every_released_format_are_merged_and_a_newer_one_is_refused(capsys):
    from mortnet.cli.sweep.table import merge

    shutil.copytree(ROOT / "tests/formats/v1/sweep", "old")
    record = json.loads(Path("old/0/job.json").read_text())
    expected = table("old")
    assert merge(Path("old"), record["record"]["run"])[1] == [2]
    pd.testing.assert_frame_equal(table("old")[expected.columns], expected)
    Path("old/0/job.json").write_text(json.dumps(record | {"format_version": 99}))
    assert main([*BACKTEST, "a.csv", "out=old"]) == 2
    assert "upgrade" in capsys.readouterr().err and "99" in Path("old/0/job.json").read_text()


def test_a_sweep_that_is_cut_short_goes_on_to_the_same_table(capsys, monkeypatch):
    words = "a.csv", "model.rank=1,2"
    assert skipped(capsys, *words, "out=whole") == [False, False]
    with monkeypatch.context() as patch:
        backtest = mn.backtest

        def stopping(models, *rest, **options):
            if models["lc_svd"].settings.rank == 2:
                raise KeyboardInterrupt
            return backtest(models, *rest, **options)

        patch.setattr(mn, "backtest", stopping)
        assert main([*BACKTEST, *words]) == 130
    Path("results/1/.partial-killed").mkdir(parents=True)
    assert skipped(capsys, *words) == [True, False]
    assert [path.name for path in Path("results/1").glob(".*")] == [".results.json"]
    pd.testing.assert_frame_equal(table(), table("whole"), check_exact=True)


def test_a_sweep_begun_under_submitit_and_ended_under_joblib_gives_the_serial_results():
    words = [*BACKTEST[:2], *BACKTEST[3:5], "a.csv", "model=cpd", "paths=50", "seed=4"]
    assert main([*words, "model.rank=1,2", "out=serial"]) == 0
    for more, done_before in (
        (["model.rank=1", "hydra/launcher=submitit_local"], 0),
        (["model.rank=1,2", "hydra/launcher=joblib"], 1),
    ):
        done = python("-m", "mortnet", *words, *more)
        assert (done.returncode, done.stdout.count("skipped")) == (0, done_before), done.stderr
    for name in ("sweep.csv", "best.yaml", "0/scores.csv", "1/scores.csv"):
        assert Path("results", name).read_text() == Path("serial", name).read_text()


def test_a_second_sweep_archives_the_first_which_then_comes_back_without_a_fit(capsys):
    assert skipped(capsys, "a.csv", "model.rank=1,2,3") == [False] * 3
    first = {job: Path(f"results/{job}/scores.csv").read_text() for job in range(3)}
    assert skipped(capsys, "b.csv", "model.rank=1,2") == [False] * 2
    assert [path.name for path in Path("results/2").glob("*.*")] == [".results.json"]
    for job, scores in first.items():
        assert [path.read_text() for path in Path(f"results/{job}").glob("earlier/*/scores.csv")] == [scores]
    assert [len(pd.read_csv(path)) for path in Path("results").glob("earlier/*/sweep.csv")] == [3]
    assert skipped(capsys, "a.csv", "model.rank=1,2,3") == [True] * 3
    assert {job: Path(f"results/{job}/scores.csv").read_text() for job in range(3)} == first


def test_a_sweep_is_refused_a_folder_in_which_another_is_running(monkeypatch):
    backtest, rivals = mn.backtest, []

    def with_a_rival(*arguments, **options):
        rivals.append(python("-m", "mortnet", *BACKTEST, "b.csv"))
        return backtest(*arguments, **options)

    monkeypatch.setattr(mn, "backtest", with_a_rival)
    assert main([*BACKTEST, "a.csv"]) == 0
    assert rivals[0].returncode == 2 and "another sweep is running in results" in rivals[0].stderr
    assert "b.csv" not in Path("results/multirun.yaml").read_text()


def test_a_launcher_that_fails_leaves_a_short_message(monkeypatch, capsys):
    def lost(*_, **__):
        raise RuntimeError("a worker was killed\nand much else")

    monkeypatch.setattr("mortnet.cli.main._run", lost)
    assert main([*BACKTEST, "a.csv"]) == 2
    assert capsys.readouterr().err.endswith("goes on if run again: a worker was killed\n")
    assert "mortnet[joblib]" in explain_if_mendable(MissingConfigException("", "hydra/launcher/joblib"))


def test_the_slurm_configs_ask_for_a_gpu_only_where_they_use_one():
    with initialize_config_module("mortnet.conf", version_base="1.3"):
        configs = [
            compose("config", [f"cluster={name}"], return_hydra_config=True)
            for name in ("slurm", "slurm_gpu")
        ]
    assert [(each.hydra.launcher.gpus_per_node, each.trainer.accelerator) for each in configs] == [
        (None, "cpu"),
        (1, "gpu"),
    ]
    assert all(each.hydra.launcher._target_.endswith("SlurmLauncher") for each in configs)


def test_a_folder_of_packed_files_is_swept():
    Path("packed").mkdir()
    pd.read_csv("a.csv").to_csv("packed/a.csv.gz", index=False)
    assert main([*BACKTEST, "packed"]) == 0 and table()["status"].tolist() == ["ok"]


@pytest.mark.parametrize(
    "task",
    [["backtest", "origins=2015-2017", "intervals=false"], ["tune", "cv.folds=2"]],
    ids=["backtest", "tune"],
)
def test_optuna_is_given_each_jobs_score(task):
    search = [
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=4",
        "hydra.sweeper.n_jobs=1",
        "hydra.sweeper.sampler.seed=0",
    ]
    space = "model.lookback=int(interval(3,15))"
    assert (
        main(["-m", *task, "a.csv", "model=lc_svd", "model.rank=1", "horizon=2", "paths=20", space, *search])
        == 0
    )
    found, best = table(), yaml.safe_load(Path("results/optimization_results.yaml").read_text())
    assert len(found) == 4 and found["score"].nunique() > 1
    assert best["best_value"] == pytest.approx(found["score"].min())
    assert mn.load_settings("results/best.yaml").settings.lookback == best["best_params"]["model.lookback"]


@pytest.mark.parametrize(
    ("words", "jobs", "column"),
    [
        (["experiment=block_grid"], 4, "score_h2"),
        (
            [
                "experiment=rolling_origin_grid",
                "model.rank=1,2",
                "model.order_age=1",
                "model.order_year=1",
                "model.lambda_age=0",
            ],
            2,
            "score_2017",
        ),
    ],
    ids=["block", "rolling_origin"],
)
def test_a_ready_sweep_covers_its_grid(words, jobs, column):
    assert main(["a.csv", "horizon=2", "paths=20", *words]) == 0
    assert table()["job"].tolist() == list(range(jobs)) and table()["best"].sum() == 1
    candidates = pd.read_csv("results/0/cv.csv")
    assert len(candidates) >= 25 and candidates[column].notna().all()
