"""The period life tables of a surface on every path, which most questions start from."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from mortnet.actuarial.surface import Block, Surface
from mortnet.data.age_grid import AgeGrid
from mortnet.demography.table import LifeTable
from mortnet.forecasting.cache import BudgetedCache
from mortnet.limits import MEGABYTE


class PeriodTables(NamedTuple):
    block: Block
    #: The all-cause rates [draw, period, age] on the ages of the grid.
    rates: Tensor
    table: LifeTable


# The tables of the last few small forecasts are cached, so that all questions to a population share them.
_CACHE = BudgetedCache[list[PeriodTables]](96 * MEGABYTE)
_LARGEST_CACHED = 24 * MEGABYTE
# A table's size for each draw, period and age, without the rates by cause.
_BYTES_PER_CELL = 48


def period_tables(
    surface: Surface, years: Sequence[int], grid: AgeGrid, groups: int | None = None
) -> Iterable[PeriodTables]:
    """Return the life tables of these years, in blocks.

    Rates that give no life table are refused within the first `groups` age groups, by default all.
    """
    projection = surface.projection
    if projection is None or not surface.with_paths or tuple(years) != projection.axes.years:
        return _tables(surface, years, grid, groups)
    cells = len(years) * (1 + projection.path_count) * len(grid.ages)
    if (size := cells * (_BYTES_PER_CELL + 8 * len(surface.data.causes))) > _LARGEST_CACHED:
        return _tables(surface, years, grid, groups)
    key = grid.kannisto, grid.single, grid.infant
    if (tables := _CACHE.get(projection, key)) is None:
        tables = [*_tables(surface, years, grid, None)]
        _CACHE.put(projection, key, tables, size)
    return tables


def _tables(
    surface: Surface, years: Sequence[int], grid: AgeGrid, groups: int | None
) -> Iterator[PeriodTables]:
    for block, rates in surface.blocks_on(grid, years):
        surface.check(rates[..., :groups], grid, [*map(surface.year_of, block.periods)])
        known = rates if len(rates) > 1 else rates.nan_to_num()
        table = LifeTable.from_rates(known, grid.ages, grid.widths, surface.data.sex, grid.infant)
        yield PeriodTables(block, rates, table)


def period_expectancies(surface: Surface, years: Sequence[int], grid: AgeGrid) -> Iterator[Tensor]:
    """Yield the life expectancy [draw, age] of each of these periods."""
    for _, _, table in period_tables(surface, years, grid):
        yield from table.e.unbind(1)
