"""The command as a process of its own, which takes short cuts that a call of `main` does not."""

import subprocess
import sys
from pathlib import Path

import pytest

import mortnet as mn
from mortnet.core.registry import built_in

STORED = """
import sys
from hydra.core.config_store import ConfigStore
from mortnet.cli.main import main
sys.argv[0] = "mortnet"
status = main()
print("stored", status, len(ConfigStore.instance().list("model")))
"""
OWN_CODE = """
log = open("own.log", "w")
log.write("unflushed")
"""


def python(*words):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("words", "stored"),
    [(["model=lc"], 2), (["experiment=adapt_grid"], len(built_in()))],
)
def test_a_plain_command_gives_hydra_only_the_models_that_it_names(words, stored):
    assert python("-c", STORED, "inspect", *words).stdout.split()[-1] == str(stored)


def test_the_models_of_a_backtest_and_an_unknown_one_are_found_among_all():
    done = python("-m", "mortnet", "backtest", "models=[lc,lc_sdv]")
    assert done.returncode == 2 and "lc_svd" in done.stderr


def test_the_quick_exit_keeps_the_status_and_the_output():
    done = python("-m", "mortnet", "--version")
    assert (done.returncode, done.stdout) == (0, f"mortnet {mn.__version__}\n")


def test_a_file_that_own_code_has_left_open_is_written():
    Path("own.py").write_text(OWN_CODE)
    Path("mortnet").write_text("import own\nfrom mortnet.__main__ import run\nraise SystemExit(run())\n")
    assert python("mortnet", "--version").returncode == 0
    assert Path("own.log").read_text() == "unflushed"
