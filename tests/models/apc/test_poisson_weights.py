import numpy as np
import pytest
import torch

import mortnet as mn
from mortnet.models.apc.poisson_weights import linearised
from tests.support import fitted_log_rates, poisson_population, straight_lines


@pytest.mark.usefixtures("either_kernel")
def test_without_a_penalty_the_fit_is_numpys_weighted_least_squares():
    data = poisson_population(straight_lines(1, 8, 9) + 2, 600)
    settings = {"bases": ["constant", "linear"], "cohort": False, "penalty": 1e-9, "tolerance": 1e-10}
    fit = mn.fit(mn.models.GroupMCP(weighting="poisson", **settings), data)
    values, weight = (
        part.numpy().ravel()
        for part in linearised(torch.tensor(data.deaths), torch.tensor(data.exposure)[None])
    )
    design = np.hstack([np.kron(np.eye(8), np.ones((9, 1))), np.kron(np.vander(np.arange(8), 2), np.eye(9))])
    solution = np.linalg.lstsq(design * np.sqrt(weight)[:, None], values * np.sqrt(weight))[0]
    assert (data.deaths == 0).any() and fit.converged
    np.testing.assert_allclose(fitted_log_rates(fit).ravel(), design @ solution, atol=1e-6)


@pytest.mark.may_warn("zeros")
def test_with_few_deaths_poisson_weights_leave_simulated_rates_unbiased_where_equal_ones_do_not():
    truth = straight_lines(1, 10, 40, 0) / 4 - 3
    data, biases = poisson_population(truth, 70), []
    for weighting in ("poisson", "equal"):
        fit = mn.fit(
            mn.models.GroupMCP(weighting=weighting, bases=["constant"], cohort=False, penalty=1), data
        )
        biases.append(np.log(np.exp(fitted_log_rates(fit)).sum() / np.exp(truth).sum()))
    assert abs(biases[0]) < 2 / np.sqrt(data.deaths.sum()) < biases[1] / 2
