"""The surfaces that minimise their losses, as differentiable functions of the counts, lambdas and bounds.

The solver's Newton matrix is the Jacobian of the conditions that hold at the minimum. A slope that is beyond
its bound stays beyond it, and one within its bounds stays within them.
"""

from functools import cache

import torch
from torch import Tensor

from mortnet.core.model import no_gradient
from mortnet.models.splines.banded import Factored
from mortnet.models.splines.sum_constraint import Bordered, constraint_terms
from mortnet.models.splines.surfaces import Expansion, Surfaces
from mortnet.nn.implicit import root

_NO_MINIMUM = "its surface is not at a strict minimum"


def free_minimum(surfaces: Surfaces, coefficients: Tensor, model: str) -> Tensor:
    """Return the coefficients [member, layer, row, column] at which each layer's loss is least."""

    @cache
    def newton_matrix() -> Factored:
        return Factored(surfaces.design.band, Expansion(surfaces, coefficients).hessian())

    @torch.no_grad()
    def solve(cotangent: Tensor) -> list[Tensor]:
        if not newton_matrix().definite.all():
            raise no_gradient(model, _NO_MINIMUM)
        return [newton_matrix().solve(cotangent[..., None])[..., 0]]

    return root(lambda point: [Expansion(surfaces, point).gradient()], [coefficients], solve)[0]


def coherent_minimum(surfaces: Surfaces, coefficients: Tensor, multipliers: Tensor, model: str) -> Tensor:
    """Return the coefficients at which the layers' loss is least under the sum constraint.

    The `multipliers` [member, age, year] are those of that minimum, at the nodes.
    """
    design = surfaces.design

    def conditions(point: Tensor, node_multipliers: Tensor) -> list[Tensor]:
        """Return the gradient of the Lagrangian, and the constraint."""
        terms = constraint_terms(design, point)
        force = design.nodes.transposed(terms * node_multipliers[:, None])
        return [Expansion(surfaces, point).gradient() + force, terms.sum(1)]

    @cache
    def newton_matrix() -> Bordered:
        return Bordered(design, coefficients, Expansion(surfaces, coefficients).hessian(), multipliers)

    # The multipliers are not returned, so their cotangent is zero.
    @torch.no_grad()
    def solve(cotangent: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        if (solution := newton_matrix().solve_exactly(cotangent)) is None:
            raise no_gradient(model, _NO_MINIMUM)
        return solution

    return root(conditions, [coefficients, multipliers], solve)[0]
