"""Derives exposure from counts of people at the start or end of each year, or from deaths and rates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mortnet.data.axes import Floats
from mortnet.data.container import rates_from
from mortnet.data.readers.grids.grid import Grid
from mortnet.data.readers.words.moments import END, START
from mortnet.errors import listing
from mortnet.notices import Notice

# A yearly change above this share suggests a change of territory.
_JUMP = 0.1


def exposure_from_rates(deaths: Floats, rates: Floats) -> Floats:
    """Return the exposure [age, year] that deaths and rates [cause, age, year] imply.

    Each cell uses the cause with the highest rate, which loses least to rounding.
    """
    largest = np.nan_to_num(rates).argmax(axis=0)[None]
    return np.take_along_axis(rates_from(deaths, rates), largest, axis=0)[0]


def with_exposure(grid: Grid, wanted: Sequence[int], in_periods: bool) -> Grid:
    """Turn populations into exposures, as the mean of each year's first and last count.

    The notices are about the `wanted` years alone.

    With `in_periods`, the years between two counts are one period of the deaths.
    """
    if grid.population_at not in (START, END) or "exposure" not in grid.measures or grid.in_periods:
        return grid
    axes = grid.axes
    people = grid.measures["exposure"]
    years = np.array(axes.years)
    step = axes.year_step
    if step > 1 and not (in_periods and grid.population_at == START):
        text = f"its populations are {step} years apart, and each is used as its year's exposure"
        notice = Notice("exposure_derived", text, topic="populations_apart")
        return replace(grid.noted(notice), population_at=None)
    shift = -1 if grid.population_at == START else 1
    edge = np.arange(len(years)) == (len(years) - 1 if shift < 0 else 0)
    edge |= np.isin(years + step, grid.new_borders)

    def other_count(counts: Floats) -> Floats:
        return np.where(edge, np.nan, np.roll(counts, shift, axis=-1))

    def mean(counts: Floats) -> Floats:
        return step * np.where(np.isnan(other_count(counts)), counts, (counts + other_count(counts)) / 2)

    by_age = np.fmax.reduce(people, axis=0)
    used = np.isin(years, wanted)
    alone = (np.isnan(other_count(by_age)) & ~np.isnan(by_age)).any(axis=0) & used
    span = "year" if step == 1 else "period"
    done = f"exposure is the mean of the populations at the start and the end of each {span}"
    but = (
        f", but in {listing(years[alone].tolist())} that at the {grid.population_at} alone"
        if alone.any()
        else ""
    )
    advice = "data.population_at=middle keeps them as they are"
    notes = [Notice("exposure_derived", done + but, advice, topic="mean_population")]
    both = ~np.isnan(by_age + other_count(by_age))
    own, other = (counts.sum(axis=0, where=both) for counts in (by_age, other_count(by_age)))
    if step == 1 and (jumps := years[used & (np.abs(own - other) > _JUMP * own) & (own > 1e5)].tolist()):
        text = (
            f"the population changes by over {_JUMP:.0%} within {listing(jumps)}; is it of another territory?"
        )
        notes.append(Notice("exposure_break", text, topic="population_jump"))
    unknown = grid.unknown_age
    return replace(
        grid,
        measures={**grid.measures, "exposure": mean(people)},
        unknown_age=unknown if unknown is None or "deaths" in grid.measures else mean(unknown),
        notes=(*grid.notes, *map(grid.about, notes)),
        preparation=(*grid.preparation, done),
        population_at=None,
        in_periods=step > 1,
    )
