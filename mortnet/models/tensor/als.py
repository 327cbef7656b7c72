"""Canonical polyadic decomposition by alternating least squares with momentum.

    minimise |X - sum_r d_r u_r o v_r o w_r|^2 + ridge * sum_r d_r^2

Without the ridge, mortality tensors seldom have a best fit: two components grow without bound and
cancel. With unit factors the ridge is no more than a factor 1 + ridge on the diagonal of each
normal equation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, vector_norm

from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.low_rank import LowRank, low_rank
from mortnet.kernels.progress import LOSS_RESOLUTION, Progress, Solver, converted
from mortnet.kernels.scaling import unit
from mortnet.models.tensor.components import Components, concatenate, from_factors
from mortnet.nn.cp import cp_tensor

_ITERATIONS_PER_CHECK = 10
_CHECKS_PER_REPORT = 5
# This keeps the normal equations regular when the data have lower rank than was asked for.
_JITTER = 1e-13


@dataclass(frozen=True)
class Decomposition:
    """Fitted components, with `converged` and `iterations` as [member]."""

    components: Components
    converged: Tensor
    iterations: Tensor

    def take(self, members: Tensor) -> "Decomposition":
        return Decomposition(self.components.take(members), self.converged[members], self.iterations[members])


def join(parts: Sequence[Decomposition]) -> Decomposition:
    """Join several batches into one."""
    return Decomposition(
        concatenate([part.components for part in parts]),
        torch.cat([part.converged for part in parts]),
        torch.cat([part.iterations for part in parts]),
    )


def decompose(
    tensor: Tensor,
    missing: Tensor,
    *,
    rank: int,
    ridge: float,
    starts: int,
    tolerance: float,
    max_iterations: int,
    seed: int,
) -> Solver[Decomposition]:
    """Return the best of `starts` fits to each of the tensors [member, cause, age, year].

    Cells that are `missing` have no weight: their values are only a first guess. A fit stops when an
    iteration lowers its loss by less than `tolerance` times the loss.
    """
    members, causes, ages, _ = tensor.shape
    if min(causes, ages) == 1:
        return (yield from _decompose_matrix(tensor, missing, rank, tolerance, max_iterations))

    # Every member gets the same draws, so that its result does not depend on the rest of the batch.
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(starts, rank, causes + ages, generator=generator, dtype=tensor.dtype, device="cpu")
    cause, age = draws.to(tensor.device).repeat(members, 1, 1).split([causes, ages], 2)
    solver = _alternate(
        tensor.repeat_interleave(starts, 0),
        missing.repeat_interleave(starts, 0),
        unit(cause),
        unit(age),
        ridge,
        tolerance,
        max_iterations,
    )

    def best_starts(found: tuple[Decomposition, Tensor]) -> Decomposition:
        fits, loss = found
        best = loss.view(members, starts).argmin(1) + starts * torch.arange(members, device=tensor.device)
        fits = fits.take(best)
        return replace(fits, components=fits.components.canonical())

    return best_starts((yield from converted(solver, best_starts)))


def _decompose_matrix(
    tensor: Tensor, missing: Tensor, rank: int, tolerance: float, max_iterations: int
) -> Solver[Decomposition]:
    """Decompose tensors of one cause or one age. Each is a matrix, whose best fit is its truncated SVD."""
    solver = low_rank(
        tensor.flatten(1, 2),
        missing.flatten(1, 2),
        rank=rank,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )

    def as_components(fit: LowRank) -> Decomposition:
        single = torch.ones_like(fit.loading[:, :, :1])
        cause, age = (single, fit.loading) if tensor.shape[1] == 1 else (fit.loading, single)
        return Decomposition(from_factors(cause, age, fit.index).canonical(), fit.converged, fit.iterations)

    return as_components((yield from converted(solver, as_components)))


def _alternate(
    tensor: Tensor,
    missing: Tensor,
    cause: Tensor,
    age: Tensor,
    ridge: float,
    tolerance: float,
    max_iterations: int,
) -> Solver[tuple[Decomposition, Tensor]]:
    """Run alternating least squares from these factors, and return the fits and their losses."""
    members, rank, _ = cause.shape
    sizes = causes, ages, _ = list(tensor.shape[1:])
    has_gaps = bool(missing.any())
    matrix = tensor.flatten(1, 2)
    missing = missing.flatten(1, 2)
    identity = torch.eye(rank, dtype=tensor.dtype, device=tensor.device)
    shrink = 1 + (ridge + _JITTER) * identity
    floor = _JITTER * identity
    total = matrix.square().sum((1, 2), keepdim=True)
    # These are tensors, since torch would convert a number again in each of the many small operations.
    one, lag, tiny = tensor.new_tensor([1, -3, torch.finfo(tensor.dtype).tiny])

    def solve(shrunk_gram: Tensor, gram: Tensor, right: Tensor) -> Tensor:
        return right.cholesky_solve(cholesky_ex(floor.addcmul(shrunk_gram, gram))[0])

    def direction(factor: Tensor) -> Tensor:
        return factor / vector_norm(factor, 2, 2, True).maximum(tiny)

    def complete(cause: Tensor, age: Tensor, cause_gram: Tensor) -> tuple[Tensor, Tensor]:
        right = (cause.unsqueeze(3) * age.unsqueeze(2)).flatten(2).bmm(matrix)
        year = solve(cause_gram * shrink, age.bmm(age.mT), right)
        return torch.cat([cause, age, year], 2), total - right.mul_(year).sum((1, 2), keepdim=True)

    def iterate(factors: Tensor) -> tuple[Tensor, Tensor]:
        _, age, year = factors.split_with_sizes(sizes, 2)
        slices = year.bmm(matrix.mT).view(-1, rank, causes, ages)
        year_gram = year.bmm(year.mT).mul_(shrink)
        cause = direction(solve(year_gram, age.bmm(age.mT), (slices * age.unsqueeze(2)).sum(3)))
        cause_gram = cause.bmm(cause.mT)
        age = direction(solve(year_gram, cause_gram, slices.mul_(cause.unsqueeze(3)).sum(2)))
        return complete(cause, age, cause_gram)

    factors, loss = complete(cause, age, cause @ cause.mT)
    previous = factors
    streak = torch.zeros_like(loss)
    running = torch.arange(members, device=tensor.device)
    best = factors.clone()
    best_loss = loss.clone()
    converged = torch.zeros_like(running, dtype=torch.bool)
    iterations = torch.zeros_like(running)

    def current() -> tuple[Decomposition, Tensor]:
        return Decomposition(from_factors(*best.split(sizes, 2)), converged, iterations), best_loss.flatten()

    for done in range(0, max_iterations, _ITERATIONS_PER_CHECK):
        count = min(_ITERATIONS_PER_CHECK, max_iterations - done)
        checked_loss = loss
        for _ in range(count):
            if has_gaps:
                cause, age, year = factors.split(sizes, 2)
                fitted = cp_tensor(cause, age, year).flatten(1, 2)
                matrix = torch.where(missing, fitted, matrix)
                total = matrix.square().sum((1, 2), keepdim=True)
            # Nesterov's momentum, which restarts whenever it fails to lower the loss.
            trial, trial_loss = iterate(factors.lerp(previous, streak / (lag - streak)))
            better = trial_loss <= loss
            previous = factors
            factors = trial.where(better, factors)
            loss = trial_loss.where(better, loss)
            streak = (streak + one).mul_(better)

        fall = (checked_loss - loss) / count
        is_done = (fall <= tolerance * loss + LOSS_RESOLUTION * total).flatten()
        best[running] = factors
        best_loss[running] = loss
        converged[running] = is_done
        iterations[running] = done + count
        left = nonzero_indices(~is_done)
        if not len(left) or done % (_ITERATIONS_PER_CHECK * _CHECKS_PER_REPORT) == 0:
            change = (fall / loss.clamp(min=LOSS_RESOLUTION)).max()
            yield Progress("cpd", loss.mean(), change, members - len(left), members, iterate=current)
        if not len(left):
            break
        if len(left) < len(running):
            running, matrix, missing, total, factors, previous, loss, streak = (
                state[left] for state in (running, matrix, missing, total, factors, previous, loss, streak)
            )
    return current()
