"""Banded symmetric matrices over a table of coefficients, each coupled only to its near neighbours.

Cut into strips along its longer side, the table gives a block tridiagonal matrix, whose Cholesky factor
takes time linear in that side.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

# Raising the diagonal by this share outweighs the rounding that could make it fail to factor.
_JITTER = 1e-14


class Band:
    """The sparsity pattern. Its entries form an array [pair of rows, pair of columns] of the table.

    A pair has no order: coefficient (i, s) meets (j, t) as (i, t) meets (j, s).
    """

    def __init__(self, rows: int, columns: int, bandwidth: int, device: torch.device) -> None:
        self.shape = (rows, columns)
        self.by_rows = rows >= columns
        row, column = (torch.arange(size, device=device) for size in self.shape)
        #: The pairs of rows and of columns that are within the bandwidth, each [2, pair].
        self.row_pairs, self.column_pairs = (
            (index - index[:, None] <= bandwidth).triu().nonzero().T for index in (row, column)
        )
        self.width = bandwidth * min(self.shape)
        self.strips = -(-max(self.shape) // bandwidth)
        place = row[:, None] * columns + column if self.by_rows else row[:, None] + column * rows
        #: Where each coefficient stands among the strips, the last of which may be padded.
        self.place = place.flatten()
        corners = place[self.row_pairs][..., self.column_pairs].permute(0, 2, 1, 3).flatten(2)
        one = corners[0].minimum(corners[1].flip(0))
        other = corners[0].maximum(corners[1].flip(0))
        #: Each entry's two positions [2, entry] in the upper blocks [strip, width, 2 width]. They may be
        #: equal.
        self.entry = one * 2 * self.width + other - one // self.width * self.width
        #: How often each entry stands in the whole matrix: [entry].
        self.copies = (
            (1 + self.row_pairs.diff(dim=0).sign().T).mul(1 + self.column_pairs.diff(dim=0).sign()).flatten()
        )

    def to_strips(self, tables: Tensor) -> Tensor:
        """Rearrange tables [..., row, column, k] as strips [..., strip, width, k]."""
        flat = tables.new_zeros(*tables.shape[:-3], self.strips * self.width, tables.shape[-1])
        return flat.index_copy_(-2, self.place, tables.flatten(-3, -2)).unflatten(-2, (self.strips, -1))

    def to_tables(self, strips: Tensor) -> Tensor:
        return strips.flatten(-3, -2).index_select(-2, self.place).unflatten(-2, self.shape)


class Factored:
    """The Cholesky factors H = L L' of a batch of banded matrices.

    The matrices are given by their entries [..., pair of rows, pair of columns].
    """

    def __init__(self, band: Band, entries: Tensor) -> None:
        self.band = band
        width = band.width
        blocks = entries.new_zeros(*entries.shape[:-2], band.strips * width * 2 * width)
        for places in band.entry:
            blocks.index_copy_(-1, places, entries.flatten(-2))
        blocks = blocks.unflatten(-1, (-1, width, 2 * width))
        diagonal = blocks.diagonal(dim1=-2, dim2=-1).mul_(1 + _JITTER)
        diagonal[..., -1, len(band.place) - (band.strips - 1) * width :] = 1
        #: Each strip's diagonal block of L, and its block of L' with the next strip.
        self._strips: list[tuple[Tensor, Tensor]] = []
        failures = []
        for block in blocks.unbind(-3):
            pivot, above = block.split(width, -1)
            if self._strips:
                pivot = pivot - self._strips[-1][1].mT @ self._strips[-1][1]
            # Only the lower triangle is read.
            root, failure = cholesky_ex(pivot.mT)
            self._strips.append((root, solve_triangular(root, above, upper=False)))
            failures.append(failure)
        #: Whether each matrix [...] is positive definite. Where it is not, no result means anything.
        self.definite = ~torch.stack(failures).bool().any(0)

    def solve(self, right: Tensor) -> Tensor:
        """Return H^-1 times k right-hand sides [..., row, column, k]."""
        parts = list(self.band.to_strips(right).unbind(-3))
        for i, (root, beside) in enumerate(self._strips):
            parts[i] = solve_triangular(root, parts[i], upper=False)
            if i + 1 < len(parts):
                parts[i + 1] = parts[i + 1] - beside.mT @ parts[i]
        return self._back(parts)

    def correlated(self, noise: Tensor) -> Tensor:
        """Turn standard normal draws [..., row, column, k] into draws with the covariance H^-1."""
        return self._back(list(self.band.to_strips(noise).unbind(-3)))

    def _back(self, parts: list[Tensor]) -> Tensor:
        """Solve with L' by back substitution."""
        for i, (root, beside) in reversed(list(enumerate(self._strips))):
            rest = parts[i] - beside @ parts[i + 1] if i + 1 < len(parts) else parts[i]
            parts[i] = solve_triangular(root.mT, rest, upper=True)
        return self.band.to_tables(torch.stack(parts, -3))

    def _inverse_rows(self, strips: int, members: tuple[int, ...] = ()) -> Iterator[Tensor]:
        """Yield each strip's rows of H^-1, from the last strip up.

        The rows run from the diagonal across `strips` strips at most. Each strip needs only the rows of the
        next (Takahashi, Fagan and Chen 1973).
        """
        width = self.band.width
        rows = torch.zeros_like(self._strips[-1][0][members])
        for root, beside in reversed(self._strips):
            unit = root.new_ones(width).diag()
            root_inverse = solve_triangular(root[members].mT, unit, upper=True)
            ratio = root_inverse @ beside[members]
            later = -ratio @ rows[..., : (strips - 1) * width]
            rows = torch.cat([root_inverse @ root_inverse.mT - later[..., :width] @ ratio.mT, later], -1)
            yield rows

    def trace(self, entries: Tensor) -> Tensor:
        """Return the trace [...] of H^-1 times another matrix of the same band."""
        blocks = torch.stack(list(self._inverse_rows(2))[::-1], -3).flatten(-3)
        one, other = (blocks.index_select(-1, places) for places in self.band.entry)
        return ((one + other) * self.band.copies * entries.flatten(-2)).sum(-1) / 2

    def covariance(self, member: tuple[int, ...], left: Tensor, right: Tensor) -> Tensor:
        """Return the covariance [row, column, row, column] of the table `left` A `right`'.

        A holds one member's coefficients, whose covariance is H^-1.
        """
        band = self.band
        size = len(self.band.place)
        half = left.new_zeros(size, size)
        starts = range((band.strips - 1) * band.width, -1, -band.width)
        for start, rows in zip(starts, self._inverse_rows(band.strips + 1, member), strict=True):
            rows = rows[: size - start, : size - start]
            own = slice(start, start + len(rows))
            half[own, start:] = rows
            half[own, own] /= 2
        outer, inner = (left, right) if band.by_rows else (right, left)
        for _ in range(2):
            half = (outer @ half.reshape(outer.shape[1], -1)).view(len(outer), inner.shape[1], -1)
            half = (inner @ half).flatten(0, 1).T
        whole = (half + half.T).view(2 * (len(outer), len(inner)))
        return whole if band.by_rows else whole.permute(1, 0, 3, 2)
