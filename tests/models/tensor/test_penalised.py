from functools import cache

import numpy as np
import pytest
import torch

from mortnet.kernels import batching
from mortnet.kernels.scaling import unit
from mortnet.models.tensor.components import Components, concatenate
from mortnet.models.tensor.members import Members, Rules
from mortnet.models.tensor.penalised import penalise
from tests.models.tensor.test_trend_filter import by_bounded_least_squares
from tests.support import finish

TOLERANCE = 5e-5

pytestmark = pytest.mark.usefixtures("either_kernel")


def run(tensors, starts, rows, adaptive=True, missing=None, tolerance=TOLERANCE, max_sweeps=1500):
    """Each row is (window, years, order_age, order_year, penalty_age, penalty_year)."""
    columns = [torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True)]
    members = Members(columns[0], torch.tensor([start.scale.shape[1] for start in starts]), *columns[1:])
    missing = torch.zeros_like(tensors, dtype=torch.bool) if missing is None else missing
    return finish(
        penalise(tensors, missing, concatenate(starts), members, Rules(adaptive, tolerance, max_sweeps))
    )


def problem(rank, years, seed):
    """A noisy tensor, padded to 12 years, and the components that made it."""
    generator = torch.Generator().manual_seed(seed)
    cause, age, year = (
        torch.randn(1, rank, size, generator=generator, dtype=torch.float64) for size in (4, 9, 12)
    )
    within = torch.arange(12) < years
    start = Components(
        torch.linspace(9, 5, rank).double()[None], unit(cause), unit(age), unit(year.cumsum(2) * within)
    )
    noise = 0.05 * torch.randn(4, 9, 12, generator=generator, dtype=torch.float64)
    return (start.compose()[0] + noise) * within, start


def by_the_book(tensor, start, years, orders, penalties, adaptive):
    """Algorithm 1 of the paper with explicit residual tensors, one fit at a time, and SciPy's solver."""
    d, u, v, w = (part[0].numpy().copy() for part in start.tensors)
    tensor, w = tensor.numpy()[..., :years], w[:, :years]
    bounds = [
        penalty / np.abs(np.diff(factor, order + 1)) if adaptive else np.full(factor.shape, penalty)
        for factor, order, penalty in zip((v, w), orders, penalties, strict=True)
    ]

    def direction(y):
        return y / np.linalg.norm(y)

    while True:
        before_sweep = np.hstack([u, v, w])
        for r in range(len(d)):
            rest = tensor - np.einsum("r,ri,rj,rt->ijt", d * (np.arange(len(d)) != r), u, v, w)
            while True:
                before = np.hstack([u[r], v[r], w[r]])
                w[r] = direction(by_bounded_least_squares(u[r] @ (v[r] @ rest), orders[1], bounds[1][r]))
                u[r] = direction(rest @ w[r] @ v[r])
                v[r] = direction(by_bounded_least_squares(u[r] @ (rest @ w[r]), orders[0], bounds[0][r]))
                if np.abs(np.hstack([u[r], v[r], w[r]]) - before).mean() <= TOLERANCE:
                    break
            d[r] = u[r] @ (rest @ w[r]) @ v[r]
        if np.abs(np.hstack([u, v, w]) - before_sweep).mean() <= TOLERANCE:
            return np.einsum("r,ri,rj,rt->ijt", d, u, v, w)


MIXED = (2, 12, 0), (3, 9, 1)


@cache
def expected(window, years, *settings, adaptive):
    return by_the_book(*problem(*MIXED[window]), years, settings[:2], settings[2:], adaptive)


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("budget", [batching.BATCH_BYTES, 3_000])
def test_every_member_of_a_mixed_batch_is_the_fit_that_the_paper_describes(adaptive, budget, monkeypatch):
    monkeypatch.setattr(batching, "BATCH_BYTES", budget)
    tensors, starts = zip(*(problem(*each) for each in MIXED), strict=True)
    rows = [
        (1, 9, 0, 2, 1e-2, 1e-3),
        (0, 12, 1, 1, 2e-2, 2e-2),
        (1, 9, 2, 0, 1e-4, 3e-2),
        (0, 12, 2, 2, 0.1, 1e-5),
    ]
    result = run(torch.stack(tensors), [starts[row[0]] for row in rows], rows, adaptive)
    assert result.converged.all()
    for fitted, row in zip(result.components.compose(), rows, strict=True):
        np.testing.assert_allclose(fitted[..., : row[1]], expected(*row, adaptive=adaptive), atol=1e-8)


def test_a_member_that_breaks_down_leaves_the_others_alone():
    (broken, first), (tensor, start) = problem(2, 12, 0), problem(2, 9, 1)
    rows = [(0, 12, 0, 0, 1e-3, 1e-3), (1, 9, 0, 0, 1e-3, 1e-3)]
    together = run(torch.stack([broken * torch.nan, tensor]), [first, start], rows, max_sweeps=100)
    alone = run(torch.stack([broken, tensor]), [start], rows[1:])
    assert together.converged.tolist() == [False, True]
    np.testing.assert_allclose(together.components.compose()[1], alone.components.compose()[0], atol=1e-12)


def test_missing_cells_end_with_no_pull_on_the_fit():
    tensor, start = problem(2, 12, 0)
    missing = torch.rand(tensor.shape, generator=torch.Generator().manual_seed(0)) < 0.15
    rows = [(0, 12, 1, 1, 0.0, 0.0)]
    fit = run(
        tensor.where(~missing, 99.0)[None], [start], rows, missing=missing[None], tolerance=1e-12
    ).components
    residual = (tensor - fit.compose()[0]) * ~missing
    gradient = torch.einsum("cat,r,rc,ra->rt", residual, fit.scale[0], fit.cause[0], fit.age[0])
    assert gradient.abs().max() < 1e-7


@pytest.mark.parametrize(("rank", "number"), [("rank3", 0), ("rank3", 1), ("rank3", 2), ("rank8", 0)])
def test_the_authors_fits_are_matched_from_their_start(reference, us_males, rank, number):
    known = reference("adapt")
    wanted = known[rank]["fits"][number]

    def components(entry):
        return Components(*(torch.tensor([entry[key]], dtype=torch.float64) for key in "duvw"))

    assert list(us_males.causes) == known["causes"]
    tensor = torch.from_numpy((np.log(us_males.rates) - known["mean"]) / known["sd"])
    row = (0, 35, *(wanted[key] for key in ("order_age", "order_year", "lambda_age", "lambda_year")))
    result = run(tensor[None], [components(known[rank]["cpd"])], [row])
    assert result.converged.all()
    np.testing.assert_allclose(result.components.compose(), components(wanted).compose(), rtol=0, atol=1e-9)
