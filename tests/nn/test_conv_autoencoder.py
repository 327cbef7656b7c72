import pytest
import torch
from torch.autograd import gradcheck

import mortnet as mn
from mortnet.nn import ConvAutoencoder
from tests.second_device import DEVICE, second_device


def small_network():
    """Return a network in double precision, and values for it."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return ConvAutoencoder(5, 2, latent_width=2).double(), torch.randn(2, 5, 3, dtype=torch.float64)


def test_the_gradients_in_the_input_and_the_parameters_are_the_finite_differences():
    network, values = small_network()
    # gradcheck moves its inputs in place, and so the network's own parameters.
    assert gradcheck(lambda values, *_: network(values), (values.requires_grad_(), *network.parameters()))
    weights = [layer.weight for layer in network.weighted_layers()]
    strength = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda strength, *_: strength * network.penalty(), (strength, *weights))


def test_the_papers_network_has_1002_parameters_and_a_norm_for_each_filter_and_affine_weight():
    network = ConvAutoencoder(19, 8)
    assert sum(part.numel() for part in network.parameters()) == 1002
    for part in network.parameters():
        torch.nn.init.ones_(part)
    filters = 4 * 3**0.5 + 8 * 12**0.5 + 4 * 24**0.5 + 12**0.5
    assert network.penalty().item() == pytest.approx(filters + 2 * 256**0.5)


def test_each_year_is_encoded_from_its_own_values():
    network, values = small_network()
    assert network.encode(values).shape == (2, 3) and network(values).shape == values.shape
    torch.testing.assert_close(network(values)[..., 1:2], network(values[..., 1:2]))


def test_it_runs_on_a_second_device():
    network, values = small_network()
    expected = network(values).sum() + network.penalty()
    with second_device() as ran:
        network.to(DEVICE)
        found = (network(values.to(DEVICE)).sum() + network.penalty()).cpu()
    assert ran["conv2d"] == 2
    torch.testing.assert_close(found, expected)


def test_wrong_sizes_are_named():
    network, values = small_network()
    with pytest.raises(mn.MortnetError, match=r"shape \[2, 5, any\], not \[5, 2, 3\]"):
        network(values.transpose(0, 1))
    with pytest.raises(mn.MortnetError, match="depth of at least 1"):
        ConvAutoencoder(5, depth=0)
