"""The conditions that hold at the common age effect model's maximum, through which it gets its gradients.

Given the loadings and the constraint's multipliers, no population's parameters touch another's. So the
Newton system is solved by eliminating one population after another.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.nn.implicit import root

# The diagonal is raised by this share, which makes the flat directions definite and moves no other.
_DAMPING = 1e-10


def differentiable_maximum(
    deaths: Tensor, exposure: Tensor, level: Tensor, loading: Tensor, index: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the best level, loadings and indices as differentiable functions of the counts.

    The counts are [population, cause, age, year], the level [population, cause, age], the loadings
    [cause, 2, age] and the indices [population, cause, 2, year]. The second indices keep their sum in each
    year.
    """
    expected = exposure * (level[..., None] + loading.mT @ index).exp()
    excess = expected - deaths
    gradient = [excess.sum(3), (index @ excess.mT).sum(0), loading @ excess]

    @torch.no_grad()
    def solve(of_level: Tensor, of_loading: Tensor, of_index: Tensor) -> list[Tensor]:
        by_cause = [
            _solve(
                expected[:, cause],
                excess[:, cause],
                loading[cause],
                index[:, cause],
                (of_level[:, cause], of_loading[cause], of_index[:, cause]),
            )
            for cause in range(len(loading))
        ]
        return [
            torch.stack(parts, axis)
            for parts, axis in zip(zip(*by_cause, strict=True), (1, 0, 1), strict=True)
        ]

    tracked = root(lambda *_: gradient, [level, loading, index], solve)
    return tracked[0], tracked[1], tracked[2]


def _solve(
    expected: Tensor, excess: Tensor, loading: Tensor, index: Tensor, right: tuple[Tensor, Tensor, Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve one cause's Newton system within the constraint. `right` is its right-hand side."""
    of_level, of_loading, of_index = right
    ages, years = expected.shape[1:]
    pairs = torch.einsum("pjt,pkt,pxt->jkx", index, index, expected)
    # The shared unknowns are the loadings, and then a multiplier for each year.
    schur = pad(_damped(_diagonal_blocks(pairs)), (0, years, 0, years))
    shared = pad(of_loading.flatten(), (0, years))
    eliminated = []
    for population, own_right in enumerate(torch.cat([of_level, of_index.flatten(1)], 1)):
        own, cross = _population_blocks(expected[population], excess[population], loading, index[population])
        solved = torch.linalg.solve(_damped(own), torch.cat([cross, own_right[:, None]], 1))
        schur = schur - cross.T @ solved[:, :-1]
        shared = shared - cross.T @ solved[:, -1]
        eliminated.append(solved)
    # A year that no population has is without a constraint.
    schur = schur + (schur.diagonal() == 0).diag()
    shared = torch.linalg.solve(schur, shared)
    own = torch.stack([solved[:, -1] - solved[:, :-1] @ shared for solved in eliminated])
    return own[:, :ages], shared[: 2 * ages].view_as(loading), own[:, ages:].unflatten(1, (2, years))


def _population_blocks(
    expected: Tensor, excess: Tensor, loading: Tensor, index: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the Hessian's rows for one population's level and indices.

    The first block has the columns of those same parameters, and the second those of the shared unknowns.
    """
    years = expected.shape[1]
    level_index = torch.einsum("xt,jx->xjt", expected, loading).flatten(1)
    index_index = _diagonal_blocks(torch.einsum("jx,kx,xt->jkt", loading, loading, expected))
    own = torch.cat(
        [torch.cat([expected.sum(1).diag(), level_index], 1), torch.cat([level_index.T, index_index], 1)]
    )
    level_loading = _diagonal_blocks((index @ expected.T)[None])
    index_loading = torch.einsum("jx,kt,xt->jtkx", loading, index, expected).reshape(2 * years, -1)
    with_loading = torch.cat([level_loading, index_loading + torch.block_diag(excess.T, excess.T)])
    constraint = expected.any(0).to(expected).diag()
    return own, torch.cat([with_loading, pad(constraint, (0, 0, len(own) - years, 0))], 1)


def _diagonal_blocks(diagonals: Tensor) -> Tensor:
    """Return the matrix whose blocks are diagonal, from their diagonals [block row, block column, entry]."""
    return diagonals.diag_embed().transpose(1, 2).flatten(2).flatten(0, 1)


def _damped(matrix: Tensor) -> Tensor:
    """Return the matrix with its diagonal raised a little, and with a one in each empty row."""
    diagonal = matrix.diagonal()
    return matrix + (_DAMPING * diagonal).where(diagonal > 0, 1.0).diag()
