"""ARIMA orders for a batch of series, after Hyndman and Khandakar (2008).

KPSS tests choose d. Then p, q and the constant move to the neighbour with the least AICc until none is lower.

No library is used, so that all series form one batch. statsforecast 2.1 does not install beside pandas 3, and
pmdarima takes a third of a second or more for each series.
"""

import torch
from torch import Tensor

from mortnet.series.arima import Arima, differenced, with_implicit_gradient
from mortnet.series.arma_likelihood import Profile, Sample
from mortnet.series.arma_mixed import HIGHEST, cache_chunks, fit_mixed, profile

# The 5% point of the KPSS statistic for stationarity around a level.
_KPSS_LIMIT = 0.463
# A model with a root nearer than this to the unit circle is passed over, as in R's forecast package.
_NEAREST_ROOT = 1.01
# A smaller gain in minus twice the log-likelihood does not matter when candidates are ranked.
_RANKING_TOLERANCE = 2e-3
# The chosen model is refined until its gain is below this.
_FINAL_TOLERANCE = 1e-6
_FIRST_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 2))


def auto_arima(
    series: Tensor,
    length: Tensor,
    *,
    stationary: bool = False,
    constant: bool = True,
    chosen_on: Tensor | None = None,
) -> Arima:
    """Choose and fit an ARIMA for each series [member, time]. Only the first `length` [member] values count.

    With `stationary` d is 0, and so an autoregression may come near a unit root. A `constant` may be
    chosen only if d is under 2. If other series `chosen_on` are given, the models that suit those are fitted.
    """
    searched = (series if chosen_on is None else chosen_on).detach()
    d = torch.zeros_like(length) if stationary else differences(searched, length)
    order, point, has_constant = _search(differenced(searched, length, d, (d < 2) & constant), stationary)
    sample = differenced(series, length, d, has_constant)
    with torch.no_grad():
        polished, converged = fit_mixed(sample, point, _used(order), _FINAL_TOLERANCE)
        point = polished.where(
            (converged & _is_admissible(profile(sample, polished), stationary))[:, None], point
        )
    orders = torch.stack([order[:, 0], d, order[:, 1]], 1)
    fit = Profile(sample, *with_implicit_gradient(sample, point, HIGHEST).split(HIGHEST, 1))
    # The search skips candidates that do not converge, so every chosen model has converged.
    return Arima.at(series, length, orders, fit, torch.ones_like(converged))


def differences(series: Tensor, length: Tensor) -> Tensor:
    """Return how many differences [member], up to two, each series needs to pass the KPSS test.

    The test is that of Kwiatkowski et al. (1992).
    """
    d = torch.zeros_like(length)
    for _ in range(2):
        sample = differenced(series, length, d, d < 2)
        count = sample.within.sum(1, keepdim=True).to(series)
        centred = (sample.values - sample.values.sum(1, keepdim=True) / count) * sample.within
        lags = (3 * count[:, 0].sqrt() / 13).floor()
        squares = variance = centred.square().sum(1)
        for lag in range(1, int(lags.max()) + 1):
            weight = 2 * (1 - lag / (lags + 1)).clamp(min=0)
            variance = variance + weight * (centred[:, lag:] * centred[:, :-lag]).sum(1)
        statistic = centred.cumsum(1).square().sum(1) / (count[:, 0] * variance)
        # A series that is constant up to rounding needs no further difference.
        d = d + ((statistic > _KPSS_LIMIT) & (squares > 1e-20 * series.square().sum(1) + 1e-24))
    return d


def _used(order: Tensor) -> Tensor:
    """Mark the parameters [member, 2 HIGHEST] that models of these orders [member, 2] have."""
    return (torch.arange(HIGHEST, device=order.device) < order[..., None]).flatten(1)


def _search(sample: Sample, stationary: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Search stepwise, and return the best model's p and q, its parameters, and whether it has a constant."""
    values = sample.values
    count = sample.within.sum(1)
    members = len(values)
    size = torch.arange(HIGHEST + 1, device=values.device)
    # Each row of [model, 3] is q, p and the constant. In this order, models of similar cost stand together.
    models = torch.cartesian_prod(size, size, size[:2])
    n_parameters = models.sum(1) + 1
    # A model without the constant may not win for being the only one short enough to have an AICc.
    allowed = (models[:, :2].amax(1) <= count[:, None] // 3) & (
        models[:, :2].sum(1) + sample.constant[:, None] + 2 < count[:, None]
    )
    allowed &= sample.constant[:, None] | (models[:, 2] == 0)
    distance = (models[:, None] - models).abs()
    near = (distance.amax(2) <= 1) & ((distance[..., 2] == 0) | (distance.sum(2) == 1))
    first = (models[:, None, :2] == models.new_tensor(_FIRST_ORDERS)).all(2).any(1)
    wanted = allowed & (first & (models[:, 2] == sample.constant[:, None]) | (n_parameters == 1))

    # A series too short for any AICc gets no coefficients, and gets the constant if one is allowed.
    best = sample.constant.long()
    point = values.new_zeros(members, 2 * HIGHEST)
    least = values.new_full((members,), torch.inf)
    tried = wanted
    while wanted.any():
        model, member = wanted.T.nonzero().T
        own = Sample(values[member], sample.within[member], models[model, 2].bool())
        estimates, converged = fit_mixed(
            own, point[member], _used(models[model, :2].flip(1)), _RANKING_TOLERANCE
        )
        deviance = torch.cat(
            [
                _deviance(own.take(part), estimates[part], stationary)
                for part in cache_chunks(own, len(estimates))
            ]
        )
        aicc = deviance + 2 * (n_parameters[model] * count[member]).to(values) / (
            count[member] - n_parameters[model] - 1
        )
        table = values.new_full(wanted.shape, torch.inf)
        place = torch.zeros_like(wanted, dtype=torch.long)
        table[member, model] = aicc.where(converged, torch.inf)
        place[member, model] = torch.arange(len(estimates), device=values.device)
        score, leader = table.min(1)
        moved = score < least
        point = estimates[place.gather(1, leader[:, None])[:, 0]].where(moved[:, None], point)
        best = leader.where(moved, best)
        least = least.minimum(score)
        wanted = near[best] & allowed & ~tried & moved[:, None]
        tried = tried | wanted
    return models[best, :2].flip(1), point, models[best, 2].bool()


def _deviance(sample: Sample, point: Tensor, stationary: bool) -> Tensor:
    fit = profile(sample, point)
    return fit.deviance.where(_is_admissible(fit, stationary), torch.inf)


def _is_admissible(fit: Profile, stationary: bool) -> Tensor:
    """Test whether all roots are far enough outside the unit circle.

    This is the Schur-Cohn test, applied to the polynomials scaled by `_NEAREST_ROOT`.
    """
    admissible = fit.cost.isfinite()
    for coefficients in (-fit.ma,) if stationary else (fit.ar, -fit.ma):
        powers = torch.arange(1, coefficients.shape[1] + 1, dtype=fit.cost.dtype, device=admissible.device)
        rest = coefficients * _NEAREST_ROOT**powers
        while rest.shape[1]:
            rest, last = rest[:, :-1], rest[:, -1:]
            admissible &= last[:, 0].abs() < 1
            rest = (rest + last * rest.flip(1)) / (1 - last.square())
    return admissible
