"""The penalised Poisson fit of the APCI formula, by Newton's method.

The problem is strictly convex. Each block of the information is a sum of the expected deaths over ages,
years or cohorts, so no design matrix is formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.progress import Progress, Solver
from mortnet.kernels.tracking import is_tracking
from mortnet.nn.implicit import root
from mortnet.nn.losses import poisson_deviance

# Armijo's condition: a step must deliver this share of the fall that it promises.
_ARMIJO_SHARE = 1e-4
# The most lengths that are tried for a step.
_TRIALS = 50


def trend_surface(slope: Tensor, period: Tensor, cohort: Tensor, time: Tensor) -> Tensor:
    """Return beta(x) (t - mean t) + kappa(t) + gamma(t - x), as [..., age, year].

    Cohorts run from the oldest age in the first year to the youngest in the last, or their axis is empty.
    """
    surface = slope[..., None] * time[..., None, :] + period[..., None, :]
    return surface + cohort.unfold(-1, period.shape[-1], 1).flip(-2) if cohort.shape[-1] else surface


@dataclass(frozen=True)
class Problem:
    """A batch of penalised Poisson regressions."""

    deaths: Tensor  # [member, age, year] each, and zero without weight
    exposure: Tensor
    time: Tensor  # [member, year]
    #: The bases [member, point, coefficient] of alpha, beta, kappa and gamma. The last may have no points.
    bases: Sequence[Tensor]
    #: The weight [member, coefficient] of each squared coefficient in the penalised deviance.
    penalty: Tensor

    def take(self, members: Tensor) -> "Problem":
        deaths, exposure, time, penalty, *bases = (
            part[members] for part in (self.deaths, self.exposure, self.time, self.penalty, *self.bases)
        )
        return Problem(deaths, exposure, time, bases, penalty)

    def curves(self, coefficients: Tensor) -> list[Tensor]:
        """Return alpha, beta, kappa and gamma, each [member, point]."""
        parts = coefficients.split([basis.shape[2] for basis in self.bases], 1)
        return [(basis * part[:, None]).sum(2) for basis, part in zip(self.bases, parts, strict=True)]

    def log_rate(self, coefficients: Tensor) -> Tensor:
        """Return the log rates, with zero in the cells without weight, where they could overflow."""
        level, slope, period, cohort = self.curves(coefficients)
        surface = level[..., None] + trend_surface(slope, period, cohort, self.time)
        return surface.where(self.exposure > 0, 0.0)

    def expected(self, coefficients: Tensor) -> Tensor:
        """Return the expected deaths [member, age, year]."""
        return self.exposure * self.log_rate(coefficients).exp()


def fit_curves(
    problem: Problem, level: Tensor, tolerance: float, max_iterations: int
) -> Solver[list[Tensor]]:
    """Fit the model from a starting `level` [member, age].

    Return the four curves, whether each member converged, and its number of steps. The curves are
    differentiable in the problem's counts and penalties.
    """
    coefficients, converged, steps = yield from _minimise(problem, level, tolerance, max_iterations)
    if is_tracking():
        with torch.no_grad():
            factor = _factored(problem, problem.expected(coefficients))[0]

        def solve(cotangent: Tensor) -> list[Tensor]:
            return [torch.cholesky_solve(cotangent[..., None], factor)[..., 0]]

        (coefficients,) = root(
            lambda at: [-_ascent(problem, at, problem.expected(at))], [coefficients], solve
        )
    return [*problem.curves(coefficients), converged, steps]


@torch.no_grad()
def _minimise(
    problem: Problem, level: Tensor, tolerance: float, max_iterations: int
) -> Solver[tuple[Tensor, Tensor, Tensor]]:
    """Return the best coefficients, whether each member converged, and its number of steps."""
    coefficients = torch.zeros_like(problem.penalty)
    whole = problem
    coefficients[:, : level.shape[1]] = torch.linalg.solve_ex(problem.bases[0], level[..., None])[0][..., 0]
    active = torch.arange(len(level), device=level.device)
    steps = torch.zeros_like(active)
    converged = steps.bool()

    def iterate() -> list[Tensor]:
        return [*whole.curves(coefficients), converged, steps]

    for _ in range(max_iterations):
        current = coefficients[active]
        expected = problem.expected(current)
        direction, decrement = _direction(problem, current, expected)
        is_done = decrement <= tolerance**2
        length = _step_length(problem, expected, direction, decrement, is_done)
        coefficients[active] = current + (length[:, None] * direction).where(length[:, None] > 0, 0.0)
        converged[active] = is_done
        steps[active] = steps[active] + 1
        unfinished = nonzero_indices(~is_done & (length > 0))
        deviance = poisson_deviance(torch.zeros_like(expected), problem.deaths, expected)
        loss = deviance + (problem.penalty * current.square()).sum()
        finished = len(level) - len(unfinished)
        change = decrement.abs().max().sqrt()
        yield Progress("apci", loss / len(current), change, finished, len(level), iterate=iterate)
        if finished == len(level):
            break
        active = active[unfinished]
        problem = problem.take(unfinished)
    return coefficients, converged, steps


def _by_cohort(cells: Tensor) -> tuple[Tensor, Tensor]:
    """Rearrange the cells [member, age, year] as [member, age, cohort] and as [member, year, cohort]."""
    members, ages, years = cells.shape
    age, year = (torch.arange(size, device=cells.device) for size in (ages, years))
    cohort = (year + age.flip(0)[:, None]).expand_as(cells)
    return (
        cells.new_zeros(members, ages, ages + years - 1).scatter_(2, cohort, cells),
        cells.new_zeros(members, years, ages + years - 1).scatter_(2, cohort.mT, cells.mT),
    )


def _direction(problem: Problem, coefficients: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """Return Newton's step, and its squared length in standard errors, which is NaN if there is no step."""
    factor, failed = _factored(problem, expected)
    ascent = _ascent(problem, coefficients, expected)
    half = torch.linalg.solve_triangular(factor, ascent[..., None], upper=False)
    direction = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
    return direction, half.square().sum((1, 2)).where(failed == 0, torch.nan)


