"""ARIMA(p, d, q) for a batch of series, by exact maximum likelihood.

With w the series differenced d times, phi(B) (w - mean) = theta(B) e. Started from zeros, that recursion is
wrong only by a short vector s in its first few equations, whose covariance is known. Integrating s out gives
the exact likelihood with no filter run over time. The mean and the variance are profiled out.
"""

from dataclasses import dataclass, replace
from math import comb

import torch
from torch import Tensor
from torch.nn.functional import pad

# Partial autocorrelations are tanh of a parameter within this limit, so at most 0.9999 in size.
_LIMIT = 5.0
# Of the central differences that give the gradient and the Hessian.
_SPACING = 1e-4
# A step is tried at each of these lengths at once.
_LENGTHS = (1.0, 0.4, 0.1, 0.01)
# A fall in minus twice the log-likelihood that no longer matters.
_TOLERANCE = 1e-8
_MAX_ITERATIONS = 200
# A curvature under this is flat, and must not send a step far off.
_FLAT = 1e-4


@dataclass(frozen=True)
class Arima:
    """Each tensor has a leading member axis. Histories are newest first."""

    differences: int
    ar: Tensor
    ma: Tensor
    #: The mean of the differenced series, which is the drift if d = 1, and its standard error.
    mean: Tensor
    mean_error: Tensor
    sigma: Tensor
    recent_values: Tensor
    recent_errors: Tensor
    converged: Tensor

    def forecast(self, steps: int) -> Tensor:
        """[member, step]."""
        forcing = self.mean * (1 - self.ar.sum(1))
        return self._run(self.recent_values, self.recent_errors, forcing, steps)

    def responses(self, steps: int) -> tuple[Tensor, Tensor]:
        """The effects [member, step] of a typical shock in the first step, and of an error in the mean."""
        still, calm = torch.zeros_like(self.recent_values), torch.zeros_like(self.recent_errors)
        shock = self.sigma[:, None]
        after = self._run(_pushed(still, shock), _pushed(calm, shock), 0 * self.mean, steps - 1)
        return torch.cat([shock, after], 1), self._run(
            still, calm, self.mean_error * (1 - self.ar.sum(1)), steps
        )

    def _run(self, values: Tensor, errors: Tensor, forcing: Tensor, steps: int) -> Tensor:
        polynomial = pad(-self.ar, (1, 0), value=1.0)
        for _ in range(self.differences):
            polynomial = pad(polynomial, (0, 1)) - pad(polynomial, (1, 0))
        future = values.new_empty(len(values), steps)
        for step in range(steps):
            future[:, step] = forcing - (polynomial[:, 1:] * values).sum(1) + (self.ma * errors).sum(1)
            values, errors = _pushed(values, future[:, step, None]), pad(errors, (1, 0))[:, :-1]
        return future


def _pushed(history: Tensor, newest: Tensor) -> Tensor:
    return torch.cat([newest, history], 1)[:, :-1]


def fit_arima(series: Tensor, length: Tensor, order: tuple[int, int, int], constant: bool) -> Arima:
    """For series [member, time], of which the first `length` [member] values count.

    A series too short for its coefficients keeps them at zero.
    """
    p, d, q = order
    series = pad(series, (0, max(0, d + p + q + 1 - series.shape[1])))
    count = (length - d).clamp(min=0)
    within = torch.arange(series.shape[1] - d, device=series.device) < count[:, None]
    differenced = sum((-1) ** k * comb(d, k) * series[:, d - k : series.shape[1] - k] for k in range(d + 1))
    likelihood = _Likelihood(differenced * within, within, p, constant)
    found, converged = _minimise(
        likelihood, series.new_zeros(len(series), p + q), count > p + q + constant + 1
    )
    fit = likelihood.profile(found[:, None])
    sigma = (fit.squares[:, 0] / (count - p - q - int(constant)).clamp(min=1)).sqrt()

    def newest(values: Tensor, end: Tensor, size: int) -> Tensor:
        return values.gather(1, (end[:, None] - 1 - torch.arange(size, device=end.device)).clamp(min=0))

    return Arima(
        d,
        fit.ar[:, 0],
        fit.ma[:, 0],
        fit.mean[:, 0],
        sigma * fit.mean_variance[:, 0].sqrt(),
        sigma,
        newest(series, length, p + d),
        newest(fit.errors[:, 0], count, q),
        converged,
    )


@dataclass(frozen=True)
class _Profile:
    """[member, point, ...] each."""

    ar: Tensor
    ma: Tensor
    mean: Tensor
    mean_variance: Tensor
    errors: Tensor
    squares: Tensor
    #: Minus twice the log-likelihood, less a constant.
    cost: Tensor


