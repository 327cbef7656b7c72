"""What the populations of one fit share in a forecast: refits, hindcasts, and the ties of their paths."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from mortnet.core.description import Description
from mortnet.core.joint import JointModel
from mortnet.core.model import Hindcasts, Model
from mortnet.core.offsets import with_offsets
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label
from mortnet.data.pooling import group_numbers, group_pools
from mortnet.estimation.populations import Fitted
from mortnet.estimation.runners import open_runner
from mortnet.forecasting.dependence import FactorLoadings, loadings
from mortnet.forecasting.future import KEPT_BYTES, Future
from mortnet.forecasting.refitting import joint_hindcasts, usable, wants_calibration
from mortnet.results.request import Request
from mortnet.training.options import TrainerOptions


class Company:
    """Its places are those of the modelled populations, and for a joint model after them those of the
    pools."""

    def __init__(self, fitted: Fitted, running: TrainerOptions) -> None:
        self.fitted = fitted
        self._running = running
        self.joint = isinstance(fitted.model, JointModel)
        self._hindcasts: dict[str, dict[Label, Hindcasts]] = {}
        self._refits: dict[int, JointModel] = {}

    @cached_property
    def pools(self) -> list[MortalityData]:
        return group_pools(self.fitted.calm) if self.joint else []

    @cached_property
    def description(self) -> Description:
        """What the joint model says of itself."""
        return self.fitted.bare.describe(self.fitted.calm)  # type: ignore[arg-type]

    @cached_property
    def _pool_of(self) -> list[int]:
        return [len(self.fitted.data) + number for number in group_numbers(self.fitted.data)]

    def _follows(self, position: int) -> bool:
        return self.joint and self.fitted.bare.follows_pool(position)

    @cached_property
    def _loadings(self) -> dict[int, Floats]:
        """Of those that have paths of their own, on the grid of the rest."""
        axes = self.fitted.data.axes
        tables = [*self.fitted.calm.members, *self.pools]
        followed = {self._pool_of[at] for at in range(len(self.fitted.data)) if self._follows(at)}
        own = [
            at for at in range(len(self.fitted.data)) if not self._follows(at) and axes.holds(tables[at].axes)
        ]
        rows = [*own, *sorted(followed)]
        return dict(zip(rows, loadings([tables[at] for at in rows], axes), strict=True))

    def lag(self, position: int) -> int:
        data = self.fitted.data
        behind = data.axes.years[-1] - data.members[position].axes.years[-1] if position < len(data) else 0
        return max(0, behind // data.members[min(position, len(data) - 1)].year_step)

    def ties(self, position: int, observed: int, request: Request) -> FactorLoadings:
        pool = (
            partial(self._pool_factors, self._pool_of[position], request) if self._follows(position) else None
        )
        return FactorLoadings(
            position, observed, self._loadings.get(position, np.empty(0)), self.lag(position), pool
        )

    def hindcasts(self, position: int, jump_off: str) -> Hindcasts:
        """Of a joint model. One that follows its pool has the pool's."""
        data = self.fitted.calm
        row = self._pool_of[position] if self._follows(position) else position
        if (own := self.fitted.bare.hindcasts_of(row)) is not None:
            first = data.axes.years.index(data.members[row].axes.years[0]) if row < len(data) else 0
            return replace(own, length=own.length - first)
        if jump_off not in self._hindcasts:
            with open_runner(self._running) as runner:
                self._hindcasts[jump_off] = joint_hindcasts(
                    self.fitted.given, data, jump_off, self.fitted.seed, runner
                )
        return self._hindcasts[jump_off][data.labels[position]]

    def refit(self, steps: int) -> JointModel | None:
        """Of a joint model whose forecast is a fit."""
        if self.fitted.bare.for_horizon(steps) is None:
            return None
        if steps not in self._refits:
            with open_runner(self._running) as runner:
                runner.announce("forecast")
                self._refits[steps] = runner.joint_forecaster(
                    self.fitted.bare, self.fitted.calm, steps, self.fitted.seed
                )
        return self._refits[steps]

    def _pool_factors(self, position: int, request: Request, steps: int, paths: int) -> Iterator[Tensor]:
        if (key := (position, steps, paths)) not in request.made:
            made = self._pool_future(position, request, steps)
            request.made[key] = replace(made, drawing={**made.drawing, "paths": paths})
        future: Future = request.made[key]
        return (rates / future.point[..., step, None] for step, (rates, _) in enumerate(future.paths()))

    def _pool_future(self, position: int, request: Request, steps: int) -> Future:
        """Its followers add future shocks, the noise of counting and any jump-off for themselves."""
        term = self.fitted.term(position)
        model = self.fitted.member(position)
        model = with_offsets(model, shock_term=term and term.changed({"frequency": 0}))
        hindcasts = None
        if wants_calibration(model, request.calibrate):
            hindcasts = usable(self.hindcasts(position, "fitted"), model.name)[0]
        drawing = {
            **request.drawing,
            "jump_off": "fitted",
            "interval": "underlying",
            "hindcasts": hindcasts,
            "device": self._running.device(),
            "ties": self.ties(position, position, request),
        }
        data = self.pools[position - len(self.fitted.data)]

        further = partial(self._pool_further, position, request)
        return Future(model, data, steps, drawing, further, memory=KEPT_BYTES)

    def _pool_further(self, position: int, request: Request, horizon: int) -> Future:
        return self._pool_future(position, request, self.fitted.data.axes.steps(horizon))


@dataclass(frozen=True)
class Place:
    """One population's, in a `Company`. Several experiences may have one `modelled` reference."""

    company: Company
    modelled: int
    observed: int
    memory: int

    @property
    def joint(self) -> bool:
        return self.company.joint

    @property
    def lag(self) -> int:
        return self.company.lag(self.modelled)

    def ties(self, request: Request) -> FactorLoadings:
        return self.company.ties(self.modelled, self.observed, request)

    def hindcasts(self, jump_off: str) -> Hindcasts:
        return self.company.hindcasts(self.modelled, jump_off)

    def refit(self, steps: int) -> Model | None:
        joint = self.company.refit(steps - self.lag)
        return None if joint is None else self.company.fitted.member(self.modelled, joint)
