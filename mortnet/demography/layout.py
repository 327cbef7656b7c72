"""Operations along the age axis that keep a tensor's order of axes in memory.

Ages are always the last axis of a shape, but simulated rates are stored with their paths contiguous.
`torch.cat`, `pad` and `cumprod` would transpose such a tensor, and every later operation would be slow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class MemoryLayout:
    """The order in memory of the axes of tensors [..., age]."""

    #: The axes, from the outermost to the contiguous one.
    order: tuple[int, ...]

    @classmethod
    def of(cls, values: Tensor) -> "MemoryLayout":
        """Return the layout of a tensor [..., age]."""
        strides = values.stride()
        return cls(tuple(sorted(range(values.ndim), key=lambda axis: -strides[axis])))

    @classmethod
    def for_age_loop(cls, values: Tensor) -> "MemoryLayout":
        """Return the tensor's layout, but with contiguous ages moved outermost, as suits a loop over them."""
        *outer, inner = cls.of(values).order
        return cls((inner, *outer) if inner == values.ndim - 1 else (*outer, inner))

    @property
    def _age_axis(self) -> int:
        return self.order.index(len(self.order) - 1)

    def _restore(self, stored: Tensor) -> Tensor:
        return stored.permute([self.order.index(axis) for axis in range(len(self.order))])

    def cat(self, parts: Sequence[Tensor]) -> Tensor:
        """Join tensors [..., age] along their ages."""
        return self._restore(torch.cat([part.permute(self.order) for part in parts], self._age_axis))

    def interleave(self, parts: Sequence[Tensor]) -> Tensor:
        """Return [..., group * part] from tensors [..., group], with each group's parts side by side."""
        axis = self._age_axis
        stacked = torch.stack([part.permute(self.order) for part in parts], axis + 1)
        return self._restore(stacked.flatten(axis, axis + 1))

    def cumprod(self, values: Tensor) -> Tensor:
        """Return the cumulative product of `values` [..., age] over the ages."""
        return self._restore(values.permute(self.order).cumprod(self._age_axis))

    def unbind(self, values: Tensor) -> tuple[Tensor, ...]:
        """Return a view of each age, with its other axes in memory order."""
        return values.permute(self.order).unbind(self._age_axis)

    def stack(self, ages: Sequence[Tensor]) -> Tensor:
        """Return [..., age] from tensors such as `unbind` gives."""
        return self._restore(torch.stack(list(ages), self._age_axis))


def constant_age(value: float, like: Tensor) -> Tensor:
    """Return one age [..., 1] that holds `value`, with the leading axes of `like` [..., age]."""
    return like.new_full((), value).expand(*like.shape[:-1], 1)
