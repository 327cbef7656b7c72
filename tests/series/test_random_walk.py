import numpy as np
import torch

from mortnet.series.random_walk import RandomWalk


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
