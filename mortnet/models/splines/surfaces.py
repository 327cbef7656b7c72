"""Two-dimensional Poisson P-splines in array form (Currie, Durbán and Eilers 2006), with Camarda's bounds.

With log rates B_age A B_year', the loss of a table of coefficients A is half of

    deviance + lambda_age |D_age A|^2 + lambda_year |A D_year'|^2 + kappa |slopes beyond their bounds|^2

Every product with the design matrix B_year (x) B_age is two products with its factors.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from mortnet.kernels.likelihood import Counts
from mortnet.models.splines.banded import Band, Factored
from mortnet.models.splines.basis import Basis
from mortnet.nn.splines import DEGREE, GLAM


class Design:
    """The bases of a table of ages by years."""

    def __init__(self, age: Basis, year: Basis, shares: Tensor | None = None) -> None:
        """Make the maps.

        If `shares` [layer, age, year] are given, the total is the layers' weighted mean and not their sum.
        """
        self.age = age
        self.year = year
        #: The logs of the shares in every cell, and at the nodes.
        self.log_share: Tensor | float = 0.0
        self.node_share: Tensor | float = 0.0
        if shares is not None:
            # A plain log would give a share of zero a gradient of NaN.
            self.log_share = shares.where(shares > 0, 1.0).log().where(shares > 0, -torch.inf)
            self.node_share = self.at_nodes(self.log_share)
        self.band = Band(age.size, year.size, DEGREE, age.values.device)
        product = partial(GLAM, pairs=(self.band.row_pairs, self.band.column_pairs))
        #: The maps from the coefficients to the log rates, their slopes over age and over time, and the
        #: differences.
        self.level = product(age.values, year.values)
        self.slopes = product(age.slopes, year.values), product(age.values, year.slopes)
        by_age, by_year = (basis.values.new_ones(basis.size).diag() for basis in (age, year))
        self.differences = product(age.differences, by_year), product(by_age, year.differences)
        self.roughness = torch.stack([term.gram_entries() for term in self.differences])
        #: The map to the log rates at the nodes.
        self.nodes = product(age.values[age.nodes], year.values[year.nodes])

    def at_nodes(self, cells: Tensor) -> Tensor:
        """Return the values at the nodes, from a table [..., age, year] that may have more years."""
        return cells[..., self.age.nodes, :][..., self.year.nodes]

    @cached_property
    def interpolation(self) -> tuple[Tensor, Tensor]:
        """The factors that give the smallest coefficients with given values at the nodes."""
        return torch.linalg.pinv(self.nodes.left), torch.linalg.pinv(self.nodes.right)


@dataclass(frozen=True)
class Bounds:
    """Bounds on the slopes of the log rates. A slope is penalised for going beyond them."""

    #: The lower and upper bounds of the slopes: [member, layer, over age and time, lower and upper, age].
    ends: Tensor
    #: The penalty [member, 1, 1, year], which is kappa in the years in which the bounds apply and else zero.
    kappa: Tensor


@dataclass(frozen=True)
class Surfaces:
    """A batch of P-spline losses, each a sum over its layers.

    Coefficients are [member, layer, row, column].
    """

    design: Design
    #: The counts [member, layer, age, year], with weights of 0 or 1.
    counts: Counts
    #: The lambdas over age and over time: [member, layer, 2].
    smoothing: Tensor
    bounds: Bounds | None = None

    def take(self, members: Tensor | slice) -> Self:
        bounds = self.bounds and Bounds(self.bounds.ends[members], self.bounds.kappa[members])
        return replace(
            self, counts=self.counts.take(members), smoothing=self.smoothing[members], bounds=bounds
        )

    def apart(self) -> "Surfaces":
        """Return the same losses with each layer as a member of its own."""
        counts = self.counts
        bounds = self.bounds
        deaths, exposure, weight, smoothing = (
            part.flatten(0, 1)[:, None]
            for part in (counts.deaths, counts.exposure, counts.weight, self.smoothing)
        )
        if bounds:
            layers = bounds.ends.shape[1]
            bounds = Bounds(bounds.ends.flatten(0, 1)[:, None], bounds.kappa.repeat_interleave(layers, 0))
        return Surfaces(self.design, Counts(deaths, exposure, weight, binomial=False), smoothing, bounds)

    def roughness(self) -> Tensor:
        """Return the banded entries of the smoothness penalty's matrix."""
        return torch.tensordot(self.smoothing, self.design.roughness, 1)

    def near(self, log_rate: Tensor, weight: Tensor) -> Tensor:
        """Return the coefficients of the penalised least-squares fit to a table."""
        level = self.design.level
        factored = Factored(self.design.band, level.gram_entries(weight) + self.roughness())
        return factored.solve(level.transposed(weight * log_rate)[..., None])[..., 0]


