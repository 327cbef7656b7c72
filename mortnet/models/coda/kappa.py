"""Chooses kappa, the decay of the weights, for each horizon by validation on an expanding window."""

import torch
from torch import Tensor

from mortnet.data.container import FEWEST_YEARS
from mortnet.demography.divergence import DIVERGENCES, divergence
from mortnet.kernels.batching import CACHE_BYTES, chunks, nonzero_indices
from mortnet.kernels.gaps import interpolate
from mortnet.nn.log_ratio import inverse_centred_log_ratio
from mortnet.nn.pca import PrincipalComponents, decaying_weights, weighted_components
from mortnet.series.arima import Arima, fit_arima
from mortnet.series.auto_arima import auto_arima

# The grid runs from almost equal weights to ones that rest on the last two or three years. Each kappa is
# about a quarter above the one before.
_LEAST = 0.005
_MOST = 0.65
_POINTS = 22


def kappa_grid(like: Tensor) -> Tensor:
    return _LEAST * (_MOST / _LEAST) ** torch.linspace(0, 1, _POINTS, dtype=like.dtype, device=like.device)


def score_model(
    components: PrincipalComponents,
    present: Tensor,
    length: Tensor,
    extrapolation: str,
    chosen_on: Tensor | None = None,
) -> Arima:
    """Fit an ARIMA to each component's scores, interpolated through the years without data.

    If the scores `chosen_on` of an earlier fit are given, the orders are those that suit them.
    """
    scores = interpolate(components.scores, present[:, None], extend=True)
    series = scores.flatten(0, 1)
    length = length.repeat_interleave(scores.shape[1])
    if extrapolation == "drift":
        return fit_arima(series, length, (0, 1, 0), True)
    earlier = None if chosen_on is None else chosen_on[:, : scores.shape[1]].flatten(0, 1)
    return auto_arima(series, length, chosen_on=earlier)


def validation_errors(
    log_share: Tensor, observed: Tensor, present: Tensor, steps: int, rank: int | None, extrapolation: str
) -> dict[str, Tensor]:
    """Return each divergence [kappa, step] of forecasts of the last `steps` years of a table [part, year].

    Each year before one of those is an origin, and all kappas and origins are one batch. A step that no
    origin can be scored on has NaN.
    """
    grid = kappa_grid(log_share)
    years = torch.arange(len(present), device=present.device)
    length = years[-steps:][nonzero_indices(present.cumsum(0)[-steps - 1 : -1] >= FEWEST_YEARS)]
    if not len(length):
        return dict.fromkeys(DIVERGENCES, grid.new_full((len(grid), steps), torch.nan))
    lengths = length.repeat(len(grid))
    known = present & (years < lengths[:, None])
    weight = decaying_weights(grid.repeat_interleave(len(length)), known)
    components = weighted_components(log_share[None], 0 * lengths, weight, rank)
    ahead = score_model(components, known, lengths, extrapolation).forecast(steps)
    target = length[:, None] + years[:steps]
    inside = target < len(years)
    target = target.clamp(max=len(years) - 1)
    scored = inside & present[target]
    # A year without data has no divergence, and its NaN would reach every gradient.
    outcome = observed.T[target].where(scored[..., None], 1.0)
    errors = {kind: grid.new_empty(len(lengths), steps) for kind in DIVERGENCES}
    for batch in chunks(len(lengths), outcome[0].nbytes, outcome.device, CACHE_BYTES):
        part = PrincipalComponents(components.mean[batch], components.basis[batch], components.scores[batch])
        forecast = inverse_centred_log_ratio(part.at(ahead.view(len(lengths), -1, steps)[batch]).mT)
        seen = outcome[torch.arange(batch.start, batch.stop, device=grid.device) % len(length)]
        for kind, values in errors.items():
            values[batch] = divergence(kind, seen, forecast)
    return {
        kind: values.unflatten(0, (len(grid), -1)).where(scored, torch.nan).nanmean(1)
        for kind, values in errors.items()
    }


def best_kappa(errors: Tensor) -> Tensor:
    """Return the best kappa [step] for validation errors [kappa, step].

    It is the minimum of a parabola in log kappa through the least error and its two neighbours. A step
    without errors takes another step's kappa, and failing that the least on the grid.
    """
    scored = errors.isfinite().all(0)
    place = errors.nan_to_num(nan=torch.inf).argmin(0)
    middle = place.clamp(1, _POINTS - 2)
    below, at, above = (errors.gather(0, (middle + side)[None])[0] for side in (-1, 0, 1))
    curvature = below + above - 2 * at
    is_inside = (place == middle) & curvature.isfinite() & (curvature != 0)
    shift = (below - above).where(is_inside, 0.0) / (2 * curvature.where(is_inside, 1.0))
    return _LEAST * (_MOST / _LEAST) ** (interpolate(place + shift, scored) / (_POINTS - 1))
