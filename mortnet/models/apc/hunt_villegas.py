"""Hunt and Villegas's (2015) iteration for the Renshaw-Haberman model, whose fixed point StMoMo reports.

Each cycle takes one Newton step in each set of parameters in turn. It then moves the linear trend of the
cohort index into the other terms, as if the period index were a straight line. That move is not exact, so
the cycle comes to rest near the fit of `cohort_trend`, from which it is started.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mortnet.kernels.gaps import centred_positions
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.progress import Progress, Solver
from mortnet.models.apc.maximum_likelihood import Estimate
from mortnet.models.apc.optimality import by_member
from mortnet.models.apc.predictor import Predictor, cohort_sums
from mortnet.nn.implicit import root

# The cycle has converged when it moves no cell's link by more than this.
_TOLERANCE = 1e-8
# Cycles are so much cheaper than full Newton steps that this many count as one iteration.
_CYCLES = 50
_PARTS = ("level", "period_index", "age_loading", "cohort_index")


def hunt_villegas(
    counts: Counts, offset: Tensor | None, start: Estimate, max_iterations: int
) -> Solver[Estimate]:
    """Iterate from `start` to the fixed point.

    The predictor has a level, one free period term, and a cohort index whose loading is one.
    """
    current = start.predictor
    used = counts.weight > 0
    positions = _positions(counts)
    running = torch.ones_like(start.converged)
    iterations = start.iterations.clone()
    for _ in range(max_iterations):
        before = current
        for _ in range(_CYCLES):
            last = current
            current = _detrended(_cycle(counts, offset, current), *positions)
        change = ((current.surface() - last.surface()) * used).abs().amax((1, 2))
        is_finite = running & change.isfinite()
        current = current.where(is_finite, before)
        iterations = iterations + running
        running = running & ~(change <= _TOLERANCE)
        link = current.surface(offset)
        loss = (counts.weight * counts.deviance(link * used)).sum((1, 2)).mean()
        report = Progress("hunt_villegas", loss, change.max(), (~running).sum(), len(running))
        yield replace(report, iterate=partial(replace, current))
        if not (running & is_finite).any():
            break
    return replace(start, predictor=current, converged=~running, iterations=iterations)


def differentiable_fixed_point(counts: Counts, offset: Tensor | None, fixed: Predictor) -> Predictor:
    """Return the cycle's fixed point [member, ...] as a differentiable function of the counts."""
    return by_member(_fixed_point, counts, offset, fixed)


def _fixed_point(counts: Counts, offset: Tensor | None, fixed: Predictor) -> Predictor:
    positions = _positions(counts)
    known = cohort_sums(counts.weight) > 0

    def with_parts(parts: Sequence[Tensor]) -> Predictor:
        return replace(fixed, **dict(zip(_PARTS, parts, strict=True)))

    def moves(*parts: Tensor) -> list[Tensor]:
        """Return what a cycle changes, but for the index's scale and the cohorts' mean, which may drift."""
        after = _detrended(_cycle(counts, offset, with_parts(parts)), *positions)
        scale = after.age_loading.sum() / fixed.age_loading.sum()
        mean = (after.cohort_index - fixed.cohort_index)[known].mean()
        held = (
            after.level + mean,
            after.period_index * scale,
            after.age_loading / scale,
            after.cohort_index - mean * known,
        )
        return [new - old for new, old in zip(held, parts, strict=True)]

    return with_parts(root(moves, [getattr(fixed, name) for name in _PARTS]))


def _positions(counts: Counts) -> tuple[Tensor, Tensor, Tensor]:
    """Return the centred positions of the ages, and of the years and the cohorts that have weight."""
    used = counts.weight > 0
    return (
        centred_positions(used.new_ones(1, used.shape[1]), counts.deaths),
        centred_positions(used.any(1), counts.deaths),
        centred_positions(cohort_sums(counts.weight) > 0, counts.deaths),
    )


def _cycle(counts: Counts, offset: Tensor | None, predictor: Predictor) -> Predictor:
    """Take one Newton step in each set of parameters in turn."""
    for name in _PARTS:
        link = predictor.surface(offset) * (counts.weight > 0)
        expected = counts.expected(link)
        score = counts.weight * (counts.deaths - expected)
        information = counts.weight * counts.variance(link, expected)
        if name == "level":
            score = score.sum(2)
            information = information.sum(2)
        elif name == "period_index":
            score = predictor.age_loading @ score
            information = predictor.age_loading.square() @ information
        elif name == "age_loading":
            score = predictor.period_index @ score.mT
            information = predictor.period_index.square() @ information.mT
        else:
            score = cohort_sums(score)
            information = cohort_sums(information)
        step = (score / information.where(information > 0, 1.0)).where(information > 0, 0.0)
        predictor = replace(predictor, **{name: getattr(predictor, name) + step})
    return predictor


def _detrended(predictor: Predictor, age: Tensor, year: Tensor, cohort: Tensor) -> Predictor:
    """Move the cohort index's linear trend into the other terms.

    If k(t) is near K t and g(c) near G c, the term G (t - x) leaves g for the level and for b(x) k(t).
    """
    known = predictor.period_index != 0
    mean = predictor.period_index.sum(2, keepdim=True) / known.sum(2, keepdim=True)
    level = predictor.level + (predictor.age_loading * mean)[:, 0]
    index = (predictor.period_index - mean) * known
    period_slope = (index[:, 0] * year).sum(1, keepdim=True) / year.square().sum(1, keepdim=True)
    cohort_slope = (predictor.cohort_index * cohort).sum(1, keepdim=True) / cohort.square().sum(
        1, keepdim=True
    )
    return replace(
        predictor,
        level=level - cohort_slope * age,
        age_loading=predictor.age_loading + (cohort_slope / period_slope)[..., None],
        period_index=index,
        cohort_index=predictor.cohort_index - cohort_slope * cohort,
    )
