import cvxpy as cp
import numpy as np
import pytest
import torch

from mortnet import MortnetError
from mortnet.nn import trend_filter_penalty, trend_filter_prox
from mortnet.nn.trend_filter import Knots
from tests.nn.checks import assert_differentiable_on_any_device, normal


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("size", [0.0, 0.3, 5.0, 1e4])
def test_the_penalty_and_its_proximal_step_are_those_of_cvxpy(order, size):
    series = normal(2, 3, 60).cumsum(-1)
    penalty = size * normal(3, 59 - order, seed=1).exp()
    smooth = cp.Variable(60)
    term = cp.norm1(cp.multiply(penalty[2].numpy(), cp.diff(smooth, order + 1)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(series[1, 2].numpy() - smooth) / 2 + term))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    found = trend_filter_prox(series, penalty, order)
    np.testing.assert_allclose(found[1, 2], smooth.value, atol=1e-5)
    smooth.value = series[1, 2].numpy()
    np.testing.assert_allclose(trend_filter_penalty(series, penalty, order)[1, 2], term.value)


@pytest.mark.parametrize("layer", [trend_filter_penalty, trend_filter_prox])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("each_difference", [False, True])
def test_both_are_differentiable_in_the_series_and_the_penalty_on_any_device(layer, order, each_difference):
    penalty = 0.3 * normal(*[9 - order] * each_difference, seed=1).exp()
    assert_differentiable_on_any_device(lambda *inputs: layer(*inputs, order), normal(2, 10), penalty)


def test_the_gradient_in_a_penalty_of_zero_is_that_of_raising_it():
    series = normal(8)
    slope = torch.autograd.functional.jacobian(lambda size: trend_filter_prox(series, size), series[0] * 0)
    torch.testing.assert_close(slope, (trend_filter_prox(series, 1e-4) - series) / 1e-4)


def test_single_precision_is_kept_and_a_series_without_differences_is_unchanged():
    series = normal(30)
    torch.testing.assert_close(trend_filter_prox(series.float(), 0.5), trend_filter_prox(series, 0.5).float())
    assert trend_filter_prox(series[:2], 0.5).equal(series[:2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((normal(6), 1.0, 3), "order must be 0, 1 or 2"),
        ((normal(6), -1.0), "at least zero"),
        ((normal(6), torch.inf), "finite penalty"),
        ((normal(6).log(), 1.0), "finite series"),
        ((normal(6), torch.ones(6)), r"\[6\] does not broadcast to the differences \[4\]"),
        ((torch.arange(6), 1.0), "floating-point"),
    ],
)
def test_unsuitable_arguments_are_refused(arguments, message):
    with pytest.raises(MortnetError, match=message):
        trend_filter_prox(*arguments)


@pytest.mark.parametrize("penalty", [0.02, 0.5])
def test_knots_that_follow_a_moving_series_give_the_step_that_is_solved_afresh(penalty):
    bound = torch.full((10,), penalty, dtype=torch.float64)
    walk = normal(12) + 0.05 * normal(100, 12, seed=1).cumsum(0)
    knots = Knots(walk[0], bound, order=1)
    for series, expected in zip(walk, Knots(walk, bound.expand(100, -1), 1).prox(walk, bound), strict=True):
        knots.follow(series)
        torch.testing.assert_close(knots.prox(series, bound), expected)
