"""Hunt and Villegas's (2015) iteration for the Renshaw-Haberman model, whose fixed point StMoMo reports.

Each cycle takes one Newton step in each set of parameters in turn. It then moves the linear trend of the
cohort index into the other terms, as if the period index were a straight line. That move is not exact, so
the cycle comes to rest near the fit of `cohort_trend`, from which it is started.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mortnet.kernels.gaps import centred_positions
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.progress import Progress, Solver
from mortnet.models.apc.maximum_likelihood import Estimate
from mortnet.models.apc.predictor import Predictor, cohort_sums

# The cycle has converged when it moves no cell's link by more than this.
_TOLERANCE = 1e-8
# Cycles are so much cheaper than full Newton steps that this many count as one iteration.
_CYCLES = 50


def hunt_villegas(
    counts: Counts, offset: Tensor | None, start: Estimate, max_iterations: int
) -> Solver[Estimate]:
    """Iterate from `start` to the fixed point.

    The predictor has a level, one free period term, and a cohort index whose loading is one.
    """
    current = start.predictor
    used = counts.weight > 0
    age = centred_positions(used.new_ones(1, used.shape[1]), counts.deaths)
    year = centred_positions(used.any(1), counts.deaths)
    cohort = centred_positions(cohort_sums(counts.weight) > 0, counts.deaths)
    running = torch.ones_like(start.converged)
    iterations = start.iterations.clone()
    for _ in range(max_iterations):
        before = current
        for _ in range(_CYCLES):
            last = current
            current = _detrended(_cycle(counts, offset, current), age, year, cohort)
        change = ((current.surface() - last.surface()) * used).abs().amax((1, 2))
        is_finite = running & change.isfinite()
        current = current.where(is_finite, before)
        iterations = iterations + running
        running = running & ~(change <= _TOLERANCE)
        link = current.surface(offset)
        loss = (counts.weight * counts.deviance(link * used)).sum((1, 2)).mean()
        yield Progress("hunt_villegas", loss, change.max(), (~running).sum(), len(running))
        if not (running & is_finite).any():
            break
    return replace(start, predictor=current, converged=~running, iterations=iterations)


def _cycle(counts: Counts, offset: Tensor | None, predictor: Predictor) -> Predictor:
    """Take one Newton step in each set of parameters in turn."""
    for name in ("level", "period_index", "age_loading", "cohort_index"):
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
        step = (score / information).where(information > 0, 0.0)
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
