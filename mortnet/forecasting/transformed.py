"""A projection whose all-cause rates are a function of another's, as those of a base table or a stress
are."""

from collections.abc import Callable, Iterator
from functools import cached_property

from torch import Tensor

from mortnet.data.container import MortalityData
from mortnet.forecasting.projection import Projection, Step, WrappedProjection

#: Turns all-cause rates [age, ...] into other rates [age, ...], perhaps at other ages.
Transform = Callable[[Tensor], Tensor]


class TransformedProjection(WrappedProjection):
    def __init__(self, inner: Projection, data: MortalityData, transform: Transform) -> None:
        """`data` have the ages of the transformed rates, for all causes together."""
        super().__init__(inner, data)
        self._transform = transform

    @cached_property
    def point(self) -> Tensor:
        return self._transform(self.inner.point.sum(0))[None]

    def draw(self) -> Iterator[Step]:
        for _, total in self.inner.paths():
            rates = self._transform(total).contiguous()
            yield rates[None], rates

    def _around(self, inner: Projection) -> Projection:
        return TransformedProjection(inner, self.data, self._transform)
