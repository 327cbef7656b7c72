"""Bases in which a penalty on differences is a sum of squared coefficients.

With D the matrix of differences, a curve is D+ u plus a polynomial that D does not see, where D+ is the
pseudo-inverse, and its penalty is |u|^2. The columns of D+ are orthogonal to those polynomials. So the
constraints on kappa and gamma are met by leaving the polynomials out. A very large penalty also costs no
precision in the polynomials that remain, since their coefficients are not penalised.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.nn.differences import difference_matrix


@dataclass(frozen=True)
class Basis:
    columns: Tensor  # [window, point, coefficient]
    #: The number of leading coefficients that are penalised.
    penalised: int


def _split(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pseudo-inverse of independent rows, and a basis of their null space."""
    if not (count := len(rows)):
        return rows.T, rows.new_ones(rows.shape[1]).diag()
    orthogonal, triangle = torch.linalg.qr(rows.T, mode="complete")
    pseudo_inverse = torch.linalg.solve_triangular(triangle[:count], orthogonal[:, :count].T, upper=True).T
    return pseudo_inverse, orthogonal[:, count:]


def age_basis(points: Tensor, smoothed: int, windows: int) -> Basis:
    """Return a basis for any curve over age, with the first `smoothed` ages' third differences penalised."""
    rows = pad(difference_matrix(points[:smoothed], 3), (0, len(points) - smoothed))
    return Basis(torch.cat(_split(rows), 1).expand(windows, -1, -1), len(rows))


def index_basis(lengths: Sequence[int], step: int, order: int, like: Tensor) -> Basis:
    """Return a basis for indices of these lengths that have no polynomial part below that order.

    Shorter indices are padded at their start, so that all end together.
    """
    longest = max(lengths)
    by_length = {}
    for length in set(lengths):
        points = step * torch.arange(length, dtype=like.dtype, device=like.device)
        columns = _split(difference_matrix(points, order))[0]
        short = longest - length
        by_length[length] = pad(columns, (0, max(0, longest - order) - columns.shape[1], short, 0))
    columns = torch.stack([by_length[length] for length in lengths])
    return Basis(columns, columns.shape[2])
