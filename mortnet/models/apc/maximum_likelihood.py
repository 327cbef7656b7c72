"""Maximum likelihood for a batch of generalised age-period-cohort models, by damped Newton steps.

Zero counts can leave a likelihood with no maximum, which it only approaches as some rates fall to zero. So
a cell without deaths costs (floor - link)^2 / 2 below a floor. A fit that stays above is the exact maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.kernels.batching import chunks, nonzero_indices
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.progress import Progress, Solver, converted
from mortnet.kernels.scaling import unit
from mortnet.models.apc.chord import Chord
from mortnet.models.apc.newton import gradient_of, newton_step
from mortnet.models.apc.predictor import Predictor, Structure, choose, concatenate, with_members

# The floor is the lower of this many expected deaths and this share of the age's mean rate.
_FLOOR = 0.01
#: This damping makes a singular system definite, and is too small to slow a step.
LEAST_DAMPING = 1e-11
# The damping after a first failed step. Beyond it, a short step is no sign of convergence.
_FIRST_DAMPING = 1e-5
# A change in the deviance below this share of the total deaths is rounding error.
_ROUNDING = 1e-14
# Newton's method takes over from Fisher scoring once a step promises less than this share of the deviance.
_NEAR = 0.01
_ITERATIONS_PER_REPORT = 8
# A member that has not converged in this many steps with a shared Hessian goes on with its own.
_CHORD_STEPS = 12
# A member needs this many arrays of the size of the data, and of the size of the dense system, at once.
_SURFACES = 16
_MATRICES = 6
# Batches on a CPU are kept small enough to stay near its cache.
_CACHE_BYTES = 24 * 2**20
# This keeps the first step definite where the data do not determine a parameter.
_STARTING_DAMPING = 1e-9


@dataclass(frozen=True)
class Estimate:
    predictor: Predictor
    #: These three are [member]. `floored` counts the cells whose rate is held at the floor.
    floored: Tensor
    converged: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class _Problem:
    counts: Counts
    offset: Tensor | None
    #: The floor of the link. It is minus infinity in the cells that have deaths or no weight, and None if
    #: that is all of them.
    floor: Tensor | None
    #: The cost [member] of a perfect fit.
    least: Tensor

    def take(self, members: Tensor) -> "_Problem":
        offset, floor = (None if part is None else part[members] for part in (self.offset, self.floor))
        return _Problem(self.counts.take(members), offset, floor, self.least[members])

    def evaluate(self, predictor: Predictor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the deviance [member] with the floor's cost, and the score and information of each cell."""
        counts = self.counts
        link = predictor.surface(self.offset)
        link = link * (counts.weight > 0)
        expected = counts.expected(link)
        cost = counts.cost(link, expected)
        score = counts.deaths - expected
        variance = counts.variance(link, expected)
        if self.floor is not None:
            below = (self.floor - link).clamp(min=0)
            cost = cost + below.square() / 2
            score = score + below
            variance = variance + (below > 0)
        loss = 2 * ((counts.weight * cost).sum((1, 2)) - self.least)
        return loss, counts.weight * score, counts.weight * variance


