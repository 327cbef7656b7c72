"""Models that forecast by extrapolating period indices, as `extrapolation` and `lookback` say."""

from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.description import Factor, order_factors
from mortnet.core.windows import Windows
from mortnet.series.auto_arima import auto_arima
from mortnet.series.extrapolation import extrapolate, extrapolation_sd


class IndexModel(BatchedModel):
    """A model whose forecast extrapolates its period indices."""

    #: Only in a refit that is being differentiated: the indices on which the ARIMA orders are chosen.
    chosen_on: Tensor

    def extrapolated(self, index: Tensor, steps: int) -> Tensor:
        """Forecast indices [..., year] as [..., step]. In a stack, the first axis is that of the fits."""
        length = self.length.view(-1)
        way = self.settings.extrapolation
        rows = index.reshape(len(length), -1, index.shape[-1])
        earlier = self.chosen_on.view_as(rows) if hasattr(self, "chosen_on") else None
        ahead = extrapolate(rows, length, way, steps, self.drift_periods(), earlier)
        return ahead.view(*index.shape[:-1], steps)

    def earlier_index(self, name: str, state: State, windows: Windows, run: Run) -> State:
        """Return the state by which a refit keeps the ARIMA orders of the earlier fit's index `name`."""
        if self.settings.extrapolation != "arima":
            return {}
        earlier = earlier_tensor(self, name, windows, run)
        return {"chosen_on": earlier} if earlier is not None and earlier.shape == state[name].shape else {}

    def projected_index(self, name: str, axes: tuple[str, ...], index: Tensor, steps: int) -> Factor:
        """Return the forecast of indices [..., year] as a factor, with standard deviations if it has them.

        `axes` names the leading axes. The indices belong to one fit, or to a stack of windows of equal
        length.
        """
        sd = extrapolation_sd(self._recent(index), self.settings.extrapolation, steps)
        ahead = self.extrapolated(index, steps)
        return Factor(name, (*axes, "year"), ahead, sd=None if sd is None else sd.view_as(ahead))

    def _recent(self, index: Tensor) -> Tensor:
        """Return the indices [series, year] in the years that the extrapolation sees."""
        return index.flatten(0, -2)[:, -(self.drift_periods() or 0) :]

    def chosen_orders(self, index: Tensor, axes: tuple[str, ...]) -> list[Factor]:
        """Return the ARIMA orders chosen for one fit's indices [..., year], if it extrapolates by ARIMA.

        `axes` names the leading axes.
        """
        if self.settings.extrapolation != "arima":
            return []
        series = self._recent(index)
        length = self.length.new_full((len(series),), series.shape[1])
        return order_factors(auto_arima(series, length).order.unflatten(0, index.shape[:-1]), axes)


def is_refit(model: BatchedModel, windows: Windows, run: Run) -> bool:
    """Return whether the windows have the years of `run.previous`, whose choices their fits then keep."""
    earlier = run.previous
    return isinstance(earlier, type(model)) and windows.length.tolist() == earlier.length.view(-1).tolist()


def earlier_tensor(model: BatchedModel, name: str, windows: Windows, run: Run) -> Tensor | None:
    """Return the tensor [window, ...] of this name in `run.previous`, or None if this is not a refit."""
    return run.previous._stacked().tensors[name].detach() if is_refit(model, windows, run) else None
