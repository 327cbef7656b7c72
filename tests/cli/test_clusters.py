"""What shared file systems, Slurm and full disks do to a run."""

import errno
import sys
from pathlib import Path

import pytest

from mortnet.cli.main import main
from mortnet.files import locked
from mortnet.settings.processes import launched_ranks
from tests.processes import python

QUICK = ["model=lc_svd", "data.ages=60-70", "paths=20", "horizon=2"]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs the locks and limits of POSIX")


@pytest.fixture(params=["ENOLCK", "EOPNOTSUPP"])
def no_locks(request, monkeypatch):
    def refused(*_):
        raise OSError(getattr(errno, request.param), "No locks available")

    monkeypatch.setattr("fcntl.flock", refused)


@posix_only
def test_results_are_written_where_the_file_system_has_no_locks(no_locks):
    for _ in range(2):
        assert main(QUICK) == 0
    assert [path.name for path in Path("results").glob(".*")] == [".results.json"]
    assert main(["-m", *QUICK, "seed=0,1", "out=sweep"]) == 0


@posix_only
def test_a_lock_still_excludes_others_there(no_locks):
    with locked(Path("a.lock")), pytest.raises(TimeoutError), locked(Path("a.lock"), wait=False):
        pass
    with locked(Path("a.lock"), wait=False):
        pass
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({"SLURM_JOB_NAME": "bash"}, None),
        ({"SLURM_JOB_NAME": "interactive"}, None),
        ({"SLURM_JOB_NAME": "fit", "ENVIRONMENT": "BATCH"}, None),
        ({"SLURM_JOB_NAME": "fit", "ENVIRONMENT": "BATCH", "SLURM_STEP_ID": "0"}, (0, 0)),
        ({"SLURM_JOB_NAME": "bash", "WORLD_SIZE": "2", "RANK": "1", "LOCAL_RANK": "1"}, (1, 1)),
    ],
)
def test_slurms_own_shell_is_not_taken_for_one_of_several_processes(monkeypatch, variables, ranks):
    for name, value in ({"SLURM_NTASKS": "2", "SLURM_PROCID": "0"} | variables).items():
        monkeypatch.setenv(name, value)
    assert launched_ranks({"devices": 2}) == ranks


@posix_only
@pytest.mark.draws
def test_a_write_of_the_curves_that_fails_gives_one_line():
    script = (
        "import resource, signal, sys; from mortnet.cli.main import main; import mortnet.training.runner;"
        "sys.dont_write_bytecode = True; signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000));"
        "sys.exit(main(sys.argv[1:]))"
    )
    done = python("-c", script, *QUICK, torch=True)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("mortnet: error: cannot write")


def test_optuna_keeps_its_study_in_a_database():
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1", "model.rank=1,2"]
    storage = ["hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=ranks"]
    assert main(["-m", "backtest", *QUICK, "intervals=false", "origins=last", *search, *storage]) == 0
    import optuna

    assert len(optuna.load_study("ranks", "sqlite:///study.db").trials) == 2
