"""Joins the grids of several files that hold different years or causes of one population."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mortnet import limits
from mortnet.data.axes import sorted_causes
from mortnet.data.readers.grids.grid import Grid
from mortnet.errors import MortnetError


def joined(grids: Sequence[Grid]) -> Grid:
    first = grids[0]
    source = " + ".join(grid.source for grid in grids)
    if len(grids) == 1:
        return first
    step = first.axes.year_step
    for grid in grids:
        for what, same in (
            ("ages", (grid.axes.ages, grid.axes.age_widths) == (first.axes.ages, first.axes.age_widths)),
            (
                "periods",
                grid.axes.year_step == step and not (grid.axes.years[-1] - first.axes.years[-1]) % step,
            ),
            ("measures", set(grid.measures) == set(first.measures)),
            ("sexes", grid.sex == first.sex),
        ):
            if not same:
                raise MortnetError(f"{first.source} and {grid.source} cannot be joined: their {what} differ")
    starts = {year for grid in grids for year in grid.axes.years}
    years = sorted(starts | set(range(max(starts), min(starts), -step)))
    causes = sorted_causes({cause for grid in grids for cause in grid.axes.causes})
    axes = replace(first.axes, causes=causes, years=tuple(years))
    limits.PERIODS.check(len(years), f"{source} span")
    limits.CELLS.check(int(np.prod(axes.shape)), f"{source} have")
    measures = {name: np.full(axes.shape, np.nan) for name in first.measures}
    holder = np.full(axes.shape, -1)
    unknown = np.zeros(axes.shape[::2])
    for number, grid in enumerate(grids):
        cause = np.array([causes.index(name) for name in grid.axes.causes])
        year = np.searchsorted(years, grid.axes.years)
        cells = np.ix_(cause, np.arange(len(axes.ages)), year)
        filled = np.any([~np.isnan(values) for values in grid.measures.values()], axis=0)
        if len(both := np.argwhere(filled & (holder[cells] >= 0))):
            raise MortnetError(
                f"{grids[holder[cells][tuple(both[0])]].source} and {grid.source} both have "
                f"{grid.axes.cell(*both[0])}; rows are never summed"
            )
        holder[cells] = np.where(filled, number, holder[cells])
        for name, values in grid.measures.items():
            measures[name][cells] = np.where(filled, values, measures[name][cells])
        unknown[np.ix_(cause, year)] += 0 if grid.unknown_age is None else grid.unknown_age
    return replace(
        first,
        source=source,
        axes=axes,
        measures=measures,
        unknown_age=unknown,
        notes=tuple(note for grid in grids for note in grid.notes),
        ranges=tuple(pair for grid in grids for pair in grid.ranges),
        preparation=tuple(step for grid in grids for step in grid.preparation),
    )
