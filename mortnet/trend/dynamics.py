"""The state-space form of the local trend. `kernels.age_dynamics` says what its sizes mean."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mortnet.data.container import FEWEST_YEARS
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.kernels.age_correlation import matern, positions
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.kalman import Dynamics
from mortnet.trend.age_dynamics import ORIGINAL, AgeCovariance, Constants, Number

# The user's assumption is to hold, so how far the data may move it is not learnt.
_ASSUMED_LONG_RUN = AgeCovariance(0.0025, 0.0045, 18)
_OWN_LONG_RUN = AgeCovariance(0.06, 0.0045, 18)
#: How far a cause's long-run slope is from the total's.
BETWEEN_CAUSES = AgeCovariance(0.01, 0.01, 18, 0.002)
_FIRST_LEVEL = AgeCovariance(5, 2, 10, 0.2)
# The cohort effects at the start have had this many years to build up.
_COHORT_YEARS = 10
# What happens to children does not stay with their cohort.
_ADULT = 15
_KNOT_SPACING = 6.5
# An assumed improvement falls to nothing between these ages, as in the CMI's projection model.
_TAPER = (85.0, 110.0)
_NEIGHBOUR_LENGTH_SCALE = 3.0
# The ages at which a constant may have a factor of its own. From the last on it has none.
_LIFE_STAGES = {"child": 5.0, "young": 25.0, "adult": 55.0}


@dataclass(frozen=True)
class TrendDynamics(Dynamics):
    """Its transition and its design are mostly zeros and ones, so they are not multiplied out."""

    #: [age and knot, 2 knots]: what the slopes add to the levels and to the departures from the long run.
    slope_effect: Tensor
    #: [age, age], if there are cohort effects.
    shift: Tensor | None

    def moved(self, rows: Tensor) -> Tensor:
        return self._along(rows, -2)

    def carried(self, covariance: Tensor) -> Tensor:
        return self._along(self._along(covariance, -2), -1)

    def _along(self, given: Tensor, axis: int) -> Tensor:
        """The transition, applied to the rows or to the columns. A transposed copy would cost as much."""
        ages = len(self.walk)
        (affected, count) = self.slope_effect.shape
        moved = given.clone()
        slopes = given.narrow(axis, ages, count)
        moved.narrow(axis, 0, affected).add_(
            self.slope_effect @ slopes if axis == -2 else slopes @ self.slope_effect.T
        )
        if self.shift is not None:
            before = given.narrow(axis, -ages, ages)
            after = moved.narrow(axis, -ages, ages).zero_()
            for lag, weight in self._diagonals:
                part = before.narrow(axis, 0, ages - lag)
                after.narrow(axis, lag, ages - lag).addcmul_(part, weight[:, None] if axis == -2 else weight)
        return moved

    @cached_property
    def _diagonals(self) -> list[tuple[int, Tensor]]:
        """Those of the shift that are not zero, by how many ages below the main one each lies."""
        assert self.shift is not None
        older, younger = self.shift.nonzero().T
        return [(lag, self.shift.diagonal(-lag)) for lag in (older - younger).unique().tolist()]

    def read(self, rows: Tensor) -> Tensor:
        levels = rows[..., : len(self.walk), :]
        return levels.clone() if self.shift is None else levels + rows[..., -len(self.walk) :, :]


def by_age(prior: Constants, name: str, position: Tensor) -> Tensor:
    """A factor at each position, whose log is straight between the stages of life."""
    factors = torch.stack(
        [prior.get(f"{name}.{stage}", 1.0) * position.new_ones(()) for stage in _LIFE_STAGES]
    )
    return (
        _interpolation(position, positions(position.new_tensor([*_LIFE_STAGES.values()]))) @ factors.log()
    ).exp()


def _covariance(prior: Constants, name: str, position: Tensor) -> Tensor:
    factor = by_age(prior, name, position)
    return AgeCovariance.of(prior, name).matrix(position) * factor * factor[:, None]


def cohort_shift(middle: Tensor, step: int, prior: Constants = ORIGINAL) -> Tensor:
    """[age, age]: moves cohort effects on by one period, and fades them. New cohorts come in at zero."""
    below = middle[:1] - (middle[1:2] - middle[:1] if len(middle) > 1 else step)
    source = (middle - step).where(middle > _ADULT, middle)
    return _interpolation(source, torch.cat([below, middle]))[:, 1:] * (1 - prior["cohort.fading"]) ** step


def slope_basis(middle: Tensor, spacing: float = _KNOT_SPACING) -> tuple[Tensor, Tensor]:
    """Slopes are straight between knots: the knots' positions, and the weights [age, knot]."""
    position = positions(middle)
    count = int((position[-1] - position[0]) / spacing) + 2
    share = torch.linspace(0, 1, count, dtype=middle.dtype, device=middle.device)
    knots = position if count >= len(middle) else position[0] + share * (position[-1] - position[0])
    return knots, _interpolation(position, knots)


