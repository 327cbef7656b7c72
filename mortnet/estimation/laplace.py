"""Laplace's approximation: the parameters are normal, with the inverse Hessian as their covariance.

The Hessian is that of the negative log likelihood. Log rates follow the parameters to first order (the delta
method), so a model's flat directions, and the curved ridges that they begin, do not move them.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.model import Model, checked_forward, definer, follows_gradient
from mortnet.core.submodels import is_frozen, submodels_of
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, one_line
from mortnet.kernels.draws import standard_normal, streams

# The Hessian is formed explicitly, one column at a time, which limits the number of parameters.
_MOST_PARAMETERS = 5000
# A covariance of higher rank is represented by this many draws from it.
_MOST_DIRECTIONS = 400
# With the Hessian scaled to a unit diagonal, an eigenvalue below `_FLAT` marks a flat direction, and one
# below `_CONCAVE` shows that the fit is not at a minimum.
_FLAT = 1e-9
_CONCAVE = -1e-2
# A fit is at the maximum if the mean square of Newton's step, in standard errors, is below this.
_STATIONARY = 0.1
_CPU = torch.device("cpu")


def no_laplace(model: Model, reason: str) -> MortnetError:
    """Return the refusal of Laplace's approximation for this model."""
    return MortnetError(
        f"uncertainty=laplace does not suit {model.name}, since {reason}; use uncertainty=bootstrap"
    )


def check_has_likelihood(model: Model) -> None:
    """Refuse a model, fitted or not, that does not say which likelihood its fit maximises."""
    stated = definer(model, "negative_log_likelihood")
    if not issubclass(stated, definer(model, "loss")):
        raise no_laplace(model, "its loss is not known to be a negative log likelihood")
    if not (follows_gradient(model) or issubclass(stated, definer(model, "solve"))):
        raise no_laplace(model, "its solver maximises no likelihood whose Hessian is known")
    if definer(model, "for_horizon") is not Model:
        raise no_laplace(model, "it is fitted anew for each horizon")


def covariance_root(model: Model, data: MortalityData | Populations, seed: int) -> Tensor:
    """Return directions [direction, parameter] whose outer products add up to the parameters' covariance."""
    for part in filter(is_frozen, submodels_of(model).values()):
        raise no_laplace(model, f"its submodel {part.name} is fitted apart from its likelihood")
    gradient, hessian = _derivatives(model, data)
    diagonal = hessian.diagonal()
    scale = diagonal.rsqrt().where(diagonal > 0, 0.0)
    values, vectors = torch.linalg.eigh(scale[:, None] * hessian * scale)
    is_curved = values > _FLAT
    root = (vectors[:, is_curved] * values[is_curved].rsqrt()).T * scale
    if values[0] < _CONCAVE or (root @ gradient).square().mean() > _STATIONARY:
        raise no_laplace(model, "its fit stopped short of a maximum of the likelihood")
    if len(root) <= _MOST_DIRECTIONS:
        return root
    generator = streams([seed, 5], _CPU, 1)[0]
    return standard_normal(root, generator, _MOST_DIRECTIONS, len(root)) @ root / _MOST_DIRECTIONS**0.5


def changes_along(
    model: Model, data: MortalityData | Populations, directions: Tensor, years: Sequence[int]
) -> Tensor:
    """Return the derivatives [direction, ..., year] of the log rates along directions of the parameters."""
    with _differentiating(model):
        log_rate = checked_forward(model, torch.tensor(years, dtype=torch.float64, device=_CPU), data)
        # The gradient is linear in the cotangent, so its own gradient is a Jacobian-vector product.
        cotangent = torch.zeros_like(log_rate, requires_grad=True)
        pulled_back = _gradient(log_rate, _estimated(model), cotangent, create_graph=True)
        rows = [_gradient(pulled_back, [cotangent], direction.clone()) for direction in directions]
    return torch.stack(rows).view(-1, *log_rate.shape)


def _derivatives(model: Model, data: MortalityData | Populations) -> tuple[Tensor, Tensor]:
    """Return the gradient and the Hessian of the negative log likelihood."""
    parameters = _estimated(model)
    count = sum(part.numel() for part in parameters)
    if not 0 < count <= _MOST_PARAMETERS:
        raise no_laplace(model, f"it has {count:,} parameters, and a Hessian takes 1 to {_MOST_PARAMETERS:,}")
    with _differentiating(model):
        if (loss := model.negative_log_likelihood(Batch(data, _CPU))) is None:
            raise no_laplace(model, "with these settings its fit is no free maximum of a likelihood")
        gradient = _gradient(loss, parameters, create_graph=True)
        hessian = torch.stack([_gradient(slope, parameters) for slope in gradient])
    if not hessian.isfinite().all():
        raise no_laplace(model, "its Hessian is not finite")
    return gradient.detach(), (hessian + hessian.T) / 2


def _estimated(model: Model) -> list[Tensor]:
    return [part for part in model.parameters() if part.requires_grad]


def _gradient(
    output: Tensor, inputs: Iterable[Tensor], cotangent: Tensor | None = None, *, create_graph: bool = False
) -> Tensor:
    """Return the gradient in all the inputs as one vector, and keep the graph for the next."""
    parts = torch.autograd.grad(
        output, [*inputs], cotangent, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )
    return torch.cat([part.flatten() for part in parts])


@contextmanager
def _differentiating(model: Model) -> Iterator[None]:
    """Switch autograd on, and refuse a model that it cannot differentiate twice."""
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    except RuntimeError as error:
        raise no_laplace(model, f"autograd cannot differentiate it twice ({one_line(error)})") from error
