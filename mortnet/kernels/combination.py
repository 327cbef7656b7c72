"""Weights for several forecasts from their past errors, and the forecast that they make together."""

import torch
from torch import Tensor

from mortnet.kernels.age_dynamics import likeness

# With endless evidence, weights would fall with this power of the squared error.
_POWER = 8.0
# The evidence, in forecasts that do not overlap, at which half of that power is reached.
_HALF_EVIDENCE = 3.0
# Errors at a horizon this many periods away count 1/e as much.
_HORIZON_BANDWIDTH = 2.0
# With these many deaths, half of a member's departure is kept: of its broad shape, and of its detail by age.
_FEW_DEATHS = (50, 5000)
_AGE_REACH = 4.0
# Rounding, as a squared error of log rates.
_NO_ERROR = 1e-24


def mean_log_error(errors: Tensor) -> Tensor:
    """[member, cause, step] from squared errors [member, origin, cause, step]; NaN where all of them are."""
    return errors.clamp(min=_NO_ERROR).log().nanmean(1)


def combination_weights(errors: Tensor, prior: Tensor, span: int) -> Tensor:
    """[member, cause, step], from squared errors at origins that cover `span` periods, and a prior [member].

    The weights are the prior's times a negative power of the error. The power is small where few forecasts
    reach a horizon, so short series stay near the prior.
    """
    ahead = torch.arange(1, errors.shape[-1] + 1, dtype=errors.dtype, device=errors.device)
    scored = (~errors[0].isnan()).sum(0)
    near = scored[..., None] * (-(ahead[:, None] - ahead).abs() / _HORIZON_BANDWIDTH).exp()
    near = near / near.sum(1, keepdim=True).clamp(min=_NO_ERROR)
    typical = torch.einsum("mcs,csh->mch", mean_log_error(errors).nan_to_num(), near)
    evidence = span / (ahead + 2)
    return (prior.log()[:, None, None] - _POWER * evidence / (evidence + _HALF_EVIDENCE) * typical).softmax(0)


def combined(forecasts: Tensor, weight: Tensor, lasting: Tensor) -> Tensor:
    """[cause, age, step] from forecasts [member, cause, age, step], which reach beyond their weights.

    From there on the members' changes are averaged, so that no kink arises; and over as many steps again
    those that are not `lasting` [member] lose their weight.
    """
    reach, steps = weight.shape[-1], forecasts.shape[-1]
    near = (forecasts[..., :reach] * weight[:, :, None]).sum(0)
    beyond = torch.arange(1, steps - reach + 1, dtype=weight.dtype, device=weight.device)
    later = lasting_weights(weight[..., -1:], lasting, (1 - beyond / reach).clamp(min=0))
    changes = (forecasts[..., reach - 1 :].diff() * later[:, :, None]).sum(0)
    return torch.cat([near, near[..., -1:] + changes.cumsum(-1)], -1)


def lasting_weights(weight: Tensor, lasting: Tensor, kept: Tensor | float) -> Tensor:
    """Weights [member, cause, step], those not `lasting` cut to a share `kept`, if any are lasting."""
    weight = weight.clamp(min=_NO_ERROR)
    weight = weight.where((lasting | ~lasting.any())[:, None, None], weight * kept)
    return weight / weight.sum(0)


def leaning(forecasts: Tensor, lasting: Tensor, deaths: Tensor, position: Tensor) -> Tensor:
    """Forecasts [member, ..., cause, age, step], of which those not `lasting` depart from the mean of the
    others only as far as the recent `deaths` [cause, age, 1] bear out."""
    if not lasting.any():
        return forecasts
    near, centre = likeness(position, _AGE_REACH), forecasts[lasting].mean(0)
    trust, fine_trust = (deaths / (deaths + few) for few in _FEW_DEATHS)
    departure = forecasts - centre
    smooth = near @ (trust * departure) / near.sum(1, keepdim=True)
    moved = centre + smooth.lerp(departure, fine_trust)
    return forecasts.where(lasting.view(-1, *[1] * (forecasts.ndim - 1)), moved)
