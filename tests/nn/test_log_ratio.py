import numpy as np
import pytest
import torch
from scipy.stats import gmean

from mortnet import MortnetError
from mortnet.nn import centred_log_ratio, inverse_centred_log_ratio
from tests.nn.checks import assert_differentiable_on_any_device, normal


@pytest.mark.parametrize("dim", [0, -1])
def test_log_ratios_are_to_the_geometric_mean_and_the_inverse_gives_the_shares(dim):
    deaths = normal(3, 4, 5).exp()
    log_ratio = centred_log_ratio(deaths, dim)
    np.testing.assert_allclose(log_ratio, np.log(deaths.numpy() / gmean(deaths.numpy(), dim, keepdims=True)))
    torch.testing.assert_close(inverse_centred_log_ratio(log_ratio, dim), deaths / deaths.sum(dim, True))


@pytest.mark.parametrize("layer", [centred_log_ratio, inverse_centred_log_ratio])
def test_both_directions_are_differentiable_on_any_device(layer):
    assert_differentiable_on_any_device(layer, normal(2, 4).exp())


@pytest.mark.parametrize("share", [0.0, -0.1, torch.nan])
def test_a_share_without_a_log_is_refused(share):
    with pytest.raises(MortnetError, match="positive shares"):
        centred_log_ratio(torch.tensor([0.5, share]))
