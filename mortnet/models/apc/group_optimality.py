"""The condition that holds where group descent stops, through which its fit gets its gradients.

The groups that are zero are held at zero. The loss of `group_descent` is smooth in the others, and its
gradient in them vanishes.

The penalty is constant for a large group, so large groups that can trade a trend have no unique minimum.
The solver's sweeps decide which minimum it reaches, so a value that differs between them has no gradient.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mortnet.core.model import no_gradient
from mortnet.kernels.tracking import with_gradient_of
from mortnet.models.apc.group_descent import CONSTANT
from mortnet.models.apc.group_sweep import inverse
from mortnet.models.apc.newton import index_information, level_information
from mortnet.models.apc.predictor import Predictor, cohort_sums
from mortnet.nn.group_mcp import group_mcp_penalty
from mortnet.nn.implicit import minimiser

# The diagonal is raised by this share, which makes the flat directions definite and moves no other.
_DAMPING = 1e-10
# A value rests on the flat directions if they hold more than this share of its gradient.
_MOST_FLAT = 1e-4
_NOT_UNIQUE = "its chosen terms can trade a trend that moves the result, so raise model.penalty"


def differentiable_minimum(
    values: Tensor, weight: Tensor, best: Predictor, penalty: Tensor, concavity: Tensor | float, model: str
) -> Predictor:
    """Return the `best` predictor of one table as a differentiable function of the other arguments.

    `values` and `weight` are [age, year], as `GroupDescent` takes them. The predictor has no leading axis.
    """
    active = best.period_index.any(1).nonzero()[:, 0]
    has_cohorts = bool(best.cohort_index.any())
    chosen = replace(
        best,
        age_loading=best.age_loading[active],
        period_index=best.period_index[active],
        cohort_index=best.cohort_index if has_cohorts else best.cohort_index[:0],
    )
    share = weight.to(values) / weight.sum()
    loss = _Loss(values.where(weight > 0, 0.0), share, chosen, penalty, concavity, model)
    moved = loss.predictor(*minimiser(loss, loss.start, loss.solve))
    tracked = replace(
        best,
        level=moved.level,
        period_index=best.period_index.index_copy(0, active, moved.period_index),
        cohort_index=moved.cohort_index if has_cohorts else best.cohort_index,
    )
    return best.map(with_gradient_of, tracked)


@dataclass(frozen=True)
class _Group:
    """One index k, whose centred term has the mean square sum(`squares` k^2) - (`sums` . k)^2."""

    squares: Tensor
    sums: Tensor

    @property
    def _spread(self) -> Tensor:
        """The variance of the age function, as a share of its mean square."""
        return 1 - self.sums.sum().square() / self.squares.sum()

    def root_size(self) -> Tensor:
        """Return the root of the number of free coefficients."""
        rest = 1 - (self.sums.square() / self.squares.where(self.squares > 0, 1.0)).sum()
        return ((self.squares > 0).sum() - (rest <= CONSTANT).long()).clamp(min=1).to(self.sums).sqrt()

    def product(self, index: Tensor) -> Tensor:
        """Return the matrix of the mean square times an index."""
        return self.squares * index - self.sums * (self.sums @ index)

    def size(self, index: Tensor) -> Tensor:
        return (index @ self.product(index)).sqrt()

    def smallest(self, index: Tensor) -> Tensor:
        """Return the index plus the constant that makes its term smallest. The level makes up for that."""
        if self._spread <= CONSTANT:
            return index
        of_ones = self.product(torch.ones_like(index))
        return index - of_ones @ index / of_ones.sum()

    def curvature(self, index: Tensor, penalty: Tensor, concavity: Tensor | float) -> Tensor:
        """Return the Hessian of the group's penalty."""
        size = self.size(index)
        threshold = penalty * self.root_size()
        along = self.product(index) / size
        matrix = self.squares.diag() - self.sums.outer(self.sums)
        hessian = (threshold / size - 1 / concavity) * matrix - threshold / size * along.outer(along)
        return hessian * (size < concavity * threshold)