@dataclass(frozen=True)
class _Likelihood:
    differenced: Tensor
    within: Tensor
    p: int
    constant: bool

    def profile(self, points: Tensor) -> _Profile:
        """At parameters [member, point, p + q]."""
        ar, ma = _stationary(points[..., : self.p]), -_stationary(points[..., self.p :])
        size, reach = self.within.shape[1], max(ar.shape[2], ma.shape[2], 1)
        # Rows that go through the inverse filter: the series, the mean's column, and one for each entry of s.
        plain = torch.stack([self.differenced, self.within.to(points)], 1)[:, None].expand(
            -1, points.shape[1], -1, -1
        )
        rows = plain
        for lag in range(1, self.p + 1):
            rows = rows - ar[..., lag - 1, None, None] * pad(plain, (lag, 0))[..., :size]
        first = torch.eye(reach, size, dtype=points.dtype, device=points.device)
        rows = _undo_moving_average(torch.cat([rows, first.expand(*rows.shape[:2], -1, -1)], 2), ma)
        rows = rows * self.within[:, None, None]
        gram, covariance = rows @ rows.mT, _start_covariance(ar, ma, reach)
        inner = first[:, :reach] + covariance @ gram[..., 2:, 2:]
        start = torch.linalg.solve_ex(inner, covariance @ gram[..., 2:, :2]).result
        sums = gram[..., :2, :2] - gram[..., :2, 2:] @ start
        mean_variance = sums[..., 1, 1].reciprocal().where(sums[..., 1, 1] > 0, 0.0) * self.constant
        mean = sums[..., 0, 1] * mean_variance
        squares = (sums[..., 0, 0] - mean * sums[..., 0, 1]).clamp(min=0)
        errors = rows[..., :2, :] - start.mT @ rows[..., 2:, :]
        # A series that is fitted exactly would otherwise be judged by its rounding errors.
        exact = 1e-12 * self.differenced.square().sum(1, keepdim=True) + 1e-24
        cost = self.within.sum(1, keepdim=True) * squares.maximum(exact).log() + inner.slogdet().logabsdet
        errors = errors[..., 0, :] - mean[..., None] * errors[..., 1, :]
        return _Profile(ar, ma, mean, mean_variance, errors, squares, cost.nan_to_num(nan=torch.inf))


def _stationary(parameters: Tensor) -> Tensor:
    """The coefficients of the autoregression with these partial autocorrelations (Durbin and Levinson)."""
    coefficients = parameters[..., :0]
    for partial in parameters.tanh().unbind(-1):
        last = partial[..., None]
        coefficients = torch.cat([coefficients - last * coefficients.flip(-1), last], -1)
    return coefficients


def _undo_moving_average(rows: Tensor, ma: Tensor) -> Tensor:
    """rows / theta(B), for rows [..., row, time]. As 1 / theta(B) = theta(-B) / [theta(B) theta(-B)], and
    that product is a polynomial in B^2, each pass doubles the lag at which the rest begins."""
    size, lag, polynomial = rows.shape[-1], 1, pad(ma, (1, 0), value=1.0)
    while ma.shape[-1] and lag < size:
        given, product = rows, 0 * pad(polynomial, (0, ma.shape[-1]))
        for power, coefficient in enumerate(polynomial.unbind(-1)):
            mirrored = (-1) ** power * coefficient[..., None]
            product = product + mirrored * pad(polynomial, (power, ma.shape[-1] - power))
            if power:
                rows = rows + mirrored[..., None] * pad(given, (power * lag, 0))[..., :size]
        polynomial, lag = product[..., ::2], 2 * lag
    return rows


def _start_covariance(ar: Tensor, ma: Tensor, reach: int) -> Tensor:
    """Of s, in units of the shocks' variance. In Harvey's state form s' = T (s + R e), cut to its reach."""
    ar, ma = (pad(part, (0, reach - part.shape[-1])) for part in (ar, ma))
    identity = torch.eye(reach, dtype=ar.dtype, device=ar.device)
    transition, impact = pad(identity, (1, 0))[:, :-1] + ar[..., None] * identity[0], ar + ma
    paired = (
        (transition[..., :, None, :, None] * transition[..., None, :, None, :]).flatten(-4, -3).flatten(-2)
    )
    source = (impact[..., None] * impact[..., None, :]).flatten(-2)
    whole = torch.eye(reach**2, dtype=ar.dtype, device=ar.device)
    return torch.linalg.solve_ex(whole - paired, source[..., None]).result.view_as(transition)


def _minimise(likelihood: _Likelihood, point: Tensor, running: Tensor) -> tuple[Tensor, Tensor]:
    """The best parameters of the `running` members, and which members settled."""
    running = running & bool(point.shape[1])
    for _ in range(_MAX_ITERATIONS):
        if not running.any():
            break
        own = replace(
            likelihood, differenced=likelihood.differenced[running], within=likelihood.within[running]
        )
        point[running], fall = _improved(own, point[running])
        running = running.masked_scatter(running, fall > _TOLERANCE)
    return point, ~running


def _improved(likelihood: _Likelihood, point: Tensor) -> tuple[Tensor, Tensor]:
    """After one step of Newton's method on numerical derivatives, and the fall in cost."""
    size = point.shape[1]
    axes = _SPACING * torch.eye(size, dtype=point.dtype, device=point.device)
    pairs = (axes[:, None] + axes).flatten(0, 1)
    costs = likelihood.profile(point[:, None] + torch.cat([0 * axes[:1], axes, -axes, pairs, -pairs])).cost
    rises = (costs[:, 1:] - costs[:, :1]).nan_to_num(0, 0, 0)
    up, down, both_up, both_down = rises.split([size, size, size**2, size**2], 1)
    bend, gradient = up + down, (up - down) / (2 * _SPACING)
    hessian = ((both_up + both_down).view(-1, size, size) - bend[:, None] - bend[..., None]) / (
        2 * _SPACING**2
    )
    # A parameter that presses on its limit takes no part.
    loose = ~((point.abs() >= _LIMIT) & (point * gradient < 0))
    values, vectors = torch.linalg.eigh(hessian * loose[:, None] * loose[..., None])
    along = (vectors.mT @ (gradient * loose)[..., None]) / values.abs().clamp(min=_FLAT)[..., None]
    step = -(vectors @ along).mT
    step = step / step.abs().amax(2, keepdim=True).clamp(min=1)
    trials = (point[:, None] + point.new_tensor(_LENGTHS)[:, None] * step).clamp(-_LIMIT, _LIMIT)
    cost, best = likelihood.profile(trials).cost.min(1)
    fall = costs[:, 0] - cost
    return trials.take_along_dim(best[:, None, None], 1)[:, 0].where(fall[:, None] > 0, point), fall
