"""The warning that a user's joint model may take a population's repeated last log rates for data."""

import numpy as np
import pytest
import torch

import mortnet as mn
from tests.nations import nation, stacked
from tests.own_models import SharedTrend


def regions(last):
    tables = {"north": nation(range(2000, 2020)), "south": nation(range(2000, last + 1), seed=1)}
    return mn.read(stacked("region", tables), by="region")


@mn.register("test_recent_slope")
class RecentSlope(mn.JointModel):
    """Each population goes on with a share of its mean change in the last five years."""

    def build(self, batch):
        self.register_buffer("change", batch.log_rate[..., -6:].diff().mean((2, 3), keepdim=True))
        self.level = torch.nn.Parameter(batch.log_rate[..., -1:].clone())
        self.share = torch.nn.Parameter(batch.ages.new_ones(()))

    def forward(self, years):
        return self.level + self.share * self.change * (years - 2019)


class LeastSquares(SharedTrend):
    def loss(self, batch):
        return (self(batch.years) - batch.log_rate).square().sum()


class Weighted(SharedTrend):
    handles_missing_years = True

    def loss(self, batch):
        return (batch.weight * (self(batch.years) - batch.log_rate).square()).sum()


def test_a_population_that_is_forecast_as_flat_is_named_also_after_loading():
    with pytest.warns(mn.MortnetWarning, match="south.*its data end in 2013, so batch.log_rate repeats"):
        fit = mn.fit(RecentSlope(), regions(2013))
    assert np.ptp(fit["south"].model(torch.tensor([2020.0, 2030.0])).detach().numpy(), axis=2).max() == 0
    fit.save("model.ckpt")
    with pytest.warns(mn.MortnetWarning):
        (notice,) = (each for each in mn.load("model.ckpt").notices if each.kind == "ends_early")
    assert notice.populations == (("south",),)


def test_a_loss_of_the_users_own_is_warned_of():
    with pytest.warns(mn.MortnetWarning, match="LeastSquares may forecast it as flat"):
        mn.fit(LeastSquares(), regions(2013))


@pytest.mark.parametrize(
    ("model", "last"),
    [(RecentSlope(), 2019), (SharedTrend(), 2013), (Weighted(), 2013), ("li_lee", 2013)],
    ids=["no early end", "only for starting values", "declared", "built in"],
)
def test_a_model_that_takes_no_harm_gets_no_warning(model, last):
    assert "ends_early" not in [notice.kind for notice in mn.fit(model, regions(last)).notices]
