"""The solvers of the cohort models, the splines and the joint models show their estimates to callbacks."""

import pytest
import torch

import mortnet as mn
from mortnet.core.registry import clone
from tests.support import poisson_population, three_regions, wandering
from tests.training.test_estimates import YEARS, Reader

pytestmark = pytest.mark.may_warn("slow_gap", "joined_models")


def causes():
    return poisson_population(wandering(2, 12, 20))


def regions():
    return mn.read(three_regions(), by="region")


CASES = {
    "rh": (clone("rh"), causes),
    "hunt_villegas": (clone("rh", algorithm="hunt_villegas"), causes),
    "gapc_mcp": (clone("gapc_mcp", penalty=(0.002, 0.01), bases=["constant", "linear"]), causes),
    "apci": (clone("apci"), causes),
    "pspline": (clone("pspline"), causes),
    "coherent_spline": (clone("coherent_spline"), causes),
    "joint spline": (clone("coherent_spline"), regions),
    "li_lee": (clone("li_lee"), regions),
    "common_age_effect": (clone("common_age_effect"), regions),
}


@pytest.mark.parametrize(("model", "make"), CASES.values(), ids=CASES)
def test_a_callback_reads_estimates_that_end_at_the_fit_and_leaves_it_unchanged(model, make):
    reader = Reader()
    final = mn.fit(model, make(), trainer={"callbacks": [reader]}).model(YEARS)
    first, *_, latest, last = ((rates - final).abs().max() for rates in reader.rates)
    assert first > latest
    assert latest < 1e-6
    assert last == 0
    assert torch.equal(final, mn.fit(model, make()).model(YEARS))
