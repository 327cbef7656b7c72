"""The constraint that the last layer's rates are the sum of the others' (Camarda and Durbán 2023).

At each node of the design it reads log sum_c exp(eta_c) - eta_total = 0: the paper's constraint over the
total's rate. Its Jacobian J is, layer by layer, the nodes' basis times the cause's share, or times -1.
Across populations, each exp(eta_c) is weighted by its share of the exposure.
"""

import torch
from torch import Tensor

from mortnet.models.splines.banded import Factored
from mortnet.models.splines.surfaces import Design
from mortnet.nn.sum_constraint import sum_gap

# The penalty on the sum of the causes is limited to this multiple of the total's own penalty, or to 1.
_PENALTY_RATIO_LIMIT = 10
# A sum of squared differences below this counts as none, and sets no limit.
_NO_ROUGHNESS = 1e-100
# Conjugate gradients stop when the squared residual has fallen to this share, or else fail after these steps.
_SQUARED_TOLERANCE = 1e-16
_MOST_STEPS = 500


def gaps(log_rate: Tensor, log_share: Tensor | float = 0.0) -> Tensor:
    """Return the log [member, age, year] of the causes' sum over the total.

    `log_rate` is [member, layer, age, year].
    """
    return sum_gap(log_rate[:, :-1], log_rate[:, -1], log_share)


def on_nodes(design: Design, values: Tensor) -> Tensor:
    """Place values at the nodes in a table [..., age, year] that is NaN elsewhere."""
    cells = values.new_full((*values.shape[:-2], len(design.age.values), len(design.year.values)), torch.nan)
    cells[..., design.age.nodes[:, None], design.year.nodes] = values
    return cells


def largest_gaps(log_rate: Tensor, multipliers: Tensor, log_share: Tensor | float = 0.0) -> dict[str, Tensor]:
    """Return the largest relative gaps between the causes' sum and the total, on and off the constraint grid.

    The grid is where the `multipliers` [member, age, year] are not NaN.
    """
    size = gaps(log_rate, log_share).expm1().abs()
    off = multipliers.isnan()
    return {"gap_on_grid": (size * ~off).max(), "gap_off_grid": (size * off).max()}


def onto_constraint(design: Design, coefficients: Tensor) -> Tensor:
    """Project the coefficients onto the constraint, by the least change to those of the total.

    The constraint is linear in the total's coefficients.
    """
    left, right = design.interpolation
    change = left @ gaps(design.nodes(coefficients), design.node_share) @ right.T
    return torch.cat([coefficients[:, :-1], (coefficients[:, -1] + change)[:, None]], 1)


def constraint_terms(design: Design, coefficients: Tensor) -> Tensor:
    """Return the terms [member, layer, age, year] whose sum the constraint sets to zero at the nodes.

    They are the causes' rates and minus the total's, over the total's rate. That divisor is held fixed, so
    that the derivatives are those in `Bordered`.
    """
    log_rate = design.nodes(coefficients)
    relative = log_rate - log_rate[:, -1:].detach()
    return torch.cat([(relative[:, :-1] + design.node_share).exp(), -relative[:, -1:].exp()], 1)


def capped_smoothing(design: Design, coefficients: Tensor, smoothing: Tensor) -> Tensor:
    """Return the layers' lambdas, with the total's lowered if they would almost forbid the sum of the causes.

    BIC may find every layer straight, but a sum of exponentials is straight only if all have one slope.
    """
    tables = torch.stack([coefficients[:, -1], onto_constraint(design, coefficients)[:, -1]])
    own, summed = torch.stack([term(tables).square().sum((2, 3)) for term in design.differences], -1)
    allowed = (_PENALTY_RATIO_LIMIT * smoothing[:, -1] * own).clamp(min=1)
    limit = allowed / summed.clamp(min=_NO_ROUGHNESS)
    return torch.cat([smoothing[:, :-1], smoothing[:, -1].minimum(limit)[:, None]], 1)


