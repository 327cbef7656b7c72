"""A standard stress: every probability of dying times one factor, in the past and in the projection."""

from dataclasses import replace

from torch import Tensor

from mortnet.actuarial.surface import CLOSING_Q, Surface, rates_of_q, yearly_q
from mortnet.data.axes import TOTAL
from mortnet.data.container import MortalityData
from mortnet.forecasting.transformed import TransformedProjection


def stressed(surface: Surface, factor: float, kannisto: bool) -> Surface:
    """Return the surface with every q times `factor`, at single ages and with any Kannisto's law applied."""
    data = surface.data
    grid = surface.grid(kannisto, single=True)
    known = len(data.axes.years)

    def stress(total: Tensor, periods: range) -> Tensor:
        """Return the stressed rates [single age, period] of all-cause rates [age, period]."""
        q = yearly_q(surface.rates(total.T[None], periods, grid)[0], grid, data.sex)
        return rates_of_q((factor * q).clamp(max=CLOSING_Q).where(q < CLOSING_Q, q), grid, data.sex).T

    past = stress(surface.past.sum(0), range(known))[None]
    axes = replace(data.axes, causes=(TOTAL,), ages=grid.ages, age_widths=grid.widths)
    table = MortalityData(axes, past.numpy(), None, None, data.sex, data.source)
    projection = surface.projection and TransformedProjection(
        surface.projection, table, lambda total: stress(total, range(known, known + 1))
    )
    return replace(surface, data=table, past=past, projection=projection, age_weights=None)
