"""The default model, for one population and for several: an ensemble weighted by its hindcasts."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batch import Batch, Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.description import Description
from mortnet.core.joint import JointModel
from mortnet.core.model import Draws, Hindcasts, antithetic, definer
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.kernels.draws import standard_normal, streams
from mortnet.kernels.progress import Solver
from mortnet.models.auto.borrowing import POOL, Borrowing
from mortnet.models.auto.description import AutoDescription, JointAutoDescription
from mortnet.models.auto.ensemble import combine_members
from mortnet.models.auto.members import EnsembleMember, run_members
from mortnet.models.auto.ratios import ROUGHNESS
from mortnet.models.auto.settings import AutoSettings
from mortnet.notices import Notice
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.trend.age_dynamics import prior_tensor
from mortnet.trend.priors import constants

_REASON_BYTES = 400


class Auto(BatchedModel):
    """A weighted mean of the members' log rates, with weights for each cause and horizon.

        weight ∝ prior * (squared error of the hindcasts) ^ -power

    The total is forecast in the same way, and the causes are scaled to add up to it.
    """

    name = "auto"
    Settings = AutoSettings
    settings: AutoSettings
    calibrate_by_default = True
    default_shocks = "auto"
    estimated = ("filtered", "projected")
    shared = ("prior",)

    projected: Tensor  # [..., cause, age, step], up to the longest horizon
    filtered: Tensor  # [..., cause, age, year]
    hindcast: Tensor  # [..., origin, cause, age, step]
    hindcast_length: Tensor  # [..., origin]; zero on the padding
    #: The members' weights: [..., member, cause and total, step].
    weight: Tensor
    #: The mean logs of the members' squared hindcast errors, in the same shape.
    error: Tensor
    #: The mean log errors of the combination, and of rates that stay as they were at the origin.
    own_error: Tensor
    status: Tensor  # [..., member]
    #: Why each member was left out, in UTF-8: [..., member, byte].
    reason: Tensor
    #: This is false in a checkpoint of format 1, which keeps the intervals that it had.
    steady: Tensor
    #: The constants that the trends were filtered with: [all causes and by cause, constant].
    prior: Tensor

    def solve_batch(self, windows: Windows, variants: Sequence[AutoSettings], run: Run) -> Solver[State]:
        members = [EnsembleMember.named(label, self.settings) for label in self.settings.members]
        fits = []
        for data in windows.data:
            parts = [data, data.all_causes()] if self.settings.reconciles(data) else [data]
            used, status = yield from run_members(members, parts, windows.device, run)
            fit = combine_members(members, used, parts, windows.middle) | {
                "status": windows.length.new_tensor([code for code, _ in status]),
                "reason": windows.length.new_tensor([_bytes(text) for _, text in status], dtype=torch.uint8),
            }
            fits.append(
                fit | {"filtered": pad(fit["filtered"], (0, len(windows.axes.years) - len(data.years)))}
            )
        state = {name: torch.stack([fit[name] for fit in fits]) for name in fits[0]}
        priors = (constants(self.settings.prior, by_cause=kind) for kind in (False, True))
        return state | {
            "prior": torch.stack([prior_tensor(prior, windows.middle) for prior in priors]),
            "steady": windows.length > 0,
            "converged": windows.length > 0,
            "iterations": torch.ones_like(windows.length),
        }

    def in_sample(self) -> Tensor:
        return self.filtered

    def project(self, steps: int) -> Tensor:
        if steps > self.projected.shape[-1]:
            raise MortnetError(f"{self.name} forecasts {LONGEST_HORIZON} years at most")
        return self.projected[..., :steps]

    def own_hindcasts(self) -> Hindcasts | None:
        # They say nothing of a subclass that forecasts in its own way.
        if definer(self, "forward") is not BatchedModel:
            return None
        made = self.hindcast_length > 0
        return Hindcasts(self.hindcast_length[made], self.hindcast[made], "fitted", bool(self.steady))

    def jointly(self) -> JointModel | None:
        # A subclass is never replaced by what it derives from.
        return JointAuto(**self.given) if self.settings.joint and type(self) is Auto else None

    def upgraded(self, state: State, data: MortalityData) -> State:
        reason = state["status"].new_zeros(*state["status"].shape, _REASON_BYTES, dtype=torch.uint8)
        return {"reason": reason, "steady": torch.zeros_like(state["converged"])} | state

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        return _jump_off_warnings(jump_off)

    def describe(self, data: MortalityData) -> Description:
        return AutoDescription(self, data)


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


def _bytes(reason: str) -> list[int]:
    """Encode a reason as a fixed number of UTF-8 bytes, since a `state_dict` holds no text."""
    return list(reason.encode(errors="replace")[:_REASON_BYTES].ljust(_REASON_BYTES, b"\0"))


def _jump_off_warnings(jump_off: str) -> list[str]:
    """Warn that any jump-off but the fitted one adds noise to the forecast of `auto`."""
    if jump_off == "fitted":
        return []
    text = f"auto has smoothed its start already, so jump_off={jump_off} adds the noise of the last years"
    plain = (
        f"auto has smoothed its start already, so the {jump_off} jump-off adds the noise of the last years"
    )
    return [Notice("jump_off", text, "use jump_off=fitted", plain=plain)]
