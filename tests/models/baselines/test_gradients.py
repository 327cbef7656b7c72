"""The gradients of the baselines through their fits, against central differences of real refits."""

import pytest

from mortnet.models import LeeCarterSVD, MultinomialLogit, ProductRatio
from mortnet.series import auto_arima, thin_plate
from tests.models.refit_slopes import slopes, with_gaps

FEW_COMPONENTS = {"rank": 2, "ratio_rank": 1}
CASES = [
    (LeeCarterSVD, "deaths", {}),
    (LeeCarterSVD, "exposure", {"rank": 2}),
    (LeeCarterSVD, "deaths", {"extrapolation": "spline"}),
    (LeeCarterSVD, "deaths", {"extrapolation": "arima"}),
    (MultinomialLogit, "deaths", {}),
    (MultinomialLogit, "deaths", {"structure": 1}),
    (MultinomialLogit, "exposure", {"structure": 4, "at_risk": "central"}),
    (ProductRatio, "deaths", FEW_COMPONENTS),
]


@pytest.fixture(autouse=True)
def _tight_searches(monkeypatch):
    """An index's ARIMA and spline are converged beyond the default, whose error would swamp a difference."""
    monkeypatch.setattr(auto_arima, "_FINAL_TOLERANCE", 1e-12)
    monkeypatch.setattr(thin_plate, "_ROUNDS", 6)


def assert_matches_refits(kind, data, moved, **settings):
    # A longer step would take an ARFIMA's d to another point of its grid.
    gradient, difference = slopes(kind, data, moved, step=1e-5, **settings)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.parametrize(("kind", "moved", "settings"), CASES)
def test_the_gradient_is_the_slope_of_refits(small, kind, moved, settings):
    assert_matches_refits(kind, small, moved, **settings)


@pytest.mark.may_warn("gaps")
@pytest.mark.parametrize(
    ("kind", "settings"),
    [(LeeCarterSVD, {"tolerance": 1e-14}), (MultinomialLogit, {}), (ProductRatio, FEW_COMPONENTS)],
)
def test_it_is_so_with_missing_cells_and_years(small, kind, settings):
    assert_matches_refits(kind, with_gaps(small), "deaths", **settings)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "moved", "settings"), [*CASES, (ProductRatio, "deaths", {})])
def test_the_gradient_is_the_slope_of_refits_for_us_males(all_us_males, kind, moved, settings):
    assert_matches_refits(kind, all_us_males, moved, **settings)
