import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import mortnet as mn
from mortnet.core.registry import clone
from tests.support import region_table, three_regions


def test_it_has_the_maximum_that_scipy_finds_under_the_constraint():
    data = mn.read(three_regions(ages=5, years=6), by="region")
    deaths, exposure = torch.tensor(data.deaths[:, 0]), torch.tensor(data.exposure)

    def deviance(values):
        values = torch.tensor(values, requires_grad=True)
        level, loading, first, second = values.split([15, 10, 18, 18])
        second = second.view(3, 6) - second.view(3, 6).mean(0)
        index = torch.stack([first.view(3, 6), second], 1)
        fitted = exposure * (level.view(3, 5, 1) - 4.5 + loading.view(5, 2) @ index).exp()
        loss = 2 * (deaths * (deaths / fitted).log() - deaths + fitted).sum()
        return loss.item(), torch.autograd.grad(loss, values)[0].numpy()

    starts = np.random.default_rng(0).normal(0, 0.1, (3, 61))
    best = min(minimize(deviance, start, jac=True, method="BFGS").fun for start in starts)
    fit = mn.fit(mn.models.CommonAgeEffect(tolerance=1e-9), data)
    np.testing.assert_allclose(fit.summary()["deviance"], best, rtol=1e-6)
    index = fit.model.year.detach()
    np.testing.assert_allclose(index[:, :, 1].sum(0), 0, atol=1e-10)
    np.testing.assert_allclose(index.sum(3), 0, atol=1e-10)


@pytest.mark.may_warn("truncated")
def test_a_simulated_truth_is_forecast_with_one_drift_and_a_second_index_that_dies_away():
    age, time = np.linspace(-1, 1, 12)[:, None], np.arange(40)
    truth = {
        name: (-4.5 + age + 0.1 * k - 0.02 * time + (k - 1) * 0.4 * age * (-0.8) ** time)[None]
        for k, name in enumerate("abc")
    }
    data = mn.read(region_table({name: rates[..., :30] for name, rates in truth.items()}, 1e9), by="region")
    forecast = mn.fit("common_age_effect", data).forecast(10, paths=20)
    np.testing.assert_allclose(np.log(forecast.rate[:3]), np.stack([*truth.values()])[..., 30:], atol=0.02)


@pytest.mark.may_warn("not_converged")
def test_a_fit_that_is_cut_short_says_so():
    for name in ("common_age_effect", "li_lee"):
        fit = mn.fit(clone(name, max_iterations=1), mn.read(three_regions(), by="region"))
        assert not fit.converged and any("raise model.max_iterations" in text for text in fit.warnings)
