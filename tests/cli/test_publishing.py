import json
import os
import shutil
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest

from mortnet.cli.main import main
from mortnet.cli.publishing.outputs import recover, staged

OUT = Path("results")
OLD = {"forecast.csv": "old", "model.ckpt": "old", "annuity.csv": "old"}
NEW = {"forecast.csv": "new", "model.ckpt": "new", "cv.csv": "new"}
QUICK = ["model=lc_svd", "horizon=2", "paths=20", "data.ages=60-95", "data.years=2005-2019"]
ANNUITY = ["annuity.age=65", "annuity.interest=0.03", "workbook=true"]


def publish(files):
    with staged(OUT, []) as outputs:
        for name, text in files.items():
            outputs.text(name, text)


def readable(folder=OUT):
    return {path.name: path.read_text() for path in folder.glob("[!.]*") if path.is_file()}


def names(folder=OUT):
    return {path.name for path in folder.glob("[!.]*") if path.is_file()}


def killed_at(step):
    """Publishes in a child that dies before its so-manieth change to the disk. False if it got to the end."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    steps = count()
    changes = {"open", "os.mkdir", "os.rename", "os.symlink", "os.remove", "os.rmdir"}
    sys.addaudithook(lambda event, _: event in changes and next(steps) == step and os._exit(9))
    try:
        publish(NEW)
    finally:
        os._exit(0)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("links", [True, False])
def test_a_kill_at_any_step_leaves_the_old_results_or_the_new(monkeypatch, links):
    def forbidden(*_, **__):
        raise PermissionError

    if not links:
        monkeypatch.setattr(Path, "symlink_to", forbidden)
    seen = []
    for step in count():
        shutil.rmtree(OUT, ignore_errors=True)
        publish(OLD)
        if not killed_at(step):
            break
        left = readable()
        recover(OUT)
        seen.append(readable())
        assert seen[-1] in (OLD, NEW)
        assert left == seen[-1] if links else left.items() <= seen[-1].items()
        assert [path.name for path in OUT.glob(".*")] == [".results.json"]
        assert not any(path.is_symlink() for path in OUT.iterdir())
        assert [*map(readable, OUT.glob("earlier/*"))] == ([OLD] if seen[-1] == NEW else [])
    assert readable() == NEW and seen.count(OLD) > 10 and seen.count(NEW) > 10


def test_a_run_leaves_the_staged_files_of_one_that_is_still_going():
    with staged(OUT, []) as slow:
        slow.text("forecast.csv", "slow")
        publish(OLD | {"forecast.csv": "quick"})
    assert readable() == {"forecast.csv": "slow", "model.ckpt": "old"}


def test_results_are_staged_with_the_usual_permissions():
    Path("usual").mkdir()
    with staged(OUT, []) as outputs:
        modes = {stat.S_IMODE(path.stat().st_mode) for path in (outputs.staging.parent, Path("usual"))}
    assert len(modes) == 1


@pytest.mark.parametrize("with_ledger", [True, False])
def test_a_second_run_archives_the_first_and_leaves_what_is_the_users_or_may_be_passed_back(
    capsys, with_ledger
):
    # Only the first release kept no ledger, and it wrote none of these tables.
    later = "sensitivities,assumptions,life_expectancy_summary,past_life_expectancy"
    skipped = [] if with_ledger else [f"tables.skip=[{later}]"]
    assert main(["tune", *QUICK, *ANNUITY, *skipped, "model.grid.rank=[1,2]"]) == 0
    first = {name: (OUT / name).read_bytes() for name in names()}
    if not with_ledger:
        (OUT / ".results.json").unlink()
    for name in ("notes.txt", "members.csv"):
        (OUT / name).write_text("name,age\n")
    assert main(["backtest", *QUICK, "origins=2016-2017"]) == 0
    printed = capsys.readouterr().out
    scores = {
        "scores.csv",
        "scores_by_origin.csv",
        "comparisons.csv",
        "windows.csv",
        "scores_by_model.csv",
        "report.html",
    }
    scores |= {"scores_by_cause.csv", "scores_by_age.csv", "cell_tests.csv", "run.yaml"}
    assert names() == scores | {"best.yaml", "model.ckpt", "notes.txt", "members.csv"}
    (archive,) = OUT.glob("earlier/*")
    assert {path.name: path.read_bytes() for path in archive.iterdir()} == first
    assert str(archive) in printed and "no part of this one: best.yaml, model.ckpt" in printed
    assert main(["settings=results/best.yaml", *QUICK[1:]]) == 0
    assert not names() & (scores - {"report.html", "run.yaml"}) and "best.yaml" in names()


def test_a_run_like_the_last_replaces_it_and_keeps_only_what_was_edited():
    assert main([*QUICK, *ANNUITY]) == main([*QUICK, *ANNUITY, "seed=1"]) == 0
    assert not (OUT / "earlier").exists()
    for name in ("forecast.csv", "annuity.csv"):
        (OUT / name).write_text("edited")
    assert main(QUICK) == 0
    assert (OUT / "annuity.csv").read_text() == "edited" and "q.xlsx" not in names()
    assert [path.read_text() for path in OUT.glob("earlier/*/forecast.csv")] == ["edited"]


def test_inspect_leaves_a_forecast_in_place():
    assert main(QUICK) == 0
    before = names()
    assert main(["inspect"]) == 0
    assert names() == before | {"data.csv"}


def test_a_ledger_cannot_name_a_file_outside_its_folder_and_a_newer_one_is_refused(capsys):
    publish(OLD)
    ledger = json.loads((OUT / ".results.json").read_text())
    Path("mine.csv").write_text("old")
    ledger["files"]["../mine.csv"] = ledger["files"]["annuity.csv"]
    (OUT / ".results.json").write_text(json.dumps(ledger))
    publish(NEW)
    assert Path("mine.csv").exists() and readable() == NEW
    (OUT / ".results.json").write_text(json.dumps(ledger | {"format_version": 2}))
    assert main(["inspect"]) == 2 and "upgrade" in capsys.readouterr().err


def test_runs_that_end_together_publish_one_after_the_other():
    runs = [dict.fromkeys(("forecast.csv", "model.ckpt", f"{run}.csv"), str(run)) for run in range(12)]
    OUT.mkdir()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(publish, runs))
    found = [readable(folder) for folder in (OUT, *OUT.glob("earlier/*"))]
    assert sorted(found, key=lambda files: int(files["model.ckpt"])) == runs
