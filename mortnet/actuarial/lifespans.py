"""The distribution of a life table's deaths and its Gini coefficient, with their intervals."""

import torch

from mortnet.actuarial.period_tables import period_tables
from mortnet.actuarial.surface import Surface
from mortnet.data.labelled import Columns, joined_columns
from mortnet.demography.table import death_shares, gini_coefficient


def death_distribution(surface: Surface) -> Columns:
    """Return the shares of those alive at the first age that die in each age group, and of each cause."""
    axes = surface.data.axes
    parts = []
    for block, _, table in period_tables(surface, surface.own_years, surface.grid(False)):
        shares = death_shares(table)[..., None, : len(axes.ages)]
        if axes.by_cause:
            # All die in an open group, even on a path that counts no death there.
            by_cause = block.shares * shares
            shares = torch.cat([by_cause, by_cause.sum(2, keepdim=True)], 2)
        labels = surface.labels(block.periods, age=axes.ages, cause=axes.with_total().causes)
        parts.append(labels | surface.banded("share", shares.mT, subject="the share of deaths"))
    return joined_columns(parts)


def gini(surface: Surface) -> Columns:
    """Return the Gini coefficient of the age at death in each year."""
    first_age = surface.data.axes.ages[0]
    return joined_columns(
        [
            surface.labels(block.periods)
            | surface.banded("gini", gini_coefficient(table, first_age), subject="the Gini coefficient")
            for block, _, table in period_tables(surface, surface.own_years, surface.grid(False))
        ]
    )
