"""Cubic B-splines, and surfaces made of them in array form (Currie, Durbán and Eilers 2006)."""

from functools import cached_property

import torch
from torch import Tensor

from mortnet.errors import MortnetError
from mortnet.nn.differences import difference_penalty

#: A cubic B-spline overlaps this many of its neighbours on each side.
DEGREE = 3


def cubic_bspline(offset: Tensor) -> tuple[Tensor, Tensor]:
    """Return the value and the slope of one basis function, at this many knots from its centre."""
    outer = (2 - offset.abs()).clamp(min=0)
    inner = (1 - offset.abs()).clamp(min=0)
    return (outer**3 - 4 * inner**3) / 6, offset.sign() * (2 * inner**2 - outer**2 / 2)


class BSplineBasis:
    """Cubic B-splines on equally spaced knots, from the first of some points to the last.

    Calling the basis gives the matrix B [..., point, function], so that `B @ coefficients` is a smooth curve.
    Beyond the knots each curve goes on as a straight line. The basis holds no tensor, so it suits any device.

    Args:
        points: Ages or years [point], in rising order. A single point gets one constant function.
        spacing: The years between knots. There is a segment for each whole `spacing` of years, but always
            fewer segments than points.

    Example:
        >>> ages = torch.arange(60.0, 90.0)
        >>> basis = BSplineBasis(ages, spacing=10)
        >>> basis(ages).shape
        torch.Size([30, 6])
    """

    def __init__(self, points: Tensor, spacing: float = 5) -> None:
        places = points.tolist() if points.ndim == 1 else []
        if not places or places != sorted(set(places)):
            raise MortnetError("a B-spline basis needs a list of points in rising order")
        if not spacing > 0:
            raise MortnetError(f"the spacing of the knots must be positive, not {spacing}")
        self.first = places[0]
        self.span = places[-1] - places[0]
        self.segments = min(max(1, int((self.span + 1) / spacing)), len(places) - 1)
        #: The number of basis functions.
        self.size = self.segments + DEGREE if self.segments else 1

    def __call__(self, points: Tensor) -> Tensor:
        """Return the functions' values [..., point, function] at any points [..., point]."""
        return self.with_slopes(points)[0]

    def with_slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the functions' values and their slopes per year, both [..., point, function]."""
        if not self.segments:
            ones = torch.ones_like(points)[..., None]
            return ones, 0 * ones
        place = self.in_segments(points)[..., None]
        inside = place.clamp(0, self.segments)
        centres = torch.arange(-1, self.segments + 2, dtype=place.dtype, device=place.device)
        values, slopes = cubic_bspline(inside - centres)
        return values + slopes * (place - inside), slopes * self.segments / self.span

    def in_segments(self, points: Tensor) -> Tensor:
        """Return how many segments each point lies beyond the first knot."""
        return (points - self.first) * self.segments / self.span


