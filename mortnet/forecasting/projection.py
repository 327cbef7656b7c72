"""`Projection`: the future rates of one population, as a point forecast and as simulated paths.

A fitted model gives a `ModelProjection`. A scenario, the noise of counting, a shifted assumption, a sum of
populations, a base table and a stress each wrap other projections. Questions see no difference between them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

from torch import Tensor

from mortnet.core.fits import fitted_log_rates
from mortnet.core.model import Model
from mortnet.core.offsets import offset_at
from mortnet.data.container import MortalityData
from mortnet.forecasting.cache import BudgetedCache
from mortnet.kernels.likelihood import to_rates
from mortnet.limits import MEGABYTE
from mortnet.modelling.jump_off import Observed

#: One step of the paths: the rates [cause, age, path], and the total [age, path] for their life table.
Step = tuple[Tensor, Tensor]
_FLOAT_BYTES = 8
#: The paths of the projections that were last asked for, so that several questions draw them once.
KEPT_PATHS = BudgetedCache[list[Step]](256 * MEGABYTE)


class Projection(ABC):
    """The rates in the `steps` periods after some data. A subclass gives `point`, `draw` and `_extended`."""

    #: Gives the log rates before any jump-off or scenario.
    model: Model
    #: The data that it continues, without the excess of any shock.
    data: MortalityData
    jump_off: str
    path_count: int
    #: Whether the spread of the paths was set from hindcasts.
    calibrated: bool
    #: Whether the model was fitted anew for this horizon.
    is_refit = False
    #: Whether it holds on to its paths outside `KEPT_PATHS`, because they are too costly to draw again.
    holds_paths = False

    def __init__(self, data: MortalityData, steps: int) -> None:
        self.data = data
        self.steps = steps
        self.axes = data.axes.future(steps * data.year_step)
        self._held_paths: list[Step] | None = None

    @property
    @abstractmethod
    def point(self) -> Tensor:
        """The point forecast [cause, age, step]."""

    @abstractmethod
    def draw(self) -> Iterator[Step]:
        """Simulate the paths, the same ones each time. A step may overwrite the tensors of the one before."""

    @abstractmethod
    def _extended(self, year: int) -> "Projection":
        """Return the same projection up to a year beyond its last."""

    def extend(self, year: int) -> "Projection":
        """Return a projection that covers that calendar year: this one, or the same with more steps."""
        return self if self.steps_until(year) <= self.steps else self._extended(year)

    def steps_until(self, year: int) -> int:
        """Return the number of periods after the data, up to the one that holds that year."""
        return (year - self.data.axes.years[-1]) // self.data.year_step

    def paths(self, *, keep: bool = True) -> Iterator[Step]:
        """Yield the paths step by step. The caller must not change them, nor keep a step beyond the next.

        They are kept for later questions if there is room, unless `keep` is false.
        """
        if (kept := self._held_paths or KEPT_PATHS.get(self)) is not None:
            return iter(kept)
        causes, ages, _ = self.axes.with_total().shape
        size = _FLOAT_BYTES * self.steps * causes * ages * self.path_count
        if size > KEPT_PATHS.budget or not (keep or self.holds_paths):
            return self.draw()
        if self.holds_paths:
            self._held_paths = _copied(self.draw())
            return iter(self._held_paths)
        KEPT_PATHS.make_room(size)
        kept = _copied(self.draw())
        KEPT_PATHS.put(self, None, kept, size)
        return iter(kept)

    @cached_property
    def fitted(self) -> Tensor:
        """The model's log rates [cause, age, year] in the years of the data, without any offsets."""
        return fitted_log_rates(self.model, self.data)

    @cached_property
    def jump_off_shift(self) -> Tensor:
        """What the jump-off adds to the log rates [cause, age, 1]."""
        if self.jump_off == "fitted":
            return self.fitted.new_zeros(*self.fitted.shape[:2], 1)
        return Observed.by(self.model, [self.data]).shift(self.fitted[None, None], self.jump_off)[0, 0]

    @property
    def past(self) -> Tensor:
        """The fitted rates [cause, age, year], moved by the jump-off so that they lead up to the forecast."""
        return to_rates(self.fitted + offset_at(self.model, self.data.axes.years) + self.jump_off_shift)


class WrappedProjection(Projection):
    """A projection that is derived from another. A subclass gives `point`, `draw` and `_around`."""

    def __init__(self, inner: Projection, data: MortalityData | None = None) -> None:
        """`data` take the place of the inner projection's, if this one has other ages or causes."""
        super().__init__(data or inner.data, inner.steps)
        self.inner = inner
        self.model = inner.model
        self.jump_off = inner.jump_off
        self.path_count = inner.path_count
        self.calibrated = inner.calibrated
        self.is_refit = inner.is_refit
        self._longer: dict[int, Projection] = {}

    @abstractmethod
    def _around(self, inner: Projection) -> Projection:
        """Return the same wrapper around another projection."""

    def _extended(self, year: int) -> Projection:
        inner = self.inner.extend(year)
        if inner.steps not in self._longer:
            self._longer[inner.steps] = self._around(inner)
        return self._longer[inner.steps]


def _copied(steps: Iterator[Step]) -> list[Step]:
    """Return copies of the steps. A total that equals the only cause shares its memory."""
    copies = []
    for rates, total in steps:
        copy = rates.clone()
        copies.append((copy, copy[0] if len(copy) == 1 and copy[0].equal(total) else total.clone()))
    return copies
