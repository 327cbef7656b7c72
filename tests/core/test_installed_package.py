"""The model of the guide, in a package that is installed apart from mortnet, through the command."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.own_models import poisson_glm
from tests.processes import python
from tests.support import ROOT, poisson_population, wandering

GUIDE = (ROOT / "docs/own-model.md").read_text()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    (source / "my_models.py").write_text(re.search(r"```python\n(.*?)```", GUIDE, re.DOTALL)[1])
    points = re.search(r"```toml\n(.*?)```", GUIDE, re.DOTALL)[1] + 'broken = "my_models:Absent"\n'
    (source / "pyproject.toml").write_text(f'[project]\nname = "my-models"\nversion = "1"\n{points}')
    install = "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, source
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    return site


@pytest.fixture
def command(site):
    poisson_population(wandering(2, 8, 12)).to_frame().to_csv("causes.csv", index=False)

    def run(*words, status=0, path=site):
        environment = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(path)])}
        done = python("-m", "mortnet", *words, torch=True, environment=environment)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    return run


def test_it_is_tuned_saved_reported_and_loaded(command):
    command(
        "tune", "causes.csv", "model=gompertz", "+model.grid.origin=[2000,2010]", "horizon=2", "cv.folds=2"
    )
    fitted = pd.read_csv("results/fitted.csv").query("cause != 'all'")["rate"].to_numpy().reshape(12, 8, 2).T
    np.testing.assert_allclose(np.log(fitted), poisson_glm(mn.read("causes.csv")), atol=1e-3)
    assert "Model: gompertz" in Path("results/report.html").read_text()
    command("checkpoint=results/model.ckpt", "horizon=2", "out=again")
    assert Path("again/forecast.csv").read_text() == Path("results/forecast.csv").read_text()
    assert "unknown model 'gompertz'" in command(
        "checkpoint=results/model.ckpt", "out=lost", status=2, path=""
    )


def test_it_is_backtested_in_a_sweep_under_joblib(command):
    sweep = (
        "-m",
        "backtest",
        "causes.csv",
        "model=gompertz,lc",
        "origins=last",
        "horizon=2",
        "intervals=false",
    )
    command(*sweep, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    table = pd.read_csv("results/sweep.csv")
    assert table[["label", "status"]].to_numpy().tolist() == [["gompertz", "ok"], ["lc", "ok"]]
    assert table["score"].between(0, 0.05).all()


def test_it_is_listed_and_a_broken_neighbour_stops_only_its_own_commands(command):
    assert "gompertz" in command("--help")
    assert "origin: 2000" in command("--config-dir", ".", "model=gompertz", "--cfg", "job")
    assert "cannot load the model broken from my_models:Absent" in command("model=broken", status=2)
