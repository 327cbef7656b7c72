"""The gradients of the compositional model through its fit, against central differences of real refits."""

import numpy as np
import pytest
import torch

import mortnet as mn
from mortnet.models import CoDa
from tests.models.refit_slopes import slopes, with_counts, with_gaps

pytestmark = pytest.mark.may_warn("components")

CASES = [
    ("deaths", {}),
    ("deaths", {"weighting": "equal", "rank": 3}),
    ("deaths", {"kappa": (0.3, 0.1), "rank": 2}),
    ("deaths", {"kappa": 0.1, "extrapolation": "arima"}),
    ("exposure", {"kappa": 0.1}),
    ("kappa", {"kappa": 0.1, "rank": 2}),
]


def assert_matches_refits(data, moved, **settings):
    gradient, difference = slopes(CoDa, data, moved, **settings)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.fixture(scope="module")
def sparse(small):
    """A simulated population with zeros, and with so few deaths that its oldest ages are pooled."""
    share = np.where(small.ages[:, None] >= 90, 1e-4, 3e-3)
    deaths = np.random.default_rng(0).poisson(small.deaths * share).astype(float)
    return with_counts(small, deaths=deaths, exposure=small.exposure * share)


@pytest.mark.parametrize(("moved", "settings"), CASES, ids=str)
def test_the_gradient_is_the_slope_of_refits(small, moved, settings):
    assert_matches_refits(small, moved, **settings)


@pytest.mark.may_warn("gaps")
@pytest.mark.parametrize("criterion", ["kld", "jsd", "jsd_geometric"])
def test_it_passes_through_the_choice_of_kappa_where_years_are_missing(small, criterion):
    assert_matches_refits(with_gaps(small, empty_years=(5, 17)), "deaths", criterion=criterion)


@pytest.mark.may_warn("gaps")
def test_it_is_so_where_a_horizon_cannot_be_scored(small):
    assert_matches_refits(with_gaps(small, share=0, empty_years=(19,)), "deaths")


@pytest.mark.may_warn("zeros", "thin_ages")
@pytest.mark.parametrize(("moved", "zeros"), [("deaths", "half"), ("deaths", 1e-6), ("zeros", 1e-6)])
def test_it_is_so_with_zeros_and_pooled_ages(sparse, moved, zeros):
    assert_matches_refits(sparse, moved, kappa=0.1, rank=2, zeros=zeros)


def test_a_given_kappa_takes_the_place_of_the_chosen_ones(small):
    years = torch.arange(2020.0, 2025.0)
    log_rates = mn.fit(CoDa(rank=2), small).log_rates(years, kappa=torch.tensor(0.2, dtype=torch.float64))
    torch.testing.assert_close(log_rates, mn.fit(CoDa(rank=2, kappa=0.2), small).model(years))


@pytest.mark.slow
@pytest.mark.parametrize(("moved", "settings"), CASES, ids=str)
def test_the_gradient_is_the_slope_of_refits_for_us_males(all_us_males, moved, settings):
    assert_matches_refits(all_us_males, moved, **settings)
