"""Brings two grids to the years and the ages that they share. Counts are summed; nothing is split."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mortnet.data.axes import Axes, Floats
from mortnet.data.readers.grids.grid import Grid
from mortnet.errors import MortnetError, listing
from mortnet.notices import Notice

_COUNTS = {"deaths", "exposure"}


def on_shared_years(main: Grid, second: Grid) -> tuple[Grid, Grid]:
    if main.pooled != second.pooled and "deaths" in main.measures:
        pooled, yearly = (main, second) if main.pooled else (second, main)
        raise MortnetError(
            f"{pooled.source} is for spans of years that overlap or lie apart, and {yearly.source} is not; "
            "give both for the same spans"
        )
    if main.axes.years == second.axes.years:
        return main, second
    coarse = max(main, second, key=lambda grid: grid.axes.year_step)
    step = coarse.axes.year_step
    # Years five apart are a sample of single years, unless their labels say that they are periods.
    summed = coarse.in_periods and main.axes.year_step != second.axes.year_step
    parts = [
        _within_periods(grid.axes, coarse.axes, summed and grid is not coarse) for grid in (main, second)
    ]
    years = tuple(year for year in parts[0] if year in parts[1])
    fine = second if coarse is main else main
    if not years or (summed and not set(fine.measures) <= _COUNTS):
        raise MortnetError(
            f"deaths and exposures are on different grids: {main.source} has the years {_years(main.axes)}, "
            f"and the exposures ({second.source}) {_years(second.axes)}"
        )
    step = step if summed else math.lcm(main.axes.year_step, second.axes.year_step)
    ours, theirs = (
        _on_years(grid, [own[year] for year in years], years, step)
        for grid, own in zip((main, second), parts, strict=True)
    )
    used = {at for year in years for at in parts[0][year]}
    if lost := [year for at, year in enumerate(main.axes.years) if at not in used]:
        text = f"left out {listing(lost)}, for which {second.source} has no exposures"
        ours = _with_step(ours, Notice("years_left_out", text, topic="years_without_exposure"))
    if summed and fine is main:
        text = f"its years are summed into the periods of the exposures ({second.source})"
        ours = _with_step(ours, Notice("periods", text, topic="years_summed"))
    return ours, theirs


def _years(axes: Axes) -> str:
    return f"{axes.years[0]} to {axes.years[-1]}" + (
        f" in steps of {axes.year_step}" if axes.year_step > 1 else ""
    )


def _within_periods(axes: Axes, periods: Axes, summed: bool) -> dict[int, list[int]]:
    """Return the positions of the years that make up each period that is there in full."""
    if not summed:
        return {year: [at] for at, year in enumerate(axes.years)}
    place = {year: at for at, year in enumerate(axes.years)}
    spans = pairwise([*periods.years, periods.years[-1] + periods.year_step])
    needed = {
        start: range(start, end, axes.year_step) for start, end in spans if not (end - start) % axes.year_step
    }
    return {
        start: [place[year] for year in years] for start, years in needed.items() if set(years) <= set(place)
    }


def _on_years(grid: Grid, parts: list[list[int]], years: tuple[int, ...], step: int) -> Grid:
    def summed(values: Floats) -> Floats:
        return np.stack([values[..., part].sum(axis=-1) for part in parts], axis=-1)

    return replace(
        grid,
        axes=replace(grid.axes, years=years, year_step=step),
        measures={name: summed(values) for name, values in grid.measures.items()},
        unknown_age=None if grid.unknown_age is None else summed(grid.unknown_age),
    )


def on_shared_ages(main: Grid, second: Grid, kept: tuple[int, int] | None = None) -> tuple[Grid, Grid]:
    """Bring two grids to the age groups that they share.

    They are left as they are if they already agree at the `kept` ages.
    """
    if _edges(main.axes) == _edges(second.axes):
        return main, second
    if kept and _edges(main.select(kept, None).axes) == _edges(second.select(kept, None).axes):
        return main, second
    edges = sorted(set(_edges(main.axes)) & set(_edges(second.axes)))
    # A rate cannot be summed, so the groups at either end in which it would have to be are lost.
    for grid in (grid for grid in (main, second) if not set(grid.measures) <= _COUNTS):
        own = set(pairwise(_edges(grid.axes)))
        whole = [at for at, group in enumerate(pairwise(edges)) if group in own]
        edges = edges[whole[0] : whole[-1] + 2] if whole and whole[-1] - whole[0] == len(whole) - 1 else []
    if len(edges) < min(3, len(_edges(main.axes))):
        raise MortnetError(
            f"deaths and exposures are on different grids: {main.source} has the ages {_ages(main.axes)}, "
            f"and the exposures ({second.source}) {_ages(second.axes)}; "
            "rates are never joined, nor groups split"
        )
    ours = _on_ages(main, edges)
    theirs = _on_ages(second, edges)
    groups = f"{len(edges) - 1} groups, {ours.axes.age_span}"
    if ours.axes != main.axes:
        text = f"its ages {main.axes.age_span} become the {groups}, of the exposures ({second.source})"
        ours = _with_step(ours, Notice("ages_joined", text, topic="ages_of_exposure"))
    if theirs.axes != second.axes:
        theirs = replace(
            theirs, preparation=(*theirs.preparation, f"the ages of {second.source} joined into {groups}")
        )
    return ours, theirs


def _edges(axes: Axes) -> list[float]:
    return [*axes.ages, axes.ages[-1] + axes.age_widths[-1]]


def _ages(axes: Axes) -> str:
    labels = [axes.age_label(at) for at in range(len(axes.ages))]
    return ", ".join(labels if len(labels) < 6 else [*labels[:3], "...", labels[-1]])


def _on_ages(grid: Grid, edges: list[float]) -> Grid:
    *firsts, end = (_edges(grid.axes).index(edge) for edge in edges)
    return replace(
        grid,
        axes=replace(
            grid.axes,
            ages=tuple(map(int, edges[:-1])),
            age_widths=tuple(np.diff(edges).astype(float).tolist()),
        ),
        measures={
            name: np.add.reduceat(values[:, :end], firsts, axis=1) for name, values in grid.measures.items()
        },
    )


def _with_step(grid: Grid, step: Notice) -> Grid:
    """Record a step both among the grid's notices and in its preparation."""
    return replace(grid.noted(step), preparation=(*grid.preparation, step.text))
