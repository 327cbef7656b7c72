"""Weights for several forecasts from their past errors, and the forecast that they make together."""

import torch
from torch import Tensor

from mortnet.kernels.age_correlation import matern, positions
from mortnet.modelling.hindcasts import NO_ERROR, mean_log_error
from mortnet.trend.cohorts import whittaker_smoother

#: The deaths of this many last periods say how well an age is known.
RECENT = 5
# With endless evidence, weights would fall with this power of the squared error.
_POWER = 8.0
# The evidence, in forecasts that do not overlap, at which half of that power is reached.
_HALF_EVIDENCE = 3.0
# Errors at a horizon this many periods away count 1/e as much.
_HORIZON_BANDWIDTH = 2.0
# A member keeps half of its departure from the trends with this many deaths: the first number applies to the
# departure's broad shape, and the second to its detail by age.
_FEW_DEATHS = (50, 5000)
_AGE_LENGTH_SCALE = 4.0


def combination_weights(errors: Tensor, prior: Tensor, span: int) -> Tensor:
    """Return the members' weights [member, cause, step], from their squared errors and a `prior` [member].

    The errors are those at origins that cover `span` periods. The weights are the prior's times a negative
    power of the error. The power is small where few forecasts reach a horizon, so short series stay near the
    prior.
    """
    ahead = torch.arange(1, errors.shape[-1] + 1, dtype=errors.dtype, device=errors.device)
    scored = (~errors[0].isnan()).sum(0)
    near = scored[..., None] * (-(ahead[:, None] - ahead).abs() / _HORIZON_BANDWIDTH).exp()
    near = near / near.sum(1, keepdim=True).clamp(min=NO_ERROR)
    typical = torch.einsum("mcs,csh->mch", mean_log_error(errors).nan_to_num(), near)
    evidence = span / (ahead + 2)
    return (prior.log()[:, None, None] - _POWER * evidence / (evidence + _HALF_EVIDENCE) * typical).softmax(0)


def combined(forecasts: Tensor, weight: Tensor, is_lasting: Tensor) -> Tensor:
    """Combine forecasts [member, cause, age, step] into one [cause, age, step].

    The forecasts run beyond the last step of the weights. From that step on the members' changes are
    averaged, so that no kink arises. Over as many steps again, the members that are not `is_lasting`
    [member] lose their weight.
    """
    weighted_steps = weight.shape[-1]
    steps = forecasts.shape[-1]
    near = (forecasts[..., :weighted_steps] * weight[:, :, None]).sum(0)
    beyond = torch.arange(1, steps - weighted_steps + 1, dtype=weight.dtype, device=weight.device)
    later = trend_weights(weight[..., -1:], is_lasting, (1 - beyond / weighted_steps).clamp(min=0))
    changes = (forecasts[..., weighted_steps - 1 :].diff() * later[:, :, None]).sum(0)
    return torch.cat([near, near[..., -1:] + changes.cumsum(-1)], -1)


def trend_weights(weight: Tensor, is_trend: Tensor, kept: Tensor | float) -> Tensor:
    """Cut the weights [member, cause, step] of the members that are not trends to the share `kept`.

    The weights are then scaled to sum to one. If no member is a trend, none is cut.
    """
    weight = weight.clamp(min=NO_ERROR)
    weight = weight.where((is_trend | ~is_trend.any())[:, None, None], weight * kept)
    return weight / weight.sum(0)


def shrink_to_trend(
    forecasts: Tensor, is_trend: Tensor, deaths: Tensor, middle: Tensor, ripples: Tensor
) -> Tensor:
    """Shrink the forecasts [member, ..., cause, age, step] of other members towards the mean of the trends.

    The fewer the recent `deaths` [cause, age, 1], the more they are shrunk. They keep the share `ripples`
    [step] of their departure's ripples over single ages.
    """
    if not is_trend.any():
        return forecasts
    near = matern(positions(middle), _AGE_LENGTH_SCALE)
    centre = forecasts[is_trend].mean(0)
    credibility, fine_credibility = (deaths / (deaths + few) for few in _FEW_DEATHS)
    departure = forecasts[~is_trend] - centre
    smooth = near @ (credibility * departure) / near.sum(1, keepdim=True)
    kept = smooth.lerp(departure, fine_credibility)
    kept = (whittaker_smoother(middle) @ kept).lerp(kept, ripples)
    return forecasts.index_put((~is_trend,), centre + kept)
