"""Paths and bootstraps of users' own models, and paths at several horizons."""

import numpy as np
import pytest
import torch
from scipy import stats

import mortnet as mn
from tests.nations import nation, stacked

SPREAD = 0.1


def skewed(draws):
    """Yield the same exponential error, of mean zero, at every age and in every period."""
    chance = torch.rand(draws.pairs, 1, 1, generator=draws.generator, dtype=torch.float64)
    error = SPREAD * (-chance.log() - 1)
    for _ in range(draws.steps):
        yield error.expand(-1, *draws.credible.shape)


class Skewed(mn.models.LeeCarter):
    estimation_error_only = True

    def sample(self, draws):
        return skewed(draws)


class SkewedJointly(mn.JointModel):
    estimation_error_only = True

    def build(self, batch):
        self.level = torch.nn.Parameter(batch.log_rate.mean(3, keepdim=True))

    def forward(self, years):
        return self.level.expand(-1, -1, -1, len(years))

    def sample_of(self, population, draws):
        return skewed(draws)


def regions():
    return mn.read(stacked("region", {"a": nation(), "b": nation(seed=1)}), by="region")


def errors(forecast):
    return np.log(forecast.sample_paths()[:, -1, 0, 0].numpy() / forecast.rate[0, 0, -1])


def assert_exponential(found):
    assert stats.kstest(found, stats.expon(-SPREAD, SPREAD).cdf).pvalue > 0.001


def test_the_paths_keep_the_skew_that_a_model_drew():
    assert_exponential(errors(mn.fit(Skewed(), mn.read(nation())).forecast(2)))


def test_a_joint_models_paths_keep_their_skew():
    assert_exponential(errors(mn.fit(SkewedJointly(), regions()).forecast(2)["a"]))


def test_populations_fitted_apart_keep_their_skew_and_still_move_together():
    forecast = mn.fit(Skewed(), regions()).forecast(2)
    one, other = errors(forecast["a"]), errors(forecast["b"])
    assert_exponential(one)
    assert stats.spearmanr(one, other).statistic > 0.6


class Pessimist:
    """Its loss is least where the rates are 30% above the data's."""

    def loss(self, batch):
        log_rate = self(batch.years)
        return (batch.exposure * log_rate.exp() - 1.3 * batch.deaths * log_rate).sum() / batch.deaths.sum()


class PessimistLC(Pessimist, mn.models.LeeCarter):
    pass


class PessimistCPD(Pessimist, mn.models.CPD):
    pass


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize("kind", ["semiparametric", "residual"])
def test_the_replicates_of_a_subclass_use_its_loss(kind):
    data = mn.read(nation(range(2008, 2020))).select(ages=(70, 75))
    forecasts = [
        mn.fit(cls(bootstrap=kind, replicates=4), data).forecast(1, paths=200)
        for cls in (PessimistLC, mn.models.LeeCarter)
    ]
    own, parents = forecasts
    np.testing.assert_allclose(own.rate, 1.3 * parents.rate, rtol=1e-3)
    levels = own.model.replicate_level.mean(0) - own.model.level.detach()
    # A residual sample lies about the fit, which this loss raises once more.
    np.testing.assert_allclose(levels, 0, atol=0.03 if kind == "semiparametric" else 0.3)
    assert (levels > -0.03).all()


@pytest.mark.may_warn("truncated")
def test_the_replicates_of_a_tensor_models_subclass_use_its_loss():
    data = mn.read(nation(range(2008, 2020))).select(ages=(70, 75))
    model = mn.fit(PessimistCPD(rank=2, bootstrap="semiparametric", replicates=3), data).model
    names = ("mean", "sd", "scale", "cause_factor", "age_factor", "year_factor")
    refits = model.view({name: getattr(model, f"replicate_{name}") for name in names}).in_sample()
    assert abs((refits - model.in_sample()).mean()) < 0.02


ONE_FOR_EACH_SAMPLER = [
    *("coda", "lc", "apc", "m7", "gapc_mcp", "lc_svd", "product_ratio", "local_trend", "apci", "auto"),
    mn.models.APC(extrapolation="arima"),
    mn.models.CoDa(extrapolation="arima"),
    mn.models.CPD(rank=2, bootstrap="residual", replicates=3),
    mn.models.Autoencoder(max_epochs=5, seeds=1),
    *("li_lee", "common_age_effect"),
]


@pytest.mark.may_warn("levels_off", "not_converged")
@pytest.mark.parametrize("model", ONE_FOR_EACH_SAMPLER, ids=lambda model: getattr(model, "name", model))
def test_a_longer_horizon_leaves_the_earlier_bounds_as_they_are(model):
    fit = mn.fit(model, regions() if model in ONE_FOR_EACH_SAMPLER[-2:] else mn.read(nation()))
    *shorter, longest = (fit.forecast(horizon, paths=100) for horizon in (10, 14, 25))
    for forecast in shorter:
        bounds = [each[..., : forecast.horizon] for each in (longest.lower, longest.upper)]
        np.testing.assert_allclose([forecast.lower, forecast.upper], bounds, rtol=1e-9)
