"""Lee-Carter for each cause, by singular value decomposition."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import State
from mortnet.core.description import Description, Factor, rank_warnings
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import treatment_warnings
from mortnet.kernels.low_rank import LowRank, low_rank
from mortnet.kernels.progress import Solver, converted
from mortnet.kernels.scaling import sign_of_largest, summing_to_one
from mortnet.modelling.indices import IndexModel
from mortnet.modelling.low_rank_gradient import low_rank_with_gradients
from mortnet.models.baselines.settings import LeeCarterSVDSettings
from mortnet.nn.pca import PrincipalComponents


class LeeCarterSVD(IndexModel):
    """Lee and Carter (1992), with the further terms of Renshaw and Haberman (2003), for each cause apart.

        log m(x, t) = a(x) + sum_r b_r(x) k_r(t)

    a is the mean log rate, and b and k come from the SVD of what is left. k is not re-estimated.
    """

    name = "lc_svd"
    Settings = LeeCarterSVDSettings
    settings: LeeCarterSVDSettings
    estimated = ("level", "age_loading", "period_index")

    level: Tensor  # [..., cause, age]
    age_loading: Tensor  # [..., cause, component, age], of unit length
    period_index: Tensor  # [..., cause, component, year]

    @torch.inference_mode()
    def solve_batch(
        self, windows: Windows, variants: Sequence[LeeCarterSVDSettings], run: Run
    ) -> Solver[State]:
        _, causes, ages, _ = windows.log_rate.shape
        rank = min(self.settings.rank, ages, int(windows.present.sum(1).max()) - 1)
        solver = low_rank(
            windows.log_rate.flatten(0, 1),
            (windows.missing & windows.present[:, None, None]).flatten(0, 1),
            rank=rank,
            tolerance=self.settings.tolerance,
            max_iterations=self.settings.max_iterations,
            centre_on=windows.present.repeat_interleave(causes, 0),
        )

        def state_of(fit: LowRank) -> State:
            sign = sign_of_largest(fit.loading)
            components = PrincipalComponents(fit.level, fit.loading * sign, fit.index * sign)
            return _by_cause(components, windows) | {
                "converged": fit.converged.view(-1, causes).all(1),
                "iterations": fit.iterations.view(-1, causes).amax(1),
            }

        state = state_of((yield from converted(solver, state_of)))
        return state | self.earlier_index("period_index", state, windows, run)

    def with_gradients(self, windows: Windows) -> State:
        parts = self.level, self.age_loading, self.period_index
        fit = low_rank_with_gradients(
            PrincipalComponents(*(part.flatten(0, 1) for part in parts)),
            windows.log_rate.flatten(0, 1),
            windows.missing.flatten(0, 1),
            windows.present.repeat_interleave(self.level.shape[1], 0),
            centre=True,
        )
        return _by_cause(fit, windows)

    def in_sample(self) -> Tensor:
        return self.level[..., None] + self.age_loading.mT @ self.period_index

    def project(self, steps: int) -> Tensor:
        return self.level[..., None] + self.age_loading.mT @ self.extrapolated(self.period_index, steps)

    def describe(self, data: MortalityData) -> Description:
        return _Description(self, data)


def _by_cause(fit: PrincipalComponents, windows: Windows) -> State:
    """Return the estimates of a batch that has a member for each window and cause."""
    leading = windows.log_rate.shape[:2]
    index = windows.interpolate_years(fit.scores.reshape(len(windows), -1, fit.scores.shape[2]))
    return {
        "level": fit.mean.unflatten(0, leading),
        "age_loading": fit.basis.unflatten(0, leading),
        "period_index": index.unflatten(1, (leading[1], -1)),
    }


class _Description(Description):
    model: LeeCarterSVD

    def factors(self) -> list[Factor]:
        loading, index = summing_to_one(self.model.age_loading, self.model.period_index)
        return [
            Factor("level", ("cause", "age"), self.model.level),
            Factor("age", ("cause", "component", "age"), loading),
            Factor("year", ("cause", "component", "year"), index),
            *self.model.chosen_orders(self.model.period_index, ("cause", "component")),
        ]

    def indices(self, steps: int) -> list[Factor]:
        index = summing_to_one(self.model.age_loading, self.model.period_index)[1]
        return [self.model.projected_index("year", ("cause", "component"), index, steps)]

    def summary(self) -> dict[str, Any]:
        causes, rank, ages = self.model.age_loading.shape
        return {
            "rank": rank,
            "n_parameters": causes * (ages + rank * (ages + len(self.data.years) - 1 - rank)),
        }

    def warnings(self) -> list[str]:
        used_rank = self.model.age_loading.shape[1]
        return [*treatment_warnings(self.data), *rank_warnings(self.model.settings.rank, used_rank)]
