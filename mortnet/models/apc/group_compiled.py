"""The sweeps of `group_sweep` compiled for a CPU: one member at a time, over its own admitted groups."""

from dataclasses import fields
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController
from torch import Tensor

from mortnet.kernels.compiled import in_threads, loop
from mortnet.models.apc.group_sweep import Cells, DescentState, Terms

Array = np.ndarray


class _Batch(NamedTuple):
    """The fields of `DescentState`, `Cells` and `Terms`, in the same memory."""

    residual: Array
    level: Array
    indices: Array
    cohort: Array
    admitted: Array
    sweeps: Array
    converged: Array
    change: Array
    weight: Array
    per_cell: Array
    per_age: Array
    per_cohort: Array
    cohort_share: Array
    cohort_root_size: Array
    least_move: Array
    per_scale: Array
    overlap: Array
    per_rest: Array
    root_size: Array


class _MemberTerms(NamedTuple):
    """One member's admitted terms, and working space. Tables are [term, year]."""

    basis: Array
    indices: Array
    per_scale: Array
    overlap: Array
    #: These three are [term].
    per_rest: Array
    threshold: Array
    mean: Array
    #: The cosines between the terms: [term, later term, year].
    cosines: Array
    gradient: Array
    moves: Array


@loop
def _firm_threshold(threshold: float, size: float, steepness: float) -> float:
    """Return the firm threshold: the share of its least-squares value that a group keeps."""
    return min(steepness * (1 - threshold / size), 1.0) if size > threshold else 0.0


@loop
def _sweep_level(residual: Array, weight: Array, per_age: Array, level: Array) -> float:
    """Update the age level and the residual in place, and return the size of the move."""
    squares = 0.0
    for a in range(len(level)):
        total = 0.0
        for t in range(residual.shape[1]):
            total += residual[a, t]
        move = total * per_age[a]
        for t in range(residual.shape[1]):
            residual[a, t] -= weight[a, t] * move
        level[a] += move
        squares += move * move
    return np.sqrt(squares / len(level))


@loop
def _sweep_terms(
    own: _MemberTerms,
    residual: Array,
    weight: Array,
    level: Array,
    spare: Array,
    per_cell: float,
    steepness: float,
) -> float:
    """Update each period term in turn and then the residual, and return the size of the largest move."""
    gradient = own.gradient
    moves = own.moves
    index = own.indices
    overlap = own.overlap
    count, years = index.shape
    np.dot(own.basis, residual, gradient)
    for j in range(count):
        for t in range(years):
            gradient[j, t] = index[j, t] + gradient[j, t] * own.per_scale[j, t] * per_cell
    # Centring a term hands its mean back to the residual.
    largest = handed = 0.0
    for j in range(count):
        along = length = 0.0
        for t in range(years):
            along += gradient[j, t] * overlap[j, t]
            length += overlap[j, t] * overlap[j, t]
        mean = own.mean[j] - handed
        shift = own.per_rest[j] * (along - length * mean) - mean
        mean = mean + shift
        squares = 0.0
        for t in range(years):
            gradient[j, t] += overlap[j, t] * shift
            squares += gradient[j, t] * gradient[j, t]
        kept = _firm_threshold(own.threshold[j], np.sqrt(abs(squares - mean * mean)), steepness)
        mean_move = kept * mean - own.mean[j]
        squares = 0.0
        for t in range(years):
            moves[j, t] = kept * gradient[j, t] - index[j, t]
            squares += moves[j, t] * moves[j, t]
        own.mean[j] += mean_move
        handed += mean_move
        largest = max(largest, squares - mean_move * mean_move)
        if squares > 0:
            for later in range(j + 1, count):
                for t in range(years):
                    gradient[later, t] -= own.cosines[j, later, t] * moves[j, t]
            for t in range(years):
                index[j, t] += moves[j, t]
                moves[j, t] *= own.per_scale[j, t]
    np.dot(own.basis.T, moves, spare)
    for a in range(len(level)):
        level[a] -= handed
        for t in range(years):
            residual[a, t] -= weight[a, t] * (spare[a, t] - handed)
    return np.sqrt(largest)


@loop
def _sweep_cohort(
    residual: Array, weight: Array, cohorts: Array, threshold: float, steepness: float
) -> float:
    """Update the cohort index and the residual in place, and return the size of the move.

    `cohorts` has rows for the index, its inverse weight, its share of the weight, and the move.
    """
    ages, years = residual.shape
    cohorts[3] = 0.0
    for a in range(ages):
        for t in range(years):
            cohorts[3, a + t] += residual[a, t]
    squares = 0.0
    for c in range(cohorts.shape[1]):
        cohorts[3, c] = cohorts[0, c] + cohorts[3, c] * cohorts[1, c]
        squares += cohorts[3, c] ** 2 * cohorts[2, c]
    kept = _firm_threshold(threshold, np.sqrt(squares), steepness)
    squares = 0.0
    for c in range(cohorts.shape[1]):
        cohorts[3, c] = kept * cohorts[3, c] - cohorts[0, c]
        cohorts[0, c] += cohorts[3, c]
        squares += cohorts[3, c] ** 2 * cohorts[2, c]
    for a in range(ages):
        for t in range(years):
            residual[a, t] -= weight[a, t] * cohorts[3, a + t]
    return np.sqrt(squares)


