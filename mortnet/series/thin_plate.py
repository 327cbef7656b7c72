"""Thin-plate regression splines on equally spaced points (Wood 2003), smoothed by GCV.

    f(x) = a + b x + sum_i c_i |x - x_i|^3,     sum_i c_i = sum_i c_i x_i = 0,

with c confined to the leading eigenvectors of the matrix |x_i - x_j|^3. The two conditions make f a
straight line beyond the data. One change of basis serves every series of a given length, after which a
smoothing parameter only shrinks coordinates.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mortnet.nn.implicit import minimiser

#: The size of the basis is the default of R's mgcv, which the ADAPT paper uses.
BASIS_SIZE = 10

# The search for log lambda reaches this far beyond the values that shrink any coordinate by half.
_MARGIN = 16.0
_GRID_POINTS = 65
# Each round narrows the search by a factor of 32, so three place log lambda to within 0.001.
_ROUNDS = 3


def spline_end(series: Tensor) -> tuple[Tensor, Tensor]:
    """Return the spline's value and slope at the end of each series [..., time] of three or more points."""
    size = series.shape[-1]
    x = torch.arange(size + 1, dtype=series.dtype, device=series.device) / size
    radial = (x[:, None] - x[:size]).abs() ** 3
    line = torch.stack([torch.ones_like(x), x], 1)
    fit_line = line @ torch.linalg.pinv(line[:size])

    # One degree of freedom is always left over, as GCV is 0/0 for a spline that interpolates.
    values, vectors = torch.linalg.eigh(radial[:size])
    leading = vectors[:, values.abs().argsort(descending=True)[: min(BASIS_SIZE, size - 1)]]
    allowed = leading @ torch.linalg.qr(leading.T @ line[:size], mode="complete").Q[:, 2:]
    fitted = series @ fit_line[-2:].T
    if allowed.shape[1]:
        curves = radial @ allowed
        root = torch.linalg.cholesky(allowed.T @ curves[:size])
        curves = torch.linalg.solve_triangular(
            root.T, curves - fit_line @ curves[:size], upper=True, left=False
        )
        basis, singular, rotation = torch.linalg.svd(curves[:size], full_matrices=False)
        coordinates = series @ basis
        rest = series - series @ fit_line[:size].T - coordinates @ basis.T
        kept = _shrinkage(coordinates, rest.square().sum(-1), singular.square(), size)
        fitted = fitted + (kept * coordinates) @ (curves[-2:] @ rotation.T / singular).T
    return fitted[..., 0], fitted[..., 1] - fitted[..., 0]


def _shrinkage(coordinates: Tensor, rest: Tensor, strength: Tensor, size: int) -> Tensor:
    """Return the share of each coordinate that is kept at the lambda which minimises RSS / (n - edf)^2."""
    log_strength = strength.log()

    def score(log_lambda: Tensor) -> Tensor:
        lost = torch.sigmoid(log_lambda[..., None] - log_strength)
        squares = rest[..., None] + (lost * coordinates[..., None, :]).square().sum(-1)
        return squares / (size - 2 - len(strength) + lost.sum(-1)).square()

    middle = (log_strength.max() + log_strength.min()) / 2
    reach = (log_strength.max() - log_strength.min()) / 2 + _MARGIN
    centre = middle.expand(*rest.shape, 1)
    half_width = reach
    grid = torch.linspace(-1, 1, _GRID_POINTS, dtype=rest.dtype, device=rest.device)
    for _ in range(_ROUNDS):
        log_lambda = centre + half_width * grid
        with torch.no_grad():
            centre = log_lambda.gather(-1, score(log_lambda).argmin(-1, keepdim=True))
        half_width = half_width * 2 / (_GRID_POINTS - 1)
    if coordinates.requires_grad:
        centre = _with_gradient(score, centre, (centre - middle).abs() < reach)
    return torch.sigmoid(log_strength - centre)


def _with_gradient(score: Callable[[Tensor], Tensor], best: Tensor, is_inside: Tensor) -> Tensor:
    """Return the best log lambda [..., 1] with its gradient. One at the end of the search stays there."""
    point = best.clone().requires_grad_()
    (slope,) = torch.autograd.grad(score(point).sum(), point, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), point)
    inverse = curvature.reciprocal().where(is_inside & (curvature > 0), 0.0)
    return minimiser(lambda point: score(point).sum(), [best], lambda cotangent: [inverse * cotangent])[0]
