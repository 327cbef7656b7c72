"""Single cells that lie far from a fit while their neighbours do not, as a mistyped number does."""

import numpy as np
from numpy.typing import NDArray

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.implied_counts import with_counts
from mortnet.data.medians import MEDIAN_TO_DEVIATION, row_medians

# An outlier is this many standard deviations from its neighbours, which are the cells within `_REACH` ages
# and years.
_DEVIATIONS = 5.0
_REACH = 5
_REACH_AT_ONE_AGE = 15
# An outlier is also this many times as far out as any adjacent cell, which excludes cohorts and epidemics.
_TIMES_ADJACENT = 2.0
_NEAREST_YEARS = 4


def deviance_residuals(observed: Floats, fitted: Floats, exposure: Floats) -> Floats:
    """Return the Poisson deviance residuals of observed rates from fitted ones."""
    half_deviance = observed * np.log(np.where(observed > 0, observed / fitted, 1)) - observed + fitted
    return np.sign(observed - fitted) * np.sqrt(2 * exposure * half_deviance.clip(min=0))


def isolated_outliers(
    data: MortalityData, fitted: Floats, among: NDArray[np.bool_]
) -> list[tuple[int, int, int]]:
    """Return the positions of the outliers from the `fitted` rates, `among` some cells [cause, age, year]."""
    residuals = deviance_residuals(data.rates, fitted, np.asarray(with_counts(data).exposure))
    candidates = np.argwhere(among & (np.abs(residuals) > _DEVIATIONS)).tolist()
    return [
        (cause, age, year) for cause, age, year in candidates if _is_isolated(residuals[cause], age, year)
    ]


def usual_rates(data: MortalityData) -> Floats:
    """Return for each cell the median rate of its cause and age in the nearest other years.

    It is NaN where most of those years have no deaths or no data.
    """
    distance = np.abs(data.years[:, None] - data.years)
    nearest = np.argsort(distance, kind="stable")[:, 1 : 1 + _NEAREST_YEARS]
    medians = row_medians(data.rates[..., nearest].reshape(data.rates.size, -1)).reshape(data.rates.shape)
    return np.where(medians > 0, medians, np.nan)


def _is_isolated(residuals: Floats, age: int, year: int) -> bool:
    """Return whether one of the residuals [age, year] stands out from those around it.

    Some ages scatter more than their neighbours, as infants do. So it must stand out at its own age too.
    """
    around = _around(residuals, age, year, _REACH)
    same_age = _around(residuals[age : age + 1], 0, year, _REACH_AT_ONE_AGE)
    if not (_stands_out(residuals[age, year], around) and _stands_out(residuals[age, year], same_age)):
        return False
    centre = np.median(around)
    own = residuals[age, year] - centre
    adjacent = np.sign(own) * (_around(residuals, age, year, 1) - centre)
    return bool(abs(own) > _TIMES_ADJACENT * adjacent.max(initial=0.0))


def _stands_out(residual: float, others: Floats) -> bool:
    if not len(others):
        return False
    centre = np.median(others)
    # Poisson noise alone has a standard deviation of one.
    deviation = max(1.0, MEDIAN_TO_DEVIATION * float(np.median(np.abs(others - centre))))
    return bool(abs(residual - centre) > _DEVIATIONS * deviation)


def _around(residuals: Floats, age: int, year: int, reach: int) -> Floats:
    """Return the known residuals within `reach` ages and years of a cell, without its own."""
    first_age = max(0, age - reach)
    first_year = max(0, year - reach)
    block = residuals[first_age : age + reach + 1, first_year : year + reach + 1].copy()
    block[age - first_age, year - first_year] = np.nan
    return block[~np.isnan(block)]
