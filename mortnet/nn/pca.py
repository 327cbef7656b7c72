"""Principal components in which recent years count for more (Shang and Haberman 2023)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.errors import MortnetError
from mortnet.kernels.batching import CACHE_BYTES, chunks, nonzero_indices
from mortnet.kernels.gaps import last_known
from mortnet.kernels.scaling import sign_of_largest, unit

# An eigenvalue under this share of the largest, or of the data's own size, is rounding.
_NULL = 1e-14
_FLAT = 1e-26


@dataclass(frozen=True)
class PrincipalComponents:
    """A table written as `mean + basis.mT @ scores`. In a batch, tables of lower rank are zero-padded.

    Attributes:
        mean: The weighted mean [..., part].
        basis: The components [..., component, part]. Each has unit length and a positive largest entry.
        scores: The scores [..., component, year].
    """

    mean: Tensor
    basis: Tensor
    scores: Tensor

    def at(self, scores: Tensor) -> Tensor:
        """Return the table [..., part, n] at these scores [..., component, n]."""
        return self.mean[..., None] + self.basis.mT @ scores


def decaying_weights(kappa: Tensor | float, present: Tensor) -> Tensor:
    """Return weights that sum to one and decay into the past, as (1 - kappa)^(years before the last).

    Args:
        kappa: The rate of decay [...], from 0 for equal weights to under 1.
        present: A mask [..., year] of the years that have data. The others get no weight.

    Returns:
        The weights [..., year], which are differentiable in `kappa`.

    Example:
        >>> mortnet.nn.decaying_weights(0.5, torch.tensor([True, True, False, True])).tolist()[2]
        0.0
    """
    if not isinstance(kappa, Tensor):
        kappa = torch.tensor(kappa, dtype=torch.float64, device=present.device)
    before = last_known(present)[..., -1:] - torch.arange(present.shape[-1], device=present.device)
    weight = (1 - kappa[..., None]) ** before.clamp(min=0) * present
    return weight / weight.sum(-1, keepdim=True)


def weighted_pca(
    table: Tensor, weight: Tensor | None = None, rank: int | Tensor | None = None, *, centre: bool = True
) -> PrincipalComponents:
    """Return the principal components of a table whose years have weights w that are scaled to sum to one.

        mean = sum_t w_t x_t,    basis = the leading left singular vectors of the columns w_t (x_t - mean)

    As in Shang and Haberman (2023), the columns are multiplied by the weights and not by their roots. The
    result is differentiable in the table and the weights. Components with equal eigenvalues are not unique,
    and get no gradient for their rotation into each other.

    Args:
        table: The table [..., part, year].
        weight: The weights [..., year], such as `decaying_weights`. By default they are equal.
        rank: The most components to keep, or a tensor [...] with that number for each table. By default the
            components end at the steepest fall among the eigenvalues that are not small.
        centre: Whether the mean is estimated. If it is not, it is zero.

    Returns:
        The mean, the basis and the scores. There are no more components than the table's own rank.

    Example:
        >>> table = torch.linspace(0, 1, 40, dtype=torch.float64).view(5, 8).exp()
        >>> components = mortnet.nn.weighted_pca(table, rank=1)
        >>> torch.allclose(components.at(components.scores), table)
        True
    """
    weight = table.new_ones(table.shape[-1:]) if weight is None else weight.to(table.dtype)
    _check(table, weight, rank)
    table, weight = _on_same_axes(table, weight / weight.sum(-1, keepdim=True))
    leading = weight.shape[:-1]
    tables = table.reshape(-1, *table.shape[-2:])
    weight = weight.reshape(len(tables), -1)
    most = rank.expand(leading).reshape(-1, 1) if isinstance(rank, Tensor) else rank
    found = _components(tables, weight, most, centre)
    parts = found.mean, found.basis, found.scores
    return PrincipalComponents(*(part.reshape(*leading, *part.shape[1:]) for part in parts))


def _check(table: Tensor, weight: Tensor, rank: int | Tensor | None) -> None:
    if table.ndim < 2 or weight.shape[-1:] != table.shape[-1:]:
        raise MortnetError("weighted_pca needs a table [..., part, year] and weights [..., year]")
    if isinstance(rank, int) and rank < 1:
        raise MortnetError(f"weighted_pca needs a rank of at least 1, not {rank}")
    if not table.isfinite().all():
        raise MortnetError("weighted_pca needs a finite table; fill its missing cells first")
    if not ((weight.isfinite() & (weight >= 0)).all() and weight.any(-1).all()):
        raise MortnetError("weighted_pca needs weights that are finite, not negative and not all zero")


def _on_same_axes(table: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Broadcast the leading axes of a table [..., part, year] and its weights [..., year]."""
    leading = torch.broadcast_tensors(table[..., 0, 0], weight[..., 0])[0].shape
    return table.expand(*leading, -1, -1), weight.expand(*leading, -1)


