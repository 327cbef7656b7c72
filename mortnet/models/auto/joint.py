"""The default model of several populations."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.description import Description
from mortnet.core.joint import JointModel
from mortnet.core.model import Draws, Hindcasts, antithetic
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.kernels.draws import standard_normal, streams
from mortnet.kernels.progress import Solver
from mortnet.models.auto.auto import Auto, _jump_off_warnings
from mortnet.models.auto.borrowing import POOL, Borrowing
from mortnet.models.auto.description import JointAutoDescription
from mortnet.models.auto.ratios import ROUGHNESS
from mortnet.models.auto.settings import AutoSettings
from mortnet.settings.options import LONGEST_HORIZON


class JointAuto(JointModel):
    """Fits `Auto` to the pool of all the populations, and a gap to that pool for each population.

        log m(i, x, t) = pool(x, t) + gap(i, x, t)

    A small population's gap is its smooth ratio to its peers, and a large population's comes from its own
    `Auto`. Every gap converges to a constant.
    """

    name = "auto"
    Settings = AutoSettings
    settings: AutoSettings
    calibrate_by_default = True
    default_shocks = "auto"
    estimated = (f"{POOL}projected", "filtered", "gap")

    #: The fitted log rates, and the future gaps to the whole pool: [row, cause, age, year or step]. The rows
    #: are the populations, and after them the pool of each group of peers.
    filtered: Tensor
    gap: Tensor
    #: The share [population] of each forecast that is the population's own.
    own_weight: Tensor
    #: How far each population strays from its peers: [population].
    activity: Tensor
    #: Each row's position in the next three tensors, or -1 if it has no `Auto` of its own: [row].
    own: Tensor
    hindcast: Tensor
    hindcast_length: Tensor
    status: Tensor
    #: Whether each population's paths are its pool's times those of its ratio: [population].
    follower: Tensor
    #: The region and the sex under which each population's ratio was filtered: [population, 2].
    place: Tensor
    #: Checkpoints hold `ratio_covariance_root` under this name, which therefore cannot change.
    ratio_doubt: Tensor
    #: The factor [region, total and causes] on the changes of each ratio.
    ratio_activity: Tensor
    #: The dynamics of the ratios: the transition, a root of the changes' covariance, and the design.
    ratio_transition: Tensor
    ratio_change: Tensor
    ratio_design: Tensor  # [sex, age, state]
    pool_projected: Tensor
    pool_first_year: Tensor
    pool_year_step: Tensor

    @property
    def ratio_covariance_root(self) -> Tensor:
        """A root [region, total and causes, state, draw] of the posterior covariance of the last state."""
        return self.ratio_doubt

    def build(self, batch: Batch) -> None:
        """Make no tensors yet, since their shapes follow from the solution."""

    def solve(self, batch: Batch) -> Solver[None]:
        self.keep((yield from Borrowing(Auto(**self.given), batch).solve()))

    def forward(self, years: Tensor) -> Tensor:
        return self._rows(slice(len(self.follower)), torch.as_tensor(years, device=self.gap.device))

    def log_rates_of(self, population: int, years: Tensor) -> Tensor:
        return self._rows(slice(population, population + 1), years)[0]

    def _rows(self, rows: slice, years: Tensor) -> Tensor:
        period = ((years - self.pool_first_year) // self.pool_year_step).long()
        length = self.filtered.shape[-1]
        if (period < 0).any():
            raise MortnetError(f"auto has no rates before {int(self.pool_first_year)}, where its data begin")
        step = (period - length).clamp(min=0)
        if (step >= self.pool_projected.shape[-1]).any():
            raise MortnetError(f"auto forecasts {LONGEST_HORIZON} years at most")
        ahead = self.pool_projected[..., step] + self.gap[rows][..., step.clamp(max=self.gap.shape[-1] - 1)]
        return self.filtered[rows][..., period.clamp(max=length - 1)].where(period < length, ahead)

    @property
    def pool(self) -> Auto:
        """The fitted model of the pool of all the populations."""
        tensors: dict[str, Any] = self._parameters | self._buffers
        own = {name.removeprefix(POOL): part for name, part in tensors.items() if name.startswith(POOL)}
        return Auto(**self.given).view(own)

    def hindcasts_of(self, population: int) -> Hindcasts | None:
        if (at := int(self.own[population])) < 0:
            return None
        made = self.hindcast_length[at] > 0
        return Hindcasts(self.hindcast_length[at][made], self.hindcast[at][made], "fitted", steady=True)

    def follows_pool(self, population: int) -> bool:
        return population < len(self.follower) and bool(self.follower[population])

    @antithetic
    def sample_of(self, population: int, draws: Draws) -> Iterator[Tensor]:
        """Yield the errors of a population's ratio. Those of a region's sexes are drawn from one stream."""
        region, sex = self.place[population].tolist()
        root = self.ratio_covariance_root[region]
        design = self.ratio_design[sex]
        generator = streams([(draws.shared or draws.generator).initial_seed(), region], root.device, 1)[0]
        shape = (*root.shape[:2], draws.pairs)
        change = self.ratio_activity[region, :, None, None] * self.ratio_change
        state = root @ standard_normal(root, generator, *shape)
        rough = ROUGHNESS * standard_normal(root, draws.generator, len(design), draws.pairs)
        share = self.filtered[population, :, :, -1:].softmax(0)
        # The filter has already gone through the years by which its data end before the others'.
        known = (int(draws.data.years[-1]) - int(self.pool_first_year)) // draws.data.year_step + 1
        for period in range(known, known + draws.steps):
            if period >= self.filtered.shape[-1]:
                state = self.ratio_transition @ state + change @ standard_normal(root, generator, *shape)
            total, causes = (design @ state).split([1, len(state) - 1])
            moved = causes - (share * causes).sum(0) if len(causes) else 0.0
            yield (total + rough + moved).movedim(2, 0)

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        return _jump_off_warnings(jump_off)

    def describe(self, data: Populations) -> Description:  # type: ignore[override]
        return JointAutoDescription(self, data)
