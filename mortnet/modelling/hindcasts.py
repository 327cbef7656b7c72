"""Forecasts from origins inside the training years, by which a model learns how far off it tends to be."""

import numpy as np
import torch
from torch import Tensor

from mortnet.data.container import FEWEST_YEARS, MortalityData

#: Hindcasts reach this many years ahead.
HINDCAST_HORIZON = 10
# The origins, in periods before the end. They are dense at first, for the sake of short series.
_PERIODS_BACK = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 19, 22, 25)
MOST_ORIGINS = len(_PERIODS_BACK)
# A shorter window says little about a forecast from the whole.
_SHORTEST = 5
# A log rate with this many deaths behind it has half the weight of a certain one.
_HALF_WEIGHT = 10
#: A squared error of log rates that is this small is only rounding.
NO_ERROR = 1e-24


def inner_lengths(data: MortalityData) -> list[int]:
    """Return the lengths of the hindcasts' windows, longest first. Each window ends in a year with data."""
    has_data = ~data.missing.all(axis=1)
    shortest = max(FEWEST_YEARS, min(_SHORTEST, has_data.any(0).sum() - 2))
    enough = has_data.cumsum(axis=1).min(axis=0) >= shortest
    ends = np.flatnonzero(has_data.any(0) & enough)[::-1]
    return [int(ends[back]) + 1 for back in _PERIODS_BACK if back < len(ends)]


def first_periods(data: MortalityData, length: int) -> MortalityData:
    """Return the first `length` periods of the data."""
    return data.select(years=(int(data.years[0]), int(data.years[length - 1])))


def following(values: Tensor, length: Tensor, steps: int) -> Tensor:
    """Return the values [..., year] that follow each origin, as [origin, ..., step].

    `length` [origin] is the number of periods up to each origin. Steps beyond the last year are NaN.
    """
    padded = torch.nn.functional.pad(values, (0, steps), value=torch.nan)
    return padded[..., length[:, None] + torch.arange(steps, device=values.device)].movedim(-2, 0)


def count_weights(deaths: Tensor, length: Tensor) -> Tensor:
    """Return the weight [origin, cause, age, 1] of each error, which grows with the deaths at the origin.

    `deaths` are [cause, age, year].
    """
    count = following(deaths, length - 1, 1).nan_to_num()
    return ((count + 0.5) / (count + _HALF_WEIGHT)).square()


def squared_errors(forecast: Tensor, length: Tensor, observed: Tensor, deaths: Tensor) -> Tensor:
    """Return the squared errors [..., origin, cause, step] of hindcasts, as weighted means over the ages.

    `forecast` holds log rates [..., origin, cause, age, step]. The `observed` log rates and the `deaths` are
    [cause, age, year]. Ages with few deaths at the origin count less. An error is NaN where there is nothing
    to score.
    """
    outcome = following(observed, length, forecast.shape[-1])
    weight = count_weights(deaths, length) * ~outcome.isnan()
    total = weight.sum(-2)
    squares = ((forecast - outcome.nan_to_num()).square() * weight).sum(-2)
    return (squares / total.where(total > 0, 1.0)).where(total > 0, torch.nan)


def mean_log_error(errors: Tensor) -> Tensor:
    """Average the logs of squared errors [member, origin, cause, step] over the origins.

    The result is [member, cause, step], and is NaN where the errors of all the origins are.
    """
    return errors.clamp(min=NO_ERROR).log().nanmean(1)