def _components(
    tables: Tensor, weight: Tensor, rank: int | Tensor | None, centre: bool = True
) -> PrincipalComponents:
    """Decompose tables [member, part, year] under weights [member, year] that sum to one."""
    mean = (tables @ weight[..., None])[..., 0] if centre else torch.zeros_like(tables[..., 0])
    centred = tables - mean[..., None]
    # Years that weigh nothing to rounding are left out, which also keeps clear of slow underflows.
    weighted_years = nonzero_indices((weight > _NULL * weight.amax(1, keepdim=True)).any(0))
    weighted = centred[..., weighted_years] * weight[:, None, weighted_years]
    by_years = weighted.shape[2] < weighted.shape[1]
    values, vectors = _Eigenvectors.apply(weighted.mT @ weighted if by_years else weighted @ weighted.mT)
    values = values.detach().flip(1)
    values = values * (values > _NULL * values[:, :1] + _FLAT * mean.square().sum(1, keepdim=True))
    if rank is None:
        kept = _by_ratio(values, (weight > 0).sum(1, keepdim=True))
    else:
        kept = (values > 0) & (torch.arange(values.shape[1], device=values.device) < rank)
    size = max(1, int(kept.sum(1).max()))
    leading = vectors[..., -size:].flip(2).mT
    basis = unit(leading @ weighted.mT) if by_years else leading
    basis = basis * sign_of_largest(basis.detach()) * kept[:, :size, None]
    return PrincipalComponents(mean, basis, basis @ centred)


class _Eigenvectors(torch.autograd.Function):
    """Acts as `torch.linalg.eigh`, whose own gradient is NaN if any two eigenvalues are equal."""

    @staticmethod
    def forward(context: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        context.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(context: Any, of_values: Tensor, of_vectors: Tensor) -> Tensor:
        values, vectors = context.saved_tensors
        gap = values[:, None, :] - values[:, :, None]
        is_distinct = gap.abs() > 8 * torch.finfo(gap.dtype).eps * values[:, -1:, None]
        rotation = vectors.mT @ of_vectors * is_distinct / gap.where(is_distinct, 1.0)
        return vectors @ (rotation + torch.diag_embed(of_values)) @ vectors.mT


def _by_ratio(values: Tensor, years: Tensor) -> Tensor:
    """Mark the components up to the steepest fall among the descending eigenvalues that are not small."""
    largest = values[:, :1]
    eligible = (values >= values.sum(1, keepdim=True) / years) & (
        values * largest.maximum(years).log() >= largest
    )
    ratio = (pad(values[:, 1:], (0, 1)) / values).where(eligible & (values > 0), 1.0)
    position = torch.arange(values.shape[1], device=values.device)
    return (position <= ratio.argmin(1, keepdim=True)) & (values > 0)


def weighted_components(
    tables: Tensor, table: Tensor, weight: Tensor, rank: int | Tensor | None
) -> PrincipalComponents:
    """Return the `weighted_pca` of many members, in batches that fit the cache.

    `table` [member] is the position of each member's table among `tables` [..., part, year], and `weight`
    [member, year] sums to one. The arguments are not checked, since that would make the host wait.
    """
    parts = [
        _components(
            tables[table[batch]], weight[batch], rank[batch, None] if isinstance(rank, Tensor) else rank
        )
        for batch in chunks(len(weight), 3 * tables[0].nbytes, tables.device, CACHE_BYTES)
    ]
    most = max(part.basis.shape[1] for part in parts)

    def joined(arrays: list[Tensor]) -> Tensor:
        return torch.cat([pad(array, (0, 0, 0, most - array.shape[1])) for array in arrays])

    mean = torch.cat([part.mean for part in parts])
    return PrincipalComponents(
        mean, joined([part.basis for part in parts]), joined([part.scores for part in parts])
    )
