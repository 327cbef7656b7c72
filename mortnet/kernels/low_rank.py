"""The truncated singular value decomposition of matrices that may have missing cells."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.progress import LOSS_RESOLUTION, Progress, Solver

_ITERATIONS_PER_REPORT = 25


@dataclass(frozen=True)
class LowRank:
    """A matrix approximated as level + loading' index.

    `level` is [member, row], `loading` [member, component, row] with unit rows, and `index`
    [member, component, column]. `converged` and `iterations` are [member].
    """

    level: Tensor
    loading: Tensor
    index: Tensor
    converged: Tensor
    iterations: Tensor


def low_rank(
    matrix: Tensor,
    missing: Tensor,
    *,
    rank: int,
    tolerance: float,
    max_iterations: int,
    centre_on: Tensor | None = None,
) -> Solver[LowRank]:
    """Fit an approximation of the given rank to each matrix [member, row, column], by least squares.

    With `centre_on` [member, column], only the columns that it marks count, and each row gets a level.
    Cells that are `missing` are refilled from the fit until an iteration lowers the loss by less than
    `tolerance` times the loss, which leaves them no weight. Without them, one SVD is the answer.
    """
    members, rows, columns = matrix.shape
    running = torch.arange(members, device=matrix.device)
    result = LowRank(
        matrix.new_zeros(members, rows),
        matrix.new_zeros(members, rank, rows),
        matrix.new_zeros(members, rank, columns),
        running < 0,
        torch.zeros_like(running),
    )
    used = matrix.new_ones(members, 1, columns) if centre_on is None else centre_on[:, None].to(matrix.dtype)
    last_loss = matrix.new_full((members,), torch.inf)

    def current() -> LowRank:
        rotation, values, right = torch.linalg.svd(result.index, full_matrices=False)
        return replace(result, loading=rotation.mT @ result.loading, index=values[..., None] * right)

    for iteration in range(1, max_iterations + 1):
        level = (matrix * used).sum(2, keepdim=True) / used.sum(2, keepdim=True) * (centre_on is not None)
        centred = (matrix - level) * used
        if iteration == 1:
            loading = torch.linalg.svd(centred, full_matrices=False).U[:, :, :rank].mT
        else:
            # Refilling moves the leading subspace so little that one power step keeps up with it.
            loading = torch.linalg.qr(centred @ result.index[running].mT).Q.mT
        index = loading @ centred
        total = centred.square().sum((1, 2))
        loss = total - index.square().sum((1, 2))
        fall = (last_loss - loss).where(missing.flatten(1).any(1), 0.0)
        converged = fall <= tolerance * loss + LOSS_RESOLUTION * total

        result.level[running] = level[..., 0]
        result.loading[running] = loading
        result.index[running] = index
        result.converged[running] = converged
        result.iterations[running] = iteration
        unconverged = nonzero_indices(~converged)
        if not len(unconverged) or iteration % _ITERATIONS_PER_REPORT == 0:
            change = (fall / loss.clamp(min=LOSS_RESOLUTION)).max()
            yield Progress("svd", loss.mean(), change, members - len(unconverged), members, iterate=current)
        if not len(unconverged):
            break
        matrix = torch.where(missing, level + loading.mT @ index, matrix)
        running, matrix, missing, used, last_loss = (
            state[unconverged] for state in (running, matrix, missing, used, loss)
        )
    return current()
