"""The conditions that hold at a maximum of the likelihood, through which the maximum gets its gradients."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mortnet.kernels.likelihood import Counts
from mortnet.models.apc.maximum_likelihood import LEAST_DAMPING, derivatives
from mortnet.models.apc.newton import cohort_polynomials, gradient_of, newton_solution, unpacked
from mortnet.models.apc.predictor import Predictor, Structure, cohort_sums, concatenate
from mortnet.nn.implicit import root


def differentiable_maximum(
    counts: Counts, offset: Tensor | None, best: Predictor, structure: Structure
) -> Predictor:
    """Return the `best` predictor [member, ...] as a differentiable function of the counts."""
    if structure.restricted:
        return by_member(partial(_restricted, structure=structure), counts, offset, best)
    score, information = derivatives(counts, offset, best, structure)
    gradient = gradient_of(best, structure, score)
    ones = gradient.new_ones(len(gradient))
    hessian = score.detach(), information.detach(), ones, LEAST_DAMPING * ones

    def solve(cotangent: Tensor) -> list[Tensor]:
        return [newton_solution(best, structure, *hessian, cotangent)[0]]

    (change,) = root(lambda _: [-gradient], [torch.zeros_like(gradient)], solve)
    return best.map(torch.add, unpacked(best, structure, change))


def by_member(
    function: Callable[[Counts, Tensor | None, Predictor], Predictor],
    counts: Counts,
    offset: Tensor | None,
    predictor: Predictor,
) -> Predictor:
    """Apply a function to each member apart, so that no Jacobian is larger than one member's."""
    members = (slice(at, at + 1) for at in range(len(counts.deaths)))
    return concatenate(
        [
            function(counts.take(one), None if offset is None else offset[one], predictor.take(one))
            for one in members
        ]
    )


def _restricted(counts: Counts, offset: Tensor | None, best: Predictor, structure: Structure) -> Predictor:
    """Return one member's fit in which the cohort index has no trend; see `cohort_trend`.

    The cohorts' scores are then a polynomial times their information, and all other scores are zero.
    """
    known = cohort_sums(counts.weight * best.cohort_loading[..., None].abs())[0] > 0
    polynomials = cohort_polynomials(known[None], structure.cohort_trend, counts.deaths)[0]

    def scores(predictor: Predictor) -> tuple[Tensor, Tensor]:
        """Return the gradient [parameter], and the rows [power, parameter] that it is a combination of."""
        score, information = derivatives(counts, offset, predictor, structure)
        gradient = gradient_of(predictor, structure, score)[0]
        rows = polynomials * cohort_sums(information * predictor.cohort_loading[..., None].square())
        return gradient, torch.nn.functional.pad(rows, (len(gradient) - len(known), 0))

    def residuals(change: Tensor, multipliers: Tensor) -> list[Tensor]:
        predictor = best.map(torch.add, unpacked(best, structure, change[None]))
        gradient, rows = scores(predictor)
        return [gradient - multipliers @ rows, size * polynomials @ predictor.cohort_index[0]]

    gradient, rows = (part.detach() for part in scores(best))
    # The constraint is put on the scale of the scores, for the sake of the linear solve.
    size = rows.max()
    change, _ = root(residuals, [torch.zeros_like(gradient), gradient @ torch.linalg.pinv(rows)])
    return best.map(torch.add, unpacked(best, structure, change[None]))
