"""Forecasts from origins inside the training years, by which a model learns how far off it tends to be."""

import numpy as np
import torch
from torch import Tensor

from mortnet.data.container import FEWEST_YEARS, MortalityData

#: Hindcasts reach this many years ahead.
HINDCAST_HORIZON = 10
# How many periods before the end they start: densely at first, for short series.
_PERIODS_BACK = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 19, 22, 25)
MOST_ORIGINS = len(_PERIODS_BACK)
# A shorter window says little about a forecast from the whole.
_SHORTEST = 5
# A log rate with this many deaths behind it has half the weight of a certain one.
_HALF_WEIGHT = 10
#: Rounding, as a squared error of log rates.
NO_ERROR = 1e-24


def inner_lengths(data: MortalityData) -> list[int]:
    """The lengths of the windows to forecast from, longest first. Each ends in a year with data."""
    has_data = ~data.missing.all(axis=1)
    enough = has_data.cumsum(axis=1).min(axis=0) >= max(
        FEWEST_YEARS, min(_SHORTEST, has_data.any(0).sum() - 2)
    )
    ends = np.flatnonzero(has_data.any(0) & enough)[::-1]
    return [int(ends[back]) + 1 for back in _PERIODS_BACK if back < len(ends)]


def first_periods(data: MortalityData, length: int) -> MortalityData:
    return data.select(years=(int(data.years[0]), int(data.years[length - 1])))


def following(values: Tensor, length: Tensor, steps: int) -> Tensor:
    """[origin, ..., step]: the values [..., year] after each origin, NaN beyond the last."""
    padded = torch.nn.functional.pad(values, (0, steps), value=torch.nan)
    return padded[..., length[:, None] + torch.arange(steps, device=values.device)].movedim(-2, 0)


def count_weights(deaths: Tensor, length: Tensor) -> Tensor:
    """[origin, cause, age, 1]: how much an error counts, by the `deaths` [cause, age, year] at the origin."""
    count = following(deaths, length - 1, 1).nan_to_num()
    return ((count + 0.5) / (count + _HALF_WEIGHT)).square()


def squared_errors(forecast: Tensor, length: Tensor, observed: Tensor, deaths: Tensor) -> Tensor:
    """[..., origin, cause, step], of log rates [..., origin, cause, age, step]; NaN with nothing to score.

    `observed` log rates and `deaths` are [cause, age, year]. Ages with few deaths at the origin count less.
    """
    outcome = following(observed, length, forecast.shape[-1])
    weight = count_weights(deaths, length) * ~outcome.isnan()
    return ((forecast - outcome.nan_to_num()).square() * weight).sum(-2) / weight.sum(-2)


def mean_log_error(errors: Tensor) -> Tensor:
    """[member, cause, step] from squared errors [member, origin, cause, step]; NaN where all of them are."""
    return errors.clamp(min=NO_ERROR).log().nanmean(1)
