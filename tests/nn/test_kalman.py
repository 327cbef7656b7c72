from dataclasses import fields, replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import mortnet as mn
from mortnet.nn import kalman
from mortnet.trend.age_dynamics import residual_dynamics
from mortnet.trend.dynamics import cohort_shift, trend_dynamics
from tests.nn.checks import assert_differentiable_on_any_device, normal
from tests.support import poisson_population, wandering

MIDDLE = torch.arange(12, 22, dtype=torch.float64) + 0.5


def last(deaths, exposure, start, dynamics):
    return [*kalman.kalman_filter(*map(torch.from_numpy, (deaths, exposure, start)), dynamics)][-1]


@pytest.mark.parametrize("cohorts", [False, True])
def test_with_many_deaths_the_filter_is_the_conditional_normal_of_dense_algebra(cohorts):
    dynamics = trend_dynamics(MIDDLE, 1, 0.1, torch.ones(1).double(), assumed=False, cohorts=cohorts)
    dynamics = replace(dynamics, learning_rate=0.0, break_size=np.inf)
    move, design, prior, drift = (
        part.squeeze(0).numpy()
        for part in (dynamics.transition, dynamics.design, dynamics.prior, dynamics.drift)
    )
    (ages, size), years = design.shape, 7
    seen = np.random.default_rng(0).normal(-5 - 0.02 * np.arange(years), 0.03, (ages, years))
    exposure = np.full((ages, years), 1e7)
    exposure[3, 2] = exposure[:, 4] = 0
    start = np.r_[np.full(ages, -5.0), np.zeros(size - ages)]

    drift = drift + block_diag(dynamics.walk, np.zeros((size - ages,) * 2))
    powers = [np.linalg.matrix_power(move, k) for k in range(years)]
    reach = np.block([[powers[t - s] * (s <= t) for s in range(years)] for t in range(years)])
    mean, joint = reach[:, :size] @ start, reach @ block_diag(prior, *[drift] * (years - 1)) @ reach.T
    used = exposure.T.ravel() > 0
    look = np.kron(np.eye(years), design)[used]
    noise = np.kron(np.eye(years), dynamics.shock)[used][:, used] + np.diag(
        1e-7 / np.exp(seen.T.ravel()[used])
    )
    pull = np.linalg.solve(look @ joint @ look.T + noise, seen.T.ravel()[used] - look @ mean)

    found = last((exposure * np.exp(seen))[None], exposure[None], start[None], dynamics)
    np.testing.assert_allclose(found.state[0], (mean + joint @ look.T @ pull)[-size:], atol=1e-6)


def test_few_deaths_leave_the_level_unbiased_where_logs_with_half_a_death_would_not():
    exposure = np.full((200, 10, 30), 0.7)
    deaths = np.random.default_rng(0).poisson(exposure).astype(float)
    level = last(deaths, exposure, np.zeros((200, 10)), residual_dynamics(MIDDLE, 1)).state
    assert abs(level.mean()) < 0.03 < abs(np.log(deaths.clip(0.5) / exposure).mean())


@pytest.mark.parametrize("size", [0.1, 1, 10])
def test_the_volatility_of_a_simulated_walk_is_learnt(size):
    dynamics, random = residual_dynamics(MIDDLE, 1), np.random.default_rng(0)
    walk, shock = (
        random.multivariate_normal(np.zeros(10), size * part.numpy(), (100, 40))
        for part in (dynamics.walk, dynamics.shock)
    )
    exposure = np.full((100, 10, 40), 1e8)
    found = last(
        exposure * np.exp(walk.cumsum(1) + shock).transpose(0, 2, 1), exposure, np.zeros((100, 10)), dynamics
    )
    assert found.volatility.median() == pytest.approx(size, rel=0.3)


def test_a_cohort_effect_moves_on_by_the_share_of_its_group_that_ages():
    effect = np.eye(5)[2]
    for width, step, moved in [(1, 1, [0, 0, 0, 1, 0]), (5, 1, [0, 0, 0.8, 0.2, 0]), (1, 2, [0, 0, 0, 0, 1])]:
        found = cohort_shift(50 + width * torch.arange(5.0).double(), step).numpy() @ effect
        np.testing.assert_allclose(found / found.sum(), moved, atol=1e-12)


def test_a_breakdown_of_the_filter_is_refused_as_a_fit(monkeypatch):
    monkeypatch.setattr(kalman, "_NO_WEIGHT", -1e12)
    table = poisson_population(wandering(1, 6, 12)).to_frame()
    with pytest.raises(mn.MortnetError, match="no finite fit"):
        mn.fit("local_trend", mn.read(table.drop(index=40)))


def last_state(deaths, exposure, level_sd, slope_sd, damping, shock_year=None):
    each_age = torch.ones_like(deaths[0, :, 0]).diag()
    dynamics = mn.nn.Dynamics.local_linear_trend(level_sd**2 * each_age, slope_sd**2 * each_age, damping)
    start = torch.cat([(deaths[..., 0] / exposure[..., 0]).log(), torch.zeros_like(deaths[..., 0])], 1)
    years = range(deaths.shape[-1])
    shocks = shock_year and mn.nn.Shocks(
        [year == shock_year for year in years],
        [year >= shock_year for year in years],
        0.5 + each_age / 2,
        each_age,
    )
    return [*mn.nn.kalman_filter(deaths, exposure, start, dynamics, shocks)][-1].state


@pytest.mark.parametrize("shock_year", [None, 3])
def test_the_filter_is_differentiable_in_its_counts_and_variances_on_any_device(shock_year):
    exposure = torch.full((2, 3, 5), 1000.0, dtype=torch.float64)
    deaths = torch.tensor(np.random.default_rng(0).poisson(40.0, exposure.shape), dtype=torch.float64)
    settings = torch.tensor([0.05, 0.01, 0.1], dtype=torch.float64)
    assert_differentiable_on_any_device(
        partial(last_state, shock_year=shock_year), deaths, exposure, *settings
    )


@pytest.mark.parametrize("cohorts", [False, True])
@pytest.mark.parametrize("step", [1, 5])
def test_the_trends_hand_written_adjoints_give_the_gradients_of_dense_matrices(cohorts, step):
    sparse = trend_dynamics(3 * MIDDLE, step, 0.1, torch.ones(1).double(), assumed=False, cohorts=cohorts)
    dense = kalman.Dynamics(**{field.name: getattr(sparse, field.name) for field in fields(kalman.Dynamics)})
    given = normal(2, *sparse.transition.shape).requires_grad_()
    for name in ("moved", "carried", "read"):
        results = [getattr(dynamics, name)(given) for dynamics in (sparse, dense)]
        cotangent = normal(*results[0].shape, seed=1)
        torch.testing.assert_close(*(torch.autograd.grad(result, given, cotangent) for result in results))


def test_a_local_linear_trend_finds_the_level_and_the_slope_of_straight_lines():
    slope = torch.tensor([-0.03, 0.0, 0.01], dtype=torch.float64)
    log_rate = -4 + slope[None, :, None] * torch.arange(30)
    exposure = torch.full_like(log_rate, 1e7)
    state = last_state(exposure * log_rate.exp(), exposure, 1e-3, 1e-4, 0.0)
    np.testing.assert_allclose(state[0], torch.cat([log_rate[0, :, -1], slope]), atol=1e-5)
