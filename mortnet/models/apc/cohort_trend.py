"""Keeps a trend out of the cohort index where that restricts the model, as in Renshaw and Haberman's.

A plain constrained maximum has a lower deviance, but it meets the constraint by distorting the cohorts with
the fewest deaths. The youngest of those cohorts then carries the distortion into the forecast.

This module instead subtracts the trend from all cohorts equally, as Hunt and Villegas (2015) do. After each
such move it refits the model by Newton's method. A refit holds the death-weighted trend fixed, which distorts
no cohort.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.progress import Solver, converted
from mortnet.models.apc.maximum_likelihood import Estimate
from mortnet.models.apc.newton import cohort_polynomials, newton_step
from mortnet.models.apc.predictor import Predictor, Structure, cohort_sums, with_members

# The trend is gone when it moves no cohort's index by more than this. The fits resolve little less.
_TREND_TOLERANCE = 1e-5
# A larger move is made in parts, since the other terms take it over to first order only.
_LONGEST_MOVE = 0.5
_MOST_MOVES = 60
_DAMPING = 1e-8


def without_cohort_trend(
    counts: Counts,
    estimate: Estimate,
    structure: Structure,
    refit: Callable[[Tensor, Predictor], Solver[Estimate]],
) -> Solver[Estimate]:
    """Remove the cohort index's trend by alternating moves and refits.

    `refit` maximises the likelihood of some members from a start.
    """
    known = cohort_sums(counts.weight * estimate.predictor.cohort_loading[..., None].abs()) > 0
    polynomials = cohort_polynomials(known, structure.cohort_trend, counts.deaths).mT
    coefficients = torch.linalg.pinv(polynomials)

    def trend_of(predictor: Predictor) -> Tensor:
        return (polynomials @ (coefficients @ predictor.cohort_index[..., None]))[..., 0]

    trend = trend_of(estimate.predictor)
    gain = torch.ones_like(trend[:, :1])
    for _ in range(_MOST_MOVES):
        members = nonzero_indices((trend.abs().amax(1) > _TREND_TOLERANCE) & estimate.converged)
        if not len(members):
            break
        move = trend * gain
        move = move * (_LONGEST_MOVE / move.abs().amax(1, keepdim=True)).clamp(max=1)
        start = _transferred(counts.take(members), estimate.predictor.take(members), move[members], structure)
        merged = partial(with_members, estimate.predictor, members)
        part = yield from converted(refit(members, start), merged)
        estimate = Estimate(
            merged(part.predictor),
            estimate.floored.index_copy(0, members, part.floored),
            estimate.converged.index_copy(0, members, part.converged),
            estimate.iterations.index_add(0, members, part.iterations),
        )
        # The secant method: how much trend went for each unit that was moved.
        left = trend_of(estimate.predictor)
        removed = ((trend - left) * move).sum(1, keepdim=True) / move.square().sum(1, keepdim=True)
        trend = left
        gain = (1 / removed).nan_to_num(1.0).clamp(0.1, 10).where(removed > 0, 1.0)
    return replace(estimate, converged=estimate.converged & (trend.abs().amax(1) <= _TREND_TOLERANCE))


def _transferred(counts: Counts, predictor: Predictor, move: Tensor, structure: Structure) -> Predictor:
    """Subtract `move` from the cohort index, and let the other terms make up for it as nearly as they can."""
    moved = replace(predictor, cohort_index=predictor.cohort_index - move)
    weight = counts.weight * (counts.deaths + 0.1)
    none = move.new_zeros(len(move))
    step = newton_step(
        moved, structure, weight * (predictor.surface() - moved.surface()), weight, none, none + _DAMPING
    )
    return moved.map(lambda part, change: part + change.nan_to_num(), step.change)
