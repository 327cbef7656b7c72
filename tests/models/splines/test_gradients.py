"""Gradients through the fits of the spline models, against central differences of refits."""

import pytest

import mortnet as mn
from mortnet.models import CoherentSpline, PSpline
from tests.models.real_slopes import ANNUITY, COUNTRIES, forecast_slopes, recent
from tests.models.refit_slopes import slopes, with_gaps
from tests.support import poisson_population, three_regions, wandering

pytestmark = pytest.mark.may_warn("gaps", "truncated", "table_ends", "fitted_anew")

GIVEN = {"lambda_age": 1.0, "lambda_year": 100.0}
# The bounds are quantiles, and slopes cross them, so a longer step passes over kinks.
STEP = 1e-6


@pytest.fixture(scope="module")
def data():
    return poisson_population(wandering(2, 12, 20))


@pytest.mark.parametrize("kind", [PSpline, CoherentSpline])
@pytest.mark.parametrize("moved", ["deaths", "exposure", "lambda_age", "lambda_year", "shape_year"])
def test_it_has_the_slope_of_its_refits(data, kind, moved):
    gradient, difference = slopes(kind, with_gaps(data), moved, **GIVEN)
    assert difference != 0
    assert gradient == pytest.approx(difference, rel=1e-3)


@pytest.mark.parametrize("kind", [PSpline, CoherentSpline])
def test_the_influence_passes_through_the_forecasts_own_fit_with_the_lambdas_of_bic(data, kind):
    gradient, difference = forecast_slopes(kind(), data, STEP)
    assert gradient == pytest.approx(difference, rel=1e-3)


def test_the_influence_passes_through_the_constraint_across_populations():
    gradient, difference = forecast_slopes(
        CoherentSpline(**GIVEN), mn.read(three_regions(), by="region"), STEP
    )
    assert gradient == pytest.approx(difference, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("country", COUNTRIES)
@pytest.mark.parametrize("moved", ["deaths", "lambda_year"])
def test_on_real_data_it_has_the_slope_of_its_refits(shared, country, moved):
    gradient, difference = slopes(PSpline, recent(shared, country), moved, STEP, **ANNUITY, **GIVEN)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("country", COUNTRIES)
def test_on_real_data_the_influence_is_the_slope_of_refits(shared, country):
    gradient, difference = forecast_slopes(PSpline(), recent(shared, country), STEP)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("moved", ["deaths", "lambda_year"])
def test_on_real_causes_the_coherent_spline_has_the_slope_of_its_refits(us_males, moved):
    gradient, difference = slopes(CoherentSpline, us_males, moved, STEP, **GIVEN)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
@pytest.mark.may_warn("open_group")
def test_on_real_causes_the_coherent_splines_influence_is_the_slope_of_refits(us_males):
    gradient, difference = forecast_slopes(CoherentSpline(), us_males, STEP)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
def test_across_real_countries_the_coherent_splines_influence_is_the_slope_of_refits(shared):
    gradient, difference = forecast_slopes(CoherentSpline(), recent(shared, *COUNTRIES), STEP)
    assert gradient == pytest.approx(difference, rel=0.02)
