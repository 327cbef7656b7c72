"""Models whose future is that of some indices over the years, as `extrapolation` and `lookback` say."""

from torch import Tensor

from mortnet.core.batched import BatchedModel
from mortnet.core.description import Factor, order_factors
from mortnet.series.auto_arima import auto_arima
from mortnet.series.extrapolation import extrapolate, extrapolation_sd


class IndexModel(BatchedModel):
    def extrapolated(self, index: Tensor, steps: int) -> Tensor:
        """The coming values [..., step] of indices [..., year], whose leading axes begin with any fits."""
        length = self.length.view(-1)
        way = self.settings.extrapolation
        rows = index.reshape(len(length), -1, index.shape[-1])
        return extrapolate(rows, length, way, steps, self.drift_periods()).view(*index.shape[:-1], steps)

    def projected_index(self, name: str, axes: tuple[str, ...], index: Tensor, steps: int) -> Factor:
        """Of indices [..., year] that have these other axes, in one fit or in a stack of equal windows."""
        sd = extrapolation_sd(self._recent(index), self.settings.extrapolation, steps)
        ahead = self.extrapolated(index, steps)
        return Factor(name, (*axes, "year"), ahead, sd=None if sd is None else sd.view_as(ahead))

    def _recent(self, index: Tensor) -> Tensor:
        """[series, year]: the years that the extrapolation sees."""
        return index.flatten(0, -2)[:, -(self.drift_periods() or 0) :]

    def chosen_orders(self, index: Tensor, axes: tuple[str, ...]) -> list[Factor]:
        """Those of the ARIMAs, if any, of one fit's indices [..., year], which have these other axes."""
        if self.settings.extrapolation != "arima":
            return []
        series = self._recent(index)
        length = self.length.new_full((len(series),), series.shape[1])
        return order_factors(auto_arima(series, length).order.unflatten(0, index.shape[:-1]), axes)
