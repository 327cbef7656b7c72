"""The projection of one fitted model."""

from collections.abc import Callable, Iterator
from functools import cached_property

from torch import Tensor

from mortnet.core.model import Model
from mortnet.data.container import MortalityData
from mortnet.errors import warn
from mortnet.forecasting.drawing import Sampling, simulated_rates
from mortnet.forecasting.plausibility import refit_warnings
from mortnet.forecasting.point import point_rates
from mortnet.forecasting.projection import Projection, Step


class ModelProjection(Projection):
    """A model's own forecast of the underlying rates. The `data` must be without the excess of any shock."""

    def __init__(
        self,
        model: Model,
        data: MortalityData,
        steps: int,
        sampling: Sampling,
        longer: "Callable[[int], ModelProjection] | None" = None,
        *,
        is_refit: bool = False,
    ) -> None:
        """`longer` gives the projection of more steps, if that takes more than the same model carried on."""
        super().__init__(data, steps)
        self.model = model
        self.sampling = sampling
        self.jump_off = sampling.jump_off
        self.path_count = sampling.paths
        self.calibrated = sampling.hindcasts is not None
        self.is_refit = is_refit
        self._longer = longer

    @cached_property
    def point(self) -> Tensor:
        return point_rates(self.model, self.data, self.steps, self.jump_off)

    def draw(self) -> Iterator[Step]:
        return simulated_rates(self.model, self.data, self.point, self.sampling)

    def _extended(self, year: int) -> Projection:
        steps = self.steps_until(year)
        if self._longer is None:
            return ModelProjection(self.model, self.data, steps, self.sampling)
        longer = self._longer(steps)
        if self.is_refit:
            totals = (part.sum(0).numpy(force=True) for part in (self.point, longer.point[..., : self.steps]))
            warn(refit_warnings(self.model.name, *totals))
        return longer
