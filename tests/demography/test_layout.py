from math import inf

import numpy as np
import pytest
import torch

from mortnet.data.age_grid import single_age_labels
from mortnet.demography.life_table import death_distribution, dying_probability, gini, life_expectancy
from mortnet.demography.splitting import single_age_q, single_ages
from mortnet.demography.table import LifeTable, death_shares, gini_coefficient

GRIDS = {
    "abridged": ([0, 1, *range(5, 30, 5)], inf),
    "infants in a group": ([0, 5, 15, 17], 5.0),
    "single ages among groups": ([60, 61, 65, 70, 71, 72, 75], inf),
    "single ages": ([0, 1, 2, 3], inf),
    "one closed group": ([50], 5.0),
    "one open group": ([85], inf),
}


@pytest.fixture(params=GRIDS)
def case(request):
    """Return rates [year, path, age] with contiguous paths, and their ages and widths."""
    ages, last = GRIDS[request.param]
    noise = np.random.default_rng(0).normal(0, 0.2, (2, len(ages), 3))
    rates = torch.tensor(np.exp(noise + 0.08 * np.array(ages)[:, None] - 6))
    return rates.permute(0, 2, 1), ages, [*map(float, np.diff(ages)), last]


def columns(rates, ages, widths):
    table = LifeTable.from_rates(rates, ages, widths)
    return (
        *(table.q, table.a, table.l, table.e, table.disparity, death_shares(table)),
        life_expectancy(rates, ages, widths, None),
        single_ages(rates, ages, widths),
        single_age_q(rates, ages, widths, None, table),
    )


def test_results_keep_their_paths_contiguous_and_do_not_depend_on_the_layout(case):
    rates, *grid = case
    before = rates.clone()
    for ours, usual in zip(columns(*case), columns(rates.contiguous(), *grid), strict=True):
        assert ours.stride(1) == 1 or rates.shape[-1] == 1
        np.testing.assert_allclose(ours, usual, rtol=1e-11)
    assert torch.equal(rates, before)


def test_every_column_is_differentiable_twice(case):
    rates, *grid = case

    def results(log_rates):
        parts = [*columns(log_rates.exp(), *grid), gini(log_rates.exp(), *grid, None)[..., None]]
        return torch.cat(parts, -1).log()

    log_rates = rates.log().requires_grad_()
    assert torch.autograd.gradcheck(results, log_rates, fast_mode=True)
    assert torch.autograd.gradgradcheck(results, log_rates, fast_mode=True)


def test_a_table_gives_the_deaths_and_the_gini_coefficient_of_its_rates(case):
    table = LifeTable.from_rates(*case, "male")
    np.testing.assert_allclose(death_shares(table), death_distribution(*case, "male"), rtol=1e-12)
    np.testing.assert_allclose(gini_coefficient(table, case[1][0]), gini(*case, "male"), rtol=1e-12)


def test_single_age_probabilities_are_those_of_the_single_age_rates(case):
    rates = single_ages(*case, "female")
    closed = dying_probability(rates, *single_age_labels(*case[1:]), "female")
    expected = torch.cat([closed, 1 - (-rates[..., closed.shape[-1] :]).exp()], -1)
    np.testing.assert_allclose(single_age_q(*case, "female"), expected, rtol=1e-12)
