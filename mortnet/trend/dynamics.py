"""The state space form of the local trend. `age_dynamics` explains its standard deviations."""

from dataclasses import dataclass
from functools import cached_property, partial, reduce

import torch
from torch import Tensor

from mortnet.data.container import FEWEST_YEARS
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.kernels.adjoints import linear_map
from mortnet.kernels.age_correlation import matern, positions
from mortnet.kernels.gaps import interpolate
from mortnet.nn.kalman import Dynamics
from mortnet.trend.age_dynamics import ORIGINAL, AgeCovariance, Constants, Number

# How far the data may move a long-run slope that starts at an assumed rate.
_ASSUMED_LONG_RUN = AgeCovariance(0.0025, 0.0045, 18)
# The prior of a long-run slope that is estimated from the data.
_OWN_LONG_RUN = AgeCovariance(0.06, 0.0045, 18)
#: The covariance of the differences between a cause's long-run slopes and the total's.
BETWEEN_CAUSES = AgeCovariance(0.01, 0.01, 18, 0.002)
_FIRST_LEVEL = AgeCovariance(5, 2, 10, 0.2)
# The cohort effects at the start have had this many years to build up.
_COHORT_YEARS = 10
#: What happens to children does not stay with their cohort.
ADULT = 15
_MOST_FADING = 0.9
_KNOT_SPACING = 6.5
_NEIGHBOUR_LENGTH_SCALE = 3.0
# The ages at which a constant may have a factor of its own. For adults the factor is always one.
_LIFE_STAGES = {"child": 5.0, "young": 25.0, "adult": 55.0, "old": 95.0}


@dataclass(frozen=True, kw_only=True)
class TrendDynamics(Dynamics):
    """The dynamics of the local trend.

    The transition and design matrices are mostly zeros and ones, so they are applied without a full matrix
    product.
    """

    #: What the slopes add to the levels and to the departures from the long run: [age and knot, 2 knots].
    slope_effect: Tensor
    #: The transition [age, age] of the cohort effects, or None if there are none.
    shift: Tensor | None

    def moved(self, rows: Tensor) -> Tensor:
        return self._transitioned(rows, [-2])

    def carried(self, covariance: Tensor) -> Tensor:
        return self._transitioned(covariance, [-2, -1])

    def _transitioned(self, given: Tensor, axes: list[int]) -> Tensor:
        """Apply the transition along each of the axes."""
        apply = partial(reduce, self._along, axes)
        if self.transition.requires_grad:
            return apply(given)
        return linear_map(given, apply, partial(reduce, self._transposed_along, axes))

    def _along(self, given: Tensor, axis: int) -> Tensor:
        """Apply the transition to the rows or to the columns.

        A transposed copy would cost as much as this.
        """
        ages = len(self.walk)
        affected, count = self.slope_effect.shape
        moved = given.clone()
        moved.narrow(axis, 0, affected).add_(_times(self.slope_effect, given.narrow(axis, ages, count), axis))
        if self.shift is not None:
            before = given.narrow(axis, -ages, ages)
            after = moved.narrow(axis, -ages, ages).zero_()
            for lag, weight in self._diagonals:
                part = before.narrow(axis, 0, ages - lag)
                after.narrow(axis, lag, ages - lag).addcmul_(part, weight[:, None] if axis == -2 else weight)
        return moved

    def _transposed_along(self, given: Tensor, axis: int) -> Tensor:
        """Apply the transpose of the transition to the rows or to the columns."""
        ages = len(self.walk)
        affected, count = self.slope_effect.shape
        moved = given.clone()
        effect = _times(self.slope_effect.T, given.narrow(axis, 0, affected), axis)
        moved.narrow(axis, ages, count).add_(effect)
        if self.shift is not None:
            after = given.narrow(axis, -ages, ages)
            before = moved.narrow(axis, -ages, ages).zero_()
            for lag, weight in self._diagonals:
                part = after.narrow(axis, lag, ages - lag)
                before.narrow(axis, 0, ages - lag).addcmul_(part, weight[:, None] if axis == -2 else weight)
        return moved

    @cached_property
    def _diagonals(self) -> list[tuple[int, Tensor]]:
        """The nonzero diagonals of `shift`, each with its distance below the main diagonal."""
        assert self.shift is not None
        older, younger = self.shift.nonzero().T
        return [(lag, self.shift.diagonal(-lag)) for lag in (older - younger).unique().tolist()]

    def read(self, rows: Tensor) -> Tensor:
        return linear_map(rows, self._read, self._transposed_read)

    def _read(self, rows: Tensor) -> Tensor:
        levels = rows[..., : len(self.walk), :]
        return levels.clone() if self.shift is None else levels + rows[..., -len(self.walk) :, :]

    def _transposed_read(self, rows: Tensor) -> Tensor:
        slopes = rows.new_zeros(*rows.shape[:-2], self.slope_effect.shape[1], rows.shape[-1])
        return torch.cat([rows, slopes] if self.shift is None else [rows, slopes, rows], -2)


