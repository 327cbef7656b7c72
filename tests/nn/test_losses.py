import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch.autograd import gradcheck, gradgradcheck

import mortnet as mn
from mortnet import nn
from mortnet.kernels.likelihood import Counts, to_rates
from tests.second_device import DEVICE, is_there, second_device

LOSSES = {
    "poisson": nn.poisson_deviance,
    "binomial": nn.binomial_deviance,
    "negative binomial": lambda *cells, **how: nn.negative_binomial_loss(*cells, 0.3, **how),
}
each_loss = pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)


def cells(deaths=(0, 2, 14, 60), exposure=(30, 50, 93, 400), rate=(0.02, 0.05, 0.1, 0.2)):
    parts = np.log(rate), deaths, exposure
    return [torch.tensor(part, dtype=torch.float64, requires_grad=True) for part in parts]


def arrays(tensors):
    return [part.detach().numpy() for part in tensors]


def test_the_poisson_deviance_equals_scipys():
    log_rate, deaths, exposure = arrays(cells())
    gap = stats.poisson.logpmf(deaths, deaths) - stats.poisson.logpmf(deaths, exposure * np.exp(log_rate))
    np.testing.assert_allclose(nn.poisson_deviance(*cells(), reduction="none").detach(), 2 * gap)
    assert nn.poisson_deviance(*cells()).item() == pytest.approx(2 * gap.sum())


def test_the_binomial_deviance_equals_scipys_on_the_initial_exposure():
    log_rate, deaths, exposure = arrays(cells())
    lives = exposure + deaths / 2
    probability = np.exp(log_rate) / (1 + np.exp(log_rate) / 2)
    gap = stats.binom.logpmf(deaths, lives, deaths / lives) - stats.binom.logpmf(deaths, lives, probability)
    np.testing.assert_allclose(nn.binomial_deviance(*cells(), reduction="none").detach(), 2 * gap)


@pytest.mark.parametrize("dispersion", [1e-4, 0.0099, 0.0101, 0.5, 20])
def test_the_negative_binomial_loss_equals_scipys(dispersion):
    log_rate, deaths, exposure = arrays(cells())
    chance = 1 / (1 + dispersion * exposure * np.exp(log_rate))
    gap = stats.poisson.logpmf(deaths, deaths) - stats.nbinom.logpmf(deaths, 1 / dispersion, chance)
    loss = nn.negative_binomial_loss(*cells(), dispersion, reduction="none")
    np.testing.assert_allclose(loss.detach(), 2 * gap, atol=1e-9)


def test_the_negative_binomial_loss_becomes_the_poisson_deviance():
    loss = nn.negative_binomial_loss(*cells(), 1e-13)
    assert loss.item() == pytest.approx(nn.poisson_deviance(*cells()).item(), abs=1e-9)


@each_loss
def test_the_gradients_pass_gradcheck(loss):
    inputs = cells(deaths=(1, 2, 14, 60))
    assert gradcheck(loss, inputs) and gradgradcheck(loss, inputs)


def test_the_gradient_in_the_dispersion_passes_gradcheck():
    dispersion = torch.tensor([0.002, 0.009, 0.02, 3], dtype=torch.float64, requires_grad=True)
    log_rate, *counts = cells()
    counts = [part.detach() for part in counts]
    assert gradgradcheck(
        lambda rate, phi: nn.negative_binomial_loss(rate, *counts, phi), [log_rate, dispersion]
    )
    assert gradcheck(lambda rate, phi: nn.negative_binomial_loss(rate, *counts, phi), [log_rate, dispersion])


@each_loss
def test_the_mixed_derivative_is_right_at_zero_deaths(loss):
    def score(deaths):
        inputs = cells(deaths=[deaths], exposure=[30], rate=[0.02])
        gradients = torch.autograd.grad(loss(*inputs), inputs, create_graph=True)
        assert all(part.isfinite().all() for part in gradients)
        return gradients[0], inputs[1]

    at_zero, deaths = score(0.0)
    difference = (score(1e-4)[0] - at_zero) / 1e-4
    assert torch.autograd.grad(at_zero, deaths)[0].item() == pytest.approx(difference.item(), rel=1e-7)


@each_loss
def test_a_cell_without_exposure_adds_nothing(loss):
    inputs = cells(deaths=[3, np.nan, 0], exposure=[0, np.nan, 0], rate=[np.inf, np.nan, 0.1])
    total = loss(*inputs)
    assert total == 0
    assert not any(part.any() for part in torch.autograd.grad(total, inputs))


@each_loss
def test_a_wild_trial_has_a_finite_loss_that_rises(loss):
    log_rate = torch.tensor([0.0, 0.6, 0.7, 20, 1e3, 1e6], dtype=torch.float64)
    values = loss(log_rate, *log_rate.new_tensor([3, 10]), reduction="none")
    assert values.isfinite().all() and (values.diff() > 0).all()


def test_a_binomial_cell_without_survivors_has_a_finite_loss():
    inputs = cells(deaths=[3], exposure=[1], rate=[0.7])
    loss = nn.binomial_deviance(*inputs)
    assert loss > 0 and all(part.isfinite() for part in torch.autograd.grad(loss, inputs))


def test_the_dispersion_is_learnt_as_scipy_finds_it():
    deaths = np.random.default_rng(0).negative_binomial(20, 20 / 120, 500)
    best = optimize.minimize_scalar(
        lambda phi: -stats.nbinom.logpmf(deaths, 1 / phi, 1 / (1 + 100 * phi)).sum(), bounds=(1e-3, 1)
    )
    loss = nn.NegativeBinomialLoss().double()
    inputs = [torch.tensor(part, dtype=torch.float64) for part in (np.log(0.01), deaths, 1e4)]
    optimiser = torch.optim.LBFGS(loss.parameters(), line_search_fn="strong_wolfe")

    def evaluate():
        optimiser.zero_grad()
        (value := loss(*inputs)).backward()
        return value

    optimiser.step(evaluate)
    assert loss.dispersion.item() == pytest.approx(best.x, rel=1e-3)


@each_loss
def test_the_losses_run_on_a_second_device(loss):
    with second_device():
        assert is_there(loss(*(part.to(DEVICE) for part in cells())))


def test_a_bad_dispersion_or_reduction_is_refused():
    with pytest.raises(mn.MortnetError, match="dispersion must be positive, not 0"):
        nn.NegativeBinomialLoss(0)
    with pytest.raises(mn.MortnetError, match="reduction must be sum or none, not 'mean'"):
        nn.poisson_deviance(*cells(), reduction="mean")


@pytest.mark.parametrize("binomial", [False, True])
@pytest.mark.parametrize("method", ["deviance", "residuals", "log_likelihood"])
def test_counts_have_finite_gradients_in_empty_cells(method, binomial):
    inputs = cells(deaths=[[[0, 0, 5, 4]]], exposure=[[[0, 9, 5, 40]]], rate=[[[0.1, 0.1, 0.1, 0.1]]])
    link, deaths, exposure = inputs
    result = getattr(Counts(deaths, exposure, (exposure > 0).double(), binomial), method)(link)
    assert all(part.isfinite().all() for part in torch.autograd.grad(result.sum(), inputs))


def test_rates_pass_gradcheck():
    assert gradcheck(to_rates, cells()[:1])
