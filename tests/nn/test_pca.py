import numpy as np
import pytest
import torch

from mortnet import MortnetError
from mortnet.nn import decaying_weights, weighted_pca
from tests.nn.checks import assert_differentiable_on_any_device, normal

SHAPES = [(4, 7), (7, 4)]


def joined(components):
    return torch.cat([components.mean.flatten(), components.basis.flatten(), components.scores.flatten()])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_components_are_the_singular_vectors_of_the_weighted_table(shape):
    tables = normal(2, 3, *shape)
    weight = 0.8 ** np.arange(shape[1])[::-1]
    found = weighted_pca(tables, decaying_weights(0.2, torch.ones(shape[1], dtype=torch.bool)), 2)
    mean = np.average(tables[1, 2], 1, weight)
    centred = tables[1, 2].numpy() - mean[:, None]
    basis = np.linalg.svd(centred * weight).U[:, :2].T
    basis *= np.sign([row[np.abs(row).argmax()] for row in basis])[:, None]
    np.testing.assert_allclose(found.mean[1, 2], mean)
    np.testing.assert_allclose(found.basis[1, 2], basis)
    np.testing.assert_allclose(found.scores[1, 2], basis @ centred)


def test_one_table_takes_several_weights_each_with_its_own_rank():
    table = normal(5, 8)
    weight = normal(2, 8).exp()
    found = weighted_pca(table, weight, torch.tensor([3, 1]))
    torch.testing.assert_close(found.basis[0], weighted_pca(table, weight[0], 3).basis)
    assert found.basis[1].any(1).tolist() == [True, False, False]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("centre", [True, False])
def test_the_components_are_differentiable_in_the_table_and_the_weights_on_any_device(shape, centre):
    assert_differentiable_on_any_device(
        lambda table, weight: joined(weighted_pca(table, weight, 2, centre=centre)),
        normal(2, *shape),
        normal(shape[1]).exp(),
    )


def test_the_components_are_differentiable_in_kappa_on_any_device():
    def layer(table, kappa):
        present = torch.arange(7, device=table.device) != 2
        return joined(weighted_pca(table, decaying_weights(kappa, present), 2))

    assert_differentiable_on_any_device(layer, normal(4, 7), torch.tensor(0.2, dtype=torch.float64))


@pytest.mark.parametrize("scales", [[3.0, 0, 0, 0], [3.0, 1, 1, 1]])
def test_the_gradient_is_right_where_the_trailing_eigenvalues_are_equal(scales):
    table = torch.tensor(scales, dtype=torch.float64).diag()
    assert_differentiable_on_any_device(
        lambda table: joined(weighted_pca(table, rank=1, centre=False)), table
    )


def test_the_fitted_table_is_differentiable_where_the_kept_eigenvalues_are_equal():
    def fitted(table):
        components = weighted_pca(table, rank=2, centre=False)
        return components.at(components.scores)

    assert_differentiable_on_any_device(fitted, torch.tensor([2.0, 2, 1], dtype=torch.float64).diag())


@pytest.mark.parametrize("shape", SHAPES)
def test_a_constant_table_has_a_zero_component_and_a_finite_gradient(shape):
    table = torch.ones(shape, dtype=torch.float64, requires_grad=True)
    found = weighted_pca(table, rank=2)
    assert not found.basis.any()
    torch.testing.assert_close(torch.autograd.grad(found.at(found.scores).sum(), table)[0], table)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((normal(5),), "needs a table"),
        ((normal(3, 5), torch.ones(3)), "needs a table"),
        ((normal(3, 5), None, 0), "rank of at least 1"),
        ((normal(3, 5), torch.zeros(5)), "weights that"),
        ((normal(3, 5), torch.tensor([1.0, 1, 1, 1, -1])), "weights that"),
        ((normal(3, 5).log(),), "finite table"),
    ],
)
def test_unsuitable_arguments_are_refused(arguments, message):
    with pytest.raises(MortnetError, match=message):
        weighted_pca(*arguments)
