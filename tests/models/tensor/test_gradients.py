"""The gradients of the decompositions through their fits, against central differences of real refits."""

import pytest
import torch

import mortnet as mn
from mortnet.models import CPD, PTD, Adapt
from tests.models.refit_slopes import slopes, with_gaps
from tests.support import from_rates, poisson_population, straight_lines, wandering

#: The start is converged far beyond the default, whose own error would swamp a central difference.
TIGHT = {"starts": 1, "cpd_tolerance": 1e-15, "cpd_max_iterations": 100_000}
#: The steps of the central differences, as shares of the deaths or of a setting. Longer ones would move a
#: knot or add an update, and shorter ones would show the error that is left in the start.
STEPS = {"deaths": 3e-4, "exposure": 3e-4, "ridge": 0.01, "lambda_age": 1e-4, "lambda_year": 1e-4}
CASES = [
    (CPD, "deaths"),
    (CPD, "ridge"),
    (PTD, "deaths"),
    (PTD, "lambda_year"),
    (Adapt, "deaths"),
    (Adapt, "exposure"),
    (Adapt, "ridge"),
    (Adapt, "lambda_age"),
    (Adapt, "lambda_year"),
]
YEARS = torch.arange(2020.0, 2025.0)


def assert_matches_refits(kind, data, moved, **settings):
    gradient, difference = slopes(kind, data, moved, STEPS[moved], **TIGHT, **settings)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.parametrize(("kind", "moved"), CASES)
def test_the_gradient_is_the_slope_of_refits(small, kind, moved):
    assert_matches_refits(kind, small, moved, rank=2)


@pytest.mark.may_warn("gaps")
@pytest.mark.parametrize("kind", [CPD, Adapt])
def test_it_is_so_with_missing_cells_and_years(small, kind):
    assert_matches_refits(kind, with_gaps(small), "deaths", rank=2)


@pytest.mark.parametrize("kind", [CPD, Adapt])
def test_it_is_so_for_one_cause(kind):
    assert_matches_refits(kind, poisson_population(wandering(), 1e6), "deaths", rank=2)


@pytest.mark.parametrize("order", [0, 2])
def test_it_is_so_for_the_other_orders(small, order):
    assert_matches_refits(Adapt, small, "lambda_year", rank=2, order_age=order, order_year=order)


@pytest.mark.parametrize("moved", ["deaths", "lambda_year"])
def test_a_cycle_that_is_run_to_its_fixed_point_is_differentiated_without_its_sweeps(moved, monkeypatch):
    monkeypatch.delattr("mortnet.models.tensor.adapt.unrolled_cycle")
    data = poisson_population(wandering(3, 8, 15), 1e6)
    assert_matches_refits(Adapt, data, moved, rank=2, tolerance=1e-12, max_sweeps=100_000)


@pytest.mark.may_warn("not_converged")
def test_a_cycle_that_is_too_long_to_repeat_and_has_no_fixed_point_is_refused(small):
    fit = mn.fit(Adapt(rank=3, starts=1, tolerance=1e-12, max_sweeps=2500), small)
    with pytest.raises(mn.MortnetError, match=r"adapt .*2,500 sweeps reach no fixed point"):
        fit.log_rates(YEARS, deaths=torch.tensor(small.deaths, requires_grad=True))


def test_components_that_exact_data_do_not_need_leave_the_gradient_finite():
    data = from_rates(torch.tensor(straight_lines(tilt=0)).exp().numpy())
    deaths = torch.tensor(data.deaths, requires_grad=True)
    mn.fit(Adapt(rank=6, starts=1, ridge=0.01), data).log_rates(YEARS, deaths=deaths).mean().backward()
    # All the log rates move by one when the logs of all the deaths do.
    assert (deaths.grad * deaths).sum().item() == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
def test_it_is_so_after_hundreds_of_sweeps(small):
    """A large ridge starts the cycle far from its end. The step is short, since many knots come and go."""
    gradient, difference = slopes(Adapt, small, "deaths", 1e-5, rank=3, ridge=0.01, **TIGHT)
    assert gradient == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "moved"), CASES)
def test_the_gradient_is_the_slope_of_refits_for_us_males(all_us_males, kind, moved):
    assert_matches_refits(kind, all_us_males, moved)
