"""A program that was written against release 59007bc sees what it saw then."""

import json

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.release import observe
from tests.release.observe import CASES, COMMANDS, HERE
from tests.release.pinned import assert_kept, assert_tables_kept

pytestmark = pytest.mark.may_warn("jump_off")

PINNED = json.loads((HERE / "pinned.json").read_text())
FORECASTS = pd.read_csv(HERE / "forecasts.csv").groupby("case")
NEW_FITS = pd.read_csv(HERE / "new_fits.csv").groupby("case")


def assert_forecast_kept(label, fit, rtol, pinned=FORECASTS):
    forecast = observe.forecast_of(label, fit)
    expected = pinned.get_group(label).drop(columns="case").reset_index(drop=True)
    pd.testing.assert_frame_equal(observe.numbers(forecast), expected, rtol=rtol, atol=0, check_dtype=False)
    assert_kept(observe.about_model(forecast), PINNED["models"][label])


@pytest.mark.parametrize("found", [{"a": {"b": 2}}, {"a": {}}, {}, {"a": None}])
def test_a_changed_or_absent_key_is_noticed_and_a_new_one_is_not(found):
    assert_kept({"a": {"b": 1, "new": 2}, "new": 3}, {"a": {"b": 1}})
    with pytest.raises(AssertionError):
        assert_kept(found, {"a": {"b": 1}})


@pytest.mark.parametrize(("rows", "rates"), [(2, [0.1, 0.2001]), (2, [0.1, None]), (3, [0.1, 0.2])])
def test_a_changed_number_or_length_of_a_table_is_noticed_and_a_new_column_is_not(rows, rates):
    pinned = {"forecast": {"rows": 2, "columns": {"rate": [0.1, 0.2]}}}
    assert_tables_kept(
        {"forecast": {"rows": 2, "columns": {"rate": [0.1, 0.2], "new": [1, 2]}}}, pinned, 1e-5
    )
    with pytest.raises(AssertionError):
        assert_tables_kept({"forecast": {"rows": rows, "columns": {"rate": rates}}}, pinned, 1e-5)


@pytest.mark.parametrize("part", ["argument_defaults", "setting_defaults", "command_defaults", "attributes"])
def test_defaults_and_attributes_are_kept(part):
    assert_kept(getattr(observe, part)(), PINNED[part])


@pytest.mark.parametrize("label", COMMANDS)
def test_a_command_writes_the_same_files_and_columns(label, monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)
    assert_kept(observe.outputs(label), PINNED["outputs"][label])


@pytest.mark.may_warn("joined_models", "not_converged")
@pytest.mark.parametrize("label", CASES)
def test_a_new_fit_gives_the_same_rates_and_intervals(label):
    assert_forecast_kept(
        label, observe.fitted(label), rtol=1e-5, pinned=NEW_FITS if label in NEW_FITS.groups else FORECASTS
    )


@pytest.mark.may_warn("joined_models", "not_converged")
@pytest.mark.parametrize("label", CASES)
def test_a_saved_fit_gives_the_same_rates_and_intervals(label):
    assert_forecast_kept(label, mn.load(HERE / "checkpoints" / f"{label}.ckpt"), rtol=1e-7)


@pytest.mark.parametrize("label", NEW_FITS.groups)
def test_the_original_prior_gives_the_released_point_forecast(label):
    model = observe.fitted(label).model.cloned(prior="original")
    found = observe.numbers(observe.forecast_of(label, mn.fit(model, mn.read(observe.POPULATION))))
    np.testing.assert_allclose(found["value"], FORECASTS.get_group(label)["value"], rtol=1e-5)
