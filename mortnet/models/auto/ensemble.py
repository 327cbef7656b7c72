"""Turns the members' forecasts for one table into the weights, forecast and hindcasts of `auto`."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.data.log_rates import log_rates
from mortnet.kernels.age_correlation import positions
from mortnet.kernels.gaps import interpolate
from mortnet.modelling.hindcasts import MOST_ORIGINS, following, inner_lengths, mean_log_error, squared_errors
from mortnet.models.auto.combination import (
    RECENT,
    combination_weights,
    combined,
    shrink_to_trend,
    trend_weights,
)
from mortnet.models.auto.members import EnsembleMember, MemberForecasts
from mortnet.models.auto.old_ages import graduated, is_all_cause


def combine_members(
    members: list[EnsembleMember],
    used: dict[int, MemberForecasts],
    parts: list[MortalityData],
    middle: Tensor,
) -> dict[str, Tensor]:
    """Combine the members' forecasts for one window, and return its buffers.

    `used` holds the forecasts by their member's position. `parts` are the table of the causes, and the total
    if that is forecast too.
    """
    data = parts[0]
    forecasts = MemberForecasts.stacked([*used.values()])
    lengths = inner_lengths(parts[0])
    length = forecasts.fitted.new_tensor(lengths, dtype=torch.long)
    is_trend = length.new_tensor([members[i].is_trend for i in used], dtype=torch.bool)
    observed = forecasts.fitted.new_tensor(np.concatenate([log_rates(part) for part in parts]))
    counts = np.concatenate([np.asarray(with_counts(part).deaths) for part in parts])
    recent = observed.new_tensor(
        np.nansum(counts[..., years_with_data(data)][..., -RECENT:], 2, keepdims=True)
    )
    deaths = observed.new_tensor(counts)
    position = positions(middle)

    hindcasts = shrink_to_trend(forecasts.hindcast, is_trend, recent, position)
    errors = squared_errors(hindcasts, length, observed, deaths)
    prior = observed.new_tensor([members[i].prior for i in used])
    weight = combination_weights(errors, prior, len(data.years) - min(lengths, default=len(data.years)))
    forecast = combined(shrink_to_trend(forecasts.forecast, is_trend, recent, position), weight, is_trend)
    hindcast = (hindcasts * weight[:, None, :, None]).sum(0)
    # Only a trend's fitted rates are the start of its forecast, so only the trends count here.
    share = trend_weights(weight[..., :1], is_trend, 0.0)[:, :, None] * ~forecasts.fitted.isnan()
    filtered = (forecasts.fitted.nan_to_num() * share).sum(0) / share.sum(0)
    # The first years have gaps if the trend that covers all the years was left out.
    filtered = interpolate(filtered, share.sum(0) > 0)
    if len(parts) > 1:
        forecast, hindcast, filtered = map(_reconciled, (forecast, hindcast, filtered))
    if is_all_cause(with_counts(data)):
        each_year = deaths[: len(data.causes)].nansum(0) / data.year_step
        recent_deaths = recent[: len(data.causes)].sum(0) / (RECENT * data.year_step)
        pairs = (forecast, recent_deaths), (hindcast, recent_deaths), (filtered, each_year)
        forecast, hindcast, filtered = (_graduated(*pair, data, middle) for pair in pairs)
    unchanged = following(interpolate(observed, ~observed.isnan()), length - 1, 1).expand_as(hindcast)
    own_errors = squared_errors(torch.stack([hindcast, unchanged]), length, observed, deaths)

    def padded(values: Tensor, rows: list[int], size: int, absent: float) -> Tensor:
        """Add rows for the members left out and for a total not forecast, so that windows can be stacked."""
        table = values.new_full((size, len(data.axes.with_total().causes), values.shape[2]), absent)
        table[rows, : values.shape[1]] = values
        return table

    causes = len(data.causes)
    spare = MOST_ORIGINS - len(lengths)
    return {
        "projected": forecast[:causes],
        "filtered": filtered[:causes],
        "hindcast": pad(hindcast[:, :causes], (0, 0, 0, 0, 0, 0, 0, spare)),
        "hindcast_length": pad(length, (0, spare)),
        "weight": padded(weight, [*used], len(members), 0.0),
        "error": padded(mean_log_error(errors), [*used], len(members), torch.nan),
        "own_error": padded(mean_log_error(own_errors), [0, 1], 2, torch.nan),
    }


def _graduated(log_rate: Tensor, deaths: Tensor, data: MortalityData, middle: Tensor) -> Tensor:
    """Graduate the old ages of log rates [..., cause and any total, age, time]."""
    parts = log_rate.split(len(data.causes), -3)
    return torch.cat([graduated(part, deaths, data, middle) for part in parts], -3)


def _reconciled(log_rate: Tensor) -> Tensor:
    """Scale the causes of log rates [..., cause and total, age, time] to add up to the total."""
    causes = log_rate[..., :-1, :, :]
    total = log_rate[..., -1:, :, :]
    return torch.cat([causes.log_softmax(-3) + total, total], -3)
