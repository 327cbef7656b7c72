"""A program that was written against release 633b311 sees what it saw then."""

import json
import shutil
from pathlib import Path

import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.release import observe
from tests.release import observe_633b311 as release
from tests.release.observe_633b311 import CASES, COMMANDS, HERE
from tests.release.pinned import assert_kept, assert_tables_kept
from tests.support import ROOT

DEFAULTS, ANSWERS, OUTPUTS = (
    json.loads((HERE / f"{name}.json").read_text()) for name in ("defaults", "answers", "outputs")
)
questions_may_warn = pytest.mark.may_warn(
    "base_level",
    "book_columns",
    "book_sexes",
    "few_lives",
    "held_fixed",
    "not_converged",
    "standard_ages",
    "untreated_shock",
    "wide",
)


def assert_answers_kept(label, fit, rtol):
    found = release.answers(label, fit)
    assert_tables_kept(found["tables"], ANSWERS[label]["tables"], rtol)
    assert_kept(found["summary"], ANSWERS[label]["summary"])


def test_every_argument_keeps_its_name_place_and_default():
    assert_kept(release.arguments(DEFAULTS["arguments"]), DEFAULTS["arguments"])


def test_settings_keys_and_attributes_are_kept():
    assert_kept(observe.setting_defaults(), DEFAULTS["settings"])
    assert_kept(release.command_defaults(), DEFAULTS["command"])
    assert_kept(release.attributes(), DEFAULTS["attributes"])


@questions_may_warn
@pytest.mark.parametrize("label", CASES)
def test_a_new_fit_gives_the_same_answers(label):
    assert_answers_kept(label, release.fitted(label), rtol=1e-5)


@questions_may_warn
@pytest.mark.parametrize("label", CASES)
def test_a_saved_fit_gives_the_same_answers(label):
    assert_answers_kept(label, mn.load(HERE / "checkpoints" / f"{label}.ckpt"), rtol=1e-7)


@pytest.mark.parametrize("label", COMMANDS)
def test_a_command_writes_the_same_files_columns_and_numbers(label, monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)
    found = release.outputs(label)
    assert_kept(found["files"], OUTPUTS[label]["files"])
    assert_tables_kept(found["tables"], OUTPUTS[label]["tables"], rtol=1e-5)


def test_the_list_of_results_still_tells_a_result_from_an_edited_file():
    for out in ("untouched", "edited"):
        shutil.copytree(ROOT / "tests/formats/v1/results", out)
    Path("edited/data.csv").write_text("my own notes")
    for out in ("untouched", "edited"):
        assert main(["inspect", f"out={out}"]) == 0
    assert not Path("untouched/earlier").exists()
    assert [path.read_text() for path in Path("edited/earlier").glob("*/data.csv")] == ["my own notes"]
