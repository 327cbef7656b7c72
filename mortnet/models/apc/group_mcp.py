"""An age-period-cohort model that chooses its own terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import State
from mortnet.core.description import Description
from mortnet.core.tensors import log_rate_tensor
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Solver, converted
from mortnet.kernels.tracking import with_gradient_of
from mortnet.models.apc.age_functions import age_functions, stacked
from mortnet.models.apc.base import CHOSEN_ON, AgePeriodCohort, interpolated, with_level_at
from mortnet.models.apc.group_optimality import differentiable_minimum
from mortnet.models.apc.group_path import PathPoint, penalty_path
from mortnet.models.apc.poisson_weights import linearised
from mortnet.models.apc.predictor import Predictor, cohort_sums
from mortnet.models.apc.selection import SelectionDescription
from mortnet.models.apc.settings import PENALTY_PATH, GroupMCPSettings, why_no_cohorts

# The prefix of the names of the tensors [..., stage, cause, ...] that hold the fits for earlier horizons.
_EARLY = "early_"
_STAGED = ("level", "period_index", "cohort_index")
# A given penalty within this relative distance of a grid point is taken to be that point.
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

    def _regression(self, windows: Windows) -> "_Regression":
        if self.settings.weighting == "poisson":
            values, weight = linearised(*(part.flatten(0, 1) for part in weighted_counts(windows)))
        else:
            values = windows.stack(log_rate_tensor, math.nan).flatten(0, 1)
            weight = windows.stack(self._weighted).flatten(0, 1)
        return _Regression(values, weight, self._has_cohorts(windows.axes))

    @torch.inference_mode()
    def solve_batch(self, windows: Windows, variants: Sequence[GroupMCPSettings], run: Run) -> Solver[State]:
        settings = self.settings
        axes = windows.axes
        regression = self._regression(windows)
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
        # The penalties below those that are wanted serve only the table of the path.
        if windows.wanted != "tables":
            grid = [penalty for penalty in grid if penalty >= min(wanted)]
        solver = penalty_path(
            regression.values,
            regression.weight,
            torch.from_numpy(stacked(age_functions(settings.bases, axes), axes)).to(regression.values),
            grid,
            wanted,
            cohorts=regression.has_cohorts,
            concavity=settings.concavity,
            tolerance=settings.tolerance,
            max_sweeps=settings.max_sweeps,
        )
        state_of = partial(_state, windows, regression, asked)
        state = state_of((yield from converted(solver, state_of)))
        return state | self._earlier_indices(state, windows, run)

    def _earlier_indices(self, state: State, windows: Windows, run: Run) -> State:
        """Return the earlier fit's indices for each stage. A term that it lacked gets new orders."""
        if not self._keeps_orders(windows, run):
            return {}
        earlier = run.previous._stacked().tensors
        own, theirs = (state["bases"][:, None] == earlier["bases"]).nonzero().T
        kept = {}
        prefixes = ("", _EARLY) if _EARLY + "level" in state else ("",)
        for prefix in prefixes:
            period, cohort = (state[prefix + name] for name in CHOSEN_ON.values())
            before = period.index_copy(-2, own, earlier[prefix + "period_index"].index_select(-2, theirs))
            pairs = (before, period), (earlier[prefix + "cohort_index"], cohort)
            for name, (old, new) in zip(CHOSEN_ON, pairs, strict=True):
                kept[prefix + name] = old.where(old.any(-1, keepdim=True), new)
        return kept

    def with_gradients(self, windows: Windows) -> State:
        """Return the level and the indices of each stage. The terms that are zero are held at zero."""
        regression = self._regression(windows)
        stages = [self._differentiable_stage(stage, regression) for stage in range(self.penalty.shape[-1])]
        state = {name: stages[-1][name] for name in _STAGED}
        if len(stages) > 1:
            for name in _STAGED:
                state[_EARLY + name] = torch.stack([stage[name] for stage in stages[:-1]], 1)
        return state

    def _differentiable_stage(self, position: int, regression: "_Regression") -> State:
        """Return the predictor's tensors [fit, cause, ...] at the penalty of one stage."""
        stage = self._stage(position)
        fits = len(self.length)
        causes = self.year_known.shape[1]
        best = stage.predictor().map(lambda part: part.expand(fits, causes, *part.shape[2:]))
        best = best.map(lambda part: part.flatten(0, 1))
        penalty = stage.penalty[0, 0]
        if isinstance(given := self.settings.penalty, Tensor):
            penalty = with_gradient_of(penalty, given)
        members = [
            differentiable_minimum(values, weight, best.take(at), penalty, self.settings.concavity, self.name)
            for at, (values, weight) in enumerate(zip(regression.values, regression.weight, strict=True))
        ]
        tracked = regression.completed(best.map(lambda _, *parts: torch.stack(parts), *members))
        whole = best.map(with_gradient_of, tracked)
        return {name: part.unflatten(0, (fits, -1)) for name, part in whole.tensors.items()}

    def _stage(self, position: int) -> Self:
        """Return the fits at the penalty of one stage."""
        last = self.penalty.shape[-1] - 1
        tensors = {"penalty": self.penalty[..., min(position, last), None]}
        for name in (*_STAGED, *CHOSEN_ON):
            if position < last and hasattr(self, _EARLY + name):
                tensors[name] = getattr(self, _EARLY + name).select(self.length.ndim, position)
        return self.view(tensors)

    def stages(self, steps: int) -> list[tuple[Self, range]]:
        last = self.penalty.shape[-1] - 1
        stages = []
        for _, group in groupby(range(steps), lambda step: self.penalty[..., min(step, last)].tolist()):
            own = list(group)
            stages.append((self._stage(own[0]), range(own[0], own[-1] + 1)))
        return stages

    def describe(self, data: MortalityData) -> Description:
        return SelectionDescription(self, data)


