"""Counts of unknown age, spread over the ages in proportion to the known ones."""

from dataclasses import replace

import numpy as np

from mortnet.data.readers.grids.grid import Grid
from mortnet.notices import Notice


def with_unknown_ages(grid: Grid, spread: bool) -> Grid:
    unknown = grid.unknown_age
    if unknown is None or not unknown.any():
        return grid
    name, noun = ("deaths", "deaths") if "deaths" in grid.measures else ("exposure", "people")
    counts = grid.measures[name]
    known = np.nansum(counts, axis=1)
    # A cause whose every death of a year is of unknown age follows all causes.
    shape = np.where(known[:, None] > 0, counts, np.nansum(counts, axis=0) + 0 * counts)
    size = np.nansum(shape, axis=1)
    share = np.divide(unknown, size, out=np.zeros_like(size), where=(size > 0) & spread)
    placed = float((share * size).sum())
    text = (
        f"{unknown.sum():,.0f} {noun} of unknown age ({unknown.sum() / (known + unknown).sum():.2%} of all)"
    )
    if not placed:
        notice = Notice("unknown_ages", f"left out {text}", topic=f"{noun} of unknown age left out")
        return replace(grid.noted(notice), unknown_age=None)
    lost = float(unknown.sum()) - placed
    but = f", but for {lost:,.0f} in years with no others" if lost >= 0.5 else ""
    step = f"{text} are spread in proportion{but}"
    measures = {**grid.measures, name: counts + share[:, None] * shape}
    if "rate" in measures:
        # The exposure may be found as deaths over rates, and must stay as it is.
        measures["rate"] = measures["rate"] * np.divide(
            measures[name], counts, out=np.ones_like(counts), where=counts > 0
        )
    notice = Notice("unknown_ages", step, topic=f"{noun} of unknown age spread")
    return replace(
        grid.noted(notice), measures=measures, unknown_age=None, preparation=(*grid.preparation, step)
    )
