import numpy as np
import pytest
import torch

from mortnet.series.extrapolation import extrapolate


def ahead(series, method, steps):
    index = torch.from_numpy(np.array(series, dtype=float))[None, None]
    return extrapolate(index, torch.tensor([len(series)]), method, steps)[0, 0].numpy()


def test_drift_and_linear_start_from_the_last_value():
    assert ahead([0, 5, 4, 6], "drift", 2).tolist() == [8, 10]
    assert ahead([0, 5, 7, 6], "linear", 2).tolist() == [5, 4]


@pytest.mark.parametrize("method", ["drift", "linear", "spline"])
@pytest.mark.parametrize("length", [3, 4, 5, 11, 40])
def test_a_straight_line_is_continued(method, length):
    line = 3 - 0.5 * np.arange(length + 3)
    np.testing.assert_allclose(ahead(line[:length], method, 3), line[length:], atol=1e-8)


@pytest.mark.parametrize("method", ["drift", "linear", "spline"])
def test_each_member_is_extended_from_its_own_end(method):
    index = torch.randn(3, 2, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64).cumsum(2)
    future = extrapolate(index, torch.tensor([20, 14, 20]), method, 4)
    np.testing.assert_allclose(future[1, 1], ahead(index[1, 1, :14].tolist(), method, 4))


def test_the_spline_matches_mgcv_on_a_simulated_series():
    y = np.sin(np.arange(40) / 12) + np.random.default_rng(0).normal(0, 0.2, 40)
    # predict(gam(y ~ s(x)), data.frame(x = 40)) with x = 0:39, in mgcv 1.8-41.
    assert ahead(y, "spline", 1).item() == pytest.approx(0.03495778, abs=1e-5)


def test_the_spline_matches_mgcv_on_real_series(reference):
    for case in reference("series").values():
        expected, series = case["thin_plate_spline"]["forecast"], case["series"]
        np.testing.assert_allclose(ahead(series, "spline", 10), expected, rtol=0, atol=1e-3 * np.ptp(series))