def _times(matrix: Tensor, given: Tensor, axis: int) -> Tensor:
    """Apply a matrix to the rows or to the columns."""
    return matrix @ given if axis == -2 else given @ matrix.T


def by_age(prior: Constants, name: str, position: Tensor) -> Tensor:
    """Return a constant's factor at each position, interpolated on the log scale between life stages."""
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
    """Return the matrix [age, age] that ages the cohort effects by one period and fades them.

    New cohorts enter at zero.
    """
    below = middle[:1] - (middle[1:2] - middle[:1] if len(middle) > 1 else step)
    source = (middle - step).where(middle > ADULT, middle)
    fading = (prior["cohort.fading"] * by_age(prior, "fading", positions(middle))).clamp(max=_MOST_FADING)
    return _interpolation(source, torch.cat([below, middle]))[:, 1:] * (1 - fading[:, None]) ** step


def slope_basis(middle: Tensor, spacing: float = _KNOT_SPACING) -> tuple[Tensor, Tensor]:
    """Return the knots' positions, and the weights [age, knot] that interpolate slopes linearly."""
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
    """Return the state space model of the local trend.

    The state holds the levels, the slopes' departures from the long run, the long-run slopes, and any cohort
    effects. `agility` [series] scales the changes of the slopes. `assumed` says whether the long-run slopes
    are assumed or unknown.
    """
    position = positions(middle)
    knots, basis = slope_basis(middle)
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
        entering = (middle > ADULT).cumsum(0) == 1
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
        moves,
        torch.cat(design, 1),
        first,
        changes,
        walk,
        shock,
        *learning,
        slope_effect=slope_effect,
        shift=shift,
    )


def _interpolation(points: Tensor, knots: Tensor) -> Tensor:
    """Return the weights [point, knot] of linear interpolation, which is constant beyond the end knots."""
    reached = ((points[:, None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    ends = points.new_ones(len(points), 1)
    return -torch.cat([ends, reached, 0 * ends], 1).diff()


def usual_slopes(improvement: Number, age: Tensor, position: Tensor, prior: Constants) -> Tensor:
    """Return the yearly changes of the log rates at these ages, if adults' rates fall by the `improvement`.

    Children's fall faster. At the oldest ages the fall tapers to nothing, as in the CMI's projection model.
    """
    slope = (-improvement * age.new_ones(())).log1p()
    return slope * taper(age, prior) * by_age(prior, "improvement", position)


def taper(age: Tensor, prior: Constants) -> Tensor:
    """Return the share of the adults' improvement that these ages have."""
    return ((prior["taper.end"] - age) / (prior["taper.end"] - prior["taper.start"])).clamp(0, 1)


def first_state(
    deaths: Tensor,
    exposure: Tensor,
    middle: Tensor,
    size: int,
    improvement: Number,
    prior: Constants = ORIGINAL,
) -> Tensor:
    """Return the initial state [series, state] for counts [series, age, year].

    The long-run slopes start at the yearly `improvement`.
    """
    knots, basis = slope_basis(middle)
    ages = len(middle)
    start = deaths.new_zeros(len(deaths), size)
    start[:, :ages] = _first_levels(deaths, exposure, middle)
    start[:, ages + len(knots) : ages + 2 * len(knots)] = usual_slopes(
        improvement, middle[basis.argmax(0)], knots, prior
    )
    return start


def _first_levels(deaths: Tensor, exposure: Tensor, middle: Tensor) -> Tensor:
    """Return the initial log rates [cause, age], from the first years with data, which every window has.

    Each age gets one more death, at the rate of the neighbouring ages.
    """
    early = (exposure > 0).any(1, keepdim=True).cumsum(2) <= FEWEST_YEARS
    dead = (deaths * early).sum(2)
    lived = (exposure * early).sum(2)
    kernel = matern(positions(middle), _NEIGHBOUR_LENGTH_SCALE)
    neighbours_rate = (dead @ kernel).clamp(min=HALF_A_DEATH) / (lived @ kernel).clamp(min=1)
    return interpolate(((dead + 1) / (lived + 1 / neighbours_rate)).log(), lived > 0)
