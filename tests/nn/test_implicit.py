import numpy as np
import pytest
import torch

import mortnet as mn
from mortnet.nn import implicit
from tests.nn.checks import assert_differentiable_on_any_device, normal

DESIGN = normal(12, 4)


@pytest.fixture(params=["dense", "krylov"])
def either_solve(request, monkeypatch):
    if request.param == "krylov":
        monkeypatch.setattr(implicit, "_MOST_DENSE", 0)


def ridge(targets, penalty):
    design = DESIGN.to(targets.device)
    with torch.no_grad():
        identity = torch.ones_like(design[0]).diag()
        best = torch.linalg.solve(design.T @ design + penalty * identity, design.T @ targets)

    def loss(point):
        return (targets - design @ point).square().sum() + penalty * point.square().sum()

    return mn.nn.minimiser(loss, [best])[0]


def test_a_minimum_is_differentiable_in_its_data_and_its_penalty_on_any_device():
    assert_differentiable_on_any_device(ridge, normal(12, seed=1), torch.tensor(0.7).double())


def test_a_root_of_equations_without_symmetry_has_the_gradient_of_its_formula(either_solve):
    def solved(matrix, right):
        solution = torch.linalg.solve(matrix, right).detach()
        return mn.nn.root(lambda point: [matrix @ point - right], [solution])[0]

    inputs = normal(5, 5) + 3 * torch.eye(5), normal(5, seed=1)
    assert torch.autograd.gradcheck(solved, [part.requires_grad_() for part in inputs])


def test_a_flat_direction_does_no_harm_to_a_value_that_ignores_it(either_solve):
    def rank_one(matrix):
        left, sizes, right = np.linalg.svd(matrix.detach().numpy())
        factors = torch.tensor(sizes[0] * left[:, 0]), torch.tensor(right[0])
        rows, columns = mn.nn.minimiser(lambda a, b: (matrix - a.outer(b)).square().sum(), factors)
        return rows.outer(columns)

    assert torch.autograd.gradcheck(rank_one, (normal(4, 3) + 1).requires_grad_())
