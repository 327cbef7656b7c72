"""Combines the grids of one or two files into the container."""

from dataclasses import replace

import numpy as np

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData, rates_from, rates_from_probabilities
from mortnet.data.readers.grids.exposure import exposure_from_rates
from mortnet.data.readers.grids.grid import Grid
from mortnet.data.readers.grids.subsets import ROUNDING
from mortnet.data.readers.grids.totals import distinct_causes
from mortnet.data.readers.records import DYING
from mortnet.errors import MortnetError
from mortnet.notices import Notice


def combine(main: Grid, second: Grid | None, *, all_causes_kept: bool) -> MortalityData:
    """Make the container from `main`, which has deaths or rates, and from any grid of exposures.

    The exposure is in `main` or in `second`, or follows from deaths and rates. `all_causes_kept` says that
    the user does not choose among the causes afterwards.
    """
    main = _with_rates_from_probabilities(main)
    deaths = main.measures.get("deaths")
    rates = main.measures.get("rate")
    if deaths is None and rates is None:
        raise MortnetError(
            f"{main.source} holds exposures only; give the deaths first and the exposures second, "
            "or correct what its words say with data.measure or data.columns"
        )
    notes = [*main.notes, *(second.notes if second else ())]
    if second is not None:
        if "exposure" in main.measures:
            raise MortnetError(
                f"{main.source} has its own exposures; leave out {second.source}, "
                "or join both with data.path=[a,b]"
            )
        _refuse_other_sex(main, second)
        # An open group whose q is 1 has just been left out.
        second = second.select((main.axes.ages[0], main.axes.ages[-1]), None)
    exposure = _exposure(main, second or main, notes)
    if exposure is not None:
        deaths = deaths if deaths is not None or rates is None else rates * exposure
        rates = rates if deaths is None else rates_from(deaths, exposure)
    if rates is None:
        raise MortnetError(f"{main.source} has counts but no exposures; give the exposure file after it")
    if np.isnan(rates).all():
        raise MortnetError(f"{main.source} has no data at the chosen ages and years")

    kept = distinct_causes(main, rates if deaths is None else deaths, notes, all_causes_kept)
    axes = replace(main.axes, causes=tuple(main.axes.causes[cause] for cause in kept))
    sex = main.sex or (second.sex if second else None)
    return MortalityData(
        axes,
        rates[kept],
        None if deaths is None else deaths[kept],
        exposure,
        sex,
        main.source,
        notes=tuple(notes),
        qx=_own_qx(main, rates[0]),
        preparation=(*main.preparation, *(second.preparation if second else ())),
        icd_ranges=main.ranges,
        icd_revisions=main.revisions,
    )


def _with_rates_from_probabilities(grid: Grid) -> Grid:
    """Derive rates from q, if the grid has neither rates nor deaths."""
    if (dying := grid.measures.get(DYING)) is None:
        return grid
    if len(above := np.argwhere(dying > 1)):
        problem = f"{DYING} is above 1 at {grid.axes.cell(*above[0])}"
        # A wrong unit shows in most cells, and then holds for the rates too.
        if not {"deaths", "rate"} & set(grid.measures) or 2 * len(above) > np.isfinite(dying).sum():
            raise MortnetError(f"{grid.source}: {problem}; if it is per 1,000 or the like, set data.per")
        others = {name: values for name, values in grid.measures.items() if name != DYING}
        return replace(grid, measures=others).noted(
            Notice("damaged_qx", f"{problem}, so that column is not read")
        )
    if {"deaths", "rate"} & set(grid.measures):
        return grid
    axes = grid.axes
    if axes.by_cause:
        raise MortnetError(f"{grid.source} has probabilities by cause, which do not give rates one by one")
    if axes.open_age and (dying[0, -1] == 1).any():
        if len(axes.ages) == 1:
            raise MortnetError(f"{grid.source} has only an open age group, whose {DYING} of 1 gives no rate")
        notice = Notice("open_qx", f"left out the age {axes.age_label(-1)}, whose {DYING} of 1 gives no rate")
        grid = grid.select((axes.ages[0], axes.ages[-2]), None).noted(notice)
        dying = grid.measures[DYING]
    rates = rates_from_probabilities(dying, grid.axes.age_widths)
    step = "rates are found from the probabilities of dying"
    return replace(grid, measures={**grid.measures, "rate": rates}, preparation=(*grid.preparation, step))


def _own_qx(main: Grid, rates: Floats) -> Floats | None:
    """Return a life table's q [age, year], in the cells that have a rate too."""
    if DYING not in main.measures or main.axes.by_cause:
        return None
    return np.where(np.isnan(rates), np.nan, main.measures[DYING][0])


def _refuse_other_sex(main: Grid, second: Grid) -> None:
    if main.sex and second.sex and main.sex != second.sex:
        raise MortnetError(f"{main.source} is for the sex {main.sex} and {second.source} for {second.sex}")


def _exposure(main: Grid, holder: Grid, notes: list[Notice]) -> Floats | None:
    """Return the exposure [age, year] from the file that should hold it."""
    if "exposure" in holder.measures:
        by_cause = holder.measures["exposure"]
        exposure = np.fmax.reduce(by_cause, axis=0)
        differing = np.argwhere(exposure - by_cause > ROUNDING * exposure)
        if len(differing):
            where = holder.axes.cell(*differing[0])
            raise MortnetError(
                f"{holder.source}: the exposure at {where} differs from that of another cause; "
                "are the columns of deaths and exposures swapped?"
            )
        return exposure
    if "deaths" in main.measures and "rate" in holder.measures and main.axes.causes == holder.axes.causes:
        text = f"exposures are deaths divided by the rates of {holder.source}, and share their rounding"
        notes.append(Notice("exposure_derived", text, topic="exposure_from_rates"))
        return exposure_from_rates(main.measures["deaths"], holder.measures["rate"])
    if holder is not main:
        raise MortnetError(f"{holder.source} was given for the exposures and holds none")
    return None