class Expansion:
    """The loss and its derivatives around given coefficients."""

    def __init__(self, surfaces: Surfaces, coefficients: Tensor) -> None:
        self._surfaces = surfaces
        design = surfaces.design
        counts = surfaces.counts
        # A cell without weight may have any rate, even one that overflows.
        self._link = design.level(coefficients) * counts.weight
        self.expected = counts.expected(self._link)
        #: Each penalty's map, its weight, the map's values, and any bounds within which those values are
        #: free.
        self._penalties: list[tuple[GLAM, Tensor, Tensor, tuple[Tensor, ...]]] = [
            (term, weight[..., None, None], term(coefficients), ())
            for term, weight in zip(design.differences, surfaces.smoothing.unbind(-1), strict=True)
        ]
        if bounds := surfaces.bounds:
            self._penalties += [
                (term, bounds.kappa, term(coefficients), ends[..., None].unbind(-3))
                for term, ends in zip(design.slopes, bounds.ends.unbind(-3), strict=True)
            ]
        self._excess = [_beyond(values, ends) for _, _, values, ends in self._penalties]

    def deviance(self) -> Tensor:
        """Return the deviance [member, layer]."""
        return self._surfaces.counts.deviance(self._link, self.expected).sum((-2, -1))

    def loss(self) -> Tensor:
        """Return the loss [member]."""
        total = self.deviance()
        for (_, weight, _, _), excess in zip(self._penalties, self._excess, strict=True):
            total = total + (weight * excess.square()).sum((-2, -1))
        return total.sum(1) / 2

    def gradient(self) -> Tensor:
        """Return the gradient of the loss in the coefficients."""
        gradient = self._surfaces.design.level.transposed(self.expected - self._surfaces.counts.deaths)
        for (term, weight, _, _), excess in zip(self._penalties, self._excess, strict=True):
            gradient = gradient + term.transposed(weight * excess)
        return gradient

    def hessian(self) -> Tensor:
        """Return the banded entries of each layer's Hessian."""
        hessian = self._surfaces.design.level.gram_entries(self.expected) + self._surfaces.roughness()
        for (term, weight, _, ends), excess in zip(self._penalties, self._excess, strict=True):
            if ends:
                hessian = hessian + term.gram_entries(weight * (excess != 0))
        return hessian

    def slack_precision(self, dispersion: Tensor) -> Tensor:
        """Return what the bounds add to the Hessian's entries through the slopes that lie within them.

        Such a slope is taken as uniform between its bounds, with one draw for each coefficient's worth of
        cells. The precision is multiplied by the `dispersion` [member, layer], which must not widen that
        distribution, and is at most kappa.
        """
        cells = max(1, self.expected[0, 0].numel() / len(self._surfaces.design.band.place))
        total = torch.zeros_like(self._surfaces.roughness())
        for (term, kappa, _, ends), excess in zip(self._penalties, self._excess, strict=True):
            if ends:
                precision = dispersion[..., None, None] * 12 / (cells * (ends[1] - ends[0]).square())
                total = total + term.gram_entries(precision.minimum(kappa) * (excess == 0))
        return total

    def change(self, step: Tensor) -> Tensor:
        """Return a step's change [member] in the loss, without the rounding of a difference of losses."""
        counts = self._surfaces.counts
        moved = self._surfaces.design.level(step) * counts.weight
        total = 2 * (self.expected * moved.expm1() - counts.deaths * moved).sum((-2, -1))
        for (term, weight, values, ends), before in zip(self._penalties, self._excess, strict=True):
            difference = _beyond(values + term(step), ends) - before if ends else term(step)
            total = total + (weight * difference * (2 * before + difference)).sum((-2, -1))
        return total.sum(1) / 2


def _beyond(values: Tensor, ends: tuple[Tensor, ...]) -> Tensor:
    """Return how far the values lie beyond their bounds, or the values themselves if there are none."""
    # One clamp between two equal bounds would pass a gradient to neither.
    return values - values.clamp(min=ends[0]).clamp_max(ends[1]) if ends else values
