"""Newton's method for P-spline surfaces, with or without the sum constraint.

A step is halved until the loss is below a running mean of the earlier ones (Zhang and Hager 2004), which
lets it cross many bounds at once. Under the constraint every trial is first moved back onto it, so that
the loss itself judges the step and each iterate is coherent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.kernels.batching import chunks, nonzero_indices
from mortnet.kernels.progress import Progress, Solver
from mortnet.models.splines.banded import Factored
from mortnet.models.splines.sum_constraint import Bordered, largest_gaps, on_nodes, onto_constraint
from mortnet.models.splines.surfaces import Design, Expansion, Surfaces

# Armijo's condition: a step must deliver this share of the fall that the gradient promises.
_ARMIJO_SHARE = 1e-4
# A step that is still uphill at 1e-12 of its length is no direction at all.
_HALVINGS = 40
# The weight of the earlier losses in their running mean.
_MEMORY = 0.5
# Without the constraint, a report takes a fifth as long as an iteration.
_REPORT_EVERY = 5
# Batches larger than this fall out of the cache.
_CACHE_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Solution:
    coefficients: Tensor
    #: The Lagrange multipliers [member, age, year] at the nodes, which are zero without the constraint.
    multipliers: Tensor
    #: Whether each member converged, and its number of steps: [member].
    converged: Tensor
    iterations: Tensor


def batches(surfaces: Surfaces, members: int, coherent: bool = False) -> list[slice]:
    """Split that many members like these into batches that fit the cache.

    Their largest arrays are the blocks, the blocks' factors and any Schur complement.
    """
    band = surfaces.design.band
    _, layers, ages, years = surfaces.counts.deaths.shape
    numbers = layers * (4 * band.strips * band.width**2 + 8 * ages * years) + coherent * len(band.place) ** 2
    return chunks(members, 8 * numbers, surfaces.smoothing.device, _CACHE_BYTES)


def minimise(
    surfaces: Surfaces,
    start: Tensor,
    stage: str,
    tolerance: float,
    max_iterations: int,
    coherent: bool = False,
) -> Solver[Solution]:
    """Minimise the losses from `start`, under the sum constraint if `coherent`.

    A member has converged when its step is shorter than `tolerance` standard errors. That step is still
    taken. The iterate is a `Solution`.
    """
    design = surfaces.design
    members = len(start)
    coefficients = onto_constraint(design, start) if coherent else start.clone()
    multipliers = torch.zeros_like(design.nodes(start[:, 0]))
    iterations = start.new_zeros(members, dtype=torch.long)
    converged = torch.zeros_like(iterations, dtype=torch.bool)

    def iterate() -> Solution:
        return Solution(*(part.clone() for part in (coefficients, multipliers, converged, iterations)))

    for batch in batches(surfaces, members, coherent):
        running = torch.arange(batch.start, batch.stop, device=start.device)
        part = surfaces.take(batch)
        slack = torch.zeros_like(iterations[batch], dtype=start.dtype)
        for iteration in range(1, max_iterations + 1):
            current = coefficients[running]
            own_multipliers = multipliers[running]
            expansion = Expansion(part, current)
            step = _newton_step(design, expansion, current, own_multipliers, coherent)
            done = step.fall.abs() <= tolerance**2
            current, length, slack = _line_search(expansion, current, step, done, slack)
            own_multipliers = own_multipliers.lerp(step.multipliers, length[:, None, None])
            coefficients[running] = current
            multipliers[running] = own_multipliers
            converged[running] = done
            iterations[running] = iteration
            going = nonzero_indices(~done & (length > 0))
            left = len(going)
            if coherent or not left or not iteration % _REPORT_EVERY:
                watched = (
                    largest_gaps(design.level(current), on_nodes(design, own_multipliers), design.log_share)
                    if coherent
                    else {}
                )
                loss = expansion.loss().mean()
                size = step.fall.abs().max().sqrt()
                yield Progress(stage, loss, size, batch.stop - left, members, watched, iterate=iterate)
            if not left:
                break
            if left < len(running):
                running = running[going]
                part = part.take(going)
                slack = slack[going]
    return Solution(coefficients, multipliers, converged, iterations)


@dataclass(frozen=True)
class _Step:
    direction: Tensor
    multipliers: Tensor
    #: The step's squared length [member] in the Newton matrix, or NaN if that matrix did not factor.
    fall: Tensor
    #: Projects a point along the step back onto any constraint.
    project: Callable[[Tensor], Tensor]


def _newton_step(
    design: Design, expansion: Expansion, current: Tensor, multipliers: Tensor, coherent: bool
) -> _Step:
    gradient = expansion.gradient()
    hessian = expansion.hessian()

    def fall(direction: Tensor, definite: Tensor) -> Tensor:
        return -(gradient * direction).sum((1, 2, 3)).where(definite, torch.nan)

    if not coherent:
        blocks = Factored(design.band, hessian)
        direction = blocks.solve(-gradient[..., None])[..., 0]
        return _Step(direction, multipliers, fall(direction, blocks.definite.all(1)), lambda trial: trial)
    system = Bordered(design, current, hessian, multipliers)
    direction, new_multipliers = system.solve(-gradient)
    return _Step(
        direction,
        new_multipliers.nan_to_num(),
        fall(direction, system.definite),
        lambda trial: onto_constraint(design, trial),
    )


def _line_search(
    expansion: Expansion, current: Tensor, step: _Step, done: Tensor, slack: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Halve the step until the loss is low enough.

    Return the new coefficients, the share [member] of the step that was taken (zero if none would do), and
    the new `slack`, which is how far the mean of the past losses lies above the loss.
    """
    length = torch.ones_like(step.fall)
    for _ in range(_HALVINGS):
        trial = step.project(current + length[:, None, None, None] * step.direction)
        left = slack - expansion.change(trial - current)
        good = done | (left >= _ARMIJO_SHARE * length * step.fall.abs())
        if good.all():
            break
        length = length.where(good, length / 2)
    return trial.where(good[:, None, None, None], current), length * good, _MEMORY * left
