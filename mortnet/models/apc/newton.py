"""One damped Newton step for all the parameters of a generalised age-period-cohort model.

The parameters of one age touch no other age's, so their small blocks are eliminated first. That leaves
a dense system in the period and cohort indices, which is solved within the identifiability constraints.
No design matrix is formed.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.kernels.gaps import centred_positions
from mortnet.kernels.scaling import unit
from mortnet.models.apc.predictor import Predictor, Structure, cohort_of, cohort_sums

# Constraints of unit length whose singular value is below this repeat the others.
_REDUNDANT = 1e-9


@dataclass(frozen=True)
class Step:
    change: Predictor
    #: The fall in deviance [member] that the step promises. It is NaN where the system is not positive
    #: definite.
    promise: Tensor


def newton_step(
    predictor: Predictor,
    structure: Structure,
    score: Tensor,
    information: Tensor,
    curvature: Tensor,
    damping: Tensor,
) -> Step:
    """Return the step, given the derivatives [member, age, year] of the log-likelihood in each cell's link.

    `curvature` [member] is 1 for Newton's method and 0 for Fisher scoring, which leaves out the second
    derivatives of the products of loadings and indices. `damping` [member] is Marquardt's.
    """
    flat, promise = newton_solution(
        predictor, structure, score, information, curvature, damping, gradient_of(predictor, structure, score)
    )
    return Step(unpacked(predictor, structure, flat), promise)


def gradient_of(predictor: Predictor, structure: Structure, score: Tensor) -> Tensor:
    """Return the gradient [member, parameter].

    The parameters are each age's own in turn, then the period indices by term and year, then the cohorts.
    """
    own = [score.sum(2, keepdim=True)] if structure.level else []
    own += [score @ predictor.period_index[:, list(structure.free)].mT] if structure.free else []
    own += [(score * predictor.cohort_surface()).sum(2, keepdim=True)] if structure.free_cohort else []
    parts = [torch.cat(own, 2).flatten(1)] if own else []
    parts.append((predictor.age_loading @ score).flatten(1))
    parts += [cohort_sums(score * predictor.cohort_loading[..., None])] if predictor.has_cohorts else []
    return torch.cat(parts, 1)


def newton_solution(
    predictor: Predictor,
    structure: Structure,
    score: Tensor,
    information: Tensor,
    curvature: Tensor,
    damping: Tensor,
    gradient: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the step [member, parameter] for any such `gradient`, and the fall in deviance it promises."""
    members, ages, _ = score.shape
    matrix = index_information(predictor, information)
    of_ages, gradient = gradient.tensor_split([ages * structure.per_age], 1)
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    # A year or cohort without weight has an empty row, and stays where it is.
    known = diagonal > 0
    scale = diagonal.where(known, 1.0).rsqrt()
    diagonal.copy_(diagonal.where(known, 1.0) * (1 + damping[:, None]))
    by_age = score.new_zeros(members, ages, 0)
    promise = score.new_zeros(members)
    if structure.per_age:
        block, cross = _age_system(predictor, structure, score, information, curvature, of_ages)
        own = block.diagonal(dim1=2, dim2=3)
        own.copy_(own.where(own > 0, 1.0) * (1 + damping[:, None, None]))
        root = torch.linalg.cholesky_ex(block).L
        whiten = torch.linalg.solve_triangular(root, _identity(block), upper=False)
        cross = (whiten @ cross).flatten(1, 2)
        reduced = cross.mT @ cross
        matrix = matrix - reduced[:, :-1, :-1]
        gradient = gradient - reduced[:, :-1, -1]
        promise = reduced[:, -1, -1]
    constraints = _constraints(predictor, structure, known, scale**-2) * scale[:, None]
    scaled = matrix * scale[:, None] * scale[..., None]
    solution = _solve_within(scaled, gradient * scale, constraints) * scale
    if structure.per_age:
        rest = cross[..., -1:] - cross[..., :-1] @ solution[..., None]
        by_age = (whiten.mT @ rest.view(members, ages, -1, 1))[..., 0]
    return torch.cat([by_age.flatten(1), solution], 1), promise + (gradient * solution).sum(1)