def bytes_each(predictor: Predictor, structure: Structure) -> int:
    """Return the bytes of working memory that one member needs."""
    terms, years = predictor.period_index.shape[-2:]
    ages = predictor.level.shape[-1]
    indices = terms * years + predictor.cohort_index.shape[-1]
    return 8 * (_SURFACES * ages * years + _MATRICES * indices * (indices + ages * structure.per_age) // 2)


def mean_rate(counts: Counts) -> Tensor:
    """Return each age's deaths over its exposure [member, age, 1], with half a death if it has none."""
    deaths, exposure = (part.sum(2, keepdim=True) for part in (counts.deaths, counts.exposure))
    return deaths.where(deaths > 0, HALF_A_DEATH) / exposure.where(deaths > 0, exposure.clamp(min=1))


def maximise(
    counts: Counts,
    offset: Tensor | None,
    start: Predictor,
    structure: Structure,
    tolerance: float,
    max_iterations: int,
    stage: str,
    chord: Chord | None = None,
) -> Solver[Estimate]:
    """Maximise the likelihood within the constraints, until a step promises under `tolerance` in deviance."""
    members = len(counts.deaths)
    parts: list[Estimate] = []
    for chunk in chunks(members, bytes_each(start, structure), counts.deaths.device, _CACHE_BYTES):
        problem = _floored_problem(counts.take(chunk), None if offset is None else offset[chunk], structure)
        report = partial(_report, stage, chunk.stop, members)
        solver = _iterate(
            problem,
            start.take(chunk),
            structure,
            tolerance,
            max_iterations,
            report,
            chord and chord.take(chunk),
        )
        around = [part.predictor for part in parts], start.take(slice(chunk.stop, None))
        part = yield from converted(solver, partial(_between, *around))
        with_pseudo_deaths = (problem.counts.deaths != counts.deaths[chunk]).sum((1, 2))
        parts.append(replace(part, floored=part.floored + with_pseudo_deaths))
    outcomes = ((part.floored, part.converged, part.iterations) for part in parts)
    return Estimate(
        concatenate([part.predictor for part in parts]), *map(torch.cat, zip(*outcomes, strict=True))
    )


def _between(before: list[Predictor], after: Predictor, current: Predictor) -> Predictor:
    return concatenate([*before, current, after])


def chord_at(
    counts: Counts,
    offset: Tensor | None,
    cohort_known: Tensor,
    solution: Predictor,
    structure: Structure,
    copies: int,
) -> Chord | None:
    """Return a chord for `copies` tables much like these counts, or None if they are too few to repay it."""
    score, information = derivatives(counts, offset, solution, structure)
    if structure.restricted or 2 * copies < gradient_of(solution, structure, score).shape[1]:
        return None
    size = bytes_each(solution, structure)
    return Chord.at(solution, structure, (score, information), cohort_known, LEAST_DAMPING, size)


def derivatives(
    counts: Counts, offset: Tensor | None, predictor: Predictor, structure: Structure
) -> tuple[Tensor, Tensor]:
    """Return the score and the information [member, age, year] of what `maximise` maximises."""
    return _floored_problem(counts, offset, structure).evaluate(predictor)[1:]


def _report(stage: str, reached: int, members: int, loss: Tensor, promise: Tensor, left: int) -> Progress:
    return Progress(stage, loss.mean(), promise.nan_to_num().max(), reached - left, members)


def _floored_problem(counts: Counts, offset: Tensor | None, structure: Structure) -> _Problem:
    """Set up the problem, with a floor under the cells without deaths."""
    if structure.level:
        # An age without any deaths would approach the floor only slowly, so it gets pseudo-deaths there.
        at_floor = _FLOOR * mean_rate(counts) * counts.exposure
        counts = replace(counts, deaths=counts.deaths.where(counts.deaths.any(2, keepdim=True), at_floor))
    empty = (counts.deaths == 0) & (counts.weight > 0)
    floor = None
    if empty.any():
        one_death = 1 / counts.exposure.where(empty, 1.0)
        floor = counts.link_of(_FLOOR * mean_rate(counts).minimum(one_death)).where(empty, -torch.inf)
    return _Problem(counts, offset, floor, (counts.weight * counts.least_cost()).sum((1, 2)))


def _iterate(
    whole: _Problem,
    start: Predictor,
    structure: Structure,
    tolerance: float,
    max_iterations: int,
    report: Callable[[Tensor, Tensor, int], Progress],
    chord: Chord | None,
) -> Solver[Estimate]:
    """Take damped steps until each member converges, and drop the converged members from the batch."""
    problem = whole
    current = start
    result = start.map(torch.clone)
    loss, score, information = problem.evaluate(current)
    rounding = _ROUNDING * (problem.counts.weight * problem.counts.deaths).sum((1, 2))
    converged = torch.zeros_like(loss, dtype=torch.bool)
    iterations = torch.zeros_like(loss, dtype=torch.long)
    active = torch.arange(len(loss), device=loss.device)
    damping = torch.full_like(loss, LEAST_DAMPING)
    curvature = torch.zeros_like(loss)
    for iteration in range(1, max_iterations + 1):
        if chord:
            step = chord.take(active).step(current, structure, score)
        else:
            step = newton_step(current, structure, score, information, curvature, damping)
        trial = current.map(torch.add, step.change)
        outcome = problem.evaluate(trial)
        better = outcome[0] <= loss + 10 * rounding
        done = step.promise * (damping / _FIRST_DAMPING).clamp(min=1) <= rounding + tolerance
        curvature = curvature.maximum(((step.promise < _NEAR * loss) & better).to(loss))
        eased = (damping / 4).clamp(min=LEAST_DAMPING)
        raised = (damping * 10).clamp(min=_FIRST_DAMPING)
        damping = eased.where(better, raised)
        failed, left = torch.stack([~better, ~done]).sum(1).tolist()
        chord = None if failed or iteration == _CHORD_STEPS else chord
        if not failed:
            current = trial
            loss, score, information = outcome
        else:
            current = trial.where(better, current)
            loss, score, information = map(choose, [better] * 3, outcome, (loss, score, information))

        last = not left or iteration == max_iterations
        if last or iteration % _ITERATIONS_PER_REPORT == 0:
            yield replace(
                report(loss, step.promise, left), iterate=partial(with_members, result, active, current)
            )
        if last or left < len(active):
            for kept, tensor in zip(result.tensors.values(), current.tensors.values(), strict=True):
                kept[active] = tensor
            converged[active] = done
            iterations[active] = iteration
            if last:
                break
            stay = nonzero_indices(~done)
            problem = problem.take(stay)
            current = current.take(stay)
            active, loss, score, information, damping, curvature, rounding = (
                part[stay] for part in (active, loss, score, information, damping, curvature, rounding)
            )
    floored = (
        torch.zeros_like(iterations)
        if whole.floor is None
        else (result.surface(whole.offset) < whole.floor).sum((1, 2))
    )
    return Estimate(result, floored, converged, iterations)


def starting_values(
    counts: Counts, offset: Tensor | None, shapes: Predictor, structure: Structure
) -> Predictor:
    """Return starting values. `shapes` [member, ...] is the result of `Terms.shapes`.

    Free period loadings begin as singular vectors of what the fixed terms leave. With the loadings held,
    the rest is one weighted regression.
    """
    return concatenate(
        [
            _start(
                counts.take(chunk), 0.0 if offset is None else offset[chunk], shapes.take(chunk), structure
            )
            for chunk in chunks(len(counts.deaths), bytes_each(shapes, structure), counts.deaths.device)
        ]
    )


def _start(counts: Counts, offset: Tensor | float, shapes: Predictor, structure: Structure) -> Predictor:
    # Half a death at the age's mean rate is added to each cell, which shrinks the thin ones towards it.
    mean = mean_rate(counts)
    observed = counts.link_of((counts.deaths + 0.5) / (counts.exposure + 0.5 / mean)) - offset
    weight = counts.weight * (counts.deaths + counts.exposure * mean) / 2
    if structure.free:
        loading = shapes.age_loading.clone()
        loading[:, list(structure.free)] = _leading_vectors(observed, weight, loading, structure)
        shapes = replace(shapes, age_loading=loading)
    fixed_loadings = replace(structure, free=(), free_cohort=False)
    none = weight.new_zeros(len(weight))
    step = newton_step(shapes, fixed_loadings, weight * observed, weight, none, none + _STARTING_DAMPING)
    return shapes.map(torch.add, step.change)


def _leading_vectors(observed: Tensor, weight: Tensor, loading: Tensor, structure: Structure) -> Tensor:
    """Return starting loadings [member, free term, age] beside the given ones, weighting ages by deaths."""
    total = weight.sum(2, keepdim=True)
    if structure.level:
        observed = observed - (weight * observed).sum(2, keepdim=True) / total.where(total > 0, 1.0)
    size = total.sqrt()
    known = weight > 0
    if not known.all():
        # A hole would draw a singular vector to itself.
        observed = interpolate(observed, known) * known.any(1, keepdim=True)
    given = unit(loading * size.mT).mT
    if given.any():
        fitted = given @ (torch.linalg.pinv(given) @ (observed * size))
        observed = observed - fitted / size.where(size > 0, 1.0)
    rest = observed * size
    indices = torch.linalg.eigh(rest.mT @ rest).eigenvectors.flip(2)[..., : len(structure.free)]
    vectors = unit((observed @ indices).mT)
    return torch.nn.functional.pad(vectors, (0, 0, 0, len(structure.free) - vectors.shape[1]))
