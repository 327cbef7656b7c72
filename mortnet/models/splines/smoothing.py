"""Chooses each surface's two smoothing parameters by BIC, on a grid that grows at its edges."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.progress import Solver, converted
from mortnet.models.splines.banded import Factored
from mortnet.models.splines.newton import Solution, batches, minimise
from mortnet.models.splines.surfaces import Expansion, Surfaces

# Candidates are fitted to this many standard errors. The next step is of the order of its square, which ranks
# them well enough.
_RANKING_TOLERANCE = 0.1
# BIC levels off at very large and very small lambdas, so the search ends at a gain below this.
_NO_GAIN = 1e-3
# This is added to the deaths for the first guess of the log rates.
_STARTING_DEATHS = 0.1


@dataclass(frozen=True)
class Choice:
    """The smoothing that was chosen for members that each have one layer."""

    #: The surfaces with the chosen parameters, and their fit. Its convergence and iterations are those of the
    #: whole search.
    surfaces: Surfaces
    solution: Solution
    #: The BIC [member, lambda over age, lambda over time], which is infinite where not tried or not
    #: converged.
    bic: Tensor
    #: The effective dimension [member].
    dimension: Tensor


def choose_smoothing(
    surfaces: Surfaces, grid: Tensor, first: Tensor, tolerance: float, max_iterations: int
) -> Solver[Choice]:
    """Try the `first` points of a grid [age, time, 2], then move to better neighbours while any exist.

    The `surfaces`' own parameters give the fit from which the first points start, and are kept if there is
    nothing to choose from. The iterate is the `Choice` so far.
    """
    counts = surfaces.counts
    members = len(surfaces.smoothing)
    weight = (counts.deaths + _STARTING_DEATHS) * counts.weight
    best = surfaces.near((weight / counts.exposure).log().where(weight > 0, 0.0), weight)
    rough = max(tolerance, _RANKING_TOLERANCE)
    bic = grid.new_full((members, *first.shape), torch.inf)
    smoothing = surfaces.smoothing

    def choice_of(solution: Solution) -> Choice:
        return _choice(replace(surfaces, smoothing=smoothing), solution, grid, bic)

    def best_so_far(_: Solution) -> Choice:
        unfinished = torch.zeros_like(pilot.converged)
        return choice_of(Solution(best.clone(), pilot.multipliers, unfinished, iterations.clone()))

    pilot = yield from converted(minimise(surfaces, best, "smoothing", rough, max_iterations), choice_of)
    best = pilot.coefficients
    iterations = pilot.iterations
    wanted = first.expand_as(bic) & (int(first.sum()) > 1)
    tried = torch.zeros_like(wanted)
    while wanted.any():
        before = bic.amin((1, 2))
        start = best.clone()
        member, *point = wanted.nonzero().T
        for batch in batches(surfaces, len(member)):
            own = member[batch]
            at = tuple(index[batch] for index in point)
            candidates = replace(surfaces.take(own), smoothing=grid[at][:, None])
            trial = minimise(candidates, start[own], "smoothing", rough, max_iterations)
            fit = yield from converted(trial, best_so_far)
            score = _criterion(candidates, fit.coefficients)[0].where(fit.converged, torch.inf)
            iterations.index_add_(0, own, fit.iterations)
            bic[own, *at] = score.nan_to_num(nan=torch.inf, posinf=torch.inf)
            leads = nonzero_indices(
                (bic.flatten(1).argmin(1)[own] == at[0] * first.shape[1] + at[1]) & score.isfinite()
            )
            best[own[leads]] = fit.coefficients[leads]
            smoothing = smoothing.index_put((own[leads],), candidates.smoothing[leads])
        least = bic.amin((1, 2), keepdim=True)
        tried = tried | wanted
        moved = (bic == least) & (least < before[:, None, None] - _NO_GAIN)
        wanted = max_pool2d(moved.to(bic), 3, 1, 1).bool() & ~tried
    chosen = replace(surfaces, smoothing=smoothing)
    solution = yield from converted(minimise(chosen, best, "surface", tolerance, max_iterations), choice_of)
    converged = solution.converged & (bic.isfinite() == tried).all((1, 2))
    return choice_of(replace(solution, converged=converged, iterations=iterations + solution.iterations))


def _choice(chosen: Surfaces, solution: Solution, grid: Tensor, bic: Tensor) -> Choice:
    """Return the choice of these surfaces, with their solution's own BIC in its place among the others."""
    members = len(chosen.smoothing)
    parts = [
        _criterion(chosen.take(batch), solution.coefficients[batch]) for batch in batches(chosen, members)
    ]
    score, dimension = (torch.cat(column) for column in zip(*parts, strict=True))
    own = (grid == chosen.smoothing[:, None]).all(-1)
    return Choice(chosen, solution, bic.where(~own, score[:, None, None]), dimension)


def _criterion(surfaces: Surfaces, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Return BIC = deviance + log(cells) ED, and the effective dimension ED = trace (B'WB + P)^-1 B'WB."""
    design = surfaces.design
    counts = surfaces.counts
    expansion = Expansion(surfaces, coefficients)
    information = design.level.gram_entries(expansion.expected)
    dimension = Factored(design.band, information + surfaces.roughness()).trace(information)[:, 0]
    # Camarda's deviance lacks the term in deaths less expected deaths. That is zero, except under his
    # own infant penalty, and so his choice is kept there.
    deviance = expansion.deviance()[:, 0] + 2 * (counts.deaths - expansion.expected).sum((1, 2, 3))
    return deviance + counts.weight.sum((1, 2, 3)).log() * dimension, dimension
