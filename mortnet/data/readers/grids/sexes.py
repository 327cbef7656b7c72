"""The total of the sexes, for a table that gives each of them and no total."""

from dataclasses import replace

import numpy as np

from mortnet.data.axes import Floats
from mortnet.data.container import rates_from
from mortnet.data.readers.grids.exposure import exposure_from_rates
from mortnet.data.readers.grids.grid import Grid
from mortnet.errors import MortnetError
from mortnet.notices import Notice


def total_of(female: Grid, male: Grid) -> Grid:
    """Return the sum of the sexes. A cell is missing if either sex lacks it."""
    if female.axes != male.axes or set(female.measures) != set(male.measures):
        raise MortnetError(
            f"{male.source} has no total, and its sexes cannot be summed: they have different years, "
            "ages or causes"
        )
    first = _counts(female)
    second = _counts(male)
    sums = {name: first[name] + second[name] for name in first}
    if "rate" in male.measures and "exposure" not in male.measures:
        sums["rate"] = rates_from(sums["deaths"], sums.pop("exposure"))
    unknown = [grid.unknown_age for grid in (female, male) if grid.unknown_age is not None]
    step = "the total is the sum of the sexes"
    return replace(
        male,
        sex="total",
        measures=sums,
        unknown_age=np.sum(unknown, axis=0) if unknown else None,
        notes=tuple(dict.fromkeys((*female.notes, *male.notes, male.about(Notice("sexes_summed", step))))),
        preparation=tuple(dict.fromkeys((*female.preparation, *male.preparation, step))),
    )


def _counts(grid: Grid) -> dict[str, Floats]:
    counts = {name: values for name, values in grid.measures.items() if name in ("deaths", "exposure")}
    rates = grid.measures.get("rate")
    if not counts or (rates is None and len(grid.measures) > len(counts)):
        raise MortnetError(
            f"data.sex=total is not in {grid.source}, and rates without counts cannot be summed; "
            "it holds female, male"
        )
    if rates is not None and "deaths" not in counts:
        counts["deaths"] = np.where(counts["exposure"] == 0, 0, rates * counts["exposure"])
    elif rates is not None and "exposure" not in counts:
        counts["exposure"] = exposure_from_rates(counts["deaths"], rates)[None]
    return counts
