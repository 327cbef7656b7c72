"""The penalised cycle on a CPU: one member at a time, on its residual tensor, which stays in the cache.

The proximal step is the dual problem of `nn.trend_filter_solver`, solved by an active-set method. D D' is
banded, so a Newton step costs a few operations for each entry, and its factors last while that set does.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mortnet.kernels.compiled import in_threads, loop
from mortnet.models.tensor.als import Decomposition
from mortnet.models.tensor.components import Components
from mortnet.models.tensor.members import NUDGE, Members, Rules, bounds
from mortnet.nn.trend_filter_solver import DUAL_SHARE, STEPS_PER_ENTRY, TOLERANCE, difference, stencils

Array = np.ndarray

_SWEEPS_PER_REPORT = 30
# These rows hold one proximal problem. The last four are D D' = L diag(1 / pivot) L' on the free entries,
# where a pivot of zero marks an entry that is held at its bound.
_BOUND, _DUAL, _PIVOT, _BELOW_1, _BELOW_2, _BELOW_3 = range(6)
# These rows are the working space, which all problems share.
_RAW, _SMOOTH, _SLOPE, _STEP = range(4)
# The zeros on each side of a row: a difference reaches this far.
_PAD = 3


class _Limits(NamedTuple):
    tolerance: float
    max_sweeps: int
    nudge: float
    slack: float
    dual_share: float
    steps_per_entry: int


class _Axis(NamedTuple):
    """The factors of ages or of years and their proximal problems; each field leads with [member]."""

    factor: Array
    stencil: Array
    #: The number of rows of D.
    rows: Array
    #: The bounds and the dual variables, each [member, component, entry].
    bound: Array
    dual: Array


class _Fits(NamedTuple):
    """The state of the members' fits. Each field leads with [member]."""

    window: Array
    rank: Array
    years: Array
    scale: Array
    cause: Array
    sweeps: Array
    #: What the last sweep moved, as a multiple of what the tolerance allows.
    excess: Array
    exact: Array
    loss: Array


@loop
def _factorise(problem: Array, stencil: Array, rows: int) -> None:
    """Factorise the banded D D' on the free entries, in place."""
    c0 = stencil[0]
    c1 = stencil[1]
    c2 = stencil[2]
    c3 = stencil[3]
    g0 = c0 * c0 + c1 * c1 + c2 * c2 + c3 * c3
    g1 = c0 * c1 + c1 * c2 + c2 * c3
    g2 = c0 * c2 + c1 * c3
    g3 = c0 * c3
    for k in range(rows):
        i = k + _PAD
        t2 = g2 - g3 * problem[_BELOW_1, k + 1]
        t1 = g1 - g3 * problem[_BELOW_2, k + 2] - t2 * problem[_BELOW_1, k + 2]
        l1 = t1 * problem[_PIVOT, k + 2]
        l2 = t2 * problem[_PIVOT, k + 1]
        l3 = g3 * problem[_PIVOT, k]
        problem[_BELOW_1, i] = l1
        problem[_BELOW_2, i] = l2
        problem[_BELOW_3, i] = l3
        if problem[_PIVOT, i] != 0:
            problem[_PIVOT, i] = 1 / (g0 - g3 * l3 - t2 * l2 - t1 * l1)


@loop
def _newton_step(problem: Array, work: Array, rows: int) -> None:
    """Solve for the dual's Newton step with those factors."""
    x1 = x2 = x3 = 0.0
    for k in range(rows):
        i = k + _PAD
        x = (
            work[_SLOPE, k]
            - problem[_BELOW_3, i] * x3
            - problem[_BELOW_2, i] * x2
            - problem[_BELOW_1, i] * x1
        )
        work[_STEP, k] = x * problem[_PIVOT, i]
        x1, x2, x3 = x, x1, x2
    x1 = x2 = x3 = 0.0
    for k in range(rows - 1, -1, -1):
        i = k + _PAD
        x = work[_STEP, k] - problem[_BELOW_3, i + 3] * x3 - problem[_BELOW_2, i + 2] * x2
        x -= problem[_BELOW_1, i + 1] * x1
        work[_STEP, k] = x
        x1, x2, x3 = x, x1, x2


