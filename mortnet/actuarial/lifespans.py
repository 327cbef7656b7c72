"""The distribution of a forecast life table's deaths and its Gini coefficient, with their intervals."""

from torch import Tensor

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.demography.life_table import death_distribution, gini
from mortnet.forecasting.future import Future
from mortnet.forecasting.intervals import Interval, band, interval_ends
from mortnet.forecasting.point import with_total


def project_lifespans(future: Future, level: float, infant: str) -> tuple[Interval, Interval]:
    """Shares [cause and total, age, step] and the coefficient [step]."""
    shares, inequality = _lifespans(future.point, None, future.data, infant)
    share_ends: list[Floats] = []
    inequality_ends: list[Floats] = []
    for rates, total in future.paths():
        for ends, values in zip(
            (share_ends, inequality_ends), _lifespans(rates, total, future.data, infant), strict=True
        ):
            ends.append(interval_ends(values, level))
    return band(shares.numpy(), share_ends), band(inequality.numpy(), inequality_ends)


def _lifespans(
    rates: Tensor, total: Tensor | None, data: MortalityData, infant: str
) -> tuple[Tensor, Tensor]:
    """From rates [cause, age, n], and the total [age, n] for the life table if that is not their sum."""
    summed = rates.sum(0)
    table = (summed if total is None else total).T, data.axes.ages, data.axes.age_widths, data.sex, infant
    # All die in an open group, even on a path that counts no death there.
    split = (rates / summed).where(summed > 0, 1 / len(rates))
    return with_total(split * death_distribution(*table).T[: len(data.ages)], data), gini(*table)
