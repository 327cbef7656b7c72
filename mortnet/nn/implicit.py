"""Implicit differentiation: the gradient of a solver's result, without a record of the solver's steps.

If g(θ, z) = 0 at the solution θ, and J = ∂g/∂θ, then a value V(θ) has the gradient

    dV/dz = -(J⁻ᵀ ∇V)ᵀ ∂g/∂z

That is one linear solve for all the inputs z, however the solution was found.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.errors import MortnetError

#: Applies J⁻ᵀ to a cotangent for each tensor of the solution, and returns a tensor for each residual.
Solve = Callable[..., Sequence[Tensor]]

# Up to this many unknowns the Jacobian is formed and factored. Beyond it, a Krylov method is used.
_MOST_DENSE = 2500
_ROWS_AT_ONCE = 32
# A direction whose curvature is under this share of the largest is flat, once the unknowns are scaled.
_FLAT = 1e-12
_PROBES = 16
_KRYLOV_TOLERANCE = 1e-12
_KRYLOV_RESTART = 200
# The largest residual of a Krylov solve that is accepted, as a share of the right-hand side.
_KRYLOV_ERROR = 1e-4


def root(
    residual: Callable[..., Sequence[Tensor]], solution: Sequence[Tensor], solve: Solve | None = None
) -> tuple[Tensor, ...]:
    """Return the solution of some equations, made differentiable in the tensors that the equations use.

    Args:
        residual: A function of the tensors of the solution, which returns a tensor of the same shape for
            each. All of them are zero at the solution.
        solution: The solution, from any solver.
        solve: A function that applies the inverse of the transposed Jacobian, for a solver that has a
            factorisation of its own. By default the system is solved by least squares, so that directions in
            which the solution is not unique do no harm.

    Returns:
        The values of `solution`. Their first derivatives are exact, and their second derivatives are not.

    Example:
        >>> square = torch.tensor(4.0, requires_grad=True)
        >>> (side,) = mortnet.nn.root(lambda x: [x**2 - square], [torch.tensor(2.0)])
        >>> torch.autograd.grad(side, square)
        (tensor(0.2500),)
    """
    return _with_gradient(residual, solution, solve, is_symmetric=False)


def minimiser(
    loss: Callable[..., Tensor], solution: Sequence[Tensor], solve: Solve | None = None
) -> tuple[Tensor, ...]:
    """Return the minimum point of a loss, made differentiable in the tensors that the loss uses.

    Args:
        loss: A function of the tensors of the solution, which returns one number.
        solution: The point at which the loss is least, from any solver.
        solve: A function that applies the inverse of the loss's Hessian. See `root`.

    Returns:
        The values of `solution`. Their first derivatives are exact, and their second derivatives are not.

    Example:
        >>> penalty = torch.tensor(1.0, requires_grad=True)
        >>> (best,) = mortnet.nn.minimiser(lambda x: (x - 1) ** 2 + penalty * x**2, [torch.tensor(0.5)])
        >>> torch.autograd.grad(best, penalty)
        (tensor(-0.2500),)
    """

    def gradient(*point: Tensor) -> Sequence[Tensor]:
        return torch.autograd.grad(loss(*point), point, create_graph=True, materialize_grads=True)

    return _with_gradient(gradient, solution, solve, is_symmetric=True)


def _with_gradient(
    residual: Callable[..., Sequence[Tensor]],
    solution: Sequence[Tensor],
    solve: Solve | None,
    is_symmetric: bool,
) -> tuple[Tensor, ...]:
    if not torch.is_grad_enabled():
        return tuple(solution)
    point = [part.detach().clone().requires_grad_() for part in solution]
    values = residual(*point)
    return _Implicit.apply(solve or Jacobian(values, point, is_symmetric).solve, point, *values)


class _Implicit(torch.autograd.Function):
    """Returns the solution, and passes its cotangent back to the residuals as -J⁻ᵀ times the cotangent."""

    @staticmethod
    def forward(context: Any, solve: Solve, point: Sequence[Tensor], *_: Tensor) -> tuple[Tensor, ...]:
        context.solve = solve
        return tuple(part.detach().clone() for part in point)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(-part for part in context.solve(*cotangents))


class Jacobian:
    """The Jacobian of some `values` in the tensors of a `point`, known through autograd's products."""

    def __init__(self, values: Sequence[Tensor], point: Sequence[Tensor], is_symmetric: bool) -> None:
        self._values = torch.cat([part.flatten() for part in values])
        self._point = point
        self._is_symmetric = is_symmetric

    def solve(self, *cotangents: Tensor) -> list[Tensor]:
        """Apply the pseudo-inverse of the transposed Jacobian."""
        vector = torch.cat([part.flatten() for part in cotangents])
        solved = self._inverse @ vector if len(vector) <= _MOST_DENSE else self._by_krylov(vector)
        parts = solved.split([part.numel() for part in cotangents])
        return [part.view_as(like) for part, like in zip(parts, cotangents, strict=True)]

    def _products(self, rows: Tensor) -> Tensor:
        """Return rows [row, value] times the Jacobian."""
        if not self._values.requires_grad:
            return torch.zeros_like(rows)
        if len(rows) > 1:
            try:
                return self._autograd(rows, is_batched=True)
            except RuntimeError:
                # Some operations have no batched derivative. Any other error comes again below.
                pass
        return torch.cat([self._autograd(row, is_batched=False) for row in rows])

    def _autograd(self, rows: Tensor, is_batched: bool) -> Tensor:
        count = len(rows) if is_batched else 1
        parts = torch.autograd.grad(
            self._values, self._point, rows, retain_graph=True, allow_unused=True, is_grads_batched=is_batched
        )
        filled = [
            rows.new_zeros(count, like.numel()) if part is None else part.reshape(count, like.numel())
            for part, like in zip(parts, self._point, strict=True)
        ]
        return torch.cat(filled, 1)

    @cached_property
    def _inverse(self) -> Tensor:
        identity = torch.ones_like(self._values).diag()
        transposed = torch.cat([self._products(rows) for rows in identity.split(_ROWS_AT_ONCE)]).T
        diagonal = transposed.diagonal().abs()
        scale = diagonal.where(diagonal > _FLAT**2 * diagonal.max(), diagonal.max().clamp(min=1)).rsqrt()
        scaled = scale[:, None] * transposed * scale
        return scale[:, None] * torch.linalg.pinv(scaled, rtol=_FLAT, hermitian=self._is_symmetric) * scale

    @cached_property
    def _scale(self) -> Tensor:
        """The inverse root of each column's length, which is estimated from products with random signs."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self._values)))
        length = self._products(self._values.new_tensor(signs)).square().mean(0).sqrt()
        return length.where(length > 0, 1.0).rsqrt()

    def _by_krylov(self, vector: Tensor) -> Tensor:
        from scipy.sparse.linalg import LinearOperator, gmres, minres

        scale = self._scale

        def product(row: np.ndarray) -> np.ndarray:
            return (scale * self._products(scale * vector.new_tensor(row)[None])[0]).numpy(force=True)

        right = (scale * vector).numpy(force=True)
        operator = LinearOperator((len(right), len(right)), product, dtype=right.dtype)
        if self._is_symmetric:
            solved, _ = minres(operator, right, rtol=_KRYLOV_TOLERANCE)
        else:
            solved, _ = gmres(operator, right, rtol=_KRYLOV_TOLERANCE, restart=_KRYLOV_RESTART, maxiter=20)
        if np.linalg.norm(product(solved) - right) > _KRYLOV_ERROR * np.linalg.norm(right):
            raise MortnetError("the fit has no gradient, since its solution is not determined by its inputs")
        return scale * vector.new_tensor(solved)