class GLAM:
    """The products of a generalised linear array model, whose design matrix is X = kron(left, right).

        X a = left A right'        X' y = left' Y right        X' diag(w) X = G(left)' W G(right)

    G multiplies each pair of a basis's columns. The Kronecker product is never formed. Calling the object
    gives the first product.

    Args:
        left: The basis over age [age, row].
        right: The basis over time [year, column].
        pairs: The pairs [2, pair] of rows, and those of columns, that `gram_entries` gives. By default all.

    Example:
        >>> ages, years = torch.arange(60.0, 90.0), torch.arange(2000.0, 2020.0)
        >>> design = GLAM(BSplineBasis(ages)(ages), BSplineBasis(years)(years))
        >>> surface = design(torch.ones(9, 7))
        >>> surface.shape, design.transposed(surface).shape, design.gram(surface).shape
        (torch.Size([30, 20]), torch.Size([9, 7]), torch.Size([63, 63]))
    """

    def __init__(self, left: Tensor, right: Tensor, pairs: tuple[Tensor, Tensor] | None = None) -> None:
        self.left = left
        self.right = right
        self._pairs = pairs

    def __call__(self, coefficients: Tensor) -> Tensor:
        """Return the surface [..., age, year] of the coefficients [..., row, column]."""
        return self.left @ coefficients @ self.right.mT

    def transposed(self, cells: Tensor) -> Tensor:
        """Return X' times the cells [..., age, year], as a table [..., row, column]."""
        return self.left.mT @ (cells @ self.right)

    def gram(self, weight: Tensor) -> Tensor:
        """Return X' diag(weight) X as a square matrix, whose coefficients are flattened row by row."""
        rows = self.left.shape[-1]
        columns = self.right.shape[-1]
        entries = GLAM(self.left, self.right).gram_entries(weight)
        blocks = entries.unflatten(-1, (columns, columns)).unflatten(-3, (rows, rows))
        return blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)

    def gram_entries(self, weight: Tensor | None = None) -> Tensor:
        """Return the entries [..., pair of rows, pair of columns] of X' diag(weight) X, or else of X' X.

        B-splines overlap only their neighbours, so a banded solver needs few of the pairs.
        """
        left, right = self._row_tensors
        if weight is None:
            return left.sum(-2)[..., None] * right.sum(-2)[..., None, :]
        return left.mT @ (weight @ right)

    @cached_property
    def _row_tensors(self) -> list[Tensor]:
        bases = (self.left, self.right)
        if self._pairs is None:
            return [(basis[..., None] * basis[..., None, :]).flatten(-2) for basis in bases]
        return [basis[..., pairs].prod(-2) for basis, pairs in zip(bases, self._pairs, strict=True)]


class SplineSurface(torch.nn.Module):
    """A P-spline surface over age and time, B_age A B_year', whose parameter is the table A of coefficients.

    Beyond the last of its years the surface goes on with its last slope over time.

    Args:
        start: The values [..., age, year] near which the surface starts. Each leading index gets a surface.
        ages: The ages [age].
        years: The years [year] that the knots span.
        spacing_age: The years between knots over age.
        spacing_year: The years between knots over time.

    Example:
        >>> ages, years = torch.arange(60.0, 90.0), torch.arange(2000.0, 2020.0)
        >>> surface = SplineSurface(torch.zeros(2, 30, 20), ages, years)
        >>> surface(torch.arange(2000.0, 2030.0)).shape
        torch.Size([2, 30, 30])
        >>> surface.penalty(lambda_age=1, lambda_year=100).item()
        0.0
    """

    age_basis: Tensor

    def __init__(
        self, start: Tensor, ages: Tensor, years: Tensor, spacing_age: float = 5, spacing_year: float = 5
    ) -> None:
        super().__init__()
        self.register_buffer("age_basis", BSplineBasis(ages, spacing_age)(ages.to(start)))
        self.year_basis = BSplineBasis(years, spacing_year)
        if start.shape[-2:] != (len(ages), len(years)):
            raise MortnetError(
                f"a surface of {len(ages)} ages and {len(years)} years cannot start from {list(start.shape)}"
            )
        design = self.design(years)
        # Each coefficient starts as the mean of the values under its function. One that meets no value, in a
        # wide age group, starts as the mean of them all.
        mean = start.detach().mean((-2, -1), keepdim=True)
        mass = design.transposed(torch.ones_like(start))
        local = design.transposed(start.detach() - mean) / mass.where(mass > 0, 1.0)
        self.coefficients = torch.nn.Parameter(mean + local)

    def design(self, years: Tensor) -> GLAM:
        """Return the products with the design matrix of these years."""
        return GLAM(self.age_basis, self.year_basis(years.to(self.age_basis)))

    def forward(self, years: Tensor) -> Tensor:
        """Return the surface [..., age, year] in past or future `years` [year]."""
        return self.design(years)(self.coefficients)

    def penalty(self, lambda_age: Tensor | float, lambda_year: Tensor | float) -> Tensor:
        """Return `lambda_age |D A|^2 + lambda_year |A D'|^2`, where D takes second differences."""
        over_age = difference_penalty(self.coefficients, lambda_age, dim=-2)
        return over_age + difference_penalty(self.coefficients, lambda_year, dim=-1)
