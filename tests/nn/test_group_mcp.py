import numpy as np
import pytest
import torch
from scipy import integrate, optimize
from torch.autograd import gradcheck, gradgradcheck

import mortnet as mn
from mortnet import nn
from tests.second_device import DEVICE, is_there, second_device

#: With a penalty of 1 and a concavity of 3, the first two are removed, the next shrunk and the last kept.
GROUPS = torch.tensor([[0, 0], [0.1, -0.3], [1.2, 1.5], [-3, 4]], dtype=torch.float64)


def mcp(size):
    """Zhang's definition, as the integral of the penalty's slope."""
    return integrate.quad(lambda s: max(1 - s / 3, 0), 0, size, points=[min(size, 3)])[0]


def test_the_penalty_is_the_integral_of_its_slope():
    expected = sum(mcp(size) for size in np.linalg.norm(GROUPS, axis=1))
    assert nn.group_mcp_penalty(GROUPS, 1).item() == pytest.approx(expected)
    assert nn.group_mcp_penalty(GROUPS.T, torch.ones(4), dim=0).item() == pytest.approx(expected)


@pytest.mark.parametrize("step", [1, 0.5, 1.5])
def test_the_proximal_step_is_the_minimum_that_scipy_finds(step):
    def cost(point, group):
        return np.square(point - group).sum() / 2 + step * mcp(np.linalg.norm(point))

    options = {"method": "Nelder-Mead", "tol": 1e-9}
    expected = [optimize.minimize(cost, group, (group,), **options).x for group in GROUPS.numpy()]
    stepped = nn.group_mcp_prox(GROUPS, 1, step=step)
    np.testing.assert_allclose(stepped, expected, atol=1e-6)
    assert not stepped[:2].any()
    torch.testing.assert_close(nn.group_mcp_prox(GROUPS.T, 1, step=step, dim=0), stepped.T)


def test_both_pass_gradcheck_in_the_penalty_and_the_concavity():
    settings = [GROUPS.new_tensor(value, requires_grad=True) for value in (1.0, 3.0)]
    assert gradcheck(nn.group_mcp_prox, [GROUPS.clone().requires_grad_(), *settings])
    assert gradcheck(nn.group_mcp_penalty, [GROUPS.clone().requires_grad_(), *settings])
    assert gradgradcheck(nn.group_mcp_penalty, [GROUPS[1:].clone().requires_grad_(), *settings])


def test_both_run_on_a_second_device():
    with second_device():
        groups = GROUPS.to(DEVICE)
        assert is_there(nn.group_mcp_prox(groups, 1)) and is_there(nn.group_mcp_penalty(groups, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalty": -1}, "penalty must be zero or more"),
        ({"penalty": 1, "concavity": 1}, "concavity must be greater than 1"),
        ({"penalty": 1, "step": 0}, "step must be positive"),
    ],
)
def test_settings_out_of_range_are_refused(arguments, message):
    with pytest.raises(mn.MortnetError, match=message):
        nn.group_mcp_prox(GROUPS, **arguments)