@loop
def _evaluate(problem: Array, work: Array, stencil: Array, size: int) -> None:
    """Compute b = y - D'z, and the dual's slope of descent D b."""
    c0 = stencil[0]
    c1 = stencil[1]
    c2 = stencil[2]
    c3 = stencil[3]
    for k in range(size):
        near = c0 * problem[_DUAL, k + 3] + c1 * problem[_DUAL, k + 2]
        work[_SMOOTH, k] = work[_RAW, k] - (near + c2 * problem[_DUAL, k + 1] + c3 * problem[_DUAL, k])
    for k in range(size):
        near = c0 * work[_SMOOTH, k] + c1 * work[_SMOOTH, k + 1]
        work[_SLOPE, k] = near + c2 * work[_SMOOTH, k + 2] + c3 * work[_SMOOTH, k + 3]


@loop
def _stop_at_first_bound(problem: Array, work: Array, rows: int) -> None:
    """Take as much of the step as stays feasible, and hold the entries that stop it."""
    length = 1.0
    for k in range(rows):
        dual = problem[_DUAL, k + _PAD]
        bound = problem[_BOUND, k + _PAD]
        step = work[_STEP, k]
        # The slope is spent, so its row takes the share of the step that each entry has room for.
        work[_SLOPE, k] = (np.copysign(bound, step) - dual) / step if abs(dual + step) > bound else 2.0
        length = min(length, work[_SLOPE, k])
    for k in range(rows):
        i = k + _PAD
        bound = problem[_BOUND, k + _PAD]
        step = work[_STEP, k]
        if work[_SLOPE, k] <= length:
            problem[_DUAL, i] = np.copysign(bound, step)
            problem[_PIVOT, i] = 0.0
        else:
            problem[_DUAL, i] = min(max(problem[_DUAL, i] + length * step, -bound), bound)


@loop
def _smooth(problem: Array, work: Array, stencil: Array, rows: int, size: int, limits: _Limits) -> bool:
    """Apply the proximal operator to the raw row, from a feasible dual. Return False if the steps ran out."""
    _evaluate(problem, work, stencil, size)
    for _ in range(limits.steps_per_entry * size):
        _newton_step(problem, work, rows)
        beyond = 0
        for k in range(rows):
            beyond += abs(problem[_DUAL, k + _PAD] + work[_STEP, k]) > problem[_BOUND, k + _PAD]
        if beyond:
            _stop_at_first_bound(problem, work, rows)
            _factorise(problem, stencil, rows)
            _evaluate(problem, work, stencil, size)
            continue
        for k in range(rows):
            problem[_DUAL, k + _PAD] += work[_STEP, k]
        _evaluate(problem, work, stencil, size)
        largest = 0.0
        unsolved = 0
        for k in range(size):
            largest = max(largest, abs(work[_RAW, k]) + limits.dual_share * abs(problem[_DUAL, k + _PAD]))
        for k in range(rows):
            dual = problem[_DUAL, k + _PAD]
            bound = problem[_BOUND, k + _PAD]
            unsolved += abs(min(max(work[_SLOPE, k], -bound - dual), bound - dual)) > limits.slack * largest
        if not unsolved:
            return True
        # Bounds are released only here, at the minimum over the free entries, so no active set comes back.
        for k in range(rows):
            if problem[_DUAL, k + _PAD] * work[_SLOPE, k] < 0:
                problem[_PIVOT, k + _PAD] = 1.0
        _factorise(problem, stencil, rows)
    return False


@loop
def _load_problems(problems: Array, axis: _Axis, member: int, rank: int) -> None:
    """Fill [component, row, entry] with the member's proximal problems, as its last sweep left them."""
    problems[:] = 0.0
    for r in range(rank):
        for k in range(axis.rows[member]):
            bound = axis.bound[member, r, k]
            dual = axis.dual[member, r, k]
            problems[r, _BOUND, k + _PAD] = bound
            problems[r, _DUAL, k + _PAD] = dual
            problems[r, _PIVOT, k + _PAD] = abs(dual) < bound
        _factorise(problems[r], axis.stencil[member], axis.rows[member])


@loop
def _store_problems(problems: Array, axis: _Axis, member: int, rank: int) -> None:
    """Store the duals of the member's proximal problems for its next sweep."""
    for r in range(rank):
        for k in range(axis.rows[member]):
            axis.dual[member, r, k] = problems[r, _DUAL, k + _PAD]


