"""Yearly improvements in the probability of dying, as a table and as XTbML."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise

import pandas as pd
import torch
from torch import Tensor

from mortnet.actuarial.period_tables import period_tables
from mortnet.actuarial.surface import Surface, label_columns, yearly_q
from mortnet.actuarial.xtbml import PROJECTION_SCALE, write_xtbml
from mortnet.data.axes import Floats, Span
from mortnet.data.labelled import Columns, joined_columns
from mortnet.demography.splitting import single_age_q
from mortnet.errors import FileError, MortnetError, quietly, warn
from mortnet.files import FilePath
from mortnet.forecasting.point import with_total
from mortnet.forecasting.projection import without_shock
from mortnet.forecasting.shifts import ShiftedProjection
from mortnet.notices import Notice

_DEFINITION = "1 - q(x, t) / q(x, t - 1), by age last birthday and calendar year"
# A scale has converged when every rate is this close to its final value.
_CONVERGED = 1e-4
# A longer scale is not needed, since nobody lives through more years.
_LONGEST_SCALE = 120
# A scale ends too early if repeating its last year for this many years changes q by more than this share.
_REPEATED_YEARS = 30
_MOST_DRIFT = 0.01


def improvements(surface: Surface, years: Span, kannisto: bool) -> Columns:
    """Return the yearly improvement in the probability of dying at single ages.

    The point forecast's improvement is split into a `trend`, and a `shock` that appears or fades.
    """
    whole = _improvements(surface, years, kannisto)
    trend = whole["improvement"]
    if (adjusted := shock_free(surface, surface.chosen(years)[-1])) is not None:
        trend = _improvements(adjusted, years, kannisto)["improvement"]
    return whole | {"trend": trend, "shock": whole["improvement"] - trend}


def shock_free(surface: Surface, last: int) -> Surface | None:
    """Return the point forecast up to the year `last` without any shock, or None if it has no shock."""
    assert surface.projection is not None
    projection = surface.projection.extend(last)
    change = projection.moved_by(without_shock, surface.data.axes.years)
    if not change.any():
        return None
    shifted = ShiftedProjection(projection, lambda own: own.moved_by(without_shock, own.axes.years))
    return replace(surface, past=surface.past * change.exp(), projection=shifted, with_paths=False)


def _improvements(surface: Surface, years: Span, kannisto: bool) -> Columns:
    """Return the improvements. Between periods of several years, they are the equivalent yearly rates."""
    chosen = surface.chosen(years)
    ages = surface.grid(kannisto, single=True).ages
    step = surface.data.year_step
    if chosen[0] == surface.data.axes.years[0]:
        raise MortnetError(f"there is no improvement in {chosen[0]}, the first year of the data")
    each = pairwise(_yearly_q(surface, chosen, kannisto))
    columns = [
        surface.banded("improvement", _yearly_improvement(before, after, step)) for before, after in each
    ]
    return label_columns(year=chosen, age=ages) | joined_columns(columns)


def _yearly_q(surface: Surface, years: Sequence[int], kannisto: bool) -> Iterator[Tensor]:
    """Yield the probabilities of dying [draw, single age] in the period before these years, and in each."""
    grid = surface.grid(kannisto)
    before = years[0] - surface.data.year_step
    # A past year is requested separately, so that the forecast years can use the cached life tables.
    parts = [[before], years] if before <= surface.data.axes.years[-1] else [[before, *years]]
    for part in parts:
        for _, rates, table in period_tables(surface, part, grid):
            yield from single_age_q(rates, grid.ages, grid.widths, surface.data.sex, table).unbind(1)


def scale_table(surface: Surface, years: Span, kannisto: bool) -> pd.DataFrame:
    """Return the point forecast's improvements for a scale, whose last year a valuation system repeats.

    Without `years`, they go on until they have converged. With them, a scale that ends before that draws a
    warning.
    """
    surface = replace(surface, with_paths=False)
    chosen = surface.chosen(years)
    step = surface.data.year_step
    longest = (chosen[0], max(chosen[-1], surface.own_years[0] + _LONGEST_SCALE))
    try:
        with nullcontext() if years is None else quietly():
            whole = pd.DataFrame(_improvements(surface, longest, kannisto))
    except FileError:
        raise
    except MortnetError as error:
        asked = pd.DataFrame(_improvements(surface, years, kannisto))
        text = f"the scale ends in {chosen[-1]}, and may not have converged by then: {error}"
        warn([Notice("scale_ends", text, topic="scale refused")])
        return asked
    rates = whole.pivot(index="year", columns="age", values="improvement")
    if years is None:
        unsettled = rates.index[(rates - rates.iloc[-1]).abs().max(axis=1) > _CONVERGED]
        return whole[whole["year"] <= max(chosen[-1], unsettled.to_numpy().max(initial=0) + step)]
    # The error in log q that comes from repeating the last year, averaged over the ages.
    later = rates.loc[chosen[-1] : chosen[-1] + _REPEATED_YEARS]
    if step * (later - later.iloc[0]).sum().abs().mean() > _MOST_DRIFT:
        text = (
            f"the scale has not converged by {chosen[-1]}, its last year, which a valuation system "
            "repeats for ever"
        )
        warn([Notice("scale_ends", text, "end improvements.years later, or leave it out")])
    return pd.DataFrame(_improvements(surface, years, kannisto))


def improvement_map(surface: Surface) -> Floats:
    """Return the improvements [cause and total, age, year] of the past and the point forecast.

    They begin in the second year. An age group has the improvement of its middle age. A cause's q is its
    share of the all-cause q.
    """
    assert surface.projection is not None
    data = surface.data
    grid = surface.grid(False, single=True)
    rates = torch.cat([surface.past, surface.projection.point], 2)
    middle = [grid.source.index(group) + grid.source.count(group) // 2 for group in range(len(data.ages))]
    total = yearly_q(surface.rates(rates.sum(0).T, (), grid), grid, data.sex).T[middle]
    q = with_total(total * rates / rates.sum(0), data)
    return _yearly_improvement(q[..., :-1], q[..., 1:], data.year_step).numpy()


def _yearly_improvement(before: Tensor, after: Tensor, years: int) -> Tensor:
    ratio = after / before
    return 1 - (ratio if years == 1 else ratio ** (1 / years))


def write_scale(path: FilePath, table: pd.DataFrame, surface: Surface) -> None:
    """Write a `scale_table` as a projection scale in XTbML."""
    data = surface.data
    rates = table.pivot(index="age", columns="year", values="improvement")
    rates = rates.reindex(
        columns=range(table["year"].min(), table["year"].max() + data.year_step), method="ffill"
    )
    name = f"Improvements for {data.source}" + (
        f", {data.sex}" if data.sex and data.sex not in data.source else ""
    )
    name += " (simulated, not real data)" if data.simulated else ""
    comments = "; ".join(f"{key}: {value}" for key, value in surface.about.items() if key != "intervals")
    write_xtbml(path, rates, PROJECTION_SCALE, name, _DEFINITION, comments)
