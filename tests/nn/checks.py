"""Checks that the tests of several layers share."""

import numpy as np
import torch

from tests.second_device import DEVICE, is_there, second_device


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def assert_differentiable_on_any_device(layer, *inputs):
    """The layer passes `gradcheck`, and gives the same values on the simulated device."""
    assert torch.autograd.gradcheck(layer, [part.clone().requires_grad_() for part in inputs])
    expected = layer(*inputs)
    with second_device():
        result = layer(*(part.to(DEVICE) for part in inputs))
        assert is_there(result)
        torch.testing.assert_close(result.cpu(), expected)