def trend_dynamics(
    middle: Tensor,
    step: int,
    damping: Number,
    agility: Tensor,
    *,
    assumed: bool,
    cohorts: bool,
    prior: Constants = ORIGINAL,
) -> Dynamics:
    """The state is the levels, the slopes' departures from the long run, the long-run slopes, and any cohort
    effects. `agility` [series] scales the changes of the slopes; the long run is `assumed` or unknown."""
    position = positions(middle)
    (knots, basis) = slope_basis(middle)
    ages = len(middle)
    count = len(knots)
    persistence = (1 - damping) ** step
    each_age = torch.ones_like(middle).diag()
    each_knot = torch.ones_like(knots).diag()
    walk, cohort = (step * _covariance(prior, name, position) for name in ("level", "cohort"))
    shock = _covariance(prior, "noise", position)
    birth_year = prior["birth_year"] ** 2
    single = torch.diff(middle, append=middle[-1:] + step) <= step
    transition = [each_age, persistence * each_knot, each_knot]
    start = [
        _FIRST_LEVEL.matrix(position),
        0 * each_knot,
        (_ASSUMED_LONG_RUN if assumed else _OWN_LONG_RUN).matrix(knots),
    ]
    drift = [0 * each_age, 0 * each_knot, 0 * each_knot]
    design = [each_age, 0 * basis, 0 * basis]
    if cohorts:
        entering = (middle > _ADULT).cumsum(0) == 1
        transition.append(cohort_shift(middle, step, prior))
        start.append(_COHORT_YEARS * cohort / step + birth_year * single * each_age)
        drift.append(cohort + birth_year * (single & entering) * each_age)
        design.append(each_age)
    else:
        walk = walk + cohort
        shock = shock + birth_year * single * each_age
    moves = torch.block_diag(*transition)
    slopes = slice(ages, ages + count)
    moves[:ages, ages : ages + 2 * count] = step * basis.repeat(1, 2)
    first, changes = (torch.block_diag(*part).repeat(len(agility), 1, 1) for part in (start, drift))
    slope_covariance = agility[:, None, None].square() * step * _covariance(prior, "slope", knots)
    changes[:, slopes, slopes] = slope_covariance
    first[:, slopes, slopes] = slope_covariance / (1 - persistence**2)
    slope_effect = torch.cat(
        [step * basis.repeat(1, 2), torch.cat([(persistence - 1) * each_knot, 0 * each_knot], 1)]
    )
    learning = (prior["learning_rate"], prior["break_size"])
    shift = transition[-1] if cohorts else None
    return TrendDynamics(
        moves, torch.cat(design, 1), first, changes, walk, shock, *learning, slope_effect, shift
    )


def _interpolation(points: Tensor, knots: Tensor) -> Tensor:
    """[point, knot]: straight lines between the knots, level beyond them."""
    reached = ((points[:, None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    ends = points.new_ones(len(points), 1)
    return -torch.cat([ends, reached, 0 * ends], 1).diff()


def first_state(
    deaths: Tensor,
    exposure: Tensor,
    middle: Tensor,
    size: int,
    improvement: float,
    prior: Constants = ORIGINAL,
) -> Tensor:
    """[series, state] for counts [series, age, year], with long-run slopes at a yearly `improvement`."""
    (knots, basis) = slope_basis(middle)
    ages = len(middle)
    start = deaths.new_zeros(len(deaths), size)
    taper = ((_TAPER[1] - middle) / (_TAPER[1] - _TAPER[0])).clamp(0, 1)
    start[:, :ages] = _first_levels(deaths, exposure, middle)
    start[:, ages + len(knots) : ages + 2 * len(knots)] = (
        math.log1p(-improvement) * taper[basis.argmax(0)] * by_age(prior, "improvement", knots)
    )
    return start


def _first_levels(deaths: Tensor, exposure: Tensor, middle: Tensor) -> Tensor:
    """[cause, age], from the first years with data, which every window has; with one more death at the
    rate of the neighbouring ages."""
    early = (exposure > 0).any(1, keepdim=True).cumsum(2) <= FEWEST_YEARS
    dead = (deaths * early).sum(2)
    lived = (exposure * early).sum(2)
    kernel = matern(positions(middle), _NEIGHBOUR_LENGTH_SCALE)
    neighbours_rate = (dead @ kernel).clamp(min=HALF_A_DEATH) / (lived @ kernel).clamp(min=1)
    return interpolate(((dead + 1) / (lived + 1 / neighbours_rate)).log(), lived > 0)
