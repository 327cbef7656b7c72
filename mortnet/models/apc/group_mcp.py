"""An age-period-cohort model that chooses its own terms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import State
from mortnet.core.description import Description
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import log_rates
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Solver
from mortnet.models.apc.age_functions import age_functions, stacked
from mortnet.models.apc.base import AgePeriodCohort, interpolated, with_level_at
from mortnet.models.apc.group_path import penalty_path
from mortnet.models.apc.poisson_weights import linearised
from mortnet.models.apc.predictor import Predictor, cohort_sums
from mortnet.models.apc.selection import SelectionDescription
from mortnet.models.apc.settings import PENALTY_PATH, GroupMCPSettings, why_no_cohorts

# The prefix of the names of the tensors [..., stage, cause, ...] that hold the fits for earlier horizons.
_EARLY = "early_"
_STAGED = ("level", "period_index", "cohort_index")
# A penalty that was typed with a few digits stands for the one of the grid that is this near.
_SAME = 1e-6


class GroupMCP(AgePeriodCohort):
    """The model of SriDaran, Sherris, Villegas and Ziveyi (2021), which selects its own terms:

        log m(x, t) = a(x) + sum_i f_i(x) k_i(t) + g(t - x)

    It is fitted by least squares, plain or with Poisson weights, over many fixed age functions f. A minimax
    concave penalty on each k and on g sets most of them to zero. If each horizon has its own penalty, the fit
    that is shown is that of the last.
    """

    name = "gapc_mcp"
    Settings = GroupMCPSettings
    settings: GroupMCPSettings
    estimated = (*_STAGED, *(_EARLY + name for name in _STAGED))
    shared = ("bases", "path_penalty")

    #: The positions [term] of the predictor's terms among the bases. The other bases are zero in every fit.
    bases: Tensor
    penalty: Tensor  # [..., stage]
    #: These hold the whole path. The first is [point], the second [..., point, cause, basis and then cohort],
    #: and the others [..., point, cause].
    path_penalty: Tensor
    path_size: Tensor
    path_squares: Tensor
    path_converged: Tensor

    def _has_cohorts(self, axes: Axes) -> bool:
        return why_no_cohorts(axes) is None if self.settings.cohort == "auto" else bool(self.settings.cohort)

    def _weighted(self, data: MortalityData) -> np.ndarray:
        return data.rates > 0 if self.settings.zeros == "omit" else ~data.missing

    @torch.inference_mode()
    def solve_batch(self, windows: Windows, variants: Sequence[GroupMCPSettings], run: Run) -> Solver[State]:
        settings = self.settings
        axes = windows.axes
        if settings.weighting == "poisson":
            values, weight = linearised(*(part.flatten(0, 1) for part in weighted_counts(windows)))
        else:
            values, weight = (
                windows.stack(*how).flatten(0, 1) for how in ((log_rates, math.nan), (self._weighted,))
            )
        grid = np.geomspace(*PENALTY_PATH).tolist()
        stages = max(len(variant.penalties) for variant in variants)
        asked = [
            [
                _on_grid(variant.penalties[min(stage, len(variant.penalties) - 1)], grid)
                for stage in range(stages)
            ]
            for variant in variants
        ]
        wanted = {penalty for row in asked for penalty in row}
        path = yield from penalty_path(
            values,
            weight,
            torch.from_numpy(stacked(age_functions(settings.bases, axes), axes)).to(values),
            [
                grid_penalty
                for grid_penalty in grid
                if grid_penalty >= min(wanted) or windows.wanted == "tables"
            ],
            wanted,
            cohorts=self._has_cohorts(axes),
            concavity=settings.concavity,
            tolerance=settings.tolerance,
            max_sweeps=settings.max_sweeps,
        )
        used = torch.stack([path[penalty].size[:, :-1].any(0) for penalty in wanted]).any(0).nonzero()[:, 0]
        year_known = weight.any(1)
        cohort_known = cohort_sums(weight.float()) > 0 if self._has_cohorts(axes) else year_known[:, :0]
        known = {"year_known": year_known, "cohort_known": cohort_known}
        # An age of zeros takes the level of half a death, and one without data that of its neighbours.
        empty = ~weight.any(2)
        typical = interpolate(values.nanmean(2), ~values.isnan().all(2))
        states = {
            penalty: _completed(point.predictor, used, empty, typical, **known).tensors | known
            for penalty, point in path.items()
            if point.predictor is not None
        }

        def members(parts: Sequence[Tensor]) -> Tensor:
            """Join each variant's [window and cause, ...] into [member, cause, ...]."""
            return torch.cat([part.unflatten(0, (len(windows), len(axes.causes))) for part in parts])

        def of_stage(stage: int, name: str) -> Tensor:
            return members([states[row[stage]][name] for row in asked])

        state = {name: of_stage(-1, name) for name in (*_STAGED, "year_known", "cohort_known")}
        for name in ("age_loading", "cohort_loading"):
            loading = states[asked[0][0]][name]
            state[name] = loading.expand(len(state["level"]), *loading.shape)
        for name in _STAGED if stages > 1 else ():
            state[_EARLY + name] = torch.stack([of_stage(stage, name) for stage in range(stages - 1)], 1)
        if windows.wanted == "tables":
            state["path_penalty"] = values.new_tensor(list(path))
            for name in ("size", "squares", "converged"):
                points = [members([getattr(point, name)] * len(variants)) for point in path.values()]
                state[f"path_{name}"] = torch.stack(points, 1)
        converged = [torch.stack([path[penalty].converged for penalty in row]).all(0) for row in asked]
        return state | {
            "bases": used,
            "penalty": values.new_tensor(asked).repeat_interleave(len(windows), 0),
            "converged": members(converged).all(1),
            "iterations": members([path[min(row)].sweeps for row in asked]).amax(1),
        }

    def stages(self, steps: int) -> list[tuple[Self, range]]:
        last = self.penalty.shape[-1] - 1
        stages = []
        for _, group in groupby(range(steps), lambda step: self.penalty[..., min(step, last)].tolist()):
            own = list(group)
            tensors = {"penalty": self.penalty[..., min(own[0], last), None]}
            for name in _STAGED if own[0] < last else ():
                tensors[name] = getattr(self, _EARLY + name).select(self.length.ndim, own[0])
            stages.append((self.view(tensors), range(own[0], own[-1] + 1)))
        return stages

    def describe(self, data: MortalityData) -> Description:
        return SelectionDescription(self, data)


def _on_grid(penalty: float, grid: Sequence[float]) -> float:
    """Return the grid's penalty that is almost equal to this one, or else the penalty itself."""
    return next(
        (grid_penalty for grid_penalty in grid if math.isclose(grid_penalty, penalty, rel_tol=_SAME)), penalty
    )


def _completed(
    fitted: Predictor, used: Tensor, empty: Tensor, typical: Tensor, year_known: Tensor, cohort_known: Tensor
) -> Predictor:
    """Keep only the `used` terms, and fill the gaps. As in the paper, each index begins at zero."""
    fitted = replace(
        fitted, age_loading=fitted.age_loading[:, used], period_index=fitted.period_index[:, used]
    )
    fitted = with_level_at(interpolated(fitted, year_known, cohort_known), empty, typical, year_known)
    first = fitted.period_index[..., :1]
    oldest = fitted.cohort_index[:, :1]
    level = fitted.level + (fitted.age_loading * first).sum(1) + oldest.sum(1, keepdim=True)
    return replace(
        fitted,
        level=level,
        period_index=fitted.period_index - first,
        cohort_index=fitted.cohort_index - oldest,
    )
