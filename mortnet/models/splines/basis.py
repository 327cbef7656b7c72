"""A spline model's basis along one axis, with its slopes, its penalty and its nodes (Camarda 2019)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.nn.differences import difference_matrix
from mortnet.nn.splines import BSplineBasis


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


def spline_basis(points: Tensor, spacing: float) -> Basis:
    """Return a basis from the first point to the last, with a segment for each whole `spacing` of years."""
    splines = BSplineBasis(points, spacing)
    values, slopes = splines.with_slopes(points)
    return Basis(values, slopes, _second_differences(values), _nodes(splines, points))


def with_infant(older: Basis, *, tied: bool) -> Basis:
    """Extend a basis by a first point with a function of its own, whose slope is the step to the second.

    If `tied`, the penalty keeps what is left of its first row without that function, as Camarda's does.
    """
    values = torch.block_diag(older.values.new_ones(1, 1), older.values)
    slopes = torch.cat([values[1:2] - values[:1], torch.nn.functional.pad(older.slopes, (1, 0))])
    differences = _second_differences(values)
    differences[:1, 0] = 0
    nodes = torch.cat([older.nodes.new_zeros(1), older.nodes + 1])
    return Basis(values, slopes, differences if tied else differences[1:], nodes)


def _second_differences(values: Tensor) -> Tensor:
    """Return the matrix of second differences for the coefficients of a basis [point, function]."""
    return difference_matrix(torch.arange(values.shape[1], dtype=values.dtype, device=values.device), 2)


def _nodes(splines: BSplineBasis, points: Tensor) -> Tensor:
    """Return the positions of the points nearest to the knots and to the middles of the outer segments.

    Interpolation at those points is well conditioned at any size.
    """
    if not (segments := splines.segments):
        return points.new_zeros(1, dtype=torch.long)
    targets = points.new_tensor([*range(segments + 1), 0.5, segments - 0.5])
    return (splines.in_segments(points)[:, None] - targets).abs().argmin(0).unique()
