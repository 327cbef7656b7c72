"""Single cells that lie far from a fit while their neighbours do not, as a mistyped number does."""

import numpy as np
from numpy.typing import NDArray

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.implied_counts import with_counts
from mortnet.data.medians import MEDIAN_TO_DEVIATION

# An outlier is this many standard deviations from the cells around it, which reach this many ages and years.
_DEVIATIONS = 5.0
_REACH = 5
# It is also this many times as far out as any adjacent cell. So a cohort or an epidemic year is no outlier.
_TIMES_ADJACENT = 2.0


def deviance_residuals(observed: Floats, fitted: Floats, exposure: Floats) -> Floats:
    """Return the Poisson deviance residuals of observed rates from fitted ones."""
    surprise = observed * np.log(np.where(observed > 0, observed / fitted, 1)) - observed + fitted
    return np.sign(observed - fitted) * np.sqrt(2 * exposure * surprise.clip(min=0))


def isolated_outliers(
    data: MortalityData, fitted: Floats, among: NDArray[np.bool_]
) -> list[tuple[int, int, int]]:
    """Return the positions of the outliers from the `fitted` rates, `among` some cells [cause, age, year]."""
    residuals = deviance_residuals(data.rates, fitted, np.asarray(with_counts(data).exposure))
    candidates = np.argwhere(among & (np.abs(residuals) > _DEVIATIONS)).tolist()
    return [
        (cause, age, year) for cause, age, year in candidates if _is_isolated(residuals[cause], age, year)
    ]


def _is_isolated(residuals: Floats, age: int, year: int) -> bool:
    """Return whether one of the residuals [age, year] stands out from those around it."""
    around = _around(residuals, age, year, _REACH)
    if not len(around):
        return False
    centre = np.median(around)
    # Poisson noise alone has a standard deviation of one.
    deviation = max(1.0, MEDIAN_TO_DEVIATION * float(np.median(np.abs(around - centre))))
    own = residuals[age, year] - centre
    adjacent = np.sign(own) * (_around(residuals, age, year, 1) - centre)
    return bool(abs(own) > max(_DEVIATIONS * deviation, _TIMES_ADJACENT * adjacent.max(initial=0.0)))


def _around(residuals: Floats, age: int, year: int, reach: int) -> Floats:
    """Return the known residuals within `reach` ages and years of a cell, without its own."""
    first_age = max(0, age - reach)
    first_year = max(0, year - reach)
    block = residuals[first_age : age + reach + 1, first_year : year + reach + 1].copy()
    block[age - first_age, year - first_year] = np.nan
    return block[~np.isnan(block)]
