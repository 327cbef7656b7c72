"""A batch of sums of rank-one tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.kernels.scaling import sign_of_largest, unit
from mortnet.nn.cp import cp_tensor


@dataclass(frozen=True)
class Components:
    """A batch of sums sum_r scale_r * cause_r o age_r o year_r, which the literature writes d, u, v and w.

    `scale` is [member, component]; the factors are [member, component, entry] with unit rows. A
    member of lower rank than the batch is padded with components of zero.
    """

    scale: Tensor
    cause: Tensor
    age: Tensor
    year: Tensor

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.scale, self.cause, self.age, self.year

    def map(self, function: Callable[[Tensor], Tensor]) -> "Components":
        return Components(*(function(tensor) for tensor in self.tensors))

    def take(self, members: Tensor | slice | int) -> "Components":
        return self.map(lambda tensor: tensor[members])

    def up_to(self, rank: int) -> "Components":
        return self.map(lambda tensor: tensor[:, :rank])

    def compose(self) -> Tensor:
        """Return the full tensors [member, cause, age, year]."""
        return cp_tensor(self.cause, self.age, self.year, scale=self.scale)

    def canonical(self) -> "Components":
        """Sort the components by falling scale, and make each largest cause and age entry positive.

        The full tensors do not change.
        """
        cause_sign = sign_of_largest(self.cause)
        age_sign = sign_of_largest(self.age)
        year_sign = cause_sign * age_sign * sign_of_largest(self.scale[..., None])
        signed = (self.cause * cause_sign, self.age * age_sign, self.year * year_sign)
        order = self.by_falling_scale()
        factors = (factor.take_along_dim(order[..., None], 1) for factor in signed)
        return Components(self.scale.abs().gather(1, order), *factors)

    def by_falling_scale(self) -> Tensor:
        """Return the positions [member, component] of the components in their `canonical` order."""
        return self.scale.abs().argsort(dim=1, descending=True, stable=True)


def from_factors(cause: Tensor, age: Tensor, year: Tensor) -> Components:
    """Build components from unit cause and age factors and a year factor that carries the scale."""
    return Components(torch.linalg.vector_norm(year, dim=-1), cause, age, unit(year))


def concatenate(parts: Sequence[Components]) -> Components:
    """Join several batches into one, padded to the highest rank."""
    rank = max(part.scale.shape[1] for part in parts)

    def padded(tensor: Tensor) -> Tensor:
        return pad(tensor, (0, 0) * (tensor.ndim - 2) + (0, rank - tensor.shape[1]))

    columns = zip(*(part.map(padded).tensors for part in parts), strict=True)
    return Components(*(torch.cat(column) for column in columns))