def _on_grid(penalty: float, grid: Sequence[float]) -> float:
    """Return the grid's penalty that is almost equal to this one, or else the penalty itself."""
    return next(
        (grid_penalty for grid_penalty in grid if math.isclose(grid_penalty, penalty, rel_tol=_SAME)), penalty
    )


@dataclass(frozen=True)
class _Regression:
    """The values [window and cause, age, year] that are fitted, and their weights."""

    values: Tensor
    weight: Tensor
    has_cohorts: bool

    @cached_property
    def known(self) -> dict[str, Tensor]:
        """The masks of the years and of the cohorts that have weight."""
        year_known = self.weight.any(1)
        cohort_known = cohort_sums(self.weight.float()) > 0 if self.has_cohorts else year_known[:, :0]
        return {"year_known": year_known, "cohort_known": cohort_known}

    @cached_property
    def _typical(self) -> Tensor:
        """The mean value of each age. An age without data takes that of its neighbours."""
        is_given = ~self.values.isnan()
        mean = self.values.nansum(2) / is_given.sum(2).clamp(min=1)
        return interpolate(mean, is_given.any(2))

    def completed(self, fitted: Predictor) -> Predictor:
        """Fill the predictor's gaps. As in the paper, each index begins at zero."""
        # An age of zeros takes the level of half a death.
        empty = ~self.weight.any(2)
        fitted = with_level_at(
            interpolated(fitted, **self.known), empty, self._typical, self.known["year_known"]
        )
        first = fitted.period_index[..., :1]
        oldest = fitted.cohort_index[:, :1]
        level = fitted.level + (fitted.age_loading * first).sum(1) + oldest.sum(1, keepdim=True)
        return replace(
            fitted,
            level=level,
            period_index=fitted.period_index - first,
            cohort_index=fitted.cohort_index - oldest,
        )


def _state(
    windows: Windows, regression: _Regression, asked: list[list[float]], path: dict[float, PathPoint]
) -> State:
    """Return the state of `GroupMCP`, from the fits along the path and each variant's penalty by stage."""
    wanted = {penalty for row in asked for penalty in row}
    stages = len(asked[0])
    used = torch.stack([path[penalty].size[:, :-1].any(0) for penalty in wanted]).any(0).nonzero()[:, 0]
    states = {
        penalty: regression.completed(_with_terms(point.predictor, used)).tensors | regression.known
        for penalty, point in path.items()
        if point.predictor is not None
    }

    def members(parts: Sequence[Tensor]) -> Tensor:
        """Join each variant's [window and cause, ...] into [member, cause, ...]."""
        return torch.cat([part.unflatten(0, (len(windows), len(windows.axes.causes))) for part in parts])

    def of_stage(stage: int, name: str) -> Tensor:
        return members([states[row[stage]][name] for row in asked])

    state = {name: of_stage(-1, name) for name in (*_STAGED, "year_known", "cohort_known")}
    for name in ("age_loading", "cohort_loading"):
        loading = states[asked[0][0]][name]
        state[name] = loading.expand(len(state["level"]), *loading.shape)
    if stages > 1:
        for name in _STAGED:
            state[_EARLY + name] = torch.stack([of_stage(stage, name) for stage in range(stages - 1)], 1)
    if windows.wanted == "tables":
        state["path_penalty"] = regression.values.new_tensor(list(path))
        for name in ("size", "squares", "converged"):
            points = [members([getattr(point, name)] * len(asked)) for point in path.values()]
            state[f"path_{name}"] = torch.stack(points, 1)
    converged = [torch.stack([path[penalty].converged for penalty in row]).all(0) for row in asked]
    return state | {
        "bases": used,
        "penalty": regression.values.new_tensor(asked).repeat_interleave(len(windows), 0),
        "converged": members(converged).all(1),
        "iterations": members([path[min(row)].sweeps for row in asked]).amax(1),
    }


def _with_terms(fitted: Predictor, used: Tensor) -> Predictor:
    return replace(fitted, age_loading=fitted.age_loading[:, used], period_index=fitted.period_index[:, used])
