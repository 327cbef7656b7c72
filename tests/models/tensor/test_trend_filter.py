import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

from mortnet.models.tensor import compiled_cycle as cycle
from mortnet.models.tensor.members import Rules
from mortnet.nn.trend_filter_solver import TrendFilter, existing_rows, stencils


class Compiled:
    """The compiled cycle's proximal step, called as a TrendFilter is."""

    def __init__(self, order, bound):
        self.rows, self.order, self.exact = None, order, np.ones(len(order), bool)
        self.bound, self.dual = bound.numpy(), np.zeros(bound.shape)

    def __call__(self, y, _):
        size, smooth = y.shape[2], torch.zeros_like(y)
        stencil = stencils(self.order, y)[..., 0].numpy()
        axis = cycle._Axis(self.dual, stencil, self.rows, self.bound, self.dual)
        for member, rows in enumerate(self.rows):
            problem, work = np.empty((1, 6, size + 6)), np.zeros((4, size + 3))
            work[cycle._RAW, :size] = y[member, 0].numpy()
            cycle._load_problems(problem, axis, member, 1)
            limits = cycle._limits(Rules(False, 1.0, 1))
            self.exact[member] &= cycle._smooth(problem[0], work, stencil[member], rows, size, limits)
            cycle._store_problems(problem, axis, member, 1)
            smooth[member, 0] = torch.from_numpy(work[cycle._SMOOTH, :size])
        return smooth


@pytest.fixture(params=[TrendFilter, Compiled])
def build(request):
    def built(orders, lengths, bounds):
        order, length = torch.tensor(orders), torch.tensor(lengths)
        exists = existing_rows(order, length, bounds.shape[1])
        solver = request.param(order, torch.tensor(bounds)[:, None] * exists)
        solver.rows = exists.sum((1, 2)).numpy()
        return solver

    return built


def prox(trend_filter, y):
    smooth = trend_filter(torch.tensor(y)[:, None], torch.arange(len(y)))[:, 0].numpy()
    assert trend_filter.exact.all()
    return smooth


def by_bounded_least_squares(y, order, bound):
    differences = np.diff(np.eye(len(y)), order + 1, axis=0)
    bound = bound[: len(differences)]
    dual = lsq_linear(differences.T, y, (-bound, bound), method="bvls", tol=1e-15, max_iter=10_000).x
    return y - differences.T @ dual


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_the_step_agrees_with_a_convex_solver_on_random_weights(build, order, seed):
    random = np.random.default_rng(seed)
    y, bound = random.normal(size=30).cumsum(), 10 ** random.uniform(-4, 2, 30)
    b = cp.Variable(30)
    objective = cp.sum_squares(y - b) / 2 + bound[: 29 - order] @ cp.abs(cp.diff(b, order + 1))
    cp.Problem(cp.Minimize(objective)).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    np.testing.assert_allclose(prox(build([order], [30], bound[None]), y[None])[0], b.value, atol=1e-6)


def test_a_mixed_batch_stays_exact_as_its_series_drift(build):
    random = np.random.default_rng(0)
    orders, lengths = random.integers(0, 3, 24), random.integers(5, 26, 24)
    bounds = 10 ** random.uniform(-8, 6, (24, 25))
    trend_filter, y = build(orders, lengths, bounds), np.zeros((24, 25))
    for step in (5.0, 1e-6, 1e-2, 0.3, 1e-3, 5.0):
        y = (y + step * random.normal(size=y.shape)) * (np.arange(25) < lengths[:, None])
        for series, smooth, order, length, bound in zip(
            y, prox(trend_filter, y), orders, lengths, bounds, strict=True
        ):
            expected = by_bounded_least_squares(series[:length], order, bound)
            np.testing.assert_allclose(smooth[:length], expected, atol=1e-8)
            assert not smooth[length:].any()


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_huge_penalty_leaves_the_least_squares_polynomial_of_a_long_series(build, order):
    x, y = np.arange(270), np.random.default_rng(1).normal(size=270).cumsum()
    smooth = prox(build([order], [270], np.full((1, 270), 1e12)), y[None])[0]
    np.testing.assert_allclose(smooth, np.polynomial.Polynomial.fit(x, y, order)(x), atol=1e-5)


def test_no_penalty_or_no_difference_leaves_the_series_alone(build):
    y = np.array([[3.0, -1.0, 2.0], [3.0, -1.0, 2.0]])
    np.testing.assert_array_equal(prox(build([1, 2], [3, 3], np.array([[0.0] * 3, [9.0] * 3])), y), y)
