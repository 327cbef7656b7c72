import numpy as np
import pytest
import tensorly
import torch

from mortnet import MortnetError
from mortnet.nn import CPTensor, cp_tensor
from tests.nn.checks import assert_differentiable_on_any_device, normal
from tests.second_device import DEVICE, is_there, second_device


@pytest.mark.parametrize("shape", [(4, 5), (3, 4, 5), (2, 3, 4, 5)])
def test_each_tensor_of_a_batch_is_that_of_tensorly(shape):
    scale = normal(2, 3)
    factors = [normal(2, 3, size, seed=size) for size in shape]
    expected = tensorly.cp_to_tensor((scale[1].numpy(), [factor[1].T.numpy() for factor in factors]))
    np.testing.assert_allclose(cp_tensor(*factors, scale=scale)[1], expected)


def test_the_tensor_is_differentiable_on_any_device():
    assert_differentiable_on_any_device(
        lambda scale, *factors: cp_tensor(*factors, scale=scale),
        normal(2),
        *(normal(2, n) for n in (2, 3, 4)),
    )


def test_the_module_trained_from_its_start_recovers_a_tensor_of_its_rank():
    truth = cp_tensor(*(normal(2, size, seed=size) for size in (4, 5, 6)))
    layer = CPTensor.near(truth, 2)
    assert (layer() - truth).norm() < 0.5 * truth.norm()
    optimiser = torch.optim.LBFGS(layer.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        error = (layer() - truth).square().sum()
        error.backward()
        return error

    optimiser.step(loss)
    torch.testing.assert_close(layer(), truth, atol=1e-3, rtol=0)


def test_the_module_is_built_on_the_device_of_its_data_and_takes_another_last_factor():
    with second_device():
        layer = CPTensor.near(normal(3, 4, 5).to(DEVICE), 2)
        assert is_there(layer())
        torch.testing.assert_close(layer(layer.factors[-1][:, 3:]).cpu(), layer()[..., 3:].cpu())


def test_factors_of_different_ranks_are_refused():
    with pytest.raises(MortnetError, match=r"not \[\[2, 3\], \[1, 4\]\]"):
        cp_tensor(normal(2, 3), normal(1, 4))
    with pytest.raises(MortnetError, match="positive rank"):
        CPTensor((3, 4), 0)
