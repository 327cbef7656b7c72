"""`estimate` batches what it can, and a series that fails costs no other its fit."""

import pytest
import torch

import mortnet as mn
from mortnet.estimation.batches import Context
from mortnet.estimation.estimate import estimate
from mortnet.estimation.panel import Panel
from mortnet.estimation.runners import open_runner
from mortnet.training.options import TrainerOptions
from tests.support import three_regions

pytestmark = pytest.mark.may_warn("truncated")
ORIGINS = (2009, 2011, 2012)


@pytest.fixture(scope="module")
def regions():
    return mn.read(three_regions(), by="region")


def estimated(model, data):
    panels = [Panel.of(data).up_to(origin) for origin in ORIGINS]
    with open_runner(TrainerOptions()) as runner:
        return estimate(model, panels, Context(runner, 0), wanted="points")


def test_all_populations_and_origins_are_one_batch_that_equals_their_single_fits(regions):
    estimates = estimated(mn.models.LeeCarterSVD(), regions)
    assert [len(batch.series) for batch in estimates.batches] == [9]
    years = torch.arange(2005, 2020)
    for number, origin in enumerate(ORIGINS):
        for model, table in zip(estimates[number].models, regions.members, strict=True):
            alone = mn.fit("lc_svd", table.select(years=(0, origin))).model
            torch.testing.assert_close(model(years), alone(years), rtol=0, atol=1e-9)


def test_a_series_that_breaks_its_batch_is_the_only_one_left_out(regions):
    odd = regions.members[1].source

    class Fussy(mn.models.LeeCarterSVD):
        def solve_batch(self, windows, variants, run):
            if any(table.source == odd and table.years[-1] == 2011 for table in windows.data):
                raise mn.MortnetError("this table is refused")
            return super().solve_batch(windows, variants, run)

    estimates = estimated(Fussy(), regions)
    assert [len(estimates[number].modelled) for number in range(3)] == [3, 2, 3]
    assert estimates[1].modelled.left_out == ((regions.labels[1], "this table is refused"),)