def _identity(like: Tensor) -> Tensor:
    """Return identity matrices [..., row, row] for matrices [..., row, column]."""
    return torch.eye(like.shape[-2], dtype=like.dtype, device=like.device).expand(*like.shape[:-1], -1)


def _by_cohort(cells: Tensor, cohort: Tensor) -> Tensor:
    """Move each row of cells to the columns of its cohorts."""
    return cells.new_zeros(*cells.shape[:-1], int(cohort.shape[0] + cohort.shape[-1] - 1)).scatter_(
        -1, cohort.expand_as(cells), cells
    )


def index_information(predictor: Predictor, information: Tensor) -> Tensor:
    """Return the information matrix [member, index, index] of the period and cohort indices."""
    loading = predictor.age_loading
    members, terms, years = predictor.period_index.shape
    periods = terms * years
    matrix = information.new_zeros(members, *[periods + predictor.cohort_index.shape[1]] * 2)
    pairs = (loading[:, :, None] * loading[:, None]).flatten(1, 2) @ information
    within_year = matrix[:, :periods, :periods].unflatten(2, (terms, years)).unflatten(1, (terms, years))
    within_year.diagonal(dim1=2, dim2=4).copy_(pairs.unflatten(1, (terms, terms)))
    if not predictor.has_cohorts:
        return matrix
    cohort_loading = predictor.cohort_loading[..., None]
    loaded = information * cohort_loading
    cohort = cohort_of(information)
    cross = _by_cohort(loading[:, :, None] * loaded.mT[:, None], cohort.T).flatten(1, 2)
    matrix[:, :periods, periods:] = cross
    matrix[:, periods:, :periods] = cross.mT
    matrix.diagonal(dim1=1, dim2=2)[:, periods:] = cohort_sums(loaded * cohort_loading)
    return matrix


def level_information(predictor: Predictor, information: Tensor) -> Tensor:
    """Return the information [member, age, index] that each age's level shares with the indices."""
    columns = [(information[:, :, None] * predictor.age_loading.mT[..., None]).flatten(2)]
    if predictor.has_cohorts:
        columns.append(_by_cohort(information * predictor.cohort_loading[..., None], cohort_of(information)))
    return torch.cat(columns, 2)


