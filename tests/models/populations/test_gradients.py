"""Gradients through the fits of the joint models, against central differences of refits."""

import pytest

import mortnet as mn
from mortnet.models import CommonAgeEffect, LiLee
from tests.models.real_slopes import COUNTRIES, forecast_slopes, recent
from tests.models.refit_slopes import slopes
from tests.support import three_regions

pytestmark = pytest.mark.may_warn("truncated", "table_ends", "slow_gap", "persistence_held", "few_deaths")

KINDS = [LiLee, CommonAgeEffect]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("moved", ["deaths", "exposure", "persistence"])
def test_it_has_the_slope_of_its_refits(kind, moved):
    data = mn.read(three_regions(), by="region")
    gradient, difference = slopes(kind, data, moved, persistence=0.1, tolerance=1e-10)
    assert difference != 0
    assert gradient == pytest.approx(difference, rel=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_with_both_sexes_the_influence_is_the_slope_of_refits(kind):
    data = mn.read(three_regions(sexes=True), by=["region", "sex"])
    gradient, difference = forecast_slopes(kind(tolerance=1e-10), data, 1e-4)
    assert gradient == pytest.approx(difference, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("moved", ["deaths", "persistence"])
def test_on_real_data_it_has_the_slope_of_its_refits(shared, kind, moved):
    gradient, difference = slopes(kind, recent(shared, *COUNTRIES), moved, persistence=0.9)
    assert difference != 0
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_on_real_data_the_influence_is_the_slope_of_refits(shared, kind):
    gradient, difference = forecast_slopes(kind(), recent(shared, *COUNTRIES), 1e-4)
    assert gradient == pytest.approx(difference, rel=0.02)
