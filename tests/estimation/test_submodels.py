"""`mn.submodel`: one of mortnet's models inside a user's."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import mortnet as mn
from mortnet.cli.main import main
from tests.models.refit_slopes import influence_slopes, slopes
from tests.nations import PANDEMIC, nation, stacked
from tests.own_models import Tilted

DATA = mn.read(nation(range(2005, 2020), ages=range(85, 101)))
SOUTH = nation(range(2007, 2018), level=1.2, seed=1, ages=range(85, 101))
REGIONS = mn.read(
    stacked("region", {"north": nation(range(2005, 2020), ages=range(85, 101)), "south": SOUTH}), by="region"
)
YEARS = torch.arange(2005.0, 2030.0, dtype=torch.float64)


@mn.register("test_tilted_together")
class TiltedTogether(mn.JointModel):
    @dataclass(frozen=True)
    class Settings:
        base: str = "li_lee"

    def build(self, batch):
        self.base = mn.submodel(self.settings.base, batch)
        self.tilt = torch.nn.Parameter(torch.zeros_like(batch.ages))

    def forward(self, years):
        return self.base(years) + self.tilt[:, None]


@pytest.mark.parametrize("base", ["cbd", "lc_svd", "local_trend", "auto"])
def test_a_submodel_is_the_models_own_fit_and_only_the_rest_is_trained(base):
    own, fit = mn.fit(base, DATA).model(YEARS).detach(), mn.fit(Tilted(base=base), DATA)
    expected = (own[0, :, :15].exp().numpy() * DATA.exposure).sum(1)
    tilt = np.log(DATA.deaths[0].sum(1) / expected)
    assert_allclose(fit.model(YEARS).detach(), own.numpy() + tilt[:, None], atol=1e-6)
    assert [name for name, part in fit.model.named_parameters() if part.requires_grad] == ["tilt"]


def test_a_submodel_has_the_settings_of_its_instance():
    class Recent(Tilted):
        def build(self, batch):
            super().build(batch)
            self.base = mn.submodel(mn.models.LeeCarter(lookback=5), batch)

    recent, usual = (mn.fit(mn.models.LeeCarter(lookback=each), DATA).model(YEARS) for each in (5, "all"))
    torch.testing.assert_close(mn.fit(Recent(), DATA).model.base(YEARS), recent)
    assert not torch.allclose(recent, usual)


def test_a_refined_submodel_reaches_the_maximum_of_the_whole_likelihood():
    """Lee-Carter by least squares, once it is trained on the deviance, is Lee-Carter by likelihood."""
    refined, frozen = (
        mn.fit(Tilted(base="lc_svd", refine=each), DATA).model(YEARS) for each in (True, False)
    )
    expected = mn.fit("lc", DATA).model(YEARS)
    torch.testing.assert_close(refined, expected, rtol=0, atol=1e-4)
    assert (frozen - expected).abs().max() > 1e-3


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (Tilted(), DATA),
        (Tilted(base="lc_svd", refine=True), DATA),
        (Tilted(base="auto"), DATA),
        (Tilted(base="test_tilted"), DATA),
        (TiltedTogether(), REGIONS),
        (TiltedTogether(base="lc"), REGIONS),
    ],
    ids=["frozen", "refined", "auto", "nested", "joint", "one for each population"],
)
def test_a_checkpoint_restores_a_submodel_without_fitting_it(model, data, monkeypatch):
    fit = mn.fit(model, data)
    fit.save("model.ckpt")
    monkeypatch.setattr("mortnet.estimation.submodels.estimate", lambda *_: pytest.fail("fitted again"))
    torch.testing.assert_close(mn.load("model.ckpt").model(YEARS[2:]), fit.model(YEARS[2:]), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("kind", "data", "settings"),
    [
        (Tilted, DATA, {"base": "cbd"}),
        (Tilted, DATA, {"base": "apci"}),
        (Tilted, DATA, {"base": "local_trend"}),
        (Tilted, DATA, {"base": "lc_svd", "refine": True}),
        (Tilted, mn.read(nation(range(2005, 2023), excess=PANDEMIC)), {"options": {"shocks": "auto"}}),
        (TiltedTogether, REGIONS, {"base": "li_lee"}),
        (TiltedTogether, REGIONS, {"base": "lc"}),
    ],
    ids=["cbd", "apci", "local_trend", "refined", "shock", "joint", "one for each population"],
)
def test_the_gradient_in_the_deaths_passes_through_the_submodels_fit(kind, data, settings):
    gradient, difference = slopes(kind, data, "deaths", **settings)
    assert gradient == pytest.approx(difference, rel=0.005)


class Assuming(Tilted):
    """Hands its own setting on to its submodel."""

    @dataclass(frozen=True)
    class Settings:
        base: str = "APCI"
        key: str = "long_run"
        number: float = 0.015

    def build(self, batch):
        inner = getattr(mn.models, self.settings.base)(**{self.settings.key: self.settings.number})
        self.base = mn.submodel(inner, batch)
        self.tilt = torch.nn.Parameter(torch.zeros_like(batch.ages))


@pytest.mark.parametrize(
    "settings",
    [{"base": "APCI"}, {"base": "LocalTrend"}, {"base": "Auto"}, {"key": "smoothing_period", "number": 7.0}],
    ids=["apci", "local_trend", "auto", "a penalty"],
)
def test_the_gradient_in_a_setting_reaches_the_submodel_that_it_is_handed_to(settings):
    data = mn.read(nation(range(2005, 2020), ages=range(60, 72), is_open=False))
    gradient, difference = slopes(Assuming, data, "number", step=1e-3, **settings)
    assert gradient == pytest.approx(difference, rel=0.005)


def test_the_influence_on_an_annuity_is_that_of_refits():
    influence, difference = influence_slopes(lambda data: mn.fit(Tilted(), data).forecast(paths=20), DATA, 85)
    assert influence == pytest.approx(difference, rel=0.005)


def test_the_sensitivities_of_an_annuity_are_those_of_its_values():
    forecast = mn.fit(Tilted(), DATA).forecast(paths=20)
    derivative = forecast.sensitivities(85, 0.03).set_index("assumption")["derivative"]
    above, below = (forecast.annuity(85, 0.03 + step)["value"].item() for step in (1e-5, -1e-5))
    assert derivative["interest"] == pytest.approx((above - below) / 2e-5, rel=1e-6)
    above, below = (forecast.scenario("all", s).annuity(85, 0.03)["value"].item() for s in (1e-5, -1e-5))
    assert derivative["mortality_level"] == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_a_backtest_fits_the_submodel_to_each_origins_past_alone():
    errors = mn.backtest(Tilted(), DATA, (2016, 2016), 2, paths=20).by_horizon("log_mse")
    forecast = mn.fit(Tilted(), DATA.select(years=(2005, 2016))).forecast(2, paths=20)
    assert_allclose(errors.iloc[0], (np.log(forecast.rate / DATA.rates[..., 12:14]) ** 2).mean((0, 1)), 1e-6)


def test_the_bootstrap_fits_the_submodel_again_and_laplace_refuses_a_frozen_one():
    inside, alone = (
        mn.fit(model, DATA, uncertainty="bootstrap", replicates=10)._forecaster.estimation_error
        for model in (Tilted(base="lc"), "lc")
    )
    torch.testing.assert_close(
        inside.departures(0, 5, "fitted"), alone.departures(0, 5, "fitted"), rtol=0, atol=1e-6
    )
    with pytest.raises(mn.MortnetError, match="its submodel cbd is fitted apart from its likelihood"):
        mn.fit(Tilted(), DATA, uncertainty="laplace").forecast()


def test_a_submodel_that_has_not_converged_is_warned_of():
    class Hasty(Tilted):
        def build(self, batch):
            super().build(batch)
            self.base = mn.submodel(mn.models.LeeCarter(max_iterations=1), batch)

    with pytest.warns(mn.MortnetWarning, match="Hasty"):
        assert not mn.fit(Hasty(), DATA).converged


@pytest.mark.parametrize(
    ("base", "words"),
    [
        ("pspline", "pspline cannot be a submodel, since it is fitted anew for each horizon"),
        ("li_lee", "li_lee.*populations"),
        ("lee_karter", "lee_karter"),
    ],
)
def test_a_model_that_cannot_be_a_submodel_is_refused_by_name(base, words):
    with pytest.raises(mn.MortnetError, match=words):
        mn.fit(Tilted(base=base), DATA)


def test_data_in_place_of_the_batch_are_refused():
    with pytest.raises(mn.MortnetError, match="takes the batch that build is given"):
        mn.submodel("lc", DATA)


def test_a_model_with_a_submodel_keeps_the_contract():
    mn.testing.check_model(Tilted)


@pytest.mark.usefixtures("undrawn_charts")
def test_the_command_fits_it_and_projects_its_checkpoint():
    nation(range(2005, 2020), ages=range(85, 101)).to_csv("deaths.csv", index=False)
    assert main(["deaths.csv", "model=test_tilted", "model.base=lc_svd", "paths=20"]) == 0
    assert main(["checkpoint=results/model.ckpt", "horizon=15", "paths=20", "out=longer"]) == 0
    expected = mn.fit(Tilted(base="lc_svd"), DATA).forecast(15, paths=20).to_frame()["rate"]
    assert_allclose(pd.read_csv(Path("longer/forecast.csv"))["rate"], expected, rtol=1e-5)
