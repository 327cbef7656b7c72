"""The default model for several populations: their pool's ensemble, and a gap to it for each."""

from collections.abc import Collection, Iterator
from typing import Self

import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.batched import State
from mortnet.core.description import Description
from mortnet.core.gradients import solved_anew
from mortnet.core.joint import JointModel
from mortnet.core.model import Draws, Hindcasts, antithetic, within
from mortnet.data.populations import Populations
from mortnet.kernels.draws import standard_normal, streams
from mortnet.kernels.progress import Solver
from mortnet.models.auto.auto import Auto, jump_off_warnings
from mortnet.models.auto.borrowing import Borrowing, whole_pool
from mortnet.models.auto.description import JointAutoDescription
from mortnet.models.auto.ratios import ROUGHNESS
from mortnet.models.auto.settings import AutoSettings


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
    _has_local_slope = True
    estimated = ("gap",)

    #: The fitted model of the pool of all the populations.
    pool: Auto
    #: The gaps [row, cause, age, time] to that pool, in the data's years and until they have converged. The
    #: rows are the populations, and after them the pool of each group of peers.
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

    @property
    def ratio_covariance_root(self) -> Tensor:
        """A root [region, total and causes, state, draw] of the posterior covariance of the last state."""
        return self.ratio_doubt

    def build(self, batch: Batch) -> None:
        """Make no tensors yet, since their shapes follow from the solution."""

    def solve(self, batch: Batch) -> Solver[None]:
        borrowing = Borrowing(Auto(**self.given), batch, batch.run.caching_in(self))
        self.pool, state = yield from borrowing.solve()
        self.keep(state)

    def refit(self, batch: Batch) -> Self:
        return solved_anew(self, batch)

    def forward(self, years: Tensor) -> Tensor:
        return self._rows(slice(len(self.follower)), torch.as_tensor(years, device=self.gap.device))

    def log_rates_of(self, population: int, years: Tensor) -> Tensor:
        return self._rows(slice(population, population + 1), years)[0]

    def _rows(self, rows: slice, years: Tensor) -> Tensor:
        period = ((years - self.pool.first_year) // self.pool.year_step).long()
        return self.pool(years) + self.gap[rows][..., period.clamp(max=self.gap.shape[-1] - 1)]

    @property
    def filtered(self) -> Tensor:
        """The fitted log rates [row, cause, age, year]."""
        return self.pool.filtered + self.gap[..., : int(self.pool.length)]

    @property
    def _ripple_years(self) -> float:
        return self.pool._ripple_years

    def _migrated(self, state: State) -> State:
        """Convert format 2, which has the pool's tensors under a prefix, and the fitted rates whole."""
        if "filtered" not in state:
            return state
        pool = Auto()._migrated(within(state, "pool_"))
        own = {name: part for name, part in state.items() if not name.startswith("pool_")}
        past = own.pop("filtered") - state["pool_filtered"]
        return (
            own | {"gap": torch.cat([past, own["gap"]], -1)} | {f"pool.{name}": pool[name] for name in pool}
        )

    def _make_room(self, state: State, parameters: Collection[str], batch: Batch | None) -> None:
        if not hasattr(self, "pool"):
            self.pool = Auto(**self.given)
            self.pool._make_room(within(state, "pool."), (), batch and whole_pool(batch))
            self.keep({name: part for name, part in state.items() if "." not in name})

    def hindcasts_of(self, population: int) -> Hindcasts | None:
        if (at := int(self.own[population])) < 0:
            return None
        made = self.hindcast_length[at] > 0
        each_cause = not hasattr(self.pool, "saved")
        return Hindcasts(
            self.hindcast_length[at][made],
            self.hindcast[at][made],
            "fitted",
            steady=True,
            each_cause=each_cause,
        )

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
        length = int(self.pool.length)
        last_year = (self.pool.first_year + (length - 1) * self.pool.year_step)[None]
        share = self.log_rates_of(population, last_year).softmax(0)
        # The filter has already gone through the years by which its data end before the others'.
        known = (int(draws.data.years[-1]) - int(self.pool.first_year)) // draws.data.year_step + 1
        for period in range(known, known + draws.steps):
            if period >= length:
                state = self.ratio_transition @ state + change @ standard_normal(root, generator, *shape)
            total, causes = (design @ state).split([1, len(state) - 1])
            moved = causes - (share * causes).sum(0) if len(causes) else 0.0
            yield (total + rough + moved).movedim(2, 0)

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        return jump_off_warnings(jump_off)

    def describe(self, data: Populations) -> Description:  # type: ignore[override]
        return JointAutoDescription(self, data)
