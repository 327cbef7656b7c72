"""How the paths of several populations depend on each other, though each is drawn alone.

A population's random numbers are a mixture of some that all of them draw alike, and of its own. The weights
of the mixture give two populations the correlation that the changes of their mortality have had.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from mortnet.core.pools import counts_on
from mortnet.data.axes import Axes, Floats
from mortnet.data.container import MortalityData
from mortnet.kernels.draws import standard_normal, streams
from mortnet.kernels.scaling import unit

# Changes in log rates are measured over up to `_LAG` periods, within the last `_PERIODS`.
_LAG = 3
_PERIODS = 40
# Where noise or a short history hides a population's changes, this share of their variance is common.
_USUAL = 0.85
# With this many observed changes, the data and that assumption have equal weight.
_HALF_EVIDENCE = 3.0
_ROUNDING = 1e-9


class Stream(IntEnum):
    """The random streams that all populations share, one for each use. The number is part of the seed."""

    SHOCK = 0
    INDEX = 1
    SLOPE = 2
    INDEX_SLOPE = 3
    SCALES = 4
    JOINT_MODEL = 5
    CAUSE_START = 6
    CAUSE_SLOPE = 7
    CAUSE_WALK = 8


def factor_loadings(members: Sequence[MortalityData], axes: Axes) -> Floats:
    """Return loadings [population, factor], the largest first. Products of the rows are the correlations."""
    deaths, exposure = (part[..., -_PERIODS:].sum(1).numpy(force=True) for part in counts_on(members, axes))
    lag = max(1, min(_LAG, deaths.shape[2] // 5))
    both = np.minimum(exposure[..., lag:], exposure[..., :-lag])
    rates = np.divide(deaths, exposure, out=np.zeros_like(deaths), where=exposure > 0)
    before, after = ((both * side).sum(1) for side in (rates[..., :-lag], rates[..., lag:]))
    known = (before > 0) & (after > 0)
    before = np.where(known, before, 1.0)
    after = np.where(known, after, 1.0)
    count = known.sum(1, keepdims=True)
    change = np.log(after / before)
    change = known * (change - change.sum(1, keepdims=True) / np.maximum(count, 1))
    size = np.maximum(np.square(change).sum(1, keepdims=True), _ROUNDING**2)
    noise = (known * (1 / before + 1 / after)).sum(1, keepdims=True)
    shown = (1 - noise / size).clip(0) * count / (count + _HALF_EVIDENCE)
    own = change / np.sqrt(size)
    direction = shown * own + (1 - shown) * _unit(np.sqrt(deaths.sum((1, 2))) @ own)
    rows = _unit(direction) * np.sqrt(shown + _USUAL * (1 - shown))
    left, values, _ = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(left * values)


def _unit(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), _ROUNDING)


@dataclass(frozen=True)
class FactorLoadings:
    """How one population's paths are tied to the others'."""

    #: The positions that seed its own streams: that of its model, and that of its deaths and any ratio.
    modelled: int
    observed: int
    #: The loadings [factor], a vector of length one at most.
    values: Floats
    #: The periods by which its data end before the last of theirs.
    lag: int = 0
    #: If it follows a pool: for that many steps, the factors [cause, age, path] on the pool's point forecast.
    pool: Callable[[int, int], Iterator[Tensor]] | None = None


@dataclass(frozen=True)
class CorrelatedSampler:
    """Draws one population's random numbers, correlated with the other populations'."""

    loadings: FactorLoadings
    seed: int
    own: torch.Generator

    def shared(
        self, device: torch.device, step: int | None, stream: Stream = Stream.SHOCK
    ) -> torch.Generator:
        """Return the stream that all populations share in the calendar year of this step, or in no year."""
        when = (0, 0) if step is None else (1, (step - self.loadings.lag) % 2**16)
        return streams([self.seed, 2**16 + stream, *when], device, 1)[0]

    def mixed(self, like: Tensor, shared: torch.Generator, factors: int | None, *shape: int) -> Tensor:
        """Return standard normal numbers that follow that many of the common factors."""
        weights = like.new_tensor(self.loadings.values[:factors].tolist())
        common = torch.tensordot(weights, standard_normal(like, shared, len(weights), *shape), 1)
        return common + (1 - weights.square().sum()).clamp(min=0).sqrt() * standard_normal(
            like, self.own, *shape
        )


class Rotation:
    """Correlates errors of any kind, by an orthogonal rotation among the paths.

    In each step, what is new in the error of the population's overall mortality is a direction among the
    paths. That is swapped for one drawn by `CorrelatedSampler.mixed`, in all ages and in all later steps.
    Both sets of directions are orthonormal, so the sizes of the errors and their growth stay as they were.
    """

    def __init__(self, sampler: CorrelatedSampler, weight: Tensor, pairs: int) -> None:
        """`weight` [age] makes the overall error from those of the total."""
        self._sampler = sampler
        self._weight = weight
        self._old, self._new = weight.new_zeros(2, 0, pairs)

    def __call__(self, error: Tensor, step: int) -> Tensor:
        """Return one step's errors [cause and any total, age, pair], rotated."""
        drawn = self._sampler.mixed(error, self._sampler.shared(error.device, step), None, error.shape[2])
        old, new = (
            _orthogonal_direction(vector, basis)
            for vector, basis in ((self._weight @ error[-1], self._old), (drawn, self._new))
        )
        if old is not None and new is not None:
            self._old, self._new = torch.cat([self._old, old[None]]), torch.cat([self._new, new[None]])
        return error + (error @ self._old.T) @ (self._new - self._old)


def _orthogonal_direction(vector: Tensor, basis: Tensor) -> Tensor | None:
    """Return the direction of the vector's part that is orthogonal to these rows, if it has any."""
    rest = vector - (basis @ vector) @ basis
    return unit(rest - (basis @ rest) @ basis) if rest.norm() > _ROUNDING * vector.norm() else None
