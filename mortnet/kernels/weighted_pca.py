"""Principal components in which recent years count for more (Shang and Haberman 2023)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.kernels.batching import CACHE_BYTES, chunks, nonzero_indices
from mortnet.kernels.gaps import last_known
from mortnet.kernels.scaling import sign_of_largest, unit

# An eigenvalue under this share of the largest, or of the data's own size, is rounding.
_NULL = 1e-14
_FLAT = 1e-26


@dataclass(frozen=True)
class PrincipalComponents:
    """A table as mean [member, part] + basis' scores. A component that a member does not keep is zero."""

    mean: Tensor
    basis: Tensor  # [member, component, part]
    scores: Tensor  # [member, component, year]

    def at(self, scores: Tensor) -> Tensor:
        """Return the table [member, part, n] at these scores [member, component, n]."""
        return self.mean[..., None] + self.basis.mT @ scores


def decaying_weights(kappa: Tensor, present: Tensor) -> Tensor:
    """Return weights [member, year] that sum to one: (1 - kappa)^(years before the last) where `present`."""
    before = last_known(present)[:, -1:] - torch.arange(present.shape[1], device=present.device)
    weight = (1 - kappa[:, None]) ** before.clamp(min=0) * present
    return weight / weight.sum(1, keepdim=True)


def weighted_components(
    tables: Tensor, table: Tensor, weight: Tensor, rank: int | None
) -> PrincipalComponents:
    """Return the principal components of `tables` [..., part, year] under weights [member, year].

    `table` [member] is the position of each member's table. The components are those of the centred table
    times the weights, not their roots. Without a `rank`, the ratios of the eigenvalues choose it.
    """
    batches = chunks(len(weight), 3 * tables[0].nbytes, tables.device, CACHE_BYTES)
    parts = [_components(tables[table[batch]], weight[batch], rank) for batch in batches]
    most = max(part.basis.shape[1] for part in parts)

    def joined(arrays: list[Tensor]) -> Tensor:
        return torch.cat([pad(array, (0, 0, 0, most - array.shape[1])) for array in arrays])

    mean = torch.cat([part.mean for part in parts])
    return PrincipalComponents(
        mean, joined([part.basis for part in parts]), joined([part.scores for part in parts])
    )


def _components(tables: Tensor, weight: Tensor, rank: int | None) -> PrincipalComponents:
    mean = (tables @ weight[..., None])[..., 0]
    centred = tables - mean[..., None]
    # Years that weigh nothing to rounding are left out, which also keeps clear of slow underflows.
    weighted_years = nonzero_indices((weight > _NULL * weight.amax(1, keepdim=True)).any(0))
    weighted = centred[..., weighted_years] * weight[:, None, weighted_years]
    by_years = weighted.shape[2] < weighted.shape[1]
    values, vectors = torch.linalg.eigh(weighted.mT @ weighted if by_years else weighted @ weighted.mT)
    values = values.flip(1)
    values = values * (values > _NULL * values[:, :1] + _FLAT * mean.square().sum(1, keepdim=True))
    kept = _by_ratio(values, (weight > 0).sum(1, keepdim=True)) if rank is None else (values > 0)[:, :rank]
    size = max(1, int(kept.sum(1).max()))
    leading = vectors[..., -size:].flip(2).mT
    basis = unit(leading @ weighted.mT) if by_years else leading
    basis = basis * sign_of_largest(basis) * kept[:, :size, None]
    return PrincipalComponents(mean, basis, basis @ centred)


def _by_ratio(values: Tensor, years: Tensor) -> Tensor:
    """Mark the components up to the steepest fall among the descending eigenvalues that are not small."""
    largest = values[:, :1]
    eligible = (values >= values.sum(1, keepdim=True) / years) & (
        values * largest.maximum(years).log() >= largest
    )
    ratio = (pad(values[:, 1:], (0, 1)) / values).where(eligible & (values > 0), 1.0)
    position = torch.arange(values.shape[1], device=values.device)
    return (position <= ratio.argmin(1, keepdim=True)) & (values > 0)
