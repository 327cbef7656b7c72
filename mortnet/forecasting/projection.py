"""`Projection`: the future rates of one population, as a point forecast and as simulated paths.

A fitted model gives a `ModelProjection`. A scenario, the noise of counting, a shifted assumption, a sum of
populations, a base table and a stress each wrap other projections. Questions see no difference between them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

from torch import Tensor
from torch.nn.functional import pad

from mortnet.adjustments.shocks.term import shock_term
from mortnet.core.fits import fitted_log_rates
from mortnet.core.model import Model
from mortnet.core.offsets import offset_at
from mortnet.data.container import MortalityData
from mortnet.forecasting.cache import BudgetedCache
from mortnet.forecasting.smooth_past import graduation
from mortnet.kernels.likelihood import to_rates
from mortnet.kernels.tracking import untracked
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

    @cached_property
    def _graduation(self) -> Tensor:
        return graduation(self.model, self.data, self.fitted)

    @property
    def past(self) -> Tensor:
        """The fitted rates [cause, age, year], graduated and moved so that they lead up to the forecast."""
        years = self.data.axes.years
        fitted = self.fitted + offset_at(self.model, years) + self.moved_by(graduated_past, years)
        return to_rates(fitted + self.jump_off_shift)

    def moved_by(self, change: "Change", years: tuple[int, ...]) -> Tensor:
        """Return how its log rates [cause, age, year] move if those of each model behind it `change`."""
        return change(self, years)


#: Returns a change in the log rates [cause, age, year] of a model's own projection, in some calendar years.
Change = Callable[[Projection, tuple[int, ...]], Tensor]


@untracked()
def rates_in(projection: Projection, years: tuple[int, ...]) -> Tensor:
    """Return the rates [cause, age, year] of a projection's model in any years, from its jump-off."""
    shift = projection.jump_off_shift
    return to_rates(projection.model(shift.new_tensor(years)) + shift)


def graduated_past(projection: Projection, years: tuple[int, ...]) -> Tensor:
    """Return the change that graduates the years of the data, and leaves any others."""
    own = projection.data.axes.years
    periods = [own.index(year) if year in own else len(own) for year in years]
    return pad(projection._graduation, (0, 1))[..., periods]


def without_shock(projection: Projection, years: tuple[int, ...]) -> Tensor:
    """Return the change that takes out the excess of any shock."""
    if (term := shock_term(projection.model)) is None:
        return projection.fitted.new_zeros(*projection.fitted.shape[:2], len(years))
    return -term.at(years)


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

    def moved_by(self, change: Change, years: tuple[int, ...]) -> Tensor:
        return self.inner.moved_by(change, years)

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