@loop
def _update_factor(factor: Array, work: Array, size: int, nudge: float) -> float:
    """Set the factor to the smooth row at unit length, and tell how far it has moved."""
    squares = moved = 0.0
    for k in range(size):
        work[_SMOOTH, k] += nudge * factor[k]
        squares += work[_SMOOTH, k] ** 2
    inverse = 1 / max(np.sqrt(squares), nudge)
    for k in range(size):
        moved += abs(work[_SMOOTH, k] * inverse - factor[k])
        factor[k] = work[_SMOOTH, k] * inverse
    return moved


@loop
def _outer(out: Array, cause: Array, age: Array) -> None:
    for c in range(len(cause)):
        for a in range(len(age)):
            out[c, a] = cause[c] * age[a]


@loop
def _add(residual: Array, years: int, weight: float, year: Array, series: Array) -> None:
    for t in range(years):
        level = weight * year[t]
        for s in range(len(series)):
            residual[t, s] += level * series[s]


@loop
def _sum_series(work: Array, residual: Array, years: int, weight: Array) -> None:
    for t in range(years):
        total = 0.0
        for s in range(len(weight)):
            total += residual[t, s] * weight[s]
        work[_RAW, t] = total


@loop
def _sum_years(out: Array, residual: Array, years: int, weight: Array) -> None:
    out[:] = 0.0
    for t in range(years):
        level = weight[t]
        for s in range(len(out)):
            out[s] += level * residual[t, s]


@loop
def _distance(now: Array, before: Array) -> float:
    total = 0.0
    for k in range(len(now)):
        total += abs(now[k] - before[k])
    return total


@loop
def _sweep_on(
    members: Array, tensor: Array, missing: Array, fits: _Fits, by_age: _Axis, by_year: _Axis, limits: _Limits
) -> None:
    """Take each member through its next sweeps. `tensor` and `missing` are [window, year, series]."""
    width = fits.scale.shape[1]
    causes = fits.cause.shape[2]
    ages = by_age.factor.shape[2]
    longest = max(causes, ages, tensor.shape[1])
    residual = np.empty(tensor.shape[1:])
    table = np.empty((causes, ages))
    series = table.reshape(-1)
    work = np.zeros((4, longest + _PAD))
    before = np.empty((3, longest))
    age_problems = np.empty((width, 6, ages + 2 * _PAD))
    year_problems = np.empty((width, 6, tensor.shape[1] + 2 * _PAD))
    for m in members:
        rank = fits.rank[m]
        years = fits.years[m]
        scale = fits.scale[m]
        gaps = missing[fits.window[m]]
        allowance = limits.tolerance * (causes + ages + years)
        has_gaps = gaps.any()
        age_stencil = by_age.stencil[m]
        year_stencil = by_year.stencil[m]
        # A member that broke down may have left NaN in the padding.
        work[:] = 0.0
        _load_problems(age_problems, by_age, m, rank)
        _load_problems(year_problems, by_year, m, rank)
        for t in range(years):
            for s in range(len(series)):
                residual[t, s] = tensor[fits.window[m], t, s]
        for r in range(rank):
            _outer(table, fits.cause[m, r], by_age.factor[m, r])
            _add(residual, years, -scale[r], by_year.factor[m, r], series)
        for _ in range(_SWEEPS_PER_REPORT):
            if has_gaps:
                for t in range(years):
                    for s in range(len(series)):
                        residual[t, s] = 0.0 if gaps[t, s] else residual[t, s]
            moved = 0.0
            for r in range(rank):
                cause = fits.cause[m, r]
                age = by_age.factor[m, r]
                year = by_year.factor[m, r]
                age_problem = age_problems[r]
                year_problem = year_problems[r]
                for k in range(causes):
                    before[0, k] = cause[k]
                for k in range(ages):
                    before[1, k] = age[k]
                for k in range(len(year)):
                    before[2, k] = year[k]
                _outer(table, cause, age)
                _add(residual, years, scale[r], year, series)
                for _ in range(limits.max_sweeps):
                    _sum_series(work, residual, years, series)
                    fits.exact[m] &= _smooth(year_problem, work, year_stencil, by_year.rows[m], years, limits)
                    step = _update_factor(year, work, years, limits.nudge)
                    _sum_years(series, residual, years, year)
                    for c in range(causes):
                        total = 0.0
                        for a in range(ages):
                            total += table[c, a] * age[a]
                        work[_SMOOTH, c] = total
                    step += _update_factor(cause, work, causes, limits.nudge)
                    for a in range(ages):
                        work[_RAW, a] = 0.0
                    for c in range(causes):
                        for a in range(ages):
                            work[_RAW, a] += cause[c] * table[c, a]
                    fits.exact[m] &= _smooth(age_problem, work, age_stencil, by_age.rows[m], ages, limits)
                    step += _update_factor(age, work, ages, limits.nudge)
                    _outer(table, cause, age)
                    if not step > allowance:
                        break
                total = 0.0
                for a in range(ages):
                    total += work[_RAW, a] * age[a]
                scale[r] = total
                _add(residual, years, -total, year, series)
                moved += _distance(cause, before[0]) + _distance(age, before[1]) + _distance(year, before[2])
            fits.sweeps[m] += 1
            fits.excess[m] = moved / (allowance * rank)
            if not fits.excess[m] > 1 or fits.sweeps[m] >= limits.max_sweeps:
                break
        _store_problems(age_problems, by_age, m, rank)
        _store_problems(year_problems, by_year, m, rank)
        total = 0.0
        for t in range(years):
            for s in range(len(series)):
                total += 0.0 if gaps[t, s] else residual[t, s] ** 2
        fits.loss[m] = total


