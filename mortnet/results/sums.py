"""The fit of a sum of populations, which is that of its parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mortnet.actuarial.surface import Surface
from mortnet.core.description import LongRun
from mortnet.data.axes import Axes, Floats
from mortnet.data.container import MortalityData
from mortnet.data.pooling import held_exposure, summed
from mortnet.errors import MortnetError
from mortnet.estimation.checkpoint import Checkpoint
from mortnet.files import FilePath
from mortnet.forecasting.future import KEPT_BYTES, Future
from mortnet.forecasting.sums import Sum, SumFuture
from mortnet.results.fit import Fit
from mortnet.results.request import Request
from mortnet.training.options import TrainerOptions


class SumFit(Fit):
    """Of populations on one grid. If `sums` divide them among themselves, its paths are added up from
    theirs."""

    def __init__(
        self,
        parts: Sequence[Fit],
        axes: Axes,
        source: str,
        running: TrainerOptions,
        sums: Sequence["SumFit"] = (),
    ) -> None:
        tables: list[MortalityData] = [part.data for part in parts]
        model = Sum([part.model for part in parts], tables, axes)
        super().__init__(Checkpoint(model, summed(tables, axes, source), parts[0].seed, 0.0), running)
        self.reference = parts[0].reference
        self.warnings = ()
        self.parts = parts
        last = dict(zip(parts, model.shares[..., -1].numpy(), strict=True))
        self._shares: dict[Fit, Floats] = {
            each: np.sum([last[part] for part in each.parts], 0) for each in sums
        } or last

    @property
    def surface(self) -> Surface:
        """The rates, with the people and the age weights of all the parts. One that ends early is held."""
        axes = self.data.axes
        people = sum(held_exposure(part.data, axes) for part in self.parts)
        weights = sum(held_exposure(part.reference or part.data, axes) for part in self.parts)
        data = replace(self.data, exposure=np.asarray(people))
        return replace(
            super().surface, data=data, age_weights=np.asarray(weights) if self.reference else None
        )

    @property
    def long_run(self) -> LongRun | None:
        return self.parts[0].long_run

    def simulate(
        self, horizon: int = 100, *, population: float | None = None, seed: int | None = None
    ) -> MortalityData:
        raise MortnetError("a sum is not simulated; simulate the fit to all the populations")

    def save(self, path: FilePath) -> None:
        raise MortnetError("a sum is part of a fit to several populations, which is saved whole")

    def new_future(self, request: Request) -> tuple[Future, list[str]]:
        parts = tuple(part.future(request)[0] for part in self._shares)
        return self._added(parts, {}, request.horizon), []

    def _added(self, parts: Sequence[Future], made: dict[int, Future], horizon: int) -> Future:
        """Each is `made` once, and keeps its paths."""
        if horizon not in made:
            axes = self.data.axes.future(horizon)
            made[horizon] = SumFuture(
                self.model,
                self.data,
                len(axes.years),
                parts[0].drawing,
                partial(self._added, parts, made),
                memory=KEPT_BYTES,
                parts=tuple(part.reaching(axes.years[-1]) for part in parts),
                shares=list(self._shares.values()),
            )
        return made[horizon]
