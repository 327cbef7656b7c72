import numpy as np
import pytest
import torch

from mortnet.kernels.quantiles import interval_ends


@pytest.mark.parametrize("paths", [2, 21, 400, 1000, 1001])
@pytest.mark.parametrize("level", [1, 80, 95, 99.99])
def test_the_ends_are_numpys_quantiles_and_nan_where_a_path_is(paths, level):
    values = np.random.default_rng(0).lognormal(size=(paths, 3, 4))
    values[:, 1] = values[:, 1].round()
    values[paths // 2, 2, 0] = np.nan
    given = torch.tensor(values)
    expected = np.quantile(values, [0.5 - level / 200, 0.5 + level / 200], axis=0)
    np.testing.assert_allclose(interval_ends(given.movedim(0, -1), level), expected, rtol=1e-12, atol=1e-12)
    np.testing.assert_array_equal(given, values)
