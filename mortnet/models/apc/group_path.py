"""The fits of group descent along a falling path of penalties."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mortnet.kernels.batching import chunks
from mortnet.kernels.progress import Progress, Solver
from mortnet.models.apc.group_descent import GroupDescent
from mortnet.models.apc.group_sweep import DescentState
from mortnet.models.apc.predictor import Predictor

# A member needs this many arrays of the size of the data, and of the size of the indices, at once.
_PATH_COPIES = 12


@dataclass(frozen=True)
class PathPoint:
    """The fits at one penalty. Each tensor has a leading member axis."""

    #: The predictor is kept only at the penalties that were asked for. The members share its loadings.
    predictor: Predictor | None
    #: The root mean square of each period term and, last, of the cohort index.
    size: Tensor
    squares: Tensor
    converged: Tensor
    #: The sweeps since the top of the path.
    sweeps: Tensor


def penalty_path(
    values: Tensor,
    weight: Tensor,
    functions: Tensor,
    grid: Sequence[float],
    wanted: Collection[float],
    *,
    max_sweeps: int,
    **options: Any,
) -> Solver[dict[float, PathPoint]]:
    """Return the fits at the `grid` and the `wanted` penalties, largest first.

    Each grid point starts from the one before. Any other penalty branches off from the grid point above it,
    so that its fit does not depend on what else is wanted. Each fit may take `max_sweeps`. But the grid
    points below all the wanted penalties share one such budget: they are only for display, and noisy data
    make them very slow. The other arguments are those of `GroupDescent`.

    If one batch holds all the members, the iterate is the fits at the wanted penalties. The latest fit stands
    for those that the path has not reached.
    """
    members, ages, years = values.shape
    parts: dict[float, list[PathPoint]] = {penalty: [] for penalty in sorted({*grid, *wanted}, reverse=True)}
    terms = len(functions)
    for chunk in chunks(members, 8 * years * (_PATH_COPIES * (ages + terms) + terms**2), values.device):
        descent = GroupDescent(values[chunk], weight[chunk], functions, **options)
        for done, (penalty, point, state) in enumerate(
            _walk(descent, list(parts), grid, wanted, max_sweeps), start=1
        ):
            parts[penalty].append(point)
            finished = chunk.start + (chunk.stop - chunk.start) * done // len(parts)
            report = Progress("group_mcp", point.squares.mean(), state.change.max(), finished, members)
            is_whole = chunk.stop - chunk.start == members
            iterate = partial(_so_far, {each: parts[each] for each in wanted}, descent, state, point)
            yield replace(report, watched={"penalty": penalty}, iterate=iterate if is_whole else None)
    return {penalty: _joined(points) for penalty, points in parts.items()}


def _so_far(
    reached: Mapping[float, list[PathPoint]], descent: GroupDescent, state: DescentState, point: PathPoint
) -> dict[float, PathPoint]:
    """Return the fits at some penalties, with the latest `point` for those that have none yet."""
    latest = replace(point, predictor=descent.predictor(state), converged=torch.zeros_like(point.converged))
    return {penalty: points[0] if points else latest for penalty, points in reached.items()}


def _walk(
    descent: GroupDescent,
    penalties: Sequence[float],
    grid: Collection[float],
    wanted: Collection[float],
    max_sweeps: int,
) -> Iterator[tuple[float, PathPoint, DescentState]]:
    """Yield each penalty, its fits, and their state, which the next penalty may change."""
    trunk = descent.start()
    lowest = min(wanted)
    before = trunk.sweeps.clone()
    for penalty in penalties:
        state = trunk if penalty in grid else trunk.map(torch.clone)
        descent.descend(state, penalty, max_sweeps - (state.sweeps - before) * (penalty < lowest))
        before = trunk.sweeps.clone() if penalty >= lowest else before
        predictor = descent.predictor(state) if penalty in wanted else None
        outcome = state.converged.clone(), state.sweeps.clone()
        yield penalty, PathPoint(predictor, descent.sizes(state), descent.squares(state), *outcome), state


def _joined(points: list[PathPoint]) -> PathPoint:
    predictor = points[0].predictor
    if predictor is not None:
        names = ("level", "period_index", "cohort_index")
        predictor = replace(
            predictor, **{name: torch.cat([getattr(p.predictor, name) for p in points]) for name in names}
        )
    columns = zip(
        *((point.size, point.squares, point.converged, point.sweeps) for point in points), strict=True
    )
    return PathPoint(predictor, *map(torch.cat, columns))
