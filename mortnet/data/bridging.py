"""Comparability ratios (Gaille and Sherris 2011), as Zhang et al. (2023) use them.

At a change of coding, the earlier rates of each cause and age are multiplied by

    mean of the first two years after / mean of the last two years before
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mortnet.data.axes import Floats, parse_years
from mortnet.data.container import MortalityData, rough_weights, years_with_data
from mortnet.errors import MortnetError, listing
from mortnet.settings.rules import refuse_unknown

#: Breaks are `icd`, the first years of new codings, or such years for each cause.
Breaks = str | int | Sequence[int] | Mapping[str, int | Sequence[int]]

_YEARS_EACH_SIDE = 2


def bridged(data: MortalityData, breaks: object) -> MortalityData:
    """Return the data with the rates and deaths before each break multiplied by comparability ratios."""
    by_cause = _breaks_by_cause(data, breaks)
    factor = np.ones(data.rates.shape)
    weight = rough_weights(data)
    done = []
    for cause, years in by_cause.items():
        at = data.causes.index(cause)
        sizes = []
        edges = [0, *np.searchsorted(data.years, years), len(data.years)]
        for year, start, edge, end in zip(years, edges, edges[1:], edges[2:], strict=False):
            present = np.flatnonzero(~data.missing[at].all(axis=0))
            before = present[(start <= present) & (present < edge)][-_YEARS_EACH_SIDE:]
            after = present[(edge <= present) & (present < end)][:_YEARS_EACH_SIDE]
            if not len(before) or not len(after):
                raise MortnetError(
                    f"data.bridge: a change in {year} needs years with data before it and from it on; "
                    f"{data.source} has {data.years[0]} to {data.years[-1]}"
                )
            ratio, overall = _ratios(data.rates[at][:, before], data.rates[at][:, after], weight[:, after[0]])
            factor[at, :, :edge] *= ratio[:, None]
            sizes.append(f"{overall:.2f} at {year}")
        done.append(f"{cause} {', '.join(sizes)}")
    return replace(
        data,
        rates=data.rates * factor,
        deaths=None if data.deaths is None else data.deaths * factor,
        qx=None,
        bridged_years=tuple(
            sorted({*data.bridged_years, *(int(year) for years in by_cause.values() for year in years)})
        ),
        preparation=(*data.preparation, *(f"comparability ratios over all ages: {text}" for text in done)),
    )


def _breaks_by_cause(data: MortalityData, breaks: object) -> dict[str, list[int]]:
    if isinstance(breaks, Mapping) and breaks:
        refuse_unknown("cause in data.bridge", map(str, breaks), data.causes)
        return {str(cause): _years(data, years) for cause, years in breaks.items()}
    return dict.fromkeys(data.causes, _years(data, breaks))


def _years(data: MortalityData, years: object) -> list[int]:
    if not isinstance(years, str) or years != "icd":
        return parse_years("data.bridge", years, spans=False)
    present = data.years[years_with_data(data)]
    inside = [year for year in data.icd_revisions if present[0] < year <= present[-1]]
    if not inside:
        known = (
            f"its changes are in {listing(data.icd_revisions)}"
            if data.icd_revisions
            else "name the years instead"
        )
        raise MortnetError(
            f"data.bridge=icd: {data.source} marks no change of ICD revision in these years; {known}"
        )
    return inside


def _ratios(before: Floats, after: Floats, weight: Floats) -> tuple[Floats, float]:
    """Return the ratio at each age and the ratio of all ages, from the rates [age, year] on each side.

    The ratio of all ages stands in at an age whose rate is zero.
    """
    old, new = (np.nansum(side, 1) / np.maximum((~np.isnan(side)).sum(1), 1) for side in (before, after))
    weight = np.nan_to_num(weight) * ~(np.isnan(before).all(1) | np.isnan(after).all(1))
    overall = float(weight @ new / (weight @ old)) if weight @ old > 0 and weight @ new > 0 else 1.0
    return np.divide(new, old, out=np.full(len(old), overall), where=(old > 0) & (new > 0)), overall
