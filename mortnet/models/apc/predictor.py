"""The predictor of a generalised age-period-cohort model, and the diagonals that its cohorts run along."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mortnet.kernels import batching
from mortnet.kernels.scaling import summing_to_one


@dataclass(frozen=True)
class Predictor:
    """The linear predictor of an age-period-cohort model:

        level(x) + sum_i age_loading_i(x) period_index_i(t) + cohort_loading(x) cohort_index(t - x)

    The literature writes alpha, beta, kappa, beta_0 and gamma. The leading axes broadcast. Cohorts run
    from the oldest age in the first year to the youngest in the last; without them that axis is empty.
    """

    level: Tensor  # [..., age]
    age_loading: Tensor  # [..., term, age]
    period_index: Tensor  # [..., term, year]
    cohort_loading: Tensor  # [..., age]
    cohort_index: Tensor  # [..., cohort]

    @property
    def has_cohorts(self) -> bool:
        return self.cohort_index.shape[-1] > 0

    @property
    def tensors(self) -> dict[str, Tensor]:
        return dict(vars(self))

    def map(self, function: Callable[..., Tensor], *others: "Predictor") -> "Predictor":
        """Apply a function to each tensor, together with the matching tensors of the `others`."""
        columns = zip(*(part.tensors.values() for part in (self, *others)), strict=True)
        return Predictor(*(function(*column) for column in columns))

    def take(self, members: Tensor | slice | int) -> "Predictor":
        return self.map(lambda tensor: tensor[members])

    def where(self, members: Tensor, other: "Predictor") -> "Predictor":
        """Take this predictor in the marked members, and the other in the rest."""
        return self.map(lambda own, else_: choose(members, own, else_), other)

    def cohort_surface(self) -> Tensor:
        """Return the cohort index of each cell [..., age, year]."""
        return self.cohort_index.unfold(-1, self.period_index.shape[-1], 1).flip(-2)

    def younger(self) -> Tensor:
        """Return by how many cohorts each age [age] is younger than the oldest."""
        return torch.arange(self.level.shape[-1] - 1, -1, -1, device=self.level.device)

    def surface(self, offset: Tensor | None = None) -> Tensor:
        """Return the predictor in every cell [..., age, year], plus any offset."""
        total = self.level[..., None] + self.age_loading.mT @ self.period_index
        if self.has_cohorts:
            total = total.addcmul(self.cohort_loading[..., None], self.cohort_surface())
        return total if offset is None else total + offset


@dataclass(frozen=True)
class Structure:
    """Says which parts of a predictor are estimated. The indices always are."""

    level: bool
    #: The period terms whose age loadings are free.
    free: tuple[int, ...]
    free_cohort: bool
    #: The cohort index is kept orthogonal to polynomials up to this degree; -1 leaves it free.
    cohort_trend: int
    #: Whether that restricts the rates, beyond choosing among parameters that give the same ones.
    restricted: bool

    @property
    def per_age(self) -> int:
        """The number of parameters that each age has."""
        return self.level + len(self.free) + self.free_cohort


def choose(members: Tensor, one: Tensor, other: Tensor) -> Tensor:
    """Take `one` in the marked members, and `other` in the rest."""
    return one.where(members.view(-1, *[1] * (one.ndim - 1)), other)


def concatenate(parts: Sequence[Predictor]) -> Predictor:
    return parts[0].map(lambda *tensors: torch.cat(tensors), *parts[1:])


def with_members(whole: Predictor, members: Tensor, part: Predictor) -> Predictor:
    """Return the predictor with these members replaced."""
    return whole.map(lambda tensor, new: tensor.index_copy(0, members, new), part)


def cohort_of(cells: Tensor) -> Tensor:
    """Return the position [age, year] of the cohort of each of the cells [..., age, year]."""
    ages, years = cells.shape[-2:]
    device = cells.device
    return torch.arange(years, device=device) + torch.arange(ages - 1, -1, -1, device=device)[:, None]


def cohort_sums(cells: Tensor) -> Tensor:
    """Sum the cells [..., age, year] along their diagonals, giving [..., cohort].

    A scattered sum has no fixed order on a GPU, so there each age's row is shifted to its cohorts instead.
    """
    ages, years = cells.shape[-2:]
    cohorts = ages + years - 1
    if batching.on_host(cells.device):
        places = cohort_of(cells).flatten().expand(*cells.shape[:-2], -1)
        return cells.new_zeros(*cells.shape[:-2], cohorts).scatter_add_(-1, places, cells.flatten(-2))
    shifted = cells.new_zeros(*cells.shape[:-2], ages, cohorts)
    rows = shifted.flatten(-2)[..., ages - 1 :].unfold(-1, years, max(cohorts - 1, 1))
    rows[..., :ages, :].copy_(cells)
    return shifted.sum(-2)


def identified(predictor: Predictor, structure: Structure, year_known: Tensor) -> Predictor:
    """Impose the usual constraints (Hunt and Blake 2020) without changing the surfaces [member, ...].

    Beside a level, each period index has mean zero over the years [member, year] that are known. Free
    loadings sum to one, and are orthogonal to each other and to the fixed ones; so are their indices to
    each other.
    """
    level = predictor.level
    loading = predictor.age_loading
    known = year_known[:, None]
    index = predictor.period_index * known
    if structure.level:
        mean = index.sum(2, keepdim=True) / known.sum(2, keepdim=True).clamp(min=1)
        level = level + (loading * mean).sum(1)
        index = (index - mean) * known
    if free := list(structure.free):
        loading = loading.clone()
        if fixed := [term for term in range(loading.shape[1]) if term not in free]:
            size = loading[:, fixed].norm(dim=2, keepdim=True).clamp(min=1.0)
            overlap = loading[:, free] @ torch.linalg.pinv(loading[:, fixed] / size) / size.mT
            loading[:, free] -= overlap @ loading[:, fixed]
            index[:, fixed] += overlap.mT @ index[:, free]
        loading[:, free], index[:, free] = summing_to_one(*_orthogonal(loading[:, free], index[:, free]))
    result = replace(predictor, level=level, age_loading=loading, period_index=index)
    if structure.free_cohort:
        pair = summing_to_one(*_orthogonal(result.cohort_loading[:, None], result.cohort_index[:, None]))
        result = replace(result, cohort_loading=pair[0][:, 0], cohort_index=pair[1][:, 0])
    return result


def _orthogonal(loading: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """Rewrite a sum of products [member, term, entry] as singular vectors, with loadings of unit length."""
    basis, triangle = torch.linalg.qr(loading.mT)
    rotation, size, rows = torch.linalg.svd(triangle @ index, full_matrices=False)
    # Terms beyond the number of ages or years are empty.
    spare = (0, 0, 0, loading.shape[1] - size.shape[1])
    pad = torch.nn.functional.pad
    return pad((basis @ rotation).mT, spare), pad(size[..., None] * rows, spare)
