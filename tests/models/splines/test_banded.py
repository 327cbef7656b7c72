import pytest
import torch

from mortnet.models.splines.banded import Band, Factored
from mortnet.models.splines.basis import spline_basis
from mortnet.nn.splines import GLAM


@pytest.mark.parametrize("points", [(1, 1), (1, 9), (2, 3), (12, 4), (4, 12), (7, 7)])
def test_the_factor_solves_and_inverts_as_a_dense_one_does(points):
    generator = torch.Generator().manual_seed(0)
    left, right = (spline_basis(torch.arange(n).double(), 1).values for n in points)
    shape = left.shape[1], right.shape[1]
    band, size = Band(*shape, 3, left.device), shape[0] * shape[1]
    weight = torch.rand(2, *points, generator=generator).double()
    pairs = band.row_pairs, band.column_pairs
    ridge = GLAM(*(torch.eye(n).double() for n in shape), pairs).gram_entries()
    entries, design = GLAM(left, right, pairs).gram_entries(weight), torch.kron(left, right)
    gram = design.T * weight.flatten(1)[:, None] @ design
    factored, inverse = (
        Factored(band, entries + 0.01 * ridge),
        (gram + 0.01 * torch.eye(size).double()).inverse(),
    )
    unit = torch.eye(size).double().view(1, *shape, size).expand(2, -1, -1, -1)

    assert factored.definite.all() and not Factored(band, entries - 2 * ridge).definite.any()
    torch.testing.assert_close(factored.solve(unit).flatten(1, 2), inverse)
    torch.testing.assert_close(factored.trace(entries), (inverse * gram).sum((1, 2)))
    root = factored.correlated(unit).flatten(1, 2)
    torch.testing.assert_close(root @ root.mT, inverse)
    covariance = factored.covariance((1,), left, right).flatten(2).flatten(0, 1)
    torch.testing.assert_close(covariance, design @ inverse[1] @ design.T)