@dataclass(frozen=True)
class _Loss:
    """The loss as a function of the level, and of one vector of the period indices and the cohort index."""

    values: Tensor  # [age, year]
    #: Each cell's share of the weight.
    share: Tensor
    shapes: Predictor
    penalty: Tensor
    concavity: Tensor | float
    #: The name of the model, for errors.
    model: str

    @cached_property
    def _groups(self) -> list[_Group]:
        loading = self.shapes.age_loading
        groups = [*map(_Group, loading.square() @ self.share, loading @ self.share)]
        if self.shapes.has_cohorts:
            groups.append(_Group(*[cohort_sums(self.share)] * 2))
        return groups

    def _split(self, indices: Tensor) -> list[tuple[_Group, Tensor]]:
        return [*zip(self._groups, indices.split([len(group.sums) for group in self._groups]), strict=True)]

    @cached_property
    def _per_age(self) -> Tensor:
        """One over each age's share of the weight, or zero for an age without any."""
        return inverse(self.share.detach().sum(1))

    @cached_property
    def start(self) -> tuple[Tensor, Tensor]:
        """The level and the indices as the solver left them. A fit shows each index less its first value."""
        shown = torch.cat([self.shapes.period_index.flatten(), self.shapes.cohort_index])
        indices = torch.cat([shown[:0], *(group.smallest(index) for group, index in self._split(shown))])
        rest = self.values - self.predictor(0 * self.shapes.level, indices).surface()
        level = (self.share * rest).sum(1) * self._per_age
        return level.detach(), indices.detach()

    def predictor(self, level: Tensor, indices: Tensor) -> Predictor:
        shapes = self.shapes
        period, cohort = indices.tensor_split([shapes.period_index.numel()])
        return replace(
            shapes, level=level, period_index=period.view_as(shapes.period_index), cohort_index=cohort
        )

    def __call__(self, level: Tensor, indices: Tensor) -> Tensor:
        loss = (self.share * (self.values - self.predictor(level, indices).surface()).square()).sum() / 2
        for group, index in self._split(indices):
            threshold = self.penalty * group.root_size()
            loss = loss + group_mcp_penalty(group.size(index).view(1, 1), threshold, self.concavity)
        return loss

    @torch.no_grad()
    def solve(self, of_level: Tensor, of_indices: Tensor) -> tuple[Tensor, Tensor]:
        """Apply the inverse of the Hessian at the `start`. The level is eliminated first."""
        per_age = self._per_age
        if not self._groups:
            return per_age * of_level, of_indices
        cross, scale, factors = self._system
        solved = torch.linalg.lu_solve(
            *factors, (scale * (of_indices - (per_age * of_level) @ cross))[:, None]
        )[:, 0]
        whole = torch.cat([per_age.sqrt() * of_level, scale * of_indices])
        if _DAMPING * solved.norm() > _MOST_FLAT * whole.norm():
            raise no_gradient(self.model, _NOT_UNIQUE)
        change = scale * solved
        return per_age * (of_level - cross @ change), change

    @cached_property
    def _system(self) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
        """The Hessian's block [age, index], the indices' scales, and the scaled Schur complement's LU."""
        shapes = self.shapes.map(lambda part: part[None])
        information = index_information(shapes, self.share[None])[0]
        cross = level_information(shapes, self.share[None])[0]
        curvatures = [
            group.curvature(index, self.penalty, self.concavity)
            for group, index in self._split(self.start[1])
        ]
        hessian = information - cross.T @ (self._per_age[:, None] * cross) + torch.block_diag(*curvatures)
        scale = inverse(information.diagonal()).sqrt()
        scaled = scale[:, None] * hessian * scale + _DAMPING * torch.ones_like(scale).diag()
        return cross, scale, torch.linalg.lu_factor(scaled)
