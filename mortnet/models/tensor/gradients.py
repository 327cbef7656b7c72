"""The gradients of one fitted decomposition in its tensor, its ridge and its penalties.

With E the residual in the known cells, each component of the CPD and of its penalised forms satisfies

    u = unit(E x2 v x3 w + d u)          w = unit(prox(E x1 u x2 v + d w))
    v = unit(prox(E x1 u x3 w + d v))    ridge d = E x1 u x2 v x3 w

The CPD has no proximal step, and the penalised forms have no ridge. The knots of each step are held in place.
Components have no member axis here, and tensors are [cause, age, year].
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.scaling import unit
from mortnet.kernels.tracking import with_gradient_of
from mortnet.modelling.low_rank_gradient import low_rank_with_gradients
from mortnet.models.tensor.components import Components, from_factors
from mortnet.models.tensor.members import NUDGE
from mortnet.nn.implicit import root
from mortnet.nn.pca import PrincipalComponents
from mortnet.nn.trend_filter import Knots

#: A proximal step, as a function of the rows that it smooths.
Prox = Callable[[Tensor], Tensor]

# A component under this scale is rounding: the data have a lower rank, and its factors are arbitrary.
_LEAST_SCALE = 1e-6


@dataclass(frozen=True)
class Penalty:
    """The order of one axis's trend filter, and its weights [component, entry] as `bounds` gives them."""

    order: int
    bound: Tensor

    def prox(self, raw: Tensor, components: Tensor) -> Prox:
        """Return the proximal step of these components, with the knots that it has at the rows `raw`."""
        differences = raw.shape[1] - self.order - 1
        if differences < 1:
            return _unchanged
        bound = self.bound[components, :differences]
        knots = Knots(raw, bound, self.order)
        return lambda rows: knots.prox(rows, bound)


def unpenalised_with_gradients(
    fit: Components, tensor: Tensor, missing: Tensor, present: Tensor, ridge: Tensor | float
) -> Components:
    """Return a CPD with its gradients. Its year factors are straight in the years that are not `present`."""
    known = from_factors(fit.cause, fit.age, fit.scale[:, None] * fit.year * present)
    if 1 in tensor.shape[:2]:
        cause, age, year = _matrix_factors(known, tensor, missing, present)
    else:
        scale, cause, age, year = _stationary(known, tensor * present, missing & present, ridge).tensors
        year = scale[:, None] * year
    year = interpolate(year, present, extend=True)
    # Components of no size have no direction to differentiate.
    found = from_factors(cause, age, year.where(fit.scale[:, None] > _LEAST_SCALE, 0.0))
    return with_gradients_of(fit, found)


def with_gradients_of(fit: Components, tracked: Components) -> Components:
    """Return the fit, with the gradients of components that equal it up to the signs of their factors."""
    factors = []
    scale = tracked.scale
    for own, new in zip(fit.tensors[1:], tracked.tensors[1:], strict=True):
        is_flipped = (own * new).sum(1) < 0
        factors.append(with_gradient_of(own, new.where(~is_flipped[:, None], -new)))
        scale = scale.where(~is_flipped, -scale)
    return Components(with_gradient_of(fit.scale, scale), *factors)


def penalised_with_gradients(
    fit: Components, tensor: Tensor, missing: Tensor, by_age: Penalty, by_year: Penalty
) -> Components:
    """Return a fixed point of the penalised cycle with its gradients."""
    return _stationary(fit, tensor, missing, 0.0, (by_age, by_year))


def _matrix_factors(
    fit: Components, tensor: Tensor, missing: Tensor, present: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the factors of a tensor of one cause or one age. The year factors carry the scale."""
    has_one_cause = len(tensor) == 1
    loading = (fit.age if has_one_cause else fit.cause)[None]
    svd = PrincipalComponents(0 * loading[:, 0], loading, (fit.scale[:, None] * fit.year)[None])
    found = low_rank_with_gradients(
        svd, tensor.flatten(0, 1)[None], missing.flatten(0, 1)[None], present[None], centre=False
    )
    cause, age = (fit.cause, found.basis[0]) if has_one_cause else (found.basis[0], fit.age)
    return cause, age, found.scores[0]


def _stationary(
    fit: Components,
    tensor: Tensor,
    missing: Tensor,
    ridge: Tensor | float,
    penalties: tuple[Penalty, Penalty] | None = None,
) -> Components:
    """Return the components as an implicit function of all that enters the module's equations."""
    live = nonzero_indices(fit.scale > _LEAST_SCALE)
    if not len(live):
        return fit
    solution = fit.take(live)
    smooth_age: Prox = _unchanged
    smooth_year: Prox = _unchanged
    if penalties is not None:
        _, raw_age, raw_year = _updates(solution, tensor.detach(), missing)
        smooth_age = penalties[0].prox(raw_age, live)
        smooth_year = penalties[1].prox(raw_year, live)

    def residual(scale: Tensor, cause: Tensor, age: Tensor, year: Tensor) -> list[Tensor]:
        raw_cause, raw_age, raw_year = _updates(Components(scale, cause, age, year), tensor, missing)
        return [
            (1 + ridge) * scale - (raw_age * age).sum(1),
            cause - unit(raw_cause + NUDGE * cause),
            age - unit(smooth_age(raw_age) + NUDGE * age),
            year - unit(smooth_year(raw_year) + NUDGE * year),
        ]

    found = root(residual, solution.tensors)
    return Components(*(own.index_copy(0, live, new) for own, new in zip(fit.tensors, found, strict=True)))


def _updates(fit: Components, tensor: Tensor, missing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the least-squares update of each component's cause, age and year factor, times its scale."""
    error = ((tensor - fit.compose()) * ~missing).flatten(0, 1)
    by_series = (fit.year @ error.T).unflatten(1, tensor.shape[:2])
    scale = fit.scale[:, None]
    return (
        (by_series * fit.age[:, None]).sum(2) + scale * fit.cause,
        (by_series * fit.cause[..., None]).sum(1) + scale * fit.age,
        (fit.cause[..., None] * fit.age[:, None]).flatten(1) @ error + scale * fit.year,
    )


def _unchanged(rows: Tensor) -> Tensor:
    return rows
