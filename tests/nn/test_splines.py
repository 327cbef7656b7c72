import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline
from torch.autograd import gradcheck

import mortnet as mn
from mortnet import nn
from tests.nn.checks import assert_differentiable_on_any_device
from tests.second_device import DEVICE, is_there, second_device
from tests.support import fitted_log_rates, poisson_population, wandering

AGES, YEARS = torch.arange(60.0, 72).double(), torch.arange(2000.0, 2010).double()


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).double().requires_grad_()


def test_the_basis_equals_scipys_and_goes_on_as_a_line():
    splines = BSpline(60 + 2.75 * np.arange(-3, 8), np.eye(7), 3)
    inside = np.linspace(60, 71, 30)
    basis = nn.BSplineBasis(AGES, spacing=3)
    values, slopes = basis.with_slopes(torch.from_numpy(inside))
    np.testing.assert_allclose(values, splines(inside), atol=1e-14)
    np.testing.assert_allclose(slopes, splines(inside, 1), atol=1e-14)
    lines = [splines(60) - 10 * splines(60, 1), splines(71) + 9 * splines(71, 1)]
    np.testing.assert_allclose(basis(AGES.new_tensor([50, 80])), lines, atol=1e-14)
    assert gradcheck(basis, [AGES.new_tensor([50, 61, 65.5, 80]).requires_grad_()])


def test_the_array_products_equal_those_of_the_kronecker_product():
    left, right, table, cells = noise(5, 3), noise(4, 2), noise(6, 3, 2), noise(6, 5, 4)
    design, dense = nn.GLAM(left, right), torch.kron(left, right)
    torch.testing.assert_close(design(table).flatten(1), table.flatten(1) @ dense.T)
    torch.testing.assert_close(design.transposed(cells).flatten(1), cells.flatten(1) @ dense)
    torch.testing.assert_close(design.gram(cells), dense.T * cells.flatten(1)[:, None] @ dense)


def test_the_array_products_pass_gradcheck():
    def products(left, right, table, cells):
        design = nn.GLAM(left, right)
        return design(table), design.transposed(cells), design.gram(cells)

    assert gradcheck(products, [noise(4, 3), noise(3, 2), noise(3, 2), noise(4, 3)])


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_difference_penalty_equals_numpys_and_passes_gradcheck(order):
    values, weights = noise(6, 2), noise(2)
    expected = np.square(np.diff(values.detach(), order, axis=0)).sum(0) @ weights.detach().numpy()
    for points in (None, AGES[:6]):
        assert nn.difference_penalty(values, weights, order, 0, points).item() == pytest.approx(expected)
    assert gradcheck(lambda *inputs: nn.difference_penalty(*inputs, order, dim=0), [values, weights])


def test_differences_over_uneven_points_ignore_a_line_and_measure_curvature():
    points = AGES.new_tensor([0, 1, 5, 10, 20, 22])
    assert nn.difference_penalty(3 * points + 1, points=points) < 1e-25
    covered = (points[2:] - points[:-2]).sum() / 2
    assert nn.difference_penalty(points**2, points=points).item() == pytest.approx(4 * covered.item())


def test_a_surface_and_its_penalty_pass_gradcheck():
    surface = nn.SplineSurface(noise(12, 10), AGES, YEARS)
    del surface.coefficients

    def evaluate(coefficients, smoothing):
        surface.coefficients = coefficients
        return surface(YEARS + 5), surface.penalty(*smoothing)

    assert gradcheck(evaluate, [noise(5, 5), noise(2)])


def test_a_model_made_of_the_surface_fits_as_pspline_does():
    class Smooth(mn.Model):
        def build(self, batch):
            self.surface = nn.SplineSurface(batch.log_rate, batch.ages, batch.years)

        def forward(self, years):
            return self.surface(years)

        def loss(self, batch):
            return super().loss(batch) + self.surface.penalty(lambda_age=30, lambda_year=50)

    data = poisson_population(wandering(years=10), 1e4)
    built_in = mn.fit(mn.models.PSpline(lambda_age=30, lambda_year=50), data)
    np.testing.assert_allclose(
        fitted_log_rates(mn.fit(Smooth(), data)), fitted_log_rates(built_in), atol=1e-4
    )


def test_constrained_parts_add_up_and_keep_their_proportions():
    parts, total, log_share = noise(2, 3, 4, 2), noise(2, 4, 2), noise(3, 1, 1)
    constrained = nn.constrain_sum(parts, total, log_share)
    torch.testing.assert_close((log_share.exp() * constrained.exp()).sum(1), total.exp())
    torch.testing.assert_close(constrained.diff(dim=1), parts.diff(dim=1))
    torch.testing.assert_close(nn.sum_gap(parts, total), (parts.exp().sum(1) / total.exp()).log())
    assert gradcheck(nn.constrain_sum, [parts, total, log_share])
    assert gradcheck(nn.sum_gap, [parts, total, log_share])


def test_the_basis_is_differentiable_in_its_points_on_any_device():
    assert_differentiable_on_any_device(nn.BSplineBasis(AGES), AGES[0] + 3.3 * torch.arange(-2, 9).double())


def test_the_layers_run_on_a_second_device():
    with second_device():
        ages, years, start = (part.to(DEVICE) for part in (AGES, YEARS, noise(2, 12, 10)))
        surface = nn.SplineSurface(start, ages, years)
        results = [
            surface(years + 5),
            surface.penalty(1, 2),
            surface.design(years).gram(start),
            nn.difference_penalty(start, points=years),
            nn.constrain_sum(start, start[0]),
        ]
        assert all(map(is_there, results))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.BSplineBasis(AGES.flip(0)), "points in rising order"),
        (lambda: nn.BSplineBasis(AGES, 0), "spacing of the knots must be positive"),
        (lambda: nn.SplineSurface(noise(10, 12), AGES, YEARS), "12 ages and 10 years cannot start from"),
        (lambda: nn.difference_matrix(AGES, 0), "whole number from 1, not 0"),
        (lambda: nn.difference_penalty(AGES, points=YEARS), "12 values need as many points"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(mn.MortnetError, match=message):
        call()
