"""Cubic B-splines on equally spaced knots, with their slopes and their difference penalty (Camarda 2019)."""

from dataclasses import dataclass

import torch
from torch import Tensor

#: A cubic B-spline overlaps this many of its neighbours on each side.
DEGREE = 3


@dataclass(frozen=True)
class Basis:
    """The basis functions along one axis."""

    #: The functions' values and slopes [point, function]. A slope is per unit of the points.
    values: Tensor
    slopes: Tensor
    #: The differences [difference, function] that the smoothness penalty squares.
    differences: Tensor
    #: The positions of as many points as the functions can interpolate, evenly spread.
    nodes: Tensor

    @property
    def size(self) -> int:
        return self.values.shape[1]


def cubic_bspline(offset: Tensor) -> tuple[Tensor, Tensor]:
    """Return the value and the slope of one basis function, at this many knots from its centre."""
    outer = (2 - offset.abs()).clamp(min=0)
    inner = (1 - offset.abs()).clamp(min=0)
    return (outer**3 - 4 * inner**3) / 6, offset.sign() * (2 * inner**2 - outer**2 / 2)


def spline_basis(points: Tensor, spacing: float) -> Basis:
    """Return a basis from the first point to the last, with a segment for each whole `spacing` of years.

    There are fewer segments than points.
    """
    if len(points) == 1:
        one = points.new_ones(1, 1)
        return Basis(one, 0 * one, one[:0], one[0].long() - 1)
    span = float(points[-1] - points[0])
    segments = max(1, min(int((span + 1) / spacing), len(points) - 1))
    place = (points - points[0]) * segments / span
    centres = torch.arange(-1, segments + 2, dtype=points.dtype, device=points.device)
    values, slopes = cubic_bspline(place[:, None] - centres)
    slopes = slopes * segments / span
    # Interpolation at the knots and halfway along the two outer segments is well conditioned at any size.
    targets = torch.cat([centres[1:-1], points.new_tensor([0.5, segments - 0.5])])
    nodes = (place[:, None] - targets).abs().argmin(0).unique()
    return Basis(values, slopes, centres.new_ones(len(centres)).diag().diff(n=2, dim=0), nodes)


def with_infant(older: Basis, *, tied: bool) -> Basis:
    """Extend a basis by a first point with a function of its own, whose slope is the step to the second.

    If `tied`, the penalty keeps what is left of its first row without that function, as Camarda's does.
    """
    values = torch.block_diag(older.values.new_ones(1, 1), older.values)
    slopes = torch.cat([values[1:2] - values[:1], torch.nn.functional.pad(older.slopes, (1, 0))])
    differences = values.new_ones(values.shape[1]).diag().diff(n=2, dim=0)
    differences[:1, 0] = 0
    nodes = torch.cat([older.nodes.new_zeros(1), older.nodes + 1])
    return Basis(values, slopes, differences if tied else differences[1:], nodes)