def _limits(rules: Rules) -> _Limits:
    proximal = TOLERANCE, DUAL_SHARE, STEPS_PER_ENTRY
    return _Limits(float(rules.tolerance), int(rules.max_sweeps), NUDGE, *proximal)


def _copied(tensor: Tensor) -> Array:
    """Return a contiguous NumPy copy of a tensor."""
    return np.array(tensor.numpy(), order="C")


def _axis(start: Tensor, scale: Tensor, order: Tensor, length: Tensor, bound: Tensor) -> _Axis:
    stencil = stencils(order, start)
    # The start's own differences tell which bounds are likely to hold.
    rows = (scale[..., None] * start).flatten(0, 1)[:, None]
    dual = difference(rows, stencil.repeat_interleave(start.shape[1], 0)).view_as(start)
    parts = start, stencil[..., 0], (length - order - 1).clamp(min=0), bound, dual.clamp(-bound, bound)
    return _Axis(*map(_copied, parts))


class CompiledCycle:
    """The penalised cycle of one batch of members, in compiled loops."""

    def __init__(self, tensor: Tensor, missing: Tensor, start: Components, members: Members, rules: Rules):
        self._data = _copied(tensor.flatten(1, 2).mT), _copied(missing.flatten(1, 2).mT)
        self._limits = _limits(rules)
        by_age, by_year = bounds(start, members, rules.adaptive)
        ages = torch.full_like(members.years, start.age.shape[2])
        self._age = _axis(start.age, start.scale, members.order_age, ages, by_age)
        self._year = _axis(start.year, start.scale, members.order_year, members.years, by_year)
        count = len(members.rank)
        given = members.window, members.rank, members.years, start.scale, start.cause
        reached = np.zeros(count, np.int64), np.zeros(count), np.ones(count, bool), np.zeros(count)
        parts: list[Array] = [*map(_copied, given), *reached]
        self._fits = _Fits(*parts)
        self._left = np.arange(count)

    @staticmethod
    def bytes_each(tensor: Tensor, missing: Tensor, rank: int) -> int:
        return 6 * rank * sum(tensor.shape[1:]) * tensor.element_size()

    @property
    def running(self) -> int:
        return len(self._left)

    def advance(self) -> tuple[float, float]:
        """Run some sweeps.

        Return the mean of |X - fit|^2, and the largest mean absolute change in a member's last sweep.
        """
        fits = self._fits
        ran = self._left
        limits = self._limits
        in_threads(lambda some: _sweep_on(some, *self._data, fits, self._age, self._year, limits), ran)
        self._left = ran[(fits.excess[ran] > 1) & (fits.sweeps[ran] < limits.max_sweeps)]
        return float(fits.loss[ran].mean()), float(fits.excess[ran].max() * limits.tolerance)

    @property
    def current(self) -> Decomposition:
        """The members' latest iterates, which are their results once none is running."""
        fits = self._fits
        parts = fits.scale, fits.cause, self._age.factor, self._year.factor
        converged = torch.from_numpy((fits.excess <= 1) & fits.exact)
        return Decomposition(
            Components(*map(torch.from_numpy, parts)), converged, torch.from_numpy(fits.sweeps)
        )
