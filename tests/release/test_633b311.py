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
from tests.release.pinned import assert_files_kept, assert_kept, assert_tables_kept, without_draws
from tests.support import HAS_PINNED_SIGNS, ROOT

DEFAULTS, ANSWERS, NEW_FITS, OUTPUTS = (
    json.loads((HERE / f"{name}.json").read_text()) for name in ("defaults", "answers", "new_fits", "outputs")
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
# Rounding decides which square root is taken of a covariance that is singular or has repeated eigenvalues.
# The paths of these cases have the same distribution on every processor, but not the same values.
UNSTABLE_WHEN_SAVED = {"apci"}
UNSTABLE_WHEN_FITTED = {"apci", "auto-regions", "base table", "tune apart", "backtest a scheme"}
if not HAS_PINNED_SIGNS:
    _SEVERAL = {"auto-regions", "deep-sexes", "lc-references", "lc-regions", "product_ratio-sexes"}
    UNSTABLE_WHEN_SAVED |= _SEVERAL
    UNSTABLE_WHEN_FITTED |= _SEVERAL | {"scheme", "backtest regions"}


def assert_numbers_kept(found, pinned, unstable_paths):
    assert_tables_kept(found, without_draws(pinned) if unstable_paths else pinned, rtol=1e-5)


@pytest.mark.parametrize("changed", [{"value": [0.2, 0.9]}, {"rate": [0.1, 0.3]}, {"lower": [0.1]}])
def test_leaving_out_the_draws_leaves_all_else_pinned(changed):
    def tables(**changes):
        columns = {"metric": ["log_mse", "coverage"], "value": [0.1, 0.9], "rate": [0.1, 0.2]}
        return {"scores": {"rows": 2, "columns": columns | {"lower": [0.0, 0.1]} | changes}}

    assert_numbers_kept(tables(value=[0.1, 0.8], lower=[0.05, 0.15]), tables(), unstable_paths=True)
    with pytest.raises(AssertionError):
        assert_numbers_kept(tables(**changed), tables(), unstable_paths=True)


def test_every_argument_keeps_its_name_place_and_default():
    assert_kept(release.arguments(DEFAULTS["arguments"]), DEFAULTS["arguments"])


def test_settings_keys_and_attributes_are_kept():
    assert_kept(observe.setting_defaults(), DEFAULTS["settings"])
    assert_kept(release.command_defaults(), DEFAULTS["command"])
    assert_kept(release.attributes(), DEFAULTS["attributes"])


@questions_may_warn
@pytest.mark.parametrize("label", CASES)
def test_a_new_fit_gives_the_same_answers(label):
    found = release.answers(label, release.new_fit(label))
    pinned = (ANSWERS | NEW_FITS)[label]
    assert_numbers_kept(found["tables"], pinned["tables"], label in UNSTABLE_WHEN_FITTED)
    assert_kept(found["summary"], pinned["summary"])


@questions_may_warn
@pytest.mark.parametrize("label", CASES)
def test_a_saved_fit_gives_the_same_answers(label):
    found = release.answers(label, mn.load(HERE / "checkpoints" / f"{label}.ckpt"))
    pinned = ANSWERS[label]
    # Normal draws are made in single precision, and their last bit depends on the processor.
    assert_tables_kept(found["tables"], without_draws(pinned["tables"]), rtol=1e-7)
    assert_numbers_kept(found["tables"], pinned["tables"], label in UNSTABLE_WHEN_SAVED)
    assert_kept(found["summary"], pinned["summary"])


@pytest.mark.parametrize("label", COMMANDS)
def test_a_command_writes_the_same_files_columns_and_numbers(label, monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)
    found = release.outputs(label)
    assert_files_kept(found["files"], OUTPUTS[label]["files"])
    assert_numbers_kept(found["tables"], OUTPUTS[label]["tables"], label in UNSTABLE_WHEN_FITTED)


def test_the_list_of_results_still_tells_a_result_from_an_edited_file():
    for out in ("untouched", "edited"):
        shutil.copytree(ROOT / "tests/formats/v1/results", out)
    Path("edited/data.csv").write_text("my own notes")
    for out in ("untouched", "edited"):
        assert main(["inspect", f"out={out}"]) == 0
    assert not Path("untouched/earlier").exists()
    assert [path.read_text() for path in Path("edited/earlier").glob("*/data.csv")] == ["my own notes"]
