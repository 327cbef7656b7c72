"""Products of each member's data tensor with one of its factors, given as rows [member, 1, entry]."""

import torch
from torch import Tensor

from mortnet.kernels.batching import nonzero_indices
from mortnet.models.tensor.components import Components


class SharedData:
    """Complete tensors [window, cause, age, year], each shared by a run of members.

    `window` [member] is sorted, so that a contraction is one matrix product for each window.
    """

    def __init__(self, tensor: Tensor, window: Tensor) -> None:
        self._causes = tensor.shape[1]
        self._by_age = tensor.transpose(1, 2).flatten(2).unbind()
        self._by_year = tensor.flatten(1, 2).mT.contiguous().unbind()
        self._squares = tensor.square().sum((1, 2, 3))
        self._window = window
        self.keep(slice(None))

    def keep(self, members: Tensor | slice) -> None:
        self._window = self._window[members]
        self._present, self._counts = (part.tolist() for part in self._window.unique(return_counts=True))

    def refill(self, fit: Components, members: Tensor) -> None:
        """Do nothing, since complete tensors have no cells to fill."""

    def squares(self) -> Tensor:
        """Return |X|^2, [member]."""
        return self._squares[self._window]

    def times_age(self, age: Tensor) -> Tensor:
        """Return the product X x2 v along the ages, [member, cause, year]."""
        return self._contract(age, self._by_age)

    def times_year(self, year: Tensor) -> Tensor:
        """Return the product X x3 w along the years, [member, cause, age]."""
        return self._contract(year, self._by_year)

    def _contract(self, factor: Tensor, matrices: tuple[Tensor, ...]) -> Tensor:
        members = factor.shape[0]
        product = factor.new_empty(members, matrices[0].shape[1])
        inputs = factor.squeeze(1).split_with_sizes(self._counts)
        outputs = product.split_with_sizes(self._counts)
        for window, rows, out in zip(self._present, inputs, outputs, strict=True):
            torch.mm(rows, matrices[window], out=out)
        return product.view(members, self._causes, -1)


class FilledData:
    """A tensor for each member, whose missing cells follow that member's fit and so leave no residual."""

    def __init__(self, tensor: Tensor, missing: Tensor, window: Tensor, start: Components) -> None:
        self._missing = missing[window]
        self._tensor = torch.where(self._missing, start.compose(), tensor[window]).contiguous()

    def keep(self, members: Tensor) -> None:
        self._missing = self._missing[members]
        self._tensor = self._tensor[members]

    def refill(self, fit: Components, members: Tensor) -> None:
        """Set the missing cells of the members that the mask marks to their fitted values."""
        chosen = nonzero_indices(members)
        self._tensor[chosen] = fit.take(chosen).compose().where(self._missing[chosen], self._tensor[chosen])

    def squares(self) -> Tensor:
        return self._tensor.square().sum((1, 2, 3))

    def times_age(self, age: Tensor) -> Tensor:
        return (age[:, None] @ self._tensor).squeeze(2)

    def times_year(self, year: Tensor) -> Tensor:
        return torch.bmm(year, self._tensor.flatten(1, 2).mT).view(self._tensor.shape[:3])
