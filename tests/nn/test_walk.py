import numpy as np
import pytest
import torch

from mortnet import MortnetError
from mortnet.nn import RandomWalk, random_walk
from tests.nn.checks import assert_differentiable_on_any_device, normal


def test_shocks_have_the_sample_covariance_of_the_changes_in_the_lookback():
    index = np.random.default_rng(0).normal(size=(3, 30)).cumsum(1)
    shocks = RandomWalk.fit(torch.tensor(index), torch.ones(30, dtype=torch.bool), 12).shocks()
    np.testing.assert_allclose(shocks @ shocks.T, np.cov(np.diff(index[:, -12:])))


def test_a_gap_is_filled_forwards_with_the_drift_of_the_known_years():
    index = torch.tensor([[99.0, 1, 2, 99, 99, 8, 11, 99]])
    walk = RandomWalk.fit(index, index[0] < 99)
    assert walk.expected(torch.tensor([[2, 3, 4, 5, 7, 9]])).tolist() == [[2, 4, 6, 8, 13, 17]]


def test_changes_across_gaps_count_by_their_length():
    index = torch.tensor(np.random.default_rng(0).normal(0.3, 2, (4000, 1, 20)).cumsum(2))
    known = torch.tensor([year % 7 in (0, 1, 5) for year in range(20)])
    np.testing.assert_allclose(
        RandomWalk.fit(index, known[None]).shocks().square().sum(2).mean(), 4, rtol=0.03
    )


@pytest.mark.parametrize(("lookback", "first"), [(None, 0), (4, 6), (50, 0)])
def test_the_walk_keeps_the_past_and_then_adds_the_mean_change(lookback, first):
    index = normal(2, 3, 10)
    walked = random_walk(index, torch.arange(13.0), lookback)
    drift = np.diff(index[..., first:]).mean(-1, keepdims=True)
    np.testing.assert_allclose(
        walked, np.concatenate([index, index[..., -1:].numpy() + drift * [1, 2, 3]], 2)
    )
    torch.testing.assert_close(random_walk(index[0, 0], torch.arange(13), lookback), walked[0, 0])


def test_the_walk_and_its_errors_are_differentiable_on_any_device():
    def layer(index):
        periods = torch.arange(8, 12, device=index.device)
        walk = RandomWalk.fit(index, torch.arange(8, device=index.device) != 3)
        return random_walk(index, periods, 5) + walk.sd(periods)

    assert_differentiable_on_any_device(layer, normal(2, 8))


@pytest.mark.parametrize("periods", [[-1], [0.5], [[1]]])
def test_periods_that_are_no_positions_are_refused(periods):
    with pytest.raises(MortnetError, match="whole numbers, counted from 0"):
        random_walk(normal(5), torch.tensor(periods))
