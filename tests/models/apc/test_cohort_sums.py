import numpy as np
import pytest
import torch

from mortnet.models.apc.predictor import cohort_sums


@pytest.mark.parametrize("shape", [(2, 5, 7), (3, 7, 4), (1, 1, 5), (2, 4, 1), (1, 1, 1)])
def test_a_gpu_sums_the_cohorts_without_a_scatter_whose_order_is_not_fixed(shape, gpu_kernels, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "scatter_add_", None)
    cells = np.random.default_rng(0).random(shape)
    expected = [cells.trace(offset, 1, 2) for offset in range(1 - shape[1], shape[2])]
    np.testing.assert_allclose(cohort_sums(torch.from_numpy(cells)).T, expected)
