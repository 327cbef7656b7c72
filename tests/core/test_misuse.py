"""Calls that are wrong, or that walk into a trap that the manual names, get a short message."""

import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.actuarial import lifespans
from mortnet.cli.main import main
from tests.nations import nation
from tests.support import NETWORKS


@pytest.fixture(scope="module")
def data():
    return mn.read(nation())


class WithTables(mn.Model):
    @dataclass(frozen=True)
    class Settings:
        anything: Any = None
        numbers: tuple[float, ...] = ()


@pytest.mark.parametrize("key", ["anything", "numbers"])
@pytest.mark.parametrize("table", [pd.DataFrame({1: [0.1], 2: [0.2]}), pd.Series([0.1, 0.2], [1990, 2000])])
def test_a_table_is_refused_as_a_setting_that_would_lose_its_labels(key, table):
    with pytest.raises(mn.MortnetError, match=f"model.{key} cannot be a {type(table).__name__}"):
        WithTables(**{key: table})


@pytest.mark.parametrize("inner", ["LeeCarter", "Auto", "PSpline"])
def test_an_unfitted_built_in_model_inside_ones_own_says_what_to_do(data, inner):
    class Nesting(mn.Model):
        def build(self, batch):
            self.inner = getattr(mn.models, inner)()
            self.inner.build(batch)
            self.level = torch.nn.Parameter(batch.ages.new_zeros(1))

        def forward(self, years):
            return self.inner(years) + self.level

    with pytest.raises(mn.MortnetError, match="has no rates until it is fitted; subclass it"):
        mn.fit(Nesting(), data)


def test_a_fitted_built_in_model_can_be_part_of_ones_own(data):
    class Shifted(mn.Model):
        def build(self, batch):
            self.inner = mn.fit("lc", batch.data).model.requires_grad_(False)
            self.level = torch.nn.Parameter(batch.ages.new_ones(1))

        def forward(self, years):
            return self.inner(years) + self.level

    found, expected = (mn.fit(model, data).fitted() for model in (Shifted(), "lc"))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.parametrize("name", sorted(set(mn.plots.__all__) - {"residuals", "model"}))
def test_a_plot_of_the_wrong_kind_of_result_is_refused(data, name):
    with pytest.raises(mn.MortnetError):
        getattr(mn.plots, name)(mn.fit("lc", data))


def test_what_takes_a_fit_or_a_forecast_refuses_data(data):
    for call in (mn.plots.residuals, mn.plots.model, lambda given: mn.save_report(given, "report.html")):
        with pytest.raises(mn.MortnetError, match="not a MortalityData"):
            call(data)


def test_a_warning_points_to_the_users_own_line(data):
    forecast = mn.fit("lc", data).forecast(5, paths=20)
    with pytest.warns(mn.MortnetWarning) as caught:
        forecast.expected_deaths()
    assert caught[0].filename == __file__


def test_the_command_passes_on_another_librarys_warning(monkeypatch):
    gini = lifespans.gini

    def noisy(surface):
        warnings.warn("from a library", FutureWarning, stacklevel=1)
        return gini(surface)

    monkeypatch.setattr(lifespans, "gini", noisy)
    with pytest.warns(FutureWarning, match="from a library"):
        assert main(["model=lc_svd", "data.ages=60-70", "paths=20"]) == 0


def test_another_jump_off_for_the_default_model_draws_a_warning(data):
    with pytest.warns(mn.MortnetWarning, match="auto has smoothed its start already"):
        mn.fit("auto", data).forecast(1, paths=20, jump_off="observed")


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize(
    "model", [mn.models.LCConv(**NETWORKS["lcconv"]), mn.models.Autoencoder(max_epochs=5, seeds=1)]
)
def test_a_networks_long_forecast_draws_a_warning(data, model):
    with warnings.catch_warnings(action="ignore", category=mn.MortnetWarning):
        fit = mn.fit(model, data)
        short, long = (" ".join(fit.forecast(horizon, paths=20).warnings) for horizon in (20, 21))
    assert "levels off" in long and "levels off" not in short


def test_a_search_that_changes_the_long_run_says_how_little_it_can_tell(data):
    assert mn.tune("apci", data, 2, grid={"long_run": [0.015]}, cv={"folds": 1}).warnings == ()
    with pytest.warns(mn.MortnetWarning, match="chose model.long_run=0.03 on forecasts of 2 years"):
        mn.tune("apci", data, 2, grid={"long_run": [0.03]}, cv={"folds": 1})


def test_a_spline_that_is_fitted_anew_for_a_value_says_if_its_rates_change(data, monkeypatch):
    monkeypatch.setattr("mortnet.forecasting.plausibility._REFIT_CHANGE", 1e-6, raising=False)
    fit = mn.fit("pspline", data)
    fit.forecast(11, paths=20).annuity(90, 0.03)
    with pytest.warns(mn.MortnetWarning, match="pspline is fitted anew"):
        fit.forecast(2, paths=20).annuity(65, 0.03)


def test_a_message_tells_a_dataframe_of_exposures_from_one_of_deaths():
    table = nation()
    with pytest.raises(mn.MortnetError, match=r"and the exposures \(the DataFrame\) 2045"):
        mn.read(table.drop(columns="exposure"), table.drop(columns="deaths").assign(year=table["year"] + 50))
