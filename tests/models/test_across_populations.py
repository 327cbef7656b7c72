"""The models of several causes that also run across populations."""

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from tests.support import region_table, three_regions, wandering

pytestmark = pytest.mark.may_warn("truncated")


def test_the_product_ratio_of_regions_is_that_of_the_same_rates_as_causes():
    table, model = three_regions(years=25), mn.models.ProductRatio(rank=2, ratio_rank=2)
    across = mn.fit(model, mn.read(table, by="region")).forecast(10, paths=20)
    as_causes = mn.fit(model, mn.read(table.assign(cause=table["region"]).drop(columns="region")))
    np.testing.assert_allclose(across.rate[:3, 0], as_causes.forecast(10, paths=20).rate[:3], rtol=1e-7)


def test_a_region_that_begins_late_does_not_bend_the_product():
    base = wandering(1, 8, 1, cohort=0) - 0.03 * np.arange(33)
    table = region_table({"a": base[..., :30], "b": base[..., :30] + 0.5}, 1e9).query(
        "region == 'a' or year >= 2015"
    )
    forecast = mn.fit(
        mn.models.ProductRatio(rank=1, extrapolation="drift"), mn.read(table, by="region")
    ).forecast(3, paths=20)
    np.testing.assert_allclose(np.log(forecast.rate[:2]), np.stack([base, base + 0.5])[..., 30:], atol=0.01)


@pytest.fixture(scope="module")
def shifting():
    """Simulated regions with their own trends, whose shares of the exposure change with age and time."""
    time, age = np.arange(16), np.arange(10)[:, None]
    rates = {
        name: wandering(1, 10, 16, cohort=0) + 0.3 * k + 0.015 * (k - 1) * time
        for k, name in enumerate("abc")
    }
    exposure = {name: 1e5 * np.exp((k - 1) * (0.05 * time - 0.1 * age)) for k, name in enumerate("abc")}
    return mn.read(region_table(rates, exposure), by="region")


def test_the_splines_of_regions_add_up_to_that_of_their_whole(shifting):
    gaps = []
    for constrained in (True, False):
        forecast = mn.fit(mn.models.CoherentSpline(sum_constraint=constrained), shifting).forecast(
            15, paths=20
        )
        table = forecast.tables()["coherence"]
        share = (shifting.exposure / shifting.exposure.sum(0))[..., np.arange(31).clip(max=15)]
        mean = (forecast.model(torch.arange(2000, 2031)).exp().detach().numpy()[:, 0] * share).sum(0)
        gaps.append(pd.Series(np.abs(mean.T.ravel() / table["rate"] - 1)))
        if constrained:
            assert forecast.converged and gaps[0][table["multiplier"].notna()].max() < 1e-9
    # Between the knots the constraint is not exact, least so in the last year, where the shares stop moving.
    assert gaps[0].max() < gaps[1].max() / 20


def test_without_the_constraint_each_region_has_its_own_pspline(shifting):
    loose = mn.fit(mn.models.CoherentSpline(sum_constraint=False), shifting).forecast(5, paths=2000)["b"]
    alone = mn.fit(mn.models.PSpline(spacing_year=2), shifting["b"]).forecast(5, paths=2000)
    np.testing.assert_allclose(loose.rate, alone.rate, rtol=1e-6)
    np.testing.assert_allclose(*(np.log(each.upper / each.lower).mean() for each in (loose, alone)), rtol=0.1)