@loop
def _gathered(
    batch: _Batch, m: int, basis: Array, cosines: Array, used: Array, penalty: float
) -> _MemberTerms:
    """Gather one member's admitted terms.

    `cosines` are [member or one for all, used term, used term, year].
    """
    count = 0
    years = batch.residual.shape[1]
    places = np.empty(len(used), np.int64)
    for place in range(len(used)):
        places[count] = place
        count += batch.admitted[used[place], m]
    tables = np.empty((5, count, years))
    rows = np.zeros((3, count))
    own = _MemberTerms(
        np.empty((count, basis.shape[1])),
        *(tables[0], tables[1], tables[2], rows[0], rows[1], rows[2]),
        *(np.empty((count, count, years)), tables[3], tables[4]),
    )
    for j in range(count):
        term = used[places[j]]
        own.per_rest[j] = batch.per_rest[term, m]
        own.threshold[j] = penalty * batch.root_size[term, m]
        for a in range(basis.shape[1]):
            own.basis[j, a] = basis[term, a]
        for t in range(years):
            own.indices[j, t] = batch.indices[term, t, m]
            own.overlap[j, t] = batch.overlap[term, t, m]
            own.per_scale[j, t] = batch.per_scale[term, t, m]
            own.mean[j] += own.overlap[j, t] * own.indices[j, t]
        for later in range(j + 1, count):
            for t in range(years):
                own.cosines[j, later, t] = cosines[m % len(cosines), places[j], places[later], t]
    return own


@loop
def _settle(
    members: Array,
    batch: _Batch,
    basis: Array,
    cosines: Array,
    used: Array,
    limits: Array,
    penalty: float,
    steepness: float,
    tolerance: float,
) -> None:
    ages, years, _ = batch.residual.shape
    tables = np.empty((4, ages, years))
    by_age = np.empty((2, ages))
    cohorts = np.empty((4, len(batch.cohort)))
    residual = tables[0]
    weight = tables[1]
    spare = tables[2]
    before = tables[3]
    level = by_age[0]
    per_age = by_age[1]
    for m in members:
        own = _gathered(batch, m, basis, cosines, used, penalty)
        for a in range(ages):
            level[a] = batch.level[a, m]
            per_age[a] = batch.per_age[a, m]
            for t in range(years):
                residual[a, t] = batch.residual[a, t, m]
                weight[a, t] = batch.weight[a, t, m]
        for c in range(cohorts.shape[1]):
            cohorts[0, c] = batch.cohort[c, m]
            cohorts[1, c] = batch.per_cohort[c, m]
            cohorts[2, c] = batch.cohort_share[c, m]
        while True:
            is_slow = batch.sweeps[m] >= limits[0, m]
            if is_slow:
                for a in range(ages):
                    for t in range(years):
                        before[a, t] = residual[a, t]
            move = _sweep_level(residual, weight, per_age, level)
            if len(own.mean):
                move = max(
                    move, _sweep_terms(own, residual, weight, level, spare, batch.per_cell[m], steepness)
                )
            if batch.admitted[-1, m]:
                threshold = penalty * batch.cohort_root_size[m]
                move = max(move, _sweep_cohort(residual, weight, cohorts, threshold, steepness))
            if is_slow:
                squares = 0.0
                for a in range(ages):
                    for t in range(years):
                        squares += (before[a, t] - residual[a, t]) ** 2
                move = np.sqrt(squares * batch.per_cell[m])
            batch.sweeps[m] += 1
            if not move > batch.least_move[m] or batch.sweeps[m] >= limits[1, m]:
                break
        batch.converged[m] &= move <= batch.least_move[m]
        batch.change[m] = move * tolerance / batch.least_move[m]
        for a in range(ages):
            batch.level[a, m] = level[a]
            for t in range(years):
                batch.residual[a, t, m] = residual[a, t]
        for c in range(cohorts.shape[1]):
            batch.cohort[c, m] = cohorts[0, c]
        j = 0
        for term in used:
            if batch.admitted[term, m]:
                for t in range(years):
                    batch.indices[term, t, m] = own.indices[j, t]
                j += 1


def settle(
    members: Tensor,
    parts: tuple[DescentState, Cells, Terms],
    basis: Tensor,
    cosines: Tensor,
    used: Tensor,
    limits: Tensor,
    *,
    penalty: float,
    concavity: float,
    tolerance: float,
) -> None:
    """Sweep the members, in place, until each has converged or spent its sweeps.

    `cosines` are those of the `used` terms. `limits` [2, member] are two numbers of sweeps. After the first,
    only the fit as a whole must converge. After the second, a member stops.
    """
    batch = _Batch(*(getattr(part, field.name).numpy() for part in parts for field in fields(part)))
    given = [tensor.contiguous().numpy() for tensor in (basis, cosines.permute(3, 0, 1, 2), used, limits)]
    rest: list[Any] = [*given, float(penalty), 1 / (1 - 1 / concavity), float(tolerance)]
    # On a busy machine, the threads of BLAS would wait for each other a hundred times as long as they work.
    with _libraries().limit(limits=1, user_api="blas"):
        in_threads(lambda some: _settle(some, batch, *rest), members.numpy())


@cache
def _libraries() -> ThreadpoolController:
    """Return a controller of the loaded libraries, including the BLAS that Numba calls for `np.dot`."""
    import_module("scipy.linalg.cython_blas")
    return ThreadpoolController()
