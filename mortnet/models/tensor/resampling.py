"""Bootstrap samples of the table that was fitted."""

from dataclasses import replace

import numpy as np

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData, rates_from
from mortnet.data.log_rates import log_rates

_MOST_LEVERAGE = 0.9


def resampled(
    data: MortalityData, fitted: Floats, rank: int, kind: str, random: np.random.Generator
) -> MortalityData:
    """Return one bootstrap sample of the data.

    `semiparametric` draws each count around the observed one. `residual` gives each cell the residual, about
    the `fitted` log rates, of a random year of its cause and age. Resampling whole years would not do, since
    the fit has left nothing in their residuals that could move a year's factors.
    """
    if kind == "semiparametric":
        assert data.deaths is not None and data.exposure is not None
        deaths = np.where(data.missing, np.nan, random.poisson(np.nan_to_num(data.deaths)))
        return replace(data, deaths=deaths, rates=rates_from(deaths, data.exposure), qx=None)
    # A series that the years' factors follow closely has smaller residuals than errors, by its leverage.
    patterns = np.linalg.svd((fitted - fitted.mean()).reshape(-1, len(data.years)), full_matrices=False).U
    leverage = np.square(patterns[:, :rank]).sum(1).clip(max=_MOST_LEVERAGE).reshape(*fitted.shape[:2], 1)
    residuals = np.nan_to_num(log_rates(data) - fitted) / np.sqrt(1 - leverage)
    years = random.choice(np.flatnonzero(~data.missing.all((0, 1))), data.rates.shape)
    rates = np.where(data.missing, np.nan, np.exp(fitted + np.take_along_axis(residuals, years, 2)))
    return replace(
        data, rates=rates, deaths=None if data.exposure is None else rates * data.exposure, qx=None
    )
