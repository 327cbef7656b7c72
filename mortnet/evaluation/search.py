"""Which points of a grid to try. A point is a tuple of positions, one on each axis."""

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from mortnet.errors import MortnetError
from mortnet.settings.kinds import is_finite

Point = tuple[int, ...]
#: A search yields a batch of new points, and is sent every point so far, best first.
Search = Generator[list[Point], list[Point], None]

# An ordered axis begins with the midpoints of this many equal parts.
_COARSE = 3
# A grid this small costs no more to cover than to search.
_SMALL_GRID = 40
# Twenty times the largest published grid.
_LARGEST_GRID = 1_000_000


@dataclass(frozen=True)
class Axis:
    size: int
    #: Whether neighbouring positions give like results. If not, every position is next to every other.
    ordered: bool
    #: Where an axis without order begins.
    start: int

    @classmethod
    def of(cls, values: Sequence[Any], default: Any) -> "Axis":
        ordered = len(values) > _COARSE and all(map(is_finite, values))
        return cls(len(values), ordered, values.index(default) if default in values else 0)


def make_search(config: Mapping[str, Any], axes: Sequence[Axis]) -> Search:
    """The search that a config of the group `search` describes."""
    size = math.prod(axis.size for axis in axes)
    if config["name"] == "coarse_to_fine" and size > _SMALL_GRID:
        return _coarse_to_fine(axes, config["rounds"], config["keep"])
    if size > _LARGEST_GRID:
        raise MortnetError(
            f"the grid has {size:,} points, and a whole search takes {_LARGEST_GRID:,} at most"
        )
    return _exhaustive(axes)


def _exhaustive(axes: Sequence[Axis]) -> Search:
    yield list(product(*(range(axis.size) for axis in axes)))


def _coarse_to_fine(axes: Sequence[Axis], rounds: int, keep: int) -> Search:
    """A sparse grid, then moves along one axis at a time from the best points, shorter each round."""
    coarse = (
        [(2 * part + 1) * axis.size // (2 * _COARSE) for part in range(_COARSE)]
        if axis.ordered
        else [axis.start]
        for axis in axes
    )
    ranking = yield list(product(*coarse))
    centre = ranking[0]
    for round_ in range(1, rounds):
        strides = [max(1, round(axis.size / (_COARSE * 2**round_))) for axis in axes]
        points = [_combined(centre, ranking)]
        for point in ranking[:keep]:
            points += _neighbours(point, axes, strides)
        tried, centre = set(ranking), ranking[0]
        if new := [point for point in dict.fromkeys(points) if point not in tried]:
            ranking = yield new


def _neighbours(point: Point, axes: Sequence[Axis], strides: Sequence[int]) -> list[Point]:
    points = []
    for i, (axis, stride) in enumerate(zip(axes, strides, strict=True)):
        near = (max(0, point[i] - stride), min(axis.size - 1, point[i] + stride))
        points += [
            (*point[:i], position, *point[i + 1 :])
            for position in (near if axis.ordered else range(axis.size))
        ]
    return points


def _combined(centre: Point, ranking: Sequence[Point]) -> Point:
    """The point that takes the best move from `centre` on every axis at once."""
    return tuple(
        next(point[i] for point in ranking if point[:i] == centre[:i] and point[i + 1 :] == centre[i + 1 :])
        for i in range(len(centre))
    )
