"""Counts for data that have only rates, so that noisy ages can be given less weight."""

from dataclasses import replace

import numpy as np

from mortnet.data.container import MortalityData
from mortnet.data.log_rates import HALF_A_DEATH, zero_stand_in

_RECENT_PERIODS = 30
_AGE_BANDWIDTH = 3.0
# The exposure that is given to rates with no noise to measure.
_MOST_EXPOSURE = 1e9


def with_counts(data: MortalityData) -> MortalityData:
    """Return the data with counts. Data that have only rates are given implied deaths and exposures.

    The implied exposures are those at which Poisson noise would be as rough as the rates. A rate m has the
    variance m / E, and its second difference over time has six times that variance.
    """
    if data.exposure is not None:
        return data
    rates = data.rates[..., -_RECENT_PERIODS:]
    second_difference = np.diff(rates, 2)
    level = (rates[..., 2:] + rates[..., 1:-1] + rates[..., :-2]) / 3
    usable = level > 0
    inverse = np.divide(second_difference**2, 6 * level, out=np.zeros(second_difference.shape), where=usable)
    kernel = np.exp(-np.abs(data.ages[:, None] - data.ages) / _AGE_BANDWIDTH)
    total = inverse.sum(2) @ kernel
    count = usable.sum(2) @ kernel
    # The median, since the real changes of one cause can dwarf its noise.
    typical = np.ma.median(np.ma.masked_invalid(total / np.where(count > 0, count, np.nan)), axis=0)
    exposure = 1 / np.maximum(typical.filled(0.0), 1 / _MOST_EXPOSURE)
    # Where there are zeros, the smallest rate is about one death.
    single = HALF_A_DEATH / zero_stand_in(data)[:, 0]
    exposure = np.where((rates.sum(0) == 0).any(1), np.minimum(exposure, single), exposure)
    exposure = np.repeat(exposure[:, None], len(data.years), axis=1)
    return replace(data, deaths=data.rates * exposure, exposure=exposure)
