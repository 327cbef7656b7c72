"""A forecast without its paths, perhaps with its log rates moved. It answers in a fraction of the time."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortnet.data.axes import Floats
from mortnet.errors import MortnetWarning
from mortnet.forecasting.future import Future
from mortnet.forecasting.projection import with_total
from mortnet.forecasting.sums import SumFuture
from mortnet.results.forecast import Forecast
from mortnet.results.populations_forecast import PopulationsForecast
from mortnet.results.request import Request

#: What to add to the log rates [cause, age, step] of one population's future.
Shift = Callable[[Future], Tensor | float]
# The fewest that a forecast may have. Each is the point itself.
_PATHS = 20


def point_forecast(forecast: Forecast, shift: Shift | None = None) -> Forecast:
    """Its intervals have no width. A sum is that of its parts, each with its own shift."""
    assert forecast.surface.future is not None
    return replace(forecast, _future=_point(forecast.surface.future, shift), paths=_PATHS)


def point_forecasts(forecast: PopulationsForecast, shift: Shift | None = None) -> PopulationsForecast:
    drawing = {key: getattr(forecast, key) for key in ("jump_off", "interval", "seed")} | {"paths": _PATHS}
    request = Request(forecast.horizon, forecast.level, drawing, False, forecast.summary().get("shock"))
    each = {label: point_forecast(one, shift) for label, one in forecast.items()}
    return PopulationsForecast(forecast.fit, request, each, ())


@contextmanager
def quietly() -> Iterator[None]:
    """For questions whose warnings were given when they were put to the forecast itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MortnetWarning)
        yield


@dataclass(frozen=True, eq=False, kw_only=True)
class _Point(Future):
    source: Future
    move: Shift | None

    @cached_property
    @torch.no_grad()
    def baseline(self) -> Floats:
        source = self.source
        if self.move is None:
            return source.baseline
        if isinstance(source, SumFuture):
            return replace(source, parts=tuple(_point(part, self.move) for part in source.parts)).baseline
        rates = source.baseline[: len(self.data.causes)] * np.exp(np.asarray(self.move(source)))
        return with_total(torch.from_numpy(rates), self.data).numpy()

    def drawn(self) -> Iterator[tuple[Tensor, Tensor]]:
        for rates in self.point.unbind(2):
            paths = rates[..., None].repeat(1, 1, _PATHS)
            yield paths, paths.sum(0)


def _point(source: Future, shift: Shift | None) -> Future:
    return _Point(
        source.model,
        source.data,
        source.steps,
        {**source.drawing, "paths": _PATHS},
        lambda horizon: _point(source.further(horizon), shift),
        source.is_refit,
        source.scenarios,
        source=source,
        move=shift,
    )