def _ascent(problem: Problem, coefficients: Tensor, expected: Tensor) -> Tensor:
    """Return the gradient [member, coefficient] of the penalised log-likelihood."""
    residual = problem.deaths - expected
    scores = [residual.sum(2), (residual * problem.time[:, None]).sum(2), residual.sum(1)]
    if problem.bases[3].shape[1]:
        scores.append(_by_cohort(residual)[0].sum(1))
    parts = [basis.mT @ score[..., None] for basis, score in zip(problem.bases, scores, strict=False)]
    return torch.cat(parts, 1)[..., 0] - problem.penalty * coefficients


def _factored(problem: Problem, expected: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor of the penalised information, and which members' factorisation failed."""
    time = problem.time[:, None]
    timed = expected * time
    # The upper triangle of the information, a row for each curve. A vector stands for a diagonal block.
    blocks = [
        [expected.sum(2), timed.sum(2), expected],
        [(timed * time).sum(2), timed],
        [expected.sum(1)],
    ]
    if problem.bases[3].shape[1]:
        by_age, by_year = _by_cohort(expected)
        for row, block in zip(blocks, (by_age, _by_cohort(timed)[0], by_year), strict=True):
            row.append(block)
        blocks.append([by_age.sum(1)])
    bases = problem.bases[: len(blocks)]
    upper = expected.new_zeros(*problem.penalty.shape, problem.penalty.shape[1])
    start = 0
    for at, (basis, row) in enumerate(zip(bases, blocks, strict=True)):
        images = [
            block[..., None] * other if block.ndim == 2 else block @ other
            for block, other in zip(row, bases[at:], strict=True)
        ]
        upper[:, start : start + basis.shape[2], start:] = basis.mT @ torch.cat(images, 2)
        start += basis.shape[2]
    matrix = upper.triu() + upper.triu(1).mT + problem.penalty.diag_embed()
    return torch.linalg.cholesky_ex(matrix)


def _step_length(
    problem: Problem, expected: Tensor, direction: Tensor, decrement: Tensor, is_done: Tensor
) -> Tensor:
    """Return the first length [member] of 1, 1/2, ... that lowers the objective enough, or else zero."""
    moved = problem.log_rate(direction)
    length = torch.ones_like(decrement)
    penalty_curvature = (problem.penalty * direction.square()).sum(1) / 2
    for _ in range(_TRIALS):
        # This is how far half the objective lies above its tangent. A difference of two values would be all
        # rounding.
        change = length[:, None, None] * moved
        above = (expected * (change.expm1() - change)).sum((1, 2)) + length.square() * penalty_curvature
        enough = is_done | (above <= (1 - _ARMIJO_SHARE) * length * decrement)
        if (enough | decrement.isnan()).all():
            break
        length = length.where(enough, length / 2)
    return length * enough
