"""The one treatment of zeros and gaps for everything that works on the log scale."""

import numpy as np

from mortnet.data.axes import Floats, Mask
from mortnet.data.container import MortalityData, years_with_data
from mortnet.errors import counted, listing
from mortnet.notices import Notice

#: The count that stands in for a zero.
HALF_A_DEATH = 0.5
_OLD_AGE = 90
_LONG_AGO = 75


def log_rates(data: MortalityData) -> Floats:
    """Return the log rates [cause, age, year], which are NaN in missing cells and finite in all others."""
    return np.log(np.where(data.rates == 0, zero_stand_in(data), data.rates))


def zero_stand_in(data: MortalityData) -> Floats:
    """Return the rate [age, year or 1] that replaces a zero.

    The rate is half a death over the exposure. The exposure counts as at least one year, so that the last
    survivors do not get absurd rates. Without counts, the rate is half the smallest positive rate at that
    age, or else at any age, since the smallest rate is about one death.
    """
    if data.exposure is not None:
        return HALF_A_DEATH / np.maximum(data.exposure, 1.0)
    smallest = np.where(data.rates > 0, data.rates, np.inf).min(axis=(0, 2))[:, None]
    return HALF_A_DEATH * np.where(np.isfinite(smallest), smallest, smallest.min())


def sparse_series(data: MortalityData) -> Mask:
    """Return the series [cause, age] that have data in fewer than half of the years that have any.

    So few points do not fix a series' loadings, and a fit through them can forecast anything.
    """
    return 2 * (~data.missing).sum(axis=2) < years_with_data(data).sum()


def _empty_top(data: MortalityData) -> Mask:
    """Return the cells at old ages that nobody lived to, or for which data without counts have no rate."""
    empty = data.missing if data.exposure is None else data.missing & (data.exposure == 0)
    return empty & (data.ages >= _OLD_AGE)[:, None]


def _long_ago(data: MortalityData) -> Mask:
    return data.missing & ~_empty_top(data) & (data.years < data.years[-1] - _LONG_AGO)


def gap_warnings(data: MortalityData) -> list[str]:
    gaps = int((data.missing & ~_empty_top(data) & ~_long_ago(data)).sum())
    text = f"no weight is given to {counted(gaps, 'cell')} with missing data or zero exposure"
    return [Notice("gaps", text)] if gaps else []


def gap_notes(data: MortalityData) -> list[str]:
    """Return notices of the gaps that an ordinary file has, which need no warning."""
    kinds = {
        "at old ages that nobody lived to": _empty_top(data),
        f"with no data, over {_LONG_AGO} years back": _long_ago(data),
    }
    return [
        Notice(
            "gaps", f"no weight is given to {counted(int(cells.sum()), 'cell')} {kind}", topic=f"gaps {kind}"
        )
        for kind, cells in kinds.items()
        if cells.any()
    ]


def _zero_warnings(data: MortalityData, stand_in: str | None = None) -> list[str]:
    zeros = int((data.rates == 0).sum())
    stand_in = stand_in or ("half the smallest rate at its age" if data.exposure is None else "half a death")
    text = f"zero deaths in {counted(zeros, 'cell')}: on the log scale each counts as {stand_in}"
    return [Notice("zeros", text, topic=f"zeros as {stand_in}")] if zeros else []


def interpolation_warnings(data: MortalityData, stand_in: str | None = None) -> list[str]:
    """Return the warnings on zeros and gaps for a model that needs every cell of the years it uses."""
    gaps = gap_warnings(data)
    if inside := int((data.missing & years_with_data(data)).sum()):
        filled = f"values interpolated over time stand in for the {inside:,}"
        if gaps:
            gaps = [Notice("gaps", f"{gaps[0]}; {filled} in years that have data", topic="gaps_interpolated")]
        else:
            gaps = [Notice("gaps", f"{filled} cells that have no rate", topic="top_interpolated")]
    return _zero_warnings(data, stand_in) + gaps


def treatment_warnings(data: MortalityData) -> list[str]:
    """Return the warnings that say how zeros, gaps and sparse series were treated, and in how many cells."""
    messages = _zero_warnings(data) + gap_warnings(data)
    sparse = sparse_series(data)
    if held := int((data.missing & sparse[..., None] & years_with_data(data)).sum()):
        ages = [data.axes.age_label(int(age)) for age in np.flatnonzero(sparse.any(axis=0))]
        text = (
            f"at ages {listing(ages)} most years have no data, too few for a trend: "
            f"{counted(held, 'missing cell')} there are held at interpolated values instead"
        )
        messages.append(Notice("thin_ages", text, topic="sparse_series"))
    return messages