def _age_system(
    predictor: Predictor,
    structure: Structure,
    score: Tensor,
    information: Tensor,
    curvature: Tensor,
    gradient: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return each age's own block [member, age, own, own] and rows [member, age, own, index and score]."""
    slopes = [torch.ones_like(score)] if structure.level else []
    slopes += [predictor.period_index[:, None, term].expand_as(score) for term in structure.free]
    slopes += [predictor.cohort_surface()] if structure.free_cohort else []
    slope = torch.stack(slopes, 2)
    weighted = information[:, :, None] * slope
    second_order = score * curvature[:, None, None]
    by_year = weighted[:, :, :, None] * predictor.age_loading.mT[:, :, None, :, None]
    for own, term in enumerate(structure.free, start=structure.level):
        by_year[:, :, own, term] -= second_order
    columns = [by_year.flatten(3)]
    if predictor.has_cohorts:
        by_cohort = weighted * predictor.cohort_loading[..., None, None]
        if structure.free_cohort:
            by_cohort[:, :, -1] -= second_order
        columns.append(_by_cohort(by_cohort, cohort_of(score)[:, None]))
    columns.append(gradient.reshape(*slope.shape[:3], 1))
    return weighted @ slope.mT, torch.cat(columns, 3)


def cohort_polynomials(known: Tensor, degree: int, like: Tensor) -> Tensor:
    """Return the powers [member, power, cohort] of the year of birth, centred on the known cohorts.

    They are zero for the other cohorts.
    """
    born = centred_positions(known, like) / known.shape[1]
    return born[:, None] ** torch.arange(degree + 1, device=like.device)[:, None] * known[:, None]


def _constraints(predictor: Predictor, structure: Structure, known: Tensor, information: Tensor) -> Tensor:
    """Return the rows [member, constraint, index] that a step is orthogonal to.

    `information` is that of each index.
    """
    index = predictor.period_index
    cohorts = predictor.cohort_index.shape[1]
    terms, years = index.shape[1:]
    # Any index can give a constant to the level, and a multiple of a free term's index to that loading.
    shapes = torch.cat(
        [index.new_ones(len(index), int(structure.level), years), index[:, list(structure.free)]], 1
    )
    rows = [pad(shapes, (term * years, (terms - 1 - term) * years + cohorts)) for term in range(terms)]
    if cohorts:
        trends = [cohort_polynomials(known[:, -cohorts:], structure.cohort_trend, index)]
        if structure.restricted:
            trends[0] = trends[0] * information[:, None, -cohorts:]
        trends += [predictor.cohort_index[:, None]] * structure.free_cohort
        rows.append(pad(torch.cat(trends, 1), (terms * years, 0)))
    return torch.cat(rows or [known[:, None][:, :0].to(index)], 1) * known[:, None]


def _row_basis(rows: Tensor) -> Tensor:
    """Return B such that B'B projects on the span of the unit rows C [member, row, index], which may repeat.

    B'B = C'(CC' + e^2 I)^-1 C, which keeps the directions whose singular values are well above e. An SVD
    would do too, but makes the host wait for the device.
    """
    triangle = torch.linalg.qr(torch.cat([rows, _REDUNDANT * _identity(rows)], 2).mT, mode="r").R
    return torch.linalg.solve_triangular(triangle.mT, rows, upper=False)


def _solve_within(matrix: Tensor, gradient: Tensor, constraints: Tensor) -> Tensor:
    """Return the Newton step among the vectors orthogonal to the constraints, or NaN if there is none."""
    gradient = gradient[..., None]
    if constraints.shape[1]:
        basis = _row_basis(unit(constraints).nan_to_num())
        # With P = I - B'B, the matrix P M P + B'B is M - B'H - H'B for this H.
        image = basis @ matrix
        half = image - (image @ basis.mT @ basis + basis) / 2
        matrix = matrix.baddbmm(torch.cat([basis, half], 1).mT, torch.cat([half, basis], 1), alpha=-1)
        gradient = gradient - basis.mT @ (basis @ gradient)
    root, failed = torch.linalg.cholesky_ex(matrix)
    forward = torch.linalg.solve_triangular(root, gradient, upper=False)
    solution = torch.linalg.solve_triangular(root.mT, forward, upper=True)[..., 0]
    return solution.where(failed[:, None] == 0, torch.nan)


def unpacked(predictor: Predictor, structure: Structure, flat: Tensor) -> Predictor:
    """Split a vector [member, parameter], ordered as in `gradient_of`, into the parts of a predictor."""
    ages = predictor.level.shape[1]
    by_age = flat[:, : ages * structure.per_age].reshape(len(flat), ages, structure.per_age)
    solution = flat[:, ages * structure.per_age :]
    own = list(by_age.unbind(2))
    zeros = torch.zeros_like(predictor.level)
    level = own.pop(0) if structure.level else zeros
    cohort_loading = own.pop() if structure.free_cohort else zeros
    loading = torch.zeros_like(predictor.age_loading)
    for term, change in zip(structure.free, own, strict=True):
        loading[:, term] = change
    periods = predictor.period_index[0].numel()
    index = solution[:, :periods].reshape(predictor.period_index.shape)
    return Predictor(level, loading, index, cohort_loading, solution[:, periods:])
