"""Gradients through the fit of the APCI model, against central differences of refits."""

import pytest

from mortnet.models import APCI
from tests.models.real_slopes import ANNUITY, COUNTRIES, forecast_slopes, recent
from tests.models.refit_slopes import slopes, with_gaps
from tests.support import poisson_population, wandering

pytestmark = pytest.mark.may_warn("gaps", "truncated", "table_ends")

SMOOTHING = ["smoothing_level", "smoothing_slope", "smoothing_period", "smoothing_cohort"]


@pytest.mark.parametrize("moved", ["deaths", "exposure", "long_run", "convergence", *SMOOTHING])
def test_it_has_the_slope_of_its_refits(moved):
    gradient, difference = slopes(APCI, with_gaps(poisson_population(wandering(2, 12, 20))), moved)
    assert difference != 0
    assert gradient == pytest.approx(difference, rel=1e-3)


@pytest.mark.parametrize("moved", ["deaths", "reference_deaths"])
def test_the_slope_passes_through_the_young_the_oldest_and_the_size_factor(moved):
    data = poisson_population(wandering(1, 12, 20), ages=range(0, 120, 10))
    gradient, difference = slopes(APCI, data, moved, window=15, reference_deaths=1000)
    assert difference != 0
    assert gradient == pytest.approx(difference, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("country", COUNTRIES)
@pytest.mark.parametrize("moved", ["deaths", "long_run", *SMOOTHING])
def test_on_real_data_through_the_pandemic_it_has_the_slope_of_its_refits(shared, country, moved):
    gradient, difference = slopes(APCI, recent(shared, country, years=None), moved, **ANNUITY)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
def test_on_a_whole_file_the_influence_on_an_annuity_is_the_slope_of_refits(shared):
    gradient, difference = forecast_slopes(APCI(), recent(shared, "SWE", ages=None, years=None), 1e-4)
    assert gradient == pytest.approx(difference, rel=0.02)
