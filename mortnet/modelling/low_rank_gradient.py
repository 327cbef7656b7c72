"""The gradient of a truncated singular value decomposition that gives missing cells no weight.

At the best fit, the missing cells hold the fit's own values, and the fit is the SVD of the matrix so filled.
Those values are an implicit function of the known cells.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mortnet.core.tensors import _variation_of
from mortnet.kernels.batching import nonzero_indices
from mortnet.nn.implicit import root
from mortnet.nn.pca import PrincipalComponents, weighted_pca

# This share of the largest curvature is added to each, for rows and columns with too few known cells.
_JITTER = 1e-13


def low_rank_with_gradients(
    fit: PrincipalComponents, matrix: Tensor, missing: Tensor, used: Tensor, *, centre: bool
) -> PrincipalComponents:
    """Return the best `fit` to matrices [member, row, column], made differentiable in the matrices.

    Only the columns that are `used` [member, column] count, and the others' scores get no gradient. Without
    `centre`, the fit's mean is zero.
    """
    known = ~missing & used[:, None]
    filled = list(matrix.unbind())
    for member in nonzero_indices((missing & used[:, None]).any((1, 2))).tolist():
        rows = torch.cat([fit.basis[member], fit.mean[member, None]] if centre else [fit.basis[member]])
        problem = _MaskedFit(filled[member], known[member], rows.T, fit.scores[member] * used[member])
        filled[member] = filled[member].where(known[member], problem.fitted())
    found = weighted_pca(torch.stack(filled), used, fit.basis.shape[1], centre=centre)
    # This puts the components in the fit's own order, with its own signs.
    alignment = fit.basis @ found.basis.detach().mT
    return PrincipalComponents(
        fit.mean + _variation_of(found.mean),
        fit.basis + alignment @ _variation_of(found.basis),
        fit.scores + alignment @ _variation_of(found.scores) * used[:, None],
    )


@dataclass(frozen=True)
class _MaskedFit:
    """The least-squares fit of `rows` [row, term] times `scores` [component, column] to the known cells.

    A term beyond the components is a level, whose score is always one.
    """

    matrix: Tensor
    known: Tensor
    rows: Tensor
    scores: Tensor

    def fitted(self) -> Tensor:
        """Return the fitted matrix, as a differentiable function of the known cells."""
        rows, scores = root(self._gradient, [self.rows, self.scores], self._solve)
        return rows @ self._terms(scores)

    def _terms(self, scores: Tensor) -> Tensor:
        return torch.cat([scores, torch.ones_like(scores[: self.rows.shape[1] - len(scores)])])

    def _residual(self, rows: Tensor, scores: Tensor) -> Tensor:
        return (self.matrix - rows @ self._terms(scores)) * self.known

    def _gradient(self, rows: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of half the squared error. Autograd would search all the graph before it."""
        residual = self._residual(rows, scores)
        return -residual @ self._terms(scores).T, -rows[:, : len(scores)].T @ residual

    def _solve(self, of_rows: Tensor, of_scores: Tensor) -> tuple[Tensor, Tensor]:
        """Apply the inverse Hessian. The rows are eliminated first, since no two of them interact."""
        row_inverse, response, factors = self._factorised
        right = of_scores.flatten() - of_rows.flatten() @ response.flatten(0, 1)
        scores = torch.linalg.lu_solve(*factors, right[:, None])[:, 0]
        rows = (row_inverse @ of_rows[..., None])[..., 0] - response @ scores
        return rows, scores.view_as(of_scores)

    @cached_property
    @torch.no_grad()
    def _factorised(self) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
        """The rows' inverse Hessians, the rows' response to the scores, and the Schur complement's LU."""
        rank = len(self.scores)
        weight = self.known.to(self.rows)
        loading = self.rows[:, :rank]
        terms = self._terms(self.scores) * self.known.any(0)
        weighted_terms = weight[:, None] * terms
        row_inverse = torch.linalg.pinv(weighted_terms @ terms.T, hermitian=True)
        # The cross derivatives are [row, term, component, column].
        cross = weighted_terms[:, :, None] * loading[:, None, :, None]
        cross.diagonal(dim1=1, dim2=2).sub_(self._residual(self.rows, self.scores)[..., None])
        cross = cross.flatten(2)
        response = row_inverse @ cross
        own = torch.diag_embed(torch.einsum("it,ir,is->rst", weight, loading, loading)).transpose(1, 2)
        schur = own.reshape(cross.shape[2], -1) - cross.flatten(0, 1).T @ response.flatten(0, 1)
        # Mixing the terms into the scores leaves the fit as it is, so those directions are given a curvature.
        schur += torch.block_diag(*[torch.linalg.pinv(terms) @ terms] * rank)
        schur.diagonal().add_(_JITTER * schur.diagonal().max())
        return row_inverse, response, torch.linalg.lu_factor_ex(schur)[:2]