class Bordered:
    """The paper's Newton matrix [[H + Q, J'], [J, 0]], solved by the Schur complement S = J (H + Q)^-1 J'.

    H + Q has a block for each layer, so the work grows in step with the causes. Q is the constraint's
    curvature. A layer whose block it would make indefinite goes without, so that every step leads downhill.
    """

    def __init__(self, design: Design, coefficients: Tensor, hessian: Tensor, multipliers: Tensor) -> None:
        self._nodes = nodes = design.nodes
        shares = (nodes(coefficients[:, :-1]) + design.node_share).softmax(1)
        #: The causes' shares and -1 for the total, at the nodes: [member, layer, age, year].
        self._shares = shares = torch.cat([shares, -torch.ones_like(shares[:, :1])], 1)
        self._curvature_weight = shares * multipliers[:, None]
        curvature = nodes.gram_entries(self._curvature_weight)
        self.blocks = Factored(design.band, hessian + curvature)
        #: Whether each block includes its part of Q: [member, layer].
        self.curved = self.blocks.definite
        if not self.curved.all():
            self.blocks = Factored(design.band, hessian + curvature * self.curved[..., None, None])
        schur = shares.new_zeros(len(shares), *shares.shape[2:], *shares.shape[2:])
        # One layer at a time, since each is a dense square as large as S.
        for member, layers in enumerate(shares):
            for layer, share in enumerate(layers):
                covariance = self.blocks.covariance((member, layer), nodes.left, nodes.right)
                schur[member].addcmul_(covariance.mul_(share), share[..., None, None])
        self._root, failure = torch.linalg.cholesky_ex(schur.flatten(3).flatten(1, 2))
        #: Whether each member's system could be factored: [member].
        self.definite = self.blocks.definite.all(1) & (failure == 0)

    def tangent(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Return the steps [member, layer, row, column, k] with J step = 0 nearest to the `free` ones.

        The multipliers [member, age, year, k] are returned too. This turns the unconstrained Newton step into
        the constrained one, and draws of the unconstrained covariance into draws of the constrained.
        """
        shares = self._shares[:, :, None]
        violation = (shares * self._nodes(free.movedim(-1, 2))).sum(1)
        multipliers = torch.cholesky_solve(violation.flatten(2).mT, self._root).mT.view_as(violation)
        force = self._nodes.transposed(shares * multipliers[:, None]).movedim(2, -1)
        return free - self.blocks.solve(force), multipliers.movedim(1, -1)

    def solve(self, force: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step and the multipliers that solve the system with the right-hand side [force, 0]."""
        rough, multipliers = self.tangent(self.blocks.solve(force[..., None]))
        # The free step is far longer than what is left of it, so one pass leaves much of its rounding.
        step, more = self.tangent(rough)
        return step[..., 0], multipliers[..., 0] + more[..., 0]

    def solve_exactly(self, force: Tensor) -> tuple[Tensor, Tensor] | None:
        """Solve as `solve` does, but with all of Q. Return None if the point is not a strict minimum.

        `solve` is the preconditioner of projected conjugate gradients (Gould, Hribar and Nocedal 2001), which
        end after one step if no block went without its part of Q.
        """
        if not self.definite.all():
            return None
        nodes = self._nodes
        left_out = self._curvature_weight * ~self.curved[..., None, None]
        step = torch.zeros_like(force)
        multipliers = torch.zeros_like(left_out[:, 0])
        direction = torch.zeros_like(force)
        # The direction times the matrix that was factored, which follows from the same recurrence.
        factored_product = torch.zeros_like(force)
        sizes: list[Tensor] = []
        for _ in range(_MOST_STEPS):
            projected, new_multipliers = self.solve(force)
            multipliers = multipliers + new_multipliers
            force = force - nodes.transposed(self._shares * new_multipliers[:, None])
            sizes.append((force * projected).sum())
            if sizes[-1].abs() <= _SQUARED_TOLERANCE * sizes[0]:
                return step, multipliers
            momentum = sizes[-1] / sizes[-2] if len(sizes) > 1 else 0.0
            direction = projected + momentum * direction
            factored_product = force + momentum * factored_product
            product = factored_product + nodes.transposed(left_out * nodes(direction))
            if not (curvature := (direction * product).sum()) > 0:
                return None
            step = step + sizes[-1] / curvature * direction
            force = force - sizes[-1] / curvature * product
        return None
