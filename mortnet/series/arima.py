"""ARIMA(p, d, q) for a batch of series: forecasts, and exact maximum likelihood for a given order."""

from dataclasses import dataclass, fields
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.kernels.batching import nonzero_indices
from mortnet.nn.implicit import minimiser
from mortnet.series.arma_likelihood import LIMIT, Profile, Sample

#: The most differences that a model takes.
MOST_DIFFERENCES = 3
# The step of the central differences that give the gradient and the Hessian.
_SPACING = 1e-4
# A step is tried at each of these lengths at once.
_LENGTHS = (1.0, 0.4, 0.1, 0.01)
# The fit stops when a step lowers minus twice the log-likelihood by less than this.
_TOLERANCE = 1e-8
_MAX_ITERATIONS = 200
# A curvature under this is flat, and must not send a step far off.
_FLAT = 1e-4
# Each pass multiplies a small eigenvalue by 1.5, so this many find the sign of one that is 1e-8 of the
# largest.
_SIGN_PASSES = 50


@dataclass(frozen=True)
class Arima:
    """A batch of fitted ARIMA models.

    Each tensor has a leading member axis, and histories are newest first.
    """

    #: The orders p, d and q: [member, 3].
    order: Tensor
    ar: Tensor
    ma: Tensor
    #: The mean of the differenced series, which is the drift if d = 1, and its standard error.
    mean: Tensor
    mean_error: Tensor
    sigma: Tensor
    recent_values: Tensor
    recent_errors: Tensor
    #: The past shocks [member, time], each at the time of its value. The first d and the padding are zero.
    errors: Tensor
    converged: Tensor

    @classmethod
    def at(cls, series: Tensor, length: Tensor, order: Tensor, fit: Profile, converged: Tensor) -> "Arima":
        """Build the models from the profile likelihood of the differenced series [member, time]."""
        count = (length - order[:, 1]).clamp(min=0)
        d = order[:, 1:2]
        n_parameters = order[:, 0] + order[:, 2] + (fit.mean_variance > 0)
        sigma = (fit.squares / (count - n_parameters).clamp(min=1)).sqrt()
        time = torch.arange(series.shape[1], device=series.device)
        errors = fit.errors.gather(1, (time - d).clamp(min=0)) * (time >= d)

        histories = (
            newest(series, length, fit.ar.shape[1] + MOST_DIFFERENCES),
            newest(errors, length, fit.ma.shape[1]),
        )
        mean_error = sigma * fit.mean_variance.sqrt()
        return cls(order, fit.ar, fit.ma, fit.mean, mean_error, sigma, *histories, errors, converged)

    def parts(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def forecast(self, steps: int) -> Tensor:
        """Return the point forecast [member, step]."""
        forcing = self.mean * (1 - self.ar.sum(1))
        return self._run(self.recent_values, self.recent_errors, forcing, steps)

    def responses(self, steps: int) -> tuple[Tensor, Tensor]:
        """Return the effects [member, step] of a typical first shock, and of an error in the mean."""
        zero_values = torch.zeros_like(self.recent_values)
        zero_errors = torch.zeros_like(self.recent_errors)
        shock = self.sigma[:, None]
        after = self._run(
            _prepended(zero_values, shock), _prepended(zero_errors, shock), 0 * self.mean, steps - 1
        )
        from_mean = self._run(zero_values, zero_errors, self.mean_error * (1 - self.ar.sum(1)), steps)
        return torch.cat([shock, after], 1), from_mean

    def sd(self, steps: int) -> Tensor:
        """Return the forecast's standard deviation [member, step], from shocks and the error in the mean."""
        response, from_mean = self.responses(steps)
        return (response.square().cumsum(1) + from_mean.square()).sqrt()

    def departures(self, shocks: Tensor, drift: Tensor) -> Tensor:
        """Return the paths' departures [member, 1 + step, path] from the forecast, which are zero at step 0.

        `shocks` [member, step, path] and the errors of the mean, `drift` [member, 1, path], are in standard
        deviations.
        """
        steps = shocks.shape[1]
        response, from_mean = self.responses(steps)
        errors = pad(response, (steps, 0)).unfold(-1, steps, 1).flip(-1) @ shocks
        errors[:, 1:] += from_mean[..., None] * drift
        return errors

    def _run(self, values: Tensor, errors: Tensor, forcing: Tensor, steps: int) -> Tensor:
        """Run the ARIMA recursion forward from these histories, with a constant `forcing` and no shocks."""
        polynomial = pad(-self.ar, (1, 0), value=1.0)
        for times in range(MOST_DIFFERENCES):
            polynomial = pad(polynomial, (0, 1)) - pad(polynomial, (1, 0)) * (self.order[:, 1:2] > times)
        future = values.new_empty(len(values), steps)
        for step in range(steps):
            future[:, step] = forcing - (polynomial[:, 1:] * values).sum(1) + (self.ma * errors).sum(1)
            values = _prepended(values, future[:, step, None])
            errors = pad(errors, (1, 0))[:, :-1]
        return future


def newest(series: Tensor, length: Tensor, size: int) -> Tensor:
    """Return the last `size` values of series [member, time], newest first."""
    return series.gather(1, (length[:, None] - 1 - torch.arange(size, device=length.device)).clamp(min=0))


def _prepended(history: Tensor, latest: Tensor) -> Tensor:
    return torch.cat([latest, history], 1)[:, :-1]


def differenced(series: Tensor, length: Tensor, times: Tensor, constant: Tensor) -> Sample:
    """Difference each series [member, time] its own number of `times`."""
    for done in range(MOST_DIFFERENCES):
        series = pad(series.diff(), (0, 1)).where(times[:, None] > done, series)
    within = torch.arange(series.shape[1], device=series.device) < (length - times)[:, None]
    return Sample(series * within, within, constant)


def fit_arima(series: Tensor, length: Tensor, order: tuple[int, int, int], constant: bool) -> Arima:
    """Fit an ARIMA of this order to series [member, time]. Only the first `length` [member] values count.

    A series too short for its coefficients keeps them at zero.
    """
    p, d, q = order
    orders = length.new_tensor(order).expand(len(length), 3)
    sample = differenced(series, length, orders[:, 1], torch.full_like(length, constant, dtype=torch.bool))
    point = series.new_zeros(len(series), p + q)
    converged = torch.ones_like(length, dtype=torch.bool)
    running = nonzero_indices((length - d > p + q + constant + 1) & bool(p + q))
    step_lengths = series.new_tensor(_LENGTHS)
    for _ in range(_MAX_ITERATIONS):
        if not len(running):
            break
        with torch.no_grad():
            point[running], fall = _newton_step(sample.take(running), point[running], p, step_lengths)
        running = running[nonzero_indices(fall > _TOLERANCE)]
    converged.index_fill_(0, running, False)
    point = with_implicit_gradient(sample, point, p)
    return Arima.at(series, length, orders, Profile(sample, point[:, :p], point[:, p:]), converged)


def with_implicit_gradient(sample: Sample, best: Tensor, p: int) -> Tensor:
    """Return the best parameters [member, p + q], made differentiable in the series.

    Parameters that are zero were not estimated, and those on their limit stay there.
    """
    if not (best.numel() and sample.values.requires_grad and torch.is_grad_enabled()):
        return best
    free = (best != 0) & (best.abs() < LIMIT)

    def cost(point: Tensor) -> Tensor:
        return Profile(sample, *point.where(free, best).tensor_split([p], 1)).cost.sum()

    @cache
    @torch.enable_grad()
    def inverse_hessians() -> Tensor:
        # No two members interact, so one product gives a row of every member's Hessian.
        point = best.clone().requires_grad_()
        (slope,) = torch.autograd.grad(cost(point), point, create_graph=True)
        rows = [torch.autograd.grad(part.sum(), point, retain_graph=True)[0] for part in slope.unbind(1)]
        return torch.linalg.pinv(torch.stack(rows, 1))

    return minimiser(cost, [best], lambda cotangent: [(inverse_hessians() @ cotangent[..., None])[..., 0]])[0]


def _costs(sample: Sample, points: Tensor, p: int) -> Tensor:
    """Return the cost [member, point] at the parameters [member, point, p + q]."""
    each = sample.take(torch.arange(len(points), device=points.device).repeat_interleave(points.shape[1]))
    return Profile(each, *points.flatten(0, 1).tensor_split([p], 1)).cost.view(points.shape[:2])


def _positive_definite(hessian: Tensor) -> Tensor:
    """Return the Hessian with each eigenvalue v made |v| + _FLAT, so that steps descend even from a saddle.

    The signs come from Newton and Schulz's iteration, since an eigendecomposition makes the host wait.
    """
    size = hessian.shape[1]
    sign = hessian / hessian.norm(dim=(1, 2), keepdim=True).clamp(min=_FLAT)
    for _ in range(_SIGN_PASSES if size > 1 else 0):
        sign = sign.baddbmm(sign @ sign.mT, sign, beta=1.5, alpha=-0.5)
    return sign @ hessian + _FLAT * torch.eye(size, dtype=hessian.dtype, device=hessian.device)


def _newton_step(sample: Sample, point: Tensor, p: int, step_lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Take one Newton step on numerical derivatives, and return the new point and the fall in cost."""
    size = point.shape[1]
    axes = _SPACING * torch.eye(size, dtype=point.dtype, device=point.device)
    pairs = (axes[:, None] + axes).flatten(0, 1)
    costs = _costs(sample, point[:, None] + torch.cat([0 * axes[:1], axes, -axes, pairs, -pairs]), p)
    rises = (costs[:, 1:] - costs[:, :1]).nan_to_num(0, 0, 0)
    up, down, both_up, both_down = rises.split([size, size, size**2, size**2], 1)
    curvature = up + down
    gradient = (up - down) / (2 * _SPACING)
    hessian = ((both_up + both_down).view(-1, size, size) - curvature[:, None] - curvature[..., None]) / (
        2 * _SPACING**2
    )
    # A parameter at its limit stays fixed if the gradient points beyond that limit.
    is_free = ~((point.abs() >= LIMIT) & (point * gradient < 0))
    hessian = _positive_definite(hessian * is_free[:, None] * is_free[..., None])
    step = -torch.linalg.solve_ex(hessian, (gradient * is_free)[..., None]).result.mT
    step = step / step.abs().amax(2, keepdim=True).clamp(min=1)
    trials = (point[:, None] + step_lengths[:, None] * step).clamp(-LIMIT, LIMIT)
    cost, best = _costs(sample, trials, p).min(1)
    fall = costs[:, 0] - cost
    return trials.take_along_dim(best[:, None, None], 1)[:, 0].where(fall[:, None] > 0, point), fall
